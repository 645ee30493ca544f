"""One small ridge regression for every line of the matrix.

Line i moves from its point xᵢ by the δ that minimises

    Σⱼ wᵢⱼ (aᵢⱼ − shiftⱼ − (xᵢ + δ) · otherⱼ)²  +  ½ δ · penalty · δ  −  linearᵢ · δ.

Solving for the move rather than the point keeps large penalties from cancelling in float32, and
makes the damping that guards a singular system free of bias.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc.linalg.decompositions import eigh_in_loop, inverse_root
from jaxmc.linalg.dense import (
    divide_right,
    dot,
    epsilon,
    gram_of,
    grams,
    outer_products,
    ratio,
    solve_line,
    stored,
    unpack,
)
from jaxmc.linalg.kernels import BatchedBlocks, Blocks, DenseBlocks, descent, moments
from jaxmc.linalg.kernels.terms import Sums, Terms, in_vectors, with_zero_row
from jaxmc.runtime.array_types import PyTree

# Above this rank a Gram matrix per line costs more than a few matrix-free steps, unless the whole
# job takes under _SMALL_WORK multiplications.
_DIRECT_RANK = 21
_SMALL_WORK = 2e8
_CG_STEPS = 2
_SWEEPS = 5
ROUNDING = 16  # of a small problem's Gram matrix, in units of epsilon
_INVERSE_DAMPING = 100  # in units of epsilon; these inverses only precondition, so it is ample


class Penalty(NamedTuple):
    """Line i has the k × k penalty shared + loadings · diag(presentᵢ) · loadingsᵀ."""

    shared: Array  # k k
    loadings: Array | None = None  # k d
    present: Array | None = None  # lines d

    def times(self, X: Array) -> Array:
        image = X @ self.shared
        if self.loadings is None or self.present is None:
            return image
        return image + (self.present * (X @ self.loadings)) @ self.loadings.T


class Move(NamedTuple):
    step: Array  # lines k: δ
    neg_gradient: Array  # lines k: minus the gradient before the move
    gain: Array  # how much the move lowers the sum of the lines' objectives
    misfit: Array  # the weighted squared error before the move


class LineProblem(NamedTuple):
    """The arguments of `solve_axis`."""

    blocks: Blocks
    points: Array
    other: Array
    shift: Array | None
    penalty: Penalty
    linear: Array
    weights: Array | None

    def solve(self, non_negative: bool = False) -> Move:
        return solve_axis(*self[:6], non_negative=non_negative, weights=self.weights)


def solve_axis(
    blocks: Blocks,
    points: Array,
    other: Array,
    shift: Array | None,
    penalty: Penalty,
    linear: Array,
    *,
    exact: bool = False,
    non_negative: bool = False,
    weights: Array | None = None,
) -> Move:
    """Move every line. At a high rank that is a few conjugate-gradient steps, unless `exact`.

    With `non_negative`, no point leaves the positive orthant. `weights` are the lines' Σ w, which
    saves those steps a pass.
    """
    if isinstance(blocks, DenseBlocks) and blocks.weights is None and penalty.present is None:
        neg_gradient, misfit = descent(blocks, points, other, shift)
        hessian = _hessians(gram_of(other)[..., None], penalty, gram_rounding(blocks))[..., 0]
        neg_gradient += linear
        if not non_negative:
            step = divide_right(neg_gradient, hessian)
            return Move(step, neg_gradient, jnp.vdot(step, neg_gradient) / 2, misfit)
        step, gain = non_negative_steps(hessian, neg_gradient, points)
        return Move(step, neg_gradient, gain.sum(), misfit)
    k = other.shape[1]
    work = blocks.values.size * k**2 / 2 + (blocks.size + len(other)) * k**3
    per_line: tuple[Array | None, ...] = points, linear, penalty.present
    if exact or non_negative or k <= _DIRECT_RANK or work < _SMALL_WORK:
        block, shared = _direct(other, shift, penalty, blocks, non_negative)
    else:
        block, shared = _iterative(other, shift, penalty, blocks)
        per_line += (moments(blocks, len(other))[0] if weights is None else weights,)
    found = blocks.map(block, 2 * k + 2, shared, *per_line)
    return Move(found[:, :k], found[:, k : 2 * k], found[:, -2].sum(), found[:, -1].sum())


def line_hessians(
    blocks: Blocks, other: Array, penalty: Penalty, finish: Callable[[Array], Array] = jnp.asarray
) -> Array:
    """Each line's Hessian, or `finish` of it: [k, k, lines], since a TPU would pad a last axis."""
    k = other.shape[1]

    def block(sums: Sums, shared: PyTree, present: Array | None) -> Array:
        on, penalty = shared
        gram = _line_sums(sums, on, None)[0]
        hessians = _hessians(gram, penalty._replace(present=present), _INVERSE_DAMPING)
        return finish(hessians).reshape(k * k, -1).T

    shared = regressors(blocks, other, None), penalty._replace(present=None)
    return blocks.map(block, k * k, shared, penalty.present).T.reshape(k, k, -1)


