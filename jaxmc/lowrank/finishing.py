"""From the loop's last state to the fields of a `Model`, with their derivative attached."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.files.archive import Arrays
from jaxmc.linalg.dense import ratio
from jaxmc.linalg.units import Units
from jaxmc.lowrank.derivatives.implicit import at_optimum
from jaxmc.lowrank.derivatives.sharpening import trusted
from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.inputs import SideUnits
from jaxmc.lowrank.model.records import FittedAxis, SideModel
from jaxmc.lowrank.problem import Problem
from jaxmc.lowrank.solvers.base import Solver
from jaxmc.runtime.array_types import Tree
from jaxmc.runtime.call_context import frozen
from jaxmc.runtime.chunks import Run
from jaxmc.runtime.compiling import compiled
from jaxmc.runtime.meshes import replicated


@compiled(static=("solver",))
def finish(solver: Solver, problem: Problem, side_units: SideUnits, run: Run, tol: Array) -> Arrays:
    factors, state = solver.result(problem, run.state)
    fixed = frozen(problem)
    factors, met = fixed.constraint.restored(fixed, factors)
    if solver.general:
        factors = at_optimum(problem, factors, trusted(fixed, run.error))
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
        "axes": tuple(map(_fitted_axis, problem.both_ways, side_units, (U, V))),
        "objective": problem.objective(factors),
    }


def _fitted_axis(problem: Problem, units: Units | None, U: Array) -> FittedAxis:
    side, weight, used = problem.axes[0]
    if side is None or units is None:
        return FittedAxis(None, weight)
    Y, masked = side.values, side.within(used and used.lines).masked
    mean = ratio(Y.sum(axis=0), masked(jnp.ones_like(Y)).sum(axis=0))
    B, unexplained = problem.side_fit(U)
    variation = jnp.sum(masked(Y - mean) ** 2, axis=0)
    return FittedAxis(SideModel(B, units, unexplained, variation), weight)


def unpadded(found: Arrays, problem: Problem, rank: int) -> Arrays:
    """The fields of a Model at their own sizes. On the host, so that nothing is compiled."""
    if problem.axes[0].used is None:
        return found
    found, used = jax.device_get((found, [axis.used for axis in problem.axes]))
    n, m = (sizes.lines for sizes in used)

    def cut(tree: Tree, *sizes: int) -> Tree:
        return jax.tree.map(lambda x: x[tuple(map(slice, sizes[-x.ndim :]))], tree)

    sizes = {"U": (n, rank), "V": (m, rank), "state": (n, rank), "row_offsets": (n,)}
    sizes |= {"col_offsets": (m,), "units": (m,)}
    found["axes"] = tuple(
        axis._replace(side=cut(axis.side, rank, own.features))
        for axis, own in zip(found["axes"], used, strict=True)
    )
    return jax.device_put(found | {name: cut(found[name], *own) for name, own in sizes.items()})
