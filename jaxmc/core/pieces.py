"""Cuts lines into pieces of equal length, for the kernels of an accelerator.

There every step of a loop has a fixed cost, and a loop whose length the compiler does not know
waits for the host at each step. So the blocks are few and large, and all have the same shape.
Equal pieces are the idea of ALX (Mehta et al. 2021).
"""

from dataclasses import dataclass, field, replace

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxmc.core.plan import round_up

TILE = 128  # a TPU pads an array's last axis to a multiple of this
BLOCK_LINES = 1 << 17  # their systems take a quarter of a gigabyte at rank 20
_SHORTEST, _LONGEST = 4, 128  # entries in a piece
_PIECES_IN_A_LINE = 8  # at least, on average, so that at most a sixteenth of the slots is padding


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pieces:
    """Which entries each piece reads. The arrays but the first are [blocks, pieces]."""

    line: Array | NDArray  # [blocks, places]: the line, or the number of lines if the place is idle
    place: Array | NDArray  # of the piece's line in its block, in ascending order
    first: Array | NDArray  # the position of the piece's first entry
    count: Array | NDArray  # how many it reads
    length: int = field(metadata={"static": True})  # the most that any reads

    def room(self, large: bool) -> tuple[int, ...]:
        """The rounded number of pieces to make room for."""
        pieces = max(self.place.shape[1], TILE)
        return (round_up(pieces, 8 * TILE, vast=1 << 14) if large else round_up(pieces, 1 << 13),)

    def padded(self, room: tuple[int, ...]) -> "Pieces":
        """The same plan with more pieces, which read nothing."""
        more = (0, 0), (0, room[0] - self.place.shape[1])
        place = np.pad(self.place, more, constant_values=self.line.shape[1] - 1)
        first, count = np.pad(self.first, more), np.pad(self.count, more)
        return replace(self, place=place, first=first, count=count)


def cut_lines(counts: NDArray, lines: NDArray, places: int, mean_count: float) -> Pieces:
    """Cut the given lines. Line i owns the counts[i] entries after those of the lines before.

    There is room for `places` lines. They are dealt over the blocks longest first, so that skewed
    data fills all blocks alike.
    """
    length = 2 ** int(np.log2(np.clip(mean_count / _PIECES_IN_A_LINE, _SHORTEST, _LONGEST)))
    blocks = -(-places // BLOCK_LINES)
    dealt = np.full(places + -places % blocks, len(counts), np.int32)
    dealt[: len(lines)] = lines[np.argsort(-counts[lines], kind="stable")]
    line = np.ascontiguousarray(dealt.reshape(-1, blocks).T)

    counts = np.append(counts, 0)  # for the idle places
    firsts, needed = np.cumsum(counts) - counts, -(-counts[line] // length)
    place, first, count = np.zeros((3, blocks, needed.sum(axis=1).max()), np.int32)
    place[:] = line.shape[1] - 1
    for block, parts in enumerate(needed):
        places_used = np.repeat(np.arange(len(parts)), parts)
        own, used = line[block, places_used], len(places_used)
        skipped = length * (np.arange(used) - np.repeat(np.cumsum(parts) - parts, parts))
        place[block, :used] = places_used
        first[block, :used] = firsts[own] + skipped
        count[block, :used] = np.minimum(counts[own] - skipped, length)
    return Pieces(line, place, first, count, length)
