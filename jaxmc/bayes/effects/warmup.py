"""Where a table's effects start: after a run on their own, with all else taken for noise.

Where the noise is small, the effects and the low-rank part trade what they explain only slowly.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jaxmc.bayes.chains.state import Effects, Target
from jaxmc.bayes.chains.targets import Setup
from jaxmc.bayes.conditionals.latent import Latent
from jaxmc.bayes.conditionals.variates import Gamma, Rng, sweep_key, with_rng
from jaxmc.bayes.effects.layout import blank
from jaxmc.bayes.effects.terms import ColumnNoise, Effect, draw_effects, total
from jaxmc.linalg.dense import ratio
from jaxmc.runtime.array_types import leaf
from jaxmc.runtime.compiling import compiled

_VAGUE = Gamma(1.0, 1e-8)  # a prior for the precision of the noise
_FIRST_NOISE = 4.0  # a precision; the terms sort themselves out while the noise falls from there

Settling = tuple[tuple[Effect, ...], Array]  # the effects, and each column's noise precision


class WarmEffects(NamedTuple):
    effects: Effects
    noise: NDArray  # the precision of each latent column's
    total: NDArray  # rows, latent columns


def zero_effects(setup: Setup) -> WarmEffects:
    """Effects of zero."""
    (n, m), side = setup.shape, setup.target.side
    width, pairs = m + side.shape[1], zip(setup.scopes, setup.target.terms, strict=True)
    terms = tuple(blank(scope, term, width, side.dtype) for scope, term in pairs)
    noise = np.full(width, _FIRST_NOISE, side.dtype)
    return WarmEffects(Effects(terms, leaf(noise[m:])), noise[:m], np.zeros((n, m), side.dtype))


def warm_up_effects(setup: Setup, fit: NDArray | float, sweeps: int, seed: int) -> WarmEffects:
    """On what a `fit` leaves of the latent values."""
    first, latent = zero_effects(setup), setup.latent
    assert latent is not None
    latent = latent._replace(values=(latent.values - fit).astype(first.noise.dtype))
    blanks = first.effects.terms  # They share no factors yet, which would pin the paths' shape.
    alone = tuple(_with_factors(x, x.law.loadings[:, :0], x.law.relevance[:, :0]) for x in blanks)
    state = alone, leaf(np.append(first.noise, first.effects.side_noise))
    key, m = leaf(np.random.SeedSequence([seed, 2]).generate_state(2)), len(first.noise)
    found = _run(setup.target, latent, state, key, leaf(np.int32(sweeps)), one_thread=True)
    (terms, noise), summed = jax.device_get(found)
    pairs = zip(terms, blanks, strict=True)
    terms = tuple(_with_factors(x, old.law.loadings, old.law.relevance) for x, old in pairs)
    return WarmEffects(Effects(terms, noise[m:]), noise[:m], summed[:, :m])


def _with_factors(effect: Effect, loadings: Array, relevance: Array) -> Effect:
    return effect._replace(law=effect.law._replace(loadings=loadings, relevance=relevance))


@compiled(static=("one_thread",), hot=True)
def _run(
    target: Target, latent: Latent, state: Settling, key: Array, sweeps: Array, one_thread: bool
) -> tuple[Settling, Array]:
    assert target.cells is not None
    terms, weights = target.terms, jnp.where(latent.wild, 0, target.cells.weights)
    means = ratio(jnp.sum(weights * latent.values, axis=0), weights.sum(axis=0))
    values, weights = target.beside_side(latent.values - means, weights)
    prior = _VAGUE._replace(rate=_VAGUE.rate + target.least_squares(weights) / 2)

    def sweep(effects: tuple[Effect, ...], noise: Array, rng: Rng) -> Settling:
        given = ColumnNoise(noise, prior, fixed=jnp.zeros(len(noise), bool))
        effects = draw_effects(terms, effects, values, weights, given, rng)[0]
        squares = jnp.sum(weights * (values - total(terms, effects)) ** 2, axis=0)
        counts = jnp.sum(weights > 0, axis=0, dtype=weights.dtype)
        return effects, Gamma(prior.shape + counts / 2, prior.rate + squares / 2).draw(rng)

    def step(count: Array, state: Settling) -> Settling:
        return with_rng(lambda rng: sweep(*state, rng), sweep_key(key, count), values.dtype)

    state = lax.fori_loop(0, sweeps, step, state)
    return state, total(terms, state[0])
