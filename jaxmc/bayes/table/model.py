"""zᵢⱼ ~ N(uᵢ · vⱼ + aᵢ + bⱼ + effects, 1 / (wᵢⱼ ωᵢ τⱼ)) for the latent value behind each cell.

The rows' prior is a mixture, and the effects are those of groups and time.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.bayes.chains.start import Start, first_axes, nearest
from jaxmc.bayes.chains.state import Draw
from jaxmc.bayes.conditionals.latent import (
    CATEGORY_PRECISION,
    WILD_SHARES,
    Latent,
    draw_wild_share,
)
from jaxmc.bayes.conditionals.noise import POOLING, NoisePrecisions
from jaxmc.bayes.conditionals.variates import Rng, with_rng
from jaxmc.bayes.conditionals.vectors import product
from jaxmc.bayes.table.data import TableData, TableState
from jaxmc.bayes.table.sweep import draw_all_effects, draw_all_new_effects, draw_columns, draw_rows
from jaxmc.bayes.table.warmup import WarmEffects
from jaxmc.runtime.array_types import leaf

GUIDANCE = 0.4  # below one, since the rough likelihood counts related columns several times


class TableStart(NamedTuple):
    factors: Start
    latent: Latent
    clusters: int
    warm: WarmEffects | None = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TableModel(TableData):
    def init(self, start: TableStart, rng: np.random.Generator) -> TableState:
        (rows, cols), warm = (
            first_axes(start.factors, self.features, start.clusters, rng),
            start.warm,
        )
        if warm is not None:  # The columns' noise may differ by any factor.
            pooling, typical = leaf(np.float64(POOLING[0])), leaf(1 / warm.noise.mean())
            cols = cols._replace(noise=NoisePrecisions(leaf(warm.noise.copy()), pooling, typical))
        cols.noise.values[self.cells.is_level] = CATEGORY_PRECISION
        return TableState(rows, cols, start.latent, warm and warm.effects, leaf(np.False_))

    def step(self, key: Array, state: TableState) -> TableState:
        (of_rows, of_cols), numbers = self.extents(state), jnp.arange(len(state.rows.vectors))

        def sweep(state: TableState, rng: Rng) -> TableState:
            state = state._replace(cols=state.cols.with_prior(self.features[1], of_cols, rng))
            state = state._replace(cols=draw_columns(self, state, rng))
            state = state._replace(rows=state.rows.with_prior(self.features[0], of_rows, rng))
            rows, latent = draw_rows(
                self, state, key, numbers, draw_wild_share(self.cells, state.latent, rng)
            )
            state = state._replace(rows=rows.pooled(of_rows, 0, rng), latent=latent, odd=~state.odd)
            return draw_all_effects(self, state, rng)

        return with_rng(partial(sweep, state), key, state.rows.vectors.dtype)

    def step_new_rows(
        self, key: Array, state: TableState, draw: Draw, numbers: Array
    ) -> TableState:
        rows, cols = draw.around(state.rows, state.cols)
        state, numbers = (
            state._replace(rows=rows, cols=cols),
            jnp.broadcast_to(numbers, rows.clusters.shape),
        )
        if draw.effects is not None:
            step = partial(draw_all_new_effects, self, state, draw.effects)
            state = state._replace(effects=with_rng(step, key, draw.cols.dtype))
        rows, latent = draw_rows(self, state, key, numbers, WILD_SHARES[0], lean=0.0)
        return state._replace(rows=rows, latent=latent, odd=~state.odd)

    def draw(self, state: TableState) -> Draw:
        if (effects := state.effects) is not None:
            terms = (x._replace(shocks=None, volatility=None) for x in effects.terms)
            effects = effects._replace(terms=tuple(terms))
        return Draw.of(state.rows, state.cols, effects)

    def averaged(self, state: TableState) -> None:
        return None

    def regrouped(self, state: TableState, rng: np.random.Generator) -> TableState:
        """Each row joins the nearest of some random rows, which become the clusters' centres.

        This is a restart, on the host, and no valid move: it does not keep the posterior. Fills
        are averaged over such restarts, while imputed copies come from the draws before the first.
        """
        rows, cols = jax.device_get(state[:2])
        features, mixture = self.features[0], rows.prior.mixture
        X = rows.vectors - features.times_on_host(rows.prior.beta)
        points = np.hstack([X @ product(X, cols.vectors)[1][:, :-1].T, features.traits])
        picked = rng.choice(len(X), len(mixture.centres))
        prior = rows.prior._replace(mixture=mixture._replace(centres=X[picked]))
        return state._replace(rows=rows._replace(clusters=nearest(points, picked), prior=prior))
