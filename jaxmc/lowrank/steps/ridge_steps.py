"""The ridge steps in U and in V. A line's unknowns are its factor and, if any, its offset."""

import jax.numpy as jnp
from jax import Array

from jaxmc.linalg.dense import gram_of
from jaxmc.linalg.kernels import descent, product
from jaxmc.linalg.ridge import LineProblem, Move, Penalty
from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.layout import Layout
from jaxmc.lowrank.problem import Problem
from jaxmc.runtime.array_types import MxK, NxK


def with_offset(X: Array, offsets: Array | None) -> Array:
    return X if offsets is None else jnp.column_stack([X, offsets])


def with_lines(factors: Factors, lines: Array, by_row: bool) -> Factors:
    k = factors.U.shape[1]
    offsets = None if factors.row_offsets is None else lines[:, k]
    if by_row:
        return factors._replace(U=lines[:, :k], row_offsets=offsets)
    return factors._replace(V=lines[:, :k], col_offsets=offsets)


def line_system(
    problem: Problem, factors: Factors, by_row: bool, penalty: Penalty | None = None
) -> tuple[Array, Array, Penalty, Array]:
    """The unknowns of the rows (or columns), their regressors, full penalty and own ridge."""
    own, other = factors.U if by_row else factors.V, problem.regressors(factors, by_row)
    k = own.shape[1]
    ridge = jnp.full(k, problem.gamma)
    if problem.offsets is not None:
        own = with_offset(own, factors.row_offsets if by_row else factors.col_offsets)
        ridge = jnp.append(ridge, 2 * problem.offsets.shrinkage)
    shared = jnp.diag(ridge)
    if problem.unobserved is not None:
        shared += 2 * problem.unobserved * gram_of(other)
    if penalty is None:
        return own, other, Penalty(shared), ridge
    more = (0, len(ridge) - k)
    loadings = None if penalty.loadings is None else jnp.pad(penalty.loadings, (more, (0, 0)))
    shared += jnp.pad(penalty.shared, more)
    return own, other, Penalty(shared, loadings, penalty.present), ridge


def gap_term(
    problem: Problem,
    layout: Layout,
    own: Array,
    other: Array,
    by_row: bool,
    shift: Array | None = None,
) -> tuple[Array, Array]:
    """What `layout.gaps` leaves of the misfit of own · otherᵀ + shift, and its descent in `own`."""
    assert problem.unobserved is not None
    k, weight = own.shape[1], problem.unobserved
    entries = product(layout.rows if by_row else layout.cols, with_offset(other, shift))
    everywhere, rest = own @ (weight * gram_of(other)), layout.energy
    if shift is not None:
        pull, lines = weight * shift @ other, problem.shape[not by_row]
        everywhere += problem.in_use(not by_row)[:, None] * pull
        rest += own.sum(axis=0) @ pull + weight * lines * shift @ shift - 2 * entries[:, k].sum()
    entries = entries[:, :k]
    return rest + jnp.sum(own * (everywhere - 2 * entries)), 2 * (entries - everywhere)


def misfit_descent(
    problem: Problem, layout: Layout, own: Array, other: Array, by_row: bool
) -> tuple[Array, Array]:
    """Minus the gradient in `own` of the misfit of own · otherᵀ, and that misfit."""
    neg_gradient, misfit = descent(layout.weighted(by_row), own, other)
    if problem.unobserved is None:
        return neg_gradient, misfit + (0 if layout.asymmetry is None else layout.asymmetry)
    rest, rest_descent = gap_term(problem, layout, own, other, by_row)
    return neg_gradient + rest_descent, misfit + rest


def _solve(
    problem: Problem, layout: Layout, at: Factors, by_row: bool, system: tuple, linear: Array
) -> Move:
    (own, other, penalty), shift = system, at.col_offsets if by_row else at.row_offsets
    weights = layout.line_weights[not by_row] if layout.line_weights else None
    lines = LineProblem(layout.weighted(by_row), own, other, shift, penalty, linear, weights)
    return problem.constraint.solve_axis(problem, at, int(not by_row), lines)


def _move(
    problem: Problem, layout: Layout, at: Factors, by_row: bool, system: tuple, linear: Array
) -> Move:
    if problem.unobserved is None:
        return _solve(problem, layout, at, by_row, system, linear)
    (own, other, _), shift = system, at.col_offsets if by_row else at.row_offsets
    misfit, neg_gradient = gap_term(problem, layout, own, other, by_row, shift)
    move = _solve(problem, layout, at, by_row, system, linear + neg_gradient)
    return move._replace(misfit=move.misfit + misfit)


def _widened(linear: Array, like: Array) -> Array:
    return jnp.pad(linear, ((0, 0), (0, like.shape[1] - linear.shape[1])))


def move_rows(problem: Problem, layout: Layout, at: Factors, penalty: Penalty, linear: NxK) -> Move:
    """Minimise over U and the row offsets, with a further quadratic and linear term in the move."""
    own, other, penalty, ridge = line_system(problem, at, True, penalty)
    linear = _widened(linear, own) - ridge * own
    return _move(problem, layout, at, True, (own, other, penalty), linear)


def move_cols(
    problem: Problem, layout: Layout, at: Factors, side: tuple[Penalty, MxK] | None = None
) -> tuple[Factors, Move]:
    """Minimise over V and the column offsets. The move's misfit is that at the new factors."""
    own, other, penalty, ridge = line_system(problem, at, False, side and side[0])
    linear = -ridge * own + (0 if side is None else _widened(side[1], own))
    move = _move(problem, layout, at, False, (own, other, penalty), linear)
    moved = own + move.step
    misfit = move.misfit - move.gain - jnp.sum(ridge * move.step * (own + moved)) / 2
    if side is not None:
        step = move.step[:, : problem.rank]
        misfit += jnp.vdot(step, side[1] - side[0].times(step) / 2)
    return with_lines(at, moved, False), move._replace(misfit=jnp.maximum(misfit, 0))
