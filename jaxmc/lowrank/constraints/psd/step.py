"""The step for X = UUᵀ. Every row is coupled to every other, so it is a scaled gradient step."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jax import Array, lax

from jaxmc.linalg.dense import dot, epsilon, project_out, ratio, squared_norm
from jaxmc.linalg.ridge import Move, joint_diagonal
from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.layout import Layout
from jaxmc.lowrank.problem import Problem
from jaxmc.lowrank.steps.iterate import Iterate, Proposal
from jaxmc.lowrank.steps.momentum import extrapolate
from jaxmc.lowrank.steps.point import Point, SideFit, fit_side
from jaxmc.lowrank.steps.rebalancing import value_floor
from jaxmc.lowrank.steps.ridge_steps import misfit_descent
from jaxmc.lowrank.steps.stationarity import move_gains
from jaxmc.runtime.array_types import NxK, Scalar

# A row's curvature is 2 to 4 times its weight times a singular value, and momentum is stable above
# three quarters of the most. That from the residuals is up to 4 times their norm in a typical row.
_ENTRIES, _RESIDUALS = 3.5, 4.0
_MOST_SHRINKING = 0.1  # of a column's length, in one step
_ROUNDING = 1e-4  # of the objective


class SymmetricGradient(NamedTuple):
    neg_gradient: NxK  # along the tangent
    tension: Array  # n 1: the curvature that a row has from pulling on its fixed length
    misfit: Scalar
    objective: Scalar


def on_diagonal(U: NxK, diagonal: Array | None) -> NxK:
    """The nearest U for which UUᵀ has the diagonal. A row of zeros takes the first axis."""
    if diagonal is None:
        return U
    free = jnp.isnan(diagonal)
    direction = U.at[:, 0].add(~U.any(axis=1))
    direction /= jnp.linalg.norm(direction, axis=1, keepdims=True)
    length = jnp.sqrt(jnp.where(free, 1, diagonal))
    return jnp.where(free[:, None], U, length[:, None] * direction)


def _diagonal(problem: Problem) -> Array | None:
    return cast(Any, problem.constraint).diagonal


def symmetric_step(problem: Problem, layout: Layout, old: Iterate) -> Proposal:
    """A step along the diagonal's tangent, and no further than the slope stays negative."""
    point, projected = old.point, partial(on_diagonal, diagonal=_diagonal(problem))
    U, floor = point.factors.U, value_floor(problem, layout, old.multiple)
    here = slope_at(problem, layout, U, point.side)
    direction = preconditioner(problem, layout, point, here, floor)(here.neg_gradient)

    def shorter(state: tuple[Scalar, SymmetricGradient]) -> tuple[Scalar, SymmetricGradient]:
        trial = projected(U + state[0] / 4 * direction)
        side = fit_side(problem, trial, jnp.sum(trial**2, axis=0), point.side, orthogonal=False)
        return state[0] / 4, slope_at(problem, layout, trial, side)

    def too_far(state: tuple[Scalar, SymmetricGradient]) -> Array:
        rises = state[1].objective > here.objective * (1 + _ROUNDING)
        return (state[0] > 1) | (rises & (state[0] > _ROUNDING))

    reach, there = lax.while_loop(too_far, shorter, (jnp.full_like(floor, 4), here))
    # The floor undoes the move of an idle column, so its slope must not hide an overshoot.
    counted = direction * (point.live | (point.side is not None))
    near, far = (jnp.vdot(x.neg_gradient, counted) for x in (here, there))
    length = reach * jnp.where((near > 0) & (far < 0), ratio(near, near - far), 1)
    step = projected(U + length * direction) - U
    rows = Move(step, here.neg_gradient, length * near / 2, here.misfit)
    factors, momentum = extrapolate(problem, point, rows, old.momentum, on=old.multiple == 1)
    U, half = projected(factors.U), rows._replace(step=counted / 2)
    misfit = misfit_descent(problem, layout, U, U, True)[1]
    return Proposal(Factors(U, U), misfit, momentum, move_gains(half, half))


