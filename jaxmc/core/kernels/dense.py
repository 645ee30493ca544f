"""Entries that fill much of the matrix: products with the whole mask, on any device."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc.core.axes import PyTree
from jaxmc.core.devices import platform
from jaxmc.core.kernels.terms import Terms, on_each_device, with_zero_row
from jaxmc.core.pieces import BLOCK_LINES

_CPU_CELLS, _ACCELERATOR_CELLS = 1 << 21, 1 << 27  # in a block; the second take half a gigabyte


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DenseBlocks:
    values: Array  # lines others+1
    weights: Array | None  # None if every cell has a weight of one
    large: bool = field(default=False, metadata={"static": True})
    mesh: Mesh | None = field(default=None, metadata={"static": True})
    most_lines: int = field(default=1024, metadata={"static": True})  # in a block, on a CPU

    @property
    def size(self) -> int:
        return len(self.values)

    def map(
        self, function: Callable[..., Array], width: int, shared: PyTree, *per_line: PyTree
    ) -> Array:
        """As `SparseBlocks.map`."""
        if self.mesh is None:
            return self._map(function, width, shared, per_line)
        more = -self.size % self.mesh.size
        split = jax.tree.map(
            lambda x: jnp.pad(x, [(0, more)] + [(0, 0)] * (x.ndim - 1), "edge"), (self, per_line)
        )

        def local(part: PyTree, shared: PyTree) -> Array:
            return part[0]._map(function, width, shared, part[1])

        return on_each_device(local, split, shared, self.mesh, add=False)[: self.size]

    def _map(
        self, function: Callable[..., Array], width: int, shared: PyTree, per_line: PyTree
    ) -> Array:
        cells, most = _CPU_CELLS, self.most_lines
        if platform(self.mesh) != "cpu":
            cells, most = _ACCELERATOR_CELLS, BLOCK_LINES
        count = -(-self.size // min(max(cells // self.values.shape[1], 16), most))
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
        weights = self.weights
        if weights is None:
            weights = with_zero_row(jnp.ones_like(residual[0, 1:]))[None]
        weights = weights if terms.scale is None else weights * terms.scale
        weighted, plain = weights * residual, weights @ terms.table[:, : terms.plain]
        plain = jnp.broadcast_to(plain, (self.size, terms.plain))
        parts = [plain, weighted @ terms.table[:, terms.plain :]]
        return jnp.concatenate(parts, axis=1), jnp.einsum("ij,ij->i", weighted, residual)
