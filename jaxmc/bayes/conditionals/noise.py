"""The noise of each row, ωᵢ, and of each column, τⱼ.

    τⱼ ~ Gamma(a, a · s),    ωᵢ ~ Gamma(a′, a′)

The typical variance s is drawn too, and so are a and a′, which say how much the lines differ.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.bayes.conditionals.extent import leading
from jaxmc.bayes.conditionals.variates import Gamma, Rng, categorical
from jaxmc.linalg.dense import epsilon

POOLING = (1.0, 1.5, 2.2, 3.3, 5.0, 7.5, 11.0, 17.0, 25.0, 40.0, 60.0, 100.0)  # the values of a
VARIANCE = Gamma(1.0, 1.0)
_LEAST_VARIANCE = 30  # in units of epsilon; below it the prior is lost in a Gram matrix's rounding


class NoisePrecisions(NamedTuple):
    values: Array  # for each line
    pooling: Array  # a
    variance: Array  # s


def rounding(counts: Array) -> Array:
    """The least that so many entries add to the squared residuals."""
    return counts * _LEAST_VARIANCE * epsilon(counts)


def values_given(
    old: NoisePrecisions, counts: Array, squares: Array, steps: Array | float = 1
) -> Gamma:
    """From each line's number of entries, and their squared residuals under all other weights.

    The least variance is in proportion to `steps`, the variance that any effects leave.
    """
    squares = squares + rounding(counts.astype(squares.dtype)) * steps
    return Gamma(old.pooling + counts / 2, old.pooling * old.variance + squares / 2)


def variance_given(old: NoisePrecisions, count: Array | int) -> Gamma:
    """From the first `count` lines."""
    total = jnp.sum(old.values, where=leading(count, len(old.values)))
    return Gamma(VARIANCE.shape + count * old.pooling, VARIANCE.rate + old.pooling * total)


@jax.jit
def pooling_given(old: NoisePrecisions, count: Array | int) -> Array:
    """The log probability of each value in POOLING."""
    relative = jnp.where(leading(count, len(old.values)), old.values * old.variance, 1)
    constants = jnp.array([a * math.log(a) - a - math.lgamma(a) for a in POOLING], relative.dtype)
    spread = jnp.sum(jnp.log(relative) + 1 - relative)
    return count * constants + jnp.array(POOLING, relative.dtype) * spread


def draw_pooling(
    old: NoisePrecisions, count: Array | int, rng: Rng, free_variance: bool
) -> NoisePrecisions:
    """What the lines have in common, given their values."""
    if free_variance:
        old = old._replace(variance=variance_given(old, count).draw(rng))
    choice = categorical(pooling_given(old, count), rng.uniform())
    return old._replace(pooling=jnp.array(POOLING, old.values.dtype)[choice])
