"""Nesterov's extrapolation of U and the row offsets, restarted when it points uphill."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc.core.axes import KxK, Scalar
from jaxmc.core.linalg import dot, ratio
from jaxmc.core.problem import Factors
from jaxmc.core.ridge import Move
from jaxmc.solvers.lines import with_lines, with_offset
from jaxmc.solvers.point import Point


class Momentum(NamedTuple):
    anchor: Array  # U and the row offsets as the last step left them, before extrapolation
    streak: Scalar  # steps since the last restart

    @property
    def weight(self) -> Scalar:
        return jnp.maximum(self.streak - 1, 0) / (self.streak + 2)

    def advanced(self, change: KxK) -> "Momentum":
        """For the next step, in the rebalanced basis."""
        k = len(change)
        anchor = self.anchor.at[:, :k].set(dot(self.anchor[:, :k], change))
        finite = jnp.isfinite(anchor).all()  # not so if U lost rank
        return Momentum(jnp.where(finite, anchor, 0), finite * (self.streak + 1))


def extrapolate(point: Point, rows: Move, last: Momentum, on: Scalar) -> tuple[Factors, Momentum]:
    """Take the move of the rows, and go further along the trend."""
    at, k = point.factors, len(point.values)
    anchor = with_offset(at.U, at.row_offsets) + rows.step
    trend = anchor - last.anchor
    # Each step shortens a column at the floor, and the floor restores it. That is no progress,
    # but would pass for it, and the momentum would never restart.
    along = [jnp.sum(x[:, :k] * at.U, axis=0) for x in (trend, rows.neg_gradient)]
    undone = jnp.sum(~point.live * ratio(along[0] * along[1], point.values))
    steady = on & (jnp.vdot(trend, rows.neg_gradient) > undone)
    momentum = Momentum(anchor, jnp.where(steady, last.streak, 0))
    return with_lines(at, anchor + momentum.weight * trend, True), momentum
