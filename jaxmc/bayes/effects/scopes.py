"""Which terms a table's groups and time get."""

from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

from jaxmc.bayes.effects.layout import Scope
from jaxmc.tables.autocorrelation import CHANCE, autocorrelation, chance_of_cycle
from jaxmc.tables.keys import YEAR, Places

# Each cycle's period, and into how many parts to cut it for its test. Dates are in days.
_CALENDAR = (1.0, 8), (7.0, 7), (YEAR, 12)
_COUNTED = (4, 4), (7, 7), (12, 12), (24, 8), (52, 13), (168, 7), (365, 12)  # in steps
_LIKELY = 3.0  # standard errors; a needless term costs less than a missing one
_LIKELY_IF_SHORT = 0.4  # of the most standard errors that so few rows could show
_COUNTED_TURNS = 4  # that must have been seen, where no calendar speaks for a cycle
_MOST_PHASES = 366
_OWN_TURNS = 8  # a series that has seen so many turns of a cycle gets one of its own
_FACTORS, _LEAST_OF_A_PANEL = 4, 8  # series and times; with fewer, the factors fit their noise
_MEMORY, _LONGEST_MEMORY = 4, 1e4  # spans of the data, and steps; float32 holds no more


def choose_scopes(places: Places, scores: NDArray, has_time: bool, is_date: bool) -> list[Scope]:
    """The last is that of the series: the groups within which neighbours in time are most alike.

    There are none if the rows of a group, or those close in time, are no more alike than others.
    """
    singles = list(np.eye(count := places.codes.shape[1], dtype=bool))
    none, every = np.zeros(count, bool), np.ones(count, bool)
    options = [*singles, *[every] * (count > 1), *[none] * has_time]
    found = [autocorrelation(scores, places.series(keys), places.times) for keys in options]
    sure = min(_LIKELY, _LIKELY_IF_SHORT * len(scores) ** 0.5)
    if not any(x.beats(sure=sure) for x in found):
        return []
    # Groups keep their series apart unless the rows clearly run on through them.
    gains = [x.gain / (1 if keys.any() else 2) for x, keys in zip(found, options, strict=True)]
    keys = options[int(np.argmax(gains))]
    main, common = _timed(keys, places)._replace(is_main=True), _timed(none, places)
    others: list[Scope] = []
    for own in singles:
        if not any(_are_same(places, own, scope.groups) for scope in (main, *others)):
            others.append(Scope(own))
    if keys.any() and main.step:  # A needless common path fades, and a hidden block needs one.
        others.insert(0, common)
    cycles = _cycles(main, places, scores, is_date) if main.step else []
    return [*_factors(main, common, places), *cycles, *others, main]


def _factors(main: Scope, common: Scope, places: Places) -> list[Scope]:
    """The two terms that multiply, if enough series are seen together at enough times."""
    counts = np.unique(places.times[~np.isnan(places.times)], return_counts=True)[1]
    is_panel = np.count_nonzero(shared := counts >= _LEAST_OF_A_PANEL) >= _LEAST_OF_A_PANEL
    if not (main.groups.any() and main.step and is_panel and 2 * counts @ shared > counts.sum()):
        return []
    return [Scope(main.groups, factors=_FACTORS), common._replace(factors=_FACTORS)]


def _are_same(places: Places, first: NDArray, second: NDArray) -> bool:
    """Whether they are two names for the same groups."""
    return len({places.series(keys).max() for keys in (first, second, first | second)}) == 1


def _timed(keys: NDArray, places: Places) -> Scope:
    """With only a level, if no series has two times."""
    series = places.series(keys)
    order = np.lexsort((places.times, series))
    lapses = np.diff(places.times[order])
    follows = (np.diff(series[order]) == 0) & (lapses > 0)
    if not follows.any():
        return Scope(keys)
    step = float(np.median(lapses[follows]))
    span = np.bincount(series[order][1:][follows], lapses[follows]).max() / step
    return Scope(keys, step, 1 / min(_MEMORY * span, _LONGEST_MEMORY))


def _cycles(main: Scope, places: Places, scores: NDArray, is_date: bool) -> list[Scope]:
    """Any of the calendar's. Of those counted in steps just the likeliest: some divide others."""
    origin, found = float(np.nanmin(places.times)), []
    span = np.nanmax(places.times) - origin
    seen = main.step * len(scores) / (places.series(main.groups).max() + 1)  # by a mean series
    periods = _CALENDAR if is_date else [(steps * main.step, parts) for steps, parts in _COUNTED]
    for period, parts in periods:
        phases = min(round(period / main.step), _MOST_PHASES)
        if phases > 2 and span >= (1.5 if is_date else _COUNTED_TURNS) * period:
            chance = chance_of_cycle(scores, (places.times - origin) / period, min(parts, phases))
            groups = main.groups & (seen >= _OWN_TURNS * period)
            found += [(chance, Scope(groups, period / phases, 1 / phases, period, origin))]
    likeliest = found if is_date else sorted(found, key=itemgetter(0))[:1]
    return [scope for chance, scope in likeliest if chance < CHANCE]
