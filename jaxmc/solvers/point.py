"""An iterate in the balanced basis, and the fit of Y there."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxmc.core.axes import D, K, KxD, NxK, Scalar
from jaxmc.core.linalg import dot, project_out, ratio, squared_norm
from jaxmc.core.problem import Factors, Problem
from jaxmc.core.ridge import Penalty
from jaxmc.core.side_term import regress


class SideFit(NamedTuple):
    B: KxD
    neg_gradient: NxK  # of `unexplained`, in U
    unexplained: Scalar  # ‖Y − UB‖²
    direction: D  # follows the residual's top singular vector, a power step at a time
    leftover: Scalar  # estimates ‖Y − UB‖₂²


class Point(NamedTuple):
    """Factors for which UᵀU = VᵀV is the diagonal of singular values."""

    factors: Factors
    values: K
    live: K  # which values are above the floor
    side: SideFit | None
    objective: Scalar
    stationarity: Scalar

    @property
    def basis(self) -> NxK:
        return ratio(self.factors.U, jnp.sqrt(self.values))


def fit_side(problem: Problem, U: NxK, values: K, last: SideFit | None = None) -> SideFit | None:
    """For a balanced U with these singular values."""
    if problem.side is None:
        return None
    direction = jnp.ones(problem.side.values.shape[1], U.dtype) if last is None else last.direction
    inverse_root = ratio(jnp.ones_like(values), jnp.sqrt(values))
    basis = U * inverse_root
    coefficients, residual = regress(problem.side, basis, orthonormal=True)
    B = coefficients * inverse_root[:, None]
    images = dot(residual, jnp.column_stack([B.T, ratio(direction, jnp.linalg.norm(direction))]))
    neg_gradient, top = 2 * project_out(basis, images[:, :-1]), images[:, -1]
    direction = ratio(top, jnp.linalg.norm(top)) @ residual
    return SideFit(B, neg_gradient, squared_norm(residual), direction, squared_norm(direction))


def side_term(problem: Problem, fit: SideFit | None) -> tuple[Penalty, NxK]:
    """The side term's curvature in each row of U at fixed B, and minus its gradient."""
    n, k, dtype = problem.entries.shape[0], problem.rank, problem.gamma.dtype
    zero = jnp.zeros((k, k), dtype)
    if problem.side is None or fit is None:
        return Penalty(zero), jnp.zeros((n, k), dtype)
    loadings, neg_gradient = jnp.sqrt(2 * problem.lam) * fit.B, problem.lam * fit.neg_gradient
    if problem.side.present is None:
        return Penalty(loadings @ loadings.T), neg_gradient
    return Penalty(zero, loadings, problem.side.present), neg_gradient
