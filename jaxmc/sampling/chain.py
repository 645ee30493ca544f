"""One sweep over the conditionals, and the compiled loop that keeps a thinned stack of draws."""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc.core.compiling import compiled
from jaxmc.core.kernels import Blocks, DenseBlocks
from jaxmc.core.sharding import replicated
from jaxmc.sampling.cells import CATEGORY_PRECISION, Cells, Latent, draw_latent
from jaxmc.sampling.effects import (
    Effect,
    Noise,
    Term,
    draw_effects,
    draw_new_effect,
    total,
)
from jaxmc.sampling.features import Features
from jaxmc.sampling.lines import Lines, draw_choices, draw_lines, product
from jaxmc.sampling.mixture import rough_likelihood
from jaxmc.sampling.noise import draw_precisions, rounding, values_given
from jaxmc.sampling.prior import Prior, draw_prior
from jaxmc.sampling.variates import Gamma, Rng, with_rng

CANDIDATES = 4  # clusters that a row weighs in a sweep
GUIDANCE = 0.4  # the power of the rough likelihood, which counts related columns several times
_LINES = 64  # in a block of a table, so that its systems stay in the cache
_NEW_WARM_UP = 10  # sweeps; with the columns fixed, a new row forgets its start in a few
_NEW_SWEEPS = 2  # under each draw, for a table's clusters and latent values to follow it
_MOST_SIDE = 32  # dense features that get effects too
_SIDE_NOISE = Gamma(1.0, 1e-4)  # the prior of their noise's precision


class Seen(NamedTuple):
    """The values that one side is regressed on."""

    blocks: Blocks
    counts: Array  # of each line's entries


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Target:
    """The data of the posterior: the entries by row and by column, or else a table's cells."""

    entries: tuple[Seen, Seen] | None
    cells: Cells | None
    features: tuple[Features, Features]
    mesh: Mesh | None = field(default=None, metadata={"static": True})
    terms: tuple[Term, ...] = ()
    steps: Array | None = None  # with terms, each column's variance between neighbouring rows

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

    def seen(self, latent: Latent | None, axis: int) -> Seen:
        if self.entries is not None:
            return self.entries[axis]
        assert self.cells is not None and latent is not None
        weights = jnp.where(latent.wild, 0, self.cells.weights)
        values, weights = (x.T if axis else x for x in (latent.values, weights))
        room = (0, 0), (0, 1)  # for the row of zeros that ends the other side's arrays
        blocks = DenseBlocks(
            jnp.pad(values, room), jnp.pad(weights, room), mesh=self.mesh, most_lines=_LINES
        )
        return Seen(blocks, jnp.sum(weights > 0, axis=1, dtype=values.dtype))


class Effects(NamedTuple):
    terms: tuple[Effect, ...]
    side_noise: Array  # the precision of each feature about its effects


class State(NamedTuple):
    rows: Lines
    cols: Lines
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
    def of(cls, state: State) -> "Draw":
        rows, cols, _, effects = state
        if effects is not None:
            effects = effects._replace(
                terms=tuple(x._replace(shocks=None, volatility=None) for x in effects.terms)
            )
        noise = rows.noise.values, cols.noise.values
        return cls(rows.vectors, cols.vectors, *noise, rows.prior, effects)


def sweep(
    target: Target, state: State, count: Array, rng: Rng, guidance: Array | float = GUIDANCE
) -> tuple[State, Array]:
    """The next state, and the means of the rows' conditionals."""
    (rows, cols, _, _), latent = state, _less_effects(target, state)
    cols = _draw_side(target, latent, 1, cols, rows, guidance, rng)[0]
    rows, means = _draw_side(target, latent, 0, rows, cols, guidance, rng)
    state = _draw_effects(target, state._replace(rows=rows, cols=cols), rng)
    return _draw_cells(target, state, count, rng), means


def _summed_effects(target: Target, state: State) -> Array:
    assert state.effects is not None
    return total(target.terms, state.effects.terms)[:, : len(state.cols.vectors)]


def _less_effects(target: Target, state: State) -> Latent | None:
    if state.effects is None or state.latent is None:
        return state.latent
    return state.latent._replace(values=state.latent.values - _summed_effects(target, state))


def _for_effects(target: Target, state: State) -> tuple[Array, Array, Array]:
    """What the low-rank part leaves of the cells, their weights, and the columns' noise."""
    rows, cols, latent, effects = state
    assert target.cells is not None and latent is not None and effects is not None
    left, right = product(rows.vectors, cols.vectors)
    weights = jnp.where(latent.wild, 0, target.cells.weights) * rows.noise.values[:, None]
    noise = jnp.append(cols.noise.values, effects.side_noise)
    return *target.beside_side(latent.values - left @ right.T, weights), noise


