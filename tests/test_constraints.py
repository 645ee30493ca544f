"""Fits under constraints: they are met, the optimum is the convex one, and misuse is named."""

import pickle
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from sklearn.decomposition import NMF

import jaxmc
from jaxmc.constraints import PSD, Linear, NonNegative
from jaxmc.lowrank.inputs import gather
from tests.constrained import (
    CASES,
    ONES,
    RANK,
    SEEN,
    SIZE,
    TABLE,
    W,
    Y,
    assert_met,
    fit,
    fitted,
    observed,
    totals,
)
from tests.helpers import dense_objective, distance

thorough = pytest.mark.thorough
QUICK = ["signs", "correlation", "totals"]
KINDS = [*QUICK, *(pytest.param(x, marks=thorough) for x in ("psd", "signs and totals"))]
A = observed(TABLE)


@pytest.mark.parametrize("name", KINDS)
def test_the_answer_meets_them_even_after_one_iteration(name):
    truth, constraints = CASES[name]
    model = fitted(name)
    assert model.converged and distance(model.to_dense(), truth) < 0.35
    expected = dense_objective(model.U, model.V, observed(truth), None, 0, 0.3)
    np.testing.assert_allclose(model.objective, expected, rtol=1e-4)
    assert_met(model, constraints)
    poor = replace(model, U=model.V[::-1] - 1, V=3 * model.U)
    for init in None, poor:
        assert_met(fit(name, max_iter=1, tol=0, init=init), constraints)


@pytest.mark.parametrize("name", QUICK)
def test_files_pickles_and_settings_keep_the_constraints(name, tmp_path):
    model, A = fitted(name), observed(CASES[name][0])
    model.save(tmp_path / "model.npz")
    for copy in jaxmc.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model)):
        np.testing.assert_array_equal(copy.transform(A[:3]), model.transform(A[:3]))
        np.testing.assert_array_equal(copy.complete(A), model.complete(A))
        np.testing.assert_array_equal(jaxmc.fit(A, **copy.settings).U, model.U)


@thorough
@pytest.mark.parametrize("name", ["psd", "correlation", "totals"])
def test_a_generous_rank_reaches_the_convex_optimum(name):
    cp = pytest.importorskip("cvxpy")
    truth, _ = CASES[name]
    X = cp.Variable(truth.shape, PSD=name != "totals")
    misfit = cp.sum_squares(cp.multiply(SEEN, X - np.nan_to_num(observed(truth))))
    conditions = {
        "psd": [],
        "correlation": [cp.diag(X) == 1],
        "totals": [cp.sum(X, axis) == truth.sum(axis) for axis in (0, 1)],
    }[name]
    best = cp.Problem(cp.Minimize(misfit + 0.3 * cp.normNuc(X)), conditions).solve("SCS", eps=1e-7)
    model = fit(name, rank=SIZE)
    assert model.converged
    np.testing.assert_allclose(model.objective, best, rtol=2e-4)


@thorough
def test_estimated_inverses_reach_the_optimum_of_exact_ones():
    truth = np.kron(TABLE, np.ones((3, 3)))
    given, ones = np.kron(A, np.ones((3, 3))), np.ones(3 * SIZE)
    constraints = [Linear(ones, truth.sum(axis), axis) for axis in (0, 1)]
    exact, rough = (jaxmc.fit(given, rank=k, gamma=6.0, constraints=constraints) for k in (11, 14))
    assert_met(rough, constraints)
    assert rough.converged
    np.testing.assert_allclose(rough.objective, exact.objective, rtol=1e-4)


@thorough
def test_a_full_matrix_is_fitted_as_well_as_by_nmf():
    full = np.abs(np.where(SEEN, A, TABLE))
    peer = NMF(3, max_iter=2000)
    theirs = peer.fit_transform(full) @ peer.components_
    ours = jaxmc.fit(full, rank=3, gamma=1e-4, constraints=NonNegative()).to_dense()
    assert distance(ours, full) <= distance(theirs, full) * (1 + 1e-4)


@thorough
@pytest.mark.parametrize("name", QUICK)
def test_weights_and_side_information_with_gaps_are_used(name):
    truth, constraints = CASES[name]
    weights, gappy = 1 + 3 * np.eye(SIZE)[::-1], np.where(np.eye(*Y.shape), np.nan, Y)
    more = {"offsets": "both", "standardize": "both"} if name == "totals" else {}
    more |= {} if name == "correlation" else {"col_side": W, "col_lam": 0.1}
    given = jaxmc.observe(observed(truth), weights)
    with_side, without = (
        jaxmc.fit(given, gappy, rank=3, lam=lam, gamma=0.3, constraints=constraints, **more)
        for lam in (3.0, 0.0)
    )
    assert_met(with_side, constraints)
    assert with_side.converged and with_side.side_r2().overall > without.side_r2().overall
    last = with_side.history.objective[-1]  # under NonNegative that has the factors' own norms
    np.testing.assert_allclose(last, with_side.objective, rtol=0.03 if name == "signs" else 1e-3)


