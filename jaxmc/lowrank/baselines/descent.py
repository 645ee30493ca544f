"""What the gradient methods share: the scaled gradient, an optax step and a line search.

A user's optimiser replaces the momentum. The line search shortens its updates where needed, and
restarts it if one points uphill.
"""

from collections.abc import Callable
from importlib import import_module
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc.linalg.decompositions import balance
from jaxmc.linalg.dense import choose, divide_right, epsilon, ratio
from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.layout import Layout
from jaxmc.lowrank.problem import Problem
from jaxmc.lowrank.solvers.base import History
from jaxmc.lowrank.steps.start import describe_columns, joint_svd
from jaxmc.runtime.array_types import PyTree


class _Optax:
    """Loads optax on first use: it takes a while, and the default methods do not need it."""

    def __getattr__(self, name: str) -> Any:
        return getattr(import_module("optax"), name)


optax = _Optax()
Optimizer: TypeAlias = Any  # an optax.GradientTransformation

MOMENTUM = 0.9  # optax's usual one
_HALVINGS, _GROWTH = 30, 1.25  # of a step, in one search and for the next
_ARMIJO = 1e-4  # the share of the slope's promise that a step must keep
_WOLFE = 0.8  # of the first slope, that a step's own may rise to (Hager and Zhang 2005)
_ROUNDINGS = 30  # values that differ by fewer count as level
_START_STEPS = 10  # of subspace iteration
_SEED = 0.01  # the size of a column that is seeded, over its spectral one


class DescentPoint(NamedTuple):
    """An iterate and what is known there. `gradient` and `metric` have the tree of `params`."""

    params: PyTree
    value: Array
    gradient: PyTree
    metric: PyTree  # for each factor, the k × k matrix that its gradient is divided by
    extra: PyTree = None


class Descent(NamedTuple):
    point: DescentPoint
    memory: PyTree  # the optimiser's state
    length: Array  # the line search's first try


def check_optimizer(optimizer: Optimizer) -> None:
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            f"optimizer must be an optax optimiser such as optax.adam(0.1), but is {optimizer!r}."
        )


def scale_by_metric() -> Optimizer:
    """G ↦ G · metric⁻¹ for each factor; with the metrics VᵀV and UᵀU, ScaledGD's preconditioner."""

    def update(
        updates: PyTree, state: PyTree, params: PyTree = None, *, metric: PyTree, **_: object
    ) -> PyTree:
        return jax.tree.map(divide_right, updates, metric), state

    return optax.GradientTransformationExtraArgs(lambda _: optax.EmptyState(), update)


def scaled(optimizer: Optimizer | None, momentum: float | None) -> Optimizer:
    """The optimiser, or else gradient descent, applied to the scaled gradient."""
    return optax.chain(scale_by_metric(), optimizer or optax.sgd(1.0, momentum, nesterov=True))


def begin(optimizer: Optimizer, point: DescentPoint) -> Descent:
    return Descent(point, optimizer.init(point.params), jnp.ones_like(point.value))


def propose(
    optimizer: Optimizer, state: Descent, loss: Callable[[PyTree], Array]
) -> tuple[PyTree, PyTree]:
    """The optimiser's update and next state. L-BFGS and its like need the extra arguments."""
    params, value, gradient, metric, _ = state.point
    # optax's line searches insist that the function takes every argument they do not know.
    extra = {"value": value, "grad": gradient, "value_fn": lambda x, metric=None: loss(x)}
    update, memory = optimizer.update(gradient, state.memory, params, metric=metric, **extra)
    return optax.tree.cast_like(update, params), optax.tree.cast_like(memory, state.memory)


def search(
    optimizer: Optimizer, state: Descent, visit: Callable[[PyTree], DescentPoint]
) -> Descent:
    """Halve the optimiser's update until the value falls. An uphill update restarts it."""
    old = state.point
    update, memory = propose(optimizer, state, lambda params: visit(params).value)
    restart = optax.tree.scale(-1, _scaled_gradient(old)), optimizer.init(old.params)
    update, memory = choose(_dot(update, old.gradient) < 0, (update, memory), restart)
    slope = _dot(update, old.gradient)

    def attempt(trial: tuple[DescentPoint, Array, Array]) -> tuple[DescentPoint, Array, Array]:
        length = state.length / 2 ** trial[1]
        new = visit(optax.tree.add_scale(old.params, length, update))
        # Near the optimum values differ by rounding only, and the slope has to decide.
        rounding = _ROUNDINGS * epsilon(slope)
        level = new.value <= old.value * (1 + rounding)
        falls = new.value < old.value * (1 - rounding) + _ARMIJO * length * slope
        return new, trial[1] + 1, falls | (level & (_dot(update, new.gradient) <= -_WOLFE * slope))

    new, tries, found = lax.while_loop(
        lambda trial: ~trial[2] & (trial[1] < _HALVINGS),
        attempt,
        (old, jnp.zeros_like(slope), jnp.bool_(False)),
    )
    length = jnp.minimum(_GROWTH * state.length / 2 ** (tries - 1), 1)
    return choose(found, Descent(new, memory, length), begin(optimizer, old))


def measures(
    objective: Array, point: DescentPoint, layout: Layout, allowance: Array | float = 0
) -> History:
    """The stationarity is the gradient's length in the metric, relative to the problem's size."""
    decrement = jnp.maximum(jnp.abs(_dot(point.gradient, _scaled_gradient(point))) - allowance, 0)
    return History.plain(objective, jnp.sqrt(ratio(decrement, layout.energy + point.value)))


def spectral_start(
    problem: Problem, layout: Layout, probe: Array, init: Factors | None
) -> tuple[Array, Array]:
    """Factors to start from. A zero column of `init` has no gradient, so it is seeded."""
    U, V = joint_svd(problem, layout, probe, describe_columns(layout), _START_STEPS)
    if init is not None:
        root = jnp.sqrt(jnp.linalg.norm(V, axis=0))
        live = jnp.any(init.U != 0, axis=0) & jnp.any(init.V != 0, axis=0)
        U, V = choose(live, init[:2], (_SEED * U * root, _SEED * ratio(V, root)))
    return U * problem.active, V * problem.active


def svd_start(problem: Problem, layout: Layout, probe: Array, init: Factors | None) -> Factors:
    """Balanced factors from the SVD of [A, √λ Y], or from `init`."""
    return Factors(*balance(*spectral_start(problem, layout, probe, init)))


def _scaled_gradient(point: DescentPoint) -> PyTree:
    return jax.tree.map(divide_right, point.gradient, point.metric)


def _dot(first: PyTree, second: PyTree) -> Array:
    return jax.tree.reduce(jnp.add, jax.tree.map(jnp.vdot, first, second))
