"""A guess is a prior and never a fact, and what means nothing changes nothing."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import jaxmc

ROWS, SERIES = 160, 8
pytestmark = pytest.mark.filterwarnings("ignore::jaxmc.ConvergenceWarning")
# Each example runs the sampler, so they are few, and one that fails is not shrunk.
few = settings(max_examples=settings.default.max_examples * 2 // 5, phases=[Phase.generate])

TAILS = {"light": lambda z: 5 + z, "skewed": np.exp, "heavy": lambda z: np.sinh(1.2 * z)}
DERIVED = {
    "sum": lambda t: t.a + t.b,
    "product": lambda t: t.a * t.c,
    "other units": lambda t: 1.8 * t.a + 32,
    "rounded": lambda t: t.a.round(1),
}


class Case(NamedTuple):
    truth: pd.DataFrame
    given: pd.DataFrame
    together: np.ndarray  # the rows in which `a` and the column made from it are both gaps


@st.composite
def tables(draw, trends=False):
    """Four related columns and one that is made from them, in series that may have trends."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    firm, year = np.divmod(np.arange(ROWS), ROWS // SERIES)
    z = rng.normal(size=(ROWS, 1)) + 0.35 * rng.normal(size=(ROWS, 4))
    if trends:
        z = 0.3 * z + rng.normal(size=(SERIES, 4))[firm] + 0.08 * (year[:, None] - 10)
    tails = [draw(st.sampled_from(list(TAILS))) for _ in range(4)]
    truth = pd.DataFrame({x: TAILS[tails[j]](z[:, j]) for j, x in enumerate("abcd")})
    truth["made"] = DERIVED[draw(st.sampled_from(list(DERIVED)))](truth)
    if trends:
        truth = truth.assign(firm=[f"f{i}" for i in firm], year=2000.0 + year)
    seen, together = truth.mask(rng.random(truth.shape) < 0.1), rng.random(ROWS) < 0.15
    seen.loc[together, ["a", "made"]] = np.nan
    return Case(truth, seen, together)


def answers(table, **options):
    """Each gap's fill and interval, by its row's position and its column."""
    found = jaxmc.sample(table, **options).intervals(table)
    return found.set_index(["row", "column"]).astype(float)


def check_guesses(case):
    found, numbers = answers(case.given), case.truth.select_dtypes("number")
    true = numbers.stack().loc[found.index].to_numpy()
    slack = 1e-5 * (1 + np.abs(true))
    is_inside = (found.low - slack <= true) & (true <= found.high + slack)
    assert is_inside.mean() > 0.75
    # Two gaps do not settle each other, and whatever is settled is right.
    both = found.loc[[(row, "a") for row in np.flatnonzero(case.together)]]
    assert (both.high > both.low).all()
    assert is_inside[found.low == found.high].drop(index="year", level=1, errors="ignore").all()
    for name, own in found.groupby("column"):
        column = numbers[name][own.index.get_level_values("row")].to_numpy()
        ours, plain = (np.abs(x - column).mean() for x in (own.value, numbers[name].mean()))
        assert ours < 1.1 * plain, name


@few
@given(tables())
def test_no_guess_makes_a_column_plainly_wrong(case):
    check_guesses(case)


@pytest.mark.thorough
@few
@given(tables(trends=True))
def test_nor_does_a_guess_of_groups_and_time(case):
    check_guesses(case)


@few
@given(tables(), st.sampled_from([-1, 1]))
def test_a_row_beyond_all_others_is_not_held_to_what_was_seen(case, sign):
    """`d` is hidden in the rows that are furthest out, where a close copy of it is given."""
    d = case.truth.d
    near = d * (1 + 0.02 * np.random.default_rng(0).normal(size=ROWS))
    furthest = (sign * d).nlargest(6).index
    found = answers(case.given.assign(d=d.drop(furthest), near=near))
    end = found.loc[(furthest[0], "d"), "high" if sign > 0 else "low"]
    assert sign * end > (sign * d).drop(furthest).max()


def check_same(first, second):
    """Up to Monte Carlo error, which is small beside an interval. The first run's choice
    between straight and curved maps is part of that error, and moves the furthest cells."""
    first = first[first.high - first.low > 1e-3 * first.value.abs()]
    second, widths = second.loc[first.index], first.high - first.low
    assert ((first.value - second.value).abs() / widths).median() < 0.15
    assert 0.75 < ((second.high - second.low) / widths).median() < 1.3


@few
@given(tables(), st.sampled_from([1e-6, 1.0, 1e6]), st.sampled_from([0.0, 1e3]))
def test_units_and_an_offset_change_nothing(case, scale, offset):
    """Of `d`, which has no part in the relation."""
    other = answers(case.given.assign(d=scale * (case.given.d + offset)), seed=1)
    is_moved = other.index.get_level_values("column") == "d"
    other[is_moved] = other[is_moved] / scale - offset
    check_same(answers(case.given), other)


@pytest.mark.thorough
@few
@given(st.booleans().flatmap(tables), st.permutations(range(ROWS)))
def test_the_order_of_the_rows_their_index_and_one_more_column_change_nothing(case, order):
    shuffled = case.given.iloc[order, ::-1].set_axis([f"row {i}" for i in range(ROWS)])
    shuffled["noise"] = np.random.default_rng(0).normal(size=ROWS)
    places = dict(enumerate(order))
    check_same(answers(case.given), answers(shuffled).rename(index=places, level="row"))
