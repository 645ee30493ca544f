"""What is known of each latent value of a table, on the host."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxmc.bayes.censoring import within
from jaxmc.bayes.conditionals.latent import CellLimits


class HostLimits(NamedTuple):
    """A table's cells, by latent column and then by row."""

    low: NDArray  # infinite in the gaps
    high: NDArray
    weights: NDArray  # zero in the gaps
    chosen: NDArray

    @classmethod
    def of(cls, cells: CellLimits) -> "HostLimits":
        low, high, weights = (np.array(np.transpose(x), np.float64, order="C") for x in cells[:3])
        chosen = np.zeros(low.shape, bool) if cells.chosen is None else np.array(cells.chosen).T
        is_level = np.asarray(cells.is_level)[:, None]
        return cls(low, high, weights, chosen).without((weights == 0) | is_level, weights)

    def without(self, cells: NDArray, weights: NDArray) -> "HostLimits":
        """With no limits on these cells."""
        low, high = np.where(cells, -np.inf, self.low), np.where(cells, np.inf, self.high)
        return HostLimits(low, high, weights, self.chosen)

    def draw(
        self,
        z: NDArray,
        j: int,
        own: NDArray,
        mean: NDArray,
        spread: NDArray,
        rng: np.random.Generator,
    ) -> NDArray:
        """Latent column j anew. `own` lists those of its category, if it is a level."""
        low, high, found = self.low[j], self.high[j], z[j].copy()
        if len(own) > 1:
            rival, is_below = z[own[own != j]].max(axis=0), (self.weights[j] > 0) & ~self.chosen[j]
            low, high = np.where(self.chosen[j], rival, low), np.where(is_below, rival, high)
        free = np.flatnonzero(low < high)
        found[free] = within(mean[free], spread[free], low[free], high[free], rng.random(len(free)))
        return found
