"""The state between iterations: how it starts, and how the moves in U and V lead to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc.linalg.dense import choose, epsilon
from jaxmc.linalg.ridge import Move
from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.layout import Layout
from jaxmc.lowrank.problem import Problem
from jaxmc.lowrank.steps import continuation, safeguard
from jaxmc.lowrank.steps.momentum import Momentum, extrapolate
from jaxmc.lowrank.steps.point import Point, fit_side, point_at, side_term
from jaxmc.lowrank.steps.rebalancing import BasisChange, rebalance, value_floor
from jaxmc.lowrank.steps.ridge_steps import move_cols, with_offset
from jaxmc.lowrank.steps.start import describe_columns, joint_svd
from jaxmc.lowrank.steps.stationarity import gain_left, move_gains, stationarity
from jaxmc.runtime.array_types import K, Scalar


class Iterate(NamedTuple):
    point: Point
    multiple: Scalar  # of λ and γ; above one during continuation
    momentum: Momentum
    duals: tuple[Array | None, Array | None] = None, None  # the constraint's, for each axis


class Proposal(NamedTuple):
    """New U and V, before rebalancing and the safeguard."""

    factors: Factors
    misfit: Scalar
    momentum: Momentum
    gains: K


def first_iterate(problem: Problem, layout: Layout, probe: Array, init: Factors | None) -> Iterate:
    (n, m), dtype = problem.entries.shape, problem.gamma.dtype
    multiple, warm = jnp.ones((), dtype), init is not None
    if init is None:
        columns, steps = describe_columns(layout), 1 if problem.entries.large else 4
        multiple = continuation.first_multiple(problem, layout, columns.spread)
        raised = continuation.multiplied(problem, multiple)
        init = Factors(*joint_svd(raised, layout, probe, columns, steps))
    init = problem.constraint.entered(init)
    if problem.offsets is None:
        init = Factors(init.U, init.V)
    elif init.row_offsets is None:
        init = Factors(init.U, init.V, jnp.zeros(n, dtype), jnp.zeros(m, dtype))
    floor, zero = value_floor(problem, layout, multiple), jnp.zeros((), dtype)
    factors, values, _ = rebalance(problem, init, floor, in_loop=warm)  # a search starts often
    point = point_at(problem, factors, values, floor)
    trend = point.sides[1] and (jnp.zeros_like(factors.V), zero)
    momentum = Momentum(with_offset(factors.U, factors.row_offsets), zero, trend)
    return Iterate(point, multiple, momentum, problem.constraint.first_duals())


def v_step(problem: Problem, layout: Layout, old: Iterate, rows: Move) -> Proposal:
    """Minimise over V, at the U that the move of the rows and the momentum lead to."""
    factors, momentum = extrapolate(problem, old.point, rows, old.momentum, on=old.multiple == 1)
    factors = factors._replace(U=problem.constraint.project(factors).U)
    if old.momentum.cols is None:
        factors, cols = move_cols(problem, layout, factors)
        return Proposal(factors, cols.misfit, momentum, move_gains(rows, cols))
    # The new V depends on the old one through the coefficients of W, so these overshoot too.
    V, mirrored = factors.V + momentum.weight * old.momentum.cols[0], problem.mirrored
    V = problem.constraint.project(factors._replace(V=V)).V
    fit = fit_side(mirrored, V, jnp.sum(V**2, axis=0), old.point.sides[1], orthogonal=False)
    factors, cols = move_cols(problem, layout, factors._replace(V=V), side_term(mirrored, fit))
    trend = factors.V - old.point.factors.V
    slope = jnp.sum(trend * cols.neg_gradient[:, : problem.rank])
    momentum = momentum._replace(cols=(trend, slope))
    return Proposal(factors, cols.misfit, momentum, move_gains(rows, cols))


def next_iterate(
    problem: Problem, layout: Layout, old: Iterate, new: Proposal, descends: Scalar | bool = True
) -> tuple[Iterate, Scalar, BasisChange]:
    """Rebalance and measure a proposal. Also gives whether the safeguard accepted it.

    `descends` says that the move of the rows, without momentum, cannot raise the objective.
    """
    floor = value_floor(problem, layout, old.multiple)
    factors, values, change = rebalance(problem, new.factors, floor)
    point = point_at(problem, factors, values, floor, old.point)
    objective = fit = new.misfit + problem.offset_penalty(factors) + problem.gamma * values.sum()
    if layout.excess is not None:  # A wild cell's part is no measure of how well the rest fit.
        objective += layout.excess
        fit = jnp.maximum(fit - layout.excess, epsilon(fit) ** 0.5 * fit)
    for axis, side in zip(problem.axes, point.sides, strict=True):
        objective += 0 if side is None else axis.weight * side.unexplained
    gain = gain_left(problem, layout, old.point, values, floor, new.gains)
    if (fixed := problem.constraint.fixed_norm()) is not None:
        fit = jnp.maximum(fit - problem.gamma * fixed, new.misfit)
    measure = stationarity(problem, layout, gain, fit)
    point = point._replace(objective=objective, stationarity=measure)
    descends &= new.momentum.weight == 0
    accepted = safeguard.accepts(problem, layout, old.point, point, descends)
    multiple = continuation.lowered(problem, layout, old.multiple)
    following = Iterate(point, multiple, new.momentum.advanced(change), old.duals)
    restarted = old._replace(momentum=old.momentum._replace(streak=0 * multiple))
    return choose(accepted, following, restarted), accepted, change
