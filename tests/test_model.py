"""The answers of a model fitted to arrays."""

from dataclasses import replace

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxmc
from jaxmc.answers import ranking
from tests.helpers import M, N, distance, fit, sample, unexplained

A, Y, TRUTH = sample()
SEEN = ~np.isnan(A)


@pytest.fixture(scope="module")
def model():
    return fit(A, Y)


@pytest.fixture(scope="module")
def dense(model):
    return np.asarray(model.U) @ np.asarray(model.V).T


def test_predictions_are_the_product_of_the_factors(model, dense):
    rows, cols = np.arange(N)[:, None], np.arange(M)
    for found in (model.to_dense(), model.predict(rows, cols), model.predict_at(rows, cols)):
        np.testing.assert_allclose(found, dense, atol=1e-5)
    assert model.predict([], []).shape == (0,)


def test_a_traced_index_out_of_range_gives_nan(model, dense):
    rows, cols = np.array([1, N, -1, 0]), np.array([2, 0, 0, M])
    found = jax.jit(lambda model, i, j: model.predict_at(i, j))(model, rows, cols)
    np.testing.assert_allclose(found, [dense[1, 2], np.nan, np.nan, np.nan], atol=1e-5)


def test_complete_fills_the_gaps_and_copies_the_rest_exactly(model, dense):
    given = A.copy()
    filled = model.complete(given)
    np.testing.assert_array_equal(given, A)
    np.testing.assert_array_equal(filled[SEEN], A[SEEN])
    np.testing.assert_allclose(filled[~SEEN], dense[~SEEN], atol=1e-5)


def test_complete_keeps_the_type(model):
    sparse = scipy.sparse.csr_array((A[SEEN], np.nonzero(SEEN)), A.shape)
    for given in (sparse, np.ma.masked_invalid(A), jax.numpy.asarray(A), np.float32(A)):
        filled = model.complete(given)
        assert (type(filled), filled.dtype) == (type(given), given.dtype)
        filled = filled.toarray() if given is sparse else filled
        np.testing.assert_allclose(filled, model.complete(A), atol=1e-5)


def test_training_rows_transform_to_their_fit(model):
    assert distance(model.transform(A, Y), model.complete(A)) < 1e-3


def test_a_row_alone_equals_that_row_in_a_batch(model):
    batch = model.transform(A, Y)
    np.testing.assert_allclose(model.transform(A[3:4], Y[3:4]), batch[3:4], atol=1e-4)


def test_a_new_row_may_have_no_entries_or_no_side_information(model):
    nothing = np.full((1, M), np.nan)
    assert distance(fit(A, Y, lam=3).transform(nothing, Y[:1]), TRUTH[:1]) < 0.3
    assert distance(model.transform(A), TRUTH) < 0.15
    np.testing.assert_allclose(model.transform(A, np.nan * Y), model.transform(A), atol=1e-4)
    np.testing.assert_array_equal(model.transform(nothing, np.nan * Y[:1]), 0)


def test_side_predictions_and_r2_are_those_of_least_squares(model):
    U = np.asarray(model.U, np.float64)
    assert distance(model.predict_side(), U @ np.linalg.lstsq(U, Y)[0]) < 1e-5
    assert distance(model.predict_side(A), Y) < 0.2
    left, total = unexplained(U, Y), N * Y.var(axis=0)
    np.testing.assert_allclose(model.side_r2().per_column, 1 - left / total, atol=1e-5)
    assert model.side_r2().overall == pytest.approx(1 - left.sum() / total.sum(), abs=1e-5)


@pytest.mark.parametrize(("value", "expected"), [(0.1, 0), (1, 0), (0, 1)])
def test_r2_of_a_constant_column_is_one_only_if_it_is_fitted(value, expected):
    side = np.column_stack([np.full(N, value), Y[:, 1:]])
    assert fit(A, side).side_r2().per_column[0] == expected


@pytest.mark.parametrize("block", [M // 4, 1 << 22])
def test_top_n_sorts_what_is_not_excluded(model, dense, block, monkeypatch):
    monkeypatch.setattr(ranking, "_BLOCK", block)
    by_row, by_col = model.top_n(n=8, exclude=A), model.top_n(cols=np.arange(M), n=8, exclude=A)
    for found, scores, seen in ((by_row, dense, SEEN), (by_col, dense.T, SEEN.T)):
        for ids, best, line, banned in zip(found.ids, found.scores, scores, seen, strict=True):
            expected = [j for j in np.argsort(-line) if not banned[j]][:8]
            assert list(ids) == expected
            np.testing.assert_allclose(best, line[expected], atol=1e-5)
    assert min(map(len, by_row.ids)) < 8


def test_top_n_takes_one_query_or_none(model, dense):
    np.testing.assert_array_equal(model.top_n(2, n=100).ids, np.argsort(-dense[2]))
    assert model.top_n([]).to_frame().empty


def test_top_n_breaks_ties_by_label_at_the_cut_too(model):
    assert list(replace(model, V=0 * model.V).top_n(0, n=3).ids) == [0, 1, 2]


def test_the_admm_state_is_feasible_at_convergence(model):
    basis, Z, *_ = map(np.asarray, model.state)
    assert distance(Z, model.U) < 1e-3
    assert distance(basis @ basis.T @ Z, Z) < 1e-3


def test_a_warm_start_stays_at_the_optimum(model):
    again = fit(A, Y, init=model)
    assert again.iterations < model.iterations / 2
    assert distance(again.to_dense(), model.to_dense()) < 1e-3


def test_repr_gives_the_size_settings_and_outcome(model):
    for part in (f"{N} × {M}", "rank=4", "gamma=0.5", f"converged after {model.iterations}"):
        assert part in repr(model)


def test_a_batch_of_models_says_how_to_use_it(model):
    batch = jax.tree.map(lambda x: np.stack([x, x]), model)
    for call in (batch.to_dense, batch.side_r2, batch.top_n, lambda: batch.transform(A)):
        with pytest.raises(ValueError, match="batch of models"):
            call()


def test_a_fit_names_the_method_that_ran(tmp_path):
    A, Y, _ = sample()
    with_a_gap = np.where(np.arange(Y.size).reshape(Y.shape) == 0, np.nan, Y)
    for side, ran in (Y, "admm"), (None, "als"), (with_a_gap, "als"):
        fit(A, side).save(tmp_path / "model.npz")
        model = jaxmc.load(tmp_path / "model.npz")
        assert model.method == ran and f"method={ran!r}" in repr(model)
        assert model.history.admm_step.any() == (ran == "admm")
        assert model.settings["method"] == "admm"
