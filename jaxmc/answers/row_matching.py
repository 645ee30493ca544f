"""Which rows of a fit some data holds. Their content says so: a position could be anyone's.

Equal rows that have moved are refused if Y, groups or a time could tell them apart. A result
with no fingerprints (a traced fit, one on a mesh, `tune`, `extend`, or over MOST_ENTRIES) goes
by place, and refuses only rows that plainly disagree with its predictions.
"""

from collections.abc import Callable

import numpy as np

from jaxmc.data.labels import Labels
from jaxmc.data.triplets import Triplets, select
from jaxmc.runtime.array_types import Either

MOST_ENTRIES = 1 << 22
"""Larger data gets no fingerprints. Its predictions tell its rows from others well enough."""

_ROWS, _ENTRIES = 100, 200_000  # for a column's spread, and to compare with predictions
_ENOUGH = 10  # rows that show how near a fit's own are
_NEAR, _FAR = 2, 4  # times the typical miss, or its spread
_NEIGHBOURS = np.array([-4, -3, -2, -1, 1, 2, 3, 4])
# A fit's own rows beat their neighbours in most comparisons, and other rows in half of them.
_SURELY_OWN, _HARDLY_OWN, _ERRORS = 0.75, 0.65, 3
_EMPTY = 1  # the fingerprint of a row with no entry
_REMEDY = "For rows that were not in the fit, use transform."

Predict = Callable[[np.ndarray, np.ndarray], Either]


def fingerprints(entries: Triplets | None, rows: int) -> np.ndarray:
    """[rows, 2] in uint32: a hash of each row's entries, or zeros where none is taken."""
    if entries is None or len(entries.rows) > MOST_ENTRIES:
        return np.zeros((rows, 2), np.uint32)
    with np.errstate(over="ignore"):  # In float32, so that a copy in either precision is the same.
        bits = (entries.values.astype(np.float32) + np.float32(0)).view(np.uint32)
    mixed = (entries.cols.astype(np.uint64) + np.uint64(1)) << np.uint64(32) | bits
    for factor in 0xBF58476D1CE4E5B9, 0x94D049BB133111EB:  # as in SplitMix64
        mixed = (mixed ^ mixed >> np.uint64(31)) * np.uint64(factor)
    sums = np.full(rows, _EMPTY, np.uint64)
    np.add.at(sums, entries.rows, mixed ^ mixed >> np.uint64(31))
    return sums.view(np.uint32).reshape(rows, 2)


def recognise(
    given: Triplets, known: Labels, prints: Either | None, predict: Predict, has_side: bool
) -> np.ndarray:
    """Where the given rows stand among the fit's. `given` has the fit's positions of the columns.

    With `has_side`, two rows that have the same entries may still have different answers.
    """
    labels = given.row_labels
    have_ids = _are_ids(labels) and _are_ids(known)
    rows = by_label(labels, known, have_ids)
    is_same = np.zeros(len(rows), bool)
    if has_prints := prints is not None and bool(np.any(prints)):
        own, theirs = (_joined(x) for x in (fingerprints(given, len(rows)), prints))
        is_same = np.append(theirs, np.uint64(0))[rows] == own
        if is_same.all() and (have_ids or len(rows) == len(known) or (own != _EMPTY).any()):
            return rows
        if not have_ids and (moved := _by_content(own, theirs, has_side)) is not None:
            return moved
    if (rows < 0).any():
        count = f"A has {len(labels)} rows but the model has {len(known)}"
        raise ValueError(f"{count}, and they are not among those. {_REMEDY}")
    changed = _misses(select(given, ~is_same[given.rows]), rows, len(known), predict)
    if not changed.size:  # Only empty rows differ.
        is_own = have_ids or len(rows) == len(known) or bool(is_same[given.rows].any())
    elif have_ids or not has_prints:
        is_own = _share_won(changed) + _ERRORS * _error(changed) >= _HARDLY_OWN
    else:
        same = _misses(select(given, is_same[given.rows]), rows, len(known), predict)
        is_own = _are_own(changed, same)
    if not is_own:
        raise ValueError(
            f"A is not the data of the fit: {np.count_nonzero(~is_same):,} of its {len(rows):,} "
            f"rows, from position {is_same.argmin()} on, hold other values than the rows that "
            f"stood there. Their fills would be those rows'. {_REMEDY}"
        )
    return rows


