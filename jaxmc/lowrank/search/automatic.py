"""Chooses the settings that a call to `fit` left out."""

import math
from dataclasses import replace
from functools import cache
from operator import itemgetter

import jax
import numpy as np

from jaxmc.data.labels import Labels
from jaxmc.data.triplets import Triplets, select, sort_entries
from jaxmc.lowrank.inputs import FitData, check_rank, make_problem
from jaxmc.lowrank.model.records import RankingValidation, Validation
from jaxmc.lowrank.run import Controls
from jaxmc.lowrank.search.folds import Fold
from jaxmc.lowrank.search.line_search import Search
from jaxmc.lowrank.search.purchases import RankingSearch, RankingTrials
from jaxmc.lowrank.search.robust import (
    RobustSearch,
    RobustTrials,
    has_heavy_tails,
    is_promising,
    wins,
)
from jaxmc.lowrank.search.scales import Scales, natural_scales, weights_of
from jaxmc.lowrank.search.splits import MOST_FOLDS, splits
from jaxmc.lowrank.search.structures import has_unlike_units, importance, structures
from jaxmc.lowrank.search.trials import Preprocessing, Trials
from jaxmc.lowrank.settings import Settings
from jaxmc.lowrank.solvers.admm import ADMM
from jaxmc.lowrank.solvers.als import ALS
from jaxmc.observed import from_checked
from jaxmc.runtime.call_context import choose_device, own_call
from jaxmc.runtime.progress import progress_bar

SAMPLE = 1_000_000  # with more entries, the search runs on a submatrix of about this many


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

    def plan(robust: bool) -> tuple[list[Preprocessing], bool]:
        unlike = not zeros and traits.scaling
        unlike = unlike and has_unlike_units(triplets, data.sides[1] is None, robust)
        return structures(given, controls.solver.general, data, unlike), unlike

    def whole_scales(structure: Preprocessing) -> Scales:
        neutral = Settings(1, 0, 1, *structure, 1, 1 if zeros else None, 0)
        return natural_scales(triplets, make_problem(data, neutral)[0])

    may_hold = (weights_of(triplets) > 0) & (not traits.symmetric or triplets.rows != triplets.cols)
    if np.count_nonzero(may_hold) < 2 * MOST_FOLDS:  # too few to hold any out
        least = min(triplets.shape) if traits.symmetric else least
        likeliest = plan(False)[0][0]
        return _guess(given, least, likeliest, whole_scales(likeliest)), None

    scoring: type[Trials]
    searching: type[Search]
    scoring, searching = (RankingTrials, RankingSearch) if zeros else (Trials, Search)
    if given.loss == "huber":
        scoring, searching = RobustTrials, RobustSearch
    with own_call(), progress_bar(controls.progress, "choosing settings", unit=" trials") as bar:
        part, sample = _sample(data, triplets, given.rank or scoring.widths[-1], controls.seed)
        held_out = splits(sample, controls.seed, traits.symmetric)
        folds = [Fold(part, sample, held, controls, zeros) for held in held_out]
        scales = cache(lambda structure: natural_scales(sample, folds[0].problem(structure)))

        def begun(scoring: type[Trials], searching: type[Search]) -> Search:
            tried, unlike = plan(robust := scoring is RobustTrials)
            weights = importance(sample, unlike, robust)
            search = searching(scoring(folds, given, scales, weights, bar), controls.solver, tried)
            search.begin()
            return search

        (search := begun(scoring, searching)).finish()
        may_be_robust = given.loss is None and not zeros and isinstance(controls.solver, ADMM | ALS)
        if may_be_robust and has_heavy_tails(search):
            robust = begun(RobustTrials, RobustSearch)
            if is_promising(robust, search):
                robust.finish()
                search = robust if wins(robust, search) else search
    trials, best = search.trials, search.best.candidate
    # From a sample, the penalties carry over as multiples of their natural scales.
    whole = None if part is data else whole_scales(best.structure)
    return trials.settings(best, whole), trials.validation(search.best)


def _guess(given: Settings, rank: int, structure: Preprocessing, scales: Scales) -> Settings:
    weights = zip(given.weights, scales.weights, strict=True)
    first, second = (scale / 8 if fixed is None else fixed for fixed, scale in weights)
    gamma = given.gamma or scales.gamma / 4
    unobserved = 1 / 4 if isinstance(given.unobserved, str) else given.unobserved
    found = Settings(
        given.rank or rank, first, gamma, *structure, given.shrinkage, unobserved, second
    )
    return replace(found, loss=given.loss, delta=given.delta)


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
