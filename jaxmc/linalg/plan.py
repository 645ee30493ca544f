"""Packs lines (the rows of A, or its columns) of very different lengths into equal blocks.

A block is a fixed number of lanes that advance together, `unroll` entries at a step. Lines of
similar length share a block, and a long line is dealt over several lanes of one block. So skewed
data pads little, and one compiled loop serves every block.
"""

from typing import NamedTuple

import numpy as np
from jax import Array
from numpy.typing import NDArray

PACE_BITS = 10

# What a lane costs beyond its entries, and a row of the other factor's table fetched from main
# memory, both in units of one entry.
_LANE_COST = 24
_FETCH_COST = 6


class Plan(NamedTuple):
    """Which entries each lane reads. The first six fields are [blocks, lanes]."""

    line: Array  # the lane's line, or the number of lines if it is idle
    head: Array  # the first lane of that line
    first: Array  # the position of the lane's first entry
    stride: Array  # the distance to its next one
    count: Array  # type: ignore[assignment]  # how many it reads
    pace: Array  # entries per slot, in units of 2**-PACE_BITS
    steps: Array  # [blocks, 2]: the block's range of steps
    block: Array  # [steps]: the block of each step
    used: Array  # [1]: blocks in use; the rest round the shape up

    def room(self, large: bool) -> tuple[int, ...]:
        """The rounded numbers of blocks and steps to make room for."""
        blocks, steps = max(len(self.line), 8), max(len(self.block), 32)
        steps = round_up(steps, 64, vast=1 << 11) if large else round_up(steps, 1 << 10)
        return round_up(blocks, 64), steps

    def padded(self, room: tuple[int, ...]) -> "Plan":
        """The same plan with room for more blocks and steps, which the loop never reaches."""
        blocks, steps = room
        sizes = [blocks] * 7 + [steps, 1]
        pads = ((x, size - len(x)) for x, size in zip(self, sizes, strict=True))
        return Plan._make(np.pad(x, [(0, more)] + [(0, 0)] * (x.ndim - 1)) for x, more in pads)


def round_up(size: int, small: int, vast: int = 1 << 24) -> int:
    """A nearby size from a short list, so that similar problems share compiled code.

    A power of two up to `small`, and at most an eighth too large beyond it. Past `vast`, where
    memory matters more than compiling, it is at most a sixty-fourth too large.
    """
    if size <= small:
        return 1 << max(size - 1, 0).bit_length()
    grain = 1 << max(size.bit_length() - (4 if size <= vast else 7), 0)
    return -(-size // grain) * grain


def make_plan(
    counts: NDArray, lines: NDArray, shape: tuple[int, int], lanes: int, unroll: int
) -> Plan:
    """Plan the given lines. Line i owns the counts[i] entries after those of the lines before."""
    firsts = np.cumsum(counts) - counts
    queue = lines[np.argsort(-counts[lines], kind="stable")]
    blocks: list[NDArray] = []
    lengths = []
    while len(queue) or not blocks:
        length, parts = _best_block(counts[queue[:lanes]], shape[1], lanes, unroll)
        taken, queue = queue[: len(parts)], queue[len(parts) :]
        line, stride = np.repeat(taken, parts), np.repeat(parts, parts)
        head = np.repeat(np.cumsum(parts) - parts, parts)
        turn = np.arange(len(line)) - head
        count = -(-(counts[line] - turn) // stride)
        # Gaps are spread along the lane, so that all lanes read the same stretch of the other
        # factor at about the same time, while it is in the cache.
        pace = -(-(count << PACE_BITS) // max(length, 1))
        block = np.zeros((6, lanes), np.int32)
        block[0], block[1] = shape[0], np.arange(lanes)
        block[:, : len(line)] = line, head, firsts[line] + turn, stride, count, pace
        blocks.append(block)
        lengths.append(length // unroll)
    ends = np.cumsum(lengths)
    steps = np.stack([ends - lengths, ends], axis=1).astype(np.int32)
    owners = np.repeat(np.arange(len(blocks), dtype=np.int32), lengths)
    return Plan._make([*np.stack(blocks, axis=1), steps, owners, np.array([len(blocks)], np.int32)])


def _best_block(counts: NDArray, others: int, lanes: int, unroll: int) -> tuple[int, NDArray]:
    """The lane length that does most entries per unit of cost, and the lanes each line gets."""
    if not counts.any():
        return 0, np.ones(len(counts), np.int64)
    lengths = np.unique(-(-counts[0] // (unroll * 2 ** np.arange(lanes.bit_length())))) * unroll
    parts = np.maximum(-(-counts // lengths[:, None]), 1)
    fits = np.cumsum(parts, axis=1) <= lanes
    entries = (fits * counts).sum(axis=1)
    cost = lanes * (lengths + _LANE_COST) + _FETCH_COST * np.minimum(entries, others)
    best = np.argmax(entries / cost)
    return int(lengths[best]), parts[best, fits[best]]
