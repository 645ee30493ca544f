"""The parts of a table's sweep: its columns, its rows with their latent values, its effects."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.bayes.conditionals.extent import block_rows, leading, trailing
from jaxmc.bayes.conditionals.latent import CATEGORY_PRECISION, CellLimits, Latent, draw_latent
from jaxmc.bayes.conditionals.mixture import rough_likelihood, rough_weights
from jaxmc.bayes.conditionals.noise import values_given
from jaxmc.bayes.conditionals.variates import Gamma, Rng, with_rng
from jaxmc.bayes.conditionals.vectors import (
    OVERRELAXATION,
    AxisState,
    ClusterPriors,
    as_regressors,
    draw_choices,
    draw_given,
    product,
)
from jaxmc.bayes.effects.sums import draw_effects, draw_new_effects
from jaxmc.bayes.effects.terms import ColumnNoise, Effects
from jaxmc.bayes.table.data import TableData, TableState
from jaxmc.linalg.dense import dot, stored
from jaxmc.linalg.kernels.rows import map_rows, sum_rows
from jaxmc.linalg.ridge import dense_equations
from jaxmc.runtime.array_types import PyTree

CANDIDATES = 4  # clusters that a row weighs in a sweep
_MANY_ROWS = 1000  # from which the time to compile quicker solves is repaid
_SIDE_NOISE = Gamma(1.0, 1e-4)  # the prior of the precision of a feature about its effects


def draw_columns(data: TableData, state: TableState, rng: Rng) -> AxisState:
    """Their vectors and their noise. That of a level is fixed, and says nothing of the others'."""
    (rows, own, latent, *_), (of_rows, extent) = state, data.extents(state)

    def sums(x: Array, block: PyTree) -> tuple[Array, ...]:
        vectors, noise, (values, wild), weights, added = block
        (other, shift), weights = as_regressors(vectors), jnp.where(wild, 0, weights).T
        values = values if added is None else values - added
        counts = jnp.sum(weights > 0, axis=1, dtype=x.dtype)
        return counts, *dense_equations(values.T - shift, weights * noise, x, other)

    added = data.added(state)
    per_row = rows.vectors, rows.noise.values, latent, data.cells.weights, added
    counts, *equations = sum_rows(
        sums, own.vectors, per_row, block_rows(len(latent.values)), of_rows.lines, data.mesh
    )
    features = data.features[1]
    base, choices = features.times(own.prior.beta), draw_choices(own, features.traits, 0, 1, rng)
    drawn = draw_given(
        equations, own.vectors, base, own.noise.values, choices, ClusterPriors.of(own.prior)
    )
    counts, squares = (jnp.where(data.cells.is_level, 0, x) for x in (counts, drawn.squares))
    steps = 1 if data.steps is None else data.steps
    noise = values_given(own.noise, counts, squares, steps).draw(rng)
    used = leading(extent.lines, len(noise))[:, None] * trailing(extent.k, base.shape[1])
    own = own.moved(drawn.vectors * used, drawn.clusters, noise).pooled(extent, 1, rng)
    noise = jnp.where(data.cells.is_level, CATEGORY_PRECISION, noise)
    return own._replace(noise=own.noise._replace(values=noise))


@jax.jit
def draw_rows(
    data: TableData,
    state: TableState,
    key: Array,
    numbers: Array,
    wild_share: Array | float,
    lean: float = OVERRELAXATION,
) -> tuple[AxisState, Latent]:
    """Each row's cluster, vector, noise and latent values, in one pass. A row's random numbers
    follow from the key and its own of the `numbers`."""
    (own, cols, latent, *_), cells, features = state, data.cells, data.features[0]
    assert own.prior.mixture is not None
    (other, shift), col_noise = as_regressors(cols.vectors), cols.noise.values
    extent = data.extents(state)[0]
    common = _Common(
        rows=jax.tree.map(lambda x: x[:0] if x.ndim else x, own)._replace(prior=own.prior),
        priors=ClusterPriors.of(own.prior),
        rough=data.guidance * rough_weights(own.prior.mixture, other, col_noise),
        columns=(other, shift, col_noise, cells.variable, cells.is_level),
        used=trailing(extent.k, other.shape[1]),
        odd=state.odd,
        lean=lean,
        wild_share=wild_share,
    )
    per_row = (
        (own.vectors, own.clusters, own.noise.values),
        (features.times(own.prior.beta), features.traits, data.added(state)),
        (cells[:4], latent),
    )

    unrolled = len(numbers) >= _MANY_ROWS or data.used is not None  # Others share that program.

    def block(shared: PyTree, rows: PyTree) -> PyTree:
        step = partial(_draw_block, shared[1], stored(rows[1]), unrolled)
        return stored(with_rng(step, shared[0], other.dtype, rows[0]))

    lines, latent = map_rows(
        block,
        (key, common),
        (numbers, per_row),
        block_rows(len(numbers)),
        extent.lines,
        data.mesh,
    )
    return own.moved(*lines), latent


