"""The one derivative rule: differentiate the optimum, not the iterations.

With f(x; θ) the objective, ∇f = 0 at the optimum, so H dx = −∂θ∇f · dθ. Conjugate gradients
solve this from products with H, and `custom_linear_solve` gives both modes. With totals, x also
holds their multipliers, and f is the augmented Lagrangian.

The rule is written for any x, and x has the same rule. So it can be differentiated in its turn.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxmc.lowrank.derivatives.curvature import Curvature
from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.layout import at_factors, lay_out
from jaxmc.lowrank.problem import Problem
from jaxmc.lowrank.steps.point import point_at
from jaxmc.runtime.array_types import PyTree
from jaxmc.runtime.call_context import frozen
from jaxmc.runtime.precision import precise

_HIGHEST_ORDER = 2  # Beyond it, the coordinates' penalty is no longer the nuclear norm.


def local_system(problem: Problem, optimum: Factors, stationarity: Array) -> Curvature:
    """The conditions that hold at the optimum, ready to be differentiated."""
    layout, values = at_factors(problem, lay_out(problem), optimum), jnp.sum(optimum.U**2, axis=0)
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
    system, x, dx = _tangent(1, primals, tangents[0])
    return _along(tangents[0], system.answer, primals[0], x, dx)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _coordinates(order: int, x: PyTree, *_: PyTree) -> PyTree:
    """Of the optimum, inside the rule for a derivative of this order."""
    return x


@partial(_coordinates.defjvp, symbolic_zeros=True)
@precise
def _follow_again(order: int, primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    if order == _HIGHEST_ORDER:
        raise NotImplementedError(
            "jaxmc.fit has first and second derivatives only. Take differences of those for more."
        )
    return _tangent(order + 1, primals[1:], tangents[1])[1:]


def _tangent(order: int, primals: PyTree, change: Problem) -> tuple[PyTree, PyTree, PyTree]:
    """The local system, the optimum's coordinates x, and dx for this change in the problem."""
    problem, fixed = primals[0], frozen(primals)
    system: PyTree = local_system(*fixed)
    x = _coordinates(order, system.origin, problem, *fixed[1:])
    # The parts go in one vector, since reverse mode cannot transpose a solve if one is constant.
    flat, unravel = ravel_pytree(x)

    def gradient(x: Array, problem: Problem) -> Array:
        return ravel_pytree(system.gradient(unravel(x), problem))[0]

    def times(dx: Array) -> Array:
        return jax.jvp(partial(gradient, problem=problem), (flat,), (dx,))[1]

    @precise
    def solve(_: object, rhs: Array) -> Array:
        found, outcome = system.solve(unravel(rhs))
        return jnp.where(outcome.solved, ravel_pytree(found)[0], np.float32(np.nan))

    rhs = -_along(change, lambda _, moved: gradient(flat, moved), problem, None, None)[1]
    return system, x, unravel(lax.custom_linear_solve(times, rhs, solve, symmetric=True))


def _along(
    change: Problem, function: Callable[..., PyTree], problem: Problem, x: PyTree, dx: PyTree
) -> tuple[PyTree, PyTree]:
    """`jax.jvp` of function(x, problem), where most of the problem's leaves do not change."""
    leaves = jax.tree.leaves(problem)
    tree: PyTree = jax.tree.structure(problem)
    changes = {
        i: tangent
        for i, tangent in enumerate(tree.flatten_up_to(change))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }

    def moved(x: PyTree, changed: dict[int, Array]) -> PyTree:
        return function(x, tree.unflatten([changed.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(moved, (x, {i: leaves[i] for i in changes}), (dx, changes))
