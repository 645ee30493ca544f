"""All the `Linear` constraints of a fit, around the set that its factors lie in."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxmc.data.labels import Labels
from jaxmc.data.triplets import Triplets
from jaxmc.linalg.dense import choose, dot
from jaxmc.linalg.ridge import LineProblem, Move, Penalty
from jaxmc.linalg.units import Units
from jaxmc.lowrank.constraints.base import Constraint, FoldInSolver, Traits, report_contradiction
from jaxmc.lowrank.constraints.linear.checks import check_size, refuse_contradictions
from jaxmc.lowrank.constraints.linear.constraint import Linear, stacked
from jaxmc.lowrank.constraints.linear.coupling import Coupling, solve_coupled
from jaxmc.lowrank.constraints.linear.multipliers import (
    Pair,
    augmented,
    onto_totals,
    root_penalties,
    update_multipliers,
    violation,
)
from jaxmc.lowrank.constraints.linear.reconciling import reconciled
from jaxmc.lowrank.constraints.linear.saddle import Saddle
from jaxmc.lowrank.constraints.linear.system import TotalsFields, scaled_totals
from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.layout import Layout
from jaxmc.lowrank.problem import Problem
from jaxmc.lowrank.solvers.base import History
from jaxmc.lowrank.steps.alternating import alternating_step, settled_step
from jaxmc.lowrank.steps.iterate import Iterate
from jaxmc.lowrank.steps.point import Point
from jaxmc.lowrank.steps.ridge_steps import with_lines
from jaxmc.runtime.array_types import Either
from jaxmc.runtime.call_context import is_traced

_AGREEMENT = 2e-5  # totals that repeat each other may disagree by this much
_CONTRADICTED = 1e-4  # of the sizes of its cells: a total that is missed by more
_IDLE = 1e-5  # of the largest singular value
_HEAVY = 1e9  # the weight of a new line's total, over its other curvature; this is in float64


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Totals(TotalsFields):
    @classmethod
    def of(cls, inner: Constraint, given: tuple[Linear, ...]) -> "Totals":
        return cls(inner, given, not any(is_traced(x.B) or np.isnan(x.B).any() for x in given))

    @property
    def traits(self) -> Traits:  # type: ignore[override]
        return self.inner.traits._replace(subsets=False, tol=self.inner.traits.tol or Traits().tol)

    def check_data(self, labels: tuple[Labels, Labels], values: Either) -> None:
        refuse_contradictions(self.given, labels, values, self.non_negative)

    def check_rank(self, rank: int) -> None:
        check_size(self.given, rank)

    def least_rank(self, shape: tuple[int, int]) -> int:
        """A rank that leaves room for any totals: one for each independent column of C."""
        sides = (stacked(self.given, axis, shape)[0] for axis in (0, 1))
        return min(max(sum(int(np.linalg.matrix_rank(C)) for C in sides if C.size), 1), *shape)

    def check_result(self, objective: float, rank: int, iterations: int) -> None:
        if objective == np.inf:
            raise ValueError(
                f"No matrix of rank {rank} that meets the totals was found in {iterations} "
                "iterations. Raise the rank or max_iter, or free some totals with NaN"
                f"{', or leave out NonNegative' * self.non_negative}."
            )

    def scaled(self, shape: tuple[int, int], units: Units) -> "Totals":
        rows, cols = (scaled_totals(self.given, 1 - axis, shape[axis], units) for axis in (0, 1))
        return replace(self, given=(), axes=(rows, cols))

    @property
    def mirrored(self) -> Self:
        return replace(self, axes=self.axes[::-1])

    def first_factors(
        self, problem: Problem, layout: Layout, probe: Array, room: int
    ) -> Factors | None:
        return self.inner.first_factors(problem, layout, probe, room)

    def entered(self, start: Factors) -> Factors:
        return self.inner.entered(start)

    def project(self, factors: Factors) -> Factors:
        return self.inner.project(factors)

    def solve_axis(self, problem: Problem, at: Factors, axis: int, system: LineProblem) -> Move:
        """The move also lowers `penalty`, which its gain leaves out."""
        own, other, theirs = system.points, system.other, self.axes[1 - axis]

        def missed(lines: Array) -> Array:
            return self.penalty(with_lines(at, lines, axis == 0))

        before, gradient = jax.value_and_grad(missed)(own)
        gradient *= other.any(axis=0)  # an offset that is switched off stays at zero
        penalty, sizes = self.with_curvature(system.penalty, other, axis), jnp.sum(other**2, axis=0)
        system = system._replace(penalty=penalty, linear=system.linear - gradient)
        idle = (sizes < _IDLE * sizes[0]) & (problem.axes[axis].side is None)
        move = solve_coupled(system, theirs and Coupling.of(theirs, other), self.non_negative, idle)
        return move._replace(gain=move.gain - (before - missed(own + move.step)))

    def step(
        self, alternate: Callable[..., Any], problem: Problem, layout: Layout, old: Iterate
    ) -> tuple[Iterate, History]:
        """It is the augmented Lagrangian that falls."""
        roots = root_penalties(problem, layout, old.point)
        lagrangian = augmented(problem, roots, old.duals)
        proposal = alternating_step(lagrangian, layout, old)
        new, measures, accepted = settled_step(lagrangian, layout, old, proposal)
        # Momentum overshoots the totals too, and a full step on top of that would swing ever wider.
        share = 1 / (1 + proposal.momentum.weight)
        duals = update_multipliers(problem, roots, old.duals, new.point.factors, share)
        missed = violation(problem, new.point.factors, layout.norm / jnp.sqrt(layout.count))
        measures = measures._replace(copy_residual=jnp.maximum(missed - _AGREEMENT, 0))
        return new._replace(duals=choose(accepted, duals, old.duals)), measures

    def first_duals(self) -> Pair:
        rows, cols = (x and jnp.zeros_like(x.B) for x in self.axes)
        return rows, cols

    def with_curvature(self, penalty: Penalty, other: Array, axis: int) -> Penalty:
        if (totals := self.axes[axis]) is None:
            return penalty
        loadings = 2**0.5 * dot(other.T, totals.C)
        if self.all_known:
            return penalty._replace(shared=penalty.shared + loadings @ loadings.T)
        if penalty.loadings is None or penalty.present is None:
            return Penalty(penalty.shared, loadings, totals.known)
        loadings = jnp.hstack([penalty.loadings, loadings])
        return Penalty(penalty.shared, loadings, jnp.hstack([penalty.present, totals.known]))

    def restored(self, problem: Problem, factors: Factors) -> tuple[Factors, Array]:
        return onto_totals(problem, factors)

    def coordinates(self, problem: Problem, layout: Layout, point: Point) -> Saddle:
        return Saddle(self.inner.coordinates, problem, layout, point)

    def fold_in_solver(self, axis: int, others: NDArray, units: Units, count: int) -> FoldInSolver:
        """Only totals that hold for every line hold for new ones."""
        shared = tuple(x for x in self.given if x.is_shared)
        C, B = stacked(shared, 1 - axis, (len(others), 1) if axis else (1, len(others)))
        C, B = C[:, ~np.isnan(B[0])], B[:, ~np.isnan(B[0])]
        centre, scale = (np.asarray(x, np.float64)[:, None] for x in units)
        if axis:
            B = (B - centre[-count:] * C.sum(axis=0)) / scale[-count:]
        else:
            C, B = scale * C, np.broadcast_to(B - np.sum(centre * C, axis=0), (count, C.shape[1]))
        inner = self.inner.fold_in_solver(axis, others, units, count)
        return partial(with_equations, inner, others[:, :-1].T @ C, B - others[:, -1] @ C)

    def reconciled(
        self, fills: Either, given: Triplets, rows: NDArray | None, model: Any
    ) -> Either:
        fills, linear = self.inner.reconciled(fills, given, rows, model), self.given
        if rows is None or len(rows) < model.shape[0]:  # a part of the rows has no column totals
            linear = tuple(x for x in linear if x.axis == 1 and (rows is not None or x.is_shared))
        if not linear:
            return fills
        if is_traced(fills, given.values):
            raise TypeError(
                "Fills are adjusted to the totals on the host, so not under jit, vmap or grad. "
                "Use to_dense, which meets them as it is."
            )
        (C, B), (D, E) = (stacked(linear, axis, model.shape) for axis in (1, 0))
        rows, table = np.zeros(len(fills), int) if rows is None else rows, np.array(fills, float)
        give = np.tile(np.asarray(model.units.scale), (len(table), 1))
        table[given.rows, given.cols], give[given.rows, given.cols] = given.values, 0
        found = reconciled(table, give, [C, B[rows]], [D[rows], E], self.non_negative)
        for axis, (X, weights, totals) in enumerate([(found, C, B[rows]), (found.T, D[rows], E)]):
            sizes = np.abs(X) @ np.abs(weights)
            missed = np.abs(X @ weights - totals) > _CONTRADICTED * (sizes + sizes.mean(axis=0))
            labels = given.col_labels if axis else given.row_labels
            report_contradiction("the totals", axis, labels.ids[missed.any(axis=1)])
        return found.astype(fills.dtype)


def with_equations(
    solve: FoldInSolver, G: NDArray, b: NDArray, hessians: NDArray, rhs: NDArray, lines: NDArray
) -> NDArray:
    """`solve`, with a heavy penalty on x · G − b. b has a row for each line."""
    sizes = np.sum(G**2, axis=0)
    weights = _HEAVY * np.trace(hessians, axis1=1, axis2=2)[:, None] / np.where(sizes, sizes, 1)
    hessians = hessians + (G * weights[:, None]) @ G.T
    hessians *= 1 + 1e-15 * np.eye(len(G))
    return solve(hessians, rhs + (weights * b[lines]) @ G.T, lines)