@thorough
@pytest.mark.parametrize("name", QUICK)
def test_automatic_settings_keep_them(name):
    truth, constraints = CASES[name]
    A = observed(truth)
    if name == "correlation":  # a held-out cell must not be seen in its mirror image
        A = np.triu(A, 1) + np.triu(A, 1).T + np.eye(SIZE)
    model = jaxmc.fit(A, constraints=constraints)
    assert_met(model, constraints)
    assert distance(model.to_dense(), truth) < 0.4 and model.validation.rmse > 0.1


@thorough
@pytest.mark.parametrize("name", QUICK)
def test_a_checkpoint_resumes_and_knows_its_constraints(name, tmp_path):
    path, steps = tmp_path / "run.ckpt", {"tol": 0, "max_iter": 6}
    fit(name, checkpoint=path, tol=0, max_iter=3)
    np.testing.assert_array_equal(fit(name, checkpoint=path, **steps).U, fit(name, **steps).U)
    other = {"signs": totals(TABLE), "correlation": PSD(2), "totals": totals(2 * TABLE)}[name]
    with pytest.raises(ValueError, match="differs in constraints"):
        fit(name, checkpoint=path, constraints=other, **steps)


@thorough
@pytest.mark.parametrize("name", ["correlation", "signs and totals"])
def test_jit_and_vmap_give_the_plain_fits(name):
    truth, constraints = CASES[name]
    entries = jaxmc.observe(observed(truth))

    def solve(gamma, constraints):
        return jaxmc.fit(entries, rank=3, gamma=gamma, constraints=constraints).to_dense()

    batch = jax.jit(jax.vmap(solve, (0, None)))(np.array([0.3, 1.0]), constraints)
    for found, gamma in zip(batch, (0.3, 1.0), strict=True):
        assert distance(found, solve(gamma, constraints)) < 2e-3


def test_new_rows_and_columns_keep_their_signs():
    model, new = fitted("signs"), np.vstack([A[:2], -A[2:4]])
    assert model.transform(new)[np.isnan(new)].min() >= 0
    larger = np.full((SIZE + 4, SIZE + 1), np.nan)
    larger[SIZE:, :SIZE], larger[:SIZE, SIZE] = new, -A[:, 0]
    larger = model.extend(larger)
    assert_met(larger, [NonNegative()])
    np.testing.assert_allclose(larger.U[SIZE : SIZE + 2], model.U[:2], atol=0.02)


def test_a_new_variable_keeps_a_correlation_matrix():
    model, given = fitted("correlation"), observed(CASES["correlation"][0])
    larger = np.full((SIZE + 2, SIZE + 2), np.nan)
    larger[SIZE, :SIZE], larger[:SIZE, SIZE] = given[3], given[:, 3]
    larger = model.extend(larger)
    assert_met(larger, [PSD(diagonal=1)])
    assert larger.to_dense()[3, SIZE] > 0.99
    assert np.abs(model.transform(5 * given[:4])[~SEEN[:4]]).max() <= 1 + 1e-6
    with pytest.raises(ValueError, match="square"):
        model.extend(np.vstack([given, given[:1]]))


def test_a_filled_table_adds_up_though_its_observed_cells_are_noisy():
    filled = fitted("totals").complete(A)
    np.testing.assert_array_equal(filled[SEEN], A[SEEN])
    for axis in 0, 1:
        np.testing.assert_allclose(filled.sum(axis), TABLE.sum(axis), atol=1e-4)


def test_one_total_holds_for_new_lines_too():
    shares = TABLE / TABLE.sum(axis=1, keepdims=True)
    given = np.where(SEEN, shares, np.nan)
    constraints = [Linear(ONES, 1), Linear(ONES, shares.sum(axis=0), axis=0)]
    model = jaxmc.fit(given, rank=RANK, gamma=0.01, constraints=constraints)
    np.testing.assert_allclose(model.transform(given[:3] / 2).sum(axis=1), 1, atol=1e-5)
    larger = model.extend(np.vstack([given, given[:3] / 2]))
    np.testing.assert_allclose(larger.to_dense().sum(axis=1), 1, atol=1e-5)
    assert_met(larger, larger.constraints)


