"""The sizes that the data itself suggests for λ and γ, so that a search is free of units."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxmc.data.triplets import Triplets
from jaxmc.lowrank.axes import Axis
from jaxmc.lowrank.problem import Problem


class Scales(NamedTuple):
    gamma: float  # shrinks to zero what pure noise with A's variance would fit
    # For each axis: makes a cell of its side information count as much as an entry of A
    weights: tuple[float, ...]
    spread: NDArray  # of A, in its own units; for each column, if they are scaled


def weights_of(triplets: Triplets) -> NDArray:
    return (
        np.ones(len(triplets.rows)) if triplets.weights is None else triplets.weights.astype(float)
    )


def column_moments(triplets: Triplets) -> tuple[NDArray, NDArray]:
    """Each column's weighted mean and variance. An empty column takes the overall mean."""
    cols, values, m = triplets.cols, triplets.values.astype(np.float64), triplets.shape[1]
    weights = weights_of(triplets)
    totals = np.bincount(cols, weights, m)
    overall = np.full(m, weights @ values / max(totals.sum(), 1e-300))
    means = np.divide(np.bincount(cols, weights * values, m), totals, overall, where=totals > 0)
    squares = np.bincount(cols, weights * (values - means[cols]) ** 2, m)
    return means, squares / np.where(totals > 0, totals, 1)


def natural_scales(triplets: Triplets, problem: Problem) -> Scales:
    """For these entries, in the scaled units of `problem`."""
    (n, m), cols, weights = triplets.shape, triplets.cols, weights_of(triplets)
    means, variances = column_moments(triplets)
    scale = np.asarray(problem.units.scale, np.float64)[cols]
    inverse = np.divide(1, scale**2, np.zeros_like(scale), where=scale != 0)
    size = np.mean(means[cols] ** 2 * inverse)
    variance = variances[cols] * inverse
    if problem.unobserved is not None:  # the entries stand out from zeros, not from their means
        variance = triplets.values.astype(np.float64) ** 2
    if variance.mean() <= 1e-12 * size:  # constant columns: go by the size of the values
        variance = np.full(len(cols), 1e-6 * size or 1.0)
    gamma = 2 * np.sqrt(weights**2 @ variance) * (n**-0.5 + m**-0.5)
    typical = np.mean(weights * variance)
    units = np.asarray(problem.units.scale, np.float64)[:m]
    spread = np.sqrt(variance.mean()) * (np.where(units > 0, units, 1) if np.any(units != 1) else 1)
    return Scales(float(gamma), tuple(float(typical / _variance(x)) for x in problem.axes), spread)


def _variance(axis: Axis) -> float:
    if (side := axis.side) is None:
        return 1.0
    gaps = side.present is not None and ~np.asarray(side.present)
    Y = np.ma.masked_array(side.values, gaps, float)
    Y = Y if axis.used is None else Y[: axis.used.lines, : axis.used.features]
    return float(Y.var(axis=0).filled(0).mean()) or 1.0
