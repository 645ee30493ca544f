"""The distribution of a new observation, from a stack of draws."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr
from numpy.typing import NDArray
from scipy import special

from jaxmc.bayes.censoring import within
from jaxmc.bayes.chains.state import Draw
from jaxmc.bayes.conditionals.latent import CATEGORY_PRECISION
from jaxmc.bayes.conditionals.vectors import product
from jaxmc.bayes.effects.sums import Summands
from jaxmc.bayes.links import GRID, NODES, REACH, STEP, Links
from jaxmc.runtime.array_types import PyTree
from jaxmc.runtime.compiling import compiled
from jaxmc.tables.censored import Ranges

PLACES = np.linspace(-3.5, 3.5, 15)  # where the distribution is evaluated, in standard deviations
_BLOCK = 1 << 12  # cells at a time
_TABLE_BLOCK = 1 << 14  # a table's rows at a time, times its draws
_CENSORED_DRAWS = 400
_SHAPE = 0.35  # the spread of the log of a tail's length over the map's, on real columns cut off
_FEW_DRAWS = 20  # up to this many draws say nothing of the shape, which is then taken as normal
_GOLDEN = 0.618034  # its multiples spread most evenly over the unit interval
_GUMBEL = np.pi / 6**0.5  # the softmax of this slope matches an argmax under unit normal noise


class Predictive(NamedTuple):
    """For each cell, the latent value's mean and spread, and its normal scores at PLACES."""

    mean: NDArray
    spread: NDArray
    scores: NDArray

    def quantile(self, chance: NDArray | float) -> NDArray:
        wanted = special.ndtri(np.clip(chance, 1e-9, 1 - 1e-9)) + 0 * self.mean
        return self.mean + self.spread * _interpolate(wanted, self.scores, PLACES)

    def below(self, latent: NDArray) -> NDArray:
        place = np.clip((latent - self.mean) / self.spread, -30, 30)
        return special.ndtr(_interpolate(place, PLACES, self.scores))


def _interpolate(x: NDArray, known: NDArray, values: NDArray) -> NDArray:
    """`np.interp` for each cell, continued linearly past the ends."""
    known, values, cells = *np.broadcast_arrays(known, values), np.arange(len(x))
    left = np.sum(known[:, 1:-1] < x[:, None], axis=1)
    run, rise = (y[cells, left + 1] - y[cells, left] for y in (known, values))
    return values[cells, left] + rise * (x - known[cells, left]) / run


def predictive(stack: Draw, effects: Summands, rows: NDArray, cols: NDArray) -> Predictive:
    """For cells by row and latent column. A position of −1 is a line drawn from all of them."""
    arrays = jax.device_put((stack[:4], effects))
    count = max(math.ceil(len(rows) / _BLOCK), 1)
    pairs = np.pad([rows, cols], ((0, 0), (0, count * _BLOCK - len(rows))))
    blocks = np.split(pairs.astype(np.int32), count, axis=1)
    found = np.concatenate([_summarise(*arrays, *block) for block in blocks], axis=1, dtype=float)
    mean, spread, *chances = found[:, : len(rows)]
    scores = special.ndtri(np.clip(np.transpose(chances), 1e-6, 1 - 1e-6))
    return Predictive(mean, spread, np.maximum.accumulate(scores, axis=1) + 1e-3 * PLACES)


@compiled(hot=True)
def _summarise(stack: tuple[Array, ...], effects: PyTree, rows: Array, cols: Array) -> Array:
    count, dtype = len(stack[0]), stack[0].dtype

    def one(draw: tuple[Array, tuple[Array, ...]]) -> tuple[Array, Array]:
        number, (U, V, row_noise, col_noise) = draw
        share = (number * _GOLDEN) % 1  # of the way through the known lines, for an unknown one
        i = jnp.where(rows < 0, (share * len(U)).astype(rows.dtype), rows)
        j = jnp.where(cols < 0, (share * len(V)).astype(cols.dtype), cols)
        fitted = jnp.einsum("ek,ek->e", *product(U[i], V[j]))
        for values, node in effects:
            fitted += values[number.astype(rows.dtype), node[i], j]
        return fitted, 1 / (row_noise[i] * col_noise[j])

    fitted, noise = lax.map(one, (jnp.arange(count, dtype=dtype), stack))
    mean = fitted.mean(axis=0)
    variance = jnp.mean((fitted - mean) ** 2, axis=0) * (count + 1) / max(count - 1, 1)
    spread = jnp.sqrt(variance + noise.mean(axis=0))
    # Each draw becomes a kernel that holds a part of their variance (Liu and West 2001).
    part = min(_FEW_DRAWS / count, 1)
    centres, widths = (1 - part) ** 0.5 * (fitted - mean), jnp.sqrt(noise + part * variance)
    places = jnp.asarray(PLACES, mean.dtype)
    chances = lax.map(lambda z: ndtr((z * spread - centres) / widths).mean(axis=0), places)
    return jnp.vstack([mean, spread, chances])


def standard_deviation(cells: Predictive, links: Links, cols: NDArray) -> NDArray:
    if links.curves is None:
        return cells.spread * links.scale[cols]
    return np.std([links.values(cells.mean + z * cells.spread, cols) for z in NODES], axis=0)


