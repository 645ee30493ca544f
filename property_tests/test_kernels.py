"""Every route through the tuned kernels equals the plain dense formula."""

from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmc
from jaxmc.core import entries, kernels, linalg, ridge

pytestmark = pytest.mark.usefixtures("x64")

K = 3
SHAPES = {"dense": (30, 20), "dense blocks": (1101, 6), "sparse": (300, 90), "large": (300, 90)}
routes = pytest.mark.parametrize("route", [*SHAPES, "large weighted"])
seeds = st.integers(0, 2**16)


def pattern(rng, route):
    """A fixed number of cells. Sparse ones crowd into a few lines, and leave many lines empty."""
    n, m = SHAPES[route.removesuffix(" weighted")]
    score = rng.random((n, m))
    if not route.startswith("dense"):
        score[rng.choice(n, 4)] += 1
        score[:, rng.choice(m, 2)] += 1
    score[rng.choice(n, n // 10)], score[:, rng.integers(m)] = -1, -1
    return score > np.quantile(score, 0.5 if route.startswith("dense") else 0.963)


def draw(seed, route):
    """For the rows, and then the columns: a blocks, its dense values and its dense weights."""
    rng = np.random.default_rng(seed)
    seen = pattern(rng, route)
    A, W = rng.standard_normal(seen.shape), seen * 1.0
    if route != "large":
        W *= rng.uniform(0, 3, seen.shape) * (rng.random(seen.shape) > 0.1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(entries, "LARGE", 1 if route.startswith("large") else entries.LARGE)
        observed = jaxmc.observe(np.where(seen, A, np.nan), None if route == "large" else W)
    rows, cols = sheets(observed.entries)
    assert isinstance(rows, kernels.DenseBlocks) == route.startswith("dense")
    assert rows.large == route.startswith("large")
    return rng, [(rows, A, W), (cols, A.T, W.T)]


sheets = jax.jit(kernels.make_blocks)


@jax.jit
def products(blocks, points, other, table, shift, level):
    plain = kernels.product(blocks, table, shift, level)
    return plain, kernels.residual_product(blocks, points, other, table)


@routes
@given(seed=seeds)
def test_products_equal_the_dense_ones(route, seed):
    rng, sides = draw(seed, route)
    for blocks, A, W in sides:
        n, m = A.shape
        points, other, table, shift, level = map(
            rng.standard_normal, [(n, K), (m, K), (m, 2), m, n]
        )
        plain, residual = products(blocks, points, other, table, shift, level)
        np.testing.assert_allclose(plain, W * (A - shift - level[:, None]) @ table, atol=1e-10)
        np.testing.assert_allclose(residual, W * (A - points @ other.T) @ table, atol=1e-10)


def regression(rng, A, W):
    """The arguments of `solve_lines`, each line's dense Hessian, and the exact move."""
    n, m = A.shape
    points, other, shift, linear, root, loadings = map(
        rng.standard_normal, [(n, K), (m, K), m, (n, K), (K, K), (K, 2)]
    )
    penalty = ridge.Penalty(root @ root.T + 0.1 * np.eye(K), loadings, rng.random((n, 2)) < 0.7)
    hessians = 2 * np.einsum("ij,ja,jb->iab", W, other, other) + penalty.shared
    hessians += np.einsum("id,ad,bd->iab", penalty.present, loadings, loadings)
    residual = A - shift - points @ other.T
    force = 2 * (W * residual) @ other + linear
    step = np.linalg.solve(hessians, force[..., None])[..., 0]
    move = ridge.Move(step, force, np.vdot(step, force) / 2, np.sum(W * residual**2))
    return (points, other, shift, penalty, linear), hessians, move


def assert_same_move(found, expected):
    for name in ridge.Move._fields:
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), 1e-7, 1e-7)


direct, inverse_hessians = jax.jit(ridge.solve_lines), jax.jit(ridge.inverse_hessians)


@routes
@given(seed=seeds)
def test_line_solves_equal_the_dense_ones(route, seed):
    rng, sides = draw(seed, route)
    for blocks, A, W in sides:
        arguments, _, expected = regression(rng, A, W)
        assert_same_move(direct(blocks, *arguments), expected)


@pytest.mark.parametrize("route", ["dense", "sparse"])
@given(seed=seeds)
def test_inverse_hessians_equal_the_dense_ones(route, seed):
    rng, [(blocks, A, W), _] = draw(seed, route)
    (_, other, _, penalty, _), hessians, _ = regression(rng, A, W)
    found = inverse_hessians(blocks, other, penalty)
    np.testing.assert_allclose(found, np.linalg.inv(hessians).T, atol=1e-8)


@partial(jax.jit, static_argnums=0)
def iterative(steps, *arguments):
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {"_DIRECT_RANK": 0, "_SMALL_WORK": 0, "_CG_STEPS": steps}.items():
            patch.setattr(ridge, name, value)
        return ridge.solve_lines(*arguments)


@pytest.mark.parametrize("route", ["dense", "sparse", "large"])
@given(seed=seeds)
def test_k_conjugate_gradient_steps_equal_the_dense_solve(route, seed):
    rng, [(blocks, A, W), _] = draw(seed, route)
    arguments, _, expected = regression(rng, A, W)
    assert_same_move(iterative(K, blocks, *arguments), expected)


@given(seed=seeds)
def test_fewer_conjugate_gradient_steps_descend_by_the_gain_they_report(seed):
    rng, [(blocks, A, W), _] = draw(seed, "sparse")
    arguments, hessians, exact = regression(rng, A, W)
    move = iterative(1, blocks, *arguments)
    step = np.asarray(move.step)
    gain = np.vdot(step, exact.neg_gradient) - np.einsum("ia,iab,ib->", step, hessians, step) / 2
    assert move.gain == pytest.approx(gain)
    assert 0 < gain < exact.gain * (1 - 1e-6)


@pytest.mark.parametrize("spread", [0, 3, 12, np.inf])
@given(seed=seeds)
def test_the_loop_qr_is_accurate_however_dependent_the_columns_are(spread, seed):
    rng = np.random.default_rng(seed)
    left, right = np.linalg.qr(rng.standard_normal((3000, 4)))[0], rng.standard_normal((4, 4))
    X = left * 10.0 ** -np.array([0, 0, spread / 2, spread]) @ right * np.logspace(0, -6, 4)
    Q, R = map(np.asarray, loop_qr(X))
    np.testing.assert_allclose(Q.T @ Q, np.eye(4), atol=1e-12)
    assert (np.abs(Q @ np.triu(R) - X).max(axis=0) <= 1e-9 * np.abs(X).max(axis=0)).all()


loop_qr = jax.jit(linalg.qr_in_loop)
