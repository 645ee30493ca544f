"""What groups and time add to a table's cells: a sum of terms, each with an effect at its nodes.

A term gives each column a level for each series and, if it has times, a path (see `paths`). The
columns share factors h in their shocks, so that one column says where another has gone:

    ξ = σ v (w · (1, h) + δ),    h, δ ~ N(0, I),    w_r ~ N(0, 1 / κ_r),
    log v = min(u, WILDEST),    u ~ N(0, 1 / ν)

1 / σ², κ and ν have Gamma priors. Levels and steps each have their own σ, w and κ, and v is a
series' own volatility in a column, for its steps. Where a term means nothing, its σ goes to zero.

The paths' parameters have several modes, and all chains start in the one that the effects'
warm-up found. That follows from the data alone, so another seed does not leave a poor one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc.bayes.conditionals.extent import leading
from jaxmc.bayes.conditionals.variates import Gamma, Rng
from jaxmc.bayes.effects.paths import (
    LEVEL,
    UNUSED,
    Dynamics,
    Nodes,
    PathInputs,
    log_likelihood,
    smoothed,
)
from jaxmc.linalg.dense import choose, ratio, solve_line
from jaxmc.linalg.entries import lookup
from jaxmc.linalg.segments import segment_sum
from jaxmc.runtime.array_types import PyTree

SHOCKS = Gamma(0.5, 1e-8)  # the prior of 1 / σ²
RELEVANCE = Gamma(1.0, 0.1)  # that of κ
EVENNESS = Gamma(1.0, 0.02)  # that of ν
SHAPE_SPREAD = 1.7  # of a normal whose logistic function is nearly uniform
WILDEST = 3.0  # Without a limit, a series with no values in a column could go anywhere.
FASTEST = 3.0  # a path that forgets at a higher rate is noise
_JUMP_CHANCE = 0.4  # that a proposal moves a parameter, so that some move one and some a pair
_SHORTEST_JUMP, _LONGEST_JUMP = 0.1, 1.5  # in logarithms
_VOLATILITY_JUMP = 1.5  # over the root of a series' shocks, which is about twice its own doubt
_PINNED = 100.0  # the precision of a value that is taken as known, over that of a shock


class Term(NamedTuple):
    node: Array  # each row's, counted along the lanes of `nodes` and then down the steps
    nodes: Nodes
    series: Array  # each node's
    slowest: Array  # the least rate at which its paths forget
    # If the arrays are padded: ones for the factors and columns in use [1+r, m], and the series
    used: tuple[Array, Array] | None = None

    def mask(self, loadings: Array) -> Array:
        """Of the loadings that are in use. The others stay zero."""
        return (
            jnp.ones_like(loadings[0]) if self.used is None else self.used[0][: loadings.shape[1]]
        )


class EffectParams(NamedTuple):
    """A term's parameters. The first axis is for levels and, if it has times, for steps."""

    spread: Array  # 1|2 m: σ
    loadings: Array  # 1|2 1+r m: w; with no rows where the columns share nothing
    relevance: Array  # 1|2 1+r: κ
    shape: Array  # 2 m: the logits of the rate of forgetting, and of θ
    evenness: Array  # m: ν

    def dynamics(self, term: Term) -> Dynamics:
        memory, trend = jax.nn.sigmoid(self.shape)
        rate = FASTEST * (term.slowest / FASTEST) ** memory
        return Dynamics(jnp.stack([self.spread[0], self.spread[-1]]), rate, trend)


class Effect(NamedTuple):
    values: Array  # nodes m
    shocks: Any  # nodes m: ξ / (σ v); None in a stack of draws
    volatility: Any  # series m: u; None there too, and where there is one series or no step
    law: EffectParams


class Effects(NamedTuple):
    terms: tuple[Effect, ...]
    side_noise: Array  # the precision of each feature about its effects


class ColumnNoise(NamedTuple):
    """The precision of each column's."""

    values: Array
    prior: Gamma
    fixed: Array  # whether it is not to move


