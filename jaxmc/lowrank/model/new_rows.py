"""Factors for new rows: each solves the fit's own row problem, with V and B fixed."""

from dataclasses import replace
from typing import TypeVar

import jax
import numpy as np

from jaxmc.answers.positions import place_columns
from jaxmc.answers.products import module_for, on_host
from jaxmc.data.labels import Labels
from jaxmc.data.messages import Message, Option, Wording, warn
from jaxmc.data.triplets import Triplets
from jaxmc.data.types import Matrix
from jaxmc.linalg.units import Units
from jaxmc.lowrank.axes import NAMES
from jaxmc.lowrank.inputs import match_side, scaled_delta
from jaxmc.lowrank.model.fields import ModelFields
from jaxmc.lowrank.model.fold_in import FixedFactor, NewLines, SideTerm, fold
from jaxmc.lowrank.model.records import RowPrior
from jaxmc.lowrank.side_term import Side
from jaxmc.observed import check_magnitude
from jaxmc.runtime.array_types import Either, leaf
from jaxmc.runtime.call_context import is_traced

Result = TypeVar("Result", bound=ModelFields)


def mirrored(model: Result) -> Result:
    """The model of the scaled Aᵀ, so that what is written for rows serves the columns."""
    about, n, delta = model.description, model.shape[0], delta_at(model, slice(None))
    has_offset = about.offsets != "none" and about.solver.general
    about = replace(about, row_labels=about.col_labels, col_labels=about.row_labels)
    about = replace(about, schema=about.col_schema, offsets="both" if has_offset else "none")
    return replace(
        model,
        **model.factors.mirrored._asdict(),
        units=Units(leaf(np.zeros(n, model.U.dtype)), leaf(np.ones(n, model.U.dtype))),
        axes=model.axes[::-1],
        delta=None if delta is None else np.median(delta),
        description=about,
    )


def scaled(units: Units, values: Either, cols: np.ndarray | slice = slice(None)) -> Either:
    """`Units.scaled`, in NumPy unless something is traced."""
    centre, scale = (x[cols] for x in on_host(units))
    return (values - centre) * (scale != 0) / (scale + (scale == 0))


def fixed_side(
    model: ModelFields, factor: Either, offsets: Either, has_offset: bool
) -> FixedFactor:
    factor, offsets, gamma, shrinkage, unobserved = on_host(
        (factor, offsets, model.gamma, model.shrinkage, model.unobserved)
    )
    return FixedFactor(factor, offsets, gamma, shrinkage, has_offset, unobserved)


def new_lines(
    size: int,
    line: np.ndarray,
    other: np.ndarray,
    values: Either,
    weights: Either | None,
    kept: np.ndarray,
    delta: Either | None,
) -> NewLines:
    """The entries that are `kept` and have weight, sorted by line."""
    which = np.flatnonzero(kept if weights is None or is_traced(weights) else kept & (weights > 0))
    which = which[np.argsort(line[which], kind="stable")]
    return NewLines(size, *jax.tree.map(lambda x: x[which], (line, other, values, weights, delta)))


def delta_at(model: ModelFields, cols: np.ndarray | slice) -> Either | None:
    """For entries in these columns, in the scaled units."""
    delta = scaled_delta(on_host(model.delta), model.units, len(model.units.scale))
    return None if delta is None else delta[cols]


def read_side(model: ModelFields, Y: Matrix | None, labels: Labels) -> Side | None:
    """Y for these rows, encoded as in the fit and in its own units."""
    if Y is None:
        return None
    if model.side is None:
        raise ValueError(
            Message(
                Wording("Y_new", Option("side")),
                " was given, but the model was fitted without Y. Leave it out.",
            )
        )
    return match_side(Y, labels, model.V.dtype, model.description.schema)[0]


