"""The products and squares on which one column depends, by forward selection."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxmc.bayes.copies.regression import Formula
from jaxmc.bayes.copies.slopes import RIDGE

_MOST_FACTORS, _MOST_TRIED = 30, 30
_ROWS_PER_SLOPE, _LEAST_SLOPES = 5, 4
_CLEAR = 2.0  # standard errors of a slope


class Candidates(NamedTuple):
    """What a column may be regressed on."""

    values: NDArray  # [predictors, rows]: those of the table, a constant, and any features
    seen: NDArray  # of the table's
    variable: NDArray  # the column of each of those
    has_square: NDArray  # whether it has over two values

    def at(self, rows: NDArray | slice) -> "Candidates":
        return self._replace(values=self.values[:, rows], seen=self.seen[:, rows])

    def without(self, free: NDArray, *taken: int) -> NDArray:
        """The mask, less all predictors from the same columns as these."""
        own = np.isin(self.variable, self.variable[list(taken)])
        return free & ~np.pad(own, (0, len(free) - len(own)))

    def strongest(self, y: NDArray, free: NDArray, rows: int) -> NDArray:
        """As many of the `free` ones as so many rows can bear. The constant is not among them."""
        X = self.values - self.values.mean(axis=1, keepdims=True)
        sizes = np.linalg.norm(X, axis=1)
        some, room = np.flatnonzero(free & (sizes > 1e-6)), rows // _ROWS_PER_SLOPE
        order = np.argsort(-np.abs(X @ y)[some] / sizes[some])
        return some[order[: max(room - _LEAST_SLOPES, 0)]]


class Products(NamedTuple):
    formula: Formula
    squares: float  # that the linear terms leave
    gain: float  # twice the log-likelihood that the products add, less what chance would


def find_products(
    given: Candidates,
    linear: NDArray,
    y: NDArray,
    offsets: NDArray,
    weights: NDArray | None = None,
) -> Products:
    """With `weights` the variance of y is their inverse, and else it is unknown.

    A product counts only where both its factors were observed. An analyst tries those of the
    predictors that clearly matter, so there a little evidence is enough.
    """
    root = np.ones(len(y)) if weights is None else weights**0.5
    X = np.vstack([given.values[linear], offsets, y])
    X -= (X @ root**2 / (root @ root))[:, None]
    D, df = X[:-1] * root, len(y) - len(X)
    inverse = np.linalg.inv(D @ D.T + RIDGE * np.eye(len(D)))
    slopes = inverse @ (D @ (X[-1] * root))
    left = X[-1] * root - slopes @ D
    squares = left @ left + 1e-12
    variance = squares / df if weights is None else 1
    clarity = (np.abs(slopes) / np.sqrt(np.diag(inverse) * variance))[:-1]
    order = np.argsort(-clarity)
    order = order[linear[order] < len(given.seen)][:_MOST_FACTORS]
    factors, is_clear = linear[order], clarity[order] > _CLEAR
    F, seen, variable = X[order] * given.seen[factors], given.seen[factors], given.variable[factors]
    a, b = np.nonzero(np.triu(variable[:, None] != variable) | np.diag(given.has_square[factors]))
    is_likely = is_clear[a] & is_clear[b]
    tried = np.where(is_likely, is_likely.sum(), 2 * len(a) * len(given.seen))
    costs = 2 * np.log(tried) + 1
    sizes = (F**2 * root**2) @ F.T**2 + 1e-12
    rough = (((F * left * root) @ F.T) ** 2 / sizes)[a, b] / variance
    top = np.argsort(costs - 2 * rough)[:_MOST_TRIED]
    (a, b, costs), both = (x[top] for x in (a, b, costs)), (seen[a[top]] & seen[b[top]]) * root
    P = F[a] * F[b] * root
    P -= both * (P @ root / (np.sum(both**2, axis=1) + 1e-12))[:, None]
    P -= P @ D.T @ inverse @ D
    chosen, gain = list[int](), 0.0
    while len(chosen) < min(len(P), len(y) // _ROWS_PER_SLOPE - len(linear)):
        lengths = np.sum(P**2, axis=1) + 1e-6
        gains = (P @ left) ** 2 / lengths
        if weights is None:
            gains = -df * np.log1p(-np.minimum(gains / (left @ left + 1e-12), 1 - 1e-9))
        if gains[best := int(np.argmax(gains - costs))] <= costs[best]:
            break
        chosen.append(best)
        gain, unit = gain + gains[best] - costs[best], P[best] / lengths[best] ** 0.5
        left, P = left - unit * (unit @ left), P - np.outer(P @ unit, unit)
    pairs = np.column_stack([factors[a[chosen]], factors[b[chosen]]])
    return Products(Formula(linear, pairs), float(squares), gain)
