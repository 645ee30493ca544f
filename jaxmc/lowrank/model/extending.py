"""A model with more rows and columns. Each new line solves the fit's own problem for it."""

from contextlib import nullcontext
from dataclasses import replace

import jax
import numpy as np
from jax import Array

from jaxmc.answers.positions import grow, id_column, read_entries
from jaxmc.answers.products import on_host
from jaxmc.data.frames import has_index, is_frame, split_ids
from jaxmc.data.labels import Labels
from jaxmc.data.messages import Message, Option, Wording, warn
from jaxmc.data.side import about_columns
from jaxmc.data.triplets import Triplets
from jaxmc.data.types import Matrix
from jaxmc.linalg.units import Units
from jaxmc.lowrank.axes import NAMES
from jaxmc.lowrank.model.fields import ModelFields
from jaxmc.lowrank.model.new_rows import (
    Result,
    delta_at,
    mirrored,
    new_lines,
    read_side,
    scaled,
    solve_rows,
)
from jaxmc.lowrank.side_term import Side
from jaxmc.observed import Input, check_magnitude
from jaxmc.runtime.array_types import leaf

_ROUNDS = 4  # between the new rows and the new columns, if they share entries


def extended(model: Result, A_new: Input, Y_new: Matrix | None, W_new: Matrix | None) -> Result:
    about, (n, m) = model.description, model.shape
    entries, sides = _read(model, A_new, Y_new, W_new)
    if entries.shape == model.shape:
        warn(
            Message(
                "The model knows every row and column of A_new, so it is unchanged. To learn "
                "from more entries of these, fit again with ",
                Wording("init=model", "--init and a saved model"),
                ".",
            )
        )
        return model
    symmetric = model._constraint.traits.symmetric
    entries = _both_ways(entries, model) if symmetric else entries
    units, more = _units(model, entries), (entries.shape[0] - n, entries.shape[1] - m)
    constraints = tuple(x.grown(more) for x in on_host(model.constraints))
    if model.delta is not None and model.delta.ndim:  # In the scaled units, the columns' are alike.
        usual = np.median(np.asarray(delta_at(model, slice(None))))
        new = usual * (units.scale + (units.scale == 0))[m:]
        model = replace(model, delta=jax.device_put(np.append(model.delta, new)))
    model = replace(model, units=units, constraints=constraints)
    values = scaled(units, entries.values, entries.cols)
    rows, cols, delta = entries.rows, entries.cols, delta_at(model, entries.cols)
    left = _with_room(model.U, model.row_offsets, entries.shape[0])
    right = left if symmetric else _with_room(model.V, model.col_offsets, entries.shape[1])
    in_new_row, in_new_col, varies = rows >= n, cols >= m, units.scale[cols] != 0
    # The first round has only the old columns to place the new rows by.
    for round_ in range(_ROUNDS if (in_new_row & in_new_col).any() else 1):
        usable = in_new_row & varies & (~in_new_col | (round_ > 0))
        lines = new_lines(len(left) - n, rows - n, cols, values, entries.weights, usable, delta)
        if lines.size:
            left[n:] = solve_rows(model, right[:, :-1], right[:, -1], lines, sides[0])
        lines = new_lines(
            len(right) - m, cols - m, rows, values, entries.weights, in_new_col, delta
        )
        if lines.size and not symmetric:
            right[m:] = solve_rows(model, left[:, :-1], left[:, -1], lines, sides[1], axis=1)
    arrays = {"U": left[:, :-1], "V": right[:, :-1], "units": units}
    arrays |= {"row_offsets": left[:, -1], "col_offsets": right[:, -1]}
    arrays |= {"constraints": model.constraints}
    about = replace(about, row_labels=entries.row_labels, col_labels=entries.col_labels)
    return replace(
        model, **jax.device_put(arrays), state=None, fingerprints=None, description=about
    )


def _both_ways(entries: Triplets, model: ModelFields) -> Triplets:
    """If X is symmetric, an entry counts half for its row and half for its column."""
    kind = type(model._constraint)
    kind().checked((entries.row_labels, entries.col_labels), entries.values.dtype)
    rows, cols = entries.rows, entries.cols
    weights = (rows != cols) * (0.5 if entries.weights is None else entries.weights / 2)
    entries = replace(entries, rows=np.append(rows, cols), cols=np.append(cols, rows))
    return replace(entries, values=np.tile(entries.values, 2), weights=np.tile(weights, 2))