def _are_ids(labels: Labels) -> bool:
    """Not positions, what is left of pandas' default index, or a count of the rows."""
    if labels.positional or labels.ids.dtype.kind not in "iu" or not len(labels):
        return not labels.positional
    is_count = labels.ids.min() in (0, 1) and np.ptp(labels.ids) < len(labels)
    return labels.name is not None and not is_count


def by_label(given: Labels, known: Labels, must_be_known: bool) -> np.ndarray:
    """−1 where the labels do not say."""
    if (given.positional or known.positional) and len(given) == len(known):
        return np.arange(len(given))
    if given.positional:
        raise ValueError(f"A has {len(given)} rows but the model has {len(known)}. {_REMEDY}")
    try:
        return known.positions(given.ids, "row", "error" if _are_ids(given) else "mark")
    except ValueError as error:
        if must_be_known or not known.positional:
            raise ValueError(f"{error} {_REMEDY}") from None
        return np.full(len(given), -1)


def _joined(prints: Either | None) -> np.ndarray:
    return np.ascontiguousarray(prints).view(np.uint64)[:, 0]


def _by_content(own: np.ndarray, theirs: np.ndarray, has_side: bool) -> np.ndarray | None:
    """If every row is one of the fit's. Equal rows take the fit's equal ones in turn."""
    order, turn = np.argsort(theirs, kind="stable"), np.argsort(own, kind="stable")
    ordered = own[turn]
    first, end = (np.searchsorted(theirs[order], ordered, side) for side in ("left", "right"))
    places = first + np.arange(len(own)) - np.searchsorted(ordered, ordered)
    if (places >= end).any() or (has_side and (end - first > 1).any()) or (own == _EMPTY).all():
        return None
    return order[places][np.argsort(turn)]


def _misses(given: Triplets, rows: np.ndarray, n: int, predict: Predict) -> np.ndarray:
    """[places, some rows]: how far a row's entries are from the predictions at its own place, and
    then from those beside it. Neighbours are the rivals, since in sorted data they are alike."""
    some = np.unique(given.rows)
    given = select(given, np.isin(given.rows, some[:: 1 + len(given.rows) // _ENTRIES]))
    if not len(some):
        return np.empty((1, 0))
    places = (rows[given.rows] + np.append(0, _NEIGHBOURS)[:, None]) % n
    errors = np.abs(predict(*np.broadcast_arrays(places, given.cols)) - given.values)
    # In the spread of each column's predictions, which is the same for any rows.
    cols, column = np.unique(given.cols, return_inverse=True)
    spread = np.std(
        predict(*np.broadcast_arrays(np.arange(0, n, 1 + n // _ROWS)[:, None], cols)), 0
    )
    errors = errors / np.where(spread > 0, spread, np.inf)[column]
    _, lines, counts = np.unique(given.rows, return_inverse=True, return_counts=True)
    return np.array([np.bincount(lines, x) / counts for x in errors])


def _share_won(misses: np.ndarray) -> float:
    return float(np.mean(misses[0] <= misses[1:]))


def _error(misses: np.ndarray) -> float:
    """Of `_share_won`, for other rows."""
    return (12 * misses.shape[1]) ** -0.5


def _are_own(changed: np.ndarray, same: np.ndarray) -> bool:
    """Whether these are the fit's rows, rounded or with more or fewer cells.

    They must fit their places about as well as the rows that are the same, and none may be far off.
    A few rows can pass only where that leaves little room for other rows.
    """
    usual = same if same.shape[1] >= _ENOUGH else changed
    typical, rivals = np.median(usual[0]), np.median(usual[1:])
    spread = 1.5 * np.median(np.abs(usual[0] - typical))  # as a standard deviation
    is_lost = changed[0] > 0.7 * changed[1:].mean(axis=0)
    is_far = is_lost & (changed[0] > typical + _FAR * spread)
    is_sharp = usual is same and _FAR * typical <= rivals
    least = _SURELY_OWN if is_sharp else max(_SURELY_OWN, 0.5 + _ERRORS * _error(changed))
    is_as_near = np.median(changed[0]) <= _NEAR * typical
    return bool(is_as_near and not is_far.any() and _share_won(changed) >= least)