class _Common(NamedTuple):
    """What the blocks of a table's rows share."""

    rows: AxisState  # with no lines
    priors: ClusterPriors
    rough: Array  # the weights of the clusters' rough likelihood
    columns: tuple[Array, ...]
    used: Array  # the factors that are not spare
    odd: Array
    lean: float
    wild_share: Array | float


def _draw_block(common: _Common, rows: PyTree, unrolled: bool, rng: Rng) -> PyTree:
    lines, (base, traits, added), (limits, latent) = rows
    other, shift, col_noise, variable, is_level = common.columns
    own, cells = common.rows.moved(*lines), CellLimits._make([*limits, variable, is_level])
    shift = shift if added is None else shift + added
    values, weights = latent.values - shift, jnp.where(latent.wild, 0, cells.weights)
    hints = rough_likelihood(common.rough, values - dot(base, other.T), weights > 0)
    choices = draw_choices(own, traits, hints, CANDIDATES, rng)
    equations = dense_equations(values, weights * col_noise, own.vectors, other)
    given = own.vectors, base, own.noise.values, choices, common.priors, common.lean
    drawn = draw_given(equations, *given, unrolled=unrolled)
    counts = jnp.sum(weights > 0, axis=1, dtype=values.dtype)
    noise = values_given(own.noise, counts, drawn.squares).draw(rng)
    fitted = dot(drawn.vectors, other.T) + shift
    latent = draw_latent(
        cells, latent, fitted, noise[:, None] * col_noise, common.odd, common.wild_share, rng
    )
    return (drawn.vectors * common.used, drawn.clusters, noise), latent


def for_effects(data: TableData, state: TableState) -> tuple[Array, Array, Array]:
    """What the low-rank part leaves of the cells, their weights, and the columns' noise."""
    rows, cols, latent, effects, _ = state
    assert effects is not None
    left, right = product(rows.vectors, cols.vectors)
    weights = jnp.where(latent.wild, 0, data.cells.weights) * rows.noise.values[:, None]
    noise = jnp.append(cols.noise.values, effects.side_noise)
    return *data.beside_side(latent.values - left @ right.T, weights), noise


def draw_all_effects(data: TableData, state: TableState, rng: Rng) -> TableState:
    if state.effects is None:
        return state
    (residuals, weights, noise), old = for_effects(data, state), state.cols.noise
    m = len(old.values)
    is_cell = jnp.arange(len(noise)) < m
    shape = jnp.where(is_cell, old.pooling, _SIDE_NOISE.shape)
    rate = jnp.where(is_cell, old.pooling * old.variance, _SIDE_NOISE.rate)
    prior = Gamma(shape, rate + data.least_squares(weights) / 2)
    given = ColumnNoise(noise, prior, fixed=jnp.pad(data.cells.is_level, (0, len(noise) - m)))
    terms, noise = draw_effects(data.terms, state.effects.terms, residuals, weights, given, rng)
    cols = state.cols._replace(noise=old._replace(values=noise[:m]))
    return state._replace(cols=cols, effects=Effects(terms, noise[m:]))


def draw_all_new_effects(data: TableData, state: TableState, fitted: Effects, rng: Rng) -> Effects:
    """For new rows, under fitted effects."""
    assert state.effects is not None
    residuals, weights, noise = for_effects(data, state._replace(effects=fitted))
    parts = data.terms, state.effects.terms, fitted.terms, data.anchors
    return fitted._replace(terms=draw_new_effects(*parts, residuals, weights * noise, rng))