class Evidence(NamedTuple):
    """What the rows say of the nodes. No weight here counts its column's noise."""

    values: Array  # nodes m: the mean of each node's rows
    weights: Array
    counts: Array  # m: of the cells
    squares: Array  # m: of the cells about those means


@jax.jit
def evidence(term: Term, residuals: Array, weights: Array, gain: Array | float = 1.0) -> Evidence:
    """Each cell has its node's effect times a `gain`."""
    both = jnp.concatenate([weights * gain * residuals, weights * gain**2], axis=1)
    sums, totals = jnp.split(segment_sum(both, term.node, term.nodes.kind.size), 2, axis=1)
    means = ratio(sums, totals)
    squares = jnp.sum(weights * (residuals - gain * lookup(means, term.node)) ** 2, axis=0)
    return Evidence(means, totals, jnp.sum(weights > 0, axis=0, dtype=weights.dtype), squares)


def _members(term: Term, law: EffectParams) -> Array:
    """[1|2, nodes, 1]: which nodes have the shocks of levels, and which those of steps."""
    kind = term.nodes.kind.reshape(-1, 1)
    members = jnp.stack([kind == LEVEL, (kind != LEVEL) & (kind != UNUSED)])
    return members[: len(law.spread)].astype(law.spread.dtype)


@jax.jit
def factors_given(term: Term, effect: Effect, normal: Array) -> Array:
    """[1|2, nodes, 1 + r]: (1, h) for each member, and zero for other nodes.

    h is its mean if `normal` is zero, and a draw if that is standard normal.
    """

    def of_kind(members: Array, loadings: Array) -> Array:
        identity = jnp.eye(len(loadings) - 1, dtype=loadings.dtype)
        found = solve_line(identity + loadings[1:] @ loadings[1:].T, loadings[1:], identity)
        factors = (effect.shocks - loadings[0]) @ found.solution.T + normal @ found.scattered.T
        return members * jnp.pad(factors, ((0, 0), (1, 0)), constant_values=1)

    return jax.vmap(of_kind)(_members(term, effect.law), effect.law.loadings)


@jax.jit
def loadings_given(
    term: Term, effect: Effect, factors: Array, normal: Array
) -> tuple[Gamma, Array, Array]:
    """The conditional of 1 / σ² with w integrated out, the mean of σw, and w's own noise."""

    def of_kind(
        members: Array, H: Array, spread: Array, relevance: Array, normal: Array
    ) -> tuple[Gamma, Array, Array]:
        shocks = members * effect.shocks * spread
        mean, scattered, _ = solve_line(H.T @ H + jnp.diag(relevance), H.T @ shocks, normal)
        squares = jnp.sum((shocks - H @ mean) ** 2, axis=0) + relevance @ mean**2
        shape = jnp.full_like(squares, SHOCKS.shape + members.sum() / 2)
        return Gamma(shape, SHOCKS.rate + squares / 2), mean, scattered

    law = effect.law
    return jax.vmap(of_kind)(_members(term, law), factors, law.spread, law.relevance, normal)


def relevance_given(loadings: Array, columns: Array | int) -> Gamma:
    squares = jnp.sum(loadings**2, axis=-1)
    return Gamma(RELEVANCE.shape + columns / 2, RELEVANCE.rate + squares / 2)


def evenness_given(volatility: Array, series: Array | int) -> Gamma:
    squares = jnp.sum(leading(series, len(volatility))[:, None] * volatility**2, axis=0)
    return Gamma(EVENNESS.shape + series / 2, EVENNESS.rate + squares / 2)


def expected_shocks(factors: Array, law: EffectParams) -> Array:
    return jnp.einsum("knr,krm->nm", factors, law.loadings)


