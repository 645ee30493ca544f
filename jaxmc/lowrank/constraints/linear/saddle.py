"""An optimum under totals is a saddle point in the factors and the multipliers.

With r the weighted residual of the totals and J its Jacobian, a change (dx, ds) in the factors and
in the scaled multipliers changes the conditions by (H dx + 2Jᵀ ds, 2J dx). H includes 2JᵀJ, so the
method of multipliers solves this in a few rounds.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxmc.linalg.dense import ratio, squared_norm
from jaxmc.lowrank.constraints.linear.multipliers import Linearised, Pair, augmented, root_penalties
from jaxmc.lowrank.constraints.linear.system import totals_of
from jaxmc.lowrank.derivatives.curvature import Curvature, Outcome
from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.layout import Layout
from jaxmc.lowrank.problem import Problem
from jaxmc.lowrank.steps.point import Point, side_term
from jaxmc.runtime.array_types import PyTree

Both = tuple[Array, Array]  # the coordinates of the factors, and the multipliers in one vector

_MOST_ROUNDS = 30


class Saddle:
    """Answers as a `Curvature` does."""

    def __init__(
        self, kind: Callable[..., Curvature], problem: Problem, layout: Layout, point: Point
    ) -> None:
        self.roots, self.duals = root_penalties(problem, layout, point), _duals(problem, point)
        self.inner = kind(augmented(problem, self.roots, self.duals), layout, point)
        residual, self.jacobian = jax.linearize(
            lambda x: self._residual(x, self.inner.problem), self.inner.origin
        )
        self.origin = self.inner.origin, jnp.zeros_like(residual)

    def answer(self, x: Both, problem: Problem) -> Factors:
        return self.inner.answer(x[0], problem)

    def gradient(self, x: Both, problem: Problem) -> Both:
        problem = augmented(problem, self.roots, self.duals)
        residual, transposed = jax.vjp(lambda x: self._residual(x, problem), x[0])
        return self.inner.gradient(x[0], problem) + 2 * transposed(x[1])[0], 2 * residual

    def times(self, x: Both) -> Both:
        return self.inner.times(x[0]) + self._pull(x[1]), 2 * self.jacobian(x[0])

    def solve(self, rhs: Both) -> tuple[Both, Outcome]:
        """Totals that repeat each other are met in the sense of least squares."""
        wanted, stationarity = rhs[1] / 2, self.inner.point.stationarity
        target = jnp.clip(stationarity, 1e-5 if wanted.dtype == jnp.float32 else 1e-9, 1e-4)

        def size(force: Array) -> Array:
            return jnp.sqrt(jnp.abs(jnp.vdot(force, self.inner.precondition(force))))

        def improve(state: PyTree) -> PyTree:
            x, s, force, total, rounds = state
            move, outcome = self.inner.solve(force)
            missed = self.jacobian(x + move) - wanted
            # A later round corrects an error in the totals, and needs no precision of its own.
            solved = jnp.where(rounds == 0, outcome.solved, total.solved & (outcome.residual < 0.1))
            total = outcome._replace(solved=solved, steps=total.steps + outcome.steps)
            return x + move, s + missed, -self._pull(missed), total, rounds + 1

        def unfinished(state: PyTree) -> Array:
            *_, force, total, rounds = state
            return (size(force) > target * first) & total.solved & (rounds < _MOST_ROUNDS)

        force, yes = rhs[0] + self._pull(wanted), jnp.bool_(True)
        first = size(force)
        blank = Outcome(yes, 0 * first, jnp.int32(0), yes, ~yes)
        start = self.inner.origin, -wanted, force, blank, jnp.int32(0)
        x, s, force, total, _ = lax.while_loop(unfinished, improve, start)
        residual = ratio(size(force), first)
        solved = total.solved & (residual <= 30 * target)
        return (x, s), total._replace(solved=solved, residual=jnp.maximum(residual, total.residual))

    def _residual(self, x: Array, problem: Problem) -> Array:
        factors = self.inner.factors(x, problem)
        return ravel_pytree(totals_of(problem).residuals(factors))[0]

    def _pull(self, s: Array) -> Array:
        return 2 * jax.linear_transpose(self.jacobian, self.inner.origin)(s)[0]


def _duals(problem: Problem, point: Point) -> Pair:
    """The multipliers that best cancel the objective's gradient."""

    def smooth(factors: Factors) -> Array:
        ridge = problem.gamma / 2 * (squared_norm(factors.U) + squared_norm(factors.V))
        return problem.misfit(factors) + problem.offset_penalty(factors) + ridge

    gradient = jax.grad(smooth)(point.factors)
    gradient = gradient._replace(
        U=gradient.U - side_term(problem, point.side)[1],
        V=gradient.V - side_term(problem.mirrored, point.sides[1])[1],
    )
    local = Linearised(problem, point.factors)
    descent = jax.tree.map(lambda metric, g: -metric * g, local.metric, gradient)
    return local.solve(local.times(descent), 1e-8)
