"""A table's gaps under one draw of the chains, with the prior's pull taken off its slopes.

The prior shrinks what one column says of another. That suits a prediction, but biases a regression
on imputed copies. So each column in turn is drawn again, given the rest of its row:

    z = g + δᵀx + σ s ε

g and s are the mean and the spread under the draw, and x holds g and the row's other values.
δ and σ are drawn from the observed cells, with a flat prior. Where the model is linear, these are
the chained equations of a normal model. Its curves, clusters and effects stay in g and s.

The table's outcomes, if it has any, are left out of all that, and have their own models.

This runs on the host: s is a small difference that needs float64, and each column has its own x.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from jaxmc.bayes.censoring import within
from jaxmc.bayes.copies.limits import HostLimits
from jaxmc.bayes.copies.linear_draw import LinearDraw
from jaxmc.bayes.copies.outcomes import Outcome
from jaxmc.bayes.copies.predictors import Predictors
from jaxmc.bayes.copies.regression import Regression
from jaxmc.bayes.copies.slopes import Slopes, choose_slopes
from jaxmc.bayes.links import WILD

_ROUNDS, _LEAST_ROUNDS = (6, 20), 3  # over the columns: as wanted, and if that is too much work
_ROUNDS_PER_SHARE = 48  # of gaps in a column; the more there are, the longer a start is remembered
_MOST_WORK = 2e10  # multiplications for one copy: some seconds
_FIRST_ROUNDS = 4  # in which the latent values of a category's levels find their place
_WILD_SCORE = 4.5  # standard deviations of noise, past which a value is likelier wild than not
_CANDIDATES = 16  # for a gap, among which the outcomes choose


class ChainedEquations:
    """The arrays go by latent column and then by row. They start as a plain draw."""

    def __init__(
        self,
        model: LinearDraw,
        given: HostLimits,
        forms: Predictors,
        side: NDArray,
        outcomes: Sequence[Outcome],
        rng: np.random.Generator,
    ) -> None:
        """`side` has the rows' dense features, a constant first."""
        self.model, self.forms, self.outcomes, self.rng = model, forms, outcomes, rng
        links = forms.links
        self.offsets, self.variable = model.offsets, links.variable
        self.columns = [np.flatnonzero(self.variable == own) for own in self.variable]
        self.taken = np.array([j for outcome in outcomes for j in outcome.columns], int)
        fitted = model.V @ model.X.T + model.offsets
        self.z = z = np.clip(given.chosen - 0.5, given.low, given.high)
        is_wild = model.precision * (z - fitted) ** 2 > _WILD_SCORE**2
        is_wild[self.taken] = np.abs(z[self.taken]) > WILD
        is_wild &= given.low == given.high
        self.given = given = given.without(is_wild, np.where(is_wild, 0, given.weights))
        self.moving = np.flatnonzero((given.low < given.high).any(axis=1)).tolist()
        levels = np.flatnonzero(links.levels[self.variable])
        for j in [*self.moving, *np.tile(levels, _FIRST_ROUNDS)]:
            z[j] = given.draw(z, j, self.columns[j], fitted[j], model.precision[j] ** -0.5, rng)
        self.is_discrete = (links.discrete | (links.levels > 0))[self.variable]
        # A censored cell's value is as open as a gap's.
        self.is_gap = (given.weights == 0) | ((given.low < given.high) & ~self.is_discrete[:, None])
        self.made = [self.forms.made_of(own) for own in self.columns]
        self.predictors = np.vstack([np.empty((len(self.forms.source), len(side))), side.T])
        for j in links.first:
            self.put(j, z[j])
        self.laws: dict[int, tuple[NDArray, NDArray]] = {}  # each column's last mean and spread
        self.regressions: list[Regression] = []

    def run(self) -> None:
        k, seen = self.model.X.shape[1], self.given.weights > 0
        is_taken = np.isin(np.arange(len(seen)), self.taken)
        model = self.model._replace(precision=self.model.precision * ~is_taken[:, None])
        moving, slopes = [j for j in self.moving if not is_taken[j]], dict[int, Slopes | None]()
        rounds, most = _effort(seen[self.moving], k, len(self.predictors))
        for _ in range(rounds):
            self.regressions = []
            for i, outcome in enumerate(self.outcomes):
                self.regressions += outcome.redraw(self, is_used=i > 0)
            rows = model.rows_given(self.z, self.rng)
            for j in moving:
                before, (mean, spread, gain) = self.z[j].copy(), model.conditional(rows, self.z, j)
                if j not in slopes:
                    barred = self.forms.made_of(np.append(self.columns[j], self.taken))
                    known, scores = seen[self.forms.source], (before - mean) / spread
                    own = choose_slopes(self.predictors, known, j, barred, scores, most)
                    # Whether a cell is observed may depend on an outcome.
                    slopes[j] = own.on_all_rows() if own and self.outcomes else own
                if (own := slopes[j]) is not None:
                    shift, factor = own.draw(self.predictors, before, mean, spread, self.rng)
                    mean, spread = mean + shift, factor * spread
                self.redraw(j, mean, spread)
                rows.mean[:] += gain * (self.z[j] - before)[:, None]

    def redraw(self, j: int, mean: NDArray, spread: NDArray) -> None:
        """From this normal, weighed by the outcomes so far. A gap's present value is one of its
        candidates, which leaves the exact conditional unchanged."""
        new = self.given.draw(self.z, j, self.columns[j], mean, spread, self.rng)
        if self._users(j) and len(rows := np.flatnonzero(self.is_gap[j])):
            chances = self.rng.random((_CANDIDATES, len(rows)))
            ends = self.given.low[j, rows], self.given.high[j, rows]
            tried = within(mean[rows], spread[rows], *ends, chances)
            tried[0] = self.z[j, rows]
            new[rows], scores = self._chosen(j, rows, tried)
            for user, score in zip(self._users(j), scores, strict=True):
                user.score[rows] = score
        self.laws[j] = mean, spread
        self.put(j, new)

    def put(self, j: int, latent: NDArray) -> None:
        self.z[j] = latent
        self.predictors[self.made[j]] = self.forms.values(
            j, self.variable[j], self.z[self.columns[j]]
        )

    def second_draw(self, j: int, rows: NDArray) -> NDArray:
        """Of these cells, with no heed of what was observed in them."""
        mean, spread = (x[rows] for x in self.laws[j])
        noise = self.rng.standard_normal((_CANDIDATES if self._users(j) else 1, len(rows)))
        return self._chosen(j, rows, mean + spread * noise)[0]

    def _users(self, j: int) -> list[Regression]:
        return [x for x in self.regressions if (self.made[j][:, None] == x.formula.linear).any()]

    def _chosen(self, j: int, rows: NDArray, tried: NDArray) -> tuple[NDArray, list[NDArray]]:
        """One of each row's candidates, and the scores that it gives the outcomes."""
        own, users = self.columns[j], self._users(j)
        latent = np.where((own == j)[:, None, None], tried, self.z[np.ix_(own, rows)][:, None])
        values = self.forms.values(j, self.variable[j], latent)
        odds = self.rng.gumbel(size=tried.shape)
        scores = [user.moved(self.predictors, self.made[j], rows, values) for user in users]
        for user, score in zip(users, scores, strict=True):
            odds += user.log_likelihood(score, rows)
        best = odds.argmax(axis=0), np.arange(len(rows))
        return tried[best], [score[best] for score in scores]


def _effort(seen: NDArray, k: int, predictors: int) -> tuple[int, int]:
    """The rounds for the columns that move, and the most predictors that each may have."""
    (columns, n), share = seen.shape, 1 - seen[seen.any(axis=1)].mean(axis=1).min(initial=1)
    work = n * (columns * (predictors**2 + 4 * k**2) + 10 * k**3)
    wanted = np.clip(_ROUNDS_PER_SHARE * share, *_ROUNDS)
    rounds = int(np.clip(_MOST_WORK / work, _LEAST_ROUNDS, wanted))
    return rounds, max(int((_MOST_WORK / (rounds * n * max(columns, 1))) ** 0.5), 2 * k)
