"""One sweep over the conditionals, and the compiled loop that keeps a thinned stack of draws."""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc.core.compiling import compiled
from jaxmc.core.kernels import Blocks, DenseBlocks
from jaxmc.core.sharding import replicated
from jaxmc.sampling.cells import CATEGORY_PRECISION, Cells, Latent, draw_latent
from jaxmc.sampling.features import Features
from jaxmc.sampling.lines import Lines, draw_choices, draw_lines, product
from jaxmc.sampling.noise import draw_precisions, values_given
from jaxmc.sampling.prior import Prior, draw_prior
from jaxmc.sampling.variates import Rng, with_rng

CANDIDATES = 4  # clusters that a row weighs in a sweep
_LINES = 64  # in a block of a table, so that its systems stay in the cache
_NEW_WARM_UP = 10  # sweeps; with the columns fixed, a new row forgets its start in a few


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


class State(NamedTuple):
    rows: Lines
    cols: Lines
    latent: Latent | None


class Draw(NamedTuple):
    """What the answers need of a state."""

    rows: Array
    cols: Array
    row_noise: Array
    col_noise: Array
    prior: Prior  # of the rows


def sweep(target: Target, state: State, count: Array, rng: Rng) -> tuple[State, Array]:
    """The next state, and the means of the rows' conditionals."""
    rows, cols, latent = state
    cols = _draw_side(target, latent, 1, cols, rows, rng)[0]
    rows, means = _draw_side(target, latent, 0, rows, cols, rng)
    latent = _draw_cells(target, State(rows, cols, latent), count, rng)
    return State(rows, cols, latent), means


def _draw_side(
    target: Target, latent: Latent | None, axis: int, own: Lines, other: Lines, rng: Rng
) -> tuple[Lines, Array]:
    features, (blocks, counts) = target.features[axis], target.seen(latent, axis)
    own = own._replace(prior=draw_prior(own.prior, features, own.vectors, own.clusters, rng))
    base = features.times(own.prior.beta)
    choices = draw_choices(own, features.traits, CANDIDATES, rng)
    drawn = draw_lines(blocks, own, base, other.vectors, other.noise.values, choices)
    fixed = target.cells.is_level if axis and target.cells is not None else False
    counts, squares = (jnp.where(fixed, 0, x) for x in (counts, drawn.squares))
    precisions = draw_precisions(own.noise, counts, squares, rng, free_variance=axis == 1)
    precisions = precisions._replace(values=jnp.where(fixed, CATEGORY_PRECISION, precisions.values))
    return Lines(drawn.vectors, drawn.clusters, precisions, own.prior), drawn.means


def _draw_cells(target: Target, state: State, count: Array, rng: Rng) -> Latent | None:
    rows, cols, latent = state
    if target.cells is None or latent is None:
        return None
    left, right = product(rows.vectors, cols.vectors)
    precision = rows.noise.values[:, None] * cols.noise.values
    return draw_latent(target.cells, latent, left @ right.T, precision, count % 2 == 1, rng)


class Schedule(NamedTuple):
    """When to keep what."""

    key: Array
    warm_up: Array
    draws: Array
    watched: tuple[Array, Array]  # the rows and columns of the cells whose fit is recorded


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
        kept, key = count - schedule.warm_up, _key(schedule.key, count)
        state, means = with_rng(
            lambda rng: sweep(target, chain.state, count, rng), key, chain.trace.dtype
        )
        rows, cols, _ = state
        draw = Draw(rows.vectors, cols.vectors, rows.noise.values, cols.noise.values, rows.prior)

        def slot(stack: Array) -> Array:
            return jnp.maximum(kept, 0) * len(stack) // schedule.draws

        stack = jax.tree.map(lambda stack, x: stack.at[slot(stack)].set(x), chain.stack, draw)
        sums = chain.sums and jax.tree.map(
            lambda sums, x: sums.at[slot(sums)].add(jnp.where(kept >= 0, x, 0)),
            chain.sums,
            (means, cols.vectors),
        )
        left, right = product(rows.vectors[schedule.watched[0]], cols.vectors[schedule.watched[1]])
        trace = chain.trace.at[count].set(jnp.einsum("ek,ek->e", left, right))
        return Chain(state, stack, sums, trace)

    return replicated(lax.fori_loop(start, until, step, chain), target.mesh)


NewRows = tuple[Lines, Latent | None]
Visit = tuple[Array, Array, Array]


@compiled(static=("common",), hot=True)
def draw_new_rows(
    target: Target, stack: Draw, rows: Lines, latent: Latent | None, key: Array, common: bool
) -> Visit:
    """Vectors, their conditional means and noise for new rows, under each draw of the stack.

    One short chain follows the draws, after a warm-up on the first.
    """
    features = target.features[0]

    def visit(state: NewRows, count: Array, rng: Rng) -> tuple[NewRows, Visit]:
        draw = jax.tree.map(lambda x: x[jnp.maximum(count - _NEW_WARM_UP, 0)], stack)
        own, latent = state
        own = own._replace(prior=draw.prior)
        blocks, counts = target.seen(latent, 0)
        choices = draw_choices(own, features.traits, 2 * CANDIDATES, rng)
        base = features.times(draw.prior.beta)
        drawn = draw_lines(blocks, own, base, draw.cols, draw.col_noise, choices)
        scales = values_given(own.noise, counts, drawn.squares).draw(rng)
        own = Lines(drawn.vectors, drawn.clusters, own.noise._replace(values=scales), own.prior)
        cols = own._replace(vectors=draw.cols, noise=own.noise._replace(values=draw.col_noise))
        latent = _draw_cells(target, State(own, cols, latent), count, rng)
        return (own, latent), (drawn.vectors, drawn.means, scales)

    def step(state: NewRows, count: Array) -> tuple[NewRows, Visit]:
        return with_rng(partial(visit, state, count), _key(key, count), stack.cols.dtype, common)

    counts = jnp.arange(_NEW_WARM_UP + len(stack.cols), dtype=jnp.int32)
    found = lax.scan(step, (rows, latent), counts)[1]
    return jax.tree.map(lambda x: x[_NEW_WARM_UP:], found)


def _key(seed: Array, count: Array) -> Array:
    """A sweep's own key. The generator is named, so that JAX's settings do not change the draws."""
    return jax.random.wrap_key_data(seed.at[1].add(count.astype(seed.dtype)), impl="threefry2x32")
