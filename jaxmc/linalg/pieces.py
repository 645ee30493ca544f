"""Cuts lines into pieces of equal length, for the kernels of an accelerator.

There every step of a loop has a fixed cost, and a loop whose length the compiler does not know
waits for the host at each step. So all blocks have the same shape, and a kernel takes as many at
once as memory allows. Equal pieces are the idea of ALX (Mehta et al. 2021).
"""

from dataclasses import dataclass, field

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxmc.linalg.plan import round_up

_TILE = 128  # a TPU pads an array's last axis to a multiple of this
_BLOCK_PIECES = 1 << 15  # their Gram matrices take 0.6 GB at rank 64
_LENGTHS = 4, 8, 16, 24  # a GPU sums fewer than 32 terms in one thread, as it gathers them
_PIECES_IN_A_LINE = 8  # at least, on average, so that at most a sixteenth of the slots is padding
_NO_LINE = np.iinfo(np.int32).max
_LONG_LINES = 64  # for each block; any other line is too short to unbalance one


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pieces:
    """Which entries each piece reads. The arrays but the first are [blocks, pieces]."""

    line: Array | NDArray  # [blocks, places]: the line; past the last if the place is idle
    place: Array | NDArray  # of the piece's line in its block, in ascending order
    first: Array | NDArray  # the position of the piece's first entry
    count: Array | NDArray  # how many it reads
    length: int = field(metadata={"static": True})  # the most that any reads

    def room(self, large: bool) -> tuple[int, ...]:
        """The rounded numbers of places and pieces to make room for."""
        (blocks, places), pieces = self.line.shape, max(self.place.shape[1], _TILE)
        pieces = round_up(pieces, 8 * _TILE, vast=1 << 13) if large else round_up(pieces, 1 << 13)
        return places if blocks == 1 else round_up(places, 8), pieces

    def padded(self, room: tuple[int, ...]) -> "Pieces":
        """The same plan with more places, which are idle, and more pieces, which read nothing."""

        def filled(x: Array | NDArray, size: int, fill: int) -> NDArray:
            return np.pad(x, ((0, 0), (0, size - x.shape[1])), constant_values=fill)

        places, pieces = room
        line, place = filled(self.line, places, _NO_LINE), filled(self.place, pieces, places - 1)
        first, count = filled(self.first, pieces, 0), filled(self.count, pieces, 0)
        return Pieces(line, place, first, count, self.length)


def cut_lines(counts: NDArray, lines: NDArray, total: int, longest: int, devices: int) -> Pieces:
    """Cut the given lines. Line i owns the counts[i] entries after those of the lines before.

    `total` and `longest` count the entries of all devices, which thus agree on the blocks.
    """
    fitting = (x for x in _LENGTHS if x * _PIECES_IN_A_LINE * len(counts) <= total)
    length = max(fitting, default=_LENGTHS[0])
    pieces = max(total / length, len(counts)) / devices
    wanted, most = np.log2([pieces / _BLOCK_PIECES, pieces * length / max(longest, 1)])
    blocks = 2 ** int(max(min(np.ceil(wanted), most), 0))
    dealt = _deal(np.maximum(-(-counts[lines] // length), 1), blocks)
    members = np.bincount(dealt, minlength=blocks)
    line = np.full((blocks, max(members.max(), 1)), len(counts), np.int32)
    line[np.arange(line.shape[1]) < members[:, None]] = lines[np.argsort(dealt, kind="stable")]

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


def _deal(sizes: NDArray, blocks: int) -> NDArray:
    """Each line's block. The longest go to the emptiest, and the rest fill up in a random order."""
    long, short = np.split(np.argsort(-sizes, kind="stable"), [_LONG_LINES * blocks])
    dealt, totals = np.zeros(len(sizes), np.int32), np.zeros(blocks, np.int64)
    for line in long:
        dealt[line] = totals.argmin()
        totals[dealt[line]] += sizes[line]
    short, room = np.random.default_rng(0).permutation(short), sizes.sum() / blocks - totals
    dealt[short] = np.searchsorted(np.cumsum(room.clip(0))[:-1], np.cumsum(sizes[short]))
    return dealt
