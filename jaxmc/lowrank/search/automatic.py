"""Chooses the settings that a call to `fit` left out."""

import math
from dataclasses import replace
from functools import cache
from operator import itemgetter

import jax
import numpy as np
from numpy.typing import NDArray

from jaxmc.data.labels import Labels
from jaxmc.data.triplets import Triplets, select, sort_entries
from jaxmc.lowrank.inputs import FitData, check_rank, make_problem
from jaxmc.lowrank.model.records import RankingValidation, Validation
from jaxmc.lowrank.run import Controls
from jaxmc.lowrank.search.folds import Fold
from jaxmc.lowrank.search.line_search import Search
from jaxmc.lowrank.search.purchases import RankingSearch, RankingTrials
from jaxmc.lowrank.search.scales import Scales, column_moments, natural_scales, weights_of
from jaxmc.lowrank.search.trials import Preprocessing, Trials
from jaxmc.lowrank.settings import Settings
from jaxmc.observed import from_checked, shuffled_places
from jaxmc.runtime.call_context import choose_device, own_call
from jaxmc.runtime.progress import progress_bar

_MOST_FOLDS = 5
_ENOUGH_HELD_OUT = 12_000  # entries; folds are added until there are this many
SAMPLE = 1_000_000  # with more entries, the search runs on a submatrix of about this many
_UNLIKE = 30  # columns whose ranges differ this much are taken to have different units


def choose_settings(
    data: FitData, given: Settings, controls: Controls
) -> tuple[Settings, Validation | RankingValidation | None]:
    triplets = data.triplets()
    if given.rank is not None:
        check_rank(given.rank, triplets.shape)
    least = data.constraint.least_rank(triplets.shape)
    data.constraint.check_rank(given.rank or least)
    zeros = given.unobserved is not None
    traits = data.constraint.traits
    unlike = not zeros and traits.scaling and _has_unlike_units(triplets, data.sides[1] is None)
    structures = _structures(given, controls, data, unlike)

    def whole_scales(structure: Preprocessing) -> Scales:
        neutral = Settings(1, 0, 1, *structure, 1, 1 if zeros else None, 0)
        return natural_scales(triplets, make_problem(data, neutral)[0])

    may_hold = (weights_of(triplets) > 0) & (not traits.symmetric or triplets.rows != triplets.cols)
    if np.count_nonzero(may_hold) < 2 * _MOST_FOLDS:  # too few to hold any out
        least = min(triplets.shape) if traits.symmetric else least
        return _guess(given, least, structures[0], whole_scales(structures[0])), None

    scoring, searching = (RankingTrials, RankingSearch) if zeros else (Trials, Search)
    with own_call(), progress_bar(controls.progress, "choosing settings", unit=" trials") as bar:
        part, sample = _sample(data, triplets, given.rank or scoring.widths[-1], controls.seed)
        splits = _splits(sample, controls.seed, traits.symmetric)
        folds = [Fold(part, sample, held, controls, zeros) for held in splits]
        scales = cache(lambda structure: natural_scales(sample, folds[0].problem(structure)))
        importance = _importance(sample) if unlike else np.ones(sample.shape[1])
        trials = scoring(folds, given, scales, importance, bar)
        search = searching(trials, controls.solver, structures)
        search.run()
    best = search.best.candidate
    # From a sample, the penalties carry over as multiples of their natural scales.
    whole = None if part is data else whole_scales(best.structure)
    return trials.settings(best, whole), trials.validation(search.best)


def _guess(given: Settings, rank: int, structure: Preprocessing, scales: Scales) -> Settings:
    weights = zip(given.weights, scales.weights, strict=True)
    first, second = (scale / 8 if fixed is None else fixed for fixed, scale in weights)
    gamma = given.gamma or scales.gamma / 4
    unobserved = 1 / 4 if isinstance(given.unobserved, str) else given.unobserved
    return Settings(
        given.rank or rank, first, gamma, *structure, given.shrinkage, unobserved, second
    )


