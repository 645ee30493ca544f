"""The latent values behind a table's cells.

A number is its latent value through a monotone map. A whole number, a level of an ordinal or a
value on a bound gives only an interval. A category has a latent column for each level, and the
largest is the one observed.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc.bayes.conditionals.variates import Rng, categorical, truncated_normal
from jaxmc.linalg.dense import stored
from jaxmc.linalg.kernels.terms import take

# A wild value has nothing to do with its row. The shares of them that a table may have, the prior
# chance of each, and the scale of their Cauchy density:
WILD_SHARES, WILD_PRIOR, WILD_SCALE = (1e-3, 0.01, 0.03, 0.1), (0.97, 0.01, 0.01, 0.01), 2.0
CATEGORY_PRECISION = 4.0  # an argmax has no scale, so its noise is fixed
_MOST_EXPONENT = 70  # float32 overflows at 88


class CellLimits(NamedTuple):
    """What was observed, for n rows and m latent columns."""

    low: Array  # n m: the latent value's limits
    high: Array
    weights: Array  # n m: zero in the gaps
    chosen: Array | None  # n m: the observed level of each category; None if there are none
    variable: Array  # m: the table's column that each latent one belongs to
    is_level: Array  # m

    @property
    def is_exact(self) -> Array:
        return (self.low == self.high) & ~self.is_level & (self.weights > 0)


class Latent(NamedTuple):
    values: Array  # n m
    wild: Array  # n m: the cells that are left out of this sweep


@jax.jit
def limits(cells: CellLimits, values: Array, odd: Array) -> tuple[Array, Array]:
    """The chosen levels move on odd sweeps and the others on even ones, each bounding the other."""
    if cells.chosen is None:
        return cells.low, cells.high
    fixed = jnp.where(cells.chosen == odd, -jnp.inf, values)
    edge = _greatest(fixed.T, cells.variable).T
    moves = cells.chosen == odd
    low = jnp.where(moves, jnp.where(odd, edge, -jnp.inf), values)
    high = jnp.where(moves, jnp.where(odd, jnp.inf, edge), values)
    known = cells.is_level & (cells.weights > 0)
    return jnp.where(known, low, cells.low), jnp.where(known, high, cells.high)


def _greatest(values: Array, variable: Array) -> Array:
    """For each latent column, the maximum over those of its variable. A scatter is far slower."""
    same, column = variable[:, None] == variable, jnp.arange(len(variable))
    first, width = jnp.argmax(same, axis=1), same.sum(axis=1)

    def double(i: Array, found: Array) -> Array:
        return jnp.maximum(found, take(found, first + (column - first + (1 << i)) % width))

    return lax.fori_loop(0, (len(variable) - 1).bit_length(), double, values)


def wild_share_given(cells: CellLimits, wild: Array, dtype: DTypeLike) -> Array:
    """The log probability of each of WILD_SHARES."""
    count, total = (jnp.sum(x, dtype=dtype) for x in (wild & cells.is_exact, cells.is_exact))
    shares, prior = jnp.array([WILD_SHARES, WILD_PRIOR], dtype)
    return jnp.log(prior) + count * jnp.log(shares) + (total - count) * jnp.log1p(-shares)


def draw_wild_share(cells: CellLimits, latent: Latent, rng: Rng) -> Array:
    dtype = latent.values.dtype
    choice = categorical(wild_share_given(cells, latent.wild, dtype), rng.uniform())
    return jnp.array(WILD_SHARES, dtype)[choice]


@jax.jit
def wild_odds(values: Array, fitted: Array, precision: Array, share: Array | float) -> Array:
    """The odds that an exactly known value is wild."""
    wild = share / (1 - share) * WILD_SCALE / math.pi / (WILD_SCALE**2 + values**2)
    exponent = jnp.minimum(precision * (values - fitted) ** 2 / 2, _MOST_EXPONENT)
    return wild * jnp.exp(exponent) * jnp.sqrt(2 * math.pi / precision)


def draw_latent(
    cells: CellLimits,
    old: Latent,
    fitted: Array,
    precision: Array,
    odd: Array,
    wild_share: Array | float,
    rng: Rng,
) -> Latent:
    """Given the fit and each cell's precision without its weight."""
    precision *= jnp.where(cells.weights > 0, cells.weights, 1)
    uniform = rng.uniform(*fitted.shape)
    given = stored((fitted, lax.rsqrt(precision), *limits(cells, old.values, odd), uniform))
    values = truncated_normal(*given)
    odds = wild_odds(values, fitted, precision, wild_share)
    return Latent(values, cells.is_exact & (uniform < odds * (1 - uniform)))
