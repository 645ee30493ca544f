"""Draws for rows that the chains did not see, with the columns and the priors held as drawn."""

from dataclasses import replace
from typing import TypeVar

import jax
import numpy as np
import scipy.sparse
from jax import Array

from jaxmc.bayes.chains.loops import draw_new_rows
from jaxmc.bayes.chains.state import AxisEntries, ChainState, Effects, Target
from jaxmc.bayes.conditionals.latent import Latent
from jaxmc.bayes.conditionals.noise import NoisePrecisions
from jaxmc.bayes.conditionals.vectors import AxisState
from jaxmc.bayes.effects.layout import among_fitted, blank
from jaxmc.bayes.effects.structure import Structure, for_new_rows
from jaxmc.bayes.effects.terms import Term
from jaxmc.bayes.feature_map import RawFeatures, SideArray, read_side
from jaxmc.bayes.links import Links, to_cells
from jaxmc.bayes.posterior.fields import Means, PosteriorFields
from jaxmc.data.labels import Labels
from jaxmc.data.triplets import Triplets, sort_entries, with_weight
from jaxmc.data.types import Matrix, Sparse
from jaxmc.linalg.entries import padded
from jaxmc.linalg.kernels import Blocks, DenseBlocks, make_blocks
from jaxmc.linalg.plan import round_up
from jaxmc.observed import check_magnitude, from_checked
from jaxmc.runtime.array_types import leaf
from jaxmc.runtime.call_context import choose_device
from jaxmc.runtime.compiling import compiled
from jaxmc.tables import Table

_BATCHES = 16, 64, 256, 1024, 2048  # rows; each size compiles
_DENSE = 1 << 22  # cells; up to here the number of entries does not shape the code
blocks_of = compiled()(make_blocks)

Result = TypeVar("Result", bound=PosteriorFields)


def standard_entries(given: Triplets, links: Links) -> Triplets:
    """In standard units. A constant column says nothing about a row, so it gets no weight."""
    given = replace(given, values=links.standard(given.values, given.cols))
    if links.scale.all():
        return given
    weights = 1.0 if given.weights is None else given.weights
    return replace(given, weights=weights * (links.scale[given.cols] != 0))


def mask_of(given: Triplets) -> Sparse:
    given = with_weight(given)
    starts = np.searchsorted(given.rows, np.arange(given.shape[0] + 1)).astype(np.int32)
    ones = np.ones(len(given.rows), np.float32)
    return scipy.sparse.csr_array((ones, given.cols, starts), given.shape)


def with_new_rows(
    posterior: Result, given: Triplets, Y: Matrix | None, table: Table | None, seed: int | None
) -> Result:
    """The posterior for other rows. Without a seed all rows share their random numbers, so that a
    row's answer does not depend on the others, unless it shares a new group or new times with them.

    `table` is what the entries were read from, if that was a table.
    """
    about, stack, n = posterior.description, posterior.stack, given.shape[0]
    choose_device(len(given.rows), n, stack.rows.shape[-1])
    size = next((batch for batch in _BATCHES if batch >= n), round_up(n, 1 << 12))
    side = _padded(_side(posterior, Y, given.row_labels), size)
    placed = replace(posterior._by_column(given), row_labels=Labels.range(size))
    target, latent = _target(posterior, sort_entries(placed), side, table)
    structure, terms, anchors = _structure(posterior, given, table, size)
    target, state = replace(target, terms=terms), _start(posterior, size, latent, terms)
    key = leaf(np.random.SeedSequence([seed or 0, 1]).generate_state(2))
    found = draw_new_rows(target, stack, state, anchors, key, common=seed is None)
    vectors, means, noise, summed = jax.tree.map(lambda x: np.asarray(x)[:, :n], found)
    effects, features = stack.effects, target.features[0]
    if effects is not None and structure is not None:
        effects = effects._replace(terms=(effects.terms[-1]._replace(values=summed),))
        structure = structure._replace(nodes=(np.arange(n),))
    return replace(
        posterior,
        stack=stack._replace(rows=vectors, row_noise=noise, effects=effects),
        structure=structure,
        means=posterior.means and Means(means, stack.cols),
        description=replace(about, row_labels=given.row_labels),
        row_features=posterior.row_features and features._replace(dense=features.dense[:n]),
        ranges=table and table.ranges,
        fingerprints=None,
    )


