"""Which row of a frame of side information belongs to which row of A."""

from collections.abc import Collection

import numpy as np

from jaxmc.data import frames
from jaxmc.data.columns.names import is_id_name
from jaxmc.data.ids import as_ids, natural_order, object_array, show
from jaxmc.data.labels import Labels
from jaxmc.data.messages import Message, Wording, warn
from jaxmc.data.side_names import OF_COLUMNS, side_name, side_names
from jaxmc.data.types import DataFrame, Frame, Id

Match = tuple[DataFrame, np.ndarray, Labels]
"""The kept rows of Y as a pandas frame without ids, where each goes, and the labels of all rows."""


def check_row_count(count: int, row_labels: Labels, advice: str = "") -> None:
    """Refuse side information that goes by position and has the wrong number of rows."""
    if count != len(row_labels):
        names = side_names.get()
        sizes = (
            f" has {count} rows but A has {len(row_labels)}{' columns' * (names is OF_COLUMNS)}. "
        )
        raise ValueError(Message(side_name(), sizes, names.orientation, advice))


def match_rows(Y: Frame, row_labels: Labels, extend: bool, features: Collection[str]) -> Match:
    """Match a frame to the rows of A. Columns named in `features` are never taken for ids.

    Where A has no ids and Y's are a shuffle of its positions, either reading is plausible, so
    that is an error.
    """
    id_column = _id_column(Y, row_labels, features)
    if (
        id_column is None
        and frames.has_index(Y)
        and row_labels.positional
        and not Y.index.is_unique
    ):
        Y = Y.reset_index(drop=True)  # Stacked frames repeat their index; it is not needed here.
    body, labels = frames.split_ids(Y, id_column, side_name())
    if _by_label(labels, row_labels):
        return _join(body, labels, row_labels, extend)
    advice = Message(" To match rows by label, give both A and ", side_name(), " ids.")
    check_row_count(len(body), row_labels, advice)
    if _is_unlabelled(labels) and not _is_unlabelled(row_labels):
        where = "its index" if row_labels.name is None else f"a column {row_labels.name!r}"
        warn(
            Message(
                side_name(),
                " has no ids, so its rows are taken to be those of A in order: "
                f"{show(row_labels.ids, 3)}. Put the ids in {where} to match by label",
                Wording(", or pass an array to silence this"),
                ".",
            )
        )
    return body, np.arange(len(body)), row_labels


def _id_column(Y: DataFrame, row_labels: Labels, features: Collection[str]) -> Id:
    name = row_labels.name
    if name is not None and name in list(Y.columns):
        return name
    guess = frames.guess_id_column(Y)
    if guess is None or str(guess) in features or _shares_index(Y, row_labels):
        return None
    column = frames.to_pandas(Y[guess])
    try:
        ids = Labels(column.dropna().unique()).ids
    except (TypeError, ValueError):  # Lists, which cannot be ids.
        return None
    if not _is_unlabelled(row_labels):
        known = (row_labels.positions(ids, "row", "mark") >= 0).any()
        if known or row_labels.type_hint(ids) or (is_id_name(guess) and not frames.has_index(Y)):
            return guess
    # It matches nothing in A. Dates and repeated values are features; the rest names the rows.
    names_rows = len(ids) == len(column) and ids.dtype.kind != "M"
    return guess if names_rows and (row_labels.positional or not frames.has_index(Y)) else None


def _shares_index(Y: Frame, row_labels: Labels) -> bool:
    """Whether Y's index is A's unnamed one in some order, as when both are cut from one frame."""
    if not frames.is_pandas(Y) or row_labels.positional or row_labels.name is not None:
        return False
    if len(Y) != len(row_labels) or (_is_unlabelled(row_labels) and not frames.has_index(Y)):
        return False
    return bool((row_labels.positions(Y.index, "row", "mark") >= 0).all())


def _is_unlabelled(labels: Labels) -> bool:
    """Whether the labels are positions, or pandas' default index."""
    if labels.positional:
        return True
    is_integer = labels.name is None and labels.ids.dtype.kind == "i"
    return is_integer and np.array_equal(labels.ids, np.arange(len(labels)))


def _are_positions(labels: Labels, size: int) -> bool:
    """Whether the ids are a shuffle of 0, …, size − 1, or an unnamed selection from them."""
    ids = labels.ids
    if ids.dtype.kind != "i" or not (len(ids) == size or labels.name is None):
        return False
    return bool(((ids >= 0) & (ids < size)).all())


def _by_label(side: Labels, rows: Labels) -> bool:
    """Whether to match by label. pandas' default index counts as labels only beside ids that
    were evidently drawn from it: beside ids 1, …, n it would shift every row by one."""
    if _is_unlabelled(side):
        drawn = not side.positional and _are_positions(rows, len(side))
        return drawn and not _is_unlabelled(rows)
    if not _is_unlabelled(rows):
        return True
    if not rows.positional:
        return _are_positions(side, max(len(rows), len(side)))
    if len(side) == len(rows) and _are_positions(side, len(rows)) and np.any(side.ids != rows.ids):
        name = side_name()
        raise ValueError(
            Message(
                "The ids of ",
                name,
                f" are shuffled positions ({show(side.ids)}) but A has no labels, so its rows "
                "could go by id or by order. Sort ",
                name,
                " by its ids",
                Wording(f" ({name}.sort_index())"),
                " for the first, or drop them",
                Wording(f" ({name}.reset_index(drop=True))"),
                " for the second.",
            )
        )
    return False


def _join(body: DataFrame, labels: Labels, row_labels: Labels, extend: bool) -> Match:
    positions = row_labels.positions(labels.ids, "row", "mark")
    new = positions < 0
    if new.all() and len(row_labels):
        names = side_names.get()
        raise ValueError(
            Message(
                side_name(),
                f" and A have no {names.axis} id in common: ",
                side_name(),
                f" has {show(labels.ids, 3) or 'none'} and A has "
                f"{show(row_labels.ids, 3)}.{row_labels.type_hint(labels.ids)} ",
                names.orientation,
            )
        )
    if not extend or not new.any():
        return body[~new] if new.any() else body, positions[~new], row_labels
    added = np.flatnonzero(new)[natural_order(labels.ids[new])]
    positions[added] = len(row_labels) + np.arange(len(added))
    ids = _concatenate(row_labels.ids, labels.ids[added])
    return body, positions, Labels(ids, row_labels.name)


def _concatenate(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Join two arrays of ids without changing the type of those in the first."""
    if first.dtype.kind == second.dtype.kind:
        return np.concatenate([first, second])
    if (first.dtype.kind, second.dtype.kind) == ("i", "f") and (second % 1 == 0).all():
        return np.concatenate([first, second.astype(np.int64)])
    return as_ids(object_array([*first, *second]))
