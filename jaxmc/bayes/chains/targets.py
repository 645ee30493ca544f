"""The posterior to sample, in standard units: for a matrix of numbers, or for a table."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh
from numpy.typing import NDArray

from jaxmc.bayes.chains.state import AxisEntries, Target
from jaxmc.bayes.conditionals.features import Features
from jaxmc.bayes.conditionals.latent import CellLimits, Latent
from jaxmc.bayes.effects.layout import Scope, in_order, neighbours
from jaxmc.bayes.effects.structure import Structure
from jaxmc.bayes.effects.terms import Term
from jaxmc.bayes.feature_map import (
    ROUNDING,
    FeatureMap,
    RawFeatures,
    SideValues,
    make_map,
    pattern_bases,
)
from jaxmc.bayes.inputs import SampleData
from jaxmc.bayes.links import WILD, Links, table_links, to_cells
from jaxmc.bayes.posterior.new_rows import blocks_of, mask_of, standard_entries
from jaxmc.data.matrix import to_triplets
from jaxmc.data.triplets import Triplets, with_weight
from jaxmc.data.types import Sparse
from jaxmc.linalg.entries import build_entries
from jaxmc.linalg.splitting import split_entries
from jaxmc.runtime.array_types import leaf
from jaxmc.runtime.devices import platform

Sides = list[SideValues | None]
_UNLIKE = 10  # columns whose spreads differ this much are taken to have different units
_ENOUGH = 20  # entries from which a column's spread is trusted
_LEAST_STEPS = 1e-5  # so that the least noise is some thirty times a value's own rounding


class Setup(NamedTuple):
    target: Target
    latent: Latent | None
    links: Links
    features: FeatureMap  # of the rows
    given: Triplets | None  # in standard units; None for a table
    scopes: tuple[Scope, ...] = ()  # of the target's terms

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.target.features[0].dense), len(self.target.features[1].dense)

    @property
    def weight(self) -> float:
        """That of a typical entry."""
        weights = self.target.cells.weights if self.target.cells else self.entries().weights
        return 1.0 if weights is None or not weights.any() else float(weights[weights > 0].mean())

    def entries(self) -> Triplets:
        """The values to start from. A table's are listed on demand, since they take much room."""
        if self.given is not None:
            return self.given
        assert self.target.cells is not None and self.latent is not None
        weights = np.asarray(self.target.cells.weights)
        values = np.where((weights > 0) & ~self.latent.wild, self.latent.values, np.nan)
        return to_triplets(values, weights, allow_empty=True)


def matrix_setup(
    source: SampleData,
    sides: Sides,
    dtype: np.dtype,
    mesh: Mesh | None,
    seed: int,
    earlier: float | None = None,
) -> Setup:
    """`earlier` gives the arrays by which an earlier release's checkpoint knows this data: the
    CPU's sparse form on any device, and the pattern's singular vectors down to this limit."""
    (centre, scale), (low, high) = _units(source.entries), source.bounds
    links = Links(centre, scale, low, high, source.whole, source.levels, curves=None)
    given = standard_entries(source.entries, links)
    given, mask = replace(given, values=given.values.astype(dtype)), mask_of(given)
    bases = pattern_bases(mask, seed, ROUNDING if earlier is None else earlier)
    row_map, rows = _features(sides[0], given.shape[0], source.dates, mask, bases[0], dtype)
    cols = _features(sides[1], given.shape[1], None, mask.T, bases[1], dtype)[1]
    accelerated = platform(mesh) != "cpu"
    if mesh is not None:
        entries = split_entries(given, mesh, dtype, accelerated and earlier is None)[0]
    else:
        entries = build_entries(given, dtype, accelerated)[0]
        if earlier is not None and not entries.suits("cpu"):
            entries = build_entries(given, dtype, accelerated=False)[0]
    by_row, by_col = blocks_of(entries)
    seen = (
        AxisEntries(by_row, mask.sum(axis=1).astype(dtype)),
        AxisEntries(by_col, mask.sum(axis=0).astype(dtype)),
    )
    return Setup(Target(seen, None, (rows, cols), mesh), None, links, row_map, given)


def _units(given: Triplets) -> tuple[NDArray, NDArray]:
    """One centre and scale for all, unless the columns evidently have units of their own."""
    if given.weights is not None and given.weights.any():
        given = with_weight(given)
    cols, values, m = given.cols, given.values.astype(np.float64), given.shape[1]
    counts = np.bincount(cols, minlength=m)
    overall = values.std() * (np.ptp(values) > 0)
    means = np.bincount(cols, values, m) / np.maximum(counts, 1)
    spreads = np.sqrt(np.bincount(cols, (values - means[cols]) ** 2, m) / np.maximum(counts, 1))
    varies = (counts > 1) & (spreads > 1e-12 * np.abs(means))
    sure = spreads[varies & (counts >= _ENOUGH)]
    if not len(sure) or max(sure.max(), overall) < _UNLIKE * np.quantile(sure, 0.1):
        return np.full(m, values.mean()), np.full(m, overall)
    spreads = np.where(varies, spreads, np.where(counts >= _ENOUGH, 0, np.median(sure)))
    return np.where(counts > 0, means, np.median(means[counts > 0])), spreads


def table_setups(
    source: SampleData,
    sides: Sides,
    structure: Structure | None,
    dtype: np.dtype,
    mesh: Mesh | None,
) -> list[Setup]:
    """One with straight maps for the continuous columns and, if it differs, one with curves."""
    given, (n, m) = source.entries, source.entries.shape
    table, counted = np.full((n, m), np.nan), 1 if given.weights is None else given.weights
    table[given.rows, given.cols] = np.where(counted, given.values, np.nan)
    terms = () if structure is None else structure.terms(dtype)
    for label in () if structure is None else structure.labels:
        table[:, label.column] = 0  # Its effects say all that it could.
    pairs = neighbours(terms[-1]) if terms else None
    options = [
        table_links(table, source.bounds, source.whole, source.levels, curved, pairs, source.ranges)
        for curved in (False, True)
    ]
    if np.all(options[0].curves == options[1].curves):
        del options[1]
    variable, no_basis = options[0].variable, np.zeros((0, 0))
    col_side = sides[1] and sides[1]._replace(values=sides[1].values[variable])
    row_map, rows = _features(sides[0], n, source.dates, None, no_basis, dtype)
    cols = _features(col_side, len(variable), None, None, no_basis, dtype)[1]
    setups = []
    for links in options:
        cells, latent = to_cells(given, links, dtype, source.ranges)
        target = Target(None, cells, (rows, cols), mesh)
        if pairs is not None:
            latent = latent._replace(wild=_lone(latent, terms[-1]))
            target = replace(target, terms=terms, steps=_steps(cells, latent, pairs))
        setups.append(
            Setup(target, latent, links, row_map, None, structure.scopes if structure else ())
        )
    return setups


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


def _features(
    side: SideValues | None,
    lines: int,
    dates: NDArray | None,
    mask: Sparse | None,
    basis: NDArray,
    dtype: np.dtype,
) -> tuple[FeatureMap, Features]:
    raw = RawFeatures.of(side.values if side else None, lines, dates, mask)
    feature_map = make_map(raw, side.schema if side else None, basis)
    return feature_map, jax.device_put(feature_map.features(raw, dtype))
