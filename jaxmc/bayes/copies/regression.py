"""A regression on some of a row's values and on products of them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Formula(NamedTuple):
    linear: NDArray  # the positions of its predictors
    pairs: NDArray  # [products, 2]: those of their factors, which are among them

    def design(self, predictors: NDArray) -> NDArray:
        return np.vstack([predictors[self.linear], predictors[self.pairs].prod(axis=1)])


class Regression(NamedTuple):
    """Under one draw of its slopes."""

    formula: Formula
    slopes: NDArray
    score: NDArray  # of each row: the linear predictor
    log_likelihood: Callable[[NDArray, NDArray], NDArray]  # of [candidates, rows] scores, and rows

    def moved(self, predictors: NDArray, own: NDArray, rows: NDArray, values: NDArray) -> NDArray:
        """The scores if the predictors `own` had these [own, candidates, rows] values. No product
        has two different ones of them."""
        (linear, pairs), score = self.formula, self.score[rows]
        of_linear, of_pairs = np.split(self.slopes, [len(linear)])
        for j, new in zip(own, values, strict=True):
            old, times = predictors[j, rows], np.sum(pairs == j, axis=1)
            partners = predictors[np.ix_(pairs[times == 1].sum(axis=1) - j, rows)]
            slope = of_linear @ (linear == j) + of_pairs[times == 1] @ partners
            score = score + (new - old) * (slope + of_pairs @ (times == 2) * (new + old))
        return score
