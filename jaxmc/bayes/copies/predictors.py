"""A table's columns as an analyst would use them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxmc.bayes.links import WILD, Links
from jaxmc.data.columns.kinds import skewness
from jaxmc.data.triplets import Triplets

_SKEWED = 0.7
_LOWEST = 4  # standard deviations of a logarithm, which stand for a draw of zero


class Predictors(NamedTuple):
    """One for each latent column: a number in standard units, or a level's dummy. Then comes the
    logarithm of each skewed amount, without which a plain relation would look like a curved one."""

    links: Links
    source: NDArray  # the latent column of each
    logs: dict[int, tuple[float, float, float]]  # by latent column: its shift, centre and scale

    @classmethod
    def of(cls, links: Links, entries: Triplets) -> "Predictors":
        logs = {}
        for column in np.flatnonzero(~links.discrete & (links.levels == 0) & (links.scale != 0)):
            values = entries.values[entries.cols == column].astype(np.float64)
            if len(values) and values.min() >= 0 and np.ptp(values) and skewness(values) > _SKEWED:
                shift = 0.0 if values.min() else np.quantile(values[values > 0], 0.1)
                found = np.log(values + shift)
                logs[int(links.first[column])] = shift, found.mean(), found.std()
        return cls(links, np.array([*range(len(links.variable)), *logs]), logs)

    def made_of(self, latent_columns: NDArray) -> NDArray:
        return np.flatnonzero(np.isin(self.source, latent_columns))

    def values(self, j: int, column: int, latent: NDArray) -> NDArray:
        """Those that are made of a column, from its latent values. j is among these."""
        if len(latent) > 1:
            return 1.0 * (latent == latent.max(axis=0))
        links, at = self.links, np.array(column)
        values = links.values(links.snapped(latent, at), at)
        found = links.standard(values, at)
        if j in self.logs:
            shift, centre, scale = self.logs[j]
            logs = (np.log(np.maximum(values + shift, 1e-300)) - centre) / scale
            found = np.concatenate([found, logs.clip(min=-_LOWEST)])
        return found.clip(-WILD, WILD)
