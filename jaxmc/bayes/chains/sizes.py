"""How much to sample: the rank, the clusters, and the chains' number and length."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxmc.bayes.conditionals.features import Features

RANK, MOST_RANK = 20, 100  # unless one is given, and if one is
CLUSTERS = 40  # at most

# A sweep's work is counted in entries for a matrix, and in multiplications for a table.
_LINE_COST = 20  # solving for a matrix's line costs about as much as this many of its entries
_TABLE_SPARSE_COST = 200  # for each stored cell of a sparse Y, over its conjugate gradients
_EFFECTS_COST = 450  # for each cell of a table with groups or a time, as timed at 100 columns
_MATRIX_BUDGET, _TABLE_BUDGET = 2e7, 3e9  # the work of a chain's draws: some seconds on one core
_LARGE_TABLE = 2e8  # work from which two chains do in place of four
_LEAST_DRAWS, _LEAST_WARM_UP = 50, 10  # however large the data
_MOST_TABLE_DRAWS, _MOST_WITH_EFFECTS = 200, 140  # the effects have had a run of their own
_LEAST_OF_EFFECTS = 100  # sweeps, for a random walk in five parameters to find its way
_ENOUGH_PILOT = 60  # sweeps that a first run may always take, if the warm-up is as long
_MOST_PILOT = 120  # sweeps; beyond that, which cells were held out matters more than its length
_LEG, _USUAL_DRAWS = 10, 240  # sweeps between regroupings, at so many draws; more in a longer chain
_TO_REGROUP = 100  # the fewest draws that repay it; twice as many with effects, which follow slowly
_SETTLED_SWEEPS, _SETTLED_DRAWS = 8, 6  # one in so many comes before the first regrouping


class Sizes(NamedTuple):
    rank: int
    clusters: int  # zero for a plain prior on the rows
    chains: int
    warm_up: int
    draws: int  # sweeps of each chain after the warm-up
    pilot: int  # sweeps of a table's first run
    leg: int = 0  # sweeps from one regrouping of a table's rows to the next; zero for none

    @property
    def settled(self) -> int:
        """The draws before the first regrouping."""
        rest = self.draws - self.draws // _SETTLED_SWEEPS
        return self.draws - rest // self.leg * self.leg if self.leg else self.draws

    def regroups(self) -> NDArray:
        """For each sweep, whether it starts from new clusters."""
        found = np.zeros(self.warm_up + self.draws, bool)
        found[self.warm_up + self.settled :: max(self.leg, 1)] = True
        return found

    def kept(self, most: int) -> NDArray:
        """The sweeps whose draws go in a chain's stack: settled ones, then the last of each leg."""
        settled, others = np.split(self.warm_up + np.arange(self.draws), [self.settled])
        if not self.leg:
            return _evenly(settled, most)
        settled = _evenly(settled, max(most // _SETTLED_DRAWS, 1))
        legs, most = others.reshape(-1, self.leg), most - len(settled)
        each = np.clip(-(-most // len(legs)), 1, self.leg // 2)
        return np.append(settled, _evenly(legs[:, -each:].ravel(), most))

    @property
    def effects_warm_up(self) -> int:
        """Sweeps of a table's effects on their own, which cost a fraction of a whole one."""
        return max(self.draws, _LEAST_OF_EFFECTS)


def matrix_sizes(
    shape: tuple[int, ...],
    entries: int,
    features: tuple[Features, ...],
    rank: int | None,
    draws: int | None,
    chains: int | None,
) -> Sizes:
    """Larger data gets fewer sweeps: its posterior is narrower, and its sweeps cost more."""
    work = entries + _LINE_COST * sum(shape) + _sparse_size(features)
    draws = draws or _affordable(_MATRIX_BUDGET / work, most=300)
    warm_up = max(draws // 3, _LEAST_WARM_UP)  # It starts nearer than a table's mixture does.
    return Sizes(rank or _rank(*shape), 0, chains or 2, warm_up, draws, pilot=0)


def table_sizes(
    shape: tuple[int, ...],
    entries: int,
    features: tuple[Features, ...],
    rank: int | None,
    draws: int | None,
    chains: int | None,
    effects: bool = False,
) -> Sizes:
    (n, m), rank, sparse = shape, rank or _rank(*shape), _sparse_size(features)
    work = n * (rank + 10) ** 3 + _TABLE_SPARSE_COST * sparse + _EFFECTS_COST * n * m * effects
    most = _MOST_WITH_EFFECTS if effects else _MOST_TABLE_DRAWS
    asked, draws = draws, draws or _affordable(_TABLE_BUDGET / work, most)
    warm_up, leg = max(draws // 2, _LEAST_WARM_UP), 0
    is_full = 2 * entries >= n * m  # With fewer values, clusters take too long to form again.
    if is_full and draws >= _TO_REGROUP * (1 + effects):
        draws = asked or draws * 6 // 5  # with the sweeps that a shorter warm-up saves
        warm_up = max(draws // 4, _TO_REGROUP // 2)
        leg = int(_LEG * max(draws / _USUAL_DRAWS, 1) ** 0.5)
    pilot = max(int(_TABLE_BUDGET / 2 / work), min(warm_up, _ENOUGH_PILOT))
    # With few values the chain settles slowly, and a short run cannot tell if intervals are wide.
    pilot = min(pilot, warm_up + draws, _MOST_PILOT if is_full and not effects else pilot)
    return Sizes(
        rank,
        clusters=cluster_count(n),
        chains=chains or (4 if work < _LARGE_TABLE else 2),
        warm_up=warm_up,
        draws=draws,
        pilot=max(pilot // 2, _LEAST_WARM_UP) if effects else pilot,  # for twice the starts
        leg=leg,
    )


def cluster_count(rows: int) -> int:
    return int(np.clip(rows**0.5, 1, CLUSTERS))


def _rank(n: int, m: int) -> int:
    return max(min(RANK, n, m - 1), 1)


def _sparse_size(features: tuple[Features, ...]) -> int:
    """The columns and the stored cells of sparse side information."""
    return sum(len(x.squares) + len(x.sparse.rows) for x in features if x.sparse)


def _affordable(draws: float, most: int) -> int:
    return int(np.clip(draws, _LEAST_DRAWS, most)) // 10 * 10


def _evenly(sweeps: NDArray, most: int) -> NDArray:
    """The last of each of so many equal runs."""
    count = min(most, len(sweeps))
    return sweeps[-(-np.arange(1, count + 1) * len(sweeps) // max(count, 1)) - 1]
