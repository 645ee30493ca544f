"""The search when gaps count as zeros. What matters then is how high held-out entries rank."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from jaxmc.answers.selection import best_of
from jaxmc.data.triplets import Triplets
from jaxmc.lowrank.model.records import RankingTrial, RankingValidation
from jaxmc.lowrank.search.folds import Fold, FoldFit
from jaxmc.lowrank.search.line_search import Search
from jaxmc.lowrank.search.scales import Scales, weights_of
from jaxmc.lowrank.search.trials import Candidate, Score, Trials
from jaxmc.lowrank.settings import Settings

_LISTED = 10  # the length of the lists that are scored
_MOST_QUERIES = 2000  # in each fold
_BLOCK = 1 << 21  # scores held at once


class Queries(NamedTuple):
    """Some rows (or columns) that have held-out entries."""

    lines: NDArray
    kept: scipy.sparse.csr_array  # lines others
    held: scipy.sparse.csr_array
    counts: NDArray  # of kept entries, for all the lines

    def ndcg(self, own: NDArray, other: NDArray) -> NDArray:
        """For each query, with the scores own · otherᵀ. Kept entries are no candidates."""
        found, n = [np.zeros(0)], min(_LISTED, len(other))
        discounts = 1 / np.log2(np.arange(n) + 2)
        for start in range(0, len(self.lines), step := max(_BLOCK // len(other), 1)):
            block = slice(start, start + step)
            table, held = other @ own[self.lines[block]].T, self.held[block]
            table.T[self.kept[block].nonzero()] = -np.inf
            best, scores = best_of(table, n)
            hits = held[np.arange(len(best))[:, None], best].toarray() & (scores > -np.inf)
            ideal = np.cumsum(discounts)[np.diff(held.indptr).clip(max=n) - 1]
            found.append(hits @ discounts / ideal)
        return np.concatenate(found)


class RankingTrials(Trials):
    """The loss is 1 − nDCG, with the rows as the queries or else the columns."""

    widths = (64, 128)
    by_row = True

    def settings(self, candidate: Candidate, scales: Scales | None = None) -> Settings:
        weight = self.given.unobserved
        if isinstance(weight, str):
            weight = self.mean_weight * 2.0**candidate.unobserved
        return replace(super().settings(candidate, scales), unobserved=weight)

    def highest(self, entries_per_line: int) -> int:
        return self.widths[-1]

    def oriented(self, first: Score) -> Score:
        """Take as the users the side whose lists are better. Either may be, and they differ."""
        scores = {}
        for self.by_row in (True, False):
            found = first._replace(by_fold=[self._losses(*pair) for pair in enumerate(first.fits)])
            scores[self.by_row] = found._replace(total=float(found.losses.sum()))
        self.by_row = scores[True].total <= scores[False].total
        self.path[0] = self._trial(self.settings(first.candidate), scores[self.by_row].total)
        return scores[self.by_row]

    def validation(self, best: Score) -> RankingValidation:
        popular = 0.0
        for i, fold in enumerate(self.folds):
            kept = self._queries[i][not self.by_row].counts
            ones = np.ones((fold.kept.shape[not self.by_row], 1))
            popular += self._shortfalls(i, ones, kept[:, None].astype(float)).sum()
        errors = super().validation(best)
        return RankingValidation._make([*errors, 1 - float(best.total), 1 - float(popular)])

    @cached_property
    def _queries(self) -> list[dict[bool, Queries]]:
        return [{side: _queries_of(fold, side) for side in (True, False)} for fold in self.folds]

    def _losses(self, i: int, fit: FoldFit) -> NDArray:
        U, V, rows, cols = fit.factors
        own, other, offsets = (U, V, cols) if self.by_row else (V, U, rows)
        return self._shortfalls(i, np.c_[own, np.ones_like(own[:, 0])], np.c_[other, offsets])

    def _shortfalls(self, i: int, own: NDArray, other: NDArray) -> NDArray:
        """Scaled to add up, over all folds, to the mean. A fold with no query scores zero."""
        ndcg = self._queries[i][self.by_row].ndcg(own, other)
        return (
            (1 - ndcg) / (len(self.folds) * len(ndcg)) if len(ndcg) else np.r_[1 / len(self.folds)]
        )

    def _reported(self, total: float) -> float:
        return float(total) - 1

    def _trial(self, settings: Settings, total: float) -> RankingTrial:  # type: ignore[override]
        return RankingTrial(*super()._trial(settings, total), float(settings.unobserved))


class RankingSearch(Search):
    trials: RankingTrials

    def begin(self) -> None:
        self.best = self.trials.oriented(self.best)
        self.totals = {self.best.candidate: self.best.total}
        if isinstance(self.trials.given.unobserved, str):
            self.free.add("unobserved")
        self._slide(("gamma",), -0.5)
        for _ in range(2):
            self._slide(("gamma", "unobserved"), -0.5, paces=(1, 3))
            self._slide(("unobserved",), -1)
            self._slide(("gamma",), -0.25)
        self._other_structures()
        self._slide(("shrinkage",), 3)
        if "rank" in self.free:
            self._other_ranks()

    def finish(self) -> None:
        for name in self.sides:
            without = self.best
            for lam in (-9, -6, -3):
                self._try(without.candidate.weighing(name, lam))
            self._keep_side_if_clear(without)

    def _first(self) -> Candidate:
        rank = self.trials.given.rank or self.trials.width(self.trials.least)
        return Candidate(rank, self.structures[0], None, -0.5, 5, unobserved=-2)

    def _other_ranks(self) -> None:
        first = self.best
        while (here := self.best.candidate).rank >= 2 * self.trials.least:
            if not self._try(here._replace(rank=here.rank // 2)):
                break
            self._slide(("gamma",), -0.5)
        if self.best is first and here.rank < self.trials.most:
            # New columns grow slowly, so they are judged only after the fits that settle γ.
            self.best = self.trials.score(here._replace(rank=self.trials.most), first, patient=True)
            self._slide(("gamma",), -0.25)
            self.best = min(first, self.best, key=lambda score: score.total)


def _queries_of(fold: Fold, by_row: bool) -> Queries:
    def mask(entries: Triplets, chosen: NDArray) -> scipy.sparse.csr_array:
        places = entries.rows[chosen], entries.cols[chosen]
        cells = scipy.sparse.coo_array((chosen[chosen], places), entries.shape)
        return (cells if by_row else cells.T).tocsr()

    kept = mask(fold.kept, weights_of(fold.kept) > 0)
    held = mask(fold.held, (weights_of(fold.held) > 0) & (fold.held.values > 0))
    draws = fold.draws(fold.kept.row_labels if by_row else fold.kept.col_labels, 1)[:, 0]
    lines = np.flatnonzero(held.sum(axis=1))
    lines = lines[np.argsort(draws[lines])[:_MOST_QUERIES]]
    return Queries(lines, kept[lines], held[lines], kept.sum(axis=1))
