"""Nesterov's extrapolation of U and the row offsets, restarted when it points uphill."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc.core.axes import KxK, Scalar
from jaxmc.core.linalg import dot
from jaxmc.core.problem import Factors
from jaxmc.core.ridge import Move
from jaxmc.solvers.alternating.lines import with_lines, with_offset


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


def extrapolate(at: Factors, rows: Move, last: Momentum, on: Scalar) -> tuple[Factors, Momentum]:
    """Take the move of the rows, and go further along the trend."""
    anchor = with_offset(at.U, at.row_offsets) + rows.step
    trend = anchor - last.anchor
    steady = on & (jnp.vdot(trend, rows.neg_gradient) > 0)
    momentum = Momentum(anchor, jnp.where(steady, last.streak, 0))
    return with_lines(at, anchor + momentum.weight * trend, True), momentum