def inverse_hessians(blocks: Blocks, other: Array, penalty: Penalty) -> Array:
    def invert(hessians: Array) -> Array:
        identity = jnp.eye(len(hessians), dtype=hessians.dtype)
        return jax.vmap(solve_line, (2, None))(hessians, identity).solution.transpose(1, 2, 0)

    inverses = line_hessians(blocks, other, penalty, invert)
    return (inverses + inverses.swapaxes(0, 1)) / 2


def non_negative_steps(hessians: Array, neg_gradient: Array, points: Array) -> tuple[Array, Array]:
    """Each line's δ ≥ −point that minimises ½ δ · hessian · δ − neg_gradient · δ, and its gain.

    `hessians` is [k, k, lines], or one k × k matrix for all. These are a few sweeps of coordinate
    descent, so δ is exact only once it is zero.
    """
    k, neg_gradient, least = len(hessians), neg_gradient.T, -points.T

    def times(row: Array, steps: Array) -> Array:  # unrolled, the sum is one pass over the lines
        if hessians.ndim == 2:
            return row @ steps
        return reduce(jnp.add, (row[j] * steps[j] for j in range(k)))

    def visit(i: Array, steps: Array) -> Array:
        at = partial(lax.dynamic_index_in_dim, index=i % k, keepdims=False)
        row = at(hessians)
        new = at(steps) + (at(neg_gradient) - times(row, steps)) / at(row)
        return lax.dynamic_update_index_in_dim(steps, jnp.maximum(new, at(least)), i % k, 0)

    steps = lax.fori_loop(0, _SWEEPS * k, visit, jnp.zeros_like(least))
    return steps.T, jnp.sum(steps * (neg_gradient - times(hessians, steps) / 2), axis=0)


class Regressors(NamedTuple):
    """What the lines are regressed on. Each array ends in a row of zeros."""

    # The products of each row of `other`, and then the row itself. That spares a CPU arithmetic.
    # On an accelerator bytes are dearer, so there it is None, and the kernel multiplies.
    table: Array | None
    other: Array
    shift: Array | None
    scale: Array | None


def regressors(
    blocks: Blocks, other: Array, shift: Array | None, scale: Array | None = None
) -> Regressors:
    other, shift, scale = jax.tree.map(with_zero_row, (other, shift, scale))
    if isinstance(blocks, BatchedBlocks):
        return Regressors(None, other, shift, scale)
    table = lax.optimization_barrier(outer_products(other, linear=True))
    return Regressors(table, other, shift, scale)


def normal_equations(sums: Sums, on: Regressors, x: Array, large: bool) -> tuple[Array, ...]:
    """For a block of lines at x: Gram matrices [k, k, lines], Σ w r otherⱼ and Σ w r²."""
    if not large:
        return _line_sums(sums, on, x)
    # Residuals entry by entry take three times as long, so a large problem expands the square.
    gram, moment, misfit = _line_sums(sums, on, None)
    left = moment - jnp.transpose(sum(gram[i] * x[:, i] for i in range(x.shape[1])))
    return gram, left, misfit - jnp.einsum("lk,lk->l", x, moment + left)


def _line_sums(sums: Sums, on: Regressors, x: Array | None) -> tuple[Array, Array, Array]:
    k = on.other.shape[1]
    terms = Terms(on.other, shift=on.shift, point=x, other=on.other, scale=on.scale)
    if on.table is None:
        total, misfit = sums(terms._replace(outer=True))
        return total[:, :k].transpose(1, 2, 0), total[:, k], misfit
    plain = k * (k + 1) // 2
    total, misfit = sums(terms._replace(table=on.table, plain=plain))
    return unpack(total[:, :plain], k), total[:, plain : plain + k], misfit


def dense_equations(values: Array, weights: Array, x: Array, other: Array) -> tuple[Array, ...]:
    """`normal_equations` for [lines, others] arrays."""
    residual = values - dot(x, other.T)
    weighted = weights * residual
    return grams(weights, other), dot(weighted, other), jnp.einsum("lo,lo->l", weighted, residual)


def gram_rounding(blocks: Blocks) -> int:
    """The error to expect in a Gram matrix, in units of epsilon."""
    return 500 if blocks.large else ROUNDING


def _hessians(gram: Array, penalty: Penalty, damping: float) -> Array:
    """[k, k, lines]. `damping` is the rounding error to expect in `gram`, in units of epsilon."""
    k = len(gram)
    rest = penalty.shared[..., None]
    if penalty.loadings is not None and penalty.present is not None:
        rest += unpack(
            dot(penalty.present.astype(gram.dtype), outer_products(penalty.loadings.T)), k
        )
    diagonal = epsilon(gram) * jnp.eye(k, dtype=gram.dtype)[..., None]
    return 2 * gram * (1 + damping * diagonal) + rest * (1 + 8 * diagonal)


