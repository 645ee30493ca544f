"""A derivative needs a sharper optimum than a prediction does, so under one the loop runs on.

Where a singular value is on its way to zero, or a cell of a factor is, the fit hardly changes while
its derivative still does.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from jaxmc.linalg.dense import choose
from jaxmc.lowrank.derivatives.curvature import NEAR_OPTIMUM
from jaxmc.lowrank.layout import lay_out
from jaxmc.lowrank.problem import Problem
from jaxmc.lowrank.solvers import loop
from jaxmc.lowrank.solvers.base import Solver
from jaxmc.runtime.array_types import PyTree
from jaxmc.runtime.call_context import frozen
from jaxmc.runtime.chunks import Run
from jaxmc.runtime.compiling import compiled

_STEPS, _MOST_ROUNDS = 25, 160
# Rounds with no gain. Factors that cannot be rotated shed a singular value far more slowly.
_PATIENCE, _UNROTATED_PATIENCE = 6, 24
_SHARPER = 100  # than the default tolerance
_SHORT = 20  # the factor by which rounding may keep a run from that


def _tolerance(problem: Problem) -> float:
    return (problem.constraint.traits.tol or Solver.tol) / _SHARPER


def trusted(problem: Problem, error: Array) -> Array:
    """The error of a run that has been sharpened, or infinity if that failed."""
    return jnp.where(error <= _SHORT * _tolerance(problem), error, np.float32(np.inf))


@compiled(static=("solver",), hot=True)
def sharpened(solver: Solver, problem: Problem, run: Run, tol: Array) -> Run:
    """The best state of some more rounds. Momentum would go on to amplify the rounding errors.

    A run that `max_iter` has cut short is no optimum, and stays as it is.
    """
    layout, wanted = lay_out(problem), jnp.full_like(tol, _tolerance(problem))
    is_near = run.error < jnp.maximum(tol, NEAR_OPTIMUM)
    patience = _PATIENCE if problem.constraint.traits.rotates else _UNROTATED_PATIENCE

    def unfinished(carry: PyTree) -> Array:
        last, best, rounds, idle = carry
        has_stalled = (idle >= patience) & jnp.isfinite(trusted(problem, best[1]))
        return is_near & (last.error >= wanted) & (rounds < _MOST_ROUNDS) & ~has_stalled

    def again(carry: PyTree) -> PyTree:
        last, best, rounds, idle = carry
        last = loop.advance(solver, problem, layout, last, last.iterations + _STEPS, wanted)
        is_better = last.error < best[1]
        best = choose(is_better, (last.state, last.error), best)
        return last, best, rounds + 1, jnp.where(is_better, 0, idle + 1)

    first = run, (run.state, run.error), jnp.int32(0), jnp.int32(0)
    state, error = lax.while_loop(unfinished, again, first)[1]
    return Run(state, run.iterations, error, run.history.at[run.iterations - 1, -1].set(error))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def sharp_if_differentiated(solver: Solver, problem: Problem, run: Run, tol: Array) -> Run:
    return run


@partial(sharp_if_differentiated.defjvp, symbolic_zeros=True)
def _sharpen(solver: Solver, primals: PyTree, _: PyTree) -> tuple[Run, Run]:
    run = sharpened(solver, *frozen(primals))
    return run, zero_from_primal(run, symbolic_zeros=True)
