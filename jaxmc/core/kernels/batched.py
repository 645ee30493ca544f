"""Sparse entries on an accelerator: a few large steps, whose number the compiler knows."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc.core.axes import PyTree
from jaxmc.core.kernels.terms import Terms, on_each_device, take, visit_blocks, weigh
from jaxmc.core.pieces import TILE, Pieces

_GATHERED = 1 << 28  # numbers in one step: a gigabyte, where the compiler stores what it gathers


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
            lines = jnp.asarray(blocks.plan.line)
            blank = jnp.zeros((self.size, width), self.values.dtype)
            return visit_blocks(function, blocks._sums, lines, np.int32(len(lines)), arrays, blank)

        return on_each_device(local, self, (shared, per_line), self.mesh, add=True)

    def _sums(self, block: Array, terms: Terms) -> tuple[Array, Array]:
        """Each piece is summed, and then added to its line."""
        table, (_, length, pieces) = terms.table, self.index.shape
        width = table.shape[1] + (0 if terms.other is None else terms.other.shape[1])
        steps = _step_count(pieces, length * max(width + -width % TILE, TILE))
        is_plain = jnp.arange(table.shape[1]) < terms.plain

        def step(at: Array, totals: Array) -> Array:
            def read(x: Array) -> Array:
                start = block, *[0 * at] * (x.ndim - 2), at * (pieces // steps)
                sizes = 1, *x.shape[1:-1], pieces // steps
                return lax.dynamic_slice(x, start, sizes, allow_negative_indices=False)[0]

            entries = self.index, self.values, self.weights, self.plan.place
            index, values, weights, place = jax.tree.map(read, entries)
            level, point = jax.tree.map(lambda x: take(x, place), (terms.level, terms.point))
            own = terms._replace(level=level, point=point)
            weight, residual = weigh(own, index, values, weights, _dots)
            weighted = weight * residual
            factor = weighted[..., None]
            if terms.plain:
                factor = jnp.where(is_plain, weight[..., None], factor)
            both = jnp.column_stack(
                [jnp.sum(factor * take(table, index), axis=0), jnp.sum(weighted * residual, axis=0)]
            )
            return totals.at[place].add(
                both, indices_are_sorted=True, mode="promise_in_bounds", wrap_negative_indices=False
            )

        zeros = jnp.zeros((self.plan.line.shape[1], table.shape[1] + 1), table.dtype)
        totals = lax.fori_loop(np.int32(0), np.int32(steps), step, zeros)
        return totals[:, :-1], totals[:, -1]


def _step_count(pieces: int, numbers_in_a_piece: int) -> int:
    """The fewest equal steps that each gather at most `_GATHERED` numbers."""
    least = min(-(-pieces * numbers_in_a_piece // _GATHERED), pieces)
    return next(steps for steps in range(least, pieces + 1) if pieces % steps == 0)


def _dots(other: Array, index: Array, point: Array) -> Array:
    return jnp.sum(take(other, index) * point, axis=-1)


def positions(plan: Pieces) -> tuple[Array, Array, Array]:
    """For each [block, slot, piece]: the entry it reads, whether it is a real one, and its line."""
    slot = jnp.arange(plan.length, dtype=jnp.int32)[:, None]
    real = slot < plan.count[:, None]
    line = jnp.take_along_axis(plan.line, plan.place, axis=1, mode="promise_in_bounds")
    return jnp.where(real, plan.first[:, None] + slot, 0), real, line[:, None]
