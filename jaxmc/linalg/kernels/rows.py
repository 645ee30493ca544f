"""Loops over the rows of dense arrays, in blocks that stay in a CPU's cache.

`count` says how many rows are in use. The loop then stops there, so padding costs nothing.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc.runtime.array_types import PyTree, Tree
from jaxmc.runtime.devices import on_each_device, platform
from jaxmc.runtime.meshes import replicated

_CPU_CELLS, _ACCELERATOR_CELLS = 1 << 21, 1 << 27  # in a block; the second take half a gigabyte
_ACCELERATOR_ROWS = 1 << 17  # their systems take a quarter of a gigabyte at rank 20


def map_rows(
    function: Callable[[PyTree, PyTree], Tree],
    shared: PyTree,
    per_row: PyTree,
    most: int,
    count: Array | int | None = None,
    mesh: Mesh | None = None,
) -> Tree:
    """Stack `function(shared, a block of per_row)`. On a CPU a block has at `most` so many rows."""

    def local(per_row: PyTree, shared: PyTree) -> Tree:
        size, lines, blocks = _blocks(per_row, most, count, mesh)
        if lines == size:
            return function(shared, per_row)

        def visit(block: Array, result: Tree) -> Tree:
            start = jnp.minimum(block * lines, size - lines)
            part = function(shared, _slice(per_row, start, lines))
            return jax.tree.map(
                lambda x, new: lax.dynamic_update_slice_in_dim(x, new, start, 0), result, part
            )

        like = jax.eval_shape(lambda: function(shared, _slice(per_row, 0, lines)))
        blank = jax.tree.map(lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype), like)
        return lax.fori_loop(np.int32(0), blocks, visit, blank)

    found = on_each_device(local, _shared_out(per_row, mesh, "edge"), shared, mesh, add=False)
    return jax.tree.map(lambda x: x[: _size(per_row)], replicated(found, mesh))


def sum_rows(
    function: Callable[[PyTree, PyTree], Tree],
    shared: PyTree,
    per_row: PyTree,
    most: int,
    count: Array | int | None = None,
    mesh: Mesh | None = None,
) -> Tree:
    """Add up `function(shared, a block of per_row)`, to which a row of zeros must add nothing."""

    def local(per_row: PyTree, shared: PyTree) -> Tree:
        size, lines, blocks = _blocks(per_row, most, count, mesh)

        def part(block: Array | int) -> Tree:
            start = jnp.minimum(block * lines, size - lines)
            row = start + jnp.arange(lines)
            is_new = (row >= block * lines) & (row < (size if count is None else count))

            def kept(x: Array) -> Array:
                return jnp.where(is_new.reshape(-1, *[1] * (x.ndim - 1)), x, jnp.zeros_like(x))

            return function(shared, jax.tree.map(kept, _slice(per_row, start, lines)))

        if lines == size:
            return part(0)
        zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(part, 0))
        return lax.fori_loop(
            np.int32(0), blocks, lambda i, total: jax.tree.map(jnp.add, total, part(i)), zero
        )

    return on_each_device(local, _shared_out(per_row, mesh, "constant"), shared, mesh, add=True)


def _size(per_row: PyTree) -> int:
    return len(jax.tree.leaves(per_row)[0])


def _blocks(
    per_row: PyTree, most: int, count: Array | int | None, mesh: Mesh | None
) -> tuple[int, int, Array | np.int32]:
    """The number of rows, those in a block, and the blocks to visit. The last may overlap."""
    size, cells = _size(per_row), _CPU_CELLS
    if platform(mesh) != "cpu":  # Its compiler must know the number of trips.
        cells, most, count = _ACCELERATOR_CELLS, _ACCELERATOR_ROWS, None
    width = max(x.size // size for x in jax.tree.leaves(per_row))
    blocks = -(-size // min(max(cells // max(width, 1), 16), most))
    lines = -(-size // blocks)
    if count is None or isinstance(count, int):
        return size, lines, np.int32(blocks)
    return size, lines, -(-count // lines)


def _slice(per_row: Tree, start: Array | int, lines: int) -> Tree:
    return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, lines), per_row)


def _shared_out(per_row: Tree, mesh: Mesh | None, mode: str) -> Tree:
    """With as many rows for each device.

    They are whole on every device up to here. XLA would otherwise split the work before and after
    too, and put collectives in loops that the devices may leave at different times.
    """
    if mesh is None:
        return per_row
    more = -_size(per_row) % mesh.size
    even = jax.tree.map(lambda x: jnp.pad(x, [(0, more)] + [(0, 0)] * (x.ndim - 1), mode), per_row)
    return replicated(even, mesh)
