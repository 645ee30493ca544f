"""A matrix's entries in standard units, and their pattern."""

from dataclasses import replace

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from jaxmc.bayes.links import Links
from jaxmc.data.triplets import Triplets, with_weight
from jaxmc.data.types import Sparse
from jaxmc.linalg.kernels import make_blocks
from jaxmc.runtime.compiling import compiled

blocks_of = compiled()(make_blocks)


def standard_entries(given: Triplets, links: Links) -> Triplets:
    """In standard units. A constant column says nothing about a row, so it gets no weight."""
    given = replace(given, values=links.standard(given.values, given.cols))
    if links.scale.all():
        return given
    weights = 1.0 if given.weights is None else given.weights
    return replace(given, weights=weights * (links.scale[given.cols] != 0))


def mask_of(given: Triplets) -> Sparse:
    given = with_weight(given)
    starts = np.searchsorted(given.rows, np.arange(given.shape[0] + 1)).astype(np.int32)
    ones = np.ones(len(given.rows), np.float32)
    return scipy.sparse.csr_array((ones, given.cols, starts), given.shape)


_UNLIKE = 10  # columns whose spreads differ this much are taken to have different units
_ENOUGH = 20  # entries from which a column's spread is trusted


def matrix_scales(given: Triplets) -> tuple[NDArray, NDArray]:
    """One centre and scale for all, unless the columns evidently have units of their own."""
    if given.weights is not None and given.weights.any():
        given = with_weight(given)
    cols, values, m = given.cols, given.values.astype(np.float64), given.shape[1]
    counts = np.bincount(cols, minlength=m)
    overall = values.std() * (np.ptp(values) > 0)
    means = np.bincount(cols, values, m) / np.maximum(counts, 1)
    spreads = np.sqrt(np.bincount(cols, (values - means[cols]) ** 2, m) / np.maximum(counts, 1))
    varies = (counts > 1) & (spreads > 1e-12 * np.abs(means))
    sure = spreads[varies & (counts >= _ENOUGH)]
    if not len(sure) or max(sure.max(), overall) < _UNLIKE * np.quantile(sure, 0.1):
        return np.full(m, values.mean()), np.full(m, overall)
    spreads = np.where(varies, spreads, np.where(counts >= _ENOUGH, 0, np.median(sure)))
    return np.where(counts > 0, means, np.median(means[counts > 0])), spreads
