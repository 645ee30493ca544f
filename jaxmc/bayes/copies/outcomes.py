"""Columns that depend on the others in a way that chained equations would flatten.

Such an outcome has a regression of its own. A gap in another column is proposed without it, and
chosen by its likelihood (Bartlett et al. 2015).
"""

from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from jaxmc.bayes.censoring import log_chance
from jaxmc.bayes.copies.cox import LARGEST_SCORE, Risks
from jaxmc.bayes.copies.limits import HostLimits
from jaxmc.bayes.copies.predictors import Predictors
from jaxmc.bayes.copies.regression import Formula, Regression
from jaxmc.bayes.copies.slopes import RIDGE

_LATENT_ROUNDS = 3  # for a discrete outcome, whose latent values and slopes hold each other back
_DONORS = 64


class CompletedTable(Protocol):
    """A completed table, by latent column and then by row."""

    z: NDArray
    forms: Predictors
    predictors: NDArray
    offsets: NDArray
    given: HostLimits
    is_gap: NDArray
    laws: dict[int, tuple[NDArray, NDArray]]
    rng: np.random.Generator

    def redraw(self, j: int, mean: NDArray, spread: NDArray) -> None: ...

    def put(self, j: int, latent: NDArray) -> None: ...


@dataclass(frozen=True)
class NormalOutcome:
    """Its latent value has normal noise. For two levels, that is a probit model."""

    column: int
    formula: Formula
    curve: NDArray | None  # its map, if that is not the posterior's

    @property
    def columns(self) -> list[int]:
        return [self.column]

    def redraw(self, table: CompletedTable, is_used: bool) -> list[Regression]:
        """Its slopes, and then its gaps, which count for them if another outcome uses it."""
        j, rng, given = self.column, table.rng, table.given
        X = np.vstack([self.formula.design(table.predictors), table.offsets[j]])
        rows = ~table.is_gap[j] | is_used
        root = np.linalg.cholesky(X[:, rows] @ X[:, rows].T + RIDGE * np.eye(len(X)))
        is_discrete = (given.low[j] < given.high[j])[~table.is_gap[j]].any()
        if is_discrete and j in table.laws:
            # The other gaps were chosen with these latent values summed out, so they are stale.
            table.redraw(j, *table.laws[j])
        for _ in range(_LATENT_ROUNDS if is_discrete else 1):
            z = table.z[j, rows]
            explained = np.linalg.solve(root, X[:, rows] @ z)
            left = (z @ z - explained @ explained) / rng.chisquare(max(len(z) - len(X), 1))
            spread = max(left, 1e-12) ** 0.5
            slopes = np.linalg.solve(root.T, explained + spread * rng.standard_normal(len(X)))
            table.redraw(j, score := slopes @ X, np.full(X.shape[1], spread))
        ends = np.where(table.is_gap[j], table.z[j], [given.low[j], given.high[j]])
        return [Regression(self.formula, slopes[:-1], score, partial(_normal, ends, spread))]


def _normal(ends: NDArray, spread: float, scores: NDArray, rows: NDArray) -> NDArray:
    low, high = (ends[:, None, rows] - scores) / spread
    found, wide = -(low**2) / 2, ends[0, rows] < ends[1, rows]
    found[:, wide] = log_chance(low[:, wide], high[:, wide])
    return found


@dataclass(frozen=True)
class SurvivalOutcome:
    """A time, and a column of two levels that says how it ended. Each level has a Cox model, so it
    does not matter which is the event."""

    time: int
    status: int
    formulas: tuple[Formula, ...]
    slopes: tuple[NDArray, ...]  # to start from
    curve = None

    @property
    def columns(self) -> list[int]:
        return [self.time, self.status]

    def redraw(self, table: CompletedTable, is_used: bool) -> list[Regression]:
        """No other outcome uses it."""
        times, ended = table.z[self.time], endings(table.predictors[self.status])
        whole = np.flatnonzero(~table.is_gap[self.columns].any(axis=0))
        whole, models = whole[np.argsort(times[whole])], []
        for formula, start, events in zip(self.formulas, self.slopes, ended, strict=True):
            X = formula.design(table.predictors)
            risks = Risks(X[:, whole], times[whole], events[whole])
            slopes, information = risks.likeliest(start)
            noise = table.rng.standard_normal(len(slopes))
            slopes = slopes + np.linalg.solve(np.linalg.cholesky(information).T, noise)
            models.append((slopes, slopes @ X, *risks.jumps(slopes)[1:]))
        all_slopes, scores, rises, baselines = zip(*models, strict=True)
        self._fill(table, whole, *map(np.array, (scores, rises, baselines)))
        places = np.searchsorted(table.z[self.time, whole], table.z[self.time], "right")
        heights = np.pad(baselines, ((0, 0), (1, 0)))[:, places]
        laws = map(partial, [_hazard] * 2, endings(table.predictors[self.status]), heights)
        return list(map(Regression, self.formulas, all_slopes, scores, laws))

    def _fill(
        self,
        table: CompletedTable,
        whole: NDArray,
        scores: NDArray,
        rises: NDArray,
        baselines: NDArray,
    ) -> None:
        """A gap takes the value of one of the `whole` rows, by how likely that ending is for it.
        They are the nearest if the time is known."""
        (time, status), rng = self.columns, table.rng
        rows = np.flatnonzero(table.is_gap[self.columns].any(axis=0))
        nearest = np.searchsorted(table.z[time, whole], table.z[time, rows]) - _DONORS // 2
        donors = np.where(
            table.is_gap[time, rows],
            rng.integers(len(whole), size=(_DONORS, len(rows))),
            (nearest + np.arange(_DONORS)[:, None]).clip(0, len(whole) - 1),
        )
        own, odds = scores[:, None, rows].clip(max=LARGEST_SCORE), rng.gumbel(size=donors.shape)
        odds += np.log(np.sum(rises[:, donors] * np.exp(own), axis=0) + 1e-300)
        odds -= table.is_gap[time, rows] * np.sum(baselines[:, donors] * np.exp(own), axis=0)
        differs = table.predictors[status, whole[donors]] != table.predictors[status, rows]
        best = np.where(differs & ~table.is_gap[status, rows], -np.inf, odds).argmax(axis=0)
        for j in self.columns:
            latent = table.z[j].copy()
            latent[rows] = table.z[j, whole[donors[best, np.arange(len(rows))]]]
            table.put(j, np.where(table.is_gap[j], latent, table.z[j]))


def endings(status: NDArray) -> NDArray:
    """[2, rows]: which have the lower level, and which the higher. They are in standard units."""
    return np.array([status < 0, status > 0])


def _hazard(events: NDArray, baseline: NDArray, scores: NDArray, rows: NDArray) -> NDArray:
    return events[rows] * scores - baseline[rows] * np.exp(scores.clip(max=LARGEST_SCORE))


Outcome = NormalOutcome | SurvivalOutcome