def _splits(triplets: Triplets, seed: int, symmetric: bool = False) -> list[NDArray]:
    """A fold holds out a tenth if that gives enough, since it is then more like the final fit."""
    parts = 10 if len(triplets.rows) >= 5 * _ENOUGH_HELD_OUT else 5
    places = shuffled_places(triplets, seed) % parts
    if symmetric:  # a cell would give away its mirror image, and the diagonal is never a gap
        low, high = np.sort([triplets.rows, triplets.cols], axis=0).astype(np.int64)
        pairs, pair = np.unique(low * triplets.shape[0] + high, return_inverse=True)
        order = np.random.default_rng(seed).random(len(pairs))
        order[pair[low == high]] = np.inf
        places = np.where(low == high, -1, np.argsort(np.argsort(order))[pair] % parts)
    count = min(math.ceil(_ENOUGH_HELD_OUT * parts / len(places)), _MOST_FOLDS)
    return [places == i for i in range(count)]


def _structures(
    given: Settings, controls: Controls, data: FitData, unlike: bool
) -> list[Preprocessing]:
    """The offsets and scalings to try, the likeliest first."""
    light = "side" if data.has_side else "none"
    scalings = [given.standardize] if given.standardize else ["both"] if unlike else [light, "both"]
    offsets = ["both", "columns", "none"] if controls.solver.general else ["none", "columns"]
    if data.sides[1] is not None:  # a column's own mean and spread are not for W to predict
        scalings, offsets = scalings[:1], ["both", "none"]
    if given.unobserved is not None:  # scaling A would move its zeros
        scalings, offsets = scalings[:1], ["none", "both"]
    if not data.constraint.traits.offsets:
        scalings, offsets = scalings[:1], ["none"]
    return [
        (kind, scaling)
        for scaling in scalings
        for kind in ([given.offsets] if given.offsets else offsets)
        if (kind, scaling) != ("none", "both") or len(scalings) == 1 or given.offsets
    ]


def _has_unlike_units(triplets: Triplets, thin_too: bool = True) -> bool:
    """Judged by ranges, not spreads: a column that is nearly always zero has no smaller unit.

    Where most columns have few entries, those count only if `thin_too`.
    """
    m, cols, values = triplets.shape[1], triplets.cols, triplets.values
    low, high = np.full(m, np.inf, values.dtype), np.full(m, -np.inf, values.dtype)
    np.minimum.at(low, cols, values)
    np.maximum.at(high, cols, values)
    counts = np.bincount(cols, minlength=m)
    ranges = (high - low)[(high > low) & (counts >= (min(8, np.median(counts)) if thin_too else 8))]
    return len(ranges) > 1 and bool(ranges.max() > _UNLIKE * ranges.min())


def _importance(triplets: Triplets) -> NDArray:
    """Column weights that measure errors in standard deviations."""
    means, variances = column_moments(triplets)
    return np.divide(1, variances, np.zeros_like(means), where=variances > (1e-6 * means) ** 2)


def _sample(data: FitData, triplets: Triplets, least: int, seed: int) -> tuple[FitData, Triplets]:
    """Random rows and columns. The longer side is cut first, so that its lines stay whole."""
    share, (n, m) = SAMPLE / len(triplets.rows), triplets.shape
    if share >= 1 or not data.constraint.traits.subsets:
        return data, triplets
    short = min(n, m, max(math.ceil(math.sqrt(share * n * m)), least))
    long = min(max(math.ceil(share * n * m / short), least), max(n, m))
    rng, places, chosen = np.random.default_rng(seed), [], []
    sizes = (long, short) if n >= m else (short, long)
    for labels, size in zip((triplets.row_labels, triplets.col_labels), sizes, strict=True):
        place = rng.permutation(len(labels)).astype(np.int32)[labels.ranks()]
        places.append(place)
        chosen.append(np.argsort(place)[:size])
    inside = (places[0] < sizes[0])[triplets.rows] & (places[1] < sizes[1])[triplets.cols]
    sample = select(triplets, inside)
    sample = replace(
        sample,
        rows=places[0][sample.rows],
        cols=places[1][sample.cols],
        row_labels=Labels.range(sizes[0]),
        col_labels=Labels.range(sizes[1]),
    )
    pairs = zip(jax.device_get(data.sides), chosen, strict=True)
    sides = tuple(jax.tree.map(itemgetter(lines), side) for side, lines in pairs)
    sample = sort_entries(sample)
    choose_device(len(sample.rows), sum(sample.shape), None)
    return data._replace(
        observed=from_checked(sample, data.dtype),
        source=None,
        sides=sides,
        padded=False,
    ), sample
