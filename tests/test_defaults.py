"""Inputs on which a fit with no settings could be wrong without a word."""

import tracemalloc
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import jaxmc
from jaxmc.constraints import PSD, Linear, NonNegative
from jaxmc.lowrank.constraints.linear.checks import refuse_contradictions
from jaxmc.lowrank.search.splits import splits
from jaxmc.solvers import History, Solver, svd_start
from tests.helpers import M, N, distance, fit, sample

A, Y, TRUTH = sample()
GAPS = np.isnan(A)
FAR = 1.7e9


def error(model, given, truth):
    return np.sqrt(np.mean((model.complete(given) - truth)[np.isnan(given)] ** 2))


@pytest.mark.parametrize("shift", [FAR, FAR * (np.arange(M) % 3)], ids=["all", "some columns"])
def test_an_offset_of_a_or_y_changes_no_answer(shift, tmp_path):
    centred = {"offsets": "columns", "standardize": "side", "cold_rows": True}
    near, far = fit(A, Y, **centred), fit(A + shift, Y + FAR, **centred)
    far.save(tmp_path / "far")
    far, new = jaxmc.load(tmp_path / "far"), np.vstack([A[:3], np.nan * A[0]])
    assert distance(far.to_dense() - shift, near.to_dense()) < 1e-3
    assert distance(far.predict(2, np.arange(M)) - shift, near.to_dense()[2]) < 1e-3
    assert distance(far.complete((A + shift)[::-1]) - shift, near.complete(A[::-1])) < 1e-3
    assert (
        distance(far.transform(new + shift, Y[:4] + FAR) - shift, near.transform(new, Y[:4])) < 1e-3
    )
    assert distance(far.predict_side() - FAR, near.predict_side()) < 1e-3
    assert fit(A + shift, Y + FAR, **centred, init=far).iterations < near.iterations / 2


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("shift", "unit"), [(3e3, 1), (1e6, 1), (1e12, 1), (0, 1e-12), (0, 1e9), (1e-3, 1e-9)]
)
def test_units_change_nothing_in_a_search(shift, unit):
    clean, _, truth = sample(n=100)
    given = shift + unit * clean
    found = error(
        jaxmc.fit(jaxmc.observe(given, unit**-2.0) if not shift else given),
        given,
        shift + unit * truth,
    )
    assert found / unit < 1.25 * error(jaxmc.fit(clean), clean, truth)


@pytest.mark.parametrize("weight", [1e-12, 1e18])
def test_the_size_of_the_weights_changes_nothing(weight):
    model = fit(jaxmc.observe(A, weight + 0 * TRUTH), Y, lam=0.1 * weight, gamma=0.5 * weight)
    assert distance(model.to_dense(), fit(A, Y).to_dense()) < 1e-3


@pytest.mark.thorough
def test_the_derivative_of_a_far_fit_can_be_checked():
    assert jaxmc.check_derivative(fit(A + FAR, Y, offsets="both"), A + FAR, Y).ok


@pytest.mark.thorough
def test_the_search_goes_past_rank_forty():
    given, _, truth = sample(n=220, m=200, rank=50, seen=0.85)
    model = jaxmc.fit(given)
    assert model.rank >= 50 and error(model, given, truth) < 0.1


@pytest.mark.thorough
def test_a_wide_matrix_keeps_its_units_if_its_columns_differ_by_chance():
    given, _, truth = sample(n=14, m=1500, rank=2, seen=0.6)
    plain = error(jaxmc.fit(given, standardize="none"), given, truth)
    assert error(jaxmc.fit(given), given, truth) < 1.05 * plain


@pytest.mark.thorough
def test_a_search_under_non_negative_finds_a_low_rank():
    rng = np.random.default_rng(0)
    truth = rng.gamma(0.7, 1, (100, 3)) @ rng.gamma(0.7, 1, (3, 40))
    given = np.where(rng.random(truth.shape) < 0.3, np.nan, rng.normal(truth, 0.3))
    assert jaxmc.fit(given, constraints=NonNegative()).rank == 3


def test_a_block_of_gaps_is_held_out_as_blocks_and_scattered_gaps_as_cells():
    def folds(given):
        entries = jaxmc.observe(given).triplets()
        return [(entries.rows[x], entries.cols[x]) for x in splits(entries, 0)]

    block = TRUTH.copy()
    block[:8, -6:] = np.nan
    rows, cols = map(np.concatenate, zip(*folds(block), strict=True))
    assert set(cols) == set(range(M - 6, M)) and (np.bincount(rows)[8:] == 6).all()
    assert sum(len(rows) for rows, _ in folds(A)) == np.sum(~GAPS)


def test_with_no_shrinkage_the_offsets_are_two_way_means():
    given = np.where(GAPS, np.nan, np.arange(N)[:, None] + np.arange(M) ** 2.0)
    model = fit(np.vstack([given, np.nan * given[0]]), gamma=1e3, offsets="both", shrinkage=0)
    expected = np.arange(N)[:, None] + np.arange(M) ** 2
    np.testing.assert_allclose(model.to_dense()[:N], expected, atol=0.02)
    np.testing.assert_allclose(model.transform(given), expected, atol=0.02)
    assert np.isfinite(model.to_dense()).all() and model.settings["shrinkage"] == 0


