"""Sparse entries on an accelerator: a few large steps, which gather each entry's row once."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc.linalg.kernels.terms import Terms, take, visit_blocks, weigh
from jaxmc.linalg.pieces import Pieces
from jaxmc.linalg.segments import sorted_sums
from jaxmc.runtime.array_types import PyTree
from jaxmc.runtime.devices import on_each_device

_NUMBERS = 3 << 28  # that one step may keep: three gigabytes
_LOAD = 4  # numbers that a GPU's thread reads at once, from a row whose length is a multiple
_THIN = 24  # the longest row whose products are multiplied out, and not left to the matrix unit


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BatchedBlocks:
    index: Array  # blocks length pieces
    values: Array
    weights: Array | None
    plan: Pieces
    size: int = field(metadata={"static": True})
    large: bool = field(metadata={"static": True})
    mesh: Mesh | None = field(metadata={"static": True})

    def map(
        self, function: Callable[..., Array], width: int, shared: PyTree, *per_line: PyTree
    ) -> Array:
        """As `SparseBlocks.map`."""

        def local(blocks: BatchedBlocks, arrays: PyTree) -> Array:
            count, needs = len(blocks.index), [0]

            def visit(at_once: int) -> Array:
                def sums(step: Array, terms: Terms) -> tuple[Array, Array]:
                    needs.append(blocks._kept(terms))
                    read = partial(lax.dynamic_slice_in_dim, slice_size=at_once)
                    return jax.tree.map(lambda x: read(x, step * at_once), blocks)._sums(terms)

                lines = jnp.reshape(blocks.plan.line, (count // at_once, -1))
                blank = jnp.zeros((self.size, width), self.values.dtype)
                return visit_blocks(function, sums, lines, np.int32(len(lines)), arrays, blank)

            if count > 1:  # a trace tells what the function will ask for
                jax.eval_shape(lambda: visit(1))
            return visit(_at_once(count, max(needs)))

        return on_each_device(local, self, (shared, per_line), self.mesh, add=True)

    def _kept(self, terms: Terms) -> int:
        """The numbers that a block keeps while its lines are solved."""
        width = max(x.shape[1] for x in (terms.table, terms.other) if x is not None)
        if terms.outer:  # a few matrices for each line
            return 4 * self.plan.line.shape[1] * width**2
        copies = 1 if width > _THIN else 4  # room for a derivative's, where more steps cost little
        return copies * (self.index.shape[1] + 3) * self.index.shape[2] * width

    def _sums(self, terms: Terms) -> tuple[Array, Array]:
        """Each piece is summed, and then the pieces of each line."""
        (count, length, pieces), places = self.index.shape, self.plan.line.shape[1]
        k, at_once, of_pieces = terms.table.shape[1], count, _linear
        if terms.outer:
            table = _with_shift(terms)
            terms, of_pieces, width = terms._replace(table=table), _outer, table.shape[1]
            at_once = _at_once(count, pieces * width * (length + 2 * width))

        def block(arrays: PyTree) -> Array:
            index, values, weights, place, own = arrays
            level, point = jax.tree.map(lambda x: take(x, place), own)
            found = of_pieces(terms._replace(level=level, point=point), index, values, weights)
            return sorted_sums(found, place, places)

        own = jax.tree.map(
            lambda x: x.reshape(count, places, *x.shape[1:]), (terms.level, terms.point)
        )
        arrays = self.index, self.values, self.weights, self.plan.place, own
        if at_once == count:
            totals = lax.collapse(jax.vmap(block)(arrays), 0, 2)
        else:
            totals = lax.collapse(lax.map(block, arrays, batch_size=at_once), 0, 2)
        if not terms.outer:
            return totals[:, :-1], totals[:, -1]
        totals = totals.reshape(-1, width, width)
        return totals[:, : k + 1, :k], totals[:, k, k]


def _at_once(blocks: int, numbers: int) -> int:
    """The most blocks that fit in memory together, in equal steps."""
    most = min(max(_NUMBERS // max(numbers, 1), 1), blocks)
    return next(count for count in range(most, 0, -1) if blocks % count == 0)


def _linear(terms: Terms, index: Array, values: Array, weights: Array | None) -> Array:
    """Each piece's sums, and last its squares."""

    def kept(table: Array) -> Array:  # XLA merges equal ones, so all passes share one gather
        return lax.optimization_barrier(take(table, index))

    weight, residual = weigh(
        terms, index, values, weights, lambda other, _, point: jnp.sum(kept(other) * point, axis=-1)
    )
    weighted = weight * residual
    factor = weighted[..., None]
    if terms.plain:
        factor = jnp.where(np.arange(terms.table.shape[1]) < terms.plain, weight[..., None], factor)
    rows = kept(terms.table) if terms.table is terms.other else take(terms.table, index)
    return jnp.column_stack([jnp.sum(factor * rows, axis=0), jnp.sum(weighted * residual, axis=0)])


def _with_shift(terms: Terms) -> Array:
    """The table, a column from which the residual starts, and a few zeros up to whole loads."""
    shift = jnp.zeros_like(terms.table[:, 0]) if terms.shift is None else terms.shift
    table = jnp.column_stack([terms.table, -shift])
    more = -table.shape[1] % _LOAD
    more *= 5 * more <= table.shape[1]
    return lax.optimization_barrier(jnp.pad(table, ((0, 0), (0, more))))


def _outer(terms: Terms, index: Array, values: Array, weights: Array | None) -> Array:
    """Each piece's Σ w zzᵀ, where z is an entry's row of the table, and then its residual."""
    assert terms.other is not None
    rows, k = take(terms.table, index), terms.other.shape[1]
    if terms.point is not None:
        values -= jnp.sum(rows[..., :k] * terms.point, axis=-1)
    rows += (np.arange(rows.shape[-1]) == k) * values[..., None]
    weighted = rows if weights is None else weights[..., None] * rows
    if terms.scale is not None:
        weighted *= take(terms.scale, index)[..., None]
    if rows.shape[-1] > _THIN:
        return lax.collapse(jnp.einsum("lpa,lpb->pab", weighted, rows), 1)
    return lax.collapse(jnp.sum(weighted[..., :, None] * rows[..., None, :], axis=0), 1)


def positions(plan: Pieces) -> tuple[Array, Array, Array]:
    """For each [block, slot, piece]: the entry it reads, whether it is a real one, and its line."""
    slot = jnp.arange(plan.length, dtype=jnp.int32)[:, None]
    real = slot < plan.count[:, None]
    line = jnp.take_along_axis(plan.line, plan.place, axis=1, mode="promise_in_bounds")
    return jnp.where(real, plan.first[:, None] + slot, 0), real, line[:, None]
