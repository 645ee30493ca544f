"""Rows and columns that come after the fit, and rows that have only Y."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxmc
from tests.helpers import K, M, N, compilations, distance, fit, fit_frames, frames, sample

A, Y, TRUTH = sample()
TABLE, SIDE = frames()
COLD = np.where(np.arange(N)[:, None] < 4, np.nan, A)
COLD[4, np.flatnonzero(~np.isnan(A[4]))[1:]] = np.nan  # a row with one entry


@pytest.fixture(scope="module")
def model():
    return fit_frames(TABLE, SIDE)


@pytest.fixture(scope="module")
def regressed():
    return fit(COLD, Y, lam=0, cold_rows=True)


def test_copies_of_the_lines_of_the_fit_get_their_predictions(model):
    rows, cols = TABLE[:3].rename(index=str.upper), TABLE[[103, 101]].rename(columns=lambda j: -j)
    grown = model.extend(pd.concat([rows, cols]).rename_axis("film"), SIDE[:3].rename(str.upper))
    dense, before = grown.to_dense(), model.to_dense()
    assert grown.shape == (N + 3, M + 2) and list(grown.col_labels[M:]) == [-103, -101]
    pd.testing.assert_frame_equal(dense.iloc[:N, :M], before, atol=1e-5)
    assert distance(dense.iloc[N:, :M], before[:3]) < 1e-3
    assert distance(dense.iloc[:N, M:], before[[103, 101]]) < 1e-3


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"offsets": "columns", "standardize": "both"}, marks=pytest.mark.thorough),
        pytest.param({"offsets": "none", "standardize": "both"}, marks=pytest.mark.thorough),
        pytest.param({"offsets": "both", "unobserved": 0.1}, marks=pytest.mark.thorough),
    ],
)
def test_a_new_column_solves_the_problem_of_the_fit(options):
    model = fit(A, Y, **options)
    dense = np.asarray(model.extend(np.hstack([A, A[:, :2]])).to_dense())
    assert distance(dense[:, M:], dense[:, :2]) < 2e-3


def test_a_new_row_seen_only_in_new_columns_is_placed_by_them():
    grown = np.full((N + 1, 2 * M), np.nan)
    grown[:N, M:], grown[N, M:] = A, A[0]
    assert distance(fit(A, Y).extend(grown).to_dense()[N, :M], TRUTH[0]) < 0.2


def test_a_row_may_come_with_y_alone_and_the_model_is_saved_with_it(model, tmp_path):
    side = SIDE[:1].rename(index=str.upper)
    expected = model.transform(np.nan * TABLE[:1].rename(index=str.upper), side)
    for entries in (None, TABLE[[101]].rename(columns={101: 7})):
        model.extend(entries, side).save(tmp_path / "model")
        assert distance(jaxmc.load(tmp_path / "model").to_dense().iloc[N:, :M], expected) < 1e-5


def test_extend_says_when_it_cannot_tell_what_is_new(model):
    with pytest.warns(UserWarning, match="knows every row and column"):
        assert model.extend(TABLE) is model
    with pytest.raises(ValueError, match="only in type"):
        model.extend(TABLE.rename(columns=str))
    with pytest.raises(ValueError, match="2 rows without ids"):
        model.extend(A[:2])


def test_init_is_matched_by_label(model):
    table = TABLE.iloc[::-1, ::-1].rename(index={"film3": "new"}, columns={105: 7})
    side = SIDE.rename(index={"film3": "new"})
    options = {"offsets": "both", "standardize": "side", "max_iter": 2, "tol": 0}
    warm = fit(table, side, init=model, **options)
    assert distance(warm.to_dense().iloc[::-1, ::-1], model.to_dense()) < 0.02
    with pytest.raises(ValueError, match="no row id in common"):
        fit(TABLE[1:].rename(index=str.upper), init=model)


@pytest.mark.thorough
def test_init_may_have_other_numbers_of_rows_and_columns(model):
    earlier = fit_frames(TABLE.iloc[2:, :-3], SIDE[2:])
    warm = fit(TABLE, SIDE, offsets="both", standardize="side", init=earlier)
    assert distance(warm.to_dense(), model.to_dense()) < 5e-3


def test_cold_rows_are_as_good_as_a_regression_on_y(regressed):
    X = np.column_stack([Y, np.ones(N)])
    fits = [np.linalg.lstsq(X[~np.isnan(a)], a[~np.isnan(a)])[0] for a in COLD.T]
    limit = 1.2 * distance(X[:5] @ np.transpose(fits), TRUTH[:5])
    assert distance(regressed.to_dense()[:5], TRUTH[:5]) < limit < 0.3


def test_cold_rows_get_the_same_answer_in_the_fit_and_after_it(regressed, tmp_path):
    regressed.save(tmp_path / "model")
    expected = regressed.complete(COLD)
    for model in jaxmc.load(tmp_path / "model"), pickle.loads(pickle.dumps(regressed)):
        assert distance(model.transform(COLD, Y), expected) < 1e-3
        grown = model.extend(np.vstack([COLD, COLD[:4]]), np.vstack([Y, Y[:4]]))
        assert distance(grown.to_dense()[N:], expected[:4]) < 1e-5
    np.testing.assert_array_equal(fit(COLD, Y, **regressed.settings).U, regressed.U)


def test_the_optimum_is_still_there_to_be_checked(regressed):
    assert jaxmc.check_convergence(regressed, COLD, Y).first_order


@pytest.mark.thorough
@pytest.mark.parametrize("rank", [None, 2 * K])
def test_an_automatic_fit_predicts_cold_rows_from_y(rank):
    assert distance(jaxmc.fit(COLD, Y, rank=rank).to_dense()[:4], TRUTH[:4]) < 0.12


@pytest.mark.parametrize("lam", [0, 1e-5])
def test_settings_that_leave_cold_rows_uninformed_draw_a_warning(lam):
    with pytest.warns(UserWarning, match=r"no entries \(4: 0, 1, 2.*cold_rows=True"):
        model = fit(COLD, Y, lam=lam)
    assert np.abs(model.to_dense()[:4]).max() < 0.05


def test_settings_that_inform_them_do_not():
    with warnings.catch_warnings(action="error"):
        fit(COLD, Y, lam=3).complete(COLD)


def test_lines_that_nothing_informs_are_named_when_they_are_filled():
    model = fit(COLD, Y, lam=0, cold_rows=False)
    with pytest.warns(UserWarning, match="4 rows .* have no values"):
        model.complete(COLD)
    with pytest.warns(UserWarning, match="new rows have Y and no entries"):
        model.transform(COLD[:1], Y[:1])


@pytest.mark.parametrize("call", ["transform", "predict", "top_n", "extend"])
def test_batches_of_any_size_share_compiled_code(regressed, call):
    with compilations() as programs:
        for size in np.linspace(1, 1000, 100).astype(int):
            rows = np.arange(size) % N
            more = np.append(np.arange(N), rows)
            arguments = {"transform": (A[rows], Y[rows]), "extend": (A[more], Y[more])}
            arguments |= {"predict": (rows, rows % M), "top_n": (rows,)}
            getattr(regressed, call)(*arguments[call])
    assert len(programs) <= 8
