"""The parts of an iteration that `admm` and `als` share.

Both move U, then V, and then return to the balanced basis, where UᵀU = VᵀV is the diagonal of
singular values and (‖U‖² + ‖V‖²)/2 is the nuclear norm.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core.linalg import (
    choose,
    epsilon,
    factored_svd,
    project_out,
    ratio,
    solve_upper,
    squared_norm,
)
from jaxmc.core.problem import Factors, Layout, Problem
from jaxmc.core.ridge import Move, Penalty, solve_lines
from jaxmc.core.side import regress
from jaxmc.solvers.base import History
from jaxmc.solvers.start import describe_columns, joint_svd


class SideFit(NamedTuple):
    """The fit of Y on U."""

    B: Array  # k d
    pull: Array  # n k: minus the gradient of `unexplained` in U
    unexplained: Array  # ‖Y − UB‖²
    direction: Array  # d: follows the residual's top singular vector, a power step at a time
    leftover: Array  # estimates ‖Y − UB‖₂²


class Point(NamedTuple):
    """Balanced factors, and what the next step needs to know about them."""

    factors: Factors
    values: Array  # k singular values
    live: Array  # k: which of them are above the floor
    side: SideFit | None
    objective: Array
    stationarity: Array

    def measures(self, *residuals: Array) -> History:
        off, apart = residuals or (jnp.zeros_like(self.objective),) * 2
        return History(self.objective, off, apart, self.stationarity)


class Sweep(NamedTuple):
    point: Point
    boost: Array  # multiplies λ and γ on the way down to small penalties
    anchor: Array  # U and the row offsets as the last step left them, before extrapolation
    streak: Array  # steps since the momentum was last dropped


class Change(NamedTuple):
    """The k × k change of basis that rebalancing made."""

    primal: Array  # takes U, or anything like it, to the new basis
    dual: Array  # does the same for a gradient


class Outcome(NamedTuple):
    """What `complete_sweep` did."""

    taken: Array
    overshoot: Array  # the momentum it applied
    change: Change


def begin(problem: Problem, layout: Layout, probe: Array, init: Factors | None) -> Sweep:
    (n, m), dtype = problem.entries.shape, problem.gamma.dtype
    boost = jnp.ones((), dtype)
    if init is None:
        columns = describe_columns(layout)
        boost = _first_boost(problem, layout, columns.spread)
        steps = 1 if problem.entries.large else 4
        init = Factors(*joint_svd(boosted(problem, boost), layout, probe, columns, steps))
    if problem.offsets is None:
        init = Factors(init.U, init.V)
    elif init.row_offsets is None:
        init = Factors(init.U, init.V, jnp.zeros(n, dtype), jnp.zeros(m, dtype))
    floor = _floor(problem, layout, boost)
    factors, values, _ = _rebalance(problem, init, floor, in_loop=False)
    side = None
    if problem.side is not None:
        side = fit_side(problem, factors.U, values)
    unknown = jnp.full((), jnp.inf, dtype)
    point = Point(factors, values, values > floor, side, unknown, unknown)
    return Sweep(point, boost, _beside(factors.U, factors.row_offsets), jnp.zeros((), dtype))


def boosted(problem: Problem, boost: Array) -> Problem:
    return replace(problem, lam=problem.lam * boost, gamma=problem.gamma * boost)


def side_penalty(problem: Problem, fit: SideFit | None) -> tuple[Penalty, Array]:
    """The side term's curvature in each row of U at fixed B, and minus its gradient."""
    n, k, dtype = problem.entries.shape[0], problem.rank, problem.gamma.dtype
    zero = jnp.zeros((k, k), dtype)
    if problem.side is None or fit is None:
        return Penalty(zero), jnp.zeros((n, k), dtype)
    loadings, pull = jnp.sqrt(2 * problem.lam) * fit.B, problem.lam * fit.pull
    if problem.side.present is None:
        return Penalty(loadings @ loadings.T), pull
    return Penalty(zero, loadings, problem.side.present), pull


