"""Where a table's chains start."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from jaxmc.answers.base import Answers
from jaxmc.bayes.chains.sizes import Sizes
from jaxmc.bayes.chains.start import (
    LEAST_VARIANCE,
    Start,
    fitted_start,
    places_in,
    product_start,
    typical_weight,
)
from jaxmc.bayes.conditionals.vectors import product
from jaxmc.bayes.links import WILD, to_cells
from jaxmc.bayes.table.mapped import MappedTable
from jaxmc.bayes.table.model import TableStart
from jaxmc.bayes.table.warmup import WarmEffects, warm_up_effects, zero_effects
from jaxmc.data.matrix import to_triplets
from jaxmc.data.triplets import Triplets

_REFILLS = 20  # rounds; with half of the cells missing, that leaves little of the first fill
_LEAST_KEPT = 0.5  # of a component; Y could not find one that starts at zero


def start_at(
    table: MappedTable, factors: Start, sizes: Sizes, warm: WarmEffects | None
) -> TableStart:
    weight = typical_weight(np.asarray(table.model.cells.weights))
    return TableStart(factors._replace(weight=weight), table.latent, sizes.clusters, warm)


def blank_start(table: MappedTable, sizes: Sizes) -> TableStart:
    """With the shapes of any other."""
    rows, cols = (np.zeros((size, sizes.rank + 1)) for size in table.shape)
    warm = zero_effects(table.model, table.scopes) if table.scopes else None
    return start_at(table, Start(rows, cols, 1.0), sizes, warm)


def factors_alone(table: MappedTable, sizes: Sizes, on_host: bool) -> TableStart:
    fit = fitted_start(table.entries(), sizes.rank, table.model.side.dtype, on_host)
    return start_at(table, fit, sizes, None)


def effects_first(table: MappedTable, sizes: Sizes) -> TableStart:
    """The effects take all that they can, and the low-rank part starts on what they leave."""
    warm = _warm(table, 0.0, sizes)
    given, spread = table.entries(), warm.noise**-0.5
    left = replace(given, values=given.values - warm.total[given.rows, given.cols])
    least = _LEAST_KEPT if len(table.model.features[0].group) > 1 else 0
    start = product_start(*_components(left, spread, 1, least), left, sizes.rank)
    return start_at(table, start._replace(variance=float(np.mean(spread**2)) / 2), sizes, warm)


def factors_first(table: MappedTable, sizes: Sizes) -> TableStart:
    """The other way round, which is better where the columns say more than the neighbours do."""
    given = table.entries()
    spread = np.ones(given.shape[1], table.model.side.dtype)
    start = product_start(*_components(given, spread, _REFILLS, 0), given, sizes.rank)
    left, right = product(start.rows, start.cols)
    return start_at(table, start, sizes, _warm(table, left @ right.T, sizes))


def result_start(
    init: Answers, given: Triplets, table: MappedTable, sizes: Sizes, prior_variance: float
) -> TableStart:
    """From an earlier result's predictions."""
    (rows, cols), links = places_in(init, given), table.links
    warm = _warm(table, 0.0, sizes) if table.scopes else None
    guessed = np.array(init._cells(rows[:, None], cols, fall_back=True), np.float64)
    guessed = np.where(links.levels > 0, np.clip(guessed.round(), 0, links.levels - 1), guessed)
    left = np.clip(to_cells(to_triplets(guessed), links, np.float64)[1].values, -WILD, WILD)
    left = left if warm is None else left - warm.total
    start = product_start(left, np.eye(left.shape[1]), table.entries(), sizes.rank)
    return start_at(table, start._replace(prior_variance=prior_variance), sizes, warm)


def _warm(table: MappedTable, fit: NDArray | float, sizes: Sizes) -> WarmEffects:
    """On what a `fit` leaves of the latent values."""
    latent = table.latent._replace(values=table.latent.values - fit)
    return warm_up_effects(table.model, table.scopes, latent, sizes.effects_warm_up)


def _components(
    given: Triplets, spread: NDArray, rounds: int, least: float
) -> tuple[NDArray, NDArray]:
    """Two factors from the principal components, in units of `spread`. The median one is taken
    for noise, but the `least` share of each is kept. Each round fills the gaps from the last."""
    fit = np.zeros(given.shape, spread.dtype)
    for _ in range(rounds):
        fit[given.rows, given.cols] = given.values / spread[given.cols]
        values, vectors = np.linalg.eigh(fit.T @ fit)
        kept = np.maximum(1 - np.median(values) / np.maximum(values, LEAST_VARIANCE), least)
        scores = fit @ (vectors * kept)
        fit = scores @ vectors.T
    return scores, vectors * spread[:, None]


def with_telling_traits(table: MappedTable, start: Start) -> MappedTable:
    """Only features that the starting rows clearly predict help to form a table's clusters.

    Others would split the rows at random. They keep their coefficients β.
    """
    features, others = table.model.features
    if not table.feature_map.inverse_spread.size:
        return table
    traits = np.asarray(features.dense)[:, 1:] * table.feature_map.inverse_spread
    X, k = start.rows - start.rows.mean(axis=0), start.rows.shape[1]
    explained = np.sum((X @ np.linalg.lstsq(X, traits)[0]) ** 2, axis=0)  # χ²ₖ by chance
    # Four standard deviations above chance or, with few rows, most of the feature's variance.
    telling = explained > min(k + 4 * (2 * k) ** 0.5, 0.8 * len(X))
    kept = table.feature_map.inverse_spread * telling
    features = features._replace(inverse_spread=kept.astype(features.dense.dtype))
    model = replace(table.model, features=(features, others))
    return table._replace(model=model, feature_map=table.feature_map._replace(inverse_spread=kept))
