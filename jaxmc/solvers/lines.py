"""The ridge steps in U and in V. A line's unknowns are its factor and, if any, its offset."""

import jax.numpy as jnp
from jax import Array

from jaxmc.core.axes import NxK
from jaxmc.core.kernels import product
from jaxmc.core.problem import Factors, Layout, Problem
from jaxmc.core.ridge import Move, Penalty, solve_lines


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
    own, other = (factors.U, factors.V) if by_row else (factors.V, factors.U)
    k = own.shape[1]
    ridge = jnp.full(k, problem.gamma)
    if problem.offsets is not None:
        shrinkage, rows, cols = problem.offsets
        own = with_offset(own, factors.row_offsets if by_row else factors.col_offsets)
        other = with_offset(other, jnp.full(len(other), rows if by_row else cols))
        ridge = jnp.append(ridge, 2 * shrinkage)
    shared = jnp.diag(ridge)
    if problem.unobserved is not None:
        shared += 2 * problem.unobserved * other.T @ other
    if penalty is None:
        return own, other, Penalty(shared), ridge
    more = (0, len(ridge) - k)
    loadings = None if penalty.loadings is None else jnp.pad(penalty.loadings, (more, (0, 0)))
    shared += jnp.pad(penalty.shared, more)
    return own, other, Penalty(shared, loadings, penalty.present), ridge


def gap_term(
    problem: Problem, layout: Layout, own: Array, other: Array, by_row: bool
) -> tuple[Array, Array]:
    """What `layout.gaps` leaves of the misfit of own · otherᵀ, and minus its gradient in `own`."""
    assert problem.unobserved is not None
    entries = product(layout.rows if by_row else layout.cols, other)
    everywhere = problem.unobserved * own @ (other.T @ other)
    return layout.energy + jnp.sum(own * (everywhere - 2 * entries)), 2 * (entries - everywhere)


def _move(
    problem: Problem, layout: Layout, at: Factors, by_row: bool, system: tuple, linear: Array
) -> Move:
    (own, other, penalty), shift = system, at.col_offsets if by_row else at.row_offsets
    if problem.unobserved is None:
        return solve_lines(layout.weighted(by_row), own, other, shift, penalty, linear)
    ones = None if shift is None else jnp.ones(len(own), own.dtype)
    left, right = with_offset(own, ones), with_offset(other, shift)
    misfit, descent = gap_term(problem, layout, left, right, by_row)
    linear += descent[:, : own.shape[1]]
    move = solve_lines(layout.weighted(by_row), own, other, shift, penalty, linear)
    return move._replace(misfit=move.misfit + misfit)


def move_rows(problem: Problem, layout: Layout, at: Factors, penalty: Penalty, linear: NxK) -> Move:
    """Minimise over U and the row offsets, with a further quadratic and linear term in the move."""
    own, other, penalty, ridge = line_system(problem, at, True, penalty)
    linear = jnp.pad(linear, ((0, 0), (0, len(ridge) - linear.shape[1]))) - ridge * own
    return _move(problem, layout, at, True, (own, other, penalty), linear)


def move_cols(problem: Problem, layout: Layout, at: Factors) -> tuple[Factors, Move]:
    """Minimise over V and the column offsets. The move's misfit is that at the new factors."""
    own, other, penalty, ridge = line_system(problem, at, False)
    move = _move(problem, layout, at, False, (own, other, penalty), -ridge * own)
    moved = own + move.step
    misfit = move.misfit - move.gain - jnp.sum(ridge * move.step * (own + moved)) / 2
    return with_lines(at, moved, False), move._replace(misfit=jnp.maximum(misfit, 0))
