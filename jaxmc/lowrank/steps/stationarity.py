"""The stopping measure: √(gain / fit), with the gain that the objective still stands to make."""

import jax.numpy as jnp

from jaxmc.linalg.dense import epsilon, ratio, squared_norm
from jaxmc.linalg.ridge import Move
from jaxmc.lowrank.axes import Axis
from jaxmc.lowrank.layout import Layout
from jaxmc.lowrank.problem import Problem
from jaxmc.lowrank.steps.point import Point, SideFit
from jaxmc.runtime.array_types import K, Scalar


def move_gains(*moves: Move) -> K:
    """What each move gained along each of its directions: [moves, k], and one more for offsets."""
    return jnp.stack([jnp.abs(jnp.sum(x.step * x.neg_gradient, axis=0)) / 2 for x in moves])


def gain_left(
    problem: Problem, layout: Layout, old: Point, values: K, floor: Scalar, gains: K
) -> Scalar:
    """From the gains of the rows and the columns on the way from `old` to these singular values."""
    # The gradient does not vanish along a value held at the floor: leave that much out.
    at_floor = jnp.where(values <= floor, 8 * problem.gamma * floor, 0)
    held = [_held(*pair, at_floor) for pair in zip(problem.axes, old.sides, strict=True)]
    k = len(values)
    gain = jnp.maximum(gains[:, :k] - jnp.stack(held), 0).sum() + gains[:, k:].sum()
    # A small value that is growing marks a saddle, though the gradient there is next to zero.
    growth = jnp.clip(ratio(values, old.values) - 1.02, 0, 1)
    return gain + squared_norm(problem.gamma / jnp.sqrt(16 * layout.density) * growth)


def _held(axis: Axis, fit: SideFit | None, held: K) -> K:
    """A Y with a use for every direction stiffens the rows, so nearly all their gain is real.

    The floor's part is then about held² / (256 · use); this leaves out 64 times as much.
    """
    if axis.side is None or fit is None:
        return held
    use = axis.weight * fit.leftover * jnp.logical_not(axis.side.has_gaps())
    return held * ratio(held, held + 4 * use)


def stationarity(problem: Problem, layout: Layout, gain: Scalar, fit: Scalar) -> Scalar:
    """`fit` leaves out the side term, most of which no X could remove. Rounding is no gain."""
    energy = layout.energy * (100 if layout.rows.large else 1)
    for axis, of_side in zip(problem.axes, layout.side_energies, strict=True):
        energy += axis.weight * of_side
    return jnp.sqrt(ratio(jnp.maximum(gain - 10 * epsilon(gain) ** 2 * energy, 0), fit))
