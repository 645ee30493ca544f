"""How much to sample: the rank, the clusters, and the chains' number and length."""

from typing import NamedTuple

import numpy as np

from jaxmc.data.triplets import Triplets

MOST_RANK = 100
RANK = 20
CLUSTERS = 40


class Sizes(NamedTuple):
    rank: int
    clusters: int  # zero for a plain prior on the rows
    chains: int
    warm_up: int
    draws: int  # sweeps of each chain after the warm-up
    pilot: int  # sweeps of a table's first run


def choose_sizes(
    entries: Triplets, is_table: bool, rank: int | None, draws: int | None, chains: int | None
) -> Sizes:
    """Larger data gets fewer sweeps: its posterior is narrower, and its sweeps cost more."""
    n, m = entries.shape
    rank = rank or max(min(RANK, n, m - 1), 1)
    if is_table:
        work = n * (rank + 10) ** 3
        chains = chains or (4 if work < 2e8 else 2)
        draws = draws or int(np.clip(3e9 / work, 50, 200)) // 10 * 10
        clusters = int(np.clip(n**0.5, 1, CLUSTERS))
        return Sizes(
            rank, clusters, chains, max(draws // 2, 10), draws, int(np.clip(draws // 2, 10, 60))
        )
    work = len(entries.rows) + 20 * (n + m)
    draws = draws or int(np.clip(2e7 / work, 50, 300)) // 10 * 10
    return Sizes(rank, 0, chains or 2, max(draws // 3, 10), draws, 0)
