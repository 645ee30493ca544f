"""From the loop's last state to the fields of a `Model`, with their derivative attached."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.files.archive import Arrays
from jaxmc.linalg.dense import ratio
from jaxmc.linalg.units import Units
from jaxmc.lowrank.constraints.multipliers import restored
from jaxmc.lowrank.derivatives.implicit import at_optimum
from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.inputs import SideUnits
from jaxmc.lowrank.model.records import SideModel
from jaxmc.lowrank.problem import Problem
from jaxmc.lowrank.solvers.base import History, Solver
from jaxmc.runtime.array_types import Tree
from jaxmc.runtime.call_context import is_traced
from jaxmc.runtime.chunks import Run
from jaxmc.runtime.compiling import compiled
from jaxmc.runtime.meshes import replicated
from jaxmc.runtime.padded_shape import TrueShape


def frozen(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: lax.stop_gradient(x) if is_traced(x) else x, tree)


@compiled(static=("solver",))
def finish(solver: Solver, problem: Problem, side_units: SideUnits, run: Run, tol: Array) -> Arrays:
    factors, state = solver.result(problem, run.state)
    factors, met = restored(frozen(problem), factors)
    if solver.general:
        factors = at_optimum(
            problem, factors, History(*run.history[run.iterations - 1]).stationarity
        )
    found = describe(problem, side_units, factors)
    found["objective"] = jnp.where(met, found["objective"], np.float32(np.inf))
    converged = (run.error < tol) & jnp.isfinite(found["objective"])
    return replicated(found | {"converged": converged, "state": state}, problem.entries.mesh)


def describe(problem: Problem, side_units: SideUnits, factors: Factors) -> Arrays:
    """The fields of a Model that follow from its factors."""
    U, V, rows, cols = factors
    return {
        "U": U,
        "V": V,
        "row_offsets": jnp.zeros_like(U[:, 0]) if rows is None else rows,
        "col_offsets": jnp.zeros_like(V[:, 0]) if cols is None else cols,
        "side": _side_model(problem, side_units.rows, U),
        "col_side": _side_model(problem.mirrored, side_units.cols, V),
        "objective": problem.objective(factors),
    }


def _side_model(problem: Problem, units: Units | None, U: Array) -> SideModel | None:
    if problem.side is None or units is None:
        return None
    Y, masked = problem.side.values, problem.side.within(problem.used and problem.used.rows).masked
    mean = ratio(Y.sum(axis=0), masked(jnp.ones_like(Y)).sum(axis=0))
    B, unexplained = problem.side_fit(U)
    return SideModel(B, units, unexplained, jnp.sum(masked(Y - mean) ** 2, axis=0))


def unpadded(found: Arrays, used: TrueShape, rank: int) -> Arrays:
    """The fields of a Model at their own sizes. On the host, so that nothing is compiled."""
    found, (n, m, *widths) = jax.device_get((found, used))

    def cut(tree: Tree, *sizes: int) -> Tree:
        return jax.tree.map(lambda x: x[tuple(map(slice, sizes[-x.ndim :]))], tree)

    sizes = {"U": (n, rank), "V": (m, rank), "state": (n, rank), "row_offsets": (n,)}
    sizes |= {"col_offsets": (m,), "units": (m,)}
    sizes |= {"side": (rank, widths[0]), "col_side": (rank, widths[1])}
    return jax.device_put(found | {name: cut(found[name], *own) for name, own in sizes.items()})
