"""Linear constraints by the method of multipliers.

A step minimises the objective plus ⟨Λ, XC − B⟩ + ρ ‖XC − B‖², and then Λ moves by 2ρ (XC − B). Up
to a constant, those two terms are ‖XC − B‖² for a scaled C and a shifted B, which is all that the
steps in U and V see of them.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.sparse.linalg import cg

from jaxmc.linalg.dense import choose, dot, epsilon, ratio
from jaxmc.lowrank.constraints.linear.system import AxisTotals, totals_of
from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.layout import Layout
from jaxmc.lowrank.problem import Problem
from jaxmc.lowrank.steps.point import Point
from jaxmc.runtime.array_types import PyTree, Scalar

Pair = tuple[Array | None, Array | None]  # for the totals of the rows, and those of the columns

_STIFFNESS = 30.0  # ρ over a line's own curvature: a step cuts the error in Λ by about this factor
_MET, _NEAR = 1e-4, 2e-3  # the most `violation` in an answer, and in a fit that has settled
_MOST_PROJECTIONS, _MOST_CG_STEPS = 40, 100


def root_penalties(problem: Problem, layout: Layout, point: Point) -> Pair:
    """√ρ for each column of C, from how far a typical line would give way to a unit multiplier."""

    def root(totals: AxisTotals, other: Array, axis: int) -> Array:
        lam, fit = problem.axes[axis].weight, point.sides[axis]
        squares = jnp.sum(other**2, axis=0)
        curvature = layout.density * squares + problem.gamma / 2
        if fit is not None:
            curvature += jnp.pad(lam * jnp.sum(fit.B**2, axis=1), (0, len(squares) - problem.rank))
        give = jnp.sum(dot(other.T, totals.C) ** 2 / curvature[:, None], axis=0)
        return jnp.sqrt(_STIFFNESS / jnp.maximum(give, jnp.max(squares / curvature) / len(other)))

    rows, cols = totals_of(problem).axes
    left, right = (problem.regressors(point.factors, by_row) for by_row in (False, True))
    return (
        rows and root(rows, right, 0),
        cols and root(cols, left, 1),
    )


def augmented(problem: Problem, roots: Pair, duals: Pair) -> Problem:
    """The problem whose `constraint.penalty` stands for both terms."""

    def shifted(root: Array, dual: Array, totals: AxisTotals) -> AxisTotals:
        return totals._replace(C=root * totals.C, B=root * totals.B - dual / (2 * root))

    old = totals_of(problem)
    axes = jax.tree.map(shifted, roots, duals, old.axes)
    return replace(problem, constraint=replace(old, axes=axes))


def update_multipliers(
    problem: Problem, roots: Pair, duals: Pair, factors: Factors, share: Scalar
) -> Pair:
    """Λ + share · 2ρ (XC − B)."""
    residuals = totals_of(problem).residuals(factors)
    return jax.tree.map(
        lambda root, dual, r: dual + share * 2 * root**2 * r, roots, duals, residuals
    )


def violation(problem: Problem, factors: Factors, typical: Scalar) -> Scalar:
    """The most by which a total is missed, as a share of what cells of typical size add up to."""
    (left, right), (n, m) = factors.stacked(), problem.entries.shape
    cell = jnp.maximum(jnp.vdot(left.T @ left, right.T @ right) / n / m, typical**2) ** 0.5

    def share(residual: Array, totals: AxisTotals) -> Array:
        return jnp.max(ratio(jnp.abs(residual), cell * jnp.abs(totals.C).sum(axis=0)))

    given = totals_of(problem)
    shares = jax.tree.map(share, given.residuals(factors), given.axes)
    return jnp.max(jnp.stack(jax.tree.leaves(shares)))


class Linearised:
    """The totals near some factors, with their Jacobian J and a diagonal metric D.

    D is zero for what must not move. Under NonNegative it is the factors, so no zero is lifted.
    """

    def __init__(self, problem: Problem, at: Factors) -> None:
        given = totals_of(problem)
        self.metric = at if given.non_negative else jax.tree.map(jnp.ones_like, at)
        if problem.offsets is not None:
            _, rows, cols = problem.offsets
            offsets = jnp.full(len(at.U), rows), jnp.full(len(at.V), cols)
            self.metric = Factors(self.metric.U, self.metric.V, *offsets)
        self.residuals, self.times = jax.linearize(given.residuals, at)
        self.transposed: Callable[[Pair], tuple[Factors]] = jax.linear_transpose(self.times, at)

        def diagonal(totals: AxisTotals, own: Array, other: Array, *metric: Array) -> Array:
            """Of JDJᵀ. It leaves out the offsets, and is never zero."""
            found = dot(metric[0], dot(other.T, totals.C) ** 2)
            found += dot(own**2, dot(metric[1].T, totals.C**2))
            return found + epsilon(found) * found.max() + np.float32(1e-30)

        (U, V), (DU, DV) = at[:2], self.metric[:2]
        self.diagonal = (
            given.axes[0] and diagonal(given.axes[0], U, V, DU, DV),
            given.axes[1] and diagonal(given.axes[1], V, U, DV, DU),
        )

    def move(self, multipliers: Pair) -> Factors:
        """DJᵀΛ."""
        return jax.tree.map(jnp.multiply, self.metric, self.transposed(multipliers)[0])

    def solve(self, rhs: Pair, tol: float) -> Pair:
        """(JDJᵀ)⁻¹ rhs. Totals may repeat each other, so it is damped a little."""
        (flat, unravel), diagonal = ravel_pytree(rhs), ravel_pytree(self.diagonal)[0]
        damping, size = 10 * epsilon(flat) * diagonal, jnp.max(jnp.abs(flat))

        def times(y: Array) -> Array:
            return ravel_pytree(self.times(self.move(unravel(y))))[0] + damping * y

        found = cg(
            times, ratio(flat, size), tol=tol, maxiter=_MOST_CG_STEPS, M=lambda y: y / diagonal
        )
        return unravel(size * found[0])


def onto_totals(problem: Problem, factors: Factors) -> tuple[Factors, Scalar]:
    """Nearby factors that meet the totals to rounding, and whether any were found.

    They come from Gauss-Newton steps of least length.
    """
    typical = jnp.sqrt(jnp.average(problem.targets**2, weights=problem.entries.weights))
    if totals_of(problem).non_negative:  # far from the totals, the zeros may have to give way
        lift = jnp.clip(violation(problem, factors, typical) - _NEAR, 0, 0.3)
        factors = jax.tree.map(lambda x: x + lift * x.mean(axis=0), factors)

    def project(state: PyTree) -> PyTree:
        factors, length, steps = state
        local = Linearised(problem, factors)
        move = local.move(local.solve(local.residuals, 1e-3))
        moved = jax.tree.map(lambda x, change: x - length * change, factors, move)
        if totals_of(problem).non_negative:
            moved = jax.tree.map(lambda new, old: jnp.maximum(new, old / 10), moved, factors)
        before, after = (totals_of(problem).penalty(x) for x in (factors, moved))
        factors, length = choose(after < before, (moved, 4 * length), (factors, length / 4))
        return factors, jnp.minimum(length, 1), steps + 1

    def unfinished(state: PyTree) -> Array:
        factors, length, steps = state
        # Near rounding, a step that fails is not tried again at a shorter length.
        enough = jnp.where(length < 1, _MET / 10, 4 * epsilon(length))
        missed = violation(problem, factors, typical) > enough
        return missed & (length > 0.01) & (steps < _MOST_PROJECTIONS)

    factors = lax.while_loop(unfinished, project, (factors, jnp.ones_like(typical), 0))[0]
    return factors, ~(violation(problem, factors, typical) > _MET)
