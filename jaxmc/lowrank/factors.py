"""A point of the problem."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc.runtime.array_types import M, MxK, N, NxK


class Factors(NamedTuple):
    """A point of the problem. The offsets are None if the problem has none."""

    U: NxK
    V: MxK
    row_offsets: N | None = None
    col_offsets: M | None = None

    def stacked(self) -> tuple[Array, Array]:
        """Two matrices whose product is UVᵀ plus the offsets."""
        if self.row_offsets is None or self.col_offsets is None:
            return self.U, self.V
        rows, cols = self.row_offsets, self.col_offsets
        return (
            jnp.column_stack([self.U, rows, jnp.ones_like(rows)]),
            jnp.column_stack([self.V, jnp.ones_like(cols), cols]),
        )

    @property
    def mirrored(self) -> "Factors":
        return Factors(self.V, self.U, self.col_offsets, self.row_offsets)
