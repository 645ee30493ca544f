"""A table's outcomes: the columns that gain most likelihood from a model of their own."""

from collections.abc import Iterator, Sequence
from itertools import product
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from jaxmc.bayes.copies.cox import Risks
from jaxmc.bayes.copies.finding_products import Candidates, find_products
from jaxmc.bayes.copies.outcomes import (
    CompletedTable,
    NormalOutcome,
    Outcome,
    SurvivalOutcome,
    endings,
)
from jaxmc.bayes.copies.regression import Formula
from jaxmc.bayes.links import GRID, Links

_MOST_OUTCOMES = 2
_MOST_CELLS = 200_000  # to search, in at least _LEAST_ROWS rows
_LEAST_ROWS, _LEAST_EVENTS = 1000, 20
_AMPLE_ROWS = 500  # With fewer, an odd row can pass for a product, so an outcome must gain more.
_MOST_PAIRS = 12  # of a time and a status, to fit
_CURVED = 0.1  # the spread of a logarithm, from which it is no straight line
_HANDICAP = 0.95  # of the normal model, whose draws stand in the gaps while the two are compared
_CLEAR = 3.0  # standard errors of a correlation
_CLEARLY = 6.0  # twice the log-likelihood


class OutcomeSearch(NamedTuple):
    given: Candidates
    z: NDArray
    offsets: NDArray
    links: Links
    numbers: NDArray  # the columns that could be outcomes

    def normal(self, j: int, free: NDArray) -> Iterator[tuple[float, NormalOutcome]]:
        """On its likeliest scale, with the gain of its products.

        The scale counts for little, or every skewed column would come before an interaction.
        """
        rows, constant = self.given.seen[j], len(self.given.seen)
        given, scales = self.given.at(rows), list(self._scales(j, rows))
        linear = given.strongest(scales[0][1], given.without(free, j), rows.sum())
        if not len(linear):
            return
        found = [find_products(given, linear, y, self.offsets[j, rows]) for _, y, _ in scales]
        misfits = rows.sum() * np.log([x.squares for x in found]) - [x.gain for x in found]
        best = int(np.argmin(misfits := misfits + [stretch for *_, stretch in scales]))
        gain = found[best].gain + np.clip(misfits[0] - misfits[best] - _CLEARLY, 0, _CLEARLY)
        formula = Formula(np.append(linear, constant), found[best].formula.pairs)
        yield gain, NormalOutcome(j, formula, scales[best][0])

    def _scales(self, j: int, rows: NDArray) -> Iterator[tuple[NDArray | None, NDArray, float]]:
        """Its own map, the identity and the logarithm: each one's curve, these rows' latent values
        under it, and twice the log of how far it stretches them."""
        links, column, z = self.links, self.links.variable[j], self.z[j, rows]
        if links.discrete[column]:
            yield None, self.given.values[j, rows], 0.0
            return
        assert links.curves is not None
        own, values = links.curves[column], links.values(z, column)
        yield None, z, 2 * np.log(np.interp(z, GRID, np.gradient(own, GRID)) + 1e-9).sum()
        if not np.array_equal(own, GRID):
            yield GRID, links.standard(values, column), 0.0
        if values.min() > 0 and (logs := np.log(values)).std() > _CURVED:
            curve = links.standard(np.exp(logs.mean() + logs.std() * GRID), column)
            stretch = 2 * np.log(values * logs.std() / links.scale[column]).sum()
            yield curve, (logs - logs.mean()) / logs.std(), stretch

    def survival(self, time: int, status: int, free: NDArray) -> tuple[float, SurvivalOutcome]:
        """With its gain over linear regressions of the two."""
        rows = np.flatnonzero(self.given.seen[[time, status]].all(axis=0))
        rows = rows[np.argsort(self.z[time, rows])]
        given, times = self.given.at(rows), self.z[time, rows]
        free, gain, formulas, starts = self.given.without(free, time, status), 0.0, [], []
        for events in endings(given.values[status]):
            left = events - Risks(given.values[:0], times, events).jumps(np.zeros(0))[2]
            linear = given.strongest(left, free, events.sum())
            risks = Risks(given.values[linear], times, events)
            slopes = risks.likeliest()[0]
            gain += 2 * (risks.log_likelihood(slopes) - risks.log_likelihood(0 * slopes))
            relative, _, baseline = risks.jumps(slopes)
            weights = relative * baseline + 1e-6
            working = slopes @ risks.X + events / weights - 1
            found = find_products(given, linear, working, 0 * times, weights)
            gain += found.gain
            formulas.append(found.formula)
            starts.append(np.append(slopes, np.zeros(len(found.formula.pairs))))
        shared = np.union1d(*(formula.linear for formula in formulas))
        ranks = (np.searchsorted(times, times) + np.searchsorted(times, times, "right")) / 2
        both = np.array([given.values[status], ndtri(ranks / len(times))])
        gain -= _HANDICAP * _linear_gain(given.values[shared], both)
        return gain, SurvivalOutcome(time, status, tuple(formulas), tuple(starts))

    def pairs(self) -> list[tuple[int, int]]:
        """Pairs of a column that could be a time and one of two levels, likeliest first.

        What raises one hazard both shortens the time and makes that ending likelier. Any other pair
        would only stand in for a column whose noise is not normal.
        """
        links, (values, seen, *_) = self.links, self.given
        numbers = links.first[columns := self.numbers]
        least = np.min(values[numbers], axis=1, where=seen[numbers], initial=np.inf)
        is_positive = least + links.centre[columns] / links.scale[columns] > -1e-6
        is_time = is_positive & ~links.discrete[columns]
        centred = values - values.mean(axis=1, keepdims=True)
        units = centred / (np.linalg.norm(centred, axis=1, keepdims=True) + 1e-12)
        cosines, found = units[numbers] @ units.T, []
        for a, b in product(np.flatnonzero(is_time), np.flatnonzero(links.rises[columns] == 1)):
            time, status = int(numbers[a]), int(numbers[b])
            events = endings(values[status, seen[time] & seen[status]]).sum(axis=1).min()
            both = cosines[[a, b]][:, self.given.without(np.ones(len(values), bool), time, status)]
            is_shared = np.abs(both).min(axis=0) > _CLEAR * values.shape[1] ** -0.5
            if events >= _LEAST_EVENTS and is_shared.any():
                found.append((np.abs(both.prod(axis=0)).sum(), (time, status)))
        return [pair for _, pair in sorted(found, reverse=True)[:_MOST_PAIRS]]


