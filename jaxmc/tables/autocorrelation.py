"""Quick tests of whether rows are alike within groups, along time, or at one phase of a cycle."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.special import fdtrc

_MOST_COLUMNS = 64  # that are looked at
_RARE = 0.05  # with fewer of its cells off the commonest value, a column is alike by chance
_SURE = 4.5  # standard errors; chance gives that to one column in 300,000
_CLEAR = 0.95  # of the variance; what leaves more is not worth a term
_LEAST_SHARE = 1e-3  # so that one column that never changes does not outweigh all others
CHANCE = 1e-4  # of taking a cycle for real where there is none


def ranks_of(values: NDArray) -> NDArray:
    """The columns of a table with NaN in its gaps as ranks, with a variance of one."""
    scores = np.full(values[:, :_MOST_COLUMNS].shape, np.nan, np.float32)
    for j in range(min(values.shape[1], _MOST_COLUMNS)):
        known = ~np.isnan(values[:, j])
        _, index, counts = np.unique(values[known, j], return_inverse=True, return_counts=True)
        if counts.max(initial=0) < (1 - _RARE) * len(index):
            ranks = (np.cumsum(counts) - counts / 2)[index]
            scores[known, j] = (ranks - ranks.mean()) / ranks.std()
    return scores


class Autocorrelation(NamedTuple):
    """For each column, how alike the neighbours in a series are."""

    shares: NDArray  # half their mean squared difference, which is one for unrelated rows
    pairs: NDArray  # of neighbours
    reach: float  # the part of the rows that follow another

    def beats(self, other: "Autocorrelation | None" = None, sure: float = _SURE) -> bool:
        """Whether some column is clearly more alike than in `other`, or than by chance."""
        left = self.shares / (1 if other is None else other.shares)
        return bool(np.any((left < _CLEAR) & ((1 - left) * np.sqrt(self.pairs) > sure)))

    @property
    def gain(self) -> float:
        return -self.reach * float(np.log(np.minimum(self.shares, 1)).sum())


def autocorrelation(
    scores: NDArray, series: NDArray, times: NDArray | None = None
) -> Autocorrelation:
    """A value's neighbour is the last one before it in its column, across any gaps.

    Rows that tie come in random order. One of series −1, or of no time, is left out.
    """
    times = np.zeros(len(series)) if times is None else times
    rows = np.random.default_rng(0).permutation(np.flatnonzero((series >= 0) & ~np.isnan(times)))
    rows = rows[np.lexsort((times[rows], series[rows]))]
    follows, scores = np.diff(series[rows]) == 0, scores[rows]
    places = np.arange(len(rows), dtype=np.int32)[:, None]
    before = np.maximum.accumulate(np.where(np.isnan(scores), 0, places), axis=0)[:-1]
    steps = scores[1:] - np.take_along_axis(scores, before, axis=0)
    squares = np.where(series[rows][before] == series[rows][1:, None], steps**2 / 2, np.nan)
    pairs = np.count_nonzero(~np.isnan(squares), axis=0)
    shares = (np.nansum(squares, axis=0) + 1) / (pairs + 1)
    return Autocorrelation(
        np.maximum(shares, _LEAST_SHARE), pairs, float(follows.sum() / len(series))
    )


def means_by(labels: NDArray, scores: NDArray, least: int = 0) -> tuple[NDArray, NDArray]:
    """The mean and the count of the values that have each label from 0. With none it is NaN."""
    rows, known = np.flatnonzero(labels >= 0), ~np.isnan(scores)
    shape = max(labels.max(initial=-1) + 1, least), len(labels)
    members = scipy.sparse.csr_array((np.ones(len(rows)), (labels[rows], rows)), shape)
    counts = members @ known
    return members @ np.where(known, scores, 0) / np.where(counts, counts, np.nan), counts


def chance_of_cycle(scores: NDArray, turns: NDArray, parts: int) -> float:
    """That with no cycle, the steps from part to part would be so alike in each of its `turns`.

    Steps are compared, since the values of any slow drift would seem to have a cycle.
    """
    known = ~np.isnan(turns)
    stretches, labels = np.unique(np.floor(turns[known] * parts + 1e-6), return_inverse=True)
    follows = np.diff(stretches) == 1
    steps = np.diff(means_by(labels, scores[known])[0], axis=0)[follows]
    return _chance(stretches[1:][follows].astype(int) % parts, steps)


def _chance(labels: NDArray, values: NDArray) -> float:
    """Fisher's test of equal means, for any of the columns."""
    means, counts = means_by(labels, values)
    total, kinds = counts.sum(axis=0), np.count_nonzero(counts, axis=0)
    centre = np.nansum(values, axis=0) / np.maximum(total, 1)
    between = np.nansum(counts * (means - centre) ** 2, axis=0)
    within = np.nansum((values - means[labels]) ** 2, axis=0) + 1e-9
    chances = fdtrc(
        kinds - 1, total - kinds, between * (total - kinds) / within / (kinds - 1 + 1e-9)
    )
    return float(np.fmin.reduce(chances, initial=1) * max(np.sum(total > 0), 1))
