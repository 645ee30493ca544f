"""The centres and spreads that take A and Y from the user's units to the solver's."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc.core.entries import Entries, lookup
from jaxmc.core.linalg import epsilon, ratio
from jaxmc.core.side_term import Side

OFFSETS = ("none", "columns", "both")
STANDARDIZE = ("none", "side", "both")


class Units(NamedTuple):
    """Per column: value = centre + scale · scaled value. A constant column has a scale of zero."""

    centre: Array
    scale: Array

    def scaled(self, values: Array, cols: Array | None = None) -> Array:
        """Scale whole rows, or else entries whose columns are `cols`."""
        centre, inverse = self.centre, ratio(1.0, self.scale)
        if cols is not None:
            centre, inverse = lookup(centre, cols), lookup(inverse, cols)
        return (values - centre) * inverse


def _column_means(entries: Entries, values: Array) -> Array:
    """Weighted means; an empty column takes the mean of all entries."""
    weights = entries.weights
    totals, sums = entries.column_sums(weights), entries.column_sums(weights * values)
    return jnp.where(totals > 0, ratio(sums, totals), ratio(sums.sum(), totals.sum()))


def matrix_units(entries: Entries, offsets: str, standardize: str, movable: bool = False) -> Units:
    """Offsets are shrunk towards the centres chosen here.

    With `movable`, more than its entries can say where a column lies, so none has a scale of zero.
    """
    m, values, weights = entries.shape[1], entries.values, entries.weights
    zeros, ones = jnp.zeros(m, values.dtype), jnp.ones(m, values.dtype)
    if standardize != "both" and offsets == "none":
        return Units(zeros, ones)
    if standardize != "both" and offsets == "both":
        return Units(ones * ratio(jnp.sum(weights * values), weights.sum()), ones)
    mean = _column_means(entries, values)
    totals = entries.column_sums(weights)
    # A second pass removes the rounding of the first, which matters when mean ≫ spread.
    mean += ratio(entries.column_sums(weights * (values - entries.at_cols(mean))), totals)
    if standardize != "both":
        return Units(mean, ones)
    variance = ratio(entries.column_sums(weights * (values - entries.at_cols(mean)) ** 2), totals)
    units = _standard_units(mean, variance, centred=offsets != "none")
    if not movable:
        return units
    varies = units.scale > 0
    usual = jnp.exp(
        ratio(jnp.log(jnp.where(varies, units.scale, 1)).sum(), varies.sum(dtype=mean.dtype))
    )
    return units._replace(scale=jnp.where(varies, units.scale, usual))


def scale_side(side: Side, offsets: str, standardize: str) -> tuple[Side, Units]:
    """Y is centred only beside offsets: without them a centred Y is no longer linear in X."""
    Y = side.values
    if standardize == "none":
        return side, Units(jnp.zeros(Y.shape[1], Y.dtype), jnp.ones(Y.shape[1], Y.dtype))
    count = jnp.sum(side.masked(jnp.ones_like(Y)), axis=0)
    mean = ratio(Y.sum(axis=0), count)
    mean += ratio(side.masked(Y - mean).sum(axis=0), count)
    variance = ratio(jnp.sum(side.masked(Y - mean) ** 2, axis=0), count)
    units = _standard_units(mean, variance, centred=offsets != "none")
    return side._replace(values=side.masked(units.scaled(Y))), units


def _standard_units(mean: Array, variance: Array, centred: bool) -> Units:
    varies = variance > (2 * epsilon(mean) * mean) ** 2
    spread = jnp.sqrt(jnp.where(varies, variance, 1))
    if centred:
        return Units(mean, jnp.where(varies, spread, 0))
    return Units(jnp.zeros_like(mean), jnp.where(varies, spread, jnp.abs(mean)))
