"""A result knows its rows by their content, and an imputer keeps none of them."""

import pickle
from decimal import Decimal

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxmc
from jaxmc.sklearn import LowRankImputer, TableImputer
from tests.helpers import SETTINGS, N, fit, sample

A, Y, TRUTH = sample()
OTHERS = sample(1).A
ORDER = np.random.default_rng(0).permutation(N)
pytestmark = pytest.mark.filterwarnings("ignore::jaxmc.ConvergenceWarning")


@pytest.fixture(scope="module")
def model():
    return fit(A, lam=0)


@pytest.mark.parametrize("kind", [np.array, np.float32, pd.DataFrame, pl.DataFrame, jaxmc.observe])
def test_a_model_finds_its_rows_in_any_order_and_refuses_others(model, kind, tmp_path):
    model.save(tmp_path / "model.npz")
    for result in model, jaxmc.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model)):
        found = np.asarray(result.complete(kind(A[ORDER])))
        np.testing.assert_allclose(found, model.complete(A)[ORDER], 1e-6)
        for other in OTHERS, np.vstack([A[:-1], OTHERS[:1]]), np.vstack([A[:15], OTHERS[15:]]):
            with pytest.raises(ValueError, match="not the data of the fit.*use transform"):
                result.complete(kind(other))


def test_some_rows_under_a_new_index_are_found_and_new_ones_are_not(model):
    found = model.complete(pd.DataFrame(A[20:25]))
    np.testing.assert_array_equal(found, model.complete(A)[20:25])
    for rows in OTHERS[:1], OTHERS[:5], np.full((3, A.shape[1]), np.nan):
        with pytest.raises(ValueError, match="use transform"):
            model.complete(pd.DataFrame(rows))


def test_the_rows_of_the_fit_may_have_more_cells_or_fewer_or_be_rounded(model):
    fewer = np.where(np.arange(A.shape[1]) % 3 == 0, np.nan, A)
    for changed in fewer, np.where(np.isnan(OTHERS), A, TRUTH), A.round(2), A * np.nan:
        gaps = np.isnan(changed)
        np.testing.assert_allclose(model.complete(changed)[gaps], np.array(model.to_dense())[gaps])


def test_one_changed_cell_is_no_other_row_but_strangers_among_changed_rows_are(model):
    masked, mixed = A.copy(), A.round(1)
    masked[3, np.flatnonzero(~np.isnan(A[3]))[0]], mixed[:2] = np.nan, OTHERS[:2]
    np.testing.assert_allclose(model.complete(masked), model.complete(A), atol=0.2)
    with pytest.raises(ValueError, match="use transform"):
        model.complete(mixed)


def test_other_rows_that_are_sorted_alike_are_still_others():
    def sorted_rows(seed):
        rng = np.random.default_rng(seed)
        values = np.repeat([-3, 0, 3], N // 3)[:, None] + rng.normal(size=(N, 2)) @ Y[:20, :2].T / 4
        return np.where(np.isnan(A), np.nan, values)

    with pytest.raises(ValueError, match="use transform"):
        fit(sorted_rows(0), lam=0).complete(sorted_rows(1))


def test_equal_rows_with_side_information_cannot_be_told_apart_once_moved():
    twins = np.vstack([A[:1], A[:-1]])
    model = fit(twins, Y)
    assert not np.allclose(*model.complete(twins)[:2])
    with pytest.raises(ValueError, match="use transform"):
        model.complete(twins[ORDER])


def test_a_traced_fit_has_the_form_of_any_other_and_completes_its_data(model):
    traced = jax.jit(lambda data: fit(data, lam=0))(jaxmc.observe(A))
    assert jax.tree.structure(traced) == jax.tree.structure(model)
    np.testing.assert_allclose(traced.complete(A), model.complete(A), atol=1e-2)


def test_decimals_and_text_keep_their_type_in_a_models_table(model):
    frame = pd.DataFrame(A.round(2))
    frame[0] = [None if x != x else Decimal(f"{x:.2f}") for x in frame[0]]
    frame[1] = [None if x != x else f"{x:.2f}%" for x in frame[1]]
    for table in frame, pl.from_pandas(frame.rename(columns=str)):
        filled = model.complete(table)
        assert list(filled.dtypes) == list(table.dtypes)
        first, second = (filled[name].to_list() for name in filled.columns[:2])
        assert {x.as_tuple().exponent for x in first} == {-2} and {x[-1] for x in second} == {"%"}


def people(n, seed=0):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(n, 1)) + 0.3 * rng.normal(size=(n, 3))
    table = pd.DataFrame((4000 + 900 * z).round(2), columns=["pay", "bonus", "rent"])
    table["total"] = table.pay + table.bonus
    born = pd.Timestamp("1970-01-01") + pd.to_timedelta(rng.permutation(n) * 7, "D")
    table = table.mask(rng.random(table.shape) < 0.1).assign(born=born)
    return table.set_axis([f"person {i}" for i in range(n)]).reset_index(names="name")