def _draw_effects(target: Target, state: State, rng: Rng) -> State:
    if state.effects is None or target.cells is None:
        return state
    (residuals, weights, noise), old = _for_effects(target, state), state.cols.noise
    m = len(old.values)
    is_cell = jnp.arange(len(noise)) < m
    shape = jnp.where(is_cell, old.pooling, _SIDE_NOISE.shape)
    rate = jnp.where(is_cell, old.pooling * old.variance, _SIDE_NOISE.rate)
    prior = Gamma(shape, rate + target.least_squares(weights) / 2)
    given = Noise(noise, prior, fixed=jnp.pad(target.cells.is_level, (0, len(noise) - m)))
    terms, noise = draw_effects(target.terms, state.effects.terms, residuals, weights, given, rng)
    cols = state.cols._replace(noise=old._replace(values=noise[:m]))
    return state._replace(cols=cols, effects=Effects(terms, noise[m:]))


def _hints(
    target: Target, latent: Latent | None, rows: Lines, base: Array, cols: Lines
) -> Array | float:
    if rows.prior.mixture is None or target.cells is None or latent is None:
        return 0.0
    left, right = product(base, cols.vectors)
    apart, seen = latent.values - left @ right.T, (target.cells.weights > 0) & ~latent.wild
    return rough_likelihood(rows.prior.mixture, apart, seen, right[:, :-1], cols.noise.values)


def _draw_side(
    target: Target,
    latent: Latent | None,
    axis: int,
    own: Lines,
    other: Lines,
    guidance: Array | float,
    rng: Rng,
) -> tuple[Lines, Array]:
    features, (blocks, counts) = target.features[axis], target.seen(latent, axis)
    own = own._replace(prior=draw_prior(own.prior, features, own.vectors, own.clusters, rng))
    base = features.times(own.prior.beta)
    hints = guidance * _hints(target, latent, own, base, other)
    choices = draw_choices(own, features.traits, hints, CANDIDATES, rng)
    drawn = draw_lines(blocks, own, base, other.vectors, other.noise.values, choices)
    fixed = target.cells.is_level if axis and target.cells is not None else False
    counts, squares = (jnp.where(fixed, 0, x) for x in (counts, drawn.squares))
    steps = target.steps if axis and target.steps is not None else 1
    precisions = draw_precisions(own.noise, counts, squares, steps, rng, free_variance=axis == 1)
    precisions = precisions._replace(values=jnp.where(fixed, CATEGORY_PRECISION, precisions.values))
    return Lines(drawn.vectors, drawn.clusters, precisions, own.prior), drawn.means


def _draw_cells(target: Target, state: State, count: Array, rng: Rng) -> State:
    rows, cols, latent, effects = state
    if target.cells is None or latent is None:
        return state
    left, right = product(rows.vectors, cols.vectors)
    precision = rows.noise.values[:, None] * cols.noise.values
    fitted = left @ right.T if effects is None else left @ right.T + _summed_effects(target, state)
    latent = draw_latent(target.cells, latent, fitted, precision, count % 2 == 1, rng)
    return state._replace(latent=latent)


def regrouped(target: Target, state: State, key: Array) -> State:
    """Each row joins the nearest of some random rows, which become the clusters' centres."""
    rows, features, mixture = state.rows, target.features[0], state.rows.prior.mixture
    assert mixture is not None
    X = rows.vectors - features.times(rows.prior.beta)
    left, right = product(X, state.cols.vectors)
    points = jnp.hstack([left[:, :-1] @ right[:, :-1].T, features.traits])
    picked = (jax.random.uniform(key, mixture.log_shares.shape, X.dtype) * len(X)).astype(jnp.int32)
    nearness = points @ points[picked].T - jnp.sum(points[picked] ** 2, axis=1) / 2
    clusters = jnp.argmax(nearness, axis=1).astype(rows.clusters.dtype)
    prior = rows.prior._replace(mixture=mixture._replace(centres=X[picked]))
    return state._replace(rows=rows._replace(clusters=clusters, prior=prior))


class Schedule(NamedTuple):
    """When to keep what."""

    key: Array
    warm_up: Array
    draws: Array
    watched: tuple[Array, Array]  # the rows and columns of the cells whose fit is recorded
    slots: Array  # for each sweep, where its draw goes in the stack; a later one may replace it
    regroups: Array  # for each sweep, whether it starts from new clusters
    guidance: Array


class Chain(NamedTuple):
    state: State
    stack: Draw  # each array with a first axis of slots
    sums: tuple[Array, Array] | None  # of the rows' means and the columns, over each slot's sweeps
    trace: Array  # for each sweep, the fit at the watched cells


