"""Data as the paper draws it, in dense arrays."""

import numpy as np


def problem(n, m, k, d, seed, missing, noise):
    """The paper's generator: the true matrix, its observed part, and the side information."""
    rng = np.random.default_rng(seed)
    truth = rng.random((n, k)) @ rng.random((k, m))
    Y = truth @ rng.random((m, d)) + noise * rng.standard_normal((n, d))
    hidden = rng.permutation(n * m).reshape(n, m) < missing * n * m
    return truth, np.where(hidden, np.nan, truth), Y
