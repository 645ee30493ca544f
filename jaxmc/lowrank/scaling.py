"""The centres and spreads that take A and Y from the user's units to the solver's."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc.linalg.dense import choose, epsilon, ratio
from jaxmc.linalg.entries import Entries
from jaxmc.linalg.units import Units
from jaxmc.lowrank.side_term import Side
from jaxmc.runtime.array_types import Tree

OFFSETS = ("none", "columns", "both")
STANDARDIZE = ("none", "side", "both")

Flag = bool | Array


def _column_means(entries: Entries, values: Array) -> Array:
    """Weighted means; an empty column takes the mean of all entries."""
    weights = entries.weights
    totals, sums = entries.column_sums(weights), entries.column_sums(weights * values)
    return jnp.where(totals > 0, ratio(sums, totals), ratio(sums.sum(), totals.sum()))


class Scaling(NamedTuple):
    """What `offsets` and `standardize` ask for. These are arrays where one program serves all."""

    centred: Flag  # A
    pooled: Flag  # about one mean for all columns
    scaled: Flag
    side_centred: Flag  # only beside offsets: without them a centred Y is no longer linear in X
    side_scaled: Flag

    @classmethod
    def of(cls, offsets: str, standardize: str, keeps_origin: bool) -> "Scaling":
        centred, scaled = offsets != "none" and not keeps_origin, standardize == "both"
        return cls(centred, offsets == "both", scaled, offsets != "none", standardize != "none")


def _either(flag: Flag, yes: Callable[[], Tree], no: Callable[[], Tree]) -> Tree:
    return (yes if flag else no)() if isinstance(flag, bool) else choose(flag, yes(), no())


def matrix_units(entries: Entries, scaling: Scaling, movable: bool = False) -> Units:
    """Offsets are shrunk towards the centres chosen here.

    With `movable`, more than its entries can say where a column lies, so none has a scale of zero.
    """
    values, weights, ones = (
        entries.values,
        entries.weights,
        jnp.ones(entries.shape[1], entries.values.dtype),
    )

    def by_column(x: Array) -> Array:
        return ratio(entries.column_sums(weights * x), entries.column_sums(weights))

    @cache
    def means() -> Array:  # A second pass removes the rounding of the first, if mean ≫ spread.
        first = _column_means(entries, values)
        return first + by_column(values - entries.at_cols(first))

    def standard() -> Units:
        variance = by_column((values - entries.at_cols(means())) ** 2)
        units = _standard_units(means(), variance, scaling.centred)
        return _with_usual_scale(units) if movable else units

    def centres() -> Array:
        pooled = ratio(jnp.sum(weights * values), weights.sum())
        return _either(scaling.pooled, lambda: pooled * ones, means)

    def unscaled() -> Units:
        return Units(_either(scaling.centred, centres, lambda: jnp.zeros_like(ones)), ones)

    return _either(scaling.scaled, standard, unscaled)


def _with_usual_scale(units: Units) -> Units:
    varies = units.scale > 0
    usual = jnp.exp(
        ratio(jnp.log(jnp.where(varies, units.scale, 1)).sum(), varies.sum(dtype=units.scale.dtype))
    )
    return units._replace(scale=jnp.where(varies, units.scale, usual))


def scale_side(side: Side, scaling: Scaling, rows: Array | None) -> tuple[Side, Units]:
    """Only so many `rows` are in use, if it is padded."""
    Y, masked = side.values, side.within(rows).masked

    def standard() -> tuple[Array, Units]:
        count = jnp.sum(masked(jnp.ones_like(Y)), axis=0)
        mean = ratio(Y.sum(axis=0), count)
        mean += ratio(masked(Y - mean).sum(axis=0), count)
        variance = ratio(jnp.sum(masked(Y - mean) ** 2, axis=0), count)
        units = _standard_units(mean, variance, scaling.side_centred)
        return masked(units.scaled(Y)), units

    plain = Units(jnp.zeros(Y.shape[1], Y.dtype), jnp.ones(Y.shape[1], Y.dtype))
    values, units = _either(scaling.side_scaled, standard, lambda: (Y, plain))
    return side._replace(values=values), units


def _standard_units(mean: Array, variance: Array, centred: Flag) -> Units:
    varies = variance > (2 * epsilon(mean) * mean) ** 2
    spread = jnp.sqrt(jnp.where(varies, variance, 1))
    constant = jnp.where(centred, 0, jnp.abs(mean))
    return Units(jnp.where(centred, mean, 0), jnp.where(varies, spread, constant))
