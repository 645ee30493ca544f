"""Whether a table is strewn with wild values, which its chains must then start without.

A chain lets in a value that its row bears out, but keeps any that its first factors were fitted to.
"""

import numpy as np
from numpy.typing import NDArray

from jaxmc.tables.autocorrelation import ranks_of

_FAR = 2.7  # times the span of the middle 60%: 4.5 standard deviations of a normal
_ENOUGH = 20  # values in a column
_MANY = 0.01  # of the values; fewer do not move the first factors
_SURE = 3.0  # standard errors
_MOSTLY = 0.6  # of the far values, that must be in columns where no other column foretells them


def scattered_outliers(table: NDArray, is_continuous: NDArray) -> NDArray:
    """A mask of the far values, unless they are few, or are tails that go with their rows."""
    columns = np.flatnonzero(is_continuous & (np.sum(~np.isnan(table), axis=0) >= _ENOUGH))
    sides = np.zeros(table.shape, np.float32)
    for j in columns:
        low, middle, high = np.nanquantile(table[:, j], [0.2, 0.5, 0.8])
        reach = _FAR * (high - low) or np.inf
        sides[:, j] = 1.0 * (table[:, j] > middle + reach) - (table[:, j] < middle - reach)
    counts = np.count_nonzero(sides, axis=0)
    if counts.sum() <= _MANY * np.count_nonzero(~np.isnan(table[:, columns])):
        return np.zeros(table.shape, bool)
    ranks = ranks_of(table)
    scores = np.nan_to_num(ranks).T @ sides / np.sqrt(np.maximum(~np.isnan(ranks).T @ sides**2, 1))
    np.fill_diagonal(scores, 0)
    is_alone = np.abs(scores).max(axis=0) < _SURE
    return (sides != 0) & (counts @ is_alone > _MOSTLY * counts.sum())
