"""A pair of row and column that is given more than once: finding it, and merging its values."""

import numpy as np

from jaxmc.data.messages import Message, Option, Wording

DUPLICATES = ("error", "mean", "sum", "last")
REMEDY = Message(
    "Keep one value for each pair, or pass ",
    Option("duplicates", "mean"),
    Wording(', "sum" or "last".', ", sum or last."),
)


def check_duplicates(duplicates: str) -> None:
    if not isinstance(duplicates, str) or duplicates not in DUPLICATES:
        raise ValueError(
            f'duplicates must be "error", "mean", "sum" or "last", but is {duplicates!r}.'
        )


def first_repeat(keys: np.ndarray) -> tuple[int, int, str] | None:
    """The two positions of the first key that comes again, and a clause that counts the rest."""
    count = np.count_nonzero(np.diff(np.sort(keys)) == 0)
    if not count:
        return None
    order = np.argsort(keys, kind="stable")
    second = int(order[1:][np.diff(keys[order]) == 0].min())
    others = f", and there are {count - 1:,} more repeats" if count > 1 else ""
    return int((keys == keys[second]).argmax()), second, others


def merge_repeats(
    keys: np.ndarray, values: np.ndarray, weights: np.ndarray | None, duplicates: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """For each key in rising order: the position of its last entry, its value and its weight.

    Gaps count for nothing. A mean follows the weights, and the weight of a mean or of a sum is
    the mean of its entries' weights.
    """
    known = ~np.isnan(values)
    order = np.lexsort((known, keys))
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    last = order[np.append(starts, len(keys))[1:] - 1]
    if duplicates == "last" or len(last) == len(keys):
        return last, values[last], None if weights is None else weights[last]

    def total(terms: np.ndarray) -> np.ndarray:
        return np.add.reduceat(np.where(known, terms, 0)[order], starts, dtype=np.float64)

    counts, merged = np.maximum(total(known), 1), total(values)
    if duplicates == "mean":
        merged /= counts
        if weights is not None:
            np.divide(total(weights * values), total(weights), merged, where=total(weights) > 0)
    merged = np.where(known[last], merged, np.nan).astype(values.dtype)
    return last, merged, None if weights is None else total(weights) / counts
