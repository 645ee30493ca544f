"""One sweep over the conditionals, of a matrix or of a table."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.bayes.chains.state import ChainState, Effects, Target
from jaxmc.bayes.conditionals.extent import block_rows, leading, trailing
from jaxmc.bayes.conditionals.latent import CATEGORY_PRECISION, CellLimits, Latent, draw_latent
from jaxmc.bayes.conditionals.mixture import rough_likelihood, rough_weights
from jaxmc.bayes.conditionals.noise import draw_pooling, values_given
from jaxmc.bayes.conditionals.prior import draw_prior
from jaxmc.bayes.conditionals.variates import Gamma, Rng, with_rng
from jaxmc.bayes.conditionals.vectors import (
    OVERRELAXATION,
    AxisState,
    ClusterPriors,
    as_regressors,
    draw_choices,
    draw_given,
    draw_lines,
    product,
)
from jaxmc.bayes.effects.terms import ColumnNoise, draw_effects, total
from jaxmc.linalg.dense import dot, stored
from jaxmc.linalg.kernels.rows import map_rows, sum_rows
from jaxmc.linalg.ridge import dense_equations
from jaxmc.runtime.array_types import PyTree

CANDIDATES = 4  # clusters that a row weighs in a sweep
GUIDANCE = 0.4  # the power of the rough likelihood, which counts related columns several times
_MANY_ROWS = 1000  # from which the time to compile quicker solves is repaid
_SIDE_NOISE = Gamma(1.0, 1e-4)  # the prior of the precision of a feature about its effects


def sweep(
    target: Target, state: ChainState, count: Array, rng: Rng, guidance: Array | float = GUIDANCE
) -> tuple[ChainState, Array | None]:
    """The next state and, for a matrix, the means of the rows' conditionals."""
    cols = _with_prior(target, state, 1, rng)
    if target.cells is None:
        cols = _pooled(
            target, state, 1, draw_matrix_lines(target, 1, cols, state.rows, rng)[0], rng
        )
        rows, means = draw_matrix_lines(target, 0, _with_prior(target, state, 0, rng), cols, rng)
        return ChainState(_pooled(target, state, 0, rows, rng), cols, None), means
    cols = _draw_table_columns(target, state._replace(cols=cols), rng)
    state = state._replace(rows=_with_prior(target, state, 0, rng), cols=cols)
    numbers = jnp.arange(len(state.rows.vectors))
    rows, latent = draw_table_rows(target, state, count, rng.key, numbers, guidance)
    state = state._replace(rows=_pooled(target, state, 0, rows, rng), latent=latent)
    return _draw_effects(target, state, rng), None


def _with_prior(target: Target, state: ChainState, axis: int, rng: Rng) -> AxisState:
    """The rows (axis 0) or the columns, with their prior drawn anew."""
    own, extent = state[:2][axis], target.extents(state)[axis]
    prior = draw_prior(own.prior, target.features[axis], own.vectors, own.clusters, extent, rng)
    return own._replace(prior=prior)


def _pooled(target: Target, state: ChainState, axis: int, own: AxisState, rng: Rng) -> AxisState:
    count = target.extents(state)[axis].lines
    return own._replace(noise=draw_pooling(own.noise, count, rng, free_variance=axis == 1))


def _moved(own: AxisState, vectors: Array, clusters: Array, noise: Array) -> AxisState:
    return AxisState(vectors, clusters, own.noise._replace(values=noise), own.prior)


def draw_matrix_lines(
    target: Target,
    axis: int,
    own: AxisState,
    other: AxisState,
    rng: Rng,
    lean: float = OVERRELAXATION,
) -> tuple[AxisState, Array]:
    """The vectors and the noise of the rows or of the columns, and the conditional means."""
    assert target.entries is not None
    features, (blocks, counts) = target.features[axis], target.entries[axis]
    base, choices = features.times(own.prior.beta), draw_choices(own, features.traits, 0, 1, rng)
    drawn = draw_lines(blocks, own, base, other.vectors, other.noise.values, choices, lean)
    noise = values_given(own.noise, counts, drawn.squares).draw(rng)
    return _moved(own, drawn.vectors, drawn.clusters, noise), drawn.means


def _draw_table_columns(target: Target, state: ChainState, rng: Rng) -> AxisState:
    """Their vectors and their noise. That of a level is fixed, and says nothing of the others'."""
    (rows, own, latent, _), (of_rows, extent) = state, target.extents(state)
    assert target.cells is not None and latent is not None

    def sums(x: Array, block: PyTree) -> tuple[Array, ...]:
        vectors, noise, (values, wild), weights, added = block
        (other, shift), weights = as_regressors(vectors), jnp.where(wild, 0, weights).T
        values = values if added is None else values - added
        counts = jnp.sum(weights > 0, axis=1, dtype=x.dtype)
        return counts, *dense_equations(values.T - shift, weights * noise, x, other)

    added = summed_effects(target, state)
    per_row = rows.vectors, rows.noise.values, latent, target.cells.weights, added
    counts, *equations = sum_rows(
        sums, own.vectors, per_row, block_rows(len(latent.values)), of_rows.lines, target.mesh
    )
    features = target.features[1]
    base, choices = features.times(own.prior.beta), draw_choices(own, features.traits, 0, 1, rng)
    drawn = draw_given(
        equations, own.vectors, base, own.noise.values, choices, ClusterPriors.of(own.prior)
    )
    counts, squares = (jnp.where(target.cells.is_level, 0, x) for x in (counts, drawn.squares))
    steps = 1 if target.steps is None else target.steps
    noise = values_given(own.noise, counts, squares, steps).draw(rng)
    used = leading(extent.lines, len(noise))[:, None] * trailing(extent.k, base.shape[1])
    own = _pooled(target, state, 1, _moved(own, drawn.vectors * used, drawn.clusters, noise), rng)
    noise = jnp.where(target.cells.is_level, CATEGORY_PRECISION, noise)
    return own._replace(noise=own.noise._replace(values=noise))


