"""The monotone maps between a column's values and the sampler's latent ones."""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy.special import ndtr, ndtri

from jaxmc.bayes.censoring import likeliest_shape
from jaxmc.bayes.conditionals.latent import CellLimits, Latent
from jaxmc.data.columns.kinds import skewness
from jaxmc.data.triplets import Triplets
from jaxmc.runtime.array_types import leaf
from jaxmc.tables.censored import Ranges
from jaxmc.tables.schema import TableSchema

REACH = 4.0
GRID = np.linspace(-REACH, REACH, 257)
STEP = GRID[1] - GRID[0]
NODES = ndtri((np.arange(48) + 0.5) / 48)  # equally likely values of a standard normal
NODES /= NODES.std()
WILD = 8.0  # robust standard deviations from the centre
_FURTHEST = 1e6  # likewise; a value further out says no more, and its square could overflow
FEW = 20  # a column with no more values than this, each repeated, is discrete
FEW_CODES = 8  # values that may be codes or set amounts, as on a scale from 1 to 7
_ENOUGH = 10  # values from which to judge a column's shape
_STRAYS = 50  # at most one value in this many is left out at either end
_LOGARITHM = 1e-3  # of the least value: a width at which the curve is the exponential
_GROWTH = 1.5  # the factor past its extremes up to which a series may go on growing exponentially
_CLEARLY_LIKELIER = 3.0  # log-likelihood that a curve must gain, for its two parameters
_OVERTURNED = 1 / 3  # of the values' skew, that a curve may leave on the other side
_SLIGHT_SKEW = 0.25  # which it may always leave


