"""Every route through the tuned kernels equals the plain dense formula."""

from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxmc.data.matrix import to_triplets
from jaxmc.linalg import decompositions, entries, jacobi, kernels, pieces, ridge, segments
from jaxmc.observed import float_type
from property_tests.precision import limit, widened

pytestmark = pytest.mark.usefixtures("widest", "full_precision", "several_steps")

K = 3
SHAPES = {"dense": (30, 20), "dense blocks": (1101, 6)}  # and 300 × 90 for the sparse routes
FORMS = {"dense": kernels.DenseBlocks, "sparse": kernels.SparseBlocks}
FORMS |= {"batched": kernels.BatchedBlocks}
ROUTES = [*SHAPES, "sparse", "sparse large", "sparse large weighted", "batched", "batched large"]
routes = pytest.mark.parametrize("route", ROUTES)
seeds = st.integers(0, 2**16)


@pytest.fixture
def several_steps(monkeypatch):
    """And several blocks, in the accelerators' form."""
    monkeypatch.setattr(pieces, "_BLOCK_PIECES", 64)
    monkeypatch.setattr(kernels.batched, "_NUMBERS", 1 << 14)


def assert_close(found, expected, atol, rtol=1e-7):
    """float32 counts its errors against the largest element."""
    np.testing.assert_allclose(found, expected, rtol, limit(atol, 1e-3 * np.abs(expected).max()))


