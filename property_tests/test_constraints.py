"""The closed forms and projections behind the constraints, held to autodiff."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmc
from jaxmc.constraints import PSD, Linear, NonNegative
from jaxmc.linalg.inverses import exact_inverses
from jaxmc.linalg.ridge import non_negative_steps
from jaxmc.lowrank.constraints.free import Free
from jaxmc.lowrank.constraints.linear import coupling, multipliers
from jaxmc.lowrank.constraints.linear.reconciling import reconciled
from jaxmc.lowrank.constraints.linear.totals import with_equations
from jaxmc.lowrank.constraints.psd import step as symmetric
from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.inputs import gather, make_problem
from jaxmc.lowrank.layout import lay_out
from jaxmc.lowrank.settings import Settings
from jaxmc.lowrank.steps.point import fit_side, side_term
from jaxmc.lowrank.steps.ridge_steps import move_cols
from property_tests.precision import limit, reference
from tests.constrained import CASES, RANK, SEEN, SIZE, TABLE, W, Y, observed

pytestmark = pytest.mark.usefixtures("widest", "full_precision")
seeds, A, GAMMA = st.integers(0, 2**16), observed(TABLE), 0.5


def close(found, expected, scale):
    np.testing.assert_allclose(found, expected, rtol=0, atol=limit(1e-7, 2e-3) * scale)


def problem_with(constraints, Y=None, col_side=None):
    data = gather(A, Y, col_side=col_side, constraints=constraints)
    return make_problem(data, Settings(RANK, 0.7, GAMMA, col_lam=0.3).with_defaults())[0]


def two_totals_each_way(rng, truth=TABLE):
    C, D = rng.random((2, SIZE, 2))
    B, E = (np.where(rng.random((SIZE, 2)) < 0.3, np.nan, x) for x in (truth @ C, truth.T @ D))
    return [Linear(C, B), Linear(D, E.T, axis=0)]


def smooth(U, V):
    misfit = jnp.sum(SEEN * (U @ V.T - np.nan_to_num(A)) ** 2)
    return misfit + GAMMA / 2 * (jnp.sum(U**2) + jnp.sum(V**2))


def assert_optimal(x, gradient, scale, signs):
    """With signs, the gradient may point outwards where x is zero."""
    close(np.minimum(x * scale, gradient) if signs else gradient, 0, scale)


def positive_definite(rng, lines):
    roots = rng.standard_normal((lines, RANK, 3 * RANK))
    return roots @ roots.mT


@jax.jit
def descended(hessians, neg_gradient, points):
    def again(_, x):
        left = neg_gradient - jnp.einsum("ab...,...b->...a", hessians, x - points)
        return x + non_negative_steps(hessians, left, x)[0]

    return jax.lax.fori_loop(0, 30, again, points), non_negative_steps(
        hessians, neg_gradient, points
    )


@pytest.mark.parametrize("shared", [False, True])
@given(seed=seeds)
def test_coordinate_descent_finds_the_non_negative_minimum(shared, seed):
    rng = np.random.default_rng(seed)
    H, g = positive_definite(rng, SIZE), rng.normal(0, 10, (SIZE, RANK))
    points = np.maximum(rng.standard_normal(g.shape), 0)
    x, (step, gain) = descended(H[0] if shared else H.transpose(1, 2, 0), g, points)

    def cost(x):
        return jnp.einsum(
            "la,lab,lb", x - points, H[:1] if shared else H, x - points
        ) / 2 - jnp.vdot(g, x - points)

    assert_optimal(x, reference(jax.grad(cost))(x), 10, signs=True)
    close(gain.sum(), -reference(cost)(points + step), 100)


@jax.jit
def column_step(problem, at):
    mirrored = problem.mirrored
    fit = fit_side(mirrored, at.V, jnp.sum(at.V**2, axis=0), orthogonal=False)
    return *move_cols(problem, lay_out(problem), at, side_term(mirrored, fit)), fit.B


@reference
@jax.jit
@jax.grad
def column_gradient(V, U, B, rows, cols):
    X = U @ V.T
    totals = sum(jnp.sum(t.known * (Z @ t.C - t.B) ** 2) for Z, t in ((X, rows), (X.T, cols)))
    return smooth(U, V) + 0.3 * jnp.sum((W - V @ B) ** 2) + totals


@pytest.mark.parametrize("signs", [False, pytest.param(True, marks=pytest.mark.thorough)])
@given(seed=seeds)
def test_the_step_in_v_minimises_with_w_and_both_totals(signs, seed):
    rng = np.random.default_rng(seed)
    problem = problem_with(two_totals_each_way(rng) + [NonNegative()] * signs, col_side=W)
    at = Factors(*rng.random((2, SIZE, RANK)))
    new, move, B = column_step(problem, at)
    gradient = column_gradient(new.V, at.U, B, *problem.constraint.axes)
    assert_optimal(new.V, gradient, 100, signs)
    close(move.misfit, np.nansum((at.U @ new.V.T - A) ** 2), 1000)


@jax.jit
def through_woodbury(hessians, tied, rhs):
    return coupling.woodbury(exact_inverses(hessians), tied)(rhs)


@given(seed=seeds, rank=st.integers(0, RANK))
def test_woodbury_inverts_the_blocks_plus_the_coupling(seed, rank):
    rng = np.random.default_rng(seed)
    H, C, rhs = positive_definite(rng, SIZE), rng.random((SIZE, 2)), rng.random((SIZE, RANK))
    roots = rng.standard_normal((2, RANK, rank))
    K = roots @ roots.mT
    whole = np.einsum("ij,iab->iajb", np.eye(SIZE), H) + np.einsum("il,jl,lab->iajb", C, C, K)
    found = through_woodbury(H.transpose(1, 2, 0), coupling.Coupling(C, K.transpose(1, 2, 0)), rhs)
    close(found.ravel(), np.linalg.solve(whole.reshape(rhs.size, -1), rhs.ravel()), 0.1)


@given(seed=seeds)
def test_the_multipliers_move_to_the_gradient_of_the_augmented_terms(seed):
    rng = np.random.default_rng(seed)
    problem, at = problem_with(two_totals_each_way(rng)), Factors(*rng.random((2, SIZE, RANK)))
    given = problem.constraint
    roots = tuple(0.5 + rng.random((2, 2)))
    duals = tuple(rng.standard_normal((SIZE, 2)) * x.known for x in given.axes)
    augmented = multipliers.augmented(problem, roots, duals).constraint
    new = multipliers.update_multipliers(problem, roots, duals, at, 1)

    def lagrangian(U, V):
        return sum(map(jnp.vdot, new, given.residuals(Factors(U, V))))

    found, expected = (
        jax.jit(jax.grad(f, (0, 1)))(*at[:2])
        for f in (lambda *x: augmented.penalty(Factors(*x)), lagrangian)
    )
    close(np.array(found), np.array(expected), 100)


restored = jax.jit(multipliers.onto_totals)


@given(seed=seeds)
def test_restoring_meets_the_totals_by_a_move_along_their_normals(seed):
    rng = np.random.default_rng(seed)
    U, V = rng.random((2, SIZE, RANK))
    problem = problem_with(two_totals_each_way(rng, U @ V.T))
    near = np.array([U, V]) + rng.normal(0, 0.01, (2, SIZE, RANK))
    found, met = restored(problem, Factors(*near))

    def misses(x):
        return jnp.ravel(jnp.array(problem.constraint.residuals(Factors(*x))))

    found = np.array(found[:2], float)
    assert met and np.abs(misses(found)).max() < 1e-4
    normals, move = (
        reference(jax.jacobian(misses))(found).reshape(-1, near.size).T,
        (found - near).ravel(),
    )
    outside = move - normals @ np.linalg.lstsq(normals, move, rcond=1e-4)[0]
    assert np.linalg.norm(outside) < 0.1 * np.linalg.norm(move)


@jax.jit
def symmetric_descent(problem, U):
    side = fit_side(problem, U, jnp.sum(U**2, axis=0), orthogonal=False)
    return symmetric.slope_at(problem, lay_out(problem), U, side).neg_gradient


@reference
@jax.jit
@jax.grad
def symmetric_gradient(U, diagonal):
    U = symmetric.on_diagonal(U, diagonal)
    return smooth(U, U) + 0.7 * jnp.sum((Y - U @ jnp.linalg.solve(U.T @ U, U.T @ Y)) ** 2)


@given(seed=seeds)
def test_the_symmetric_step_follows_the_gradient_along_the_diagonal(seed):
    rng = np.random.default_rng(seed)
    diagonal = np.where(rng.random(SIZE) < 0.3, np.nan, 0.5 + rng.random(SIZE))
    problem, given = problem_with(PSD(diagonal), Y), rng.standard_normal((SIZE, RANK))
    U = problem.constraint.project(Factors(jnp.asarray(given), None)).U
    lengths = np.linalg.norm(given, axis=1)
    close(U, given * np.where(np.isnan(diagonal), 1, diagonal**0.5 / lengths)[:, None], 1)
    close(-symmetric_descent(problem, U), symmetric_gradient(U, diagonal), 100)


@pytest.mark.parametrize("kind", ["signs", "sphere", "total"])
@given(seed=seeds)
def test_a_new_line_is_optimal_within_its_limits(kind, seed):
    rng, k = np.random.default_rng(seed), RANK - (kind == "sphere")
    H, rhs, G = positive_definite(rng, 1), rng.normal(0, 10, (1, RANK)), rng.random((RANK, 1))
    G = G[:, : int(kind == "total")]
    own = {"signs": NonNegative(), "sphere": PSD(0.64), "total": Free()}[kind]
    solve = own.fold_in_solver(0, None, None, 1)
    x = with_equations(solve, G, np.ones((1, G.shape[1])), H, rhs, np.arange(1))[0]
    gradient = reference(jax.grad(lambda x: x @ H[0] @ x / 2 - rhs[0] @ x))(x)[:k]
    normals = x[:k, None] if kind == "sphere" else G
    gradient = gradient - normals @ np.linalg.lstsq(normals, gradient)[0]
    assert_optimal(x[:k], gradient, 1e4 if kind == "total" else 10, kind == "signs")
    np.testing.assert_allclose(x @ G, 1, rtol=1e-6)
    assert kind != "sphere" or np.isclose(np.linalg.norm(x), 0.8)


@given(seed=seeds)
def test_fills_move_to_the_totals_by_the_least_change(seed):
    rng = np.random.default_rng(seed)
    rows, cols = two_totals_each_way(rng)
    table = np.where(SEEN, TABLE, rng.random(TABLE.shape))
    found = reconciled(table, 1.0 * ~SEEN, [rows.C, rows.B], [cols.C, cols.B.T], False)

    def misses(X):
        both = jnp.append(X @ rows.C - np.nan_to_num(rows.B), cols.C.T @ X - np.nan_to_num(cols.B))
        return both * ~np.isnan(np.append(rows.B, cols.B))

    jacobian = reference(jax.jacobian(misses))(table)[:, ~SEEN]
    least = np.linalg.lstsq(jacobian, -reference(misses)(table), rcond=1e-10)[0]
    np.testing.assert_allclose((found - table)[~SEEN], least, atol=1e-5)
    np.testing.assert_array_equal(found[SEEN], table[SEEN])


ONES, ROWS = np.ones(SIZE), TABLE.sum(axis=1)
FREED = Linear(ONES, np.append(np.nan, TABLE.sum(axis=0)[1:]), axis=0)
# What a third and a fourth number stand for, beside λ and γ.
VARIED = {
    "totals": lambda s, t: {
        "constraints": [Linear(ONES, ROWS + s * Y[:, 0]), FREED],
        "offsets": "both",
        "standardize": "both",
        "shrinkage": t,
    },
    "col_side": lambda s, t: {"col_side": W + t * Y, "col_lam": s, "offsets": "both"},
    "signs": lambda s, t: {"constraints": NonNegative(), "col_side": W + t * Y, "col_lam": s},
    "psd": lambda s, t: {"constraints": PSD(s + t * ROWS / 20)},
    "signs and totals": lambda s, t: {
        "constraints": [NonNegative(), Linear(ONES, ROWS + s * Y[:, 0] ** 2 + t)]
    },
}


@pytest.mark.parametrize("name", VARIED)
def test_gradients_match_differences(name, x64):
    entries = jaxmc.observe(observed(TABLE @ TABLE.T / 10 if name == "psd" else TABLE))
    solve = partial(jaxmc.fit, entries, Y, rank=3, tol=1e-8)

    def loss(at):
        model = solve(lam=at[0], gamma=at[1], **VARIED[name](*at[2:]))
        return jnp.sum(model.to_dense() * np.cos(np.arange(SIZE**2)).reshape(SIZE, SIZE))

    at = np.array([0.1, 0.5, 0.2, 0.6])
    differences = [(loss(at + h) - loss(at - h)) / 2e-4 for h in 1e-4 * np.eye(4)]
    np.testing.assert_allclose(jax.grad(loss)(at), differences, rtol=2e-3, atol=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["signs", "correlation", "totals"])
def test_a_gradient_in_gamma_alone_matches_differences_in_float32(name):
    truth, constraints = CASES[name]
    with jax.enable_x64(False):
        solve = partial(jaxmc.fit, jaxmc.observe(observed(truth)), rank=3, constraints=constraints)

        def loss(gamma):
            return jnp.sum(solve(gamma=gamma, tol=1e-4).to_dense() * truth)

        expected = (loss(1.1) - loss(0.9)) / 0.2
        np.testing.assert_allclose(jax.jit(jax.grad(loss))(1.0), expected, rtol=0.03, atol=0.05)
