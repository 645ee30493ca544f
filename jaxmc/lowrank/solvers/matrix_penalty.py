"""ADMM's k × k penalty R, which stands for both ρ₁ and ρ₂.

The side term's curvature has eigenvalues from 10 to 10⁶, so no scalar fits it.

Far from the optimum most of Y is unexplained, and the `caution` term would hold U still.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxmc.linalg.dense import ratio
from jaxmc.lowrank.problem import Problem
from jaxmc.lowrank.steps.point import Point
from jaxmc.runtime.array_types import KxK, Scalar

_FAR = 0.5  # the stationarity above which caution fades
_REGULAR = 1e-3  # of the curvature's diagonal: what then keeps R invertible in float32


class MatrixPenalty(NamedTuple):
    curvature: KxK  # 2λBBᵀ, that of the side term at fixed B
    margin: KxK  # 2λ · caution · ‖Y − UB‖₂² (UᵀU)⁻¹ + 0.1γI

    @property
    def R(self) -> KxK:
        return self.curvature + self.margin


def matrix_penalty(
    problem: Problem, point: Point, caution: float, warm: Scalar | bool = False
) -> MatrixPenalty:
    """After a poor `init` most of Y is unexplained, and the full margin would hold U in place."""
    assert point.side is not None
    curvature = 2 * problem.lam * point.side.B @ point.side.B.T
    near = jnp.where(warm, jnp.square(_FAR / jnp.maximum(point.stationarity, _FAR)), 1)
    leftover = near * caution * ratio(point.side.leftover, point.values)
    margin = 2 * problem.lam * leftover + (1 - near) * _REGULAR * jnp.diagonal(curvature)
    return MatrixPenalty(curvature, jnp.diag(margin + 0.1 * problem.gamma))
