"""The one loop that runs every method. It has no callbacks; the host can run it in chunks."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.layout import Layout, at_factors, at_zero
from jaxmc.lowrank.problem import Problem
from jaxmc.lowrank.solvers.base import History, Solver
from jaxmc.runtime.chunks import Run
from jaxmc.runtime.compiling import compiled
from jaxmc.runtime.meshes import replicated


def history_length(max_iter: int) -> int:
    """Rounded up, so that most values of `max_iter` share compiled code."""
    return -(-max_iter // 4096) * 4096


@compiled(static=("solver", "room"))
def begin(
    solver: Solver, problem: Problem, layout: Layout, probe: Array, init: Factors | None, room: int
) -> Run:
    dtype = problem.gamma.dtype
    run = Run(
        solver.start(problem, at_zero(problem, layout), probe, init),
        iterations=jnp.zeros((), jnp.int32),
        error=jnp.full((), jnp.inf, dtype),
        history=jnp.zeros((room, len(History._fields)), dtype),
    )
    return replicated(run, problem.entries.mesh)


@compiled(static=("solver",), hot=True)
def advance(
    solver: Solver, problem: Problem, layout: Layout, run: Run, until: Array, tol: Array
) -> Run:
    """Iterate until the error is below `tol` or NaN, or the count reaches `until`."""

    def unfinished(run: Run) -> Array:
        return (run.iterations < until) & (run.error >= tol)

    def iterate(run: Run) -> Run:
        counted = jnp.logical_not(solver.starting(run.state))
        near = layout
        if problem.delta is not None:
            near = at_factors(problem, layout, solver.result(problem, run.state)[0])
        state, measures = solver.step(problem, near, run.state)
        error = jnp.where(counted, solver.error(state, measures), np.float32(np.inf))
        return Run(
            state,
            run.iterations + counted,
            jnp.where(jnp.isfinite(measures.objective), error, np.float32(np.nan)),
            run.history.at[run.iterations].set(jnp.stack(measures)),
        )

    return replicated(lax.while_loop(unfinished, iterate, run), problem.entries.mesh)


@compiled(static=("max_iter",))
def history_of(history: Array, iterations: Array, max_iter: int) -> History:
    """Padded to `max_iter` with the last iteration's values."""
    return History(*history[jnp.minimum(jnp.arange(max_iter), iterations - 1)].T)
