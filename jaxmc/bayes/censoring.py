"""Censored cells: the map of a column that has some, and their distribution within their ranges."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr, ndtri_exp

_WIDTHS = 10.0 ** np.arange(-2, 1, 0.5)  # of curves between the logarithm and the identity
_LOGARITHM, _IDENTITY = 1e-6, 1e4  # as widths, in units of the typical value
_LIKELIER = 1.5  # log-likelihood that another width must gain
_FIRST = [[0, 0], [0.5, 0], [0, 0.5]]  # points of the search


class SinhCurve(NamedTuple):
    """value = origin + width · sinh(mean + spread · z), for a standard normal z."""

    origin: float
    width: float
    mean: float
    spread: float

    def at(self, z: NDArray) -> NDArray:
        return self.origin + self.width * np.sinh(self.mean + self.spread * z)


def _in_left_tail(low: NDArray, high: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """The sign that mirrors each range to the left, where small chances keep their digits, and
    the logarithms of the chances below its two ends."""
    sign = np.where(low > -high, -1, 1)
    ends = sign * low, sign * high
    return sign, log_ndtr(np.minimum(*ends)), log_ndtr(np.maximum(*ends))


def within(mean: NDArray, spread: NDArray, low: NDArray, high: NDArray, chance: NDArray) -> NDArray:
    """A quantile of a normal that is cut to a range, counted from the range's far end."""
    sign, first, last = _in_left_tail((low - mean) / spread, (high - mean) / spread)
    share = np.log(chance + (1 - chance) * np.exp(first - last))
    return np.clip(mean + sign * spread * ndtri_exp(last + share), low, high)


def log_chance(low: NDArray, high: NDArray) -> NDArray:
    """Of a standard normal between these ends."""
    _, first, last = _in_left_tail(low, high)
    return last + np.log1p(-np.exp(np.minimum(first - last, -1e-12)))


def likeliest_shape(values: NDArray, ends: NDArray, bounds: NDArray) -> SinhCurve:
    """From a column's exact values and the [2, cells] ends of its ranges.

    The values alone would say nothing of what lies past a limit of detection.
    """
    ends = np.hstack([ends, np.tile(values[np.isin(values, bounds)], (2, 1))])
    ends = np.where(ends == bounds[:, None], [[-np.inf], [np.inf]], ends)  # A bound holds a tail.
    least = min(values.min(), ends[1].min())
    origin = bounds[0] if np.isfinite(bounds[0]) else 0.0 if least > 0 else None
    spread, exact = np.ptp(np.append(values, ends[np.isfinite(ends)])), ~np.isin(values, bounds)
    options = [(values.mean(), _IDENTITY * (spread or 1), 0.0)]
    if origin is not None and (typical := np.mean(values - origin)) > 0:
        options += [(origin, _LOGARITHM * typical, 0.0)]
        options += [(origin, width * typical, _LIKELIER) for width in _WIDTHS]
    ranges = np.unique(ends, axis=1, return_counts=True)
    found = [(*_fitted(values[exact], *ranges, *option[:2]), option[2]) for option in options]
    return max(found, key=lambda each: each[1] - each[2])[0]


def _fitted(
    values: NDArray, ends: NDArray, counts: NDArray, origin: float, width: float
) -> tuple[SinhCurve, float]:
    """The likeliest mean and spread for this origin and width, and their log-likelihood."""
    from scipy.optimize import minimize

    scores, limits = (np.arcsinh((x - origin) / width) for x in (values, ends))
    finite = np.append(scores, limits[np.isfinite(limits)])
    centre, unit = finite.mean(), finite.std() or 1.0

    def loss(point: NDArray) -> float:
        mean, spread = centre + unit * point[0], unit * np.exp(point[1])
        _, first, last = _in_left_tail(*(limits - mean) / spread)
        chances = last + np.log1p(1e-12 - np.exp(first - last))
        exact = np.sum((scores - mean) ** 2) / (2 * spread**2) + len(scores) * np.log(spread)
        return exact - counts @ chances + point @ point / 50  # So that few values have a best.

    best = minimize(loss, np.zeros(2), method="Nelder-Mead", options={"initial_simplex": _FIRST})
    shape = SinhCurve(origin, width, centre + unit * best.x[0], unit * np.exp(best.x[1]))
    return shape, -best.fun - np.log(np.hypot(values - origin, width)).sum()
