"""Where a table's effects start: after a run on their own, with all else taken for noise.

Where the noise is small, the effects and the low-rank part trade what they explain only slowly.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jaxmc.bayes.conditionals.latent import Latent
from jaxmc.bayes.conditionals.variates import Gamma, Rng, sweep_key, with_rng
from jaxmc.bayes.effects.layout import Scope, blank, neighbours
from jaxmc.bayes.effects.sums import draw_effects, total
from jaxmc.bayes.effects.terms import ColumnNoise, Effect, Effects
from jaxmc.bayes.table.data import TableData
from jaxmc.bayes.table.padding import padded_model
from jaxmc.linalg.dense import ratio
from jaxmc.runtime.array_types import leaf
from jaxmc.runtime.compiling import compiled

_VAGUE = Gamma(1.0, 1e-8)  # a prior for the precision of the noise
_STAGES, _LEAST_KEPT = 4, 1e-2  # After each stage a cycle may shrink, to this share at least.
# By stage. A panel's factors wait until the series' own paths have taken what they can. Sooner,
# they would fit those paths' chance likenesses, keep them, and carry them into a hidden block.
_FACTOR_SPREADS = {0: 2e-4, 1: 0.5}
_FIRST_NOISE = 4.0  # a precision; the terms sort themselves out while the noise falls from there


class _WarmUp(NamedTuple):
    latent: Latent
    terms: tuple[Effect, ...]
    effect_noise: Array  # each column's precision


class WarmEffects(NamedTuple):
    effects: Effects
    noise: NDArray  # the precision of each latent column's
    total: NDArray  # rows, latent columns


def zero_effects(data: TableData, scopes: tuple[Scope, ...]) -> WarmEffects:
    (n, m), side = data.cells.low.shape, data.side
    width, pairs = m + side.shape[1], zip(scopes, data.terms, strict=True)
    terms = tuple(blank(scope, term, width, side.dtype) for scope, term in pairs)
    noise = np.full(width, _FIRST_NOISE, side.dtype)
    return WarmEffects(Effects(terms, leaf(noise[m:])), noise[:m], np.zeros((n, m), side.dtype))


def warm_up_effects(
    data: TableData, scopes: tuple[Scope, ...], latent: Latent, sweeps: int
) -> WarmEffects:
    """On these latent values."""
    first, (n, m) = zero_effects(data, scopes), latent.values.shape
    padded, padding = padded_model(data, 1, 1)
    blanks = first.effects.terms  # They share no factors yet, which would pin the paths' shape.
    alone = tuple(_with_factors(x, x.law.loadings[:, :0], x.law.relevance[:, :0]) for x in blanks)
    latent = latent._replace(values=latent.values.astype(first.noise.dtype))
    state = _WarmUp(latent, alone, leaf(np.append(first.noise, first.effects.side_noise)))
    for stage in range(_STAGES):
        if scopes[0].factors and stage in _FACTOR_SPREADS:
            state = _with_factor_spread(state, _FACTOR_SPREADS[stage])
        key = leaf(np.random.SeedSequence([stage, 2]).generate_state(2))
        count = leaf(np.int32(-(-sweeps // _STAGES)))
        found = _run(padded, padding.padded(state), key, count, one_thread=True)
        state, summed = padding.cut(jax.device_get(found[0])), np.asarray(found[1])
        state = state._replace(terms=_without_false_cycles(data, scopes, state.terms))
    pairs, noise = zip(state.terms, blanks, strict=True), state.effect_noise
    terms = tuple(_with_factors(x, old.law.loadings, old.law.relevance) for x, old in pairs)
    return WarmEffects(Effects(terms, noise[m:]), np.asarray(noise[:m]), summed[:n, :m])


def _without_false_cycles(
    data: TableData, scopes: tuple[Scope, ...], effects: tuple[Effect, ...]
) -> tuple[Effect, ...]:
    """Shrinks each cycle by the share of it that the series' own path only undoes.

    In a column with little noise the two would keep each other in place, and across a long gap the
    cycle would swing alone.
    """
    found, main = list(effects), data.terms[-1]
    rows, path = neighbours(main), np.array(effects[-1].values)
    is_seen = np.hstack([data.cells.weights > 0, np.ones(data.side.shape, bool)])[rows].all(axis=0)
    for i in (i for i, scope in enumerate(scopes) if scope.period):
        (values, *_, params), cycle = effects[i], effects[i].values[data.terms[i].node]
        own, other = (np.diff(x[rows], axis=0)[0] * is_seen for x in (cycle, path[main.node]))
        undone = -np.sum(own * other, axis=0) / (np.sum(own**2, axis=0) + np.float32(1e-30))
        kept = np.clip(1 - undone, _LEAST_KEPT, 1)
        path[main.node] += (1 - kept) * cycle
        params = params._replace(spread=params.spread * kept)
        found[i] = effects[i]._replace(values=values * kept, law=params)
    return *found[:-1], effects[-1]._replace(values=leaf(path))


def _with_factor_spread(state: _WarmUp, share: float) -> _WarmUp:
    """A panel's factors get this share of the noise's spread."""
    loadings, paths, *others = state.terms
    spread = np.zeros_like(paths.law.spread) + share * state.effect_noise[:, None] ** -0.5
    paths = paths._replace(law=paths.law._replace(spread=leaf(spread)))
    return state._replace(terms=(loadings, paths, *others))


def _with_factors(effect: Effect, loadings: Array, relevance: Array) -> Effect:
    return effect._replace(law=effect.law._replace(loadings=loadings, relevance=relevance))


@compiled(static=("one_thread",), hot=True)
def _run(
    data: TableData, state: _WarmUp, key: Array, sweeps: Array, one_thread: bool
) -> tuple[_WarmUp, Array]:
    latent, terms = state.latent, data.terms
    weights = jnp.where(latent.wild, 0, data.cells.weights)
    means = ratio(jnp.sum(weights * latent.values, axis=0), weights.sum(axis=0))
    values, weights = data.beside_side(latent.values - means, weights)
    prior = _VAGUE._replace(rate=_VAGUE.rate + data.least_squares(weights) / 2)

    def sweep(state: _WarmUp, rng: Rng) -> _WarmUp:
        given = ColumnNoise(state.effect_noise, prior, fixed=jnp.zeros(values.shape[1], bool))
        effects = draw_effects(terms, state.terms, values, weights, given, rng)[0]
        squares = jnp.sum(weights * (values - total(terms, effects)) ** 2, axis=0)
        counts = jnp.sum(weights > 0, axis=0, dtype=weights.dtype)
        noise = Gamma(prior.shape + counts / 2, prior.rate + squares / 2).draw(rng)
        return _WarmUp(latent, effects, noise)

    def step(count: Array, state: _WarmUp) -> _WarmUp:
        return with_rng(partial(sweep, state), sweep_key(key, count), values.dtype)

    state = lax.fori_loop(0, sweeps, step, state)
    return state, total(terms, state.terms)
