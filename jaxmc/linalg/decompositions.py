"""QR, SVD and eigendecompositions, also in forms that suit a loop or an accelerator."""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxmc.linalg.dense import dot, epsilon, gram_of, ratio
from jaxmc.linalg.jacobi import jacobi_svd
from jaxmc.runtime.devices import platform
from jaxmc.runtime.precision import F, precise

_LAPACK_QR = 1 << 13  # elements
# A pass of Cholesky's QR is exact to rounding if its columns' cosines have at most this norm. For
# the second pass, the limit also vouches for the first.
_SKEW = 0.7, 1e-2
_ROUNDING = 4  # of a number or a sum, in units of epsilon
_TALL = 1 << 10  # rows, from which a TPU decomposes a matrix by our own loops


def _tall_on_tpu(X: Array) -> bool:
    """Its compiler takes some ten seconds over each of its own decompositions of such a matrix."""
    return platform() == "tpu" and len(X) >= max(_TALL, X.shape[1] + 1)


def one_at_a_time(function: F) -> F:
    return cast(F, sequential_vmap(precise(function)))


@one_at_a_time
def qr(X: Array) -> tuple[Array, Array]:
    """The thin QR."""
    if _tall_on_tpu(X):
        return _reflected_qr(X)
    Q, R = jnp.linalg.qr(X)
    return Q, R


def _reflected_qr(X: Array) -> tuple[Array, Array]:
    """Householder's QR of a tall matrix, as two short loops over its columns."""
    n, k = X.shape
    position = jnp.arange(n)

    def reflect(columns: Array, v: Array) -> tuple[Array, Array]:
        return columns - 2 * jnp.sum(columns * v, axis=1, keepdims=True) * v, v

    def clear_below(columns: Array, i: Array) -> tuple[Array, Array]:
        x = jnp.where(position >= i, columns[i], 0)
        x = ratio(x, jnp.max(jnp.abs(x)))  # so that its squares neither overflow nor vanish
        v = x + (position == i) * jnp.copysign(jnp.linalg.norm(x), x[i])
        return reflect(columns, ratio(v, jnp.linalg.norm(v)))

    columns, reflectors = lax.scan(clear_below, X.T, jnp.arange(k))
    basis = lax.scan(reflect, jnp.eye(k, n, dtype=X.dtype), reflectors, reverse=True)[0]
    return basis.T, jnp.triu(columns[:, :k].T)


@one_at_a_time
def qr_in_loop(X: Array) -> tuple[Array, Array]:
    """The thin QR from Cholesky factorisations of XᵀX, if X is large and that is accurate.

    It takes longer to compile, but LAPACK's threads spin after a call and slow what comes next.
    """
    if platform() != "cpu":
        return _shifted_qr(X)
    if X.size <= _LAPACK_QR:
        return qr(X)
    identity, limits = jnp.eye(X.shape[1], dtype=X.dtype), jnp.array(_SKEW, X.dtype)

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        Q, R, passes, _ = state
        gram = gram_of(Q)
        step = lax.linalg.cholesky(gram, symmetrize_input=False).T
        scale = lax.rsqrt(jnp.diagonal(gram))
        is_exact = jnp.linalg.norm(gram * scale * scale[:, None] - identity) < limits[passes]
        return Q @ solve_upper(step, identity), step @ R, passes + 1, is_exact

    start: tuple[Array, ...] = X, identity, jnp.int32(0), jnp.bool_(False)
    Q, R, _, is_exact = lax.while_loop(lambda x: (x[2] < len(limits)) & ~x[3], improve, start)
    return lax.cond(is_exact, lambda: (Q, R), lambda: qr(X))


def _shifted_qr(X: Array) -> tuple[Array, Array]:
    """Cholesky's QR for any X, with no branch, since one would wait for the host.

    All passes but the last raise the Gram matrix's diagonal, so that they cannot fail, and each
    leaves the columns far less dependent (Fukaya et al. 2020). Columns that are equal or zero stay
    short, and a nudge parts them. Given to the others too, it would push a solver the same way at
    every step, and keep it from converging.
    """
    lengths, (row, col) = jnp.linalg.norm(X, axis=0), jnp.indices(X.shape, X.dtype, sparse=True)
    waves = jnp.cos((row + 0.5) * (col + 0.5) * (jnp.pi / len(X))) * (2 / len(X)) ** 0.5
    Q, R = jnp.where(lengths > 0, ratio(X, lengths), waves), jnp.diag(lengths)
    for turn in range(3):
        lower = _raised_cholesky(gram_of(Q), raised=turn < 2)
        Q = lax.linalg.triangular_solve(lower, Q, lower=True, transpose_a=True)
        R = dot(lower.T, R)
        if turn == 0:
            lost = 1 - jnp.sum(Q**2, axis=0)
            Q += _ROUNDING * epsilon(X) * lost / jnp.diagonal(lower) * waves
    return Q, R


@one_at_a_time
def svd(X: Array) -> tuple[Array, Array, Array]:
    """The thin SVD X = left · diag(values) · rightᵀ."""
    if _tall_on_tpu(X):
        Q, R = qr(X)
        left, values, right = svd(R)
        return dot(Q, left), values, right
    left, values, right = jnp.linalg.svd(X, full_matrices=False)
    return left, values, right.T


