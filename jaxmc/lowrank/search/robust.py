"""Huber's loss in a search, and its δ from the residuals."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from jaxmc.data.triplets import select, with_weight
from jaxmc.lowrank.inputs import FitData, make_problem
from jaxmc.lowrank.model.model import Model
from jaxmc.lowrank.run import Controls, run_fit
from jaxmc.lowrank.search.line_search import Search
from jaxmc.lowrank.search.scales import Scales, natural_scales
from jaxmc.lowrank.search.trials import Candidate, Score, Trials, exceeds
from jaxmc.lowrank.settings import Settings

# δ is 1.345 standard deviations of normal noise, which costs 5% if that is all there is.
_MEDIANS = 2.0
_HEAVY = 0.68  # the mean error over the RMSE: 0.8 for normal tails, and 0.71 for exponential ones
_POOLED = 10  # errors that the typical spread counts for in a column's own
_MOST_ROUNDS, _SETTLED = 8, 0.25  # the latter in powers of two
_LEAST = -20  # of δ, in powers of two of its first value
_NEAR, _FAR_AHEAD = 1.1, 0.8  # times the absolute error of the squared fit
_ROUGH_TOL, _SAMPLE = 2e-2, 100_000


class RobustTrials(Trials):
    """The loss is the absolute error, which past its column's range grows as the logarithm. Wild
    cells would drown any other."""

    power = 1

    def sizes(self, errors: NDArray, cols: NDArray) -> NDArray:
        ranges = 1 / np.maximum(self.importance[cols], 1e-100)
        return ranges * np.arcsinh(np.abs(errors) / ranges)

    def settings(self, candidate: Candidate, scales: Scales | None = None) -> Settings:
        """Huber's loss pulls no harder than δ, so γ is in proportion to that."""
        scales, share = scales or self.scales(candidate.structure), 2.0**candidate.delta
        found = super().settings(candidate, scales._replace(gamma=scales.gamma * share))
        delta = _MEDIANS * scales.spread * share if self.given.delta is None else self.given.delta
        return replace(found, loss="huber", delta=delta)

    def noise(self, score: Score) -> float:
        return 2 * score.candidate.delta

    def suited_delta(self, score: Score) -> float:
        """As a `Candidate` has it."""
        spread = self.scales(score.candidate.structure).spread
        if self.given.delta is not None:
            return float(np.log2(np.median(self.given.delta / (_MEDIANS * spread))))
        spread = np.broadcast_to(spread, self.folds[0].held.shape[1])[self.held_cols]
        return _log_median(self.errors(score) / spread)


class RobustSearch(Search):
    trials: RobustTrials

    def begin(self) -> None:
        self._follow_errors()
        super().begin()
        self._follow_errors()
        self.free |= {"delta"} if self.trials.given.delta is None else set()

    def _beats_best(self, score: Score) -> bool:
        """A spare factor would fit wild cells, so here a tie goes to the lower rank."""
        ranks = score.candidate.rank, self.best.candidate.rank
        if ranks[0] == ranks[1] or len(score.fits) < len(self.best.fits):
            return super()._beats_best(score)
        if ranks[0] > ranks[1]:
            return exceeds(self.best.losses, score.losses, 2)
        return not exceeds(score.losses, self.best.losses, 2)

    def _follow_errors(self) -> None:
        """δ starts from the held-out errors, which it lowers in its turn."""
        for _ in range(_MOST_ROUNDS):
            here, delta = self.best.candidate, self.trials.suited_delta(self.best)
            if abs(delta - here.delta) <= 2 * _SETTLED:
                return
            self.best = self.trials.score(here._replace(delta=delta), self.best, patient=True)
            self.totals[self.best.candidate] = self.best.total


def has_heavy_tails(search: Search) -> bool:
    """Within the columns: a mixture of unlike spreads is no reason for Huber's loss."""
    errors, cols = search.trials.errors(search.best), search.trials.held_cols
    counts, squares = np.bincount(cols), np.bincount(cols, errors**2)
    typical = np.median(squares[counts > 0] / counts[counts > 0])
    scores = errors / np.sqrt((squares + _POOLED * typical) / (counts + _POOLED) + 1e-300)[cols]
    return bool(np.abs(scores).mean() < _HEAVY * np.sqrt(np.mean(scores**2)))


def is_promising(robust: Search, squared: Search) -> bool:
    """After its coarse search, which lacks Y and the higher ranks."""
    return robust.best.total < _NEAR * robust.trials.losses_of(squared.best).sum()


def wins(robust: Search, squared: Search) -> bool:
    """It must be clearly nearer the cells, and no further in squares, as it is if noise is skew."""
    ours, theirs = (
        [x.trials.losses_of(search.best) for x in (robust, squared)] for search in (robust, squared)
    )
    doubt = 2 if ours[0].sum() < _FAR_AHEAD * theirs[0].sum() else 0.5  # in standard errors
    return exceeds(theirs[0], ours[0], 2) and not exceeds(ours[1], theirs[1], doubt)


def with_delta(
    data: FitData, settings: Settings, controls: Controls, init: Model | None
) -> Settings:
    """For settings that lack only δ. It comes from the residuals of some rough fits."""
    given = with_weight(data.triplets())
    some = select(given, np.arange(0, len(given.rows), 1 + len(given.rows) // _SAMPLE))
    rough = Controls(controls.solver, controls.max_iter, _ROUGH_TOL, controls.seed)
    problem = make_problem(data, settings)[0]
    spread = natural_scales(some, problem).spread
    spreads = np.broadcast_to(spread, given.shape[1])[some.cols]
    share = 0.0
    for _ in range(_MOST_ROUNDS):
        settings = replace(settings, delta=_MEDIANS * spread * 2.0**share)
        init = run_fit(data, settings, rough, init)
        errors = np.asarray(init.predict_at(some.rows, some.cols)) - some.values
        before, share = share, _log_median(errors / spreads)
        if abs(share - before) <= _SETTLED:
            break
    return replace(settings, delta=_MEDIANS * spread * 2.0**share)


def _log_median(errors: NDArray) -> float:
    """On a grid, so that rounding errors do not show in the settings."""
    found = np.log2(max(np.median(np.abs(errors)), 2.0**_LEAST))
    return float(_SETTLED * np.round(found / _SETTLED))