@jax.jit
def volatility_move(
    term: Term, effect: Effect, expected: Array, normal: Array
) -> tuple[Array, Array]:
    """A proposal for each u, and its log odds with ξ held as it is."""
    (_, shocks, old, law), members = effect, _members(term, effect.law)[-1]
    parts = members * jnp.stack([jnp.ones_like(shocks), shocks**2, shocks * expected])
    count, squares, along = segment_sum(parts.swapaxes(0, 1), term.series, len(old)).swapaxes(0, 1)
    jump = _VOLATILITY_JUMP * normal * lax.rsqrt(count + law.evenness)
    rise = jnp.minimum(old + jump, WILDEST) - jnp.minimum(old, WILDEST)
    odds = jnp.expm1(-rise) * along - jnp.expm1(-2 * rise) * squares / 2 - count * rise
    return old + jump, odds - law.evenness * jump * (old + jump / 2)


def inputs_of(term: Term, effect: Effect, expected: Array, seen: Evidence) -> PathInputs:
    scales = jnp.ones_like(expected)
    if effect.volatility is not None:
        scales = lookup(jnp.exp(jnp.minimum(effect.volatility, WILDEST)), term.series)
    return PathInputs(expected, scales, seen.values, seen.weights)


def log_density(
    term: Term, seen: Evidence, inputs: PathInputs, prior: Gamma, law: EffectParams, noise: Array
) -> Array:
    """Of each column's log σ, w, shape and log noise precision, with its shocks integrated out."""
    inputs = inputs._replace(weights=inputs.weights * noise)
    found = log_likelihood(term.nodes, law.dynamics(term), inputs)
    found += (prior.shape + seen.counts / 2) * jnp.log(noise)
    found -= (prior.rate + seen.squares / 2) * noise
    found -= jnp.sum(2 * SHOCKS.shape * jnp.log(law.spread) + SHOCKS.rate / law.spread**2, axis=0)
    found -= jnp.einsum("kr,krm->m", law.relevance, law.loadings**2) / 2
    return found - jnp.sum(law.shape**2, axis=0) / (2 * SHAPE_SPREAD**2)


def draw_params(
    term: Term, seen: Evidence, inputs: PathInputs, law: EffectParams, noise: ColumnNoise, rng: Rng
) -> tuple[EffectParams, Array, Array]:
    """A Metropolis step for each column: its law, what that expects of the shocks, and its noise.

    Given the shocks, their spread and the noise would hardly move.
    """
    kinds, factors, m = law.loadings.shape
    length = _SHORTEST_JUMP * (_LONGEST_JUMP / _SHORTEST_JUMP) ** rng.uniform(m)
    jumps = length * rng.normal(kinds + 4, m) * (rng.uniform(kinds + 4, m) < _JUMP_CHANCE)
    shape, (of_noise, of_own), spread = jumps[:2], jumps[2:4], jumps[4:]
    of_own *= factors > 0  # It scales a column's own part of the shocks, and leaves σw as it is.
    shared = jnp.exp(-of_own)
    moved = {
        "spread": law.spread * jnp.exp(spread + of_own),
        "loadings": law.loadings * shared,
        "shape": law.shape + shape,
    }
    old = {name: getattr(law, name) for name in moved}, jnp.ones_like(shared), noise.values
    new = moved, shared, noise.values * jnp.exp(jnp.where(noise.fixed, 0, 2 * of_noise))

    def density(tried: PyTree) -> Array:
        own = inputs._replace(shocks=inputs.shocks * tried[1])
        return log_density(term, seen, own, noise.prior, law._replace(**tried[0]), tried[2])

    before, after = lax.map(density, jax.tree.map(lambda *x: jnp.stack(x), old, new))
    is_taken = (
        jnp.log(rng.uniform(m))
        < after - before - kinds * term.mask(law.loadings).sum(axis=0) * of_own
    )
    moved, shared, values = choose(is_taken, new, old)
    return law._replace(**moved), inputs.shocks * shared, values


