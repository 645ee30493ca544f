"""Chooses the settings that a call to `fit` left out."""

import math
from dataclasses import replace
from functools import cache

import jax
import numpy as np
from numpy.typing import NDArray

from jaxmc.answers.parts import RankingValidation, Validation
from jaxmc.core.inputs import Data, check_rank, make_problem
from jaxmc.core.observed import from_checked, shuffled_places
from jaxmc.core.progress import progress_bar
from jaxmc.core.settings import Settings
from jaxmc.data.labels import Labels
from jaxmc.data.triplets import Triplets, select, sort_entries
from jaxmc.fitting.folds import Fold
from jaxmc.fitting.purchases import RankingSearch, RankingTrials
from jaxmc.fitting.run import Controls
from jaxmc.fitting.scales import Scales, column_moments, natural_scales, weights_of
from jaxmc.fitting.search import Search
from jaxmc.fitting.trials import Structure, Trials

_MOST_FOLDS = 5
_ENOUGH_HELD_OUT = 12_000  # entries; folds are added until there are this many
SAMPLE = 1_000_000  # with more entries, the search runs on a submatrix of about this many
_UNLIKE = 30  # columns whose ranges differ this much are taken to have different units


def choose_settings(
    data: Data, given: Settings, controls: Controls
) -> tuple[Settings, Validation | RankingValidation | None]:
    triplets = data.triplets()
    if given.rank is not None:
        check_rank(given.rank, triplets.shape)
    zeros = given.unobserved is not None
    unlike = not zeros and _has_unlike_units(triplets)
    structures = _structures(given, controls, data.side is not None, unlike)

    def whole_scales(structure: Structure) -> Scales:
        neutral = Settings(1, 0, 1, *structure, 1, 1 if zeros else None)
        return natural_scales(triplets, make_problem(data, neutral)[0])

    if np.count_nonzero(weights_of(triplets)) < 2 * _MOST_FOLDS:  # too few to hold any out
        return _guess(given, structures[0], whole_scales(structures[0])), None

    scoring, searching = (RankingTrials, RankingSearch) if zeros else (Trials, Search)
    part, sample = _sample(data, triplets, given.rank or scoring.widths[-1], controls.seed)
    folds = [Fold(part, sample, held, controls, zeros) for held in _splits(sample, controls.seed)]
    with progress_bar(controls.progress, "choosing settings", unit=" trials") as bar:
        scales = cache(lambda structure: natural_scales(sample, folds[0].problem(structure)))
        importance = _importance(sample) if unlike else np.ones(sample.shape[1])
        trials = scoring(folds, given, scales, importance, bar)
        search = searching(trials, controls.solver, structures)
        search.run()
    best = search.best.candidate
    # From a sample, the penalties carry over as multiples of their natural scales.
    whole = None if part is data else whole_scales(best.structure)
    return trials.settings(best, whole), trials.validation(search.best)


def _guess(given: Settings, structure: Structure, scales: Scales) -> Settings:
    lam = scales.lam / 8 if given.lam is None else given.lam
    gamma = given.gamma or scales.gamma / 4
    unobserved = 1 / 4 if isinstance(given.unobserved, str) else given.unobserved
    return Settings(given.rank or 1, lam, gamma, *structure, given.shrinkage, unobserved)


def _splits(triplets: Triplets, seed: int) -> list[NDArray]:
    """A fold holds out a tenth if that gives enough, since it is then more like the final fit."""
    parts = 10 if len(triplets.rows) >= 5 * _ENOUGH_HELD_OUT else 5
    places = shuffled_places(triplets, seed) % parts
    count = min(math.ceil(_ENOUGH_HELD_OUT * parts / len(places)), _MOST_FOLDS)
    return [places == i for i in range(count)]


def _structures(
    given: Settings, controls: Controls, has_side: bool, unlike: bool
) -> list[Structure]:
    """The offsets and scalings to try, the likeliest first."""
    light = "side" if has_side else "none"
    scalings = [given.standardize] if given.standardize else ["both"] if unlike else [light, "both"]
    offsets = ["both", "columns", "none"] if controls.solver.general else ["none", "columns"]
    if given.unobserved is not None:  # scaling A would move its zeros
        scalings, offsets = scalings[:1], ["none", "both"]
    return [
        (kind, scaling)
        for scaling in scalings
        for kind in ([given.offsets] if given.offsets else offsets)
        if (kind, scaling) != ("none", "both") or len(scalings) == 1 or given.offsets
    ]


def _has_unlike_units(triplets: Triplets) -> bool:
    """Judged by ranges, not spreads: a column that is nearly always zero has no smaller unit."""
    m, cols, values = triplets.shape[1], triplets.cols, triplets.values
    low, high = np.full(m, np.inf, values.dtype), np.full(m, -np.inf, values.dtype)
    np.minimum.at(low, cols, values)
    np.maximum.at(high, cols, values)
    counts = np.bincount(cols, minlength=m)
    ranges = (high - low)[(high > low) & (counts >= min(8, np.median(counts)))]
    return len(ranges) > 1 and bool(ranges.max() > _UNLIKE * ranges.min())


def _importance(triplets: Triplets) -> NDArray:
    """Column weights that measure errors in standard deviations."""
    means, variances = column_moments(triplets)
    return np.divide(1, variances, np.zeros_like(means), where=variances > (1e-6 * means) ** 2)


def _sample(data: Data, triplets: Triplets, least: int, seed: int) -> tuple[Data, Triplets]:
    """Random rows and columns. The longer side is cut first, so that its lines stay whole."""
    share, (n, m) = SAMPLE / len(triplets.rows), triplets.shape
    if share >= 1:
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
    side = jax.tree.map(lambda x: np.asarray(x)[chosen[0]], data.side)
    sample = sort_entries(sample)
    return Data(from_checked(sample, data.dtype), side, data.schema), sample
