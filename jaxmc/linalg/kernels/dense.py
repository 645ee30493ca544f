"""Entries that fill much of the matrix: products with the whole mask, on any device."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.linalg.kernels.rows import map_rows
from jaxmc.linalg.kernels.terms import Terms, with_zero_row
from jaxmc.runtime.array_types import PyTree

_MOST_LINES = 1024  # in a block, on a CPU


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DenseBlocks:
    values: Array  # lines others+1
    weights: Array | None  # None if every cell has a weight of one
    large: bool = field(default=False, metadata={"static": True})

    @property
    def size(self) -> int:
        return len(self.values)

    def map(
        self, function: Callable[..., Array], width: int, shared: PyTree, *per_line: PyTree
    ) -> Array:
        """As `SparseBlocks.map`."""

        def block(shared: PyTree, part: PyTree) -> Array:
            return function(part[0]._sums, shared, *part[1])

        return map_rows(block, shared, (self, per_line), _MOST_LINES)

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
