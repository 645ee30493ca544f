"""The ridge step of all lines at once, when the totals of the other axis tie them together.

Those totals see the move δ only through the c × k matrix Cᵀδ. So the Hessian is one block for each
line plus a term of rank ck, and Woodbury's identity inverts it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmc.linalg.decompositions import solve_square
from jaxmc.linalg.dense import dot, epsilon, gram_of, ratio
from jaxmc.linalg.inverses import Inverses, exact_inverses
from jaxmc.linalg.kernels import DenseBlocks, descent
from jaxmc.linalg.ridge import LineProblem, Move, Penalty, joint_diagonal, line_hessians
from jaxmc.lowrank.constraints.linear.system import AxisTotals

# Each line's Hessian is inverted up to these ranks, and beyond them if a line has too few cells for
# each unknown to have a typical Gram matrix.
_DENSE_RANK, _SPARSE_RANK, _OTHERS = 11, 21, 4
_MOST_PASSES = 12  # at the unknowns that end at zero


class Coupling(NamedTuple):
    """The term ½ Σₗ zₗ · Kₗ · zₗ in the move δ, where zₗ is row l of Cᵀδ."""

    C: Array  # lines c
    K: Array  # k k c

    @classmethod
    def of(cls, totals: AxisTotals, other: Array) -> "Coupling":
        return cls(totals.C, 2 * jnp.einsum("ja,jb,jl->abl", other, other, totals.known))

    def times(self, step: Array) -> Array:
        return dot(self.C, jnp.einsum("abl,lb->la", self.K, dot(self.C.T, step)))


def woodbury(inverses: Inverses, coupling: Coupling | None) -> Callable[[Array], Array]:
    """The product with the inverse of the blocks plus the coupling."""
    if coupling is None:
        return inverses.times
    (lines, c), k = coupling.C.shape, len(coupling.K)
    C, size = coupling.C, c * k
    seen = inverses.summed((C[:, :, None] * C[:, None]).reshape(lines, -1)).reshape(c, c, k, k)
    # (K⁻¹ + seen)⁻¹, written for a K that is singular, as it is where few totals are known.
    product = jnp.einsum("abl,lmbd->lamd", coupling.K, seen).reshape(size, size)
    K = jnp.einsum("abl,lm->lamb", coupling.K, jnp.eye(c, dtype=C.dtype)).reshape(size, size)
    inverse = solve_square(jnp.eye(size, dtype=C.dtype) + product, K)

    def solve(rhs: Array) -> Array:
        pull = (inverse @ dot(C.T, inverses.times(rhs)).ravel()).reshape(c, k)
        return inverses.times(rhs - dot(C, pull))

    return solve


def solve_coupled(
    system: LineProblem, coupling: Coupling | None, non_negative: bool, idle: Array
) -> Move:
    """As `solve_axis`.

    At a high rank it is one step, scaled by the lines' total weights. The floor will undo the
    move of the `idle` columns, so these have no say in its length.
    """
    (blocks, points, other, shift, penalty, linear, weights), k = system, system.linear.shape[1]
    assert weights is not None
    neg_gradient, misfit = descent(blocks, points, other, shift)
    neg_gradient += linear

    def tied(step: Array) -> Array | int:
        return 0 if coupling is None else coupling.times(step)

    is_dear = k > (_DENSE_RANK if isinstance(blocks, DenseBlocks) else _SPARSE_RANK)
    if is_dear and len(other) > _OTHERS * k and penalty.present is None and not non_negative:
        whole = woodbury(_rough_inverses(weights, other, penalty), coupling)(neg_gradient)
        step = whole * ~idle
        curvature = 2 * descent(blocks, step, other, values=False)[1]
        curvature += jnp.vdot(step, penalty.times(step) + tied(step))
        length = ratio(jnp.vdot(step, neg_gradient), jnp.maximum(curvature, 0))
        step = whole * jnp.where(idle, 1, length)
        return Move(step, neg_gradient, jnp.vdot(step, neg_gradient) / 2, misfit)
    hessians = line_hessians(blocks, other, penalty)

    def times(step: Array) -> Array:
        return jnp.sum(hessians * step.T, axis=1).T + tied(step)

    if non_negative:
        step = _within_signs(hessians, coupling, times, points, neg_gradient)
    else:
        step = woodbury(exact_inverses(hessians), coupling)(neg_gradient)
    slope, curvature = jnp.vdot(step, neg_gradient), jnp.vdot(step, times(step))
    # Rounding or a wrong guess can spoil the step. One of length zero would pass for convergence.
    length = jnp.where(curvature <= 1.5 * slope, 1, jnp.maximum(ratio(slope, curvature), 0.1))
    return Move(length * step, neg_gradient, length * (slope - length * curvature / 2), misfit)


def _rough_inverses(weights: Array, other: Array, penalty: Penalty) -> Inverses:
    """Takes a line's Gram matrix as its weight times the mean of otherⱼotherⱼᵀ."""
    basis, share = joint_diagonal(2 * gram_of(other) / len(other), penalty.shared)
    scale = 1 / jnp.maximum(weights[:, None] * share + (1 - share), epsilon(other))
    return Inverses(
        lambda rhs: dot(dot(rhs, basis) * scale, basis.T),
        lambda shares: (basis * dot(shares.T, scale)[:, None]) @ basis.T,
    )


def _within_signs(
    hessians: Array,
    coupling: Coupling | None,
    times: Callable[[Array], Array],
    points: Array,
    neg_gradient: Array,
) -> Array:
    """Newton's step, with a guess at which unknowns end at zero that each pass corrects.

    Guesses can go round in circles, so the later passes only hold more.
    """

    def again(state: tuple[Array, ...]) -> tuple[Array, ...]:
        _, free, _, passes = state
        held = jnp.where(free, 0, -points)
        solve = woodbury(exact_inverses(hessians, free.astype(points.dtype)), coupling)
        step = held + solve(neg_gradient - times(held))
        released = (neg_gradient > times(step)) & (passes < _MOST_PASSES // 2)
        guess = jnp.where(free, points + step > 0, released)
        return step, guess, (guess != free).any(), passes + 1

    start: tuple[Array, ...] = 0 * points, points > 0, jnp.bool_(True), jnp.int32(0)
    step = lax.while_loop(lambda state: state[2] & (state[3] < _MOST_PASSES), again, start)[0]
    return jnp.maximum(step, -points)
