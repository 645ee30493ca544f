"""Factors for new rows: each solves the fit's own row problem, with V and B fixed."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core.compiling import compiled
from jaxmc.core.observed import from_checked
from jaxmc.core.problem import Factors, Offsets, Problem, lay_out
from jaxmc.core.ridge import Penalty
from jaxmc.core.side_term import Side
from jaxmc.data.triplets import Triplets, select, sort_entries
from jaxmc.inputs.problem import match_side, scalar
from jaxmc.results.placing import place_columns
from jaxmc.solvers.alternating.lines import move_rows, with_lines


def fold_in(model: Any, given: Triplets, Y: Any) -> Array:
    """U for the given rows, with their offsets as a last column."""
    about, dtype = model.description, model.U.dtype
    cols = place_columns(given.col_labels, about.col_labels)[given.cols]
    given = sort_entries(replace(given, cols=cols, col_labels=about.col_labels))
    # A column that was constant in the fit has no scale, and says nothing about a row.
    given = select(given, np.asarray(model.units.scale)[given.cols] != 0)
    side, B = None, None
    if Y is not None:
        if model.side is None:
            raise ValueError("Y_new was given, but the model was fitted without Y. Leave it out.")
        side = match_side(Y, given.row_labels, dtype, schema=about.schema, extend=False)[0]
        side = side._replace(values=side.masked(model.side.units.scaled(side.values)))
        B = model.side.B * about.solver.uses_side
    offsets = Offsets(model.shrinkage, scalar(about.offsets == "both", dtype), scalar(1, dtype))
    entries = from_checked(given, dtype).entries
    active = jnp.ones(model.rank, dtype)
    problem = Problem(entries, model.units, side, model.lam, model.gamma, offsets, active)
    return _solve_rows(problem, model.V, model.col_offsets, B)


@compiled(hot=True)
def _solve_rows(problem: Problem, V: Array, col_offsets: Array, B: Array | None) -> Array:
    layout, n, k = lay_out(problem), problem.entries.shape[0], problem.rank
    side: Side | None = problem.side
    penalty = Penalty(jnp.zeros((k, k), V.dtype))
    if side is not None and B is not None:
        present = jnp.ones(side.values.shape, bool) if side.present is None else side.present
        penalty = penalty._replace(loadings=jnp.sqrt(2 * problem.lam) * B, present=present)

    def refine(_: Array, lines: Array) -> Array:
        factors = with_lines(blank, lines, by_row=True)
        linear = jnp.zeros_like(factors.U)
        if side is not None and B is not None:
            linear = 2 * problem.lam * side.masked(side.values - factors.U @ B) @ B.T
        return lines + move_rows(problem, layout, factors, penalty, linear, exact=True).step

    blank = Factors(jnp.zeros((n, k), V.dtype), V, jnp.zeros(n, V.dtype), col_offsets)
    # Later passes remove the first one's rounding and damping.
    return lax.fori_loop(0, 4, refine, jnp.zeros((n, k + 1), V.dtype))