def _with_room(factor: Array, offsets: Array, size: int) -> np.ndarray:
    lines = np.zeros((size, factor.shape[1] + 1), factor.dtype)
    lines[: len(factor), :-1], lines[: len(factor), -1] = factor, offsets
    return lines


def _read(
    model: ModelFields, A_new: Input, Y_new: Matrix | None, W_new: Matrix | None
) -> tuple[Triplets, tuple[Side | None, Side | None]]:
    """The entries at their places in the larger model, in any order, and Y and W for new lines."""
    about = model.description
    if W_new is not None and model.axes[1].side is None:
        raise ValueError(
            Message(
                Option(NAMES[1].side),
                " was given, but the model was fitted without one. Leave it out.",
            )
        )
    named = _side_ids(Y_new, about.row_labels), _side_ids(W_new, about.col_labels)
    if A_new is None and named != (None, None):
        none = np.zeros(0, np.int32)
        labels = named[0] or about.row_labels, named[1] or about.col_labels
        given = Triplets(none, none, np.zeros(0), None, *labels)
    else:
        given = read_entries(A_new, about.row_labels)
    check_magnitude(given.values, model.V.dtype, "A_new")
    row_labels, rows, side = _grow(model, given.row_labels, Y_new, named[0], "row")
    with nullcontext() if W_new is None else about_columns():
        found = _grow(mirrored(model), given.col_labels, W_new, named[1], "column")
    col_labels, cols, across = found
    entries = replace(given, row_labels=row_labels, col_labels=col_labels)
    return replace(entries, rows=rows[given.rows], cols=cols[given.cols]), (side, across)


def _grow(
    model: ModelFields, own: Labels, Y: Matrix | None, named: Labels | None, axis: str
) -> tuple[Labels, np.ndarray, Side | None]:
    """All the rows, where those of the new data stand in them, and Y for those that are new."""
    if named is not None and not own.positional:  # rows that only Y has
        own = grow(own, named, axis)[0]
    labels, places = grow(model.description.row_labels, own, axis)
    new = places >= model.shape[0]
    return labels, places, jax.tree.map(lambda x: x[new], read_side(model, Y, own))


def _side_ids(Y: Matrix | None, known: Labels) -> Labels | None:
    column = id_column(Y, known)
    named = is_frame(Y) and (column is not None or has_index(Y))
    return split_ids(Y, column, "Y_new")[1] if named else None


def _units(model: ModelFields, entries: Triplets) -> Units:
    """The old columns' units, and for the new ones those that `fit` would choose."""
    about, old, m = model.description, on_host(model.units), model.shape[1]
    size, new = entries.shape[1] - m, entries.cols >= m
    centre = np.full(size, old.centre.mean(dtype=np.float64))
    scale = np.full(size, old.scale.mean(dtype=np.float64))
    own_scale = about.standardize == "both"
    if own_scale or (about.offsets == "columns" and model.unobserved is None):
        cols, values = entries.cols[new] - m, entries.values[new]
        weights = np.ones(len(cols)) if entries.weights is None else entries.weights[new]
        totals = np.bincount(cols, weights, size)
        share, seen = weights / np.where(totals > 0, totals, 1)[cols], totals > 0
        mean = np.bincount(cols, share * values, size)
        spread = np.bincount(cols, share * (values - mean[cols]) ** 2, size) ** 0.5
        varies = spread > 2 * np.finfo(old.scale.dtype).eps * abs(mean)
        centred = about.offsets != "none"
        centre = np.where(seen & centred, mean, centre)
        if own_scale:
            own = np.where(varies, spread, 0 if centred else abs(mean))
            movable = model.axes[1].side is not None or bool(model.constraints)
            scale = np.where(movable & (own == 0), scale, own)
    return jax.tree.map(
        lambda a, b: np.append(a, b.astype(a.dtype)), old, Units(leaf(centre), leaf(scale))
    )
