"""Scores candidate settings on the folds, two folds at a time, and keeps a record of them."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxmc.lowrank.model.records import RankingValidation, Trial, Validation
from jaxmc.lowrank.search.folds import Fold, FoldFit
from jaxmc.lowrank.search.scales import Scales, weights_of
from jaxmc.lowrank.settings import DEFAULT_SHRINKAGE, Settings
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
        self.weights = [weights_of(f.held) * importance[f.held.cols] for f in folds]
        self.least = folds[0].data.constraint.least_rank(folds[0].held.shape)
        self.most = min(max(self.widths[-1], self.least), *folds[0].held.shape)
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
        return Settings(
            candidate.rank,
            lam,
            given.gamma or scales.gamma * 2.0**candidate.gamma,
            *candidate.structure,
            given.shrinkage or DEFAULT_SHRINKAGE * self.mean_weight * 2.0**candidate.shrinkage,
            col_lam=col_lam,
        )

    @classmethod
    def room(cls, rank: int) -> int:
        """The columns that the factors of this rank are given, if the matrix has as many."""
        return next((width for width in cls.widths if width >= rank), rank)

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
            for fit, found in _in_threads(attempt, range(len(self.folds))[first:][:_SIDE_BY_SIDE]):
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
        found = [fit.errors(fold.held) for fold, fit in zip(self.folds, best.fits, strict=True)]
        rmse, baseline = (
            float(np.sqrt(weights @ np.concatenate(errors) ** 2 / (weights.sum() or 1)))
            for errors in (found, [fold.baseline for fold in self.folds])
        )
        return Validation(rmse, baseline, len(weights), len(self.folds), tuple(self.path))

    def truncated(self, score: Score) -> NDArray:
        """The total loss with only the first 1, 2, … columns of the factors, and no refit."""
        totals = np.zeros(score.candidate.rank)
        for fold, fit, weights in zip(self.folds, score.fits, self.weights, strict=True):
            sums = np.cumsum(fit.terms(fold.held)[:, : len(totals)], axis=1, dtype=np.float64)
            totals += weights @ (fit.errors(fold.held)[:, None] + sums - sums[:, -1:]) ** 2
        return totals

    def promise(self, score: Score) -> float:
        """The share of the loss that the leading directions of the residuals would remove."""
        fold, fit, weights = self.folds[0], score.fits[0], self.weights[0]
        missed = -fit.errors(fold.held)
        guess = fold.residual_pattern(fit, self.width(score.candidate.rank))
        size = (weights @ guess**2) * (weights @ missed**2)
        return float(max(weights @ (guess * missed), 0) ** 2 / size) if size > 0 else 0.0

    def _losses(self, i: int, fit: FoldFit) -> NDArray:
        return self.weights[i] * fit.errors(self.folds[i].held) ** 2

    def _reported(self, total: float) -> float:
        return float(np.sqrt(total / (sum(weights.sum() for weights in self.weights) or 1)))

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


def _in_threads(function: Callable[[int], Tree], items: range) -> list[Tree]:
    """A small fit keeps only one core busy."""
    with ThreadPoolExecutor(min(len(items), core_count())) as pool:
        return list(pool.map(for_thread(function), items))
