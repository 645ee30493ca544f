"""The state between iterations: how it starts, and how the moves in U and V lead to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc.core.axes import K, Scalar
from jaxmc.core.linalg import choose
from jaxmc.core.problem import Factors, Layout, Problem
from jaxmc.core.ridge import Move
from jaxmc.solvers import continuation, safeguard
from jaxmc.solvers.lines import move_cols, with_offset
from jaxmc.solvers.momentum import Momentum, extrapolate
from jaxmc.solvers.point import Point, fit_side
from jaxmc.solvers.rebalancing import Change, rebalance, value_floor
from jaxmc.solvers.start import describe_columns, joint_svd
from jaxmc.solvers.stationarity import gain_left, move_gains, stationarity


class Iterate(NamedTuple):
    point: Point
    multiple: Scalar  # of λ and γ; above one during continuation
    momentum: Momentum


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
    if problem.offsets is None:
        init = Factors(init.U, init.V)
    elif init.row_offsets is None:
        init = Factors(init.U, init.V, jnp.zeros(n, dtype), jnp.zeros(m, dtype))
    floor, unknown = value_floor(problem, layout, multiple), jnp.full((), jnp.inf, dtype)
    factors, values, _ = rebalance(problem, init, floor, in_loop=warm)  # a search starts often
    side = fit_side(problem, factors.U, values)
    point = Point(factors, values, values > floor, side, unknown, unknown)
    momentum = Momentum(with_offset(factors.U, factors.row_offsets), jnp.zeros((), dtype))
    return Iterate(point, multiple, momentum)


def v_step(problem: Problem, layout: Layout, old: Iterate, rows: Move) -> Proposal:
    """Minimise over V, at the U that the move of the rows and the momentum lead to."""
    factors, momentum = extrapolate(old.point, rows, old.momentum, on=old.multiple == 1)
    factors, cols = move_cols(problem, layout, factors)
    return Proposal(factors, cols.misfit, momentum, move_gains(rows, cols))


def next_iterate(
    problem: Problem, layout: Layout, old: Iterate, new: Proposal, descends: Scalar | bool = True
) -> tuple[Iterate, Scalar, Change]:
    """Rebalance and measure a proposal. Also gives whether the safeguard accepted it.

    `descends` says that the move of the rows, without momentum, cannot raise the objective.
    """
    floor = value_floor(problem, layout, old.multiple)
    factors, values, change = rebalance(problem, new.factors, floor)
    side = fit_side(problem, factors.U, values, old.point.side)
    fit = new.misfit + problem.offset_penalty(factors) + problem.gamma * values.sum()
    objective = fit if side is None else fit + problem.lam * side.unexplained
    gain = gain_left(problem, layout, old.point, values, floor, new.gains)
    measure = stationarity(problem, layout, gain, fit)
    point = Point(factors, values, values > floor, side, objective, measure)
    accepted = safeguard.accepts(layout, old.point, point, descends & (new.momentum.weight == 0))
    multiple = continuation.lowered(problem, layout, old.multiple)
    following = Iterate(point, multiple, new.momentum.advanced(change.primal))
    restarted = old._replace(momentum=old.momentum._replace(streak=0 * multiple))
    return choose(accepted, following, restarted), accepted, change
