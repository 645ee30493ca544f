"""A table's gaps under one draw of the chains, with the prior's pull taken off its slopes.

The prior shrinks what one column says of another. That suits a prediction, but biases a regression
on imputed copies. So each column in turn is drawn again, given the rest of its row:

    z = g + δᵀx + σ s ε

g and s are the mean and the spread under the draw, and x holds g and the row's other values.
δ and σ are drawn from the observed cells, with a flat prior. Where the model is linear, these are
the chained equations of a normal model. Its curves, clusters and effects stay in g and s.

This runs on the host: s is a small difference that needs float64, and each column has its own x.
"""

from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxmc.bayes.censoring import within
from jaxmc.bayes.chains.state import Draw
from jaxmc.bayes.conditionals.features import Features
from jaxmc.bayes.conditionals.latent import CellLimits
from jaxmc.bayes.conditionals.vectors import product
from jaxmc.bayes.links import WILD, Links
from jaxmc.bayes.posterior.slopes import Slopes, choose_slopes

_ROUNDS, _LEAST_ROUNDS = (6, 20), 3  # over the columns: as wanted, and if that is too much work
_ROUNDS_PER_SHARE = 48  # of gaps in a column; the more there are, the longer a start is remembered
_MOST_WORK = 4e10  # multiplications for one copy: some seconds
_MOST_NUMBERS = 5e7  # in the rows' covariances
_FIRST_ROUNDS = 4  # in which the latent values of a category's levels find their place
_WILD_SCORE = 4.5  # standard deviations of noise, past which a value is likelier wild than not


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


class RowNormals(NamedTuple):
    """The normal of each row's vector, given its cluster and all its latent values."""

    mean: NDArray  # n k
    covariance: NDArray  # n k k

    def draw(self, rng: np.random.Generator) -> NDArray:
        roots, normal = np.linalg.cholesky(self.covariance), rng.standard_normal(self.mean.shape)
        return self.mean + np.einsum("nkl,nl->nk", roots, normal)


class LinearDraw(NamedTuple):
    """A draw in float64. The latent values are V xᵢ + offsets, with noise of this precision."""

    draw: Draw
    V: NDArray  # m k
    offsets: NDArray  # m n
    precision: NDArray  # m n
    base: NDArray  # n k: βᵀf
    traits: NDArray

    @classmethod
    def of(
        cls, draw: Draw, added: NDArray | float, features: Features, weights: NDArray
    ) -> "LinearDraw":
        draw = jax.tree.map(lambda x: np.asarray(x, np.float64), draw._replace(effects=None))
        right = product(draw.rows, draw.cols)[1]
        offsets = np.zeros(weights.shape) + right[:, -1:] + np.transpose(added)
        precision = np.outer(draw.col_noise, draw.row_noise) * np.where(weights > 0, weights, 1)
        base = features.times_on_host(np.asarray(draw.prior.beta))
        return cls(draw, right[:, :-1], offsets, precision, base, np.asarray(features.traits))

    def rows_given(self, X: NDArray, z: NDArray, rng: np.random.Generator) -> RowNormals:
        """With clusters that are drawn given the vectors X."""
        mixture, V, (n, k) = self.draw.prior.mixture, self.V, X.shape
        assert mixture is not None
        (roots, log_dets), profiles = mixture.precisions, mixture.profiles
        odds = mixture.log_shares + (log_dets - np.sum(profiles**2, axis=1)) / 2
        odds = odds + self.traits @ profiles.T + rng.gumbel(size=(n, len(odds)))
        for c, root in enumerate(roots):
            odds[:, c] -= np.sum(((X - self.base - mixture.centres[c]) @ root) ** 2, axis=1) / 2
        clusters = odds.argmax(axis=1)
        matrices = (self.precision.T @ (V[:, :, None] * V[:, None]).reshape(-1, k * k)).reshape(
            n, k, k
        )
        matrices += mixture.precisions.matrix[clusters]
        centres, covariance = self.base + mixture.centres[clusters], np.linalg.inv(matrices)
        slopes = (self.precision * (z - self.offsets - V @ centres.T)).T @ V
        return RowNormals(centres + np.einsum("nkl,nl->nk", covariance, slopes), covariance)

    def conditional(self, rows: RowNormals, z: NDArray, j: int) -> tuple[NDArray, NDArray, NDArray]:
        """The mean and spread of latent column j given the others, and how `rows.mean` moves with
        it."""
        v, precision = self.V[j], self.precision[j]
        gain = (rows.covariance.reshape(-1, len(v)) @ v).reshape(-1, len(v)) * precision[:, None]
        unexplained = np.maximum(1 - gain @ v, 1e-9)
        mean = z[j] - (z[j] - self.offsets[j] - rows.mean @ v) / unexplained
        return mean, (precision * unexplained) ** -0.5, gain