class Links(NamedTuple):
    """value = clip(centre + scale · curve(latent)), for each column. These are NumPy's float64.

    A curve is linear between the points of GRID, and beyond them.
    """

    centre: NDArray
    scale: NDArray  # zero for a constant column
    low: NDArray
    high: NDArray
    whole: NDArray  # whether the values are whole numbers
    levels: NDArray  # the number of levels of a category, and zero for other columns
    curves: NDArray | None  # m len(GRID); None if every one is the identity
    steps: NDArray | None = None  # m FEW: a discrete column's values, and then NaN

    @property
    def variable(self) -> NDArray:
        """The column that each latent column belongs to."""
        return np.repeat(np.arange(len(self.levels), dtype=np.int32), np.maximum(self.levels, 1))

    @property
    def first(self) -> NDArray:
        """Each column's first latent column."""
        return np.searchsorted(self.variable, np.arange(len(self.levels))).astype(np.int32)

    @property
    def rises(self) -> NDArray:
        """At how many points of GRID each column's curve goes up."""
        assert self.curves is not None
        return np.count_nonzero(np.diff(self.curves), axis=1)

    @property
    def discrete(self) -> NDArray:
        """Whether each column's curve is a staircase."""
        return self.rises <= FEW

    def without_loose_bounds(self, schema: TableSchema | None) -> "Links":
        """A value on such a bound is only that value, and stands for none beyond it."""
        if schema is None:
            return self
        loose = np.transpose([column.loose for column in schema.modelled])
        low, high = np.where(loose, [[-np.inf], [np.inf]], [self.low, self.high])
        return self._replace(low=low, high=high)

    def with_curves(self, changed: dict[int, NDArray]) -> "Links":
        """With a curve for every column, and these for some."""
        curves = np.tile(GRID, (len(self.levels), 1)) if self.curves is None else self.curves.copy()
        for column, curve in changed.items():
            curves[column] = curve
        return self._replace(curves=curves)

    def with_typical_column(self) -> "Links":
        """One more column, which stands for an unknown one."""
        return Links(
            centre=np.append(self.centre, self.centre.mean()),
            scale=np.append(self.scale, self.scale.mean()),
            low=np.append(self.low, self.low.min()),
            high=np.append(self.high, self.high.max()),
            whole=np.append(self.whole, False),
            levels=np.pad(self.levels, (0, 1)),
            curves=None if self.curves is None else np.vstack([self.curves, GRID]),
            steps=None if self.steps is None else np.vstack([self.steps, np.full(FEW, np.nan)]),
        )

    def standard(self, values: NDArray, cols: NDArray) -> NDArray:
        inverse = np.divide(1, self.scale, np.zeros_like(self.scale), where=self.scale != 0)
        return (values - self.centre[cols]) * inverse[cols]

    def restored(self, standard: NDArray, cols: NDArray) -> NDArray:
        values = self.centre[cols] + self.scale[cols] * standard
        return np.clip(values, self.low[cols], self.high[cols])

    def values(self, latent: NDArray, cols: NDArray) -> NDArray:
        if self.curves is not None:
            place = (latent + REACH) / STEP
            left = np.clip(np.nan_to_num(place), 0, len(GRID) - 2).astype(np.int32)
            below, above = self.curves[cols, left], self.curves[cols, left + 1]
            latent = below + (place - left) * (above - below)
        return self.restored(latent, cols)

    def smoothed(self, spread: NDArray) -> NDArray:
        """Each column's mean on GRID, in standard units, under latent noise of this size."""
        cols = np.arange(len(spread))[:, None]
        total = np.zeros((len(spread), len(GRID)))
        for node in NODES:
            total += self.values(GRID + node * spread[:, None], cols)
        return self.standard(total / len(NODES), cols)

    def with_levels(self, values: NDArray, scores: NDArray) -> NDArray:
        """`values`, with each category's column set to the position of its best level."""
        for j in np.flatnonzero(self.levels):
            values[:, j] = scores[:, self.first[j] :][:, : self.levels[j]].argmax(axis=1)
        return values

    def nearest_codes(self, values: NDArray, most: int = FEW_CODES) -> NDArray:
        """A column of at most so many values gets none that it did not have."""
        if self.curves is None:
            return values
        assert self.steps is not None
        for j in np.flatnonzero(
            (self.rises < most) & ~np.isnan(self.steps[:, 0]) & (self.levels == 0)
        ):
            codes = self.steps[j][~np.isnan(self.steps[j])]
            values[:, j] = codes[np.searchsorted((codes[1:] + codes[:-1]) / 2, values[:, j])]
        return values

    def latent_ends(self, ranges: Ranges) -> NDArray:
        """[2, cells]: the least and the greatest latent value of each censored cell."""
        ends = np.empty((2, len(ranges.rows)))
        for j in np.unique(ranges.cols):
            own, half = ranges.cols == j, self.whole[j] / 2
            ends[0, own] = self.limits(ranges.low[own] - half, j)[0]
            ends[1, own] = self.limits(ranges.high[own] + half, j)[1]
        return np.clip(ends, [[-np.inf], [-2 * WILD]], [[2 * WILD], [np.inf]])

    def same_value(self, latent: NDArray, cols: NDArray) -> tuple[NDArray, NDArray]:
        """The ends of the stretch of latent values that give the same value as each of these."""
        if self.curves is None:
            return latent, latent
        values = self.values(self.snapped(latent, cols), cols)
        low, high = np.array([latent, latent])
        for j in np.unique(cols[self.scale[cols] != 0]):
            own = cols == j
            first, last = self.limits(values[own], j)
            low[own], high[own] = (np.where(first < last, x, latent[own]) for x in (first, last))
        return low, high

    def snapped(self, latent: NDArray, cols: NDArray) -> NDArray:
        """Off the ramps between a discrete column's values, to the nearest point of GRID."""
        if self.curves is None:
            return latent
        return np.where(self.discrete[cols], np.round(latent / STEP) * STEP, latent)

    def limits(self, values: NDArray, j: int) -> tuple[NDArray, NDArray]:
        """The least and the greatest latent value that give each of these values of column j."""
        assert self.curves is not None
        x, curve = self.standard(values, np.array(j)), self.curves[j]
        low = high = x
        if not np.array_equal(curve, GRID):
            beyond, x = x - np.clip(x, curve[0], curve[-1]), np.clip(x, curve[0], curve[-1])
            rise = np.where(beyond < 0, curve[1] - curve[0], curve[-1] - curve[-2])
            beyond = STEP * beyond / np.where(rise > 0, rise, np.inf)
            first, last = (np.searchsorted(curve, x + e) for e in (-1e-9, 1e-9))
            edges = np.concatenate([[-np.inf], GRID[1:] - STEP / 2, [np.inf]])
            point, tied = np.interp(x, curve, GRID) + beyond, last - first > 1
            low, high = np.where(tied, edges[first], point), np.where(tied, edges[last], point)
        low = np.where(values <= self.low[j], -np.inf, low)
        high = np.where(values >= self.high[j], np.inf, high)
        return low, high


def robust_units(values: NDArray) -> tuple[float, float]:
    """The mean and the standard deviation, without the values that are wild."""
    if not len(values):
        return 0.0, 0.0
    low, middle, high = np.quantile(values, [0.1, 0.5, 0.9])
    if high > low:
        values = values[np.abs(values - middle) <= WILD * (high - low)]
    return float(values.mean()), float(values.std()) if np.ptp(values) else 0.0


