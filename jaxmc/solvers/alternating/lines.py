"""The ridge steps in U and in V. A line's unknowns are its factor and, if any, its offset."""

import jax.numpy as jnp
from jax import Array

from jaxmc.core.axes import NxK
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
    if penalty is None:
        return own, other, Penalty(jnp.diag(ridge)), ridge
    more = (0, len(ridge) - k)
    loadings = None if penalty.loadings is None else jnp.pad(penalty.loadings, (more, (0, 0)))
    shared = jnp.diag(ridge) + jnp.pad(penalty.shared, more)
    return own, other, Penalty(shared, loadings, penalty.present), ridge


def move_rows(
    problem: Problem,
    layout: Layout,
    at: Factors,
    penalty: Penalty,
    linear: NxK,
    exact: bool = False,
) -> Move:
    """Minimise over U and the row offsets, with a further quadratic and linear term in the move."""
    own, other, penalty, ridge = line_system(problem, at, True, penalty)
    linear = jnp.pad(linear, ((0, 0), (0, len(ridge) - linear.shape[1]))) - ridge * own
    return solve_lines(layout.rows, own, other, at.col_offsets, penalty, linear, exact=exact)


def move_cols(problem: Problem, layout: Layout, at: Factors) -> tuple[Factors, Move]:
    """Minimise over V and the column offsets. The move's misfit is that at the new factors."""
    own, other, penalty, ridge = line_system(problem, at, False)
    move = solve_lines(layout.cols, own, other, at.row_offsets, penalty, -ridge * own)
    moved = own + move.step
    misfit = move.misfit - move.gain - jnp.sum(ridge * move.step * (own + moved)) / 2
    return with_lines(at, moved, False), move._replace(misfit=jnp.maximum(misfit, 0))
