"""Where a row stands whose group or time is a gap.

A series has a vacancy wherever it skips a step, and a few beyond its ends. Such a row is compared
with what the neighbours of each vacancy lead one to expect there, and the rows compete for the
vacancies by belief propagation (Williams and Lau 2014).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree
from scipy.special import softmax

from jaxmc.bayes.effects.centres import SHORTLIST
from jaxmc.bayes.effects.layout import Scope
from jaxmc.tables.autocorrelation import means_by
from jaxmc.tables.keys import Places

DRAWS = 100  # equally likely places that are kept for a row
SHARES = (np.arange(DRAWS) + 0.5) / DRAWS
_SHORTLIST = 128  # slots that keep a chance in each row
_BEYOND, _MOST_BETWEEN = 6, 64  # vacancies past each end of a series, and between two of its times
_UNLIKELY = 1e-4  # the odds of what the table never shows, such as two rows in one place
_ONWARD = 0.4  # those of each further step past the end of a series, at least
_FREEDOM = 4  # of the t distribution of a row about what is expected
_POOLED = 4  # rows that the typical error counts for in a series' own
_LEAST_VARIANCE = 1e-4  # of a column's own
_FINEST = 0.02  # of a step: times that are closer count as one
_ROUNDS = 30
_BLOCK = 1 << 21  # rows × slots at a time


class Slots(NamedTuple):
    """Places for a row. Times are in steps."""

    series: NDArray
    times: NDArray
    odds: NDArray  # that a row which lacks a key stands here


class Placement(NamedTuple):
    """For the rows that lack a key."""

    rows: NDArray
    nearest: NDArray  # rows, shortlist: the placed row that is nearest to each slot in its series
    times: NDArray
    chances: NDArray
    blur: float  # the spread of a time about its slot's

    def groups(self, codes: NDArray) -> tuple[NDArray, NDArray]:
        """Each row's groups, best first, and their chances, given the `codes` of all rows."""
        order = np.argsort(codes := codes[self.nearest], axis=1)
        codes, chances = _along(codes, order), _along(self.chances, order)
        runs = np.cumsum(np.diff(codes, axis=1, prepend=codes[:, :1]) != 0, axis=1)
        groups, summed = np.zeros((2, len(codes), max(SHORTLIST, codes.shape[1])))
        at = np.arange(len(codes))[:, None], runs
        groups[at] = codes
        np.add.at(summed, at, chances)
        best = np.argsort(-summed, axis=1)
        return _along(groups, best).astype(int), _along(summed, best)

    def draws(self) -> tuple[NDArray, NDArray]:
        """[DRAWS, rows]: equally likely slots in order of time, as their nearest rows and times."""
        order = np.argsort(self.times, axis=1)
        places = _along(order, even_draws(_along(self.chances, order)).T)
        return _along(self.nearest, places).T, _along(self.times, places).T


def even_draws(chances: NDArray) -> NDArray:
    """[DRAWS, rows]: places in each row of `chances`, each as often as its chance says."""
    edges = np.cumsum(chances, axis=1)
    return np.array([np.sum(share * edges[:, -1:] > edges, axis=1) for share in SHARES])


