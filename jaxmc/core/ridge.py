"""One small ridge regression for every line of the matrix.

Line i moves from its point xᵢ by the δ that minimises

    Σⱼ wᵢⱼ (aᵢⱼ − shiftⱼ − (xᵢ + δ) · otherⱼ)²  +  ½ δ · penalty · δ  −  pullᵢ · δ.

Solving for the move rather than the point keeps large penalties from cancelling in float32, and
makes the damping that guards a singular system free of bias.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core.kernels import Sheet, Sums, Terms, with_zero_row
from jaxmc.core.linalg import eigh, epsilon, ratio, solve_line

# Above this rank a Gram matrix per line costs more than a few matrix-free steps, unless the whole
# job takes under _SMALL_WORK multiplications.
_DIRECT_RANK = 21
_SMALL_WORK = 2e8
_CG_STEPS = 2


class Penalty(NamedTuple):
    """Line i has the k × k penalty shared + loadings · diag(presentᵢ) · loadingsᵀ."""

    shared: Array  # k k
    loadings: Array | None = None  # k d
    present: Array | None = None  # lines d


class Move(NamedTuple):
    step: Array  # lines k: δ
    force: Array  # lines k: minus the gradient before the move
    gain: Array  # how much the move lowers the sum of the lines' objectives
    misfit: Array  # the weighted squared error before the move


def outer_products(X: Array) -> Array:
    """The upper triangle of xxᵀ for each row x."""
    first, second = np.triu_indices(X.shape[1])
    return X[:, first] * X[:, second]


def unpack(triangles: Array, k: int) -> Array:
    """[lines, k(k+1)/2] upper triangles to symmetric [k, k, lines] matrices."""
    place = np.zeros((k, k), np.int32)
    place[np.triu_indices(k)] = np.arange(k * (k + 1) // 2)
    return triangles.T[np.maximum(place, place.T)]


def solve_lines(
    sheet: Sheet,
    points: Array,
    other: Array,
    shift: Array | None,
    penalty: Penalty,
    pull: Array,
    *,
    exact: bool = False,
) -> Move:
    """Move every line. At a high rank that is a few conjugate-gradient steps, unless `exact`."""
    k = other.shape[1]
    work = sheet.values.size * k**2 / 2 + (sheet.size + len(other)) * k**3
    method = _direct if exact or k <= _DIRECT_RANK or work < _SMALL_WORK else _iterative
    shift = None if shift is None else with_zero_row(shift)
    step, force, gain, misfit = method(sheet, points, other, shift, penalty, pull)
    return Move(step, force, gain.sum(), misfit.sum())


def inverse_hessians(sheet: Sheet, other: Array, penalty: Penalty) -> Array:
    """The inverse of each line's Hessian: [lines, k, k]."""
    k = other.shape[1]
    table = with_zero_row(outer_products(other))

    def block(sums: Sums, shared: Any, present: Array | None) -> Array:
        table, penalty = shared
        gram = unpack(sums(Terms(table, plain=table.shape[1]))[0], k)
        hessian = _hessians(gram, penalty._replace(present=present), 100)
        identity = jnp.eye(k, dtype=gram.dtype)
        return jax.vmap(solve_line, (2, None))(hessian, identity).reshape(-1, k * k)

    shared = table, penalty._replace(present=None)
    inverses = sheet.map(block, k * k, shared, penalty.present).reshape(-1, k, k)
    return (inverses + inverses.mT) / 2


def _hessians(gram: Array, penalty: Penalty, damping: float) -> Array:
    """[k, k, lines]. `damping` is the rounding error to expect in `gram`, in units of epsilon."""
    k = len(gram)
    rest = penalty.shared[..., None]
    if penalty.loadings is not None and penalty.present is not None:
        rest += unpack(penalty.present.astype(gram.dtype) @ outer_products(penalty.loadings.T), k)
    diagonal = epsilon(gram) * jnp.eye(k, dtype=gram.dtype)[..., None]
    return 2 * gram * (1 + damping * diagonal) + rest * (1 + 8 * diagonal)


def _pack(step: Array, force: Array, gain: Array, misfit: Array) -> Array:
    return jnp.concatenate([step, force, gain[:, None], misfit[:, None]], axis=1)


def _split(packed: Array) -> tuple[Array, Array, Array, Array]:
    k = packed.shape[1] // 2 - 1
    return packed[:, :k], packed[:, k : 2 * k], packed[:, -2], packed[:, -1]


