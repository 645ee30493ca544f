"""The step for X = UUᵀ. Every row is coupled to every other, so it is a scaled gradient step."""

from collections.abc import Callable

import jax.numpy as jnp

from jaxmc.core.axes import NxK, Scalar
from jaxmc.core.kernels import moments
from jaxmc.core.linalg import dot, epsilon, project_out, ratio
from jaxmc.core.problem import Factors, Layout, Problem
from jaxmc.core.ridge import Move, joint_diagonal
from jaxmc.solvers.iterate import Iterate, Proposal
from jaxmc.solvers.lines import misfit_descent
from jaxmc.solvers.momentum import extrapolate
from jaxmc.solvers.point import Point, SideFit, fit_side
from jaxmc.solvers.rebalancing import value_floor
from jaxmc.solvers.stationarity import move_gains

# A row's curvature is 2 to 4 times its weight times a singular value, and momentum is stable above
# three quarters of the most. That from the residuals is up to 4 times their norm in a typical row.
_ENTRIES, _RESIDUALS = 3.5, 4.0
_MOST_SHRINKING = 0.1


def symmetric_step(problem: Problem, layout: Layout, old: Iterate) -> Proposal:
    """A step along the diagonal's tangent, and no further than the slope stays negative."""
    point, on_diagonal = old.point, problem.constraints.on_diagonal
    U = point.factors.U
    neg_gradient, misfit = tangent_descent(problem, layout, U, point.side)
    direction = preconditioner(problem, layout, point, misfit)(neg_gradient)
    direction = _gently(point, direction, value_floor(problem, layout, old.multiple))
    trial = on_diagonal(U + direction)
    side = fit_side(problem, trial, jnp.sum(trial**2, axis=0), point.side, orthogonal=False)
    slope = jnp.vdot(neg_gradient, direction)
    curvature = slope - jnp.vdot(tangent_descent(problem, layout, trial, side)[0], direction)
    length = ratio(slope, jnp.maximum(curvature, slope))
    rows = Move(on_diagonal(U + length * direction) - U, neg_gradient, length * slope / 2, misfit)
    factors, momentum = extrapolate(problem, point, rows, old.momentum, on=old.multiple == 1)
    U = on_diagonal(factors.U)
    gains = move_gains(rows._replace(step=direction / 2), rows._replace(step=direction / 2))
    return Proposal(Factors(U, U), misfit_descent(problem, layout, U, U, True)[1], momentum, gains)


def _gently(point: Point, direction: NxK, floor: Scalar) -> NxK:
    """Y sees only where a column points, so a move that shortens it much also turns it too far."""
    if point.side is None:
        return direction
    U = point.factors.U
    shrinking = -ratio(jnp.sum(U * direction, axis=0), point.values)
    allowed = jnp.minimum(1 - jnp.sqrt(ratio(floor, point.values)), _MOST_SHRINKING)
    return direction + U * jnp.maximum(shrinking - allowed, 0)


def tangent_descent(
    problem: Problem, layout: Layout, U: NxK, side: SideFit | None
) -> tuple[NxK, Scalar]:
    """Minus the objective's gradient along the tangent, and the misfit."""
    (rows, misfit), (cols, _) = (misfit_descent(problem, layout, U, U, x) for x in (True, False))
    descent = rows + cols - 2 * problem.gamma * U
    if side is not None:
        descent += problem.lam * side.neg_gradient
    return _tangent(problem, descent, U, U), misfit


def _tangent(problem: Problem, X: NxK, normal: NxK, along: NxK) -> NxK:
    """X, less the multiple of `along` that makes each fixed row orthogonal to `normal`."""
    if (diagonal := problem.constraints.diagonal) is None:
        return X
    share = ratio(jnp.sum(X * normal, axis=1), jnp.sum(along * normal, axis=1))
    return (X - (~jnp.isnan(diagonal) * share)[:, None] * along) * (diagonal != 0)[:, None]


def preconditioner(
    problem: Problem, layout: Layout, point: Point, misfit: Scalar
) -> Callable[[NxK], NxK]:
    """Roughly the inverse Hessian, as a map to the tangent.

    A row's curvature comes from its entries, which grows with each singular value, and from the
    residuals, which is all that holds a small one. Y holds only the range of U.
    """
    U, n = point.factors.U, len(point.factors.U)
    weight = (moments(layout.rows, n)[0] + moments(layout.cols, n)[0])[:, None] / n
    weight += 0 if problem.unobserved is None else 2 * problem.unobserved
    damping = 2 * problem.gamma + _RESIDUALS * jnp.sqrt(layout.typical * misfit / n)
    if problem.constraints.diagonal is not None:  # then the trace is fixed, and γ holds nothing
        damping -= 2 * problem.gamma * ~jnp.isnan(problem.constraints.diagonal)[:, None]
    scale = problem.active / (_ENTRIES * weight * point.values + damping + epsilon(U) * layout.norm)

    def inverse(X: NxK) -> NxK:
        return X * scale

    if point.side is not None:
        stiff = 2 * problem.lam * point.side.B @ point.side.B.T
        stiff += jnp.diag(jnp.full_like(point.values, jnp.mean(damping) + epsilon(U) * layout.norm))
        basis, share = joint_diagonal(jnp.diag(_ENTRIES * point.values), stiff)
        outward = 1 / jnp.maximum(weight * share + (1 - share), epsilon(U))
        inward, Q = 1 / jnp.mean(1 / (scale + (1 - problem.active)), axis=0), point.basis

        def inverse(X: NxK) -> NxK:
            outside = dot(dot(project_out(Q, X), basis) * outward, basis.T)
            return (project_out(Q, outside) + dot(Q, dot(Q.T, X) * inward)) * problem.active

    normal = U * scale
    return lambda X: _tangent(problem, inverse(_tangent(problem, X, normal, U)), U, normal)
