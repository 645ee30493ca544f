"""The sum of a table's terms, and a sweep over them.

A panel's first two terms multiply. One has some factors over time, each a path, and the other says
how far each series follows them: Σᵣ aₛᵣ fₜᵣ in each column, with a ~ N(0, 1). That is what the
low-rank part would find if the table were wide. Each array of their effects has a last axis for r.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jaxmc.bayes.conditionals.variates import Rng, with_rng
from jaxmc.bayes.effects.terms import (
    ColumnNoise,
    Effect,
    Effects,
    Evidence,
    Term,
    draw_effect,
    draw_new_effect,
    evidence,
)
from jaxmc.linalg.entries import lookup
from jaxmc.runtime.array_types import PyTree

Kept = TypeVar("Kept")
Summands = list[tuple[NDArray, NDArray]]  # values [draws, nodes, columns], and each row's node


def has_factors(effects: tuple[Effect, ...]) -> bool:
    return effects[0].values.ndim > effects[-1].values.ndim


def total(terms: tuple[Term, ...], effects: tuple[Effect, ...]) -> Array:
    """For each row."""
    parts = [lookup(x.values, term.node) for term, x in zip(terms, effects, strict=True)]
    if has_factors(effects):
        parts[:2] = [jnp.sum(parts[0] * parts[1], axis=2)]
    return jax.tree.reduce(jnp.add, parts)


def summands(effects: Effects | None, nodes: tuple[NDArray, ...]) -> Summands:
    """Of a stack of draws, on the host."""
    terms = () if effects is None else effects.terms
    found = [(np.asarray(x.values), node) for x, node in zip(terms, nodes, strict=True)]
    if terms and has_factors(terms):
        (loadings, series), (paths, times) = found[:2]
        pairs = zip(loadings, paths, strict=True)
        product = [np.einsum("nmr,nmr->nm", a[series], f[times]) for a, f in pairs]
        found[:2] = [(np.array(product), np.arange(len(series)))]
    return found


def loadings_given(seen: Evidence, noise: Array) -> tuple[Array, Array]:
    """The mean and the precision of each series' loading on a factor."""
    precision = 1 + seen.weights * noise
    return seen.values * (1 - 1 / precision), precision


def draw_effects(
    terms: tuple[Term, ...],
    effects: tuple[Effect, ...],
    residuals: Array,
    weights: Array,
    noise: ColumnNoise,
    rng: Rng,
) -> tuple[tuple[Effect, ...], Array]:
    """Each term in turn, and the columns' noise, given the cells less all but the effects."""

    def draw(
        i: int, effect: Effect, _: None, seen: Evidence, precisions: Array, rng: Rng
    ) -> tuple[Effect, Array]:
        if i or not has_factors(effects):
            return draw_effect(terms[i], effect, seen, noise._replace(values=precisions), rng)
        mean, precision = loadings_given(seen, precisions)
        values = mean + rng.normal(*mean.shape) * lax.rsqrt(precision)
        return effect._replace(values=values), precisions

    return _sweep(draw, terms, effects, (None,) * len(terms), residuals, weights, noise.values, rng)


def draw_new_effects(
    terms: tuple[Term, ...],
    effects: tuple[Effect, ...],
    fitted: tuple[Effect, ...],
    anchors: tuple[Array, ...],
    residuals: Array,
    weights: Array,
    rng: Rng,
) -> tuple[Effect, ...]:
    """For new rows, under `fitted` effects. These weights count the columns' noise."""

    def draw(
        i: int, effect: Effect, fitted: Effect, seen: Evidence, _: None, rng: Rng
    ) -> tuple[Effect, None]:
        return draw_new_effect(terms[i], fitted, anchors[i], effect, seen, rng), None

    return _sweep(draw, terms, effects, fitted, residuals, weights, None, rng)[0]


def _sweep(
    draw: Callable[..., tuple[Effect, Kept]],
    terms: tuple[Term, ...],
    effects: tuple[Effect, ...],
    fitted: tuple[Effect | None, ...],
    residuals: Array,
    weights: Array,
    kept: Kept,
    rng: Rng,
) -> tuple[tuple[Effect, ...], Kept]:
    """`draw` gives a term's next effect from what the others leave, and hands on what is `kept`."""

    def visit(
        i: int, own: tuple[Effect, PyTree], gain: Array | float, carry: PyTree, rng: Rng
    ) -> tuple[PyTree, Effect]:
        term, (residuals, kept) = terms[i], carry
        residuals += gain * lookup(own[0].values, term.node)
        effect, kept = draw(i, *own, evidence(term, residuals, weights, gain), kept, rng)
        return (residuals - gain * lookup(effect.values, term.node), kept), effect

    def factor(carry: PyTree, pair: PyTree, rng: Rng) -> PyTree:
        carry, loadings = visit(0, pair[0], lookup(pair[1][0].values, terms[1].node), carry, rng)
        carry, path = visit(1, pair[1], lookup(loadings.values, terms[0].node), carry, rng)
        return carry, [loadings, path]

    def with_own_key(carry: PyTree, own: PyTree) -> PyTree:
        return with_rng(partial(factor, carry, own[0]), rng.key.at[0].add(own[1]), rng.dtype)

    carry, each = (residuals - total(terms, effects), kept), list(zip(effects, fitted, strict=True))
    drawn: list[Effect] = []
    if has_factors(effects):
        numbers = jnp.arange(effects[0].values.shape[-1], dtype=rng.key.dtype) + 1
        by_factor = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), each[:2])
        carry, drawn = lax.scan(with_own_key, carry, (by_factor, numbers))
        drawn = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), drawn)
    for i in range(len(drawn), len(terms)):
        carry, effect = visit(i, each[i], 1.0, carry, rng)
        drawn.append(effect)
    return tuple(drawn), carry[1]
