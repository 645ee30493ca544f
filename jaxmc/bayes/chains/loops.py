"""The compiled loops: a stretch of a chain's sweeps, and new rows under each of its draws."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.bayes.chains.state import ChainState, Draw, Effects, Target
from jaxmc.bayes.chains.sweeps import (
    draw_matrix_lines,
    draw_table_rows,
    for_effects,
    regrouped,
    summed_effects,
    sweep,
)
from jaxmc.bayes.conditionals.variates import Rng, sweep_key, with_rng
from jaxmc.bayes.conditionals.vectors import product
from jaxmc.bayes.effects.terms import draw_new_effect, total
from jaxmc.runtime.compiling import compiled
from jaxmc.runtime.meshes import replicated

_NEW_WARM_UP = 10  # sweeps; with the columns fixed, a new row forgets its start in a few
_NEW_SWEEPS = 2  # under each draw, for a table's clusters and latent values to follow it

Sums = tuple[Array, Array] | None  # of a matrix: the rows' conditional means, and the columns


class Stretch(NamedTuple):
    """Some sweeps in a row. The length of the chain has no part in their program."""

    key: Array
    start: Array  # the first one's number
    length: Array
    regroups: Array  # for each, and for more, whether it starts from new clusters
    watched: tuple[Array, Array]  # the rows and columns of the cells whose fit is recorded
    guidance: Array


@compiled(static=("in_blocks", "one_thread"), hot=True)
def advance(
    target: Target,
    stretch: Stretch,
    state: ChainState,
    sums: Sums,
    in_blocks: bool,
    one_thread: bool,
) -> tuple[ChainState, Sums, Array]:
    """The last state, the sums, and the fit at the watched cells after each sweep."""
    (i, j), dtype = stretch.watched, state.rows.vectors.dtype

    def one(state: ChainState, at: Array, rng: Rng) -> tuple[ChainState, Array | None]:
        if (mixture := state.rows.prior.mixture) is not None:
            anew = partial(regrouped, target, state, rng.uniform(len(mixture.centres)))
            state = state._replace(rows=lax.cond(stretch.regroups[at], anew, lambda: state.rows))
        return sweep(target, state, stretch.start + at, rng, stretch.guidance)

    def step(at: Array, carry: tuple[ChainState, Sums, Array]) -> tuple[ChainState, Sums, Array]:
        (state, sums, trace), key = carry, sweep_key(stretch.key, stretch.start + at)
        state, means = with_rng(partial(one, state, at), key, dtype)
        sums = sums and jax.tree.map(jnp.add, sums, (means, state.cols.vectors))
        fitted = jnp.einsum("ek,ek->e", *product(state.rows.vectors[i], state.cols.vectors[j]))
        if (added := summed_effects(target, state)) is not None:
            fitted += added[i, j]
        return state, sums, trace.at[at].set(fitted)

    first = state, sums, jnp.zeros((len(stretch.regroups), len(i)), dtype)
    return replicated(lax.fori_loop(np.int32(0), stretch.length, step, first), target.mesh)


Visit = tuple[Array, Array, Array, Array | None]


@compiled(static=("common",), hot=True)
def draw_new_rows(
    target: Target,
    stack: Draw,
    state: ChainState,
    anchors: tuple[Array, ...],
    key: Array,
    common: bool,
) -> Visit:
    """Vectors, their conditional means, noise and effects for new rows, under each draw.

    One chain follows the draws, with a few sweeps under each after a warm-up on the first. Factors
    and clusters mean something else under the next draw, so no sweep leans on the last one's.
    `anchors` says, for each term, which of its nodes are fitted ones.
    """
    size, dtype = len(state.rows.vectors), stack.cols.dtype
    numbers = jnp.zeros(size, jnp.int32) if common else jnp.arange(size)

    def with_effects(state: ChainState, fitted: Effects, rng: Rng) -> ChainState:
        assert state.effects is not None
        effects = list(state.effects.terms)
        residuals, weights, noise = for_effects(target, state._replace(effects=fitted))
        for i, parts in enumerate(zip(target.terms, fitted.terms, anchors, strict=True)):
            others = total(target.terms, tuple(effects)) - total(parts[:1], (effects[i],))
            effects[i] = draw_new_effect(
                *parts, effects[i], residuals - others, weights * noise, rng
            )
        return state._replace(effects=Effects(tuple(effects), fitted.side_noise))

    def visit(state: ChainState, count: Array, key: Array) -> tuple[ChainState, Array]:
        if target.cells is None:
            step = partial(draw_matrix_lines, target, 0, state.rows, state.cols, lean=0.0)
            rows, means = with_rng(step, key, dtype, numbers[:1] if common else numbers)
            return state._replace(rows=rows), means
        rows, latent = draw_table_rows(target, state, count, key, numbers, lean=0.0)
        return state._replace(rows=rows, latent=latent), rows.vectors

    def step(count: Array, carry: tuple[ChainState, Visit]) -> tuple[ChainState, Visit]:
        (state, visits), number = carry, jnp.maximum(count - _NEW_WARM_UP, 0) // sweeps
        draw, own_key = jax.tree.map(lambda x: x[number], stack), sweep_key(key, count)
        noise = state.cols.noise._replace(values=draw.col_noise)
        cols = state.cols._replace(vectors=draw.cols, noise=noise)
        state = state._replace(rows=state.rows._replace(prior=draw.prior), cols=cols)
        if draw.effects is not None:
            state = with_rng(partial(with_effects, state, draw.effects), own_key, dtype)
        state, means = visit(state, count, own_key)
        last = state.rows.vectors, means, state.rows.noise.values, summed_effects(target, state)
        return state, jax.tree.map(lambda x, new: x.at[number].set(new), visits, last)

    sweeps, rows = 1 if target.cells is None else _NEW_SWEEPS, state.rows
    like = rows.vectors, rows.vectors, rows.noise.values, summed_effects(target, state)
    visits = jax.tree.map(lambda x: jnp.zeros((len(stack.cols), *x.shape), x.dtype), like)
    end = np.int32(_NEW_WARM_UP + sweeps * len(stack.cols))
    return lax.fori_loop(np.int32(0), end, step, (state, visits))[1]
