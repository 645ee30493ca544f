"""A narrow table's starting fit, on the host, where there is nothing to compile.

This is Soft-Impute (Mazumder, Hastie and Tibshirani 2010) with momentum, for the paper's objective
with no side information and with offsets for the columns.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from jaxmc.data.triplets import Triplets
from jaxmc.lowrank.settings import Settings

Fit = Callable[[Settings], tuple[NDArray, NDArray]]  # to the rows' and the columns' vectors

_TOL = 1e-3  # of a step, as a share of what γ takes off a singular value


def soft_imputer(given: Triplets, iterations: int) -> Fit:
    """Each fit starts from the one before."""
    weights = np.ones(1) if given.weights is None else given.weights
    values, pull, last = np.zeros((3, *given.shape))
    values[given.rows, given.cols] = given.values
    pull[given.rows, given.cols] = weights / weights.max()

    def fit(settings: Settings) -> tuple[NDArray, NDArray]:
        nonlocal last
        ahead, cut = last, float(settings.gamma) / 2 / weights.max()
        for count in range(iterations):
            filled = ahead + pull * (values - ahead)
            filled -= (offsets := filled.mean(axis=0))
            squares, vectors = np.linalg.eigh(filled.T @ filled)
            singular = np.maximum(np.sqrt(np.abs(squares[::-1][: settings.rank])), cut)
            vectors, root = vectors[:, ::-1][:, : settings.rank], np.sqrt(singular - cut)
            U, V = filled @ (vectors * root / singular), vectors * root
            step = (new := U @ V.T + offsets) - last
            last, ahead = new, new + count / (count + 3) * step
            if np.linalg.norm(step) < _TOL * cut:
                break
        return np.column_stack([U, np.zeros(len(U))]), np.column_stack([V, offsets])

    return fit
