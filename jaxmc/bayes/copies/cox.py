"""Cox's proportional hazards, with Breslow's baseline."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_RIDGE = 0.5  # events' worth of prior at zero, for a level that has none
_STEPS, _CLOSE = 25, 1e-2  # of Newton's method, and the gain at which it stops
LARGEST_SCORE = 30


class Risks(NamedTuple):
    """Rows in the order of their times."""

    X: NDArray  # predictors, rows
    times: NDArray
    events: NDArray

    def jumps(self, slopes: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Each row's relative hazard, the baseline's rise at its event, and its height there."""
        relative = np.exp((slopes @ self.X).clip(-LARGEST_SCORE, LARGEST_SCORE))
        rises = self.events / self._from_then_on(relative)
        last = np.searchsorted(self.times, self.times, "right") - 1
        return relative, rises, np.cumsum(rises)[last]

    def log_likelihood(self, slopes: NDArray) -> float:
        relative, rises, _ = self.jumps(slopes)
        return float(np.log((relative * rises)[self.events]).sum() - _RIDGE * slopes @ slopes / 2)

    def likeliest(self, slopes: NDArray | None = None) -> tuple[NDArray, NDArray]:
        """The slopes, from these if given, and their information matrix."""
        slopes = np.zeros(len(self.X)) if slopes is None else slopes
        for _ in range(_STEPS):
            relative, rises, baseline = self.jumps(slopes)
            expected = relative * baseline
            means = (self._from_then_on(self.X * relative) * rises)[:, self.events]
            information = (self.X * expected) @ self.X.T - means @ means.T
            information += _RIDGE * np.eye(len(slopes))
            gradient = self.X @ (self.events - expected) - _RIDGE * slopes
            step, before = np.linalg.solve(information, gradient), self.log_likelihood(slopes)
            while step @ gradient > _CLOSE and self.log_likelihood(slopes + step) < before:
                step /= 2
            slopes = slopes + step
            if not step @ gradient > _CLOSE:
                break
        return slopes, information

    def _from_then_on(self, values: NDArray) -> NDArray:
        sums = np.cumsum(values[..., ::-1], axis=-1)[..., ::-1]
        return sums[..., np.searchsorted(self.times, self.times)]