def test_totals_go_by_label_and_a_missing_one_is_free():
    frame = pd.DataFrame(A).add_prefix("c").add_prefix("r", axis=0)
    rows, cols = (pd.Series(TABLE.sum(1 - i), frame.axes[i])[::-1] for i in (0, 1))
    constraints = [Linear(ONES, rows), Linear(ONES, cols, axis=0)]
    model = jaxmc.fit(frame, rank=RANK, gamma=0.3, constraints=constraints)
    np.testing.assert_array_equal(model.U, fitted("totals").U)
    (partial,) = gather(frame, None, constraints=Linear(ONES, rows[1:])).constraints
    assert np.isnan(partial.B[-1, 0]) and np.isfinite(partial.B[:-1]).all()
    with pytest.raises(ValueError, match=r"no row of A: 'r19x'"):
        jaxmc.fit(frame, constraints=Linear(ONES, rows.add_suffix("x")))


def test_the_lower_bound_holds_under_constraints():
    bound = jaxmc.lower_bound(A, rank=RANK, gamma=0.3).value
    assert 0 < bound < min(fitted("signs").objective, fitted("totals").objective)


HALVES = np.column_stack([np.arange(SIZE) < 10, np.arange(SIZE) >= 10, ONES])
ROWS = TABLE.sum(axis=1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"constraints": [Linear(ONES, ROWS), Linear(ONES, ROWS + 1, 0)]}, "grand totals 20 apart"),
        ({"constraints": [Linear(ONES, 1), Linear(2 * ONES, 3)]}, "contradict each other"),
        ({"constraints": Linear(HALVES, [[1], [2], [4]], axis=0)}, "of column .* do not add up"),
        ({"constraints": [NonNegative(), Linear(ONES, -ROWS)]}, "contradict NonNegative"),
        ({"constraints": Linear(ONES[1:], 1)}, "each of the 20 columns"),
        ({"constraints": Linear(ONES, ROWS[1:])}, r"B has shape \(19,\)"),
        ({"constraints": Linear(np.nan * ONES, 1)}, "C must be finite"),
        ({"constraints": PSD(), "A": A[1:]}, "square matrix, but A is 19 × 20"),
        ({"constraints": PSD(), "A": pd.DataFrame(A)[::-1]}, "same order"),
        ({"constraints": Linear(np.eye(SIZE, 210), np.nan), "rank": SIZE}, "limit is 204"),
        ({"constraints": PSD(-1)}, "cannot be negative"),
        ({"constraints": PSD([1, 1])}, "one for each of the 20 rows"),
        ({"constraints": [PSD(), NonNegative()]}, "PSD and NonNegative"),
        ({"constraints": PSD(), "col_side": W}, "part of Y"),
        ({"constraints": PSD(), "standardize": "both"}, "would break PSD"),
        ({"constraints": NonNegative(), "offsets": "both"}, "would break NonNegative"),
        ({"constraints": Linear(ONES, 1), "cold_rows": True}, "would break Linear"),
        ({"constraints": NonNegative(), "method": "soft_impute"}, "does not support constraints"),
        ({"constraints": NonNegative}, r"takes NonNegative\(\)"),
    ],
)
def test_an_error_names_its_cause(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxmc.fit(**{"A": A, "rank": RANK, "gamma": 0.3} | settings)


def test_totals_that_are_only_rounding_do_not_contradict_each_other():
    centred = TABLE - TABLE.mean(axis=0) - TABLE.mean(axis=1)[:, None] + TABLE.mean()
    assert gather(observed(centred), None, constraints=totals(centred.astype(np.float32)))


def test_a_free_total_lifts_a_contradiction():
    wrong = ROWS + np.where(np.arange(SIZE), 1, np.nan)
    constraints = [Linear(ONES, wrong), totals(TABLE)[1], Linear(HALVES, [1, np.nan, 4])]
    assert gather(A, None, constraints=constraints[:2]) and gather(
        A, None, constraints=constraints[2]
    )


@thorough
def test_totals_that_need_a_higher_rank_are_refused():
    groups = np.eye(4).repeat(5, axis=0)
    with pytest.raises(ValueError, match="No matrix of rank 2 that meets the totals"):
        jaxmc.fit(A, rank=2, gamma=0.3, constraints=Linear(groups, TABLE @ groups), max_iter=50)


@pytest.mark.parametrize("name", QUICK)
def test_under_a_constraint_the_fit_says_that_als_ran(name):
    model = fitted(name)
    assert model.method == "als" and not model.history.admm_step.any()
