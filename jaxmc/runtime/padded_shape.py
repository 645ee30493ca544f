"""The few sizes that an automatic fit is padded to, so that nearby shapes run the same programs.

A spare row or column has no entries and zeros for side information, so its factors stay zero.
"""

from typing import NamedTuple

import numpy as np
from jax import Array
from numpy.typing import ArrayLike, NDArray

# Below this many entries compiling costs more than running, so blocks are small and the solves
# take the slower but more accurate route.
LARGE = 1 << 20
FEW_CELLS = 1 << 18  # up to here the dense kernel compiles and runs sooner at any density
_LEAST_LINES, _LEAST_FEATURES = 32, 8
_DOUBLING = 256  # up to here sizes are powers of two


class PaddedShape(NamedTuple):
    rows: int
    cols: int
    entries: int

    @classmethod
    def of(cls, shape: tuple[int, int], count: int) -> "PaddedShape":
        n, m = (_rounded(size, _LEAST_LINES, count >= LARGE) for size in shape)
        least = min(n * m, FEW_CELLS) // 4
        return cls(n, m, _rounded(count, least, True) if count >= LARGE else _doubled(count, least))


class TrueShape(NamedTuple):
    """The sizes of an axis before padding."""

    lines: Array
    features: Array  # the columns of its side information


def padded_features(count: int, large: bool) -> int:
    return count if large else _rounded(count, _LEAST_FEATURES, False)


def widened(array: ArrayLike, *shape: int, fill: float = 0) -> NDArray:
    more = [(0, room - size) for room, size in zip(shape, np.shape(array), strict=True)]
    return np.pad(array, more, constant_values=fill)


def _doubled(size: int, least: int) -> int:
    return 1 << (max(size, least) - 1).bit_length()


def _rounded(size: int, least: int, large: bool) -> int:
    """At most a sixteenth more for a large problem. Else a power of two, or halfway between two."""
    if size <= _DOUBLING and not large:
        return _doubled(size, least)
    grain = max(_doubled(size, 1) // (32 if large else 4), 1)
    return -(-size // grain) * grain
