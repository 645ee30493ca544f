"""A square problem for each kind of constraint, so that their tests share compiled code."""

from functools import cache

import numpy as np

import jaxmc
from jaxmc.constraints import PSD, Linear, NonNegative

SIZE, RANK = 20, 4
ONES = np.ones(SIZE)

rng = np.random.default_rng(0)
LEFT, RIGHT = rng.gamma(0.6, size=(2, SIZE, 3))
TABLE = LEFT @ RIGHT.T
UNIT = rng.standard_normal((SIZE, 3))
UNIT /= np.linalg.norm(UNIT, axis=1, keepdims=True)
Y, W = (x @ rng.standard_normal((3, 5)) + rng.normal(0, 0.2, (SIZE, 5)) for x in (LEFT, RIGHT))
NOISE, SEEN = rng.normal(0, 0.1, (SIZE, SIZE)), rng.random((SIZE, SIZE)) < 0.6


def observed(truth):
    return np.where(SEEN, truth + NOISE, np.nan)


def totals(table):
    return [Linear(ONES, table.sum(axis=1)), Linear(ONES, table.sum(axis=0), axis=0)]


CASES = {
    "signs": (TABLE, [NonNegative()]),
    "correlation": (UNIT @ UNIT.T, [PSD(diagonal=1)]),
    "psd": (LEFT @ LEFT.T, [PSD()]),
    "totals": (TABLE, totals(TABLE)),
    "signs and totals": (TABLE, [NonNegative(), *totals(TABLE)]),
}


def fit(name, Y=None, **settings):
    truth, constraints = CASES[name]
    settings = {"rank": RANK, "gamma": 0.3, "constraints": constraints} | settings
    return jaxmc.fit(observed(truth), Y, **settings)


fitted = cache(fit)


def assert_met(model, constraints):
    X = np.asarray(model.to_dense(), np.float64)
    close = {"rtol": 0, "atol": 1e-4 * X.std()}
    for x in constraints:
        if isinstance(x, NonNegative):
            assert min(model.U.min(), model.V.min(), X.min()) >= 0
        elif isinstance(x, PSD):
            np.testing.assert_allclose(X, model.U @ model.U.T, **close)
            if x.diagonal is not None:
                np.testing.assert_allclose(X.diagonal(), x.diagonal, **close)
        else:
            found = X @ x.C if x.axis else x.C.T @ X
            np.testing.assert_allclose(found, np.where(np.isnan(x.B), found, x.B), **close)
