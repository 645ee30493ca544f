"""Aᵢⱼ ~ N(uᵢ · vⱼ + aᵢ + bⱼ, 1 / (wᵢⱼ ωᵢ τⱼ)) for each entry, with a normal prior on each axis."""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxmc.bayes.chains.start import Start, first_axes
from jaxmc.bayes.chains.state import Draw
from jaxmc.bayes.conditionals.features import Features
from jaxmc.bayes.conditionals.noise import values_given
from jaxmc.bayes.conditionals.variates import Rng, with_rng
from jaxmc.bayes.conditionals.vectors import OVERRELAXATION, AxisState, draw_choices, draw_lines
from jaxmc.linalg.kernels import Blocks


class AxisEntries(NamedTuple):
    """The values that the rows, or the columns, are regressed on."""

    blocks: Blocks
    counts: Array  # of each line's entries


class MatrixState(NamedTuple):
    rows: AxisState
    cols: AxisState
    means: Array  # of the conditionals that the rows were drawn from


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MatrixModel:
    entries: tuple[AxisEntries, AxisEntries]
    features: tuple[Features, Features]
    mesh: Mesh | None = field(default=None, metadata={"static": True})

    def init(self, start: Start, rng: np.random.Generator) -> MatrixState:
        rows, cols = first_axes(start, self.features, 0, rng)
        return MatrixState(rows, cols, rows.vectors)

    def step(self, key: Array, state: MatrixState) -> MatrixState:
        def sweep(rng: Rng) -> MatrixState:
            cols = self._draw_axis(1, state.cols, state.rows, rng)[0]
            rows, means = self._draw_axis(0, state.rows, cols, rng)
            return MatrixState(rows, cols, means)

        return with_rng(sweep, key, state.means.dtype)

    def step_new_rows(
        self, key: Array, state: MatrixState, draw: Draw, numbers: Array
    ) -> MatrixState:
        rows, cols = draw.around(state.rows, state.cols)
        step = partial(self._draw_vectors, 0, rows, cols, lean=0.0)
        rows, means = with_rng(step, key, state.means.dtype, numbers)
        return MatrixState(rows, cols, means)

    def draw(self, state: MatrixState) -> Draw:
        return Draw.of(state.rows, state.cols)

    def added(self, state: MatrixState) -> None:
        return None

    def averaged(self, state: MatrixState) -> tuple[Array, Array]:
        return state.means, state.cols.vectors

    def _draw_axis(
        self, axis: int, own: AxisState, other: AxisState, rng: Rng
    ) -> tuple[AxisState, Array]:
        extent = own.extent(features := self.features[axis])
        own, means = self._draw_vectors(axis, own.with_prior(features, extent, rng), other, rng)
        return own.pooled(extent, axis, rng), means

    def _draw_vectors(
        self, axis: int, own: AxisState, other: AxisState, rng: Rng, lean: float = OVERRELAXATION
    ) -> tuple[AxisState, Array]:
        """The vectors and the noise of the rows or of the columns, and the conditional means."""
        features, (blocks, counts) = self.features[axis], self.entries[axis]
        base, choices = (
            features.times(own.prior.beta),
            draw_choices(own, features.traits, 0, 1, rng),
        )
        drawn = draw_lines(blocks, own, base, other.vectors, other.noise.values, choices, lean)
        noise = values_given(own.noise, counts, drawn.squares).draw(rng)
        return own.moved(drawn.vectors, drawn.clusters, noise), drawn.means