def _draw_paths(term: Term, effect: Effect, inputs: PathInputs, rng: Rng) -> Effect:
    """By giving the shocks' means and the values their own noise (Durbin and Koopman 2002)."""
    shocks, scales, values, weights = inputs
    shocks = shocks + rng.normal(*shocks.shape)
    values = values + ratio(rng.normal(*values.shape), jnp.sqrt(weights))
    inputs = PathInputs(shocks, scales, values, weights)
    values, shocks = smoothed(term.nodes, effect.law.dynamics(term), inputs)
    return effect._replace(values=values, shocks=shocks)


def _draw_factors(term: Term, effect: Effect, rng: Rng) -> Array:
    count, rank = len(effect.shocks), effect.law.loadings.shape[1] - 1
    return (
        factors_given(term, effect, rng.normal(count, rank)) * term.mask(effect.law.loadings)[:, 0]
    )


def _draw_loadings(term: Term, effect: Effect, rng: Rng) -> tuple[Effect, Array]:
    """With its law drawn given ξ; and what that law and the factors expect of its shocks."""
    factors, old = _draw_factors(term, effect, rng), effect.law
    normal = rng.normal(*old.loadings.shape)
    precision, mean, scattered = loadings_given(term, effect, factors, normal)
    spread = lax.rsqrt(precision.draw(rng))
    loadings = (mean / spread[:, None] + scattered) * (mask := term.mask(old.loadings))
    relevance = relevance_given(loadings, mask[0].sum()).draw(rng)
    law = old._replace(spread=spread, loadings=loadings, relevance=relevance)
    shocks = effect.shocks * jnp.sum(_members(term, law) * (old.spread / spread)[:, None], axis=0)
    return effect._replace(shocks=shocks, law=law), expected_shocks(factors, law)


def _draw_volatility(term: Term, effect: Effect, expected: Array, rng: Rng) -> Effect:
    """It leaves the shocks out of date, for `_draw_paths` to replace."""
    if (old := effect.volatility) is None:
        return effect
    new, odds = volatility_move(term, effect, expected, rng.normal(*old.shape))
    return effect._replace(volatility=jnp.where(jnp.log(rng.uniform(*old.shape)) < odds, new, old))


def draw_effect(
    term: Term, effect: Effect, seen: Evidence, noise: ColumnNoise, rng: Rng
) -> tuple[Effect, Array]:
    """With its law, and the columns' noise."""
    expected = jnp.zeros_like(effect.shocks)
    if effect.law.loadings.shape[1]:
        effect, expected = _draw_loadings(term, effect, rng)
    effect = _draw_volatility(term, effect, expected, rng)
    law, inputs = effect.law, inputs_of(term, effect, expected, seen)
    if effect.volatility is not None:
        series = len(effect.volatility) if term.used is None else term.used[1]
        law = law._replace(evenness=evenness_given(effect.volatility, series).draw(rng))
    law, expected, values = draw_params(term, seen, inputs, law, noise, rng)
    inputs = inputs._replace(shocks=expected, weights=inputs.weights * values)
    return _draw_paths(term, effect._replace(law=law), inputs, rng), values


def draw_new_effect(
    term: Term, fitted: Effect, anchors: Array, old: Effect, seen: Evidence, rng: Rng
) -> Effect:
    """For new rows, under a fitted law. A node whose anchor is not −1 is that fitted node."""
    law, effect = fitted.law, old._replace(law=fitted.law)
    expected = jnp.zeros_like(effect.shocks)
    if law.loadings.shape[1]:
        expected = expected_shocks(_draw_factors(term, effect, rng), law)
    effect = _draw_volatility(term, effect, expected, rng)
    inputs = inputs_of(term, effect, expected, seen)
    is_fitted, known = (anchors >= 0)[:, None], fitted.values[anchors]
    pinned = inputs._replace(values=known, weights=_PINNED / (law.spread[-1] * inputs.scales) ** 2)
    effect = _draw_paths(term, effect, choose(is_fitted, pinned, inputs), rng)
    return effect._replace(values=jnp.where(is_fitted, known, effect.values))
