"""How much to sample: the rank, the clusters, and the chains' number and length."""

from typing import NamedTuple

import numpy as np

RANK, MOST_RANK = 20, 100  # unless one is given, and if one is
CLUSTERS = 40  # at most


class Sizes(NamedTuple):
    rank: int
    clusters: int  # zero for a plain prior on the rows
    chains: int
    warm_up: int
    draws: int  # sweeps of each chain after the warm-up
    pilot: int  # sweeps of a table's first run


def choose_sizes(
    shape: tuple[int, int],
    entries: int,
    sparse: int,
    is_table: bool,
    rank: int | None,
    draws: int | None,
    chains: int | None,
) -> Sizes:
    """Larger data gets fewer sweeps: its posterior is narrower, and its sweeps cost more.

    `sparse` counts the columns and the stored cells of sparse side information.
    """
    n, m = shape
    rank = rank or max(min(RANK, n, m - 1), 1)
    if not is_table:
        work = entries + 20 * (n + m) + sparse
        draws = draws or int(np.clip(2e7 / work, 50, 300)) // 10 * 10
        return Sizes(rank, 0, chains or 2, warm_up(draws), draws, 0)
    work = n * (rank + 10) ** 3 + 200 * sparse
    draws = draws or int(np.clip(3e9 / work, 50, 200)) // 10 * 10
    clusters, half = int(np.clip(n**0.5, 1, CLUSTERS)), max(draws // 2, 10)
    pilot = min(half + draws, max(int(1.5e9 / work), min(half, 60)))
    return Sizes(rank, clusters, chains or (4 if work < 2e8 else 2), half, draws, pilot)


def warm_up(draws: int) -> int:
    """For a matrix, which starts nearer its posterior than a table's mixture does."""
    return max(draws // 3, 10)
