"""The regression of what a draw leaves of one column on the rest of the row, with a flat prior."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_ROWS_PER_SLOPE, LEAST_ROWS = 3, 8  # counted as if they were complete
_CLEAR = 2.5  # standard errors, for a slope among more than the rows can bear
RIDGE = 0.1  # rows' worth of prior at zero, so that dummies and copies of a column have a solution
_ROWS_PER_FREE_SLOPE = 30  # so that σ² is never more than 3% too small


class Slopes(NamedTuple):
    predictors: NDArray  # their positions
    seen: NDArray  # which rows have the column
    df: float  # of σ²

    def on_all_rows(self) -> "Slopes":
        return Slopes(self.predictors, np.ones_like(self.seen), self.df + np.sum(~self.seen))

    def draw(
        self,
        predictors: NDArray,
        z: NDArray,
        mean: NDArray,
        spread: NDArray,
        rng: np.random.Generator,
    ) -> tuple[NDArray, float]:
        """δᵀx for every row, and σ, where z = mean + δᵀx + σ · spread · ε. x includes the mean."""
        X, inverse = np.vstack([predictors[self.predictors], mean]), self.seen / spread
        weighted, scores = X * inverse, (z - mean) * inverse
        ridge = RIDGE * np.mean(inverse[self.seen] ** 2) * np.eye(len(X))
        root = np.linalg.cholesky(weighted @ weighted.T + ridge)
        explained = np.linalg.solve(root, weighted @ scores)
        factor = (
            max((scores @ scores - explained @ explained) / rng.chisquare(self.df), 1e-12) ** 0.5
        )
        return np.linalg.solve(root.T, explained + factor * rng.standard_normal(len(X))) @ X, factor


def choose_slopes(
    predictors: NDArray, seen: NDArray, j: int, own: NDArray, scores: NDArray, most: int
) -> Slopes | None:
    """For latent column j: all predictors if they are at `most` so many and its rows can bear them,
    or else those that clearly predict its `scores`. None if it has no gap, or too few rows.

    The predictors are the table's, which `seen` describes, and then a constant and any
    features. `own` lists those to leave out.
    """
    count, chosen = int(seen[j].sum()), np.setdiff1d(np.arange(len(predictors)), own)
    if count in (0, len(scores)):
        return None
    shares = np.append(seen[:, seen[j]].mean(axis=1), np.ones(len(predictors) - len(seen)))
    rows = count * np.mean(shares[chosen][shares[chosen] > 0]) ** 2
    if rows < LEAST_ROWS:
        return None
    if len(chosen) > (most := min(int(rows / _ROWS_PER_SLOPE), most)):
        X = predictors[chosen][:, seen[j]]
        X = X - X.mean(axis=1, keepdims=True)
        clarity = np.abs(X @ scores[seen[j]]) / np.sqrt(np.sum(X**2, axis=1) + 1e-12)
        best = np.argsort(-clarity)[: most - 1]
        chosen = np.append(chosen[best[clarity[best] > _CLEAR]], len(seen))
    # Under Jeffreys' prior for the columns that have gaps, their slopes on each other cost σ² no
    # degree of freedom. Charging for them would add noise, which shrinks slopes.
    free = min(int(np.sum(shares[chosen] < 1)), count / _ROWS_PER_FREE_SLOPE)
    return Slopes(chosen, seen[j], count - len(chosen) + free)