def _direct(
    sheet: Sheet, points: Array, other: Array, shift: Array | None, penalty: Penalty, pull: Array
) -> tuple[Array, Array, Array, Array]:
    """Each line's Gram matrix and right-hand side are one sum of rows of a table of products."""
    k = other.shape[1]
    plain, other = k * (k + 1) // 2, with_zero_row(other)
    table = jnp.concatenate([outer_products(other), other], axis=1)
    table = lax.optimization_barrier(jnp.pad(table, ((0, 0), (0, -table.shape[1] % 8))))

    def block(sums: Sums, shared: Any, x: Array, pull: Array, present: Array | None) -> Array:
        table, other, shift, penalty = shared
        # Residuals entry by entry take three times as long, so a large sheet expands the square.
        point = None if sheet.large else x
        total, misfit = sums(Terms(table, plain, shift, point=point, other=other))
        gram, moment = unpack(total[:, :plain], k), total[:, plain : plain + k]
        if sheet.large:
            left = moment - jnp.transpose(sum(gram[i] * x[:, i] for i in range(k)))
            misfit, moment = misfit - jnp.einsum("lk,lk->l", x, moment + left), left
        force = 2 * moment + pull
        hessian = _hessians(gram, penalty._replace(present=present), 500 if sheet.large else 16)
        step = jax.vmap(solve_line, (2, 0))(hessian, force[..., None])[..., 0]
        return _pack(step, force, jnp.einsum("lk,lk->l", step, force) / 2, misfit)

    shared = table, other, shift, penalty._replace(present=None)
    return _split(sheet.map(block, 2 * k + 2, shared, points, pull, penalty.present))


def _iterative(
    sheet: Sheet, points: Array, other: Array, shift: Array | None, penalty: Penalty, pull: Array
) -> tuple[Array, Array, Array, Array]:
    """Conjugate gradients from the current point, at O(k) an entry.

    The preconditioner takes a line's Gram matrix as its weight times the mean of otherⱼotherⱼᵀ.
    """
    k, dot = other.shape[1], partial(jnp.einsum, "lk,lk->l")
    full = penalty.shared
    if penalty.loadings is not None and penalty.present is not None:
        full += penalty.loadings @ penalty.loadings.T
    basis, curvature = _joint_diagonal(2 * other.T @ other / len(other), full)
    counted = with_zero_row(jnp.pad(other, ((0, 0), (1, 0)), constant_values=1))
    other = with_zero_row(other)

    def block(sums: Sums, shared: Any, x: Array, pull: Array, present: Array | None) -> Array:
        counted, other, shift, penalty, basis, curvature = shared
        total, misfit = sums(Terms(counted, 1, shift, point=x, other=other))
        force, scale = 2 * total[:, 1:] + pull, total[:, :1] * curvature + (1 - curvature)
        scale = jnp.maximum(scale, epsilon(x))

        def times(p: Array) -> Array:
            image = (
                p @ penalty.shared - 2 * sums(Terms(other, point=p, other=other, values=False))[0]
            )
            if penalty.loadings is not None and present is not None:
                image += (present * (p @ penalty.loadings)) @ penalty.loadings.T
            return image

        def iterate(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            step, residual, direction, before = state
            smooth = (residual @ basis / scale) @ basis.T
            size = dot(residual, smooth)
            direction = smooth + ratio(size, before)[:, None] * direction
            image = times(direction)
            length = ratio(size, jnp.maximum(dot(direction, image), 0))[:, None]
            return step + length * direction, residual - length * image, direction, size

        zero = jnp.zeros_like(x)
        step, residual, *_ = lax.fori_loop(0, _CG_STEPS, iterate, (zero, force, zero, zero[:, 0]))
        return _pack(step, force, dot(step, force + residual) / 2, misfit)

    shared = counted, other, shift, penalty._replace(present=None), basis, curvature
    return _split(sheet.map(block, 2 * k + 2, shared, points, pull, penalty.present))


def _joint_diagonal(first: Array, second: Array) -> tuple[Array, Array]:
    """T and c with Tᵀ · first · T = diag(c) and Tᵀ · second · T = diag(1 − c)."""
    scale = lax.rsqrt(jnp.diagonal(first + second))
    values, vectors = eigh((first + second) * scale * scale[:, None])
    white = scale[:, None] * vectors * lax.rsqrt(jnp.maximum(values, 10 * epsilon(first)))
    share, rotation = eigh(white.T @ first @ white)
    return white @ rotation, jnp.clip(share, 0, 1)
