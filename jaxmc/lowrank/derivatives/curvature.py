"""The objective around an optimum: its gradient in local coordinates, and its Hessian."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc.linalg.dense import choose, ratio, squared_norm
from jaxmc.linalg.ridge import Penalty
from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.layout import Layout
from jaxmc.lowrank.problem import Problem
from jaxmc.lowrank.steps.point import Point, side_term
from jaxmc.lowrank.steps.ridge_steps import line_system, misfit_descent
from jaxmc.runtime.array_types import PyTree

# Beyond this stationarity the point is too far from an optimum for the rule to hold at all.
NEAR_OPTIMUM = 2e-3
MAX_STEPS = 2000


class Outcome(NamedTuple):
    """How a solve with the Hessian went."""

    solved: Array
    residual: Array  # relative, in the preconditioner's norm
    steps: Array
    convex: Array  # whether all the curvature it met was positive
    stalled: Array | bool = False  # whether the fit has come to rest short of an optimum


class Curvature(ABC):
    """A subclass chooses the coordinates x, in which the optimum is `origin`."""

    origin: Array

    def __init__(self, problem: Problem, layout: Layout, point: Point) -> None:
        self.problem, self.layout, self.point = problem, layout, point

    @abstractmethod
    def factors(self, x: Array, problem: Problem) -> Factors: ...

    @abstractmethod
    def side_gradient(self, x: Array, problem: Problem) -> Array:
        """That of the terms for Y and W."""

    @abstractmethod
    def precondition(self, x: Array) -> Array: ...

    def answer(self, x: Array, problem: Problem) -> Factors:
        """The factors as a model holds them."""
        return self.factors(x, problem)

    def gradient(self, x: Array, problem: Problem) -> Array:
        """∇f for any data, by the plain formula that reverse mode can transpose."""
        return self._gradient(x, problem, jax.grad(problem.misfit))

    def times(self, x: Array) -> Array:
        """Hx, on the tuned kernels."""
        gradient = partial(self._gradient, problem=self.problem, misfit=self._misfit_gradient)
        return jax.jvp(gradient, (self.origin,), (x,))[1]

    def solve(self, rhs: Array) -> tuple[Array, Outcome]:
        """H⁻¹ rhs, about as accurately as the optimum itself is known."""
        # Rounding can end the solve short of the finest residual, but not of the acceptable one.
        finest, acceptable = (1e-5, 3e-3) if rhs.dtype == jnp.float32 else (1e-9, 1e-6)
        target = jnp.maximum(jnp.minimum(self.point.stationarity, 1e-4), finest)
        size = jnp.max(jnp.abs(rhs))
        rhs = ratio(rhs, size)
        smooth = self.precondition(rhs)
        first = jnp.vdot(rhs, smooth)

        def unfinished(state: PyTree) -> Array:
            (*_, left), _, steps, convex = state
            return (left > target**2 * first) & convex & (steps < MAX_STEPS)

        def iterate(state: PyTree) -> PyTree:
            (x, residual, direction, left), best, steps, _ = state
            image = self.times(direction)
            curvature = jnp.vdot(direction, image)
            length = jnp.where(curvature > 0, left / curvature, 0)
            x, residual = x + length * direction, residual - length * image
            smooth = self.precondition(residual)
            after = jnp.vdot(residual, smooth)
            # Once only rounding is left, the steps run off along any direction that is flat.
            best = choose(after < best[1], (x, after), best)
            direction = smooth + after / left * direction
            return (x, residual, direction, after), best, steps + 1, curvature > 0

        start = (self.origin, rhs, smooth, first), (self.origin, first), jnp.int32(0), jnp.bool_(1)
        _, (x, left), steps, convex = lax.while_loop(unfinished, iterate, start)
        residual = jnp.sqrt(jnp.abs(ratio(left, first)))
        solved = residual <= jnp.maximum(10 * target, acceptable)
        solved &= self.point.stationarity <= NEAR_OPTIMUM
        return x * size, Outcome(solved, residual, steps, convex)

    def line_penalty(self, by_row: bool) -> tuple[Array, Penalty]:
        """The regressors of the rows (or columns), and all their curvature but the entries'."""
        problem, point = self.problem, self.point
        axis = int(not by_row)
        of_side = side_term(problem.both_ways[axis], point.sides[axis])[0]
        _, other, penalty, _ = line_system(problem, point.factors, by_row, of_side)
        return other, problem.constraint.with_curvature(penalty, other, axis)

    def _gradient(self, x: Array, problem: Problem, misfit: Callable[[Factors], Factors]) -> Array:
        def penalties(x: Array) -> Array:
            factors = self.factors(x, problem)
            value = problem.gamma / 2 * (squared_norm(factors.U) + squared_norm(factors.V))
            value += problem.constraint.penalty(factors)
            return value + problem.offset_penalty(factors)

        factors, transposed = jax.vjp(partial(self.factors, problem=problem), x)
        gradient = transposed(misfit(factors))[0] + jax.grad(penalties)(x)
        return gradient + self.side_gradient(x, problem)

    def _misfit_gradient(self, factors: Factors) -> Factors:
        if self.problem.delta is not None:  # The layout's weights would curve a linear loss.
            return jax.grad(self.problem.misfit)(factors)
        (left, right), k = factors.stacked(), self.problem.rank
        rows = -misfit_descent(self.problem, self.layout, left, right, True)[0]
        cols = -misfit_descent(self.problem, self.layout, right, left, False)[0]
        if factors.row_offsets is None:
            return Factors(rows, cols)
        return Factors(rows[:, :k], cols[:, :k], rows[:, k], cols[:, k + 1])
