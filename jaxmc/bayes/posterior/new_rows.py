"""Draws for rows that the chains did not see, with the columns and the priors held as drawn."""

from dataclasses import replace
from typing import TypeVar

import jax
import numpy as np
import scipy.sparse
from jax import Array
from numpy.typing import NDArray

from jaxmc.bayes.chains.loops import draw_new_rows
from jaxmc.bayes.chains.state import ChainModel, Draw
from jaxmc.bayes.conditionals.features import Features
from jaxmc.bayes.conditionals.noise import NoisePrecisions
from jaxmc.bayes.conditionals.variates import Precision
from jaxmc.bayes.conditionals.vectors import AxisState
from jaxmc.bayes.effects.layout import among_fitted, blank
from jaxmc.bayes.effects.structure import Structure, for_new_rows
from jaxmc.bayes.effects.terms import Effects, Term
from jaxmc.bayes.feature_map import RawFeatures, SideArray, read_side
from jaxmc.bayes.links import to_cells
from jaxmc.bayes.matrix.entries import blocks_of, mask_of, standard_entries
from jaxmc.bayes.matrix.model import AxisEntries, MatrixModel, MatrixState
from jaxmc.bayes.posterior.fields import Means, PosteriorFields
from jaxmc.bayes.posterior.guessed_bounds import with_room_for, without_refuted_bounds
from jaxmc.bayes.table.data import TableState
from jaxmc.bayes.table.model import GUIDANCE, TableModel
from jaxmc.data.labels import Labels
from jaxmc.data.messages import Message, Option, Wording
from jaxmc.data.triplets import Triplets, sort_entries
from jaxmc.data.types import Matrix, Sparse
from jaxmc.linalg.entries import padded
from jaxmc.linalg.kernels import Blocks, DenseBlocks
from jaxmc.linalg.plan import round_up
from jaxmc.observed import check_magnitude, from_checked
from jaxmc.runtime.array_types import leaf
from jaxmc.runtime.call_context import choose_device
from jaxmc.tables import Table

_BATCHES = 16, 64, 256, 1024, 2048  # rows; each size compiles
_TABLE_SWEEPS = 2  # under each draw, for the clusters and latent values to follow it
_UNLIKE, _BROADER = 1e-3, 3.0  # the share of such new rows, and their spread over that of all rows
_DENSE = 1 << 22  # cells; up to here the number of entries does not shape the code

Result = TypeVar("Result", bound=PosteriorFields)


def with_new_rows(
    posterior: Result, given: Triplets, Y: Matrix | None, table: Table | None, seed: int | None
) -> Result:
    """The posterior for other rows. Without a seed all rows share their random numbers, so that a
    row's answer does not depend on the others, unless it shares a new group or new times with them.

    `table` is what the entries were read from, if that was a table.
    """
    posterior = with_room_for(posterior, entries := posterior._by_column(given))
    posterior = replace(posterior, stack=_with_broad_cluster(posterior.stack))
    about, stack, n = posterior.description, posterior.stack, given.shape[0]
    choose_device(len(given.rows), n, stack.rows.shape[-1])
    size = next((batch for batch in _BATCHES if batch >= n), round_up(n, 1 << 12))
    side = _padded(_side(posterior, Y, given.row_labels), size)
    placed = replace(entries, row_labels=Labels.range(size))
    structure, terms, anchors = _structure(posterior, given, table, size)
    axes, placed = _first_axes(posterior, size), sort_entries(placed)
    model: ChainModel
    state: MatrixState | TableState
    if posterior.means is None:
        model, state = _table(posterior, placed, side, table, axes, terms, anchors)
        sweeps = _TABLE_SWEEPS
    else:
        (model, state), sweeps = _matrix(posterior, placed, side, table, axes), 1
    key = leaf(np.random.SeedSequence([seed or 0, 1]).generate_state(2))
    found = draw_new_rows(model, stack, state, key, sweeps=sweeps, common=seed is None)
    vectors, noise, summed, means = jax.tree.map(lambda x: np.asarray(x)[:, :n], found)
    effects, features = stack.effects, model.features[0]
    if effects is not None and structure is not None:
        effects = effects._replace(terms=(effects.terms[-1]._replace(values=summed),))
        structure, effects = structure._replace(nodes=(np.arange(n),)).lent(effects)
    posterior = replace(
        posterior,
        stack=stack._replace(rows=vectors, row_noise=noise, effects=effects),
        structure=structure,
        means=posterior.means and Means(means, stack.cols),
        description=replace(about, row_labels=given.row_labels),
        row_features=posterior.row_features and features._replace(dense=features.dense[:n]),
        ranges=table and table.ranges,
        fingerprints=None,
    )
    return without_refuted_bounds(posterior, entries)