def slope_at(problem: Problem, layout: Layout, U: NxK, side: SideFit | None) -> SymmetricGradient:
    rows, misfit = misfit_descent(problem, layout, U, U, True)
    cols = misfit_descent(problem, layout, U, U, False)[0] if layout.asymmetry is None else rows
    descent = rows + cols - 2 * problem.gamma * U
    objective = misfit + problem.gamma * squared_norm(U)
    if side is not None:
        descent += problem.lam * side.neg_gradient
        objective += problem.lam * side.unexplained
    along = _tangent(problem, descent, U, U)
    tension = ratio(jnp.sum((descent - along) * U, axis=1), jnp.sum(U**2, axis=1))
    return SymmetricGradient(along, tension[:, None], misfit, objective)


def _tangent(problem: Problem, X: NxK, normal: NxK, along: NxK) -> NxK:
    """X, less the multiple of `along` that makes each fixed row orthogonal to `normal`."""
    if (diagonal := _diagonal(problem)) is None:
        return X
    share = ratio(jnp.sum(X * normal, axis=1), jnp.sum(along * normal, axis=1))
    return (X - (~jnp.isnan(diagonal) * share)[:, None] * along) * (diagonal != 0)[:, None]


def preconditioner(
    problem: Problem,
    layout: Layout,
    point: Point,
    slope: SymmetricGradient,
    floor: Scalar | None = None,
) -> Callable[[NxK], NxK]:
    """Roughly the inverse Hessian, as a map to the tangent. Without a `floor` it is linear.

    A row's curvature comes from its entries, which grows with each singular value, and from the
    residuals, which is all that holds a small one. Y holds only the range of U.
    """
    U, Q, n = point.factors.U, point.basis, len(point.basis)
    weight = (layout.line_weights[0] + layout.line_weights[1])[:, None] / n
    weight += 0 if problem.unobserved is None else 2 * problem.unobserved
    ridge = jnp.maximum(2 * problem.gamma + slope.tension, 0)
    damping = _RESIDUALS * jnp.sqrt(layout.typical * slope.misfit / n) + epsilon(U) * layout.norm
    damping += ridge

    def on_tangent(inverse: Callable[[NxK], NxK], normal: NxK) -> Callable[[NxK], NxK]:
        return lambda X: _tangent(problem, inverse(_tangent(problem, X, normal, U)), U, normal)

    if point.side is None:
        scale = problem.active / (_ENTRIES * weight * point.values + damping)
        return on_tangent(lambda X: X * scale, U * scale)
    stiff = 2 * problem.lam * point.side.B @ point.side.B.T
    stiff += damping.min() * jnp.eye(problem.rank, dtype=U.dtype)
    basis, share = joint_diagonal(jnp.diag(_ENTRIES * point.values), stiff)

    def by_row(X: NxK) -> NxK:
        more = (damping - damping.min()) * jnp.sum(basis**2, axis=0)
        smooth = dot(X, basis) / jnp.maximum(weight * share + (1 - share) + more, epsilon(U))
        return dot(smooth, basis.T) * problem.active

    def inverse(X: NxK) -> NxK:
        typical = jnp.sum(damping * Q**2) / problem.active.sum()
        inside = dot(Q.T, X) / (_ENTRIES * weight.mean() * point.values + typical)
        if floor is not None:  # a move that shortens a column much also turns it too far for Y
            root = jnp.sqrt(point.values)
            most = jnp.clip(root - jnp.sqrt(floor), 0, _MOST_SHRINKING * root)
            inside += jnp.diag(jnp.maximum(-jnp.diagonal(inside) - most, 0))
        return project_out(Q, by_row(project_out(Q, X))) + dot(Q, inside) * problem.active

    return on_tangent(inverse, by_row(U))
