"""No constraint."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import numpy as np
from numpy.typing import NDArray

from jaxmc.linalg.ridge import LineProblem, Move
from jaxmc.linalg.units import Units
from jaxmc.lowrank.constraints.base import Constraint, FoldInSolver, Traits
from jaxmc.lowrank.derivatives.coordinates import BalancedCoordinates
from jaxmc.lowrank.derivatives.curvature import Curvature
from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.layout import Layout
from jaxmc.lowrank.problem import Problem
from jaxmc.lowrank.steps.point import Point


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Free(Constraint):
    traits: ClassVar = Traits(
        tol=None, rotates=True, offsets=True, scaling=True, subsets=True, totals=True
    )

    def __bool__(self) -> bool:
        return False

    def entered(self, start: Factors) -> Factors:
        return start

    def project(self, factors: Factors) -> Factors:
        return factors

    def solve_axis(self, problem: Problem, at: Factors, axis: int, system: LineProblem) -> Move:
        return system.solve()

    def coordinates(self, problem: Problem, layout: Layout, point: Point) -> Curvature:
        return BalancedCoordinates(problem, layout, point)

    def fold_in_solver(self, axis: int, others: NDArray, units: Units, count: int) -> FoldInSolver:
        return lambda hessians, rhs, _: np.linalg.solve(hessians, rhs[..., None])[..., 0]