def redrawn(
    model: LinearDraw,
    given: HostLimits,
    links: Links,
    side: NDArray,
    correct: bool,
    rng: np.random.Generator,
) -> tuple[NDArray, NDArray]:
    """The latent values [rows, latent columns], and a second draw of each cell that takes no heed
    of what was observed in it. That is NaN where nothing was corrected.

    `side` has the rows' dense features, a constant first.
    """
    X, variable, (m, n) = np.asarray(model.draw.rows), links.variable, given.low.shape
    columns = [np.flatnonzero(variable == own) for own in variable]
    fitted, again = model.V @ X.T + model.offsets, np.full((m, n), np.nan)
    z = np.clip(given.chosen - 0.5, given.low, given.high)
    is_wild = (given.low == given.high) & (model.precision * (z - fitted) ** 2 > _WILD_SCORE**2)
    given = given.without(is_wild, np.where(is_wild, 0, given.weights))
    moving = np.flatnonzero((given.low < given.high).any(axis=1)).tolist()
    for j in [*moving, *np.tile(np.flatnonzero(links.levels[variable]), _FIRST_ROUNDS)]:
        z[j] = given.draw(z, j, columns[j], fitted[j], model.precision[j] ** -0.5, rng)
    seen, slopes = given.weights > 0, dict[int, Slopes | None]()
    if not (correct and (rounds := _rounds(seen[moving], X.shape[1], m + side.shape[1]))):
        return z.T, again.T
    predictors = np.vstack([*(_values(z, columns[j], links) for j in links.first), side.T])
    for _ in range(rounds):
        rows = model.rows_given(X, z, rng)
        for j in moving:
            mean, spread, gain = model.conditional(rows, z, j)
            if j not in slopes:
                slopes[j] = choose_slopes(predictors, seen, j, columns[j], (z[j] - mean) / spread)
            if (own := slopes[j]) is not None:
                shift, factor = own.draw(predictors, z[j], mean, spread, rng)
                mean, spread = mean + shift, factor * spread
                again[j] = mean + spread * rng.standard_normal(n)
            new = given.draw(z, j, columns[j], mean, spread, rng)
            rows.mean[:] += gain * (new - z[j])[:, None]
            z[j] = new
            predictors[columns[j]] = _values(z, columns[j], links)
        X = rows.draw(rng)
    return z.T, again.T


def _rounds(seen: NDArray, k: int, predictors: int) -> int:
    """For the columns that move. Zero if even a few would take too long."""
    (columns, n), share = seen.shape, 1 - seen[seen.any(axis=1)].mean(axis=1).min(initial=1)
    work = n * (columns * (predictors**2 + 4 * k**2) + 10 * k**3)
    rounds = int(min(_MOST_WORK / work, np.clip(_ROUNDS_PER_SHARE * share, *_ROUNDS)))
    return rounds if rounds >= _LEAST_ROUNDS and n * k**2 <= _MOST_NUMBERS else 0


def _values(z: NDArray, own: NDArray, links: Links) -> NDArray:
    """A column as an analyst would use it: in standard units, or as a dummy for each level."""
    if len(own) > 1:
        return z[own] == z[own].max(axis=0)
    j = links.variable[own]
    return np.clip(links.standard(links.values(z[own], j), j), -WILD, WILD)