def _structure(
    posterior: PosteriorFields, given: Triplets, table: Table | None, size: int
) -> tuple[Structure | None, tuple[Term, ...], tuple[Array, ...]]:
    """That of the new rows, their terms, and the terms' anchors. Padding has no node."""
    fitted, schema = posterior.structure, posterior.description.table
    if fitted is None or schema is None:
        return None, (), ()
    if table is None:
        table = Table(posterior._by_column(given), schema, None)
    new, terms, anchors = for_new_rows(fitted, table), [], []
    for scope, node in zip(fitted.scopes, fitted.nodes, strict=True):
        term, own = among_fitted(scope, fitted.places, node, new.places, posterior.dtype)
        node = padded(np.asarray(term.node), size, len(own), np.int32)
        terms.append(term._replace(node=leaf(node)))
        anchors.append(leaf(own))
    return new, tuple(terms), tuple(anchors)


def _target(
    posterior: PosteriorFields, given: Triplets, side: SideArray | None, table: Table | None
) -> tuple[Target, Latent | None]:
    dtype, entries, cells, latent = posterior.dtype, None, None, None
    dates, ranges = (None, None) if table is None else (table.dates, table.ranges)
    if posterior.links.curves is None:
        given = standard_entries(given, posterior.links)
    else:
        cells, latent = to_cells(given, posterior.links, dtype, ranges)
    mask = mask_of(given)
    if cells is None:
        seen = AxisEntries(_row_blocks(given, dtype), mask.sum(axis=1).astype(dtype))
        entries = seen, seen
    features = posterior.features.features(RawFeatures.of(side, given.shape[0], dates, mask), dtype)
    return Target(entries, cells, (features, features)), latent


def _start(
    posterior: PosteriorFields, size: int, latent: Latent | None, terms: tuple[Term, ...]
) -> ChainState:
    """Every new row starts as the mean row of the first draw, or at zero if it holds none."""
    stack, number = posterior.stack, posterior.dtype.type
    pooling = number(posterior.description.row_pooling)
    rows = AxisState(
        vectors=leaf(np.tile(stack.rows[0].sum(axis=0) / max(posterior.shape[0], 1), (size, 1))),
        clusters=leaf(np.zeros(size, np.int32)),
        noise=NoisePrecisions(leaf(np.ones(size, number)), leaf(pooling), variance=leaf(number(1))),
        prior=jax.tree.map(lambda x: x[0], stack.prior),
    )
    noise = rows.noise._replace(values=stack.col_noise[0])
    cols = rows._replace(vectors=stack.cols[0], noise=noise)
    if stack.effects is None or posterior.structure is None:
        return ChainState(rows, cols, latent)
    width = stack.effects.terms[0].values.shape[-1]
    effects = tuple(
        blank(*pair, width, posterior.dtype)
        for pair in zip(posterior.structure.scopes, terms, strict=True)
    )
    return ChainState(rows, cols, latent, Effects(effects, stack.effects.side_noise[0]))


def _row_blocks(given: Triplets, dtype: np.dtype) -> Blocks:
    n, m = given.shape
    if n * m > _DENSE:
        return blocks_of(from_checked(given, dtype).entries)[0]
    check_magnitude(given.values, dtype, "A")
    values, weights = np.zeros((2, n, m + 1), dtype)
    values[given.rows, given.cols] = given.values
    weights[given.rows, given.cols] = 1 if given.weights is None else given.weights
    return DenseBlocks(values, weights)


def _side(posterior: PosteriorFields, Y: Matrix | None, labels: Labels) -> SideArray | None:
    about, dtype = posterior.description, posterior.dtype
    shape, stored = (len(labels), about.side_width), about.schema is None
    if not about.side_width:
        if Y is not None:
            raise ValueError("Y_new was given, but there was no Y to sample with. Leave it out.")
        return None
    if Y is None:
        return scipy.sparse.csr_array(shape) if stored else np.full(shape, np.nan)
    values = read_side(Y, labels, dtype, schema=about.schema, extend=False).values
    if values.shape != shape:
        raise ValueError(
            f"Y has {values.shape[1]} columns but the fit had {shape[1]}. Pass Y in the form that "
            "it had in the fit."
        )
    is_dense = not scipy.sparse.issparse(values)
    return scipy.sparse.csr_array(np.nan_to_num(values)) if stored and is_dense else values


def _padded(side: Sparse | None, size: int) -> SideArray | None:
    if side is None:
        return None
    if not scipy.sparse.issparse(side):
        return np.pad(side, ((0, size - len(side)), (0, 0)))
    side.resize(size, side.shape[1])
    return side
