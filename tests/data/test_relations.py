"""Columns that are made from others: which are found, and that fills keep them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxmc.tables import read_table
from jaxmc.tables.enforce_relations import keep_relations
from jaxmc.tables.relations import describe
from jaxmc.tables.settled_gaps import settled_gaps


def base(rng, rows=400):
    x = 0.7 * (rng.normal(size=(rows, 1)) + rng.normal(size=(rows, 4)))
    columns = {"pay": np.exp(3 + x[:, 0] / 2).round(2), "z": x[:, 3]}
    return pd.DataFrame(
        columns | {"rent": (50 + 5 * x[:, 1]).round(), "food": (40 + 5 * x[:, 2]).round()}
    )


def dummies(table, **how):
    return table.join(pd.get_dummies(np.digitize(table["z"], [-1, 0, 1]), "s", dtype=int, **how))


def found(table, rng):
    schema = read_table(table.mask(rng.random(table.shape) < 0.2)).schema
    return [describe(relation, schema.modelled) for relation in schema.relations]


DERIVED = {
    "x = log(pay)": lambda t: t.assign(x=np.log(t.pay).round(4)),
    "x = 0.434294 * log(pay)": lambda t: t.assign(x=np.log10(t.pay).astype(np.float32)),
    "x = rent^2": lambda t: t.assign(x=t.rent**2),
    "x = 1.8 * pay + 32": lambda t: t.assign(x=1.8 * t.pay + 32),
    "x = pay + rent - food": lambda t: t.assign(x=t.pay + t.rent - t.food),
    "log(x) = log(pay) - 2 * log(rent)": lambda t: t.assign(x=t.pay / t.rent**2),
    "x = pay * z": lambda t: t.assign(x=t.pay * t.z),
    "x = 0.5 * z * flag": lambda t: t.assign(flag=t.rent > 50, x=t.z * (t.rent > 50) / 2),
    "x = wage + rent": lambda t: t.assign(
        wage=(t.pay.to_numpy()[::-1] * 900).round(), x=lambda t: t.wage + t.rent
    ),
    "exactly one of s_0, s_1, s_2, s_3 is 1": dummies,
    "at most one of s_1, s_2, s_3 is 1": lambda t: dummies(t, drop_first=True),
}


@pytest.mark.parametrize("relation", DERIVED)
def test_a_relation_is_found_through_the_gaps(relation):
    rng = np.random.default_rng(0)
    assert found(DERIVED[relation](base(rng)), rng) == [relation]


def test_what_only_nearly_holds_or_holds_by_chance_is_no_relation():
    rng = np.random.default_rng(0)
    table = base(rng)
    total, day = table.rent + table.food, np.arange(400)
    spectra = np.sin(
        np.linspace(0, 1, 30) * rng.uniform(1, 4, (400, 1)) + rng.normal(size=(400, 1))
    )
    for other in (
        table.assign(x=total + 3 * (day % 50 == 0)),
        table.assign(x=np.log(table.pay) + 1e-3 * rng.normal(size=400)),
        table.assign(day=day, month=day // 30),
        table.assign(a=day == 3, b=day == 3, c=day % 90 == 1),
        pd.DataFrame(rng.normal(size=(6, 8))[day % 6]),
        pd.DataFrame(spectra + 1e-3 * rng.normal(size=spectra.shape)).round(5),
    ):
        assert found(other, rng) == []


@given(seed=st.integers(0, 2**16))
def test_any_fills_are_moved_until_they_keep_the_relations(seed):
    rng = np.random.default_rng(seed)
    truth = dummies(base(rng)).assign(log_pay=lambda t: np.log(t.pay).round(6))
    truth = truth.assign(spent=truth.rent + truth.food, more=truth.rent - truth.food)
    schema, gaps = read_table(truth).schema, rng.random(truth.shape) < 0.4
    spreads, observed = truth.std().to_numpy(), truth.mask(gaps).to_numpy(float)
    known = settled_gaps(schema, observed, spreads)[0]
    is_open = np.isnan(known)
    np.testing.assert_allclose(known[~is_open], truth.to_numpy(float)[~is_open], atol=2e-6)
    names = pd.DataFrame(is_open, columns=truth.columns)
    assert names["pay"].equals(names["log_pay"])
    assert set(names[["rent", "food", "spent", "more"]].sum(axis=1)) <= {0, 3, 4}
    guesses = truth.to_numpy(float) + spreads * rng.normal(size=truth.shape)
    kept = keep_relations(schema, np.where(is_open, guesses, known), is_open, spreads, guesses)
    np.testing.assert_array_equal(kept[~gaps], observed[~gaps])
    kept = pd.DataFrame(kept, columns=truth.columns)
    assert (kept.filter(like="s_").sum(axis=1) == 1).all()
    assert (kept["spent"] == kept["rent"] + kept["food"]).all()
    assert (kept["more"] == kept["rent"] - kept["food"]).all()
    np.testing.assert_allclose(np.exp(kept["log_pay"]), kept["pay"], atol=0.006)


@given(seed=st.integers(0, 2**16), size=st.sampled_from([1, 1e3, 1e6]), places=st.integers(2, 5))
def test_a_gap_is_settled_only_by_given_cells_and_to_within_its_margin(seed, size, places):
    rng = np.random.default_rng(seed)
    truth = base(rng).assign(pay=lambda t: (t.pay * size).round(2))
    truth = truth.assign(log_pay=np.log(truth.pay).round(places), both=truth.z * truth.rent)
    truth = truth.assign(square=truth.z**2, total=truth.rent + truth.food)
    schema, gaps = read_table(truth).schema, rng.random(truth.shape) < 0.4
    values = truth.to_numpy(float)
    known, margins = settled_gaps(schema, np.where(gaps, np.nan, values), values.std(axis=0))
    assert not (np.abs(known - values) > margins + 1e-9 * np.abs(values)).any()
    has, found, wide = (
        pd.DataFrame(x, columns=truth.columns) for x in (~gaps, known == known, margins)
    )
    assert found.pay.equals(has.pay | has.log_pay)
    assert found.z.equals(has.z | has.both & found.rent)  # Its square leaves its sign open.
    assert (
        wide.pay <= 10.0**-places * truth.pay + min(size / 100, 1)
    ).all() and not wide.total.any()
