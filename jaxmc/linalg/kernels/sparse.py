"""Sparse entries on a CPU: many small steps, whose gathers stay in the cache."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc.linalg.dense import for_update
from jaxmc.linalg.kernels.terms import VECTOR, Terms, take, visit_blocks, weigh
from jaxmc.linalg.plan import PACE_BITS, Plan
from jaxmc.runtime.array_types import PyTree
from jaxmc.runtime.devices import on_each_device

_LONGEST_SUM = 32  # that XLA makes in one pass


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparseBlocks:
    index: Array  # steps lanes unroll
    values: Array
    weights: Array | None
    squares: Array | None  # blocks lanes: Σ w a², if it is kept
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
        table, (lanes, unroll) = terms.table, self.index.shape[1:]
        is_plain = jnp.arange(table.shape[1]) < terms.plain
        changes = terms.shift, terms.level, terms.point, terms.scale
        is_known = self.squares is not None and terms.values and all(x is None for x in changes)
        terms = terms._replace(level=None if terms.level is None else terms.level[:, None])

        def step(at: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
            total, squares = totals
            entries = self.index, self.values, self.weights
            index, values, weights = jax.tree.map(lambda x: take(x, at), entries)
            index = index.astype(jnp.uint32)  # which XLA then checks against one bound, not two
            weight, residual = weigh(terms, index, values, weights, dots)
            weighted = weight * residual
            total = for_update(total)
            # Unrolled, the gathers and the sum fuse into one pass. A reduction would not.
            for u in range(unroll):
                factor = weighted[:, u, None]
                if terms.plain:
                    factor = jnp.where(is_plain, weight[:, u, None], factor)
                total += factor * take(table, index[:, u])
            return total, squares if is_known else squares + weighted * residual

        zeros = (
            jnp.zeros((lanes, table.shape[1]), table.dtype),
            jnp.zeros((lanes, unroll), table.dtype),
        )
        start, stop = take(self.plan.steps, block)
        total, squares = lax.fori_loop(start, stop, step, zeros)
        if is_known and self.squares is not None:
            return self._merged(block, total, take(self.squares, block))
        return self._merged(block, total, squares.sum(axis=1))

    def _merged(self, block: Array, total: Array, squares: Array) -> tuple[Array, Array]:
        """Gives each lane the sums of its whole line."""
        head = take(self.plan.head, block)

        def merge() -> tuple[Array, Array]:
            both = jnp.column_stack([total, squares])
            both = take(jax.ops.segment_sum(both, head, len(head), mode="promise_in_bounds"), head)
            return both[:, :-1], both[:, -1]

        # Short lines have a lane each, and merging would take as long as their entries do.
        return lax.cond((head != jnp.arange(len(head))).any(), merge, lambda: (total, squares))


def dots(other: Array, index: Array, point: Array) -> Array:
    """other[index] · point, as one pass that keeps the products in registers.

    Long rows are first folded, which is quickest if `in_vectors` has padded them.
    """
    k = other.shape[1]
    width = VECTOR if k % _LONGEST_SUM == VECTOR else _LONGEST_SUM

    def products(start: int) -> Array:
        piece = slice(start, start + width)
        return take(other[:, piece], index) * point[:, None, piece]

    folded = k - k % width
    parts = [reduce(jnp.add, map(products, range(0, folded, width)))] if folded else []
    parts += [products(folded)] if folded < k else []
    return reduce(jnp.add, map(_fused_sum, parts))


def _fused_sum(X: Array) -> Array:
    """The sum over the last axis, which XLA merges with the making of X.

    It hands a plain sum to a library, for which X must be stored: five times slower. Rounding to
    the precision that a number already has changes nothing, but hides the pattern.
    """
    bits = jnp.finfo(X.dtype)

    def add(total: Array, x: Array) -> Array:
        return total + lax.reduce_precision(x, bits.nexp, bits.nmant)

    return lax.reduce(X, X.dtype.type(0), add, (X.ndim - 1,))


def lane_squares(plan: Plan, values: Array, weights: Array | None) -> Array:
    """Σ w a² for each lane. Summing it in every pass would take a fifteenth of the time."""

    def add(step: Array, total: Array) -> Array:
        a, w = take(values, step), 1 if weights is None else take(weights, step)
        return total + w * a * a

    def block(steps: Array) -> Array:
        return lax.fori_loop(steps[0], steps[1], add, jnp.zeros_like(values[0])).sum(axis=1)

    return lax.map(block, plan.steps)


def positions(plan: Plan, steps: Array, unroll: int) -> tuple[Array, Array, Array]:
    """For each [step, lane, slot]: the entry it reads, whether it is a real one, and its line."""
    block = take(plan.block, steps)
    line, first, stride, count, pace = (
        take(x, block)[:, :, None]
        for x in (plan.line, plan.first, plan.stride, plan.count, plan.pace)
    )
    step = steps - take(plan.steps[:, 0], block)
    slot = (step[:, None] * unroll + jnp.arange(unroll, dtype=jnp.int32))[:, None, :]
    done = (slot * pace) >> PACE_BITS
    real = ((slot + 1) * pace >> PACE_BITS > done) & (done < count) & (done >= 0)
    return jnp.where(real, first + done * stride, 0), real, line