def line_system(
    problem: Problem, factors: Factors, by_row: bool, penalty: Penalty | None = None
) -> tuple[Array, Array, Penalty, Array]:
    """The unknowns of the rows (or columns), their regressors, full penalty and own ridge."""
    own, other = (factors.U, factors.V) if by_row else (factors.V, factors.U)
    k = own.shape[1]
    ridge = jnp.full(k, problem.gamma)
    if problem.offsets is not None:
        shrinkage, rows, cols = problem.offsets
        own = _beside(own, factors.row_offsets if by_row else factors.col_offsets)
        other = _beside(other, jnp.full(len(other), rows if by_row else cols))
        ridge = jnp.append(ridge, 2 * shrinkage)
    if penalty is None:
        return own, other, Penalty(jnp.diag(ridge)), ridge
    more = (0, len(ridge) - k)
    loadings = None if penalty.loadings is None else jnp.pad(penalty.loadings, (more, (0, 0)))
    shared = jnp.diag(ridge) + jnp.pad(penalty.shared, more)
    return own, other, Penalty(shared, loadings, penalty.present), ridge


def move_rows(
    problem: Problem,
    layout: Layout,
    factors: Factors,
    penalty: Penalty,
    pull: Array,
    exact: bool = False,
) -> Move:
    """Minimise over U and the row offsets, under a further penalty and pull on U."""
    own, other, penalty, ridge = line_system(problem, factors, True, penalty)
    pull = jnp.pad(pull, ((0, 0), (0, len(ridge) - pull.shape[1]))) - ridge * own
    return solve_lines(layout.rows, own, other, factors.col_offsets, penalty, pull, exact=exact)


def complete_sweep(
    problem: Problem,
    layout: Layout,
    sweep: Sweep,
    rows: Move,
    descends: Array | bool = True,
    slack: Array | float = 0.0,
) -> tuple[Sweep, Outcome]:
    """Take the move of the rows, minimise over V and rebalance. `problem` is already boosted.

    U overshoots by Nesterov's momentum. If the objective rises, the old point is kept, unless the
    rise can only be rounding: there was no overshoot, and the move is known to descend.
    `slack` adds to the gain that each of the k directions is judged to have left.
    """
    old, k = sweep.point, problem.rank
    here = _beside(old.factors.U, old.factors.row_offsets)
    anchor = here + rows.step
    trend = anchor - sweep.anchor
    steady = (sweep.boost == 1) & (jnp.vdot(trend, rows.force) > 0)
    streak = jnp.where(steady, sweep.streak, 0)
    overshoot = jnp.maximum(streak - 1, 0) / (streak + 2)
    factors = with_lines(old.factors, anchor + overshoot * trend, True)

    own, other, penalty, ridge = line_system(problem, factors, False)
    cols = solve_lines(layout.cols, own, other, factors.row_offsets, penalty, -ridge * own)
    moved = own + cols.step
    misfit = cols.misfit - cols.gain - jnp.sum(ridge * cols.step * (own + moved)) / 2

    floor = _floor(problem, layout, sweep.boost)
    factors, values, change = _rebalance(problem, with_lines(factors, moved, False), floor)
    fit = jnp.maximum(misfit, 0) + problem.offset_penalty(factors) + problem.gamma * values.sum()
    side, objective = None, fit
    if old.side is not None:
        side = fit_side(problem, factors.U, values, old.side.direction)
        objective += problem.lam * side.unexplained

    gain = _gain_left(problem, layout, old, values, floor, (rows, cols), slack)
    stationarity = _stationarity(problem, layout, gain, fit)
    point = Point(factors, values, values > floor, side, objective, stationarity)
    noise = epsilon(fit) * (8 * old.objective + (layout.energy / 50 if layout.rows.large else 0))
    taken = descends & (overshoot == 0) | (objective <= old.objective + noise)
    anchor = anchor.at[:, :k].set(anchor[:, :k] @ change.primal)
    boost = jnp.maximum(sweep.boost * _decay(problem, layout), 1)
    carried = jnp.isfinite(anchor).all()  # not so if U lost rank
    following = Sweep(point, boost, jnp.where(carried, anchor, 0), carried * (streak + 1))
    outcome = Outcome(taken, overshoot, change)
    return choose(taken, following, sweep._replace(streak=0 * streak)), outcome


def _beside(X: Array, column: Array | None) -> Array:
    return X if column is None else jnp.column_stack([X, column])


def with_lines(factors: Factors, lines: Array, by_row: bool) -> Factors:
    k = factors.U.shape[1]
    offsets = None if factors.row_offsets is None else lines[:, k]
    if by_row:
        return factors._replace(U=lines[:, :k], row_offsets=offsets)
    return factors._replace(V=lines[:, :k], col_offsets=offsets)


