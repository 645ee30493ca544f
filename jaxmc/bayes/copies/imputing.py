"""Imputed copies: every cell from one draw, with its noise."""

from collections.abc import Iterator
from dataclasses import replace
from operator import itemgetter

import jax
import numpy as np
from numpy.typing import NDArray

from jaxmc.bayes.chains.state import Draw
from jaxmc.bayes.copies.chained_equations import ChainedEquations
from jaxmc.bayes.copies.finding_outcomes import find_outcomes
from jaxmc.bayes.copies.limits import HostLimits
from jaxmc.bayes.copies.linear_draw import LinearDraw
from jaxmc.bayes.copies.outcomes import Outcome
from jaxmc.bayes.copies.predictors import Predictors
from jaxmc.bayes.copies.slopes import LEAST_ROWS
from jaxmc.bayes.links import FEW, WILD, Links, to_cells
from jaxmc.bayes.posterior.fields import PosteriorFields
from jaxmc.bayes.posterior.predictive import added_by, plain_latent
from jaxmc.data.triplets import Triplets
from jaxmc.tables.censored import Ranges

_MOST_CELLS, _MOST_NUMBERS = 10**7, 2 * 10**8  # of some hundred bytes; in the rows' covariances
_MOST_PAIRS = 4 * 10**9  # of cells that share a row, from which predictors are chosen
_UNLIKE = 1.0  # Kolmogorov and Smirnov's statistic; paired samples of one law seldom reach it
_FEWER = "Sample a table of the columns that your analysis uses, and of those most related to them."


def why_shrunk(posterior: PosteriorFields, entries: Triplets) -> str | None:
    """Why the copies of these entries cannot be freed of the prior, and what to do, if so."""
    (_, n, k), m = posterior.stack.rows.shape, len(posterior.links.variable)
    if n > (most := min(_MOST_CELLS // m, _MOST_NUMBERS // k**2, _MOST_PAIRS // m**2)):
        return f"At this width it takes at most {most:,} rows. {_FEWER} Or sample random parts."
    if posterior.row_features is None and posterior.description.side_width:
        return f"A matrix's posterior does not keep Y. {_FEWER} Put Y's among them."
    counts = np.unique(entries.cols, return_counts=True)[1]
    rows = np.median(counts) * (counts.mean() / entries.shape[0]) ** 2 if len(counts) else 0
    if rows < LEAST_ROWS:
        remedy = f"{_FEWER} If it is that already, it needs more rows."
        remedy = "Pass all the rows of the fit." if entries.shape[0] < n else remedy
        return (
            f"It needs {LEAST_ROWS} complete rows' worth of values, and has {int(rows)}. {remedy}"
        )
    return None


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
    placed = posterior._by_column(entries)
    placed = replace(placed, rows=rows[entries.rows], row_labels=about.row_labels)
    ranges = ranges and ranges._replace(rows=rows[ranges.rows])
    places = (np.arange(n) + rng.random()) / n * (about.settled or len(stack.rows))
    for values in _drawn(posterior, placed, ranges, places.astype(int).tolist(), correct, rng):
        if gaps := posterior.time_gaps:
            picked = rng.integers(len(gaps.draws), size=len(gaps.rows))
            values[gaps.rows, gaps.column] = gaps.draws[picked, np.arange(len(picked))]
        yield links.nearest_codes(values, FEW + 1)


def _drawn(
    posterior: PosteriorFields,
    entries: Triplets,
    ranges: Ranges | None,
    places: list[int],
    correct: bool,
    rng: np.random.Generator,
) -> Iterator[NDArray]:
    """A copy from the draw at each of these places."""
    links, features = posterior.links, posterior.row_features
    side = np.ones((posterior.shape[0], 1)) if features is None else np.asarray(features.dense)

    def draw_at(place: int) -> tuple[Draw, NDArray | float]:
        draw = jax.tree.map(itemgetter(place), posterior.stack)
        return draw, added_by(posterior.effects, place, len(draw.cols))

    def tables(forms: Predictors, outcomes: list[Outcome]) -> Iterator[ChainedEquations]:
        firm = forms.links.without_loose_bounds(posterior.description.table)
        given = HostLimits.of(to_cells(entries, firm, np.float64, ranges)[0])
        for place in places:
            model = LinearDraw.of(*draw_at(place), features, given.weights)
            yield ChainedEquations(model, given, forms, side, outcomes, rng)

    if not (correct or ranges):
        yield from (_values(plain_latent(*draw_at(place), rng), links) for place in places)
        return
    forms = Predictors.of(links.with_curves({}), entries)
    schema, structure = posterior.description.table, posterior.structure
    spared = structure.spared(schema) if structure and schema else []
    outcomes = find_outcomes(next(tables(forms, [])), spared) if correct else []
    own = {links.variable[x.columns[0]]: x.curve for x in outcomes if x.curve is not None}
    for table in tables(forms._replace(links=links.with_curves(own)), outcomes):
        if correct:
            table.run()
        yield _calibrated(table, entries, ranges)


def _values(latent: NDArray, links: Links) -> NDArray:
    cols = np.arange(len(links.first))
    values = links.values(links.snapped(latent[:, links.first], cols), cols)
    return links.with_levels(values, latent)


def _calibrated(table: ChainedEquations, entries: Triplets, ranges: Ranges | None) -> NDArray:
    """Through the map that takes each column's second draws of its observed cells to their values,
    rank for rank. That mends a shape that the model clearly misses, such as a skew or two peaks.
    Elsewhere it would only add noise, which shrinks slopes.

    Past the second draws the model's own map goes on, for gaps that lie beyond all that was seen.
    """
    latent, links = table.z.T, table.forms.links
    values = _values(latent, links)
    is_mended = (links.levels == 0) & np.isin(links.first, list(table.laws))
    is_mended &= table.is_gap[links.first].any(axis=1) & ~table.is_gap[links.first].all(axis=1)
    is_mended[[] if ranges is None else ranges.cols] = False
    is_tame = np.abs(links.standard(entries.values, entries.cols)) < 2 * WILD
    for j in map(np.array, np.flatnonzero(is_mended)):
        own, z = is_tame & (entries.cols == j), latent[:, links.first[j]]
        drawn = np.sort(table.second_draw(int(links.first[j]), entries.rows[own]))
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