def place(scope: Scope, places: Places, scores: NDArray) -> Placement | None:
    """`scope` is that of the series, and `scores` are the other columns with a variance of one."""
    codes, origin = places.codes[:, scope.groups], np.fmin.reduce(places.times)
    is_placed = (codes >= 0).all(axis=1) & ~np.isnan(places.times)
    if not scope.step or is_placed.all() or not is_placed.any():
        return None
    rows, placed, times = np.flatnonzero(~is_placed), places.take(is_placed), places.times - origin
    series, times = placed.series(scope.groups), times / scope.step
    slots, ties, unevenness = _slots(series, times[is_placed], len(times))
    nearest = np.flatnonzero(is_placed)[_nearest(series, times[is_placed], slots)]
    scores, blur = scores.astype(float), max(2 * unevenness, _FINEST)
    distances = _Expected.at(slots, series, times[is_placed], scores[is_placed])

    rng, found = np.random.default_rng(0), []
    for some in np.array_split(rows, min(1 + len(rows) * len(slots.times) // _BLOCK, len(rows))):
        logs = distances.log_likelihood(scores[some]) + np.log(slots.odds)
        apart = np.nan_to_num(times[some, None] - slots.times) / blur
        logs -= _FREEDOM * np.log1p(apart**2 / _FREEDOM)
        for own, theirs in zip(codes[some].T, codes[nearest].T, strict=True):
            is_other = (own[:, None] >= 0) & (own[:, None] != theirs)
            logs[is_other & ~is_other.all(axis=1, keepdims=True)] = -np.inf
        found.append(_sampled(softmax(logs, axis=1), rng))
    shortlist, weights = map(np.vstack, zip(*found, strict=True))
    chances = _competing(shortlist, weights, exclusive=ties < _FINEST)
    times = origin + scope.step * slots.times[shortlist]
    return Placement(rows, nearest[shortlist], times, chances, 2 * unevenness * scope.step)


def _slots(series: NDArray, times: NDArray, all_rows: int) -> tuple[Slots, float, float]:
    """With the share of rows that tie with another, and how far lapses are from whole steps.

    A time that is taken is a slot too, as far as rows tie or come at uneven times.
    """
    rows, (series, times) = len(series), np.unique([series, times], axis=1)
    series, ties = series.astype(int), 1 - len(series) / rows
    inner = np.flatnonzero(np.diff(series) == 0)
    lapses = np.diff(times)[inner]
    unevenness = float(np.sqrt(np.sum((lapses - lapses.round()) ** 2) / max(len(lapses), 1)))
    taken = Slots(series, times, np.full(len(times), ties / (1 - ties) + unevenness + _UNLIKELY))
    skipped = _skipped(series[inner], times[inner], lapses, unevenness)
    kinds = taken, skipped, _beyond(series, times, all_rows * (1 - ties))
    return Slots(*map(np.concatenate, zip(*kinds, strict=True))), ties, unevenness


def _skipped(series: NDArray, times: NDArray, lapses: NDArray, unevenness: float) -> Slots:
    """Where times are uneven, a long lapse hides no more rows than a short one."""
    counts = np.clip(lapses.round() - 1, 0, _MOST_BETWEEN).astype(int)
    own = np.repeat(np.arange(len(counts)), counts)
    nth = 1 + np.arange(len(own)) - (np.cumsum(counts) - counts)[own]
    between = times[own] + nth * lapses[own] / (counts[own] + 1)
    return Slots(series[own], between, counts[own] ** -min(4 * unevenness, 1.0))


def _beyond(series: NDArray, times: NDArray, places: float) -> Slots:
    """The ends are as open as the middle where all the rows' `places` would fill every series.
    The more series there are, the less likely is a time that none of them has."""
    firsts = np.flatnonzero(np.diff(series, prepend=-1))
    lasts, away = np.append(firsts[1:], len(series)) - 1, np.arange(1, _BEYOND + 1)
    beyond = np.hstack([times[firsts, None] - away, times[lasts, None] + away])
    fullness = min(places / len(firsts) / (np.ptp(times) + 1), 1)
    is_unseen = (beyond < times.min() - 0.5) | (beyond > times.max() + 0.5)
    odds = np.tile(max(fullness**2, _ONWARD) ** away, 2)
    odds = odds * np.where(is_unseen, max(_ONWARD ** len(firsts), _UNLIKELY), 1)
    return Slots(np.repeat(series[firsts], 2 * _BEYOND), beyond.ravel(), odds.ravel())


def _nearest(series: NDArray, times: NDArray, slots: Slots) -> NDArray:
    apart = times.max() + 4 * _BEYOND
    tree = KDTree(np.column_stack([series * apart, times]))
    return tree.query(np.column_stack([slots.series * apart, slots.times]))[1]


class _Expected(NamedTuple):
    """Each column in each slot."""

    means: NDArray
    variances: NDArray
    overlap: float  # how many times over the columns say the same, for being correlated

    @classmethod
    def at(cls, slots: Slots, series: NDArray, times: NDArray, scores: NDArray) -> "_Expected":
        """The variances are those with which the placed rows are foretold by their neighbours."""
        count = series.max() + 1
        own, away = _interpolated(series, times, scores, series, times, strictly=True)
        means, slot_away = _interpolated(series, times, scores, *slots[:2], strictly=False)
        squares = np.where(np.isfinite(away), (scores - own) ** 2, np.nan)
        inside, outside = (_mean(np.where(x, squares, np.nan)) for x in (away == 0, away > 0))
        outside = np.maximum(outside, inside)
        typical = np.where(away > 0, outside, inside)
        shares, counts = (np.nan_to_num(x) for x in means_by(series, squares / typical, count))
        volatility = (shares * counts + _POOLED) / (counts + _POOLED)
        variances = np.where(slot_away > 0, outside * np.maximum(slot_away, 1), inside)
        telling = np.nan_to_num((scores - own) / np.sqrt(typical * volatility[series]))
        gram = (telling := telling * np.isfinite(away)).T @ telling
        overlap = np.sum(gram**2) / np.sum(gram.diagonal() ** 2) if gram.any() else 1.0
        return cls(means, np.minimum(variances * volatility[slots.series], 2), overlap)

    def log_likelihood(self, scores: NDArray) -> NDArray:
        """[rows, slots]"""
        given, x, precisions = 1.0 * ~np.isnan(scores), np.nan_to_num(scores), 1 / self.variances
        terms = np.hstack([precisions, -2 * self.means * precisions, self.means**2 * precisions])
        squares = np.maximum(np.hstack([x**2, x, given]) @ terms.T, 0) / self.overlap
        power = _FREEDOM + given.sum(axis=1, keepdims=True) / self.overlap
        sizes = given @ np.log(precisions).T / self.overlap
        return (sizes - power * np.log1p(squares / _FREEDOM)) / 2


def _interpolated(
    series: NDArray, times: NDArray, scores: NDArray, of: NDArray, at: NDArray, strictly: bool
) -> tuple[NDArray, NDArray]:
    """Each column in the series `of` at the times `at`, and how many steps that lies beyond its
    values there. With `strictly`, values at that very time are not used."""
    width = times.max() + 4 * _BEYOND
    nodes, node = np.unique(series * width + times, return_inverse=True)
    wanted, found = of * width + at, np.zeros((2, len(at), scores.shape[1]))
    for j, column in enumerate(means_by(node, scores)[0].T):
        known = ~np.isnan(column)
        places, values = np.r_[-width, nodes[known], np.inf], np.r_[0, column[known], 0]
        left = np.searchsorted(places, wanted, "left" if strictly else "right") - 1
        sides = np.array([left, np.searchsorted(places, wanted, "right")])
        is_own = np.abs(places[sides] - of * width - times.max() / 2) < width / 2
        lapses = np.where(is_own, np.abs(places[sides] - wanted), np.inf)
        weights = 1 / (lapses + _FINEST)
        found[0, :, j] = np.sum(weights * values[sides], axis=0) / (weights.sum(axis=0) + 1e-30)
        found[1, :, j] = np.where(is_own.all(axis=0), 0, lapses.min(axis=0))
    return found[0], found[1]


def _mean(squares: NDArray) -> NDArray:
    """One, for a column with none."""
    return np.nan_to_num(means_by(np.zeros(len(squares), int), squares)[0], nan=1) + _LEAST_VARIANCE


def _sampled(chances: NDArray, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
    """A shortlist with weights that stand for all (Duffield, Lund and Thorup 2007)."""
    priorities, count = chances / rng.random(chances.shape), min(_SHORTLIST, chances.shape[1] - 1)
    order = np.argpartition(-priorities, count, axis=1)
    best, threshold = order[:, :count], _along(priorities, order[:, count : count + 1])
    return best, np.maximum(_along(chances, best), threshold)


def _competing(shortlist: NDArray, weights: NDArray, exclusive: bool) -> NDArray:
    """The chances, given that a slot holds only one row if it is `exclusive`."""
    offers = weights
    for _ in range(_ROUNDS * exclusive):
        bids = weights / (offers.sum(axis=1, keepdims=True) * (1 + _FINEST) - offers)
        rivals = np.bincount(shortlist.ravel(), bids.ravel())[shortlist] - bids
        offers = weights / (1 + np.maximum(rivals, 0))
    return offers / offers.sum(axis=1, keepdims=True)


def _along(values: NDArray, places: NDArray) -> NDArray:
    return np.take_along_axis(values, places, axis=1)
