"""Draws for rows that the chains did not see, with the columns and the priors held as drawn."""

from dataclasses import replace
from typing import TypeVar

import jax
import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from jaxmc.answers.placing import place_columns
from jaxmc.core.axes import leaf
from jaxmc.core.compiling import compiled
from jaxmc.core.kernels import Blocks, DenseBlocks, make_blocks
from jaxmc.core.observed import check_magnitude, from_checked
from jaxmc.core.plan import round_up
from jaxmc.data.labels import Labels
from jaxmc.data.triplets import Triplets, sort_entries, with_weight
from jaxmc.data.types import Matrix, Sparse
from jaxmc.sampling.cells import Latent
from jaxmc.sampling.chain import Seen, Target, draw_new_rows
from jaxmc.sampling.feature_map import Raw, SideArray, read_side
from jaxmc.sampling.lines import Lines
from jaxmc.sampling.links import Links, to_cells
from jaxmc.sampling.noise import Precisions
from jaxmc.sampling.parts import Means, PosteriorFields

_BATCHES = 16, 64, 256, 1024  # rows; each size compiles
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
    posterior: Result, given: Triplets, Y: Matrix | None, dates: NDArray | None, seed: int | None
) -> Result:
    """The posterior for other rows. Without a seed all rows share their random numbers, so that a
    row's answer does not depend on the others."""
    about, stack, n = posterior.description, posterior.stack, given.shape[0]
    size = next((batch for batch in _BATCHES if batch >= n), round_up(n, 1 << 12))
    side = _padded(_side(posterior, Y, given.row_labels), size)
    cols = place_columns(given.col_labels, about.col_labels)[given.cols]
    placed = replace(given, cols=cols, row_labels=Labels.range(size), col_labels=about.col_labels)
    target, latent = _target(posterior, sort_entries(placed), side, dates)
    key = leaf(np.random.SeedSequence([seed or 0, 1]).generate_state(2))
    found = draw_new_rows(target, stack, _start(posterior, size), latent, key, common=seed is None)
    vectors, means, noise = (leaf(np.asarray(x)[:, :n]) for x in found)
    return replace(
        posterior,
        stack=stack._replace(rows=vectors, row_noise=noise),
        means=posterior.means and Means(means, stack.cols),
        description=replace(about, row_labels=given.row_labels),
    )


def _target(
    posterior: PosteriorFields, given: Triplets, side: SideArray | None, dates: NDArray | None
) -> tuple[Target, Latent | None]:
    dtype, entries, cells, latent = posterior.dtype, None, None, None
    if posterior.links.curves is None:
        given = standard_entries(given, posterior.links)
    else:
        cells, latent = to_cells(given, posterior.links, dtype)
    mask = mask_of(given)
    if cells is None:
        seen = Seen(_row_blocks(given, dtype), mask.sum(axis=1).astype(dtype))
        entries = seen, seen
    features = posterior.features.features(Raw.of(side, given.shape[0], dates, mask), dtype)
    return Target(entries, cells, (features, features)), latent


def _start(posterior: PosteriorFields, size: int) -> Lines:
    """Every new row starts as the mean row of the first draw."""
    stack, number = posterior.stack, posterior.dtype.type
    pooling = number(posterior.description.row_pooling)
    return Lines(
        vectors=leaf(np.tile(stack.rows[0].mean(axis=0), (size, 1))),
        clusters=leaf(np.zeros(size, np.int32)),
        noise=Precisions(leaf(np.ones(size, number)), leaf(pooling), variance=leaf(number(1))),
        prior=jax.tree.map(lambda x: x[0], stack.prior),
    )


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
