"""What a table's chains are given, and their state."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxmc.bayes.conditionals.extent import Extent, leading
from jaxmc.bayes.conditionals.features import Features
from jaxmc.bayes.conditionals.latent import CellLimits, Latent
from jaxmc.bayes.conditionals.noise import rounding
from jaxmc.bayes.conditionals.vectors import AxisState
from jaxmc.bayes.effects.sums import total
from jaxmc.bayes.effects.terms import Effects, Term

MOST_SIDE = 32  # dense features that get effects too


class TableState(NamedTuple):
    rows: AxisState
    cols: AxisState
    latent: Latent
    effects: Effects | None
    odd: Array  # whether the next sweep moves each category's chosen level, or the others


@dataclass(frozen=True)
class TableData:
    """What a `TableModel` holds, for the modules that it is built on."""

    cells: CellLimits
    features: tuple[Features, Features]
    guidance: Array  # the power of the rough likelihood by which clusters are proposed
    mesh: Mesh | None = field(default=None, metadata={"static": True})
    terms: tuple[Term, ...] = ()
    steps: Array | None = None  # with terms, each column's variance between neighbouring rows
    used: tuple[Extent, Extent] | None = None  # if the arrays are padded
    anchors: tuple[Array, ...] = ()  # for new rows: which of each term's nodes are fitted ones

    @property
    def side(self) -> Array:
        """Features that get effects as further columns do, and so tell of levels and paths too."""
        return self.features[0].dense[:, 1 : 1 + MOST_SIDE]

    def beside_side(self, values: Array, weights: Array) -> tuple[Array, Array]:
        given, (n, d) = jnp.ones_like(self.side), self.side.shape
        if self.used is not None:
            given *= leading(self.used[0].lines, n)[:, None] * leading(self.used[0].features - 1, d)
        return jnp.hstack([values, self.side]), jnp.hstack([weights, given])

    def least_squares(self, weights: Array) -> Array:
        """`rounding` for the latent columns and the features, which have these weights."""
        assert self.steps is not None
        steps = jnp.append(self.steps, jnp.ones(self.side.shape[1], weights.dtype))
        return rounding(jnp.sum(weights > 0, axis=0, dtype=weights.dtype)) * steps

    def extents(self, state: TableState) -> tuple[Extent, Extent]:
        """Of the rows and of the columns."""
        return self.used or (
            state.rows.extent(self.features[0]),
            state.cols.extent(self.features[1]),
        )

    def added(self, state: TableState) -> Array | None:
        if state.effects is None:
            return None
        return total(self.terms, state.effects.terms)[:, : len(state.cols.vectors)]
