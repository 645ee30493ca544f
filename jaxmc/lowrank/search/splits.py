"""Which entries each fold holds out."""

import math

import numpy as np
from numpy.typing import NDArray

from jaxmc.data.triplets import Triplets
from jaxmc.lowrank.search.scales import weights_of
from jaxmc.observed import shuffled_places

MOST_FOLDS = 5
_ENOUGH = 12_000  # entries; folds are added until there are this many
_LEAST_IN_BLOCKS = 50  # entries; fewer would say less than single cells do
_CLUMPED = 2.5  # the variance of a line's count of gaps, over that by chance


def splits(triplets: Triplets, seed: int, symmetric: bool = False) -> list[NDArray]:
    """A fold holds out a tenth if that gives enough, since it is then more like the final fit."""
    if not symmetric and (blocks := _like_the_gaps(triplets, seed)):
        return blocks
    parts = 10 if len(triplets.rows) >= 5 * _ENOUGH else 5
    places = shuffled_places(triplets, seed) % parts
    if symmetric:  # a cell would give away its mirror image, and the diagonal is never a gap
        low, high = np.sort([triplets.rows, triplets.cols], axis=0).astype(np.int64)
        pairs, pair = np.unique(low * triplets.shape[0] + high, return_inverse=True)
        order = np.random.default_rng(seed).random(len(pairs))
        order[pair[low == high]] = np.inf
        places = np.where(low == high, -1, np.argsort(np.argsort(order))[pair] % parts)
    count = min(math.ceil(_ENOUGH * parts / len(places)), MOST_FOLDS)
    return [places == i for i in range(count)]


def _like_the_gaps(triplets: Triplets, seed: int) -> list[NDArray]:
    """If the gaps of a mostly full matrix lie in blocks, a fold's rows each lose another row's.

    A single cell has its row's other cells to go by, and says little about a block.
    """
    rows, cols, is_given = triplets.rows, triplets.cols, weights_of(triplets) > 0
    if 2 * np.count_nonzero(is_given) < math.prod(triplets.shape):
        return []
    gaps = np.ones(triplets.shape, bool)
    gaps[rows, cols] = ~is_given
    order = np.argsort(triplets.row_labels.ranks())
    order = order[~gaps[order].all(axis=1)]
    inner = gaps[order][:, ~gaps.all(axis=0)]
    if not (_is_clumped(inner) and _is_clumped(inner.T)):
        return []
    rng = np.random.default_rng(seed)
    lenders = rng.permutation(order[inner.any(axis=1)])
    turn = np.zeros(len(gaps), int)
    turn[rng.permutation(order)] = np.arange(len(order))
    is_held = is_given & gaps[lenders[turn[rows] % len(lenders)], cols]
    found = [is_held & (turn[rows] % MOST_FOLDS == i) for i in range(MOST_FOLDS)]
    found = [x for x in found if x.any()]
    count = 1 + np.searchsorted(np.cumsum([x.sum() for x in found]), _ENOUGH)
    return found[:count] if is_held.sum() >= _LEAST_IN_BLOCKS else []


def _is_clumped(gaps: NDArray) -> bool:
    """Whether some rows have far more gaps than their columns' shares would give them."""
    shares = gaps.mean(axis=0)
    return bool(gaps.sum(axis=1).var() > _CLUMPED * np.sum(shares * (1 - shares)))
