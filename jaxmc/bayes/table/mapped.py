"""A table under one choice of the maps between its values and the latent ones."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.sharding import Mesh
from numpy.typing import NDArray

from jaxmc.bayes.conditionals.latent import CellLimits, Latent
from jaxmc.bayes.effects.layout import Scope, in_order, neighbours
from jaxmc.bayes.effects.structure import Structure
from jaxmc.bayes.effects.terms import Term
from jaxmc.bayes.feature_map import FeatureMap, Sides, make_features
from jaxmc.bayes.inputs import SampleData
from jaxmc.bayes.links import WILD, Links, table_links, to_cells
from jaxmc.bayes.table.model import GUIDANCE, TableModel
from jaxmc.bayes.table.outliers import scattered_outliers
from jaxmc.bayes.table.padding import is_padded
from jaxmc.data.matrix import to_triplets
from jaxmc.data.triplets import Triplets
from jaxmc.runtime.array_types import leaf

_LEAST_STEPS = 1e-5  # so that the least noise is some thirty times a value's own rounding


class MappedTable(NamedTuple):
    model: TableModel
    latent: Latent
    links: Links
    feature_map: FeatureMap  # of the rows
    scopes: tuple[Scope, ...]  # of the model's terms
    outliers: (
        NDArray  # rows, the table's columns: far values that have nothing to do with their rows
    )

    @property
    def shape(self) -> tuple[int, int]:
        n, m = self.latent.values.shape
        return n, m

    def entries(self) -> Triplets:
        """The values to start from. They are listed on demand, since they take much room."""
        weights = np.asarray(self.model.cells.weights)
        values = np.where((weights > 0) & ~self.latent.wild, self.latent.values, np.nan)
        return to_triplets(values, weights, allow_empty=True)


def mapped_tables(
    source: SampleData,
    sides: Sides,
    structure: Structure | None,
    dtype: np.dtype,
    mesh: Mesh | None,
) -> list[MappedTable]:
    """One with straight maps for the continuous columns and, if it differs, one with curves."""
    given, (n, m), no_basis = source.entries, source.entries.shape, np.zeros((0, 0))
    variable = np.repeat(np.arange(m), np.maximum(source.levels, 1))
    across = sides[1] and sides[1]._replace(values=sides[1].values[variable])
    feature_map, rows = make_features(sides[0], n, source.dates, None, no_basis, dtype)
    features = rows, make_features(across, len(variable), None, None, no_basis, dtype)[1]
    table, counted = np.full((n, m), np.nan), 1 if given.weights is None else given.weights
    table[given.rows, given.cols] = np.where(counted, given.values, np.nan)
    terms = () if structure is None else structure.terms(dtype, is_padded(n, features, mesh))
    for label in () if structure is None else structure.labels:
        table[:, label.column] = 0  # Its effects say all that it could.
    pairs = neighbours(terms[-1]) if terms else None
    kinds = source.bounds, source.whole, source.levels
    straight = table_links(table, *kinds, False, pairs, source.ranges)
    is_judged = ~straight.discrete & (source.levels == 0) & (pairs is None)
    if (outliers := scattered_outliers(table, is_judged)).any():
        table[outliers] = np.nan  # A curve that made room for them would bend the other values.
        straight = table_links(table, *kinds, False, pairs, source.ranges)
    options = [straight, table_links(table, *kinds, True, pairs, source.ranges)]
    if np.all(options[0].curves == options[1].curves):
        del options[1]
    found, scopes = [], structure.scopes if structure else ()
    for links in options:
        cells, latent = to_cells(
            given, links.without_loose_bounds(source.schema), dtype, source.ranges
        )
        model = TableModel(cells, features, leaf(dtype.type(GUIDANCE)), mesh)
        latent.wild[:, links.first] |= outliers & cells.is_exact[:, links.first]
        if pairs is not None:
            latent = latent._replace(wild=_lone(latent, terms[-1]))
            model = replace(model, terms=terms, steps=_steps(cells, latent, pairs))
        found.append(MappedTable(model, latent, links, feature_map, scopes, outliers))
    return found


def _steps(cells: CellLimits, latent: Latent, pairs: NDArray) -> Array:
    known = (cells.weights[pairs] > 0).all(axis=0)
    squares = np.sum(np.diff(latent.values[pairs], axis=0)[0] ** 2, axis=0, where=known)
    # Latent values in an interval could follow any path, so they get no lower floor.
    is_exact = np.mean(cells.low == cells.high, axis=0) * ~cells.is_level > 0.9
    found = np.clip(squares / np.maximum(known.sum(axis=0), 1), _LEAST_STEPS, 1)
    return leaf(np.where(is_exact & (squares > 0), found, 1).astype(squares.dtype))


def _lone(latent: Latent, term: Term) -> Array:
    """The wild cells whose neighbours in the series are not far out too."""
    order = in_order(term)
    is_far = np.abs(latent.values[order]) > WILD / 2
    company = sum(np.roll(is_far, shift, axis=0) for shift in (-2, -1, 1, 2))
    return latent.wild & (np.asarray(company)[np.argsort(order)] == 0)