@one_at_a_time
def eigh(X: Array) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors of a symmetric matrix, largest first."""
    values, vectors = jnp.linalg.eigh(X)
    return values[::-1], vectors[:, ::-1]


def svd_in_loop(X: Array) -> tuple[Array, Array, Array]:
    """`svd` of a k × k matrix, for which an accelerator does not wait for the host."""
    return svd(X) if platform() == "cpu" else jacobi_svd(X)


def eigh_in_loop(X: Array) -> tuple[Array, Array]:
    """`eigh` likewise, of a positive semidefinite matrix."""
    return eigh(X) if platform() == "cpu" else jacobi_svd(X)[1:]


@one_at_a_time
def inverse_root(X: Array) -> Array:
    """T with TᵀXT = I, for a PSD matrix of unit diagonal. It is finite even if X is singular."""
    if platform() == "cpu":
        values, vectors = eigh(X)
        return vectors * lax.rsqrt(jnp.maximum(values, 10 * epsilon(X)))
    return solve_upper(_raised_cholesky(X).T, jnp.eye(len(X), dtype=X.dtype))


def _raised_cholesky(gram: Array, raised: bool = True) -> Array:
    """With the diagonal raised by more than rounding can have taken off an eigenvalue."""
    k = len(gram)
    shift = raised * _ROUNDING * (k + 4) * epsilon(gram) * jnp.eye(k, dtype=gram.dtype)
    return lax.linalg.cholesky(gram * (1 + shift), symmetrize_input=False)


@one_at_a_time
def solve_upper(R: Array, X: Array) -> Array:
    return lax.linalg.triangular_solve(R, X, left_side=True)


@one_at_a_time
def solve_square(matrix: Array, rhs: Array) -> Array:
    return jnp.linalg.solve(matrix, rhs)


class Spectrum(NamedTuple):
    """The SVD of UVᵀ = left · diag(values) · rightᵀ."""

    left: Array  # n k
    values: Array  # k
    right: Array  # m k
    triangle: Array  # k k, from the QR of U
    rotation: Array  # k k, with U = left · rotationᵀ · triangle


def factored_svd(U: Array, V: Array, in_loop: bool = False, active: Array | int = 1) -> Spectrum:
    """`active` is zero for trailing columns that are zero, which `qr_in_loop` cannot take."""

    def decomposed(X: Array) -> tuple[Array, Array]:
        if not in_loop:
            return qr(X)
        Q, R = qr_in_loop(X + (1 - active) * jnp.eye(len(X), X.shape[1], dtype=X.dtype))
        return Q, R * active

    Qu, Ru = decomposed(U)
    Qv, Rv = (Qu, Ru) if V is U else decomposed(V)
    left, values, right = (svd_in_loop if in_loop else svd)(Ru @ Rv.T)
    return Spectrum(dot(Qu, left), values, dot(Qv, right), Ru, left)


def balance(U: Array, V: Array) -> tuple[Array, Array]:
    """Factors of UVᵀ with orthogonal columns that share its singular values equally."""
    left, values, right, *_ = factored_svd(U, V)
    return left * jnp.sqrt(values), right * jnp.sqrt(values)


def nuclear_norm(U: Array, V: Array) -> Array:
    """‖UVᵀ‖*, with two derivatives that survive tied singular values."""
    norm = jax.custom_jvp(lambda U, V: _expanded_norm(U, V, second_order=False))
    norm.defjvp(lambda at, change: jax.jvp(_expanded_norm, at, change))
    return norm(U, V)


@precise
def _expanded_norm(U: Array, V: Array, second_order: bool = True) -> Array:
    """⟨UVᵀ, left · rightᵀ⟩, and what the turning of those singular vectors adds."""
    left, values, right, *_ = factored_svd(*lax.stop_gradient((U, V)))
    inner = dot(left.T, U), dot(right.T, V)
    norm = jnp.sum(inner[0] * inner[1])
    if not second_order:
        return norm

    def squared_change(X: Array, size: Array) -> Array:
        return jnp.sum(ratio((X - lax.stop_gradient(X)) ** 2, size))

    core = inner[0] @ inner[1].T
    norm += squared_change(core - core.T, 4 * (values[:, None] + values))
    for X, basis, own, other in (U, left, *inner), (V, right, *inner[::-1]):
        norm += squared_change(dot(X - dot(basis, own), other.T), 2 * values)
    return norm


def whitening(U: Array) -> Array:
    """A constant k × k matrix T for which UT is an orthonormal basis of U's numerical range.

    Columns beyond the rank are zero. A short column counts as much as a long one: a direction
    whose singular value has gone to zero still serves Y.
    """
    U = lax.stop_gradient(U)
    scale = ratio(jnp.ones((), U.dtype), jnp.linalg.norm(U, axis=0))
    _, values, right = svd(qr(U * scale)[1])
    kept = values > 30 * epsilon(U) * values[0]
    return scale[:, None] * right * ratio(kept.astype(U.dtype), values)


def leading_svd(
    times: Callable[[Array], Array],
    transposed_times: Callable[[Array], Array],
    probe: Array,
    steps: int,
) -> tuple[Array, Array]:
    """Subspace iteration on a matrix F known by its products, from an n × r probe.

    Returns the leading left singular vectors L and FᵀL, with r columns each.
    """

    def step(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        image = qr(transposed_times(qr(pair[0])[0]))[0]
        return times(image), image

    blank = jnp.zeros_like(jax.eval_shape(transposed_times, probe))
    product, right = lax.fori_loop(0, steps, step, (probe, blank))
    left, values, rotation = svd(product)
    return left, dot(right, rotation) * values