def test_totals_over_many_rows_are_checked_in_little_memory():
    labels = jaxmc.observe(np.ones((20_000, 2))).triplets()
    labels = labels.row_labels, labels.col_labels
    totals = Linear(np.ones(20_000), np.ones(2), axis=0).checked(labels, np.float32)
    tracemalloc.start()
    refuse_contradictions((totals,), labels, np.ones(3), False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e7


def test_totals_whose_index_could_be_places_or_ids_are_refused_and_both_remedies_work():
    table, ids = pd.DataFrame(TRUTH).add_prefix("x"), np.random.default_rng(0).permutation(N)
    totals, table = table.sum(axis=1), table.assign(id=ids)[["id", *table]]
    with pytest.raises(ValueError, match="places or the ids in 'id'"):
        fit(table, constraints=Linear(np.ones(M), totals))
    for given in totals.to_numpy(), totals.set_axis(ids).sort_index().rename_axis("id"):
        sums = fit(table, constraints=Linear(np.ones(M), given)).to_dense().sum(axis=1)
        np.testing.assert_allclose(sums, totals, atol=1e-3)


@pytest.mark.thorough
def test_one_triangle_comes_back_symmetric_and_cells_that_contradict_are_reported():
    whole = np.corrcoef(TRUTH.T + np.random.default_rng(0).normal(size=(M, N)))
    triangle = np.where(np.tri(M, k=-1), np.nan, whole)
    np.testing.assert_allclose(
        fit(triangle, constraints=PSD(1)).complete(triangle), whole, atol=1e-6
    )
    triangle[3, 1] = 0.9
    row = np.vstack([TRUTH[0], A[1:]])
    for given, constraint, message in (
        (triangle, PSD(1), r"2 rows \(1, 3\) contradict PSD"),
        (row, Linear(np.ones(M), TRUTH.sum(axis=1) + 1), r"1 row \(0\) contradict the totals"),
        (np.where(np.nanmin(A) == A, -1, abs(A)), NonNegative(), "1 row .* contradict NonNeg"),
    ):
        model = fit(given, constraints=constraint)
        with pytest.warns(UserWarning, match=message):
            model.complete(given)


def test_nothing_is_ranked_without_exclude():
    kept, held = jaxmc.observe(A).split()
    figures = jaxmc.evaluate(fit(kept), held)
    assert list(figures) == ["rmse", "mae"]
    with pytest.raises(ValueError, match="needs exclude"):
        figures["ndcg"]


@dataclass(frozen=True, kw_only=True)
class Absolute(Solver):
    """It lowers the absolute errors, with steps that LAPACK solves for in batches."""

    name = "absolute"
    max_iter: int = 40

    def start(self, problem, layout, probe, init):
        return svd_start(problem, layout, probe, init)

    def step(self, problem, layout, state):
        entries, (U, V, *_) = problem.entries, state

        def solved(own, other, lines, others, errors):
            X, weights = other[others], entries.weights / (abs(errors) + 0.05)
            grams = jax.ops.segment_sum(
                weights[:, None, None] * X[:, None] * X[..., None], lines, len(own)
            )
            rhs = jax.ops.segment_sum((weights * problem.targets)[:, None] * X, lines, len(own))
            return jnp.linalg.solve(grams + problem.gamma * jnp.eye(problem.rank), rhs[..., None])[
                ..., 0
            ]

        U = solved(U, V, entries.rows, entries.cols, problem.targets - entries.product(U, V))
        V = solved(V, U, entries.cols, entries.rows, problem.targets - entries.product(U, V))
        new = state._replace(U=U, V=V)
        moved = optax.tree.norm(U - state.U) / optax.tree.norm(U)
        return new, History.plain(problem.misfit(new), moved)

    def result(self, problem, state):
        return state, None


@pytest.mark.thorough
def test_a_solver_of_another_loss_can_be_searched_but_takes_no_new_rows():
    given = sample(n=200, m=40, rank=2).A
    given += 8 * (np.random.default_rng(0).random(given.shape) < 0.05)
    model = jaxmc.fit(given, rank=2, method=Absolute())
    with pytest.raises(ValueError, match="optimum of the squared loss"):
        model.transform(given)


@pytest.mark.thorough
def test_tune_takes_col_side_and_constraints():
    given, W = abs(A), abs(TRUTH[:3].T)
    tuned = jaxmc.tune(given, Y, rank=3, col_side=W, constraints=NonNegative(), steps=8)
    assert tuned.loss < tuned.path[0].loss and tuned.model.U.min() >= 0
    first = jaxmc.tune(given, Y, rank=3, col_side=W, constraints=NonNegative(), steps=1)
    assert tuned.settings["col_lam"] != first.settings["col_lam"]
    assert jaxmc.fit(given, Y, col_side=W, **tuned.settings).V.min() >= 0
