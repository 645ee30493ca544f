"""The hot loop: weighted sums over each line's entries, a block of lines at a time.

`Blocks` hold the entries in the order the loop reads them, sparse or dense. Their `map` hands a
function one block of lines together with `sums`, the only way to the entries.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxmc.core.entries import Entries, Lines, block_shape, lookup
from jaxmc.core.linalg import VECTOR, for_update
from jaxmc.core.plan import PACE_BITS, Plan
from jaxmc.core.scaling import Units

_DENSE_BLOCK = 1 << 21  # cells
_PIECES = 8  # in which many entries are laid out, so that their positions take little memory


class Terms(NamedTuple):
    """What to sum over the entries j of line i, which have values aᵢⱼ and weights wᵢⱼ.

    With the residual rᵢⱼ = aᵢⱼ − shiftⱼ − levelᵢ − pointᵢ · otherⱼ, `sums` returns Σ wᵢⱼ rᵢⱼ tableⱼ
    and Σ wᵢⱼ rᵢⱼ². The first `plain` columns of the table are summed without the residual.
    Arrays over j end in an extra row of zeros (`with_zero_row`), which the padding points at.
    """

    table: Array
    plain: int = 0
    shift: Array | None = None
    level: Array | None = None
    point: Array | None = None
    other: Array | None = None
    values: bool = True  # False takes aᵢⱼ as zero
    scale: Array | None = None  # multiplies wᵢⱼ by scaleⱼ


Sums = Callable[[Terms], tuple[Array, Array]]


def with_zero_row(table: Array) -> Array:
    return jnp.pad(table, [(0, 1)] + [(0, 0)] * (table.ndim - 1))


def in_vectors(X: Array) -> Array:
    """With columns of zeros up to a whole number of vectors."""
    return jnp.pad(X, ((0, 0), (0, -X.shape[1] % VECTOR)))


def _take(table: Array, index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _dots(other: Array, index: Array, point: Array) -> Array:
    """other[index] · point, in the form that a CPU runs several times faster than a sum.

    Long rows are first folded to one vector's width, if `in_vectors` has padded them.
    """
    width = VECTOR if other.shape[1] % VECTOR == 0 else other.shape[1]
    count, pieces = other.shape[1] // width, other.reshape(-1, width)
    folded = sum(
        _take(pieces, index * count + i) * point[:, i * width : (i + 1) * width]
        for i in range(count)
    )
    return (jnp.reshape(folded, (-1, width)) @ jnp.ones_like(pieces[0])).reshape(index.shape)


def _on_each_device(
    function: Callable[[Any, Any], Any], split: Any, shared: Any, mesh: Mesh | None, add: bool
) -> Any:
    """function(a device's part of `split`, shared). The results are added up, or stay split."""
    if mesh is None:
        return function(split, shared)
    parts, whole = PartitionSpec(mesh.axis_names), PartitionSpec()

    def local(split: Any, shared: Any) -> Any:
        result = function(split, shared)
        return lax.psum(result, mesh.axis_names) if add else result

    specs: Any = {"in_specs": (parts, whole), "out_specs": whole if add else parts}
    return jax.shard_map(local, mesh=mesh, check_vma=False, **specs)(split, shared)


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

    def map(self, function: Callable[..., Array], width: int, shared: Any, *per_line: Any) -> Array:
        """Stack `function(sums, shared, *rows of per_line)`, of `width` columns, over all lines.

        The function must get its arrays this way: those it closes over would not reach a device.
        """

        def local(blocks: SparseBlocks, arrays: Any) -> Array:
            def visit(block: Array, result: Array) -> Array:
                line = _take(blocks.plan.line, block)
                own = jax.tree.map(lambda x: lookup(x, line), arrays[1])
                part = function(partial(blocks._sums, block), arrays[0], *own)
                return result.at[line].set(part, mode="drop", wrap_negative_indices=False)

            blank = jnp.zeros((self.size, width), self.values.dtype)
            return lax.fori_loop(jnp.int32(0), blocks.plan.used[0], visit, blank)

        return _on_each_device(local, self, (shared, per_line), self.mesh, add=True)

    def _sums(self, block: Array, terms: Terms) -> tuple[Array, Array]:
        table = terms.table
        is_plain = jnp.arange(table.shape[1]) < terms.plain

        def step(at: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
            total, squares = totals
            index = _take(self.index, at)
            residual = _take(self.values, at) if terms.values else jnp.zeros((), table.dtype)
            if terms.shift is not None:
                residual -= _take(terms.shift, index)
            if terms.level is not None:
                residual -= terms.level
            if terms.point is not None and terms.other is not None:
                residual -= _dots(terms.other, index, terms.point)
            weight = jnp.ones_like(residual) if self.weights is None else _take(self.weights, at)
            if terms.scale is not None:
                weight *= _take(terms.scale, index)
            weighted = weight * residual
            total = for_update(total)
            # Unrolled, the gathers and the sum fuse into one pass. A reduction would not.
            for u in range(len(index)):
                factor = weighted[u, :, None]
                if terms.plain:
                    factor = jnp.where(is_plain, weight[u, :, None], factor)
                total += factor * _take(table, index[u])
            return total, squares + weighted * residual

        unroll, lanes = self.index.shape[1:]
        zeros = (
            jnp.zeros((lanes, table.shape[1]), table.dtype),
            jnp.zeros((unroll, lanes), table.dtype),
        )
        start, stop = _take(self.plan.steps, block)
        total, squares = lax.fori_loop(start, stop, step, zeros)
        both = jnp.concatenate([total, squares.sum(axis=0)[:, None]], axis=1)
        head = _take(self.plan.head, block)
        both = _take(jax.ops.segment_sum(both, head, lanes, mode="promise_in_bounds"), head)
        return both[:, :-1], both[:, -1]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DenseBlocks:
    values: Array  # lines others+1
    weights: Array
    large: bool = field(default=False, metadata={"static": True})
    mesh: Mesh | None = field(default=None, metadata={"static": True})
    most_lines: int = field(default=1024, metadata={"static": True})  # in a block

    @property
    def size(self) -> int:
        return len(self.values)

    def map(self, function: Callable[..., Array], width: int, shared: Any, *per_line: Any) -> Array:
        """As `SparseBlocks.map`."""
        if self.mesh is None:
            return self._map(function, width, shared, per_line)
        more = -self.size % self.mesh.size
        split = jax.tree.map(
            lambda x: jnp.pad(x, [(0, more)] + [(0, 0)] * (x.ndim - 1), "edge"), (self, per_line)
        )

        def local(part: Any, shared: Any) -> Array:
            return part[0]._map(function, width, shared, part[1])

        return _on_each_device(local, split, shared, self.mesh, add=False)[: self.size]

    def _map(self, function: Callable[..., Array], width: int, shared: Any, per_line: Any) -> Array:
        count = -(-self.size // min(max(_DENSE_BLOCK // self.values.shape[1], 16), self.most_lines))
        if count == 1:
            return function(self._sums, shared, *per_line)
        lines = -(-self.size // count)

        def visit(block: Array, result: Array) -> Array:
            start = jnp.minimum(block * lines, self.size - lines)
            blocks, args = jax.tree.map(
                lambda x: lax.dynamic_slice_in_dim(x, start, lines), (self, per_line)
            )
            part = function(blocks._sums, shared, *args)
            return lax.dynamic_update_slice_in_dim(result, part, start, 0)

        return lax.fori_loop(0, count, visit, jnp.zeros((self.size, width), self.values.dtype))

    def _sums(self, terms: Terms) -> tuple[Array, Array]:
        residual = self.values if terms.values else jnp.zeros_like(self.values)
        if terms.shift is not None:
            residual -= terms.shift
        if terms.level is not None:
            residual -= terms.level[:, None]
        if terms.point is not None and terms.other is not None:
            residual -= terms.point @ terms.other.T
        weights = self.weights if terms.scale is None else self.weights * terms.scale
        weighted = weights * residual
        parts = [weights @ terms.table[:, : terms.plain], weighted @ terms.table[:, terms.plain :]]
        return jnp.concatenate(parts, axis=1), jnp.einsum("ij,ij->i", weighted, residual)


Blocks = SparseBlocks | DenseBlocks


def make_blocks(entries: Entries, units: Units | None = None) -> tuple[Blocks, Blocks]:
    """The blocks of the rows and of the columns, with the values scaled to `units`."""
    n, m = entries.shape

    def rescale(units: Units | None, values: Array, cols: Array) -> Array:
        return values if units is None else units.scaled(values, cols)

    if entries.by_col is None:
        values, weights = (
            jnp.zeros((n + 1, m + 1), data.dtype).at[entries.rows, entries.cols].set(data)
            for data in (rescale(units, entries.values, entries.cols), entries.weights)
        )
        return DenseBlocks(values[:n], weights[:n]), DenseBlocks(values.T[:m], weights.T[:m])

    def blocks(lines: Lines, by_row: bool) -> SparseBlocks:
        size, others = (n, m) if by_row else (m, n)

        def local(lines: Lines, units: Units | None) -> Lines:
            plan = lines.plan
            assert plan is not None

            def lay(steps: Array) -> Any:
                position, real, line = _positions(plan, steps, block_shape(entries.large)[1])
                index = jnp.where(real, _take(lines.index, position), others)
                values = rescale(units, _take(lines.values, position), index if by_row else line)
                weights = None if lines.weights is None else _take(lines.weights, position)
                return index, *jax.tree.map(lambda x: jnp.where(real, x, 0), (values, weights))

            steps = jnp.arange(len(plan.block), dtype=jnp.int32)
            if entries.large and len(steps) % _PIECES == 0:
                pieces = lax.map(lay, steps.reshape(_PIECES, -1))
                index, values, weights = jax.tree.map(lambda x: lax.collapse(x, 0, 2), pieces)
            else:
                index, values, weights = lay(steps)
            return Lines(index, values, weights, plan)

        laid = _on_each_device(local, lines, units, entries.mesh, add=False)
        return SparseBlocks(
            laid.index, laid.values, laid.weights, laid.plan, size, entries.large, entries.mesh
        )

    return blocks(entries.by_row, True), blocks(entries.by_col, False)


def _positions(plan: Plan, steps: Array, unroll: int) -> tuple[Array, Array, Array]:
    """For each [step, unroll, lane]: the entry it reads, whether it is a real one, and its line."""
    block = _take(plan.block, steps)
    line, first, stride, count, pace = (
        _take(x, block)[:, None, :]
        for x in (plan.line, plan.first, plan.stride, plan.count, plan.pace)
    )
    step = steps - _take(plan.steps[:, 0], block)
    slot = (step[:, None] * unroll + jnp.arange(unroll, dtype=jnp.int32))[:, :, None]
    done = (slot * pace) >> PACE_BITS
    real = ((slot + 1) * pace >> PACE_BITS > done) & (done < count) & (done >= 0)
    return jnp.where(real, first + done * stride, 0), real, line


def moments(blocks: Blocks, others: int) -> Array:
    """Σ w, Σ wa and Σ wa² for each line, with no array as long as the entries: [3, lines]."""

    def block(sums: Sums, ones: Array) -> Array:
        return jnp.column_stack(sums(Terms(ones, plain=1)))

    return blocks.map(block, 3, with_zero_row(jnp.ones((others, 2), blocks.values.dtype))).T


def product(
    blocks: Blocks, table: Array, shift: Array | None = None, level: Array | None = None
) -> Array:
    """S @ table for the sparse matrix Sᵢⱼ = wᵢⱼ (aᵢⱼ − shiftⱼ − levelᵢ)."""

    def block(sums: Sums, shared: Any, level: Array | None) -> Array:
        return sums(Terms(shared[0], shift=shared[1], level=level))[0]

    return blocks.map(block, table.shape[1], jax.tree.map(with_zero_row, (table, shift)), level)


def residual_product(blocks: Blocks, points: Array, other: Array, table: Array) -> Array:
    """S @ table for the sparse matrix Sᵢⱼ = wᵢⱼ (aᵢⱼ − pointsᵢ · otherⱼ)."""

    def block(sums: Sums, shared: Any, point: Array) -> Array:
        return sums(Terms(shared[0], point=point, other=shared[1]))[0]

    return blocks.map(block, table.shape[1], jax.tree.map(with_zero_row, (table, other)), points)