def find_outcomes(table: CompletedTable, spared: Sequence[int] = ()) -> list[Outcome]:
    """From a draw of the table. Each is regressed on all but those before it.

    `spared` are the columns of groups, of the time and of traits, which are no outcomes.
    """
    links = table.forms.links
    (m, n), has_square = table.z.shape, (links.rises > 1) & (links.levels == 0)
    rows = slice(None, None, 1 + n // max(_MOST_CELLS // m, _LEAST_ROWS))
    seen, variable = ~table.is_gap[table.forms.source], links.variable[table.forms.source]
    given = Candidates(table.predictors, seen, variable, has_square[variable])
    may_be = (links.levels == 0) & (links.scale != 0) & seen[links.first, rows].any(axis=1)
    columns = np.setdiff1d(np.flatnonzero(may_be), np.array(spared, int))
    search = OutcomeSearch(given.at(rows), table.z[:, rows], table.offsets[:, rows], links, columns)
    numbers, least = links.first[columns].tolist(), 2 * max(_AMPLE_ROWS / n - 1, 0)
    free, found = np.ones(len(table.predictors), bool), list[Outcome]()
    while len(found) < _MOST_OUTCOMES:
        options = [x for j in numbers if free[j] for x in search.normal(j, free) if x[0] > least]
        best: Outcome | None = None if found else _survival(search, free, options)
        if not (best := best or max(options, key=itemgetter(0), default=(0, None))[1]):
            break
        found.append(best)
        free = given.without(free, *best.columns)
    return found


def _survival(
    search: OutcomeSearch, free: NDArray, options: list[tuple[float, NormalOutcome]]
) -> SurvivalOutcome | None:
    """Unless products with its columns explain more. Regressions of the two themselves must
    explain far more, since they can pass for much of a hazard and bias its slopes all the same."""
    tried = [search.survival(*pair, free) for pair in search.pairs()]
    for gain, own in sorted(tried, key=itemgetter(0), reverse=True):
        rivals = (
            theirs / (2 if x.column in own.columns else 1)
            for theirs, x in options
            if np.isin(own.columns, np.append(x.formula.pairs, x.column)).any()
        )
        if gain > max([_CLEARLY, *rivals]):
            return own
    return None


def _linear_gain(X: NDArray, Y: NDArray) -> float:
    """Twice the log-likelihood that X adds to a normal model of Y."""
    X, Y = (x - x.mean(axis=1, keepdims=True) for x in (X, Y))
    left = Y - np.linalg.lstsq(X.T, Y.T)[0].T @ X
    before, after = (np.linalg.slogdet(x @ x.T + 1e-9 * np.eye(len(x)))[1] for x in (Y, left))
    return float(Y.shape[1] * (before - after))
