"""Linear algebra on tall n × k and small k × k matrices."""

from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

F = TypeVar("F", bound=Callable[..., Any])


def precise(function: F) -> F:
    """Trace `function` with full-precision products; accelerators default to bf16 or TF32."""

    @wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return cast(F, wrapped)


def epsilon(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)


def squared_norm(X: Array) -> Array:
    return jnp.vdot(X, X)


def ratio(top: Array | float, bottom: Array) -> Array:
    """top / bottom, and zero where bottom is zero, with a finite derivative."""
    return jnp.where(bottom != 0, top / jnp.where(bottom != 0, bottom, 1), 0)


def project_out(Q: Array, X: Array) -> Array:
    """(I − QQᵀ)X, without forming the projection."""
    return X - Q @ (Q.T @ X)


def choose(condition: Array, chosen: Any, otherwise: Any) -> Any:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


# Batched LAPACK calls can deadlock XLA's CPU thread pool, so under `vmap` the decompositions
# run one at a time. They are not for differentiating: callers stop the gradient first.


@sequential_vmap
def qr(X: Array) -> tuple[Array, Array]:
    Q, R = jnp.linalg.qr(X)
    return Q, R


@sequential_vmap
def svd(X: Array) -> tuple[Array, Array, Array]:
    """The thin SVD X = left · diag(values) · rightᵀ."""
    left, values, right = jnp.linalg.svd(X, full_matrices=False)
    return left, values, right.T


@sequential_vmap
def eigh(X: Array) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors of a symmetric matrix, largest first."""
    values, vectors = jnp.linalg.eigh(X)
    return values[::-1], vectors[:, ::-1]


@sequential_vmap
def solve_upper(R: Array, X: Array) -> Array:
    return lax.linalg.triangular_solve(R, X, left_side=True)


def _eliminate(i: Array, system: Array, least: Array) -> Array:
    """One step of Gauss-Jordan elimination on [matrix, rhs]."""
    row, column, least = (
        lax.dynamic_index_in_dim(x, i, axis, allow_negative_indices=False)
        for x, axis in ((system, 0), (system, 1), (least, 0))
    )
    pivot = lax.dynamic_index_in_dim(column, i, 0, allow_negative_indices=False)
    row = row / jnp.maximum(pivot, least[:, None])
    return jnp.where(jnp.arange(len(system))[:, None] == i, row, system - column * row)


@jax.jit
def solve_each(matrices: Array, rhs: Array) -> Array:
    """matrix⁻¹ rhs for positive definite [k, k, batch] matrices and [k, r, batch] right-hand sides.

    With the batch axis last, plain elimination is a few wide vector operations: several times
    faster than a batched Cholesky at these sizes, and free of its deadlock.
    """
    k = len(matrices)
    least = epsilon(matrices) * jnp.diagonal(matrices).T + jnp.finfo(matrices.dtype).tiny
    step = jax.vmap(_eliminate, in_axes=(None, 2, 1), out_axes=2)
    systems = jnp.concatenate([matrices, rhs], axis=1)

    # The loop carries a flat array, or XLA would move the batch axis to the front.
    def advance(i: Array, flat: Array) -> Array:
        return step(i, flat.reshape(systems.shape), least).ravel()

    return lax.fori_loop(0, k, advance, systems.ravel()).reshape(systems.shape)[:, k:]


def solve_positive(matrix: Array, rhs: Array) -> Array:
    return solve_each(matrix[..., None], rhs[..., None])[..., 0]


def divide_right(X: Array, matrix: Array) -> Array:
    """X matrix⁻¹ for a positive definite k × k matrix."""
    return X @ solve_positive(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))


class Spectrum(NamedTuple):
    """The SVD of UVᵀ = left · diag(values) · rightᵀ."""

    left: Array  # n k
    values: Array  # k
    right: Array  # m k
    triangle: Array  # k k, from the QR of U
    rotation: Array  # k k, with U = left · rotationᵀ · triangle


def factored_svd(U: Array, V: Array) -> Spectrum:
    (Qu, Ru), (Qv, Rv) = qr(U), qr(V)
    left, values, right = svd(Ru @ Rv.T)
    return Spectrum(Qu @ left, values, Qv @ right, Ru, left)


def balance(U: Array, V: Array) -> tuple[Array, Array]:
    """Factors of UVᵀ with orthogonal columns that share its singular values equally."""
    left, values, right, *_ = factored_svd(U, V)
    return left * jnp.sqrt(values), right * jnp.sqrt(values)


def nuclear_norm(U: Array, V: Array) -> Array:
    """‖UVᵀ‖*, as ⟨UVᵀ, left · rightᵀ⟩ so that its gradient survives tied singular values."""
    left, _, right, *_ = factored_svd(*lax.stop_gradient((U, V)))
    return jnp.sum((left.T @ U) * (right.T @ V))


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
    return left, right @ rotation * values