@jax.jit
def draw_table_rows(
    target: Target,
    state: ChainState,
    count: Array,
    key: Array,
    numbers: Array,
    guidance: Array | float = GUIDANCE,
    lean: float = OVERRELAXATION,
) -> tuple[AxisState, Latent]:
    """Each row's cluster, vector, noise and latent values, in one pass. A row's random numbers
    follow from the key and its own of the `numbers`."""
    (own, cols, latent, _), cells, features = state, target.cells, target.features[0]
    assert cells is not None and own.prior.mixture is not None
    (other, shift), col_noise = as_regressors(cols.vectors), cols.noise.values
    extent = target.extents(state)[0]
    common = _Common(
        rows=jax.tree.map(lambda x: x[:0] if x.ndim else x, own)._replace(prior=own.prior),
        priors=ClusterPriors.of(own.prior),
        rough=guidance * rough_weights(own.prior.mixture, other, col_noise),
        columns=(other, shift, col_noise, cells.variable, cells.is_level),
        used=trailing(extent.k, other.shape[1]),
        odd=count % 2 == 1,
        lean=lean,
    )
    per_row = (
        (own.vectors, own.clusters, own.noise.values),
        (features.times(own.prior.beta), features.traits, summed_effects(target, state)),
        (cells[:4], latent),
    )

    def block(shared: PyTree, rows: PyTree) -> PyTree:
        step = partial(_draw_rows, shared[1], stored(rows[1]), len(numbers) >= _MANY_ROWS)
        return stored(with_rng(step, shared[0], other.dtype, rows[0]))

    lines, latent = map_rows(
        block,
        (key, common),
        (numbers, per_row),
        block_rows(len(numbers)),
        extent.lines,
        target.mesh,
    )
    return _moved(own, *lines), latent


class _Common(NamedTuple):
    """What the blocks of a table's rows share."""

    rows: AxisState  # with no lines
    priors: ClusterPriors
    rough: Array  # the weights of the clusters' rough likelihood
    columns: tuple[Array, ...]
    used: Array  # the factors that are not spare
    odd: Array
    lean: float


def _draw_rows(common: _Common, rows: PyTree, unrolled: bool, rng: Rng) -> PyTree:
    lines, (base, traits, added), (limits, latent) = rows
    other, shift, col_noise, variable, is_level = common.columns
    own, cells = _moved(common.rows, *lines), CellLimits._make([*limits, variable, is_level])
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
    latent = draw_latent(cells, latent, fitted, noise[:, None] * col_noise, common.odd, rng)
    return (drawn.vectors * common.used, drawn.clusters, noise), latent


def summed_effects(target: Target, state: ChainState) -> Array | None:
    if state.effects is None:
        return None
    return total(target.terms, state.effects.terms)[:, : len(state.cols.vectors)]


def for_effects(target: Target, state: ChainState) -> tuple[Array, Array, Array]:
    """What the low-rank part leaves of the cells, their weights, and the columns' noise."""
    rows, cols, latent, effects = state
    assert target.cells is not None and latent is not None and effects is not None
    left, right = product(rows.vectors, cols.vectors)
    weights = jnp.where(latent.wild, 0, target.cells.weights) * rows.noise.values[:, None]
    noise = jnp.append(cols.noise.values, effects.side_noise)
    return *target.beside_side(latent.values - left @ right.T, weights), noise


def _draw_effects(target: Target, state: ChainState, rng: Rng) -> ChainState:
    if state.effects is None or target.cells is None:
        return state
    (residuals, weights, noise), old = for_effects(target, state), state.cols.noise
    m = len(old.values)
    is_cell = jnp.arange(len(noise)) < m
    shape = jnp.where(is_cell, old.pooling, _SIDE_NOISE.shape)
    rate = jnp.where(is_cell, old.pooling * old.variance, _SIDE_NOISE.rate)
    prior = Gamma(shape, rate + target.least_squares(weights) / 2)
    given = ColumnNoise(noise, prior, fixed=jnp.pad(target.cells.is_level, (0, len(noise) - m)))
    terms, noise = draw_effects(target.terms, state.effects.terms, residuals, weights, given, rng)
    cols = state.cols._replace(noise=old._replace(values=noise[:m]))
    return state._replace(cols=cols, effects=Effects(terms, noise[m:]))


def regrouped(target: Target, state: ChainState, uniform: Array) -> AxisState:
    """Each row joins the nearest of some random rows, which become the clusters' centres."""
    rows, features, mixture = state.rows, target.features[0], state.rows.prior.mixture
    assert mixture is not None
    of_rows, of_cols = target.extents(state)
    X, (other, _) = (
        rows.vectors - features.times(rows.prior.beta),
        as_regressors(state.cols.vectors),
    )
    points = jnp.hstack([X @ other.T * leading(of_cols.lines, len(other)), features.traits])
    picked, used = (
        (uniform * of_rows.lines).astype(jnp.int32),
        leading(of_rows.clusters, len(uniform)),
    )
    nearness = points @ points[picked].T - jnp.sum(points[picked] ** 2, axis=1) / 2
    clusters = jnp.argmax(jnp.where(used, nearness, -jnp.inf), axis=1).astype(rows.clusters.dtype)
    prior = rows.prior._replace(mixture=mixture._replace(centres=X[picked] * used[:, None]))
    return rows._replace(clusters=clusters, prior=prior)