def fold_in(model: ModelFields, given: Triplets, Y: Matrix | None) -> Either:
    """U for the given rows, with their offsets as a last column."""
    if not is_traced(given.values):
        check_magnitude(given.values, model.V.dtype, "A")
    cols = place_columns(given.col_labels, model.description.col_labels)[given.cols]
    lines = row_entries(model, given.shape[0], given.rows, cols, given)
    return solve_rows(
        model, model.V, model.col_offsets, lines, read_side(model, Y, given.row_labels)
    )


def row_entries(
    model: ModelFields, size: int, rows: np.ndarray, cols: np.ndarray, given: Triplets
) -> NewLines:
    """The given values and weights, at these rows and at these columns of the model."""
    values, scale = scaled(model.units, given.values, cols), model.units.scale
    # A column that was constant in the fit has no scale, and says nothing about a row.
    kept = np.ones(len(cols), bool) if is_traced(scale) else np.asarray(scale)[cols] != 0
    return new_lines(size, rows, cols, values, given.weights, kept, delta_at(model, cols))


def solve_rows(
    model: ModelFields,
    V: Either,
    col_offsets: Either,
    lines: NewLines,
    side: Side | None,
    axis: int = 0,
) -> Either:
    """With `axis=1` they are new columns, and V and its offsets are those of the rows."""
    if model.description.has_own_loss:
        raise ValueError(
            f'The method "{model.description.solver.name}" did not reach the optimum of the '
            "squared loss, by which new rows would be solved. Fit again with them among the rows. "
            'For a robust fit that takes new rows, use the default method with loss="huber".'
        )
    given, units, model = model._constraint, model.units, mirrored(model) if axis else model
    fixed, solver = fixed_side(model, V, col_offsets, model.description.offsets == "both"), None
    if given:
        if is_traced(fixed, side, lines):
            raise TypeError(
                "New rows meet constraints on the host, so not under jit, vmap or grad."
            )
        others = np.column_stack([V, np.full(len(V), fixed.has_offset), col_offsets]).astype(float)
        solver = given.fold_in_solver(axis, others, units, lines.size)
    if side is None:
        return fold(fixed, lines, solver=solver)
    assert model.side is not None
    B, lam = on_host((model.side.B, model.lam))
    lam = lam / 2 if given.traits.symmetric else lam  # each entry counts twice
    root = lam**0.5 * model.description.solver.uses_side
    values = scaled(model.side.units, side.values)
    if (prior := model.axes[0].prior) is None:
        if (
            not is_traced(root, side, lines)
            and root == 0
            and (has_side(side) & (lines.counts == 0)).any()
        ):
            (line, Y, weight), other = NAMES[axis], NAMES[1 - axis].line
            warn(
                f"Some new {line}s have {Y} and no entries, but {Y} plays no part in this model's "
                f"{line}s, so they get only the {other} offsets. Fit with "
                f"{'cold_rows=True, or with ' * (not given)}{weight} above 0."
            )
        return fold(fixed, lines, SideTerm(root * B, root * values, side.present), solver=solver)
    prior, xp = on_host(prior), module_for(fixed, side, lines)
    counts = lines.counts
    if is_traced(lines.weights):
        counts = xp.zeros(lines.size).at[lines.line].add(xp.asarray(lines.weights) > 0)
    thin = (has_side(side) & (counts <= prior.few))[:, None]
    centre = thin * expected_lines(prior, side)
    # The centre already holds what Y says, so for those rows the side term pulls towards it too.
    values = xp.where(thin, centre[:, :-1] @ B, values)
    solved = fold(fixed, lines, SideTerm(root * B, root * values, side.present), centre)
    return xp.where(thin & (counts == 0)[:, None], centre, solved)


def has_side(side: Side) -> Either:
    return np.ones(len(side.values), bool) if side.present is None else side.present.any(axis=1)


def expected_lines(prior: RowPrior, side: Side) -> Either:
    """A gap in Y counts as its column's mean."""
    present = 1 if side.present is None else side.present
    return ((side.values - prior.mean) * present) @ prior.slopes + prior.intercept