def _without_strays(values: NDArray) -> NDArray:
    """Sorted values, less the few at either end that a wide gap parts from all the others."""
    if len(values) < _ENOUGH:
        return values
    mirrored = -_trim_upper(values)[::-1]
    return -_trim_upper(mirrored)[::-1]


def _trim_upper(values: NDArray) -> NDArray:
    few = 1 + len(values) // _STRAYS
    top = values[-few - 1 :]
    gaps, spans_below = np.diff(top), top[:-1] - values[few]
    apart = np.flatnonzero((gaps > WILD / 2 * spans_below) & (spans_below > 0))
    return values[: len(values) - few + apart[0]] if len(apart) else values


def table_links(
    table: NDArray,
    bounds: NDArray,
    whole: NDArray,
    levels: NDArray,
    curved: bool,
    pairs: NDArray | None,
    ranges: Ranges | None = None,
) -> Links:
    """For a table with NaN in its gaps. Unless `curved`, only discrete and censored columns have
    a curve.

    `pairs` are the neighbouring rows of a table with groups or a time. There a series may grow or a
    group stand apart, so no value is a stray, and a curve goes on past those that were seen.
    """
    m, known, open_ended = table.shape[1], ~np.isnan(table), pairs is not None
    units, curves = np.zeros((2, m)), np.tile(GRID, (m, 1))
    steps = np.full((m, FEW), np.nan)
    for j in range(m):
        values = np.sort(table[known[:, j], j])
        values = values if open_ended else _without_strays(values)
        if ranges is not None and len(values) and (own := ranges.cols == j).any():
            ends = np.array([ranges.low[own] - whole[j] / 2, ranges.high[own] + whole[j] / 2])
            shape = likeliest_shape(values, ends.clip(*bounds[:, j]), bounds[:, j])
            units[:, j] = centre, scale = shape.at(NODES).mean(), shape.at(NODES).std()
            curves[j] = (shape.at(GRID) - centre) / scale
            continue
        units[:, j] = centre, scale = robust_units(values)
        if not scale:
            continue
        distinct, values = np.unique(values), (values - centre) / scale
        are_few = len(distinct) <= min(FEW, len(values) / 4) and not (
            pairs is not None and _counts_on(table[pairs, j])
        )
        if are_few or (whole[j] and len(distinct) == 2):
            steps[j, : len(distinct)] = distinct
            curves[j] = np.quantile(values, ndtr(GRID), method="inverted_cdf")
        elif curved and len(values) >= _ENOUGH:
            curve = _normalising_curve(values, -centre / scale, open_ended)
            if pairs is None or _evens_steps(curve, (table[pairs, j] - centre) / scale):
                curves[j] = curve
    if (empty := ~known.any(axis=0)).any():  # all that is known is what other columns are like
        units[:, empty] = np.array(robust_units(table[known]))[:, None]
    return Links(units[0], units[1], bounds[0], bounds[1], whole, levels, curves, steps)


def _counts_on(pairs: NDArray) -> bool:
    """Whether every step between neighbours goes the same way, so that the values so far are not
    all that there can be."""
    steps = pairs[1] - pairs[0]
    fewer, more = sorted([np.count_nonzero(steps < 0), np.count_nonzero(steps > 0)])
    return bool(
        not fewer and more >= _ENOUGH / 2 and len(np.unique(pairs[~np.isnan(pairs)])) > _ENOUGH / 2
    )


