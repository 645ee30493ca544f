"""Nesterov's extrapolation of U and the row offsets, restarted when it points uphill."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc.linalg.dense import dot, ratio
from jaxmc.linalg.ridge import Move
from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.problem import Problem
from jaxmc.lowrank.steps.point import Point
from jaxmc.lowrank.steps.rebalancing import BasisChange
from jaxmc.lowrank.steps.ridge_steps import with_lines, with_offset
from jaxmc.runtime.array_types import MxK, Scalar


class Momentum(NamedTuple):
    anchor: Array  # U and the row offsets as the last step left them, before extrapolation
    streak: Scalar  # steps since the last restart
    # With side information on the columns, V has a trend too: its last move, and how that descended
    cols: tuple[MxK, Scalar] | None = None

    @property
    def weight(self) -> Scalar:
        return jnp.maximum(self.streak - 1, 0) / (self.streak + 2)

    def advanced(self, change: BasisChange) -> "Momentum":
        """For the next step, in the rebalanced basis."""
        k = len(change.primal)
        anchor = self.anchor.at[:, :k].set(dot(self.anchor[:, :k], change.primal))
        finite = jnp.isfinite(anchor).all()  # not so if U lost rank
        cols = self.cols and (dot(self.cols[0], change.dual), self.cols[1])
        return Momentum(jnp.where(finite, anchor, 0), finite * (self.streak + 1), cols)


def extrapolate(
    problem: Problem, point: Point, rows: Move, last: Momentum, on: Scalar
) -> tuple[Factors, Momentum]:
    """Take the move of the rows, and go further along the trend."""
    at, k = point.factors, len(point.values)
    anchor = with_offset(at.U, at.row_offsets) + rows.step
    trend = anchor - last.anchor
    if problem.constraint and not any(point.sides):
        # Their steps are inexact, and the floor would blow up the trend of an idle column.
        trend = trend.at[:, :k].multiply(point.live)
    # Each step shortens a column at the floor, and the floor restores it. That is no progress,
    # but would pass for it, and the momentum would never restart.
    along = [jnp.sum(x[:, :k] * at.U, axis=0) for x in (trend, rows.neg_gradient)]
    undone = jnp.sum(~point.live * ratio(along[0] * along[1], point.values))
    slope = jnp.vdot(trend, rows.neg_gradient) + (0 if last.cols is None else last.cols[1])
    steady = on & (slope > undone)
    momentum = Momentum(anchor, jnp.where(steady, last.streak, 0))
    return with_lines(at, anchor + momentum.weight * trend, True), momentum