Method = tuple[Callable[..., Array], PyTree]  # a function for `Blocks.map`, and what it shares


def _pack(step: Array, neg_gradient: Array, gain: Array, misfit: Array) -> Array:
    return jnp.column_stack(stored((step, neg_gradient, gain, misfit)))


def _direct(
    other: Array, shift: Array | None, penalty: Penalty, blocks: Blocks, non_negative: bool
) -> Method:
    """Each line's system, formed and solved."""

    def block(sums: Sums, shared: PyTree, x: Array, linear: Array, present: Array | None) -> Array:
        terms, penalty = shared
        gram, moment, misfit = normal_equations(sums, terms, x, blocks.large)
        neg_gradient = 2 * moment + linear
        hessian = _hessians(gram, penalty._replace(present=present), gram_rounding(blocks))
        if non_negative:
            step, gain = non_negative_steps(hessian, neg_gradient, x)
            return _pack(step, neg_gradient, gain, misfit)
        step = jax.vmap(solve_line, (2, 0))(hessian, neg_gradient[..., None]).solution[..., 0]
        return _pack(step, neg_gradient, jnp.einsum("lk,lk->l", step, neg_gradient) / 2, misfit)

    shared = regressors(blocks, other, shift), penalty._replace(present=None)
    return block, shared


def _iterative(other: Array, shift: Array | None, penalty: Penalty, blocks: Blocks) -> Method:
    """Conjugate gradients from the current point, at O(k) an entry.

    The preconditioner takes a line's Gram matrix as its weight times the mean of otherⱼotherⱼᵀ.
    The steps are taken in a basis where that and the penalty are diagonal.
    """
    k, inner = other.shape[1], partial(jnp.einsum, "lk,lk->l")
    mean, full = 2 * gram_of(other) / len(other), penalty.shared
    if penalty.loadings is not None and penalty.present is not None:
        full += penalty.loadings @ penalty.loadings.T
    # The basis is exact only to the rounding of the two together, so they meet as in a usual line.
    basis = joint_diagonal(full, mean * (blocks.values.size / blocks.size))[0]
    diagonals = [jnp.maximum(jnp.sum(basis * (x @ basis), axis=0), 0) for x in (mean, full)]
    uneven = None
    if penalty.loadings is not None and penalty.present is not None:
        uneven = Penalty(basis.T @ penalty.shared @ basis, basis.T @ penalty.loadings)
    per_other = jax.tree.map(with_zero_row, (in_vectors(other), shift))
    shared = *per_other, basis, *diagonals, uneven

    def block(
        sums: Sums, shared: PyTree, x: Array, linear: Array, present: Array | None, weight: Array
    ) -> Array:
        other, shift, basis, curvature, stiffness, uneven = shared
        scale = jnp.maximum(weight[:, None] * curvature + stiffness, epsilon(x))
        total, misfit = sums(Terms(other, 0, shift, point=in_vectors(x), other=other))
        neg_gradient = 2 * total[:, :k] + linear
        residual, step, direction = neg_gradient @ basis, jnp.zeros_like(x), jnp.zeros_like(x)
        gain = size = jnp.zeros_like(misfit)
        for to_come in reversed(range(_CG_STEPS)):
            smooth = residual / scale
            size, before = inner(residual, smooth), size
            direction = smooth + ratio(size, before)[:, None] * direction
            move = direction @ basis.T
            # The last step needs only the curvature along its direction, and so no table.
            table = other if to_come else other[:, :0]
            total, squares = sums(Terms(table, point=in_vectors(move), other=other, values=False))
            image = stiffness * direction
            if uneven is not None:
                image = uneven._replace(present=present).times(direction)
            if to_come:
                image -= 2 * total[:, :k] @ basis
            along = inner(direction, image) + (0 if to_come else 2 * squares)
            length = ratio(size, jnp.maximum(along, 0))
            step, gain = step + length[:, None] * move, gain + length * size / 2
            residual -= length[:, None] * image
        return _pack(step, neg_gradient, gain, misfit)

    return block, shared


def joint_diagonal(first: Array, second: Array) -> tuple[Array, Array]:
    """T and c with Tᵀ · first · T = diag(c) and Tᵀ · second · T = diag(1 − c), for PSD matrices."""
    scale = lax.rsqrt(jnp.diagonal(first + second))
    white = scale[:, None] * inverse_root((first + second) * scale * scale[:, None])
    share, rotation = eigh_in_loop(white.T @ first @ white)
    return white @ rotation, jnp.clip(share, 0, 1)
