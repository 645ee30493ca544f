"""What a chain works on: the data, its state, and the draws that are kept of that."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxmc.bayes.conditionals.extent import Extent
from jaxmc.bayes.conditionals.features import Features
from jaxmc.bayes.conditionals.latent import CellLimits, Latent
from jaxmc.bayes.conditionals.noise import rounding
from jaxmc.bayes.conditionals.prior import Prior
from jaxmc.bayes.conditionals.vectors import AxisState
from jaxmc.bayes.effects.terms import Effect, Term
from jaxmc.linalg.kernels import Blocks

_MOST_SIDE = 32  # dense features that get effects too


class AxisEntries(NamedTuple):
    """The values that one side is regressed on."""

    blocks: Blocks
    counts: Array  # of each line's entries


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Target:
    """The data of the posterior: the entries by row and by column, or else a table's cells."""

    entries: tuple[AxisEntries, AxisEntries] | None
    cells: CellLimits | None
    features: tuple[Features, Features]
    mesh: Mesh | None = field(default=None, metadata={"static": True})
    terms: tuple[Term, ...] = ()
    steps: Array | None = None  # with terms, each column's variance between neighbouring rows
    used: tuple[Extent, Extent] | None = None  # if the arrays are padded

    @property
    def side(self) -> Array:
        """Features that get effects as further columns do, and so tell of levels and paths too."""
        return self.features[0].dense[:, 1 : 1 + _MOST_SIDE]

    def beside_side(self, values: Array, weights: Array) -> tuple[Array, Array]:
        return jnp.hstack([values, self.side]), jnp.hstack([weights, jnp.ones_like(self.side)])

    def least_squares(self, weights: Array) -> Array:
        """`rounding` for the latent columns and the features, which have these weights."""
        steps = jnp.append(self.steps, jnp.ones(self.side.shape[1], weights.dtype))  # type: ignore[arg-type]
        return rounding(jnp.sum(weights > 0, axis=0, dtype=weights.dtype)) * steps

    def extents(self, state: "ChainState") -> tuple[Extent, Extent]:
        """Of the rows and of the columns."""
        (n, k), mixture = state.rows.vectors.shape, state.rows.prior.mixture
        whole = Extent(n, k, 0 if mixture is None else len(mixture.centres))
        return self.used or (whole, Extent(len(state.cols.vectors), k, 0))


class Effects(NamedTuple):
    terms: tuple[Effect, ...]
    side_noise: Array  # the precision of each feature about its effects


class ChainState(NamedTuple):
    rows: AxisState
    cols: AxisState
    latent: Latent | None
    effects: Effects | None = None


class Draw(NamedTuple):
    """What the answers need of a state."""

    rows: Array
    cols: Array
    row_noise: Array
    col_noise: Array
    prior: Prior  # of the rows
    effects: Effects | None = None  # with only their values and laws

    @classmethod
    def of(cls, state: ChainState) -> "Draw":
        rows, cols, _, effects = state
        if effects is not None:
            effects = effects._replace(
                terms=tuple(x._replace(shocks=None, volatility=None) for x in effects.terms)
            )
        noise = rows.noise.values, cols.noise.values
        return cls(rows.vectors, cols.vectors, *noise, rows.prior, effects)
