"""A guessed bound holds until the rows at hand refute it."""

import math
from dataclasses import replace
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from jaxmc.bayes.conditionals.vectors import product
from jaxmc.bayes.posterior.fields import PosteriorFields
from jaxmc.data.triplets import Triplets

Result = TypeVar("Result", bound=PosteriorFields)

_SURE = 2.5  # standard deviations by which a gap is predicted to lie past a loose bound
_FEWEST, _SHARE = 3, 0.03  # of a column's gaps; in fewer, some other cell may be a mistake
_DRAWS = 32  # that are enough to tell


def without_refuted_bounds(posterior: Result, given: Triplets) -> Result:
    """By what is given, settled or surely predicted in its rows, whose entries are `given`."""
    schema, links, structure = posterior.description.table, posterior.links, posterior.structure
    if schema is None:
        return posterior
    least, most = _extremes(given, posterior.shape[1])
    if structure is not None:
        np.fmin.at(least, structure.columns, np.fmin.reduce(structure.exact))
        np.fmax.at(most, structure.columns, np.fmax.reduce(structure.exact))
    for j, column in enumerate(schema.modelled):
        if (loose := column.loose & np.isfinite([links.low[j], links.high[j]])).any():
            low, high = _sure_extremes(posterior, given.rows[given.cols == j], j)
            low = max(low, 0) if links.whole[j] else low  # No prediction makes a count negative.
            least[j] = min(least[j], low if loose[0] else np.inf)
            most[j] = max(most[j], high if loose[1] else -np.inf)
    return _reaching(posterior, least, most)


def with_room_for(posterior: Result, given: Triplets) -> Result:
    """Without the guessed bounds that these entries of new rows pass."""
    return _reaching(posterior, *_extremes(given, posterior.shape[1]))


def _reaching(posterior: Result, least: NDArray, most: NDArray) -> Result:
    schema, links = posterior.description.table, posterior.links
    if schema is None:
        return posterior
    bounds = np.array([links.low, links.high])
    refuted = np.array([least < bounds[0], most > bounds[1]]) & [x.guessed for x in schema.modelled]
    if not refuted.any():
        return posterior
    # What was taken for the least value may still be an amount.
    wider = np.where((least >= 0) & (bounds[0] >= 0), 0, -np.inf), np.full(len(most), np.inf)
    low, high = np.where(refuted, wider, bounds)
    columns = list(schema.columns)
    for j in np.flatnonzero(refuted.any(axis=0)):
        at = schema.positions[j]
        columns[at] = replace(columns[at], bounds=(float(low[j]), float(high[j])))
    about = replace(posterior.description, table=replace(schema, columns=tuple(columns)))
    return replace(posterior, links=links._replace(low=low, high=high), description=about)


def _extremes(given: Triplets, columns: int) -> tuple[NDArray, NDArray]:
    least, most = np.full(columns, np.inf), np.full(columns, -np.inf)
    for extremes, pick in (least, np.minimum), (most, np.maximum):
        pick.at(extremes, given.cols, given.values.astype(np.float64, copy=False))
    return least, most


def _sure_extremes(posterior: PosteriorFields, known: NDArray, j: int) -> tuple[float, float]:
    """A value that several gaps are surely below, and one that several are surely above."""
    stack, at = posterior.stack, posterior.links.first[j]
    rows = np.delete(np.arange(posterior.shape[0]), known)
    some = slice(0, None, math.ceil(len(stack.rows) / _DRAWS))
    left, right = map(np.asarray, product(stack.rows[some, rows], stack.cols[some, [at]]))
    latent = (left @ right.mT)[..., 0] + sum(
        x[some, node[rows], at] for x, node in posterior.effects
    )
    noise = np.mean(1 / (stack.row_noise[some, rows] * stack.col_noise[some, [at]]), axis=0)
    reach = _SURE * np.sqrt(latent.var(axis=0) + noise)
    # A series dwells on its values, so a pile at one of them is no evidence to be outweighed.
    schema, links = posterior.description.table, posterior.links
    counts = (np.array([links.low[j], links.high[j]]) == 0) | (not (schema and schema.time))
    ends = latent.mean(axis=0) + np.outer(counts * [1, -1], reach)
    links = links.without_loose_bounds(schema)
    low, high = (links.values(x, np.array(j)) for x in ends)
    at = min(max(_FEWEST, math.ceil(_SHARE * len(rows))), len(rows)) - 1
    return (np.sort(low)[at], np.sort(high)[-1 - at]) if len(rows) else (np.inf, -np.inf)
