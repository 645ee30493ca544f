"""A column's effect along a series of nodes: a level, and a damped trend about it.

The effect y is the series' level plus a path x, which has a slope s. One step of time does

    x ← ρ (x + s) + ξ,        s ← ρ s + θ ξ

for one normal shock ξ. With θ = 0 that is an AR(1) process or a random walk, and with θ = 1 it is
as smooth as a spline. A series opens with a node that draws its level and one that draws s.
The state holds y in place of the level, since float32 could not tell a small step from rounding.

A Kalman filter gives the likelihood with the shocks integrated out, and a pass back gives their
conditional mean. Both scan the steps, with all columns and many series side by side.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxmc.runtime.array_types import PyTree
from jaxmc.runtime.devices import platform

# What a node's shock sets. A FRESH node has only the level in common with the one before it.
LEVEL, SLOPE, FRESH, STEP, UNUSED = range(5)
_NARROW = 256  # cells in a step, up to which calling its kernels costs more than running them

Vector = tuple[Array, Array, Array]  # y, s and x


class Nodes(NamedTuple):
    """Series, one after another in each of some lanes."""

    kind: Array  # steps lanes
    lapse: Array  # since the node before, in typical steps; if FRESH, how long its trend has run


class Dynamics(NamedTuple):
    spread: Array  # 2 m: of the shocks at LEVEL nodes, and at the others
    rate: Array  # m: −log ρ
    trend: Array  # m: θ


class PathInputs(NamedTuple):
    """For each node and column."""

    shocks: Array  # their prior mean, in units of their spread
    scales: Array  # of that spread, unless the node is a level
    values: Array  # what was observed of y
    weights: Array  # its precision; zero if nothing was


class _Move(NamedTuple):
    """From the node before to this one."""

    same: Array  # one, unless a series opens here
    lost: Array  # of x
    carry: Array  # of the slope into x
    kept: Array  # of the slope
    push: Vector  # of a standard shock

    def forward(self, state: Vector) -> Vector:
        y, s, x = state
        change = self.carry * s - self.lost * x
        return self.same * (y + change), self.kept * s, x + change

    def backward(self, slopes: Vector) -> Vector:
        y, s, x = slopes
        change = self.same * y + x
        return self.same * y, self.carry * change + self.kept * s, x - self.lost * change


def _move(nodes: Nodes, dynamics: Dynamics, scales: Array) -> _Move:
    """A lapse of any length has one shock, about as large as those of its steps together."""
    kind, lapse = nodes
    (of_level, of_step), rate, trend = (x[..., None] for x in dynamics)
    lost_in_lapse, lost_in_one = -jnp.expm1(-rate * lapse), -jnp.expm1(-rate)
    lost = jnp.where(kind == STEP, lost_in_lapse, 1)
    size = of_step * scales * jnp.sqrt(lost * (2 - lost) / (lost_in_one * (2 - lost_in_one)))
    on_s = jnp.where((kind == SLOPE) | (kind == STEP), trend * size, 0)
    on_x = size * (1 + trend * (lost_in_lapse / lost_in_one - 1) / 2)
    on_x = jnp.where((kind == FRESH) | (kind == STEP), on_x, 0)
    push = jnp.where(kind == LEVEL, of_level, on_x), on_s, on_x
    same, kept = (kind != LEVEL).astype(lost.dtype), jnp.where(kind == FRESH, 1, 1 - lost)
    return _Move(same, lost, (1 - lost) * lapse, kept, push)


class _Filtered(NamedTuple):
    mean: Array  # of y, given the nodes up to this one
    covariance: Vector  # of y with the state, likewise
    doubt: Array  # the share of y's variance that this node's value left
    surprise: Array  # that value's error of prediction, over its variance


def _filter(nodes: Nodes, dynamics: Dynamics, inputs: PathInputs) -> tuple[Array, _Filtered]:
    def step(state: tuple, node: tuple[Nodes, PathInputs]) -> tuple[tuple, _Filtered]:
        mean, (yy, ys, yx), ss, sx, xx, misfit = state
        shock, scales, value, weight = node[1]
        move = _move(node[0], dynamics, scales)
        y, s, x = _plus(move.forward(mean), move.push, shock)
        half = zip(*map(move.forward, [(yy, ys, yx), (ys, ss, sx), (yx, sx, xx)]), strict=True)
        (yy, ys, yx), (_, ss, sx), (_, _, xx) = (
            _plus(move.forward(row), move.push, on) for row, on in zip(half, move.push, strict=True)
        )

        yy, error = jnp.maximum(yy, 0), value - y
        doubt = 1 / (1 + weight * yy)
        gain = weight * doubt
        surprise = gain * error
        mean = value - doubt * error, s + ys * surprise, x + yx * surprise
        covariance = yy * doubt, ys * doubt, yx * doubt
        others = ss - gain * ys * ys, sx - gain * ys * yx, xx - gain * yx * yx
        misfit += surprise * error - jnp.log(doubt)
        return (mean, covariance, *others, misfit), _Filtered(mean[0], covariance, doubt, surprise)

    zero = jnp.zeros_like(inputs.values[0])
    start = (zero,) * 3, (zero,) * 3, zero, zero, zero, zero
    state, filtered = _scan(step, start, (nodes, inputs))
    return state[-1], filtered


def _scan(step: Callable[..., tuple], state: PyTree, steps: tuple, reverse: bool = False) -> tuple:
    """`lax.scan` over (nodes, ...). A CPU leaves out the last steps if they are only padding."""
    if platform() != "cpu":
        return lax.scan(step, state, steps, reverse=reverse)
    size, count = len(steps[0].kind), jnp.sum((steps[0].kind != UNUSED).any(axis=1))

    def visit(i: Array, carry: tuple) -> tuple:
        at = count - 1 - i if reverse else i
        state, found = step(carry[0], jax.tree.map(partial(_index, at), steps))
        put = partial(
            lax.dynamic_update_index_in_dim, index=at, axis=0, allow_negative_indices=False
        )
        return state, jax.tree.map(put, carry[1], found)

    like = jax.eval_shape(step, state, jax.tree.map(partial(_index, 0), steps))[1]
    blank = jax.tree.map(lambda x: jnp.zeros((size, *x.shape), x.dtype), like)
    return lax.fori_loop(0 * count, count, visit, (state, blank))


def _index(at: Array | int, x: Array) -> Array:
    return lax.dynamic_index_in_dim(x, at, 0, False, allow_negative_indices=False)


def _plus(first: Vector, second: Vector, factor: Array) -> tuple[Array, ...]:
    return tuple(a + factor * b for a, b in zip(first, second, strict=True))


def _smooth(nodes: Nodes, dynamics: Dynamics, inputs: PathInputs) -> tuple[Array, Array]:
    def step(later: Vector, node: tuple[Nodes, PathInputs, _Filtered]) -> tuple[Vector, tuple]:
        (shock, scales, _, weight), (mean, (yy, ys, yx), doubt, surprise) = node[1:]
        move = _move(node[0], dynamics, scales)
        aside = ys * later[1] + yx * later[2]
        slopes = doubt * later[0] + surprise - weight * aside, later[1], later[2]
        shock += sum(on * x for on, x in zip(move.push, slopes, strict=True))
        return move.backward(slopes), (mean + yy * later[0] + aside, shock)

    filtered, zero = _filter(nodes, dynamics, inputs)[1], jnp.zeros_like(inputs.values[0])
    return _scan(step, (zero, zero, zero), (nodes, inputs, filtered), reverse=True)[1]


def _in_lanes(
    scan: Callable[..., tuple], nodes: Nodes, dynamics: Dynamics, inputs: PathInputs
) -> PyTree:
    """A CPU is asked to make one kernel of a narrow scan, which runs it ten times as fast.

    Such a kernel cannot gather from other devices, as it might have to on a mesh.
    """
    inputs = PathInputs(*(x.reshape(*nodes.kind.shape, -1).mT for x in inputs))
    first, *others = jax.jit(scan)(nodes, dynamics, inputs)
    if platform() == "cpu" and jax.local_device_count() == 1 and inputs.values[0].size <= _NARROW:
        first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return first, *others


def _misfit(nodes: Nodes, dynamics: Dynamics, inputs: PathInputs) -> tuple[Array]:
    return _filter(nodes, dynamics, inputs)[:1]


@jax.jit
def log_likelihood(nodes: Nodes, dynamics: Dynamics, inputs: PathInputs) -> Array:
    """For each column, log E exp(−Σ weight · (value − y)² / 2) over the shocks."""
    return -_in_lanes(_misfit, nodes, dynamics, inputs)[0].sum(axis=1) / 2


@jax.jit
def smoothed(nodes: Nodes, dynamics: Dynamics, inputs: PathInputs) -> tuple[Array, Array]:
    """The conditional means of y and of the standard shocks (Koopman 1993).

    They are a draw if the prior means and the values have been given their own noise.
    """
    found = _in_lanes(_smooth, nodes, dynamics, inputs)
    effects, shocks = (x.mT.reshape(nodes.kind.size, -1) for x in found)
    return effects, shocks