def _normalising_curve(values: NDArray, zero: float, open_ended: bool) -> NDArray:
    """The likeliest curve origin + width · sinh(·), or the identity if that is nearly as likely.

    It is exponential far from the origin. Past these sorted values it grows no steeper. If it is
    `open_ended`, that is a little further out, and it holds them all well within GRID. `zero` is
    where the user's zero lies among them.
    """
    some = values[:: 1 + len(values) // 2000]
    best, curve = _CLEARLY_LIKELIER, GRID
    for origin in values[0], np.median(values), values[-1], *[zero] * bool(zero < values[0]):
        apart = some[some != origin] - origin  # repeats at the origin would favour a width of zero
        if len(np.unique(apart)) < 5:
            continue
        widths = np.geomspace(np.abs(apart).min(), np.abs(apart).max(), 12)[:, None]
        widths = widths[:1] * _LOGARITHM if origin < values[0] else widths
        tried = np.arcsinh(apart / widths)
        gains = len(apart) * np.log(apart.std() / tried.std(axis=1))
        gains -= np.log(np.hypot(apart, widths)).sum(axis=1)
        gains[_overturns_skew(apart, tried)] = -np.inf
        if gains.max() > best:
            best, width = gains.max(), widths[gains.argmax()]
            scores = np.arcsinh((values - origin) / width)
            spread = max(
                scores.std(), open_ended * np.abs(scores - scores.mean()).max() / (REACH - 1)
            )
            curve = origin + width * np.sinh(scores.mean() + spread * GRID)
            ends = origin + (values[[0, -1]] - origin) * (_GROWTH if open_ended else 1)
            curve = _no_steeper(curve, *ends)
    return curve


def _overturns_skew(values: NDArray, scores: NDArray) -> NDArray:
    """For each row of scores. A heap of values at one end can make such a curve the likeliest,
    though it stretches the other end far past anything that was seen."""
    before, after = skewness(values), skewness(scores)
    return -np.sign(before) * after > max(abs(before) * _OVERTURNED, _SLIGHT_SKEW)


def _no_steeper(curve: NDArray, least: float, most: float) -> NDArray:
    """Past the values that were seen, an exponential would rule the means."""
    first, last = np.clip(np.searchsorted(curve, [least, most]) - 1, 0, len(curve) - 2)
    rises = np.diff(curve)
    rises[:first], rises[last:] = (
        np.minimum(rises[:first], rises[first]),
        np.minimum(rises[last:], rises[last]),
    )
    found = np.append(0, np.cumsum(rises))
    return found - found[first] + curve[first]


def _evens_steps(curve: NDArray, pairs: NDArray) -> bool:
    """Whether the steps between neighbours are clearly likelier under it. A random walk's values
    can look skewed, but its steps are alike everywhere."""
    pairs = pairs[:, np.abs(pairs[1] - pairs[0]) > 0]
    if pairs.shape[1] < _ENOUGH:
        return True
    latent, slopes = (np.interp(pairs, curve, x) for x in (GRID, np.gradient(curve, GRID)))
    straight, curved = (np.sum(np.diff(x, axis=0) ** 2) + 1e-300 for x in (pairs, latent))
    gain = pairs.shape[1] * (np.log(straight / curved) / 2 - np.log(slopes).mean())
    return bool(gain > _CLEARLY_LIKELIER)


def to_cells(
    given: Triplets, links: Links, dtype: DTypeLike, ranges: Ranges | None = None
) -> tuple[CellLimits, Latent]:
    """The limits of each latent value, and values within them to start from."""
    variable, n = links.variable, given.shape[0]
    low, high, weights = (np.zeros((len(variable), n), dtype) for _ in range(3))
    chosen, order = np.zeros(low.shape, bool), np.argsort(given.cols, kind="stable")
    parts = np.split(order, np.searchsorted(given.cols[order], np.arange(1, given.shape[1])))
    for j, (first, part) in enumerate(zip(links.first, parts, strict=True)):
        rows, values = given.rows[part], given.values[part].astype(np.float64)
        own = slice(first, first + max(links.levels[j], 1))
        if links.levels[j]:
            chosen[first + values.astype(np.int32), rows] = True
            low[own] = high[own] = chosen[own] - 0.5
        elif links.scale[j]:
            ends = np.array(links.limits(values, j))
            ends = np.where(np.isinf(ends), ends, ends.clip(-_FURTHEST, _FURTHEST))
            low[first, rows], high[first, rows] = ends
        else:  # a constant column says nothing about a row
            continue
        weights[own, rows] = 1 if given.weights is None else given.weights[part]
    if ranges is not None:
        ranges = ranges.take(links.scale[ranges.cols] != 0)
        place = links.first[ranges.cols], ranges.rows
        (low[place], high[place]), weights[place] = links.latent_ends(ranges), 1
    middle = np.clip(ndtri((ndtr(low) + ndtr(high)) / 2), -REACH, REACH)
    values, is_level = np.clip(middle, low, high).T, links.levels[variable] > 0
    cells = CellLimits(
        low=leaf(low.T),
        high=leaf(high.T),
        weights=leaf(weights.T),
        chosen=leaf(chosen.T) if is_level.any() else None,
        variable=leaf(variable),
        is_level=leaf(is_level),
    )
    return cells, Latent(values, np.abs(values) > WILD)
