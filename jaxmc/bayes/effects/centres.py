"""The group of a row that has none, by how near it is to each group's centre.

That fills a category of many levels with no latent column for each, in one pass over its gaps.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxmc.tables.autocorrelation import means_by

SHORTLIST = 32  # groups that keep a chance in each row
_POOLED = 4  # rows that the typical spread counts for in a group's own, and the overall one in that
_LEAST_VARIANCE = 1e-6  # of a column's own
_BLOCK = 1 << 21  # rows × groups at a time


class Centres(NamedTuple):
    """In each group, the columns are taken as independent normals."""

    origin: NDArray  # m
    means: NDArray  # groups m: about the origin
    precisions: NDArray  # groups m: zero for a column that says nothing
    log_shares: NDArray
    overlap: float  # how many times over the columns say the same, for being correlated

    def shortlist(self, values: NDArray, codes: NDArray) -> tuple[NDArray, NDArray]:
        """Each row's likeliest groups, best first, and their chances. A known one is certain."""
        count = len(self.means)
        groups = np.tile(np.clip(codes, 0, count - 1)[:, None], min(count, SHORTLIST))
        chances = np.zeros(groups.shape, np.float32)
        chances[:, 0], rows = 1, np.flatnonzero((codes < 0) | (codes >= count))
        sizes = np.log(np.where(self.precisions > 0, self.precisions, 1))
        pulls = self.means * self.precisions
        weights = np.hstack([-self.precisions, 2 * pulls, sizes - self.means * pulls]).T
        for some in np.array_split(rows, 1 + len(rows) * count // _BLOCK):
            x = np.nan_to_num(values[some] - self.origin)
            powers = np.hstack([x**2, x, ~np.isnan(values[some])])
            scores = powers @ weights / (2 * self.overlap) + self.log_shares
            best = np.argpartition(-scores, groups.shape[1] - 1)[:, : groups.shape[1]]
            scores = np.take_along_axis(scores, best, axis=1)
            groups[some] = np.take_along_axis(best, np.argsort(-scores), axis=1)
            odds = np.exp(-np.sort(-scores) - scores.max(axis=1, keepdims=True))
            chances[some] = odds / odds.sum(axis=1, keepdims=True)
        return groups.astype(np.int32), chances


def find_centres(values: NDArray, codes: NDArray, count: int) -> Centres:
    """From a table with NaN in its gaps. A small group's centre is drawn toward the origin."""
    origin = np.nan_to_num(means_by(0 * codes, values)[0][0])
    values = values - origin
    overall = np.nan_to_num(means_by(0 * codes, values**2)[0][0])
    means, counts = (np.nan_to_num(x) for x in means_by(codes, values, count))
    apart = np.where(codes[:, None] < 0, np.nan, values - means[codes])
    squares = np.nan_to_num(means_by(codes, apart**2, count)[0]) * counts
    spare, varies = np.maximum(counts - 1, 0), overall > 0
    overall = np.where(varies, overall, 1)
    share = squares.sum(axis=0) / np.maximum(spare.sum(axis=0), 1) / overall + _LEAST_VARIANCE
    typical = overall * share ** (1 - _POOLED / (spare.sum(axis=0) + _POOLED))
    within = (squares + _POOLED * typical) / (spare + _POOLED)
    between = np.maximum(overall - typical, _LEAST_VARIANCE * typical)
    doubt = 1 / (1 / between + counts / within)
    precisions = (varies & (between > 0.01 * typical)) / (within + doubt)
    telling = np.nan_to_num(apart * np.sqrt(precisions[codes]))
    gram = telling.T @ telling
    overlap = np.sum(gram**2) / np.sum(gram.diagonal() ** 2) if gram.any() else 1.0
    shares = np.bincount(codes[codes >= 0], minlength=count) + 0.5
    return Centres(origin, means * counts / within * doubt, precisions, np.log(shares), overlap)
