"""The compiled loops: a stretch of a chain's sweeps, and new rows under each of its draws."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.bayes.chains.state import ChainModel, Draw
from jaxmc.bayes.conditionals.variates import sweep_key
from jaxmc.bayes.conditionals.vectors import product
from jaxmc.runtime.array_types import PyTree
from jaxmc.runtime.compiling import compiled
from jaxmc.runtime.meshes import replicated

STRETCH = 16  # the most sweeps in a call
_NEW_WARM_UP = 10  # sweeps; with the columns fixed, a new row forgets its start in a few

Sums = tuple[Array, Array] | None  # of what the model has averaged


class Stretch(NamedTuple):
    """Some sweeps in a row. The length of the chain has no part in their program."""

    key: Array
    start: Array  # the first one's number
    length: Array
    watched: tuple[Array, Array]  # the rows and columns of the cells whose fit is recorded


@compiled(static=("in_blocks", "one_thread"), hot=True)
def advance(
    model: ChainModel, stretch: Stretch, state: Any, sums: Sums, in_blocks: bool, one_thread: bool
) -> tuple[Any, Sums, Array]:
    """The last state, the sums, and the fit at the watched cells after each sweep."""
    i, j = stretch.watched

    def step(at: Array, carry: tuple[Any, Sums, Array]) -> tuple[Any, Sums, Array]:
        state, sums, trace = carry
        state = model.step(sweep_key(stretch.key, stretch.start + at), state)
        sums = jax.tree.map(jnp.add, sums, model.averaged(state))
        fitted = jnp.einsum("ek,ek->e", *product(state.rows.vectors[i], state.cols.vectors[j]))
        if (added := model.added(state)) is not None:
            fitted += added[i, j]
        return state, sums, trace.at[at].set(fitted)

    first = state, sums, jnp.zeros((STRETCH, len(i)), state.rows.vectors.dtype)
    return replicated(lax.fori_loop(np.int32(0), stretch.length, step, first), model.mesh)


@compiled(static=("sweeps", "common"), hot=True)
def draw_new_rows(
    model: ChainModel, stack: Draw, state: Any, key: Array, sweeps: int, common: bool
) -> tuple[Array, Array, Array | None, Array | None]:
    """Vectors, noise, effects and any averaged vectors of new rows, under each draw.

    One chain follows the draws, with so many `sweeps` under each after a warm-up on the first.
    Factors and clusters mean something else under the next draw, so no sweep leans on the last.
    With `common`, all rows have the same random numbers.
    """
    numbers = jnp.arange(1 if common else len(state.rows.vectors))

    def kept(state: Any) -> PyTree:
        averaged = model.averaged(state)
        rows = state.rows.vectors, state.rows.noise.values
        return *rows, model.added(state), averaged and averaged[0]

    def step(count: Array, carry: tuple[Any, PyTree]) -> tuple[Any, PyTree]:
        (state, found), number = carry, jnp.maximum(count - _NEW_WARM_UP, 0) // sweeps
        draw = jax.tree.map(lambda x: x[number], stack)
        state = model.step_new_rows(sweep_key(key, count), state, draw, numbers)
        return state, jax.tree.map(lambda x, new: x.at[number].set(new), found, kept(state))

    blank = jax.tree.map(lambda x: jnp.zeros((len(stack.cols), *x.shape), x.dtype), kept(state))
    end = np.int32(_NEW_WARM_UP + sweeps * len(stack.cols))
    return lax.fori_loop(np.int32(0), end, step, (state, blank))[1]
