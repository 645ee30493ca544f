"""Sparse entries on a CPU: many small steps, whose gathers stay in the cache."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc.core.axes import PyTree
from jaxmc.core.kernels.terms import Terms, on_each_device, take, visit_blocks, weigh
from jaxmc.core.linalg import VECTOR, for_update
from jaxmc.core.plan import PACE_BITS, Plan


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparseBlocks:
    index: Array  # steps unroll lanes
    values: Array
    weights: Array | None
    plan: Plan
    size: int = field(metadata={"static": True})
    large: bool = field(metadata={"static": True})
    mesh: Mesh | None = field(metadata={"static": True})

    def map(
        self, function: Callable[..., Array], width: int, shared: PyTree, *per_line: PyTree
    ) -> Array:
        """Stack `function(sums, shared, *rows of per_line)`, of `width` columns, over all lines.

        The function must get its arrays this way: those it closes over would not reach a device.
        """

        def local(blocks: SparseBlocks, arrays: PyTree) -> Array:
            plan, blank = blocks.plan, jnp.zeros((self.size, width), self.values.dtype)
            return visit_blocks(function, blocks._sums, plan.line, plan.used[0], arrays, blank)

        return on_each_device(local, self, (shared, per_line), self.mesh, add=True)

    def _sums(self, block: Array, terms: Terms) -> tuple[Array, Array]:
        table = terms.table
        is_plain = jnp.arange(table.shape[1]) < terms.plain

        def step(at: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
            total, squares = totals
            entries = self.index, self.values, self.weights
            index, values, weights = jax.tree.map(lambda x: take(x, at), entries)
            weight, residual = weigh(terms, index, values, weights, _dots)
            weighted = weight * residual
            total = for_update(total)
            # Unrolled, the gathers and the sum fuse into one pass. A reduction would not.
            for u in range(len(index)):
                factor = weighted[u, :, None]
                if terms.plain:
                    factor = jnp.where(is_plain, weight[u, :, None], factor)
                total += factor * take(table, index[u])
            return total, squares + weighted * residual

        unroll, lanes = self.index.shape[1:]
        zeros = (
            jnp.zeros((lanes, table.shape[1]), table.dtype),
            jnp.zeros((unroll, lanes), table.dtype),
        )
        start, stop = take(self.plan.steps, block)
        total, squares = lax.fori_loop(start, stop, step, zeros)
        both = jnp.concatenate([total, squares.sum(axis=0)[:, None]], axis=1)
        head = take(self.plan.head, block)
        both = take(jax.ops.segment_sum(both, head, lanes, mode="promise_in_bounds"), head)
        return both[:, :-1], both[:, -1]


def _dots(other: Array, index: Array, point: Array) -> Array:
    """other[index] · point, in the form that a CPU runs several times faster than a sum.

    Long rows are first folded to one vector's width, if `in_vectors` has padded them.
    """
    width = VECTOR if other.shape[1] % VECTOR == 0 else other.shape[1]
    count, pieces = other.shape[1] // width, other.reshape(-1, width)
    folded = sum(
        take(pieces, index * count + i) * point[:, i * width : (i + 1) * width]
        for i in range(count)
    )
    return (jnp.reshape(folded, (-1, width)) @ jnp.ones_like(pieces[0])).reshape(index.shape)


def positions(plan: Plan, steps: Array, unroll: int) -> tuple[Array, Array, Array]:
    """For each [step, unroll, lane]: the entry it reads, whether it is a real one, and its line."""
    block = take(plan.block, steps)
    line, first, stride, count, pace = (
        take(x, block)[:, None, :]
        for x in (plan.line, plan.first, plan.stride, plan.count, plan.pace)
    )
    step = steps - take(plan.steps[:, 0], block)
    slot = (step[:, None] * unroll + jnp.arange(unroll, dtype=jnp.int32))[:, :, None]
    done = (slot * pace) >> PACE_BITS
    real = ((slot + 1) * pace >> PACE_BITS > done) & (done < count) & (done >= 0)
    return jnp.where(real, first + done * stride, 0), real, line