def _with_broad_cluster(stack: Draw) -> Draw:
    """One more, for new rows that are unlike all those of the fit. The others are narrow, and would
    pull such a row in, or have its values taken for wild."""
    if (mixture := stack.prior.mixture) is None:
        return stack
    shares, centres = np.exp(mixture.log_shares), np.asarray(mixture.centres, np.float64)
    mean = np.einsum("dc,dck->dk", shares, centres)
    apart, roots = centres - mean[:, None], np.linalg.inv(np.float64(mixture.precisions.root))
    spread = np.einsum(
        "dc,dcij->dij", shares, roots.mT @ roots + apart[..., None] * apart[..., None, :]
    )
    root = np.linalg.inv(np.linalg.cholesky(spread)).mT / _BROADER
    broad = mixture._replace(
        log_shares=leaf(np.full(len(mean), np.log(_UNLIKE))),
        centres=mean,
        precisions=Precision(leaf(root), 2 * np.linalg.slogdet(root)[1]),
        profiles=0 * mixture.profiles[:, 0],
    )

    def joined(old: NDArray, new: NDArray) -> NDArray:
        is_shared = np.ndim(old) == np.ndim(new)
        return old if is_shared else np.concatenate([old, new[:, None]], axis=1, dtype=old.dtype)

    return stack._replace(prior=stack.prior._replace(mixture=jax.tree.map(joined, mixture, broad)))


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


def _features(
    posterior: PosteriorFields, given: Triplets, side: SideArray | None, table: Table | None
) -> tuple[Features, Features]:
    """The columns' are not used."""
    raw = RawFeatures.of(side, given.shape[0], table and table.dates, mask_of(given))
    features = posterior.features.features(raw, posterior.dtype)
    return features, features


def _matrix(
    posterior: PosteriorFields,
    given: Triplets,
    side: SideArray | None,
    table: Table | None,
    axes: tuple[AxisState, AxisState],
) -> tuple[MatrixModel, MatrixState]:
    given, dtype = standard_entries(given, posterior.links), posterior.dtype
    entries = AxisEntries(_row_blocks(given, dtype), mask_of(given).sum(axis=1).astype(dtype))
    model = MatrixModel((entries, entries), _features(posterior, given, side, table))
    return model, MatrixState(*axes, axes[0].vectors)


def _table(
    posterior: PosteriorFields,
    given: Triplets,
    side: SideArray | None,
    table: Table | None,
    axes: tuple[AxisState, AxisState],
    terms: tuple[Term, ...],
    anchors: tuple[Array, ...],
) -> tuple[TableModel, TableState]:
    dtype, effects = posterior.dtype, posterior.stack.effects
    links = posterior.links.without_loose_bounds(posterior.description.table)
    cells, latent = to_cells(given, links, dtype, table and table.ranges)
    features, guidance = _features(posterior, given, side, table), leaf(dtype.type(GUIDANCE))
    if effects is not None and posterior.structure is not None:
        width, pairs = (
            effects.terms[-1].values.shape[-1],
            zip(posterior.structure.scopes, terms, strict=True),
        )
        effects = Effects(
            tuple(blank(*pair, width, dtype) for pair in pairs), effects.side_noise[0]
        )
    model = TableModel(cells, features, guidance, terms=terms, anchors=anchors)
    return model, TableState(*axes, latent, effects, leaf(np.False_))


def _first_axes(posterior: PosteriorFields, size: int) -> tuple[AxisState, AxisState]:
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
    return rows, rows._replace(vectors=stack.cols[0], noise=noise)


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
            raise ValueError(
                Message(
                    Wording("Y_new", Option("side")),
                    " was given, but there was no Y to sample with. Leave it out.",
                )
            )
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
