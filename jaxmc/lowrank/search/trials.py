"""Scores candidate settings on the folds, two folds at a time, and keeps a record of them."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxmc.lowrank.model.records import RankingValidation, Trial, Validation
from jaxmc.lowrank.search.folds import Fold, FoldFit
from jaxmc.lowrank.search.scales import Scales, weights_of
from jaxmc.lowrank.settings import DEFAULT_SHRINKAGE, Settings
from jaxmc.lowrank.solvers.base import Solver
from jaxmc.lowrank.solvers.methods import is_built_in
from jaxmc.runtime.array_types import Tree
from jaxmc.runtime.devices import core_count, for_thread

if TYPE_CHECKING:
    from tqdm import tqdm

Preprocessing = tuple[str, str]  # offsets and standardize

_LOST = 1.005  # times the rival's loss on a fold
_SIDE_BY_SIDE = 2  # folds; fixed, so that the number of cores has no effect on the result


class Candidate(NamedTuple):
    """The penalties are powers of two times their natural scales; lam=None leaves Y out."""

    rank: int
    structure: Preprocessing
    lam: float | None
    gamma: float
    shrinkage: float
    unobserved: float = 0
    col_lam: float | None = None
    delta: float = 0

    def weighing(self, name: str, weight: float) -> "Candidate":
        return self._replace(**{name: weight})  # type: ignore[arg-type]


class Score(NamedTuple):
    candidate: Candidate
    fits: list[FoldFit]  # fewer than the folds, if it was dropped early
    by_fold: list[NDArray]  # the loss of each held-out entry of those folds
    total: float  # over all folds, with an estimate for those that were skipped

    @property
    def losses(self) -> NDArray:
        return np.concatenate(self.by_fold)


class Trials:
    """The loss is the weighted squared error."""

    power = 2
    widths: tuple[int, ...] = (10, 20, 40)  # all ranks up to a width share its compiled code

    def __init__(
        self,
        folds: list[Fold],
        given: Settings,
        scales: Callable[[Preprocessing], Scales],
        importance: NDArray,
        bar: "tqdm",
    ) -> None:
        self.folds, self.given, self.scales, self.bar = folds, given, scales, bar
        self.importance, (n, m) = importance ** (self.power / 2), folds[0].held.shape
        self.weights = [weights_of(f.held) * self.importance[f.held.cols] for f in folds]
        self.held_cols = np.concatenate([fold.held.cols for fold in folds])
        self.least = folds[0].data.constraint.least_rank((n, m))
        self.most = min(max(self.highest(len(folds[0].kept.rows) // (n + m)), self.least), n, m)
        self.baseline = sum(w @ f.baseline**2 for w, f in zip(self.weights, folds, strict=True))
        self.mean_weight = float(weights_of(folds[0].held).mean()) or 1.0
        self.path: list[Any] = []

    def settings(self, candidate: Candidate, scales: Scales | None = None) -> Settings:
        given, scales = self.given, scales or self.scales(candidate.structure)
        powers = candidate.lam, candidate.col_lam
        lam, col_lam = (
            fixed if fixed is not None else 0.0 if power is None else scale * 2.0**power
            for fixed, scale, power in zip(given.weights, scales.weights, powers, strict=True)
        )
        shrinkage = DEFAULT_SHRINKAGE * self.mean_weight * 2.0**candidate.shrinkage
        return Settings(
            candidate.rank,
            lam,
            given.gamma or scales.gamma * 2.0**candidate.gamma,
            *candidate.structure,
            shrinkage if given.shrinkage is None else given.shrinkage,
            col_lam=col_lam,
        )

    @classmethod
    def room(cls, rank: int) -> int:
        """The columns that the factors of this rank are given, if the matrix has as many."""
        return cls.widths[0] << max(math.ceil(math.log2(rank / cls.widths[0])), 0)

    def highest(self, entries_per_line: int) -> int:
        """The rank to stop at. Beyond it there would be far more unknowns than entries."""
        return max(self.widths[-1], 2 * entries_per_line)

    def noise(self, score: Score) -> float:
        """The share of A's variance that this fit leaves, as a power of two."""
        return float(np.log2(np.clip(score.total / self.baseline, 2.0**-17, 1)))

    def errors(self, score: Score) -> NDArray:
        pairs = zip(self.folds, score.fits, strict=True)
        return np.concatenate([fit.errors(fold.held) for fold, fit in pairs])

    def sizes(self, errors: NDArray, cols: NDArray) -> NDArray:
        """The loss of errors in these columns, before their weights."""
        return errors**2

    def losses_of(self, score: Score) -> NDArray:
        """Of a fit to the same folds, whichever loss it was scored by."""
        return np.concatenate(self.weights) * self.sizes(self.errors(score), self.held_cols)

    def width(self, rank: int) -> int:
        """The highest rank that shares its code."""
        return min(self.room(rank), self.most)

    def score(self, candidate: Candidate, rival: Score | None, patient: bool = False) -> Score:
        """Starts from the rival's fits, and unless `patient` gives up once it has clearly lost."""
        settings, width = self.settings(candidate), candidate.rank
        if self.given.rank is None and self.folds[0].controls.solver.general:
            width = self.room(width)
        fits, by_fold = [], []

        def attempt(i: int) -> tuple[FoldFit, NDArray]:
            start, before = rival and rival.fits[i], np.inf
            target = np.inf if rival is None or patient else _LOST * rival.by_fold[i].sum()
            for fit in self.folds[i].fits(settings, width, start):
                losses = self._losses(i, fit)
                if (loss := losses.sum()) - 2 * max(before - loss, 0) > target:
                    break  # at this pace it will not catch up
                before = loss
            return fit, losses

        for first in range(0, len(self.folds), _SIDE_BY_SIDE):
            some = range(len(self.folds))[first:][:_SIDE_BY_SIDE]
            for fit, found in _in_threads(attempt, some, self.folds[0].controls.solver):
                fits.append(fit)
                by_fold.append(np.nan_to_num(found, nan=np.inf, posinf=np.inf))
            losses = np.concatenate(by_fold)
            if (
                rival is not None
                and not patient
                and exceeds(losses, rival.losses[: len(losses)], 1)
            ):
                break
        total = float(losses.sum())
        if rival is not None and (so_far := rival.losses[: len(losses)].sum()) > 0:
            total *= rival.total / so_far
        self.path.append(trial := self._trial(settings, total))
        self.bar.set_postfix_str(f"rank={trial.rank}, held-out loss={trial.loss:.4g}", False)
        self.bar.update()
        return Score(candidate, fits, by_fold, total)

    def validation(self, best: Score) -> Validation | RankingValidation:
        weights = np.concatenate([weights_of(fold.held) for fold in self.folds])
        rmse, baseline = (
            float(np.sqrt(weights @ errors**2 / (weights.sum() or 1)))
            for errors in (
                self.errors(best),
                np.concatenate([fold.baseline for fold in self.folds]),
            )
        )
        return Validation(rmse, baseline, len(weights), len(self.folds), tuple(self.path))

    def truncated(self, score: Score) -> NDArray:
        """The total loss with only the first 1, 2, … columns of the factors, and no refit."""
        totals = np.zeros(score.candidate.rank)
        for fold, fit, weights in zip(self.folds, score.fits, self.weights, strict=True):
            fit = fit if fold.data.constraint.traits.rotates else fit.by_singular_values()
            sums = np.cumsum(fit.terms(fold.held)[:, : len(totals)], axis=1, dtype=np.float64)
            errors = fit.errors(fold.held)[:, None] + sums - sums[:, -1:]
            totals += weights @ self.sizes(errors.T, fold.held.cols).T
        return totals

    def promise(self, score: Score) -> float:
        """The share of the loss that the leading directions of the residuals would remove."""
        fold, fit, weights = self.folds[0], score.fits[0], self.weights[0]
        missed = fit.pulls(fold.held)
        guess = fold.residual_pattern(fit, self.width(score.candidate.rank))
        size = (weights @ guess**2) * (weights @ missed**2)
        return float(max(weights @ (guess * missed), 0) ** 2 / size) if size > 0 else 0.0

    def _losses(self, i: int, fit: FoldFit) -> NDArray:
        held = self.folds[i].held
        return self.weights[i] * self.sizes(fit.errors(held), held.cols)

    def _reported(self, total: float) -> float:
        return float((total / (sum(x.sum() for x in self.weights) or 1)) ** (1 / self.power))

    def _trial(self, settings: Settings, total: float) -> Trial:
        lam, gamma, shrinkage = map(float, (settings.lam, settings.gamma, settings.shrinkage))
        structure = settings.offsets, settings.standardize
        return Trial(self._reported(total), settings.rank, lam, gamma, *structure, shrinkage)


def exceeds(losses: NDArray, others: NDArray, errors: float) -> bool:
    """Whether these losses are above the others by so many standard errors of their difference."""
    if not np.isfinite(losses).all() or not np.isfinite(others).all():
        return bool(np.isfinite(others).all())
    excess = losses - others
    return bool(excess.sum() > errors * np.sqrt(len(excess)) * excess.std())


def _in_threads(function: Callable[[int], Tree], items: range, solver: Solver) -> list[Tree]:
    """A small fit keeps only one core busy. A user's own solver may call LAPACK in batches, of
    which two at once would deadlock."""
    with ThreadPoolExecutor(min(len(items), core_count()) if is_built_in(solver) else 1) as pool:
        return list(pool.map(for_thread(function), items))
