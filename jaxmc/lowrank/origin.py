"""Data far from zero, such as timestamps, is moved near it in float64, before float32 rounds it.

That changes nothing for a fit that centres the data anyway, and only such a fit does it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxmc.answers.row_matching import fingerprints
from jaxmc.data.triplets import Triplets
from jaxmc.lowrank.settings import Settings

_FAR = 4e3  # spreads; float32 then keeps a value to about a four-thousandth of one
_SAMPLE = 100_000


class Origin(NamedTuple):
    """What has been taken off the data. Y's own is in its schema."""

    columns: NDArray | None = None  # of A, each a number of the fit's type
    fingerprints: NDArray | None = None  # of the rows as they were given
    of_sides: bool = False

    def allows(self, offsets: str, standardize: str) -> bool:
        """Whether these settings centre all that was moved."""
        if self.of_sides and "none" in (offsets, standardize):
            return False
        if self.columns is None:
            return True
        is_pooled = offsets == "both" and standardize != "both"
        return offsets != "none" and not (is_pooled and np.ptp(self.columns))


def may_centre(settings: Settings | None) -> bool:
    """Settings that are None are still to be chosen."""
    return settings is not None and settings.offsets != "none" and settings.unobserved is None


def moved_entries(given: Triplets, settings: Settings, dtype: np.dtype) -> tuple[Triplets, Origin]:
    """One origin serves all columns if it can, since their offsets may share a centre."""
    some, m = slice(None, None, 1 + len(given.rows) // _SAMPLE), given.shape[1]
    values, cols = given.values[some].astype(np.float64), given.cols[some]
    counts = np.maximum(np.bincount(cols, minlength=m), 1)
    means = np.bincount(cols, values, m) / counts
    spreads = np.sqrt(np.bincount(cols, (values - means[cols]) ** 2, m) / counts)
    if np.ptp(values) and abs(values.mean()) > _FAR * values.std():
        origin = np.full(m, values.mean())
    else:
        origin = far_means(means, spreads * (counts > 2))
    found = Origin(origin.astype(dtype).astype(np.float64))
    if not origin.any() or not found.allows(
        settings.offsets or "both", settings.standardize or "both"
    ):
        return given, Origin()
    assert found.columns is not None
    moved = replace(given, values=given.values - found.columns[given.cols])
    return moved, found._replace(fingerprints=fingerprints(given, given.shape[0]))


def side_origin(values: NDArray) -> tuple[float, ...]:
    """For each column of Y, or for none."""
    stride = 1 + values.size // _SAMPLE
    some = np.ma.masked_invalid(values[::stride].astype(np.float64))
    origin = far_means(some.mean(axis=0).filled(0), some.std(axis=0).filled(0))
    return tuple(origin.tolist()) if origin.any() else ()


def far_means(means: NDArray, spreads: NDArray) -> NDArray:
    """Zero for the others. A constant is no harder to hold than zero is."""
    is_far = (np.abs(means) > _FAR * spreads) & (spreads > 1e-14 * np.abs(means))
    return np.where(is_far, means, 0)
