"""The constraint, its projection and its coordinates."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxmc.linalg.dense import epsilon, ratio
from jaxmc.linalg.inverses import exact_inverses
from jaxmc.linalg.ridge import LineProblem, Move, line_hessians
from jaxmc.linalg.units import Units
from jaxmc.lowrank.constraints.base import Constraint, NewLineSolver, Traits
from jaxmc.lowrank.constraints.nonnegative.init import positive_start
from jaxmc.lowrank.derivatives.coordinates import IDLE, FactorCoordinates
from jaxmc.lowrank.derivatives.curvature import Curvature
from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.layout import Layout
from jaxmc.lowrank.problem import Problem
from jaxmc.lowrank.steps.point import Point


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NonNegative(Constraint):
    """U ≥ 0 and V ≥ 0, so that X is a sum of parts with no negative cell."""

    # Beyond this tolerance the factors go on turning, to little effect on UVᵀ.
    traits: ClassVar = Traits(tol=1e-3, scaling=True, subsets=True, totals=True)

    def first_factors(self, problem: Problem, layout: Layout, probe: Array, room: int) -> Factors:
        return positive_start(problem, layout, probe, room)

    def entered(self, start: Factors) -> Factors:
        """Each pair keeps the larger of its positive and its negative part, as in NNDSVD."""
        U, V = start[:2]
        positive, negative = (
            jnp.linalg.norm(jnp.maximum(sign * U, 0), axis=0)
            * jnp.linalg.norm(jnp.maximum(sign * V, 0), axis=0)
            for sign in (1, -1)
        )
        sign = jnp.where(positive >= negative, 1, -1)
        return self.project(Factors(sign * U, sign * V))

    def project(self, factors: Factors) -> Factors:
        return Factors(jnp.maximum(factors.U, 0), jnp.maximum(factors.V, 0))

    def solve_lines(self, problem: Problem, at: Factors, axis: int, system: LineProblem) -> Move:
        return system.solve(non_negative=True)

    def coordinates(self, problem: Problem, layout: Layout, point: Point) -> Curvature:
        return ActiveSet(problem, layout, point)

    def new_line_solver(
        self, axis: int, others: NDArray, units: Units, count: int
    ) -> NewLineSolver:
        return _least_squares


def _least_squares(hessians: NDArray, rhs: NDArray, _: NDArray) -> NDArray:
    from scipy.optimize import nnls

    roots = np.linalg.cholesky(hessians)
    targets, steps = np.linalg.solve(roots, rhs[..., None])[..., 0], 100 * rhs.shape[1]
    return np.array([nnls(L.T, z, maxiter=steps)[0] for L, z in zip(roots, targets, strict=True)])


class ActiveSet(FactorCoordinates):
    """Under NonNegative: the cells of U and V that are zero stay so, as do idle columns.

    Some changes of basis keep the signs. Their curvature is lost in the error of the optimum, and
    may be negative, so the Hessian is damped by about that error.
    """

    def __init__(self, problem: Problem, layout: Layout, point: Point) -> None:
        super().__init__(problem, layout, point)
        live = point.values > IDLE * layout.norm
        is_used = (live | (x.side is not None) & (x.weight > 0) for x in problem.axes)
        free = [(X > 0) * used for X, used in zip(point.factors[:2], is_used, strict=True)]
        self.free = jnp.concatenate(free).astype(point.values.dtype)
        self.origin = jnp.zeros_like(self.free)
        hessians = [line_hessians(layout.weighted(x), *self.line_penalty(x)) for x in (True, False)]
        self.inverses = exact_inverses(jnp.concatenate(hessians, axis=2), self.free)
        fit = problem.misfit(point.factors) + problem.gamma * point.values.sum()
        error = point.stationarity * jnp.sqrt(ratio(fit, layout.energy)) + epsilon(fit)
        self.damping = 3 * error * (2 * layout.density * point.values + problem.gamma)

    def times(self, x: Array) -> Array:
        return super().times(x) + self.damping * x

    def factors(self, x: Array, problem: Problem) -> Factors:
        (U, V, *_), move = self.point.factors, self.free * x
        return Factors(U + move[: len(U)], V + move[len(U) :])

    def precondition(self, x: Array) -> Array:
        return self.inverses.times(x)
