"""ADMM's k × k penalty R, which stands for both ρ₁ and ρ₂.

The side term's curvature has eigenvalues from 10 to 10⁶, so no scalar fits it.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxmc.core.axes import KxK
from jaxmc.core.linalg import ratio
from jaxmc.core.problem import Problem
from jaxmc.solvers.point import Point


class MatrixPenalty(NamedTuple):
    curvature: KxK  # 2λBBᵀ, that of the side term at fixed B
    margin: KxK  # 2λ · caution · ‖Y − UB‖₂² (UᵀU)⁻¹ + 0.1γI

    @property
    def R(self) -> KxK:
        return self.curvature + self.margin


def matrix_penalty(problem: Problem, point: Point, caution: float) -> MatrixPenalty:
    assert point.side is not None
    leftover = caution * ratio(point.side.leftover, point.values)
    margin = jnp.diag(2 * problem.lam * leftover + 0.1 * problem.gamma)
    return MatrixPenalty(2 * problem.lam * point.side.B @ point.side.B.T, margin)
