"""The one derivative rule: differentiate the optimum, not the iterations.

With f(x; θ) the objective, ∇f = 0 at the optimum, so H dx = −∂θ∇f · dθ. Conjugate gradients
solve this from products with H, and `custom_linear_solve` gives both modes. With totals, x also
holds their multipliers, and f is the augmented Lagrangian.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxmc.lowrank.derivatives.curvature import Curvature
from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.layout import lay_out
from jaxmc.lowrank.problem import Problem
from jaxmc.lowrank.steps.point import point_at
from jaxmc.runtime.array_types import PyTree
from jaxmc.runtime.precision import precise


def local_system(problem: Problem, optimum: Factors, stationarity: Array) -> Curvature:
    """The conditions that hold at the optimum, ready to be differentiated."""
    layout, values = lay_out(problem), jnp.sum(optimum.U**2, axis=0)
    point = point_at(problem, optimum, values, 0 * values[0])._replace(stationarity=stationarity)
    return problem.constraint.coordinates(problem, layout, point)


def without_derivative(tree: PyTree, message: str) -> PyTree:
    """The same values; differentiating through them raises NotImplementedError(message)."""

    @jax.custom_jvp
    def identity(tree: PyTree) -> PyTree:
        return tree

    @identity.defjvp
    def refuse(*_: object) -> PyTree:
        raise NotImplementedError(message)

    return identity(tree)


@jax.custom_jvp
def at_optimum(problem: Problem, optimum: Factors, stationarity: Array) -> Factors:
    """`optimum`, as a differentiable function of the problem that it solves."""
    return optimum


@partial(at_optimum.defjvp, symbolic_zeros=True)
@precise
def _follow(primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> tuple[Factors, Factors]:
    problem, optimum, stationarity = without_derivative(
        primals, "jaxmc.fit has first derivatives only. Take differences of jax.grad for more."
    )
    leaves = jax.tree.leaves(problem)
    tree: PyTree = jax.tree.structure(problem)
    changes = {
        i: tangent
        for i, tangent in enumerate(tree.flatten_up_to(tangents[0]))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }
    system: PyTree = local_system(problem, optimum, stationarity)
    before = {i: leaves[i] for i in changes}

    def moved(changed: dict[int, Array]) -> Problem:
        return tree.unflatten([changed.get(i, leaf) for i, leaf in enumerate(leaves)])

    # The parts go in one vector, since reverse mode cannot transpose a solve if one is constant.
    origin, unravel = ravel_pytree(system.origin)

    def drift(changed: dict[int, Array]) -> Array:
        return ravel_pytree(system.drift(moved(changed)))[0]

    def times(x: Array) -> Array:
        return ravel_pytree(system.times(unravel(x)))[0]

    @precise
    def solve(_: object, rhs: Array) -> Array:
        x, outcome = system.solve(unravel(rhs))
        return jnp.where(outcome.solved, ravel_pytree(x)[0], np.float32(np.nan))

    def factors(x: Array, changed: dict[int, Array]) -> Factors:
        return system.factors(unravel(x), moved(changed))

    rhs = -jax.jvp(drift, (before,), (changes,))[1]
    x = lax.custom_linear_solve(times, rhs, solve, symmetric=True)
    return optimum, jax.jvp(factors, (origin, before), (x, changes))[1]