def pattern(rng, route):
    """A fixed number of cells. Sparse ones crowd into a few lines, and leave many lines empty."""
    n, m = SHAPES.get(route, (300, 90))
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
    if is_weighted := not route.endswith("large"):
        W *= rng.uniform(0, 3, seen.shape) * (rng.random(seen.shape) > 0.1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(entries, "LARGE", 1 if "large" in route else entries.LARGE)
        given = to_triplets(np.where(seen, A, np.nan), W if is_weighted else None)
        rows, cols = sheets(entries.build_entries(given, float_type(), "batched" in route)[0])
    assert isinstance(rows, FORMS[route.split()[0]]) and rows.large == ("large" in route)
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
        assert_close(plain, W * (A - shift - level[:, None]) @ table, 1e-10)
        assert_close(residual, W * (A - points @ other.T) @ table, 1e-10)


descent = jax.jit(kernels.descent)


@pytest.mark.parametrize("k", [16, 32, 48, 75])
@given(seed=seeds)
def test_long_rows_have_the_dense_gradient_however_they_are_folded(k, seed):
    rng, [(blocks, A, W), _] = draw(seed, "sparse")
    points, other = (rng.standard_normal((size, k)) for size in A.shape)
    residual = A - points @ other.T
    neg_gradient, misfit = descent(blocks, points, other)
    assert_close(neg_gradient, 2 * (W * residual) @ other, 1e-9)
    assert_close(misfit, np.sum(W * residual**2), 1e-9)


def regression(rng, A, W, damping=0, gaps=True):
    """The arguments of `solve_axis`, each line's dense Hessian, and the exact move."""
    n, m = A.shape
    points, other, shift, linear, root, loadings = map(
        rng.standard_normal, [(n, K), (m, K), m, (n, K), (K, K), (K, 2)]
    )
    penalty = ridge.Penalty(root @ root.T + 0.1 * np.eye(K), loadings, rng.random((n, 2)) < 0.7)
    grams = np.einsum("ij,ja,jb->iab", W, other, other) * (1 + damping * np.eye(K))
    hessians = 2 * grams + penalty.shared
    hessians += gaps * np.einsum("id,ad,bd->iab", penalty.present, loadings, loadings)
    penalty = penalty if gaps else ridge.Penalty(penalty.shared)
    residual = A - shift - points @ other.T
    force = 2 * (W * residual) @ other + linear
    step = np.linalg.solve(hessians, force[..., None])[..., 0]
    move = ridge.Move(step, force, np.vdot(step, force) / 2, np.sum(W * residual**2))
    return (points, other, shift, penalty, linear), hessians, move


def assert_same_move(found, expected):
    for name in ridge.Move._fields:
        assert_close(getattr(found, name), getattr(expected, name), 1e-7)


direct, inverse_hessians = jax.jit(ridge.solve_axis), jax.jit(ridge.inverse_hessians)


@routes
@given(seed=seeds)
def test_line_solves_equal_the_dense_ones(route, seed):
    rng, sides = draw(seed, route)
    for blocks, A, W in sides:
        damping = ridge.gram_rounding(blocks) * np.finfo(float_type()).eps
        arguments, _, expected = regression(rng, A, W, damping)
        assert_same_move(direct(blocks, *arguments), expected)


@pytest.mark.parametrize("route", ["dense", "sparse", "batched"])
@given(seed=seeds)
def test_inverse_hessians_equal_the_dense_ones(route, seed):
    rng, [(blocks, A, W), _] = draw(seed, route)
    (_, other, _, penalty, _), hessians, _ = regression(rng, A, W)
    found = inverse_hessians(blocks, other, penalty)
    assert_close(found, np.linalg.inv(hessians).T, 1e-8)


@partial(jax.jit, static_argnums=0)
def iterative(steps, *arguments):
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {"_DIRECT_RANK": 0, "_SMALL_WORK": 0, "_CG_STEPS": steps}.items():
            patch.setattr(ridge, name, value)
        return ridge.solve_axis(*arguments)


@pytest.mark.parametrize(
    ("route", "gaps"),
    [
        *((route, True) for route in ("dense", "sparse", "sparse large", "batched")),
        ("sparse", False),
    ],
)
@given(seed=seeds)
def test_k_conjugate_gradient_steps_equal_the_dense_solve(route, gaps, seed):
    rng, [(blocks, A, W), _] = draw(seed, route)
    arguments, _, expected = regression(rng, A, W, gaps=gaps)
    assert_same_move(iterative(K, blocks, *arguments), expected)


@given(seed=seeds)
def test_fewer_conjugate_gradient_steps_descend_by_the_gain_they_report(seed):
    rng, [(blocks, A, W), _] = draw(seed, "sparse")
    arguments, hessians, exact = regression(rng, A, W)
    move = iterative(1, blocks, *arguments)
    step = np.asarray(move.step)
    gain = np.vdot(step, exact.neg_gradient) - np.einsum("ia,iab,ib->", step, hessians, step) / 2
    assert move.gain == pytest.approx(gain, rel=limit(1e-6, 1e-4))
    assert 0 < gain < exact.gain * (1 - 1e-6)


@pytest.mark.parametrize("stiffness", [1e-6, 1e4])
@given(seed=seeds)
def test_they_also_descend_under_a_penalty_of_very_unequal_curvatures(stiffness, seed):
    rng, [(blocks, A, W), _] = draw(seed, "sparse")
    (points, other, shift, _, linear), _, exact = regression(rng, A, W, gaps=False)
    loadings = rng.standard_normal((K, 1))
    shared = stiffness * (loadings @ loadings.T + 1e-4 * np.eye(K))
    hessians = 2 * np.einsum("ij,ja,jb->iab", W, other, other) + shared
    move = iterative(1, blocks, points, other, shift, ridge.Penalty(shared), linear)
    step = np.asarray(move.step, float)
    gain = np.vdot(step, exact.neg_gradient) - np.einsum("ia,iab,ib->", step, hessians, step) / 2
    assert gain > 0 and move.gain == pytest.approx(gain, rel=limit(1e-6, 1e-2))


QRS = {
    "in a loop": decompositions.qr_in_loop,
    "shifted": decompositions._shifted_qr,
    "TPU": decompositions._reflected_qr,
}
QRS = {name: jax.jit(qr) for name, qr in QRS.items()}


@pytest.mark.parametrize("kind", QRS)
@pytest.mark.parametrize("spread", [0, 3, 12, np.inf])
@given(seed=seeds, zero=st.sampled_from([None, 0, 3]), exponent=st.integers(-9, 9))
def test_the_qr_is_accurate_however_dependent_the_columns_are(kind, spread, seed, zero, exponent):
    rng = np.random.default_rng(seed)
    left, right = np.linalg.qr(rng.standard_normal((3000, 4)))[0], rng.standard_normal((4, 4))
    X = left * 10.0 ** -np.array([0, 0, spread / 2, spread]) @ right * np.logspace(0, -6, 4)
    X *= 10.0**exponent * (np.arange(4) != zero)
    Q, R = widened(QRS[kind](X))
    np.testing.assert_allclose(Q.T @ Q, np.eye(4), atol=limit(1e-12, 1e-5))
    errors, sizes = (np.abs(x).max(axis=0) for x in (Q @ np.triu(R) - X, X))
    assert (errors <= limit(1e-9, 1e-4) * sizes).all()


@given(seed=seeds, skew=st.floats(0, 0.5))
def test_the_qr_is_accurate_on_either_side_of_its_limit_for_one_pass(seed, skew):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((3000, 4)) @ (np.eye(4) + skew * rng.standard_normal((4, 4)))
    X *= np.logspace(0, -6, 4)
    Q, R = widened(QRS["in a loop"](X))
    np.testing.assert_allclose(Q.T @ Q, np.eye(4), atol=limit(1e-13, 1e-5))
    assert (np.abs(Q @ R - X).max(axis=0) <= limit(1e-12, 1e-4) * np.abs(X).max(axis=0)).all()


@given(seed=seeds)
def test_one_step_solves_long_full_lines_in_float32_under_a_stiff_penalty(seed):
    """Their Gram matrix is the mean one, so the preconditioner is exact but for its rounding."""
    rng, m = np.random.default_rng(seed), 20_000
    other, loadings, linear = map(rng.standard_normal, [(m, K), (K, 1), (4, K)])
    other, shared = other / m**0.5, 1e3 * loadings @ loadings.T + 1e-3 * np.eye(K)
    weights = np.pad(np.ones((4, m), np.float32), ((0, 0), (0, 1)))
    points, other, shared, linear = map(np.float32, (0 * linear, other, shared, linear))
    blocks, penalty = kernels.DenseBlocks(0 * weights, weights), ridge.Penalty(shared)
    step = iterative(1, blocks, points, other, None, penalty, linear).step
    expected = np.linalg.solve(2 * other.T.astype(float) @ other + shared, linear.T).T
    np.testing.assert_allclose(step, expected, atol=5e-3 * np.abs(expected).max())


@pytest.mark.parametrize("X", [np.ones((500, 4)), np.zeros((500, 4)), np.eye(500, 4)[:, [1] * 4]])
def test_the_shifted_qr_parts_columns_that_are_equal(X):
    Q, R = widened(QRS["shifted"](X))
    np.testing.assert_allclose(Q.T @ Q, np.eye(4), atol=limit(1e-12, 1e-4))
    np.testing.assert_allclose(Q @ R, X, atol=limit(1e-12, 1e-4))


jacobi_svd = jax.jit(jacobi.jacobi_svd)


@pytest.mark.parametrize("k", [1, 4, 9, 13])
@given(seed=seeds, spread=st.integers(0, 12), zeros=st.integers(0, 3))
def test_the_fixed_sweeps_give_the_svd(k, seed, spread, zeros):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((k, k)) * np.logspace(0, -spread, k) * (np.arange(k) >= zeros)
    left, values, right = widened(jacobi_svd(X := X @ rng.standard_normal((k, k))))
    error = limit(1e-13, 1e-5)
    for basis in left, right:
        np.testing.assert_allclose(basis.T @ basis, np.eye(k), atol=error)
    np.testing.assert_allclose(values, np.linalg.svd(X)[1], atol=error * values[0])
    np.testing.assert_allclose(left * values @ right.T, X, atol=error * values[0])


@given(seed=seeds, exponent=st.integers(-8, 0))
def test_at_tied_values_they_err_by_a_small_part_of_the_last_step(seed, exponent):
    step = 10.0**exponent * np.random.default_rng(seed).standard_normal((9, 9))
    X = np.diag(np.repeat([3.0, 1, 0], 3)) + step
    left, values, right = widened(jacobi_svd(X))
    np.testing.assert_allclose(
        left * values @ right.T, X, atol=1e-4 * 10.0**exponent + limit(0, 1e-5)
    )


sorted_sums = jax.jit(segments.sorted_sums, static_argnums=2)


@pytest.mark.parametrize("size", [1, 300, 60_001])
@given(seed=seeds, skew=st.integers(1, 30))
def test_ordered_sums_equal_the_scattered_ones(size, seed, skew):
    """Some segments are empty, one may hold nearly all, and ids past the count are dropped."""
    rng = np.random.default_rng(seed)
    ids, rows = np.sort(np.int32(60 * rng.random(size) ** skew)), rng.integers(-9, 9, (size, 2))
    expected = np.column_stack([np.bincount(ids, column, 60)[:50] for column in rows.T])
    np.testing.assert_array_equal(sorted_sums(rows.astype(float), ids, 50), expected)
