"""A table's rules, with what the posterior knows of the rows."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import NDArray

from jaxmc.bayes.posterior.uncertainty import Uncertainty
from jaxmc.data.triplets import Triplets
from jaxmc.tables.censored import Ranges
from jaxmc.tables.enforce_relations import keep_relations
from jaxmc.tables.enforce_rules import emptied, keep_rules
from jaxmc.tables.rules import with_ranges


def under_rules(
    posterior: Uncertainty, given: Triplets, ranges: Ranges | None, rows: NDArray | slice
) -> Callable[[NDArray, np.random.Generator | None], NDArray]:
    """A function of these rows' fills, or of a draw and its random numbers."""
    schema, structure = posterior.description.table, posterior.structure
    if schema is None or not schema.rules:
        return lambda values, _: values
    given = posterior._by_column(given)
    cells = np.full(given.shape, np.nan)
    cells[given.rows, given.cols] = given.values
    cells = with_ranges(cells, ranges)
    places = np.arange(posterior.shape[0])[rows]
    settled = posterior._exact_at(places[:, None], np.arange(given.shape[1]))[0]
    spared = [] if structure is None else structure.spared(schema)

    @cache
    def chances(j: int) -> NDArray | None:
        return posterior._chances(j)[rows] if schema.modelled[j].levels else None

    def kept(values: NDArray, rng: np.random.Generator | None) -> NDArray:
        values = np.where(posterior.links.whole, np.round(values), values)  # as they are written
        known = np.where(np.isnan(cells), settled, cells)
        known[:, spared] = values[:, spared]  # One row cannot change a group or its traits.
        found, is_fixed = keep_rules(schema.rules, values, known, chances, rng)
        if structure is not None and schema.relations:
            found = keep_relations(schema, found, ~is_fixed, structure.spreads, values)
        return emptied(schema.rules, found, np.isnan(cells))

    return kept
