"""Imputed copies: every cell from one draw, with its noise."""

from collections.abc import Iterator
from dataclasses import replace
from operator import itemgetter

import jax
import numpy as np
from numpy.typing import NDArray

from jaxmc.bayes.links import FEW, WILD, Links, to_cells
from jaxmc.bayes.posterior.chained_equations import HostLimits, LinearDraw, redrawn
from jaxmc.bayes.posterior.fields import PosteriorFields
from jaxmc.bayes.posterior.predictive import added_by, plain_latent
from jaxmc.data.triplets import Triplets
from jaxmc.tables.censored import Ranges

_MOST_CELLS = 1e7  # to correct; each takes some hundred bytes
_UNLIKE = 1.0  # Kolmogorov and Smirnov's statistic; paired samples of one law seldom reach it


def imputations(
    posterior: PosteriorFields,
    entries: Triplets,
    ranges: Ranges | None,
    rows: NDArray,
    n: int,
    correct: bool,
    rng: np.random.Generator,
) -> Iterator[NDArray]:
    """The values of n copies; a category's is the position of its level. `rows` places the rows of
    `entries` and `ranges` in the posterior."""
    about, stack, links = posterior.description, posterior.stack, posterior.links
    correct &= posterior.shape[0] * len(links.variable) <= _MOST_CELLS
    if (features := posterior.row_features if correct or ranges else None) is not None:
        placed = posterior._by_column(entries)
        placed = replace(placed, rows=rows[entries.rows], row_labels=about.row_labels)
        ranges = ranges and ranges._replace(rows=rows[ranges.rows])
        firm = links.without_loose_bounds(about.table)
        given = HostLimits.of(to_cells(placed, firm, np.float64, ranges)[0])
    for place in (np.arange(n) + rng.random()) / n * (about.settled or len(stack.rows)):
        draw = jax.tree.map(itemgetter(int(place)), stack)
        added = added_by(posterior.effects, int(place), len(draw.cols))
        if features is None:
            values = _values(plain_latent(draw, added, rng), links)
        else:
            model = LinearDraw.of(draw, added, features, given.weights)
            latent, again = redrawn(model, given, links, np.asarray(features.dense), correct, rng)
            values = _calibrated(latent, again, links, placed, ranges)
        if gaps := posterior.time_gaps:
            picked = rng.integers(len(gaps.draws), size=len(gaps.rows))
            values[gaps.rows, gaps.column] = gaps.draws[picked, np.arange(len(picked))]
        yield links.nearest_codes(values, FEW + 1)


def _values(latent: NDArray, links: Links) -> NDArray:
    cols = np.arange(len(links.first))
    values = links.values(links.snapped(latent[:, links.first], cols), cols)
    return links.with_levels(values, latent)


def _calibrated(
    latent: NDArray, again: NDArray, links: Links, entries: Triplets, ranges: Ranges | None
) -> NDArray:
    """Through the map that takes each column's second draws of its observed cells to their values,
    rank for rank. That mends a shape that the model clearly misses, such as a skew or two peaks.
    Elsewhere it would only add noise, which shrinks slopes.

    Past the second draws the model's own map goes on, for gaps that lie beyond all that was seen.
    """
    values = _values(latent, links)
    is_mended = (links.levels == 0) & ~np.isnan(again[0, links.first])
    is_mended[[] if ranges is None else ranges.cols] = False
    is_tame = np.abs(links.standard(entries.values, entries.cols)) < 2 * WILD
    for j in map(np.array, np.flatnonzero(is_mended)):
        own, z = is_tame & (entries.cols == j), latent[:, links.first[j]]
        drawn = np.sort(again[entries.rows[own], links.first[j]])
        seen = np.sort(entries.values[own])
        if not _clearly_differ(links.values(drawn, j), seen):
            continue
        beyond = links.values(z, j) - links.values(z.clip(drawn[0], drawn[-1]), j)
        values[:, j] = np.clip(np.interp(z, drawn, seen) + beyond, links.low[j], links.high[j])
    return values


def _clearly_differ(first: NDArray, second: NDArray) -> bool:
    """Of two sorted samples of one size."""
    points = np.append(first, second) + 1e-9 * np.ptp(second)
    apart = np.searchsorted(first, points) - np.searchsorted(second, points)
    return bool(np.abs(apart).max() > _UNLIKE * (2 * len(first)) ** 0.5)
