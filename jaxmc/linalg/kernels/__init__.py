"""The hot loop: weighted sums over each line's entries, a block of lines at a time.

`Blocks` hold the entries in the order the loop reads them. Their `map` hands a function one block
of lines together with `sums`, the only way to the entries. So the solvers and the sampler do not
know which of the three forms they have: `sparse` for a CPU, `batched` for an accelerator, `dense`.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc.linalg.entries import Entries, SortedEntries, block_shape
from jaxmc.linalg.kernels import batched, sparse
from jaxmc.linalg.kernels.batched import BatchedBlocks
from jaxmc.linalg.kernels.dense import DenseBlocks
from jaxmc.linalg.kernels.sparse import SparseBlocks
from jaxmc.linalg.kernels.terms import Sums, Terms, take, with_zero_row
from jaxmc.linalg.pieces import Pieces
from jaxmc.linalg.units import Units
from jaxmc.runtime.array_types import PyTree
from jaxmc.runtime.devices import on_each_device

Blocks = SparseBlocks | BatchedBlocks | DenseBlocks

_PARTS = 8  # in which many entries are laid out, so that their positions take little memory


def make_blocks(entries: Entries, units: Units | None = None) -> tuple[Blocks, Blocks]:
    """The blocks of the rows and of the columns, with the values scaled to `units`."""
    if entries.by_col is not None:
        rows = _listed(entries, entries.by_row, units, axis=0)
        return rows, _listed(entries, entries.by_col, units, axis=1)
    n, m = entries.shape
    scaled = entries.values if units is None else units.scaled(entries.values, entries.cols)
    values, weights = (
        jnp.zeros((n + 1, m + 1), data.dtype).at[entries.rows, entries.cols].set(data)
        for data in (scaled, entries.weights)
    )
    return DenseBlocks(values[:n], weights[:n]), DenseBlocks(values.T[:m], weights.T[:m])


def _listed(entries: Entries, lines: SortedEntries, units: Units | None, axis: int) -> Blocks:
    """The rows (axis 0) or the columns, in the sparse form that their plan is for."""
    size, others = entries.shape[axis], entries.shape[1 - axis]

    def local(lines: SortedEntries, units: Units | None) -> PyTree:
        def read(position: Array, real: Array, line: Array) -> tuple[Array, Array, Array | None]:
            index = jnp.where(real, take(lines.index, position), others)
            values = take(lines.values, position)
            if units is not None:
                values = units.scaled(values, line if axis else index)
            weights = None if lines.weights is None else take(lines.weights, position)
            values, weights = jax.tree.map(lambda x: jnp.where(real, x, 0), (values, weights))
            return index, values, weights

        plan = lines.plan
        assert plan is not None
        if isinstance(plan, Pieces):
            return *read(*batched.positions(plan)), None

        def lay(steps: Array) -> tuple[Array, Array, Array | None]:
            return read(*sparse.positions(plan, steps, block_shape(entries.large)[1]))

        steps = jnp.arange(len(plan.block), dtype=jnp.int32)
        if not entries.large or len(steps) % _PARTS:
            laid = lay(steps)
        else:
            parts = lax.map(lay, steps.reshape(_PARTS, -1))
            laid = jax.tree.map(lambda x: lax.collapse(x, 0, 2), parts)
        return *laid, sparse.lane_squares(plan, *laid[1:]) if entries.large else None

    index, values, weights, squares = on_each_device(local, lines, units, entries.mesh, add=False)
    about = size, entries.large, entries.mesh
    if isinstance(lines.plan, Pieces):
        return BatchedBlocks(index, values, weights, lines.plan, *about)
    assert lines.plan is not None
    return SparseBlocks(index, values, weights, squares, lines.plan, *about)


def moments(blocks: Blocks, others: int) -> Array:
    """Σ w, Σ wa and Σ wa² for each line, with no array as long as the entries: [3, lines]."""

    def block(sums: Sums, ones: Array) -> Array:
        return jnp.column_stack(sums(Terms(ones, plain=1)))

    return blocks.map(block, 3, with_zero_row(jnp.ones((others, 2), blocks.values.dtype))).T


def product(
    blocks: Blocks, table: Array, shift: Array | None = None, level: Array | None = None
) -> Array:
    """S @ table for the sparse matrix Sᵢⱼ = wᵢⱼ (aᵢⱼ − shiftⱼ − levelᵢ)."""

    def block(sums: Sums, shared: PyTree, level: Array | None) -> Array:
        return sums(Terms(shared[0], shift=shared[1], level=level))[0]

    return blocks.map(block, table.shape[1], jax.tree.map(with_zero_row, (table, shift)), level)


def residual_product(blocks: Blocks, points: Array, other: Array, table: Array) -> Array:
    """S @ table for the sparse matrix Sᵢⱼ = wᵢⱼ (aᵢⱼ − pointsᵢ · otherⱼ)."""

    def block(sums: Sums, shared: PyTree, point: Array) -> Array:
        return sums(Terms(shared[0], point=point, other=shared[1]))[0]

    return blocks.map(block, table.shape[1], jax.tree.map(with_zero_row, (table, other)), points)


def descent(
    blocks: Blocks, points: Array, other: Array, shift: Array | None = None, values: bool = True
) -> tuple[Array, Array]:
    """Minus the gradient of Σ w (aᵢⱼ − shiftⱼ − pointsᵢ · otherⱼ)² in the points, and that sum."""

    def block(sums: Sums, shared: PyTree, x: Array) -> Array:
        other, shift = shared
        return jnp.column_stack(sums(Terms(other, 0, shift, None, x, other, values)))

    shared = jax.tree.map(with_zero_row, (other, shift))
    found = blocks.map(block, other.shape[1] + 1, shared, points)
    return 2 * found[:, :-1], found[:, -1].sum()
