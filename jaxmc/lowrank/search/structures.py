"""The offsets and scalings that a search tries, and how it weighs the columns' errors."""

import numpy as np
from numpy.typing import NDArray

from jaxmc.data.triplets import Triplets
from jaxmc.lowrank.inputs import FitData
from jaxmc.lowrank.search.scales import column_moments
from jaxmc.lowrank.search.trials import Preprocessing
from jaxmc.lowrank.settings import Settings

_UNLIKE = 30  # columns whose ranges differ this much are taken to have different units
_ENOUGH = 8  # entries to judge a column's range by
_BY_CHANCE = 0.1  # the share of the columns at either end whose range may be chance, if so few
_TRIMMED = 0.1  # of a column's values at either end, where some may be wild


def structures(given: Settings, general: bool, data: FitData, unlike: bool) -> list[Preprocessing]:
    """The likeliest first. Only a `general` method fits offsets."""
    light = "side" if data.has_side else "none"
    scalings = [given.standardize] if given.standardize else [light, "both"][:: -1 if unlike else 1]
    offsets = ["both", "columns", "none"] if general else ["none", "columns"]
    if data.sides[1] is not None:  # a column's own mean and spread are not for W to predict
        scalings, offsets = scalings[: 1 + unlike], ["both", "none"]
    if given.unobserved is not None:  # scaling A would move its zeros
        scalings, offsets = scalings[:1], ["none", "both"]
    if not data.constraint.traits.offsets:
        scalings, offsets = scalings[: 1 + unlike], ["none"]
    offsets = [given.offsets] if given.offsets else offsets
    found = [(kind, scaling) for scaling in scalings for kind in offsets]
    if len(scalings) > 1 and len(offsets) > 1 and not unlike:
        found.remove(("none", "both"))
    return [x for x in found if data.origin.allows(*x)] or [(offsets[0], "both")]


def has_unlike_units(triplets: Triplets, thin_too: bool, robust: bool) -> bool:
    """Judged by ranges, not spreads: a column that is nearly always zero has no smaller unit.

    Where most columns have few entries, those count only if `thin_too`.
    """
    ranges, counts = _ranges(triplets, robust)
    least = min(_ENOUGH, np.median(counts)) if thin_too else _ENOUGH
    ranges = ranges[(ranges > 0) & (counts >= least)]
    share = _BY_CHANCE * (np.median(counts) < 2 * _ENOUGH) * (len(ranges) > triplets.shape[0])
    if len(ranges) < 2:
        return False
    return bool(np.quantile(ranges, 1 - share) > _UNLIKE * np.quantile(ranges, share))


def importance(triplets: Triplets, unlike: bool, robust: bool) -> NDArray:
    """Column weights that measure squared errors in each one's own spread if they are `unlike`.

    If `robust`, that spread is the range of all but the outer values.
    """
    if not unlike:
        span = np.ptp(np.quantile(triplets.values, [_TRIMMED, 1 - _TRIMMED])) if robust else 1
        return np.full(triplets.shape[1], float(span or np.ptp(triplets.values) or 1) ** -2)
    means, squares = column_moments(triplets)
    if robust:
        ranges = _ranges(triplets, robust)[0]
        squares = np.where(ranges > 0, ranges**2, squares)
    return np.divide(1, squares, np.zeros_like(means), where=squares > (1e-6 * means) ** 2)


def _ranges(triplets: Triplets, robust: bool) -> tuple[NDArray, NDArray]:
    """With each column's count of entries."""
    m, cols, values = triplets.shape[1], triplets.cols, triplets.values
    counts = np.bincount(cols, minlength=m)
    if robust:
        order, firsts = np.lexsort((values, cols)), np.cumsum(counts) - counts
        cols, values = cols[order], values[order]
        shares = (np.arange(len(cols)) - firsts[cols] + 0.5) / counts[cols]
        cols, values = (x[np.abs(shares - 0.5) < 0.5 - _TRIMMED] for x in (cols, values))
    low, high = np.full(m, np.inf, values.dtype), np.full(m, -np.inf, values.dtype)
    np.minimum.at(low, cols, values)
    np.maximum.at(high, cols, values)
    return high - low, counts