@compiled(static=("one_thread",), hot=True)
def advance(
    target: Target, schedule: Schedule, chain: Chain, start: Array, until: Array, one_thread: bool
) -> Chain:
    """The sweeps from `start` up to `until`. Each one's random numbers follow from its number."""

    def step(count: Array, chain: Chain) -> Chain:
        kept, key = count - schedule.warm_up, sweep_key(schedule.key, count)
        before = chain.state
        if before.rows.prior.mixture is not None:
            anew = partial(regrouped, target, before, jax.random.fold_in(key, 1))
            before = lax.cond(schedule.regroups[count], anew, lambda: chain.state)
        state, means = with_rng(
            lambda rng: sweep(target, before, count, rng, schedule.guidance), key, chain.trace.dtype
        )
        (rows, cols, _, effects), draw = state, Draw.of(state)
        stack = jax.tree.map(
            lambda stack, x: stack.at[schedule.slots[count]].set(x), chain.stack, draw
        )

        def slot(sums: Array) -> Array:
            return jnp.maximum(kept, 0) * len(sums) // schedule.draws

        sums = chain.sums and jax.tree.map(
            lambda sums, x: sums.at[slot(sums)].add(jnp.where(kept >= 0, x, 0)),
            chain.sums,
            (means, cols.vectors),
        )
        left, right = product(rows.vectors[schedule.watched[0]], cols.vectors[schedule.watched[1]])
        fitted = jnp.einsum("ek,ek->e", left, right)
        if effects is not None:
            fitted += _summed_effects(target, state)[schedule.watched]
        return Chain(state, stack, sums, chain.trace.at[count].set(fitted))

    return replicated(lax.fori_loop(start, until, step, chain), target.mesh)


Visit = tuple[Array, Array, Array, Array | None]


@compiled(static=("common",), hot=True)
def draw_new_rows(
    target: Target, stack: Draw, state: State, anchors: tuple[Array, ...], key: Array, common: bool
) -> Visit:
    """Vectors, their conditional means, noise and effects for new rows, under each draw.

    One chain follows the draws, with a few sweeps under each after a warm-up on the first. Factors
    and clusters mean something else under the next draw, so no sweep leans on the last one's.
    `anchors` says, for each term, which of its nodes are fitted ones.
    """
    features = target.features[0]

    def with_effects(state: State, fitted: Effects, rng: Rng) -> State:
        assert state.effects is not None
        effects = list(state.effects.terms)
        residuals, weights, noise = _for_effects(target, state._replace(effects=fitted))
        for i, parts in enumerate(zip(target.terms, fitted.terms, anchors, strict=True)):
            others = total(target.terms, tuple(effects)) - total(parts[:1], (effects[i],))
            effects[i] = draw_new_effect(
                *parts, effects[i], residuals - others, weights * noise, rng
            )
        return state._replace(effects=Effects(tuple(effects), fitted.side_noise))

    def visit(state: State, count: Array, rng: Rng) -> tuple[State, Visit]:
        own, cols = state[:2]
        latent, base = _less_effects(target, state), features.times(own.prior.beta)
        blocks, counts = target.seen(latent, 0)
        hints = GUIDANCE * _hints(target, latent, own, base, cols)
        choices = draw_choices(own, features.traits, hints, CANDIDATES, rng)
        drawn = draw_lines(blocks, own, base, cols.vectors, cols.noise.values, choices, lean=0.0)
        scales = values_given(own.noise, counts, drawn.squares).draw(rng)
        own = Lines(drawn.vectors, drawn.clusters, own.noise._replace(values=scales), own.prior)
        state = _draw_cells(target, state._replace(rows=own), count, rng)
        summed = None if state.effects is None else _summed_effects(target, state)
        return state, (drawn.vectors, drawn.means, scales, summed)

    def step(count: Array, carry: tuple[State, Visit]) -> tuple[State, Visit]:
        (state, visits), number = carry, jnp.maximum(count - _NEW_WARM_UP, 0) // sweeps
        draw = jax.tree.map(lambda x: x[number], stack)
        noise, dtype = state.cols.noise._replace(values=draw.col_noise), draw.cols.dtype
        cols = state.cols._replace(vectors=draw.cols, noise=noise)
        state = state._replace(rows=state.rows._replace(prior=draw.prior), cols=cols)
        if draw.effects is not None:  # with its own key, so that the rows' numbers stay common
            own_key = jax.random.fold_in(sweep_key(key, count), 1)
            state = with_rng(partial(with_effects, state, draw.effects), own_key, dtype)
        state, last = with_rng(partial(visit, state, count), sweep_key(key, count), dtype, common)
        return state, jax.tree.map(lambda x, new: x.at[number].set(new), visits, last)

    sweeps, rows = 1 if target.cells is None else _NEW_SWEEPS, state.rows
    summed = None if state.effects is None else _summed_effects(target, state)
    like = rows.vectors, rows.vectors, rows.noise.values, summed
    visits = jax.tree.map(lambda x: jnp.zeros((len(stack.cols), *x.shape), x.dtype), like)
    end = np.int32(_NEW_WARM_UP + sweeps * len(stack.cols))
    return lax.fori_loop(np.int32(0), end, step, (state, visits))[1]


def sweep_key(seed: Array, count: Array) -> Array:
    """A sweep's own key. The generator is named, so that JAX's settings do not change the draws."""
    return jax.random.wrap_key_data(seed.at[1].add(count.astype(seed.dtype)), impl="threefry2x32")
