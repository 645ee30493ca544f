"""A derivative needs a sharper optimum than a prediction does, so under one the loop runs on.

Where a singular value is on its way to zero, or a cell of a factor is, the fit hardly changes while
its derivative still does.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import zero_from_primal

from jaxmc.lowrank.derivatives.curvature import NEAR_OPTIMUM
from jaxmc.lowrank.layout import lay_out
from jaxmc.lowrank.problem import Problem
from jaxmc.lowrank.solvers import loop
from jaxmc.lowrank.solvers.base import Solver
from jaxmc.runtime.array_types import PyTree
from jaxmc.runtime.call_context import frozen
from jaxmc.runtime.chunks import Run

MOST_STEPS = 4000
_SHARPER = 100  # than the default tolerance
_SHORT = 20  # the factor by which rounding may keep a run from that


def sharp_tolerance(problem: Problem) -> float:
    return (problem.constraint.traits.tol or Solver.tol) / _SHARPER


def trusted(problem: Problem, error: Array) -> Array:
    """The error of a run that has been sharpened, or infinity if that failed."""
    return jnp.where(error <= _SHORT * sharp_tolerance(problem), error, jnp.inf)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def sharpened(solver: Solver, problem: Problem, run: Run, tol: Array) -> Run:
    """`run` itself, unless the problem is being differentiated."""
    return run


@partial(sharpened.defjvp, symbolic_zeros=True)
def _run_on(solver: Solver, primals: PyTree, _: PyTree) -> tuple[Run, Run]:
    problem, run, tol = frozen(primals)
    # One that `max_iter` has cut short is no optimum, and stays as it is.
    until = jnp.where(run.error < jnp.maximum(tol, NEAR_OPTIMUM), run.iterations + MOST_STEPS, 0)
    tol = jnp.full_like(tol, sharp_tolerance(problem))
    sharp = loop.advance(solver, problem, lay_out(problem), run, until, tol)
    run = run._replace(state=sharp.state, error=sharp.error)
    return run, zero_from_primal(run, symbolic_zeros=True)
