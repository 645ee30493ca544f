"""Draws for rows that the chains did not see, with the columns and the priors held as drawn."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from jaxmc.answers.placing import place_columns
from jaxmc.core.compiling import compiled
from jaxmc.core.kernels import Blocks, DenseBlocks, make_blocks
from jaxmc.core.observed import check_magnitude, from_checked
from jaxmc.core.plan import round_up
from jaxmc.data.labels import Labels
from jaxmc.data.triplets import Triplets, select, sort_entries
from jaxmc.sampling.chain import Draw, Seen, Target, draw_new_rows
from jaxmc.sampling.feature_map import Raw, read_side
from jaxmc.sampling.lines import Lines
from jaxmc.sampling.links import Links, to_cells
from jaxmc.sampling.noise import Precisions
from jaxmc.sampling.parts import Means

_BATCHES = 16, 64, 256, 1024  # rows; each size compiles
_DENSE = 1 << 22  # cells; up to here the number of entries does not shape the code
blocks_of = compiled()(make_blocks)


def standard_entries(given: Triplets, links: Links) -> Triplets:
    """In standard units. A constant column says nothing about a row, so it gets no weight."""
    given = replace(given, values=links.standard(given.values, given.cols))
    if links.scale.all():
        return given
    weights = 1.0 if given.weights is None else given.weights
    return replace(given, weights=weights * (links.scale[given.cols] != 0))


def mask_of(given: Triplets) -> Any:
    given = given if given.weights is None else select(given, given.weights > 0)
    starts = np.searchsorted(given.rows, np.arange(given.shape[0] + 1)).astype(np.int32)
    ones = np.ones(len(given.rows), np.float32)
    return scipy.sparse.csr_array((ones, given.cols, starts), given.shape)


def with_new_rows(
    posterior: Any, given: Triplets, Y: Any, dates: NDArray | None, seed: int | None
) -> Any:
    """The posterior for other rows. Without a seed all rows share their random numbers, so that a
    row's answer does not depend on the others."""
    about, stack, dtype, n = posterior.description, posterior.stack, posterior.dtype, given.shape[0]
    side, labels = _side(posterior, Y, given.row_labels), given.row_labels
    size, cols = next((x for x in _BATCHES if x >= n), round_up(n, 1 << 12)), about.col_labels
    placed = place_columns(given.col_labels, cols)[given.cols]
    given = replace(given, cols=placed, row_labels=Labels.range(size), col_labels=cols)
    given, entries, cells, latent = sort_entries(given), None, None, None
    if posterior.links.curves is None:
        given = standard_entries(given, posterior.links)
    else:
        cells, latent = to_cells(given, posterior.links, dtype)
    mask = mask_of(given)
    if cells is None:
        seen = Seen(_row_blocks(given, dtype), mask.sum(axis=1).astype(dtype))
        entries = seen, seen
    features = posterior.features.features(Raw.of(_padded(side, size), size, dates, mask), dtype)
    ones = np.ones(size, dtype)
    noise: Any = Precisions._make([ones, dtype.type(about.row_pooling), dtype.type(1)])
    first = jax.tree.map(lambda x: x[0], stack.prior)
    vectors = np.tile(stack.rows[0].mean(axis=0), (size, 1))
    start = Lines._make([vectors, np.zeros(size, np.int32), noise, first])
    key: Any = np.random.SeedSequence([seed or 0, 1]).generate_state(2)
    target = Target(entries, cells, (features, features))
    found = draw_new_rows(target, stack, start, latent, key, common=seed is None)
    vectors, means, scales = (np.asarray(x)[:, :n] for x in found)
    return replace(
        posterior,
        stack=Draw._make([vectors, stack.cols, scales, stack.col_noise, stack.prior]),
        means=posterior.means and Means(means, stack.cols),
        description=replace(about, row_labels=labels),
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


def _side(posterior: Any, Y: Any, labels: Labels) -> Any:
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


def _padded(side: Any, size: int) -> Any:
    if not scipy.sparse.issparse(side):
        return side if side is None else np.pad(side, ((0, size - len(side)), (0, 0)))
    side.resize(size, side.shape[1])
    return side