def central_interval(
    cells: Predictive, links: Links, cols: NDArray, level: float
) -> tuple[NDArray, NDArray]:
    """Equal tails where values are continuous. Where one value has a probability of its own, the
    ends are those whose interval holds nearest to `level`."""
    middle, below = cells.quantile(0.5), np.full(len(cols), (1 - level) / 2)
    for _ in range(2):
        low = _nearer_end(cells, links, cols, below, middle, -1)
        below = cells.below(links.same_value(low, cols)[0])
        high = _nearer_end(cells, links, cols, below + level, middle, 1)
        below = cells.below(links.same_value(high, cols)[1]) - level
    ends = (links.values(np.clip(x, -1e30, 1e30), cols) for x in (low, high))
    low, high = (np.where(links.whole[cols], np.round(x), x) for x in ends)
    return low, high


def _nearer_end(
    cells: Predictive, links: Links, cols: NDArray, chance: NDArray, middle: NDArray, sign: int
) -> NDArray:
    """The quantile, or a latent value just inside it if leaving its value out comes nearer."""
    latent = cells.quantile(np.clip(chance, 1e-4, 1 - 1e-4))
    inner, outer = links.same_value(latent, cols)[::sign]
    nearer = np.abs(cells.below(inner) - chance) < np.abs(cells.below(outer) - chance)
    latent = np.where(nearer & (sign * (inner - middle) > 0), inner - sign * STEP / 8, latent)
    return links.snapped(latent, cols)


def table_means(stack: Draw, effects: Summands, links: Links) -> NDArray:
    """[rows, latent columns]: a number's mean in standard units, or a level's probability.

    On the host, since it takes less time than a program for each shape would take to compile.
    """
    spread = np.sqrt(np.mean(1 / stack.col_noise, axis=0) * np.median(1 / stack.row_noise))
    curves = links.smoothed(spread[links.first]).astype(stack.rows.dtype)
    slopes, (draws, n, _), m = np.diff(curves), stack.rows.shape, len(links.variable)
    found, step = np.empty((m, n)), max(_TABLE_BLOCK // draws, 1)

    def fill(some: slice) -> None:
        left, right = map(np.asarray, product(stack.rows[:, some], stack.cols))
        latent = right @ left.mT  # draws, latent columns, rows
        for values, node in effects:
            latent += values[:, node[some], :m].mT
        for j, (first, levels) in enumerate(zip(links.first, links.levels, strict=True)):
            if levels:
                scores = float(_GUMBEL * CATEGORY_PRECISION**0.5) * latent[:, first:][:, :levels]
                found[first : first + levels, some] = special.softmax(scores, axis=1).mean(axis=0)
            else:
                place = (latent[:, first] + REACH) / float(STEP)
                below = np.floor(place).clip(0, len(GRID) - 2)
                at = below.astype(np.intp)
                means = curves[j].take(at) + (place - below) * slopes[j].take(at)
                found[first, some] = means.mean(axis=0)

    for start in range(0, n, step):
        fill(slice(start, start + step))
    return np.ascontiguousarray(found.T)


def added_by(effects: Summands, number: int, width: int) -> NDArray | float:
    """What a draw's effects add to each latent cell."""
    return sum(values[number, node, :width] for values, node in effects)


def plain_latent(draw: Draw, added: NDArray | float, rng: np.random.Generator) -> NDArray:
    """One draw of every latent cell, with its noise."""
    left, right = map(np.asarray, product(draw.rows, draw.cols))
    latent = rng.standard_normal((len(left), len(right)), left.dtype)
    latent /= np.sqrt(np.outer(draw.row_noise, draw.col_noise))
    return latent + (left @ right.T + added)


def censored_draws(
    stack: Draw, effects: Summands, links: Links, ranges: Ranges, any_shape: bool
) -> Iterator[NDArray]:
    """[draws, cells]: equally likely values of censored cells, a block of cells at a time.

    No value was seen past a limit, so the map there is a guess. With `any_shape`, each draw has a
    tail that is longer or shorter than the map's.
    """
    turns = (0.5 + 2**0.5 * np.arange(_CENSORED_DRAWS)[:, None]) % 1
    stretch = np.exp(_SHAPE * special.ndtri(turns)) if any_shape else 1
    numbers = np.arange(_CENSORED_DRAWS) * len(stack.rows) // _CENSORED_DRAWS
    chances = (0.5 + _GOLDEN * np.arange(_CENSORED_DRAWS)[:, None]) % 1
    for start in range(0, len(ranges.rows), _BLOCK):
        some = ranges.take(slice(start, start + _BLOCK))
        i, j = some.rows, links.first[some.cols]
        fitted = np.einsum("dek,dek->de", *product(stack.rows[:, i], stack.cols[:, j]))
        fitted = fitted.astype(np.float64) + sum(values[:, node[i], j] for values, node in effects)
        spread = np.asarray(stack.row_noise[:, i] * stack.col_noise[:, j]) ** -0.5
        low, high = links.latent_ends(some)
        latent = within(fitted[numbers], spread[numbers], low, high, chances)
        limit = np.where(
            np.isinf(low) == np.isinf(high), latent, np.where(np.isinf(low), high, low)
        )
        latent = limit + stretch * (latent - limit)
        yield np.clip(links.values(latent, some.cols), some.low, some.high)
