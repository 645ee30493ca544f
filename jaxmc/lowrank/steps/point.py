"""An iterate in the balanced basis, and the fit of Y there."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxmc.linalg.dense import dot, project_out, ratio, squared_norm
from jaxmc.linalg.ridge import Penalty
from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.problem import Problem
from jaxmc.lowrank.side_term import regress
from jaxmc.runtime.array_types import D, K, KxD, NxK, Scalar


class SideFit(NamedTuple):
    B: KxD
    neg_gradient: NxK  # of `unexplained`, in U
    unexplained: Scalar  # ‖Y − UB‖²
    direction: D  # follows the residual's top singular vector, a power step at a time
    leftover: Scalar  # estimates ‖Y − UB‖₂²


class Point(NamedTuple):
    """Factors for which UᵀU = VᵀV is the diagonal of singular values.

    If the constraint allows no rotation, only the diagonals agree, and `values` holds them.
    """

    factors: Factors
    values: K
    live: K  # which values are above the floor
    sides: tuple[SideFit | None, ...]  # of each axis
    objective: Scalar
    stationarity: Scalar

    @property
    def side(self) -> SideFit | None:
        """That of the paper's Y."""
        return self.sides[0]

    @property
    def basis(self) -> NxK:
        return ratio(self.factors.U, jnp.sqrt(self.values))


def point_at(
    problem: Problem, factors: Factors, values: K, floor: Scalar, last: Point | None = None
) -> Point:
    """For rebalanced factors. Its objective and stationarity are still unknown."""
    unknown = jnp.full((), jnp.inf, values.dtype)
    before = (None, None) if last is None else last.sides
    sides = tuple(map(fit_side, problem.both_ways, factors[:2], (values, values), before))
    return Point(factors, values, values > floor, sides, unknown, unknown)


def fit_side(
    problem: Problem, U: NxK, values: K, last: SideFit | None = None, orthogonal: bool = True
) -> SideFit | None:
    """For a U whose columns have these squared lengths."""
    if problem.side is None:
        return None
    orthogonal &= problem.constraint.traits.rotates
    direction = jnp.ones(problem.side.values.shape[1], U.dtype) if last is None else last.direction
    inverse_root = ratio(jnp.ones_like(values), jnp.sqrt(values))
    basis = U * inverse_root
    coefficients, residual = regress(problem.side, basis, orthonormal=orthogonal)
    B = coefficients * inverse_root[:, None]
    images = dot(residual, jnp.column_stack([B.T, ratio(direction, jnp.linalg.norm(direction))]))
    neg_gradient, top = 2 * images[:, :-1], images[:, -1]
    neg_gradient = project_out(basis, neg_gradient) if orthogonal else neg_gradient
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