def _rebalance(
    problem: Problem, factors: Factors, floor: Array, in_loop: bool = True
) -> tuple[Factors, Array, Change]:
    left, values, right, triangle, rotation = factored_svd(factors.U, factors.V, in_loop)
    values = jnp.maximum(values, floor) * problem.active
    root = jnp.sqrt(values)
    change = Change(
        solve_upper(triangle + jnp.diag(1 - problem.active), rotation * root),
        ratio(triangle.T @ rotation, root),
    )
    return factors._replace(U=left * root, V=right * root), values, change


def fit_side(problem: Problem, U: Array, values: Array, direction: Array | None = None) -> SideFit:
    """For a balanced U with these singular values."""
    assert problem.side is not None
    if direction is None:
        direction = jnp.ones(problem.side.values.shape[1], U.dtype)
    inverse_root = ratio(jnp.ones_like(values), jnp.sqrt(values))
    basis = U * inverse_root
    coefficients, residual = regress(problem.side, basis, orthonormal=True)
    B = coefficients * inverse_root[:, None]
    images = residual @ jnp.column_stack([B.T, ratio(direction, jnp.linalg.norm(direction))])
    pull, top = 2 * project_out(basis, images[:, :-1]), images[:, -1]
    direction = ratio(top, jnp.linalg.norm(top)) @ residual
    return SideFit(B, pull, squared_norm(residual), direction, squared_norm(direction))


def density(problem: Problem, layout: Layout) -> Array:
    """The mean weight of a cell: the misfit's curvature along a typical direction, halved."""
    n, m = problem.entries.shape
    return layout.weight / (float(n) * m)


def _floor(problem: Problem, layout: Layout, boost: Array) -> Array:
    """The least singular value.

    With a generous rank some go to zero, and B would grow without bound. On the way down to small
    penalties the floor is high, so that a direction comes back quickly once it is wanted.
    """
    size = jnp.sqrt(ratio(layout.energy, layout.weight) * layout.count)
    size = jnp.where(size > 0, size, jnp.minimum(problem.gamma, 1) * epsilon(size))
    lowest = max(epsilon(size), 1e-10) * size
    on_path = 1e-2 * ratio(problem.gamma, density(problem, layout))
    return jnp.where(boost > 1, jnp.maximum(on_path, lowest), lowest)


def _first_boost(problem: Problem, layout: Layout, spread: Array) -> Array:
    """Small penalties have poor local minima, so γ starts near the noise that sampling adds."""
    n, m = problem.entries.shape
    noise = jnp.sqrt(layout.typical * spread) * (n**-0.5 + m**-0.5)
    return jnp.clip(0.3 * noise / problem.gamma * _decay(problem, layout), 1, np.float32(1e12))


def _decay(problem: Problem, layout: Layout) -> Array:
    """The fewer entries per unknown, the slower the way down."""
    unknowns = problem.active.sum() * sum(problem.entries.shape)
    return jnp.minimum(2 * unknowns / layout.count, 0.8)


def _gain_left(
    problem: Problem,
    layout: Layout,
    old: Point,
    new: Array,
    floor: Array,
    moves: tuple[Move, Move],
    slack: Array | float,
) -> Array:
    """What the objective still stood to lose, judged by the two moves just made."""
    gains = jnp.stack([jnp.abs(jnp.sum(move.step * move.force, axis=0)) / 2 for move in moves])
    # The gradient does not vanish along a value held at the floor: leave that much out.
    held = row_held = jnp.where(new <= floor, 8 * problem.gamma * floor, 0)
    if problem.side is not None and old.side is not None:
        # A Y with a use for every direction stiffens the rows, so nearly all their gain is real.
        use = problem.lam * old.side.leftover * jnp.logical_not(problem.side.has_gaps())
        row_held = held * ratio(held, held + use / 8)
    k = len(new)
    left = gains[:, :k] + jnp.stack([slack - row_held, -held])
    gain = jnp.maximum(left, 0).sum() + gains[:, k:].sum()
    # A small value that is growing marks a saddle, though the gradient there is next to zero.
    growth = jnp.clip(ratio(new, old.values) - 1.02, 0, 1)
    return gain + squared_norm(problem.gamma * growth) / (16 * density(problem, layout))


def _stationarity(problem: Problem, layout: Layout, gain: Array, fit: Array) -> Array:
    """√(gain / fit), where a gain within rounding error counts as none.

    `fit` is the objective without the side term, most of which no X could remove.
    """
    energy = layout.energy * (100 if layout.rows.large else 1) + problem.lam * layout.side_energy
    return jnp.sqrt(ratio(jnp.maximum(gain - 10 * epsilon(gain) ** 2 * energy, 0), fit))