def holds(data, numbers):
    return [x for x in numbers.dropna() if np.float64(x).tobytes() in data]


def row_arrays(result, n):
    return [x for x in jax.tree.leaves(vars(result)) if n in np.shape(x)]


def test_a_low_rank_imputer_holds_no_row():
    imputer = LowRankImputer(**SETTINGS, side_columns=[0]).fit(np.hstack([Y[:, :1], A]))
    assert imputer.model_.shape[0] == 0 and not row_arrays(imputer.model_, N)


@pytest.fixture(scope="module")
def table():
    return people(123)


@pytest.mark.thorough
def test_a_table_imputer_holds_no_row(table, tmp_path):
    imputer = TableImputer().fit(table)
    data = pickle.dumps(imputer)
    assert b"person" not in data and not holds(data, table.pay)
    assert imputer.posterior_.relations and not row_arrays(imputer.posterior_, len(table))
    imputer.posterior_.save(tmp_path / "p.npz")
    filled = jaxmc.load(tmp_path / "p.npz").transform(table)
    assert filled.equals(pickle.loads(data).transform(table))
    np.testing.assert_allclose(filled.total, filled.pay + filled.bonus, atol=0.02)
    with pytest.raises(ValueError, match="'rent' holds -9999"):
        imputer.transform(table[:1].assign(rent=-9999))


@pytest.mark.thorough
def test_a_saved_posterior_holds_no_given_cell_and_knows_its_rows(table, tmp_path):
    jaxmc.sample(table := table.drop(columns="name")).save(tmp_path / "p.npz")
    assert not holds((tmp_path / "p.npz").read_bytes(), table.pay)
    posterior = jaxmc.load(tmp_path / "p.npz")
    assert not posterior.row_features.dense[:, 1].any()  # the dates of birth
    filled, backwards = posterior.complete(table), table[::-1].reset_index(drop=True)
    pd.testing.assert_frame_equal(filled, jaxmc.complete(table))
    pd.testing.assert_frame_equal(
        posterior.complete(backwards), filled[::-1].reset_index(drop=True)
    )
    (copy,) = posterior.impute(backwards, 1)
    np.testing.assert_allclose(copy.total, copy.pay + copy.bonus, atol=0.02)
    for answer in posterior.complete, posterior.intervals, posterior.impute:
        with pytest.raises(ValueError, match="use transform"):
            answer(people(123, seed=1).drop(columns="name"))


@pytest.mark.thorough
def test_an_imputer_of_a_panel_keeps_only_where_each_series_ended():
    rng, (unit, week) = np.random.default_rng(0), np.divmod(np.arange(12 * 32), 32)
    paths = 3 * rng.normal(size=(12, 1, 2)) + 0.3 * rng.normal(size=(12, 32, 2)).cumsum(axis=1)
    truth = pd.DataFrame(paths.reshape(-1, 2), columns=["x", "y"]).assign(week=week)
    truth["unit"] = [f"u{i}" for i in unit]
    past = truth[week < 31].assign(x=lambda t: t.x.mask(rng.random(len(t)) < 0.1))
    loner = pd.DataFrame({"x": 1.5, "y": 0.5, "week": 3, "unit": "loner"}, [-1])
    imputer = TableImputer(groups="unit", time="week").fit(pd.concat([past, loner]))
    assert b"loner" not in pickle.dumps(imputer)
    assert imputer.transform(loner.assign(x=np.nan)).notna().all(axis=None)
    assert imputer.posterior_.stack.effects.terms[-1].values.shape[1] == 2 * 12 + 1
    ahead = imputer.transform(truth[week == 31].assign(x=np.nan))
    assert (ahead.x - truth.x).dropna().std() < 0.5
    assert (imputer.transform(past).x - truth.x)[past.index[past.x.isna()]].std() < 0.35


@pytest.mark.parametrize("library", ["polars", "pandas"])
def test_set_output_keeps_the_dtypes_of_a_polars_frame(library):
    kinds = {"column_0": pl.Float32, "column_1": pl.Int16, "column_2": pl.Decimal(9, 2)}
    frame = pl.DataFrame(A).fill_nan(None).cast(kinds)
    filled = LowRankImputer(**SETTINGS).set_output(transform=library).fit_transform(frame)
    filled = filled if library == "polars" else pl.from_pandas(filled)
    assert filled.dtypes[:2] == frame.dtypes[:2] and filled.dtypes[2].scale == 2
    assert not sum(filled.null_count().row(0))


@pytest.mark.parametrize("imputer", [LowRankImputer, TableImputer])
def test_a_column_named_like_an_indicator_and_a_likely_code_are_refused(imputer):
    frame = pd.DataFrame(A[:, :3], columns=["a", "missingindicator_a", "b"])
    with pytest.raises(ValueError, match="already has the column 'missingindicator_a'"):
        imputer(add_indicator=True).fit(frame)
    with pytest.raises(ValueError, match=r"missing_values=\{'b': \[-999\]\}"):
        imputer().fit(frame.fillna({"b": -999}))
