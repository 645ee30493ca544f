"""The constraint, its projection and its coordinates."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxmc.data.triplets import Triplets
from jaxmc.linalg.ridge import LineProblem, Move
from jaxmc.linalg.units import Units
from jaxmc.lowrank.constraints.base import Constraint, FoldInSolver, Traits, report_contradiction
from jaxmc.lowrank.constraints.nonnegative.init import positive_start
from jaxmc.lowrank.derivatives.coordinates import ActiveSet
from jaxmc.lowrank.derivatives.curvature import Curvature
from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.layout import Layout
from jaxmc.lowrank.problem import Problem
from jaxmc.lowrank.steps.point import Point
from jaxmc.runtime.array_types import Either
from jaxmc.runtime.call_context import is_traced


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NonNegative(Constraint):
    """U ≥ 0 and V ≥ 0, so that X is a sum of parts with no negative cell."""

    # Beyond this tolerance the factors go on turning, to little effect on UVᵀ.
    traits: ClassVar = Traits(tol=1e-3, scaling=True, subsets=True, totals=True)

    def first_factors(self, problem: Problem, layout: Layout, probe: Array, room: int) -> Factors:
        return positive_start(problem, layout, probe, room)

    def project(self, factors: Factors) -> Factors:
        return Factors(jnp.maximum(factors.U, 0), jnp.maximum(factors.V, 0))

    def solve_axis(self, problem: Problem, at: Factors, axis: int, system: LineProblem) -> Move:
        return system.solve(non_negative=True)

    def coordinates(self, problem: Problem, layout: Layout, point: Point) -> Curvature:
        return ActiveSet(problem, layout, point)

    def fold_in_solver(self, axis: int, others: NDArray, units: Units, count: int) -> FoldInSolver:
        return _least_squares

    def reconciled(
        self, fills: Either, given: Triplets, rows: NDArray | None, model: Any
    ) -> Either:
        if not is_traced(given.values):
            below = np.unique(given.rows[given.values < 0])
            report_contradiction("NonNegative", 0, given.row_labels.ids[below])
        return fills


def _least_squares(hessians: NDArray, rhs: NDArray, _: NDArray) -> NDArray:
    from scipy.optimize import nnls

    roots = np.linalg.cholesky(hessians)
    targets, steps = np.linalg.solve(roots, rhs[..., None])[..., 0], 100 * rhs.shape[1]
    return np.array([nnls(L.T, z, maxiter=steps)[0] for L, z in zip(roots, targets, strict=True)])
