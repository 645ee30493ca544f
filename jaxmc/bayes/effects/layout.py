"""From the rows' groups and times to the nodes of a term."""

import heapq
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import DTypeLike, NDArray

from jaxmc.bayes.effects.paths import FRESH, LEVEL, SLOPE, STEP, UNUSED, Nodes
from jaxmc.bayes.effects.terms import Effect, EffectParams, Term
from jaxmc.runtime.array_types import leaf
from jaxmc.tables.keys import Places

MOST_FACTORS = 16  # in the shocks of a term
_FIRST_SPREADS, _FIRST_SHAPE = (0.7, 0.2), (0.0, -1.0)  # of levels and steps; of memory and trend
_OPENING = 2  # the nodes of a series before its first time: one for its level and one for its slope
_RUN_UP = 1 / 16  # of the longest memory; with more, a path could stand in for the level
_NEAR = 64  # fitted nodes on either side of a new one; those further off add next to nothing


class Scope(NamedTuple):
    """Which rows share a term's effect."""

    groups: NDArray  # for each key, whether a series keeps within one of its groups
    step: float = 0.0  # the typical lapse between a series' nodes; zero if it has only a level
    slowest: float = 1.0  # the least rate at which its paths forget, in a step
    period: float = 0.0  # of a cycle, whose time is the phase; otherwise zero
    origin: float = 0.0  # a time of phase zero
    is_main: bool = False
    factors: int = 0  # of each of a panel's two terms that multiply

    @property
    def is_background(self) -> bool:
        """Whether it is a cycle, or is common to all series. So many rows fix each of its nodes
        that no column needs the others' help."""
        return bool(self.step or self.factors) and not self.is_main

    def steps(self, times: NDArray) -> NDArray:
        if not self.period:
            return times / self.step
        return np.round((times - self.origin) / self.step) % np.round(self.period / self.step)


def lay_out(
    scope: Scope, places: Places, dtype: DTypeLike, padded: bool = False, one_lane: bool = False
) -> Term:
    """A row with no group is a series of its own, and one with no time is a FRESH node.

    If it is `padded`, its sizes are powers of two, so that other rows can share its program.
    With `one_lane`, series that have times follow each other, so only their total length counts.
    """
    series = places.series(scope.groups)
    if scope.step:
        node, series, kind, lapse = _timed(series, scope.steps(places.times))
        lapse[kind == FRESH] = _RUN_UP / scope.slowest
    else:
        node, series = series, np.arange(series.max() + 1)
        kind, lapse = np.full(len(series), LEVEL), np.zeros(len(series))
    lengths = np.bincount(series)
    in_turn = 0 * lengths, np.cumsum(lengths) - lengths
    lane, first = in_turn if one_lane and scope.step else _packed(lengths)
    steps, lanes, count = (first + lengths).max(), lane.max() + 1, len(lengths)
    if padded:
        steps, lanes, count = (1 << int(size - 1).bit_length() for size in (steps, lanes, count))
    along = np.arange(len(series)) - in_turn[1][series]
    place = (first[series] + along) * lanes + lane[series]
    kinds, lapses = np.full((steps, lanes), UNUSED, np.int32), np.zeros((steps, lanes), dtype)
    kinds.flat[place], lapses.flat[place] = kind, lapse
    owners = np.full(steps * lanes, count - 1, np.int32)
    owners[place], slowest = series, np.asarray(scope.slowest, dtype)
    nodes = Nodes(leaf(kinds), leaf(lapses))
    return Term(leaf(place[node].astype(np.int32)), nodes, leaf(owners), leaf(slowest))


