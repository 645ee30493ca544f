"""A posterior without the given cells that its answers do not need, or without its rows at all."""

from dataclasses import replace
from typing import TypeVar

import jax
import numpy as np
from numpy.typing import NDArray

from jaxmc.bayes.chains.state import Draw
from jaxmc.bayes.effects.layout import Scope
from jaxmc.bayes.effects.missing_keys import GroupColumn
from jaxmc.bayes.effects.structure import Structure
from jaxmc.bayes.effects.terms import Effects
from jaxmc.bayes.posterior.fields import PosteriorFields
from jaxmc.data.labels import Labels
from jaxmc.data.triplets import Triplets
from jaxmc.runtime.array_types import leaf
from jaxmc.tables import TableSchema
from jaxmc.tables.keys import Places

Result = TypeVar("Result", bound=PosteriorFields)

_FEWEST = 2  # rows that a kept effect speaks for
_MOST_CLUSTERS = 4000  # over all draws; more rows have more clusters, and need fewer draws
_LAST = 2  # nodes of a series from which its path goes on: a value and a slope


def without_given(posterior: Result, given: Triplets) -> Result:
    """The calls that need a relation's given cells, or the dates, are shown the table again."""
    structure = posterior.structure and posterior.structure.without(given)
    return _with_dates(replace(posterior, structure=structure), slice(None), np.nan)


def with_given(posterior: Result, given: Triplets, rows: NDArray, dates: NDArray | None) -> Result:
    """The inverse, for the entries and dates of these rows."""
    structure, schema = posterior.structure, posterior.description.table
    if structure is None and dates is None:
        return posterior
    if structure is not None and schema is not None:
        structure = structure.knowing(schema, given, rows)
    known = replace(posterior, structure=structure)
    return known if dates is None else _with_dates(known, rows, dates)


def _with_dates(posterior: Result, rows: NDArray | slice, dates: NDArray | float) -> Result:
    """They are the last of the narrow features, which follow the constant."""
    features, units, schema = (
        posterior.row_features,
        posterior.features,
        posterior.description.table,
    )
    if features is None or schema is None or not schema.dates:
        return posterior
    own = slice(1 + len(units.flagged) - len(schema.dates), 1 + len(units.flagged))
    dense = np.array(features.dense)
    dense[rows, own] = np.nan_to_num((dates - units.centre[own]) / units.scale[own])
    return replace(posterior, row_features=features._replace(dense=leaf(dense)))


def without_rows(posterior: Result) -> Result:
    """All that new rows need of a table's posterior: the columns, the priors, the groups' effects
    and where each path ended.

    Earlier times are filled from those ends and from the rows of the same call, so a single row
    from the middle of a series is filled less well than by `complete`.
    """
    stack, structure, features = posterior.stack, posterior.structure, posterior.row_features
    stack = stack._replace(rows=stack.rows[:, :0].copy(), row_noise=stack.row_noise[:, :0].copy())
    about, means = posterior.description, posterior.means
    if structure is not None and about.table is not None:
        about = replace(about, table=_without_loners(about.table, structure.places))
        structure, effects = _shared(structure, stack.effects)
        stack = stack._replace(effects=effects)
    if (mixture := stack.prior.mixture) is not None:
        stack = _thinned(stack, about.settled or 0, _MOST_CLUSTERS // mixture.log_shares.shape[1])
    return replace(
        posterior,
        stack=stack,
        means=means and means._replace(rows=means.rows[:, :0].copy()),
        description=replace(about, row_labels=Labels.range(0), forgotten=posterior.shape[0]),
        structure=structure,
        row_features=features and features._replace(dense=features.dense[:0].copy()),
        ranges=None,
        fingerprints=None,
    )


def _without_loners(schema: TableSchema, places: Places) -> TableSchema:
    """The name of a group of one gives way to a stand-in that no row has."""
    columns, groups = list(schema.columns), []
    for key, codes in zip(schema.groups, places.codes.T, strict=True):
        counts = np.bincount(codes[codes >= 0], minlength=len(key.values))
        is_filled = key.column is not None and bool(columns[key.column].levels)
        if not is_filled or counts.max() >= _FEWEST:  # A gap needs some name.
            names = (
                x if counts[i] >= _FEWEST else ("forgotten", i) for i, x in enumerate(key.values)
            )
            key = replace(key, values=tuple(names))
        if is_filled and key.column is not None:
            columns[key.column] = replace(columns[key.column], levels=key.values)
        groups.append(key)
    return replace(schema, columns=tuple(columns), groups=tuple(groups))


def _thinned(stack: Draw, settled: int, most: int) -> Draw:
    """The settled draws all stay, since random fills come from those."""
    others = np.arange(settled, len(stack.cols))
    count = min(max(most - settled, 0), len(others))
    kept = np.append(np.arange(settled), others[np.arange(count) * len(others) // max(count, 1)])
    return jax.tree.map(lambda x: x[kept], stack)


def _shared(structure: Structure, effects: Effects | None) -> tuple[Structure, Effects | None]:
    """With a stand-in for a row at each node that is kept. It has no node in the other terms."""
    places, terms = structure.places.take(np.arange(0)), []
    owners: list[int] = []
    for i, (scope, node) in enumerate(zip(structure.scopes, structure.nodes, strict=True)):
        assert effects is not None
        rows, own = _kept_nodes(scope, structure.places, node)
        places, owners = places.followed_by(own), owners + [i] * len(rows)
        values = effects.terms[i].values[:, np.append(node[rows], 0)]
        values[:, -1] = 0  # so that there is always one
        terms.append(effects.terms[i]._replace(values=values))
    are_own = (np.equal(owners, i) for i in range(len(terms)))
    structure = structure._replace(
        places=places,
        nodes=tuple(np.where(own, np.cumsum(own) - 1, -1) for own in are_own),
        labels=tuple(map(_without_members, structure.labels)),
        exact=np.full((len(owners), len(structure.columns)), np.nan),
        margins=None,
        time_gaps=None,
    )
    return structure, effects and effects._replace(terms=tuple(terms))


def _kept_nodes(scope: Scope, places: Places, node: NDArray) -> tuple[NDArray, Places]:
    """A row of each node that several rows share or that ends a series, and where the node is."""
    _, rows, counts = np.unique(node, return_index=True, return_counts=True)
    series, is_kept = places.series(scope.groups), counts >= _FEWEST
    times = np.full(len(rows), np.nan)
    if scope.period:
        times = scope.origin + scope.step * scope.steps(places.times[rows])
    elif scope.step:
        times = places.times[rows]
        order = np.lexsort((-times, series[rows]))
        ordered = series[rows][order]
        rank = 1 + np.arange(len(order)) - np.searchsorted(ordered, ordered)
        is_kept[order] |= (rank <= _LAST) & (np.bincount(series)[ordered] >= _FEWEST * rank)
    codes = np.where(scope.groups, places.codes[rows], -1)
    return rows[is_kept], Places(codes, times).take(is_kept)


def _without_members(label: GroupColumn) -> GroupColumn:
    """The centre of a group of one would be its row."""
    centres = label.centres
    is_shared = np.exp(centres.log_shares) >= _FEWEST
    centres = centres._replace(
        means=centres.means * is_shared[:, None],
        precisions=centres.precisions * is_shared[:, None],
        log_shares=np.where(is_shared | ~is_shared.any(), centres.log_shares, -np.inf),
    )
    return label._replace(centres=centres, groups=np.empty(0), chances=np.empty(0))