def _timed(series: NDArray, times: NDArray) -> tuple[NDArray, ...]:
    """Each row's node and, for the nodes in order, their series, kind and lapse."""
    order = np.lexsort((times, series))
    series, lapse = series[order], np.diff(times[order], prepend=np.nan)
    lapse[1:][np.diff(series) > 0] = np.nan
    lengths = _OPENING + np.bincount(series[lapse != 0])
    place = np.cumsum(lapse != 0) - 1 + _OPENING * (series + 1)
    kinds, lapses, node = (
        np.full(lengths.sum(), STEP),
        np.zeros(lengths.sum()),
        np.empty_like(place),
    )
    kinds[place[np.isnan(lapse)]], lapses[place[lapse > 0]] = FRESH, lapse[lapse > 0]
    starts = np.cumsum(lengths) - lengths
    kinds[starts], kinds[starts + 1], node[order] = LEVEL, SLOPE, place
    return node, np.repeat(np.arange(len(lengths)), lengths), kinds, lapses


def _packed(lengths: NDArray) -> tuple[NDArray, NDArray]:
    """Each series' lane and first step. The longest go first, each to the emptiest lane."""
    if np.ptp(lengths) == 0:
        return np.arange(len(lengths)), 0 * lengths
    lanes = [(0, lane) for lane in range(-(-lengths.sum() // lengths.max()))]
    found = np.empty((2, len(lengths)), int)
    for series in np.argsort(-lengths, kind="stable"):
        used, lane = lanes[0]
        found[:, series] = lane, used
        heapq.heapreplace(lanes, (used + lengths[series], lane))
    return found[0], found[1]


def in_order(term: Term) -> NDArray:
    """The rows, series by series and then by time."""
    step, lane = np.divmod(term.node, term.nodes.kind.shape[1])
    return np.lexsort((step, lane))


def neighbours(term: Term) -> NDArray:
    """[2, pairs]: the rows that follow each other in a series."""
    rows = in_order(term)
    follows = np.diff(np.asarray(term.series)[term.node[rows]]) == 0
    return np.array([rows[:-1], rows[1:]])[:, follows]


def factor_count(width: int) -> int:
    """With the constant."""
    return 1 + min((width + 1) // 2, MOST_FACTORS)


def blank(scope: Scope, term: Term, width: int, dtype: np.dtype) -> Effect:
    kinds, factors = 1 + bool(scope.step), factor_count(width) * (not scope.is_background)
    spread, shape = (
        np.tile(np.array(x, dtype)[:, None], width) for x in (_FIRST_SPREADS, _FIRST_SHAPE)
    )
    loadings, relevance = np.zeros((kinds, factors, width), dtype), np.ones((kinds, factors), dtype)
    zero = leaf(np.zeros((term.nodes.kind.size, width), dtype))
    law = EffectParams(
        *map(leaf, (spread[:kinds], loadings, relevance, shape, np.ones(width, dtype)))
    )
    volatility = np.zeros((term.series.max() + 1, width), dtype)
    found = Effect(zero, zero, volatility if scope.step and scope.groups.any() else None, law)
    if not scope.factors:
        return found
    if not scope.step:
        law.spread[:] = 1
    return jax.tree.map(lambda x: np.stack([x] * scope.factors, axis=-1), found)


def among_fitted(
    scope: Scope, fitted: Places, node: NDArray, new: Places, dtype: DTypeLike
) -> tuple[Term, NDArray]:
    """A term for new rows and the fitted nodes near them, given each fitted row's `node` or −1.

    With it comes, for each of its nodes, the fitted node that it is, or −1.
    """
    known, rows = np.unique(node, return_index=True)
    known, rows = known[known >= 0], rows[known >= 0]
    both = fitted.take(rows).followed_by(new)
    series = both.series(scope.groups)
    order = np.lexsort((scope.steps(both.times), series)) if scope.step else np.argsort(series)
    is_new = order >= len(known)
    is_near = np.convolve(is_new, np.ones(2 * _NEAR + 1))[_NEAR:-_NEAR] > 0
    near = order[~is_new & is_near & np.isin(series[order], series[len(known) :])]
    term = lay_out(scope, new.followed_by(both.take(near)), dtype, padded=True)
    anchors = np.full(term.nodes.kind.size, -1, np.int32)
    anchors[term.node[len(new.times) :]] = known[near]
    return term._replace(node=term.node[: len(new.times)]), anchors
