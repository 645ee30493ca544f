"""A pattern search over the settings, on a grid that is relative to the data's own scales."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxmc.fitting.tuning.folds import Attempt, Fold
from jaxmc.fitting.tuning.scales import Scales, weights_of
from jaxmc.inputs.settings import DEFAULT_SHRINKAGE, Settings
from jaxmc.results.parts import Trial
from jaxmc.solvers import Solver

Structure = tuple[str, str]  # offsets and standardize

MAX_RANK, _FIRST_RANK = 40, 5
_WIDTHS = (10, 20, MAX_RANK)
_RANGES = {"lam": (-20, 10), "gamma": (-17, 4), "shrinkage": (-16, 10)}

_GAIN = 1e-3  # the least relative fall in squared error that is worth a move
_HOPELESS = 1.1  # a candidate this much worse on the first folds is not fitted on the rest


class Candidate(NamedTuple):
    """The penalties are powers of two times their natural scales; lam=None leaves Y out."""

    rank: int
    structure: Structure
    lam: float | None
    gamma: float
    shrinkage: float


class Score(NamedTuple):
    candidate: Candidate
    attempts: list[Attempt]
    losses: NDArray  # of each held-out entry


class Search:
    """Moves `best` from one candidate to a better one. Settings that were given stay fixed."""

    def __init__(
        self,
        folds: list[Fold],
        given: Settings,
        solver: Solver,
        structures: list[Structure],
        scales: Callable[[Structure], Scales],
        importance: NDArray,
        bar: Any,
    ) -> None:
        self.folds, self.given, self.solver, self.bar = folds, given, solver, bar
        self.structures, self.scales = structures, scales
        self.weights = [weights_of(f.held) * importance[f.held.cols] for f in folds]
        self.most = min(MAX_RANK, *folds[0].held.shape)
        self.free = {name for name in solver.penalties if getattr(given, name) is None}
        if given.shrinkage is None and solver.general:
            self.free.add("shrinkage")
        if folds[0].data.side is None:
            self.free.discard("lam")
        self.path: list[Trial] = []
        self.seen: set[Candidate] = set()
        first = Candidate(given.rank or min(_FIRST_RANK, self.most), structures[0], None, -2, 0)
        self.best = self._score(first, None)

    def run(self) -> None:
        """Y comes in only after a coarse search without it, and only if it clearly helps."""
        self._descend(step=2, rounds=2)
        if "lam" in self.free and self._admit_side():
            self._descend(step=2, rounds=4)
        self._descend(step=1, rounds=2)
        for step in (0.5, 0.25):  # on noisy data, the best γ is sharp
            self._slide(("gamma",), step)

    def settings(self, candidate: Candidate, scales: Scales | None = None) -> Settings:
        given, scales = self.given, scales or self.scales(candidate.structure)
        lam = 0.0 if candidate.lam is None else scales.lam * 2.0**candidate.lam
        return Settings(
            candidate.rank,
            lam if given.lam is None else given.lam,
            given.gamma or scales.gamma * 2.0**candidate.gamma,
            *candidate.structure,
            given.shrinkage or DEFAULT_SHRINKAGE * self.mean_weight * 2.0**candidate.shrinkage,
        )

    @property
    def mean_weight(self) -> float:
        return float(weights_of(self.folds[0].held).mean()) or 1.0

    def _descend(self, step: int, rounds: int) -> None:
        for _ in range(rounds):
            before = self.best.candidate
            for names in (("gamma",), ("lam",), ("gamma", "lam"), ("shrinkage",)):
                self._slide(names, step)
            self._try_each(self.best.candidate._replace(structure=s) for s in self.structures)
            while self.given.rank is None and self._try_each(self._other_ranks(step)):
                pass
            if self.best.candidate == before:
                return

    def _slide(self, names: tuple[str, ...], step: float) -> None:
        """Move these penalties together, one way or the other, for as long as it pays."""
        here = self.best.candidate
        unused = {"lam": here.lam is None, "shrinkage": here.structure[0] == "none"}
        if any(name not in self.free or unused.get(name) for name in names):
            return
        for change in (-step, step):
            while True:
                moved = {name: getattr(self.best.candidate, name) + change for name in names}
                inside = all(_RANGES[name][0] <= x <= _RANGES[name][1] for name, x in moved.items())
                if not (inside and self._try(self.best.candidate._replace(**moved))):
                    break
            if self.best.candidate != here:
                return

    def _other_ranks(self, step: int) -> Iterable[Candidate]:
        here = self.best.candidate
        jump = here.rank if step > 1 else max(here.rank // 5, 1)
        higher = here._replace(rank=min(here.rank + jump, self.most))
        yield higher
        if step > 1 and "gamma" in self.free and higher != here:  # more freedom needs more penalty
            yield higher._replace(gamma=here.gamma + 1)
        yield here._replace(rank=max(here.rank - jump, (here.rank + 1) // 2))

    def _try_each(self, candidates: Iterable[Candidate]) -> bool:
        return sum(self._try(candidate) for candidate in candidates) > 0

    def _admit_side(self) -> bool:
        without = self.best
        for lam in (-6, -3, 0):
            self._try(without.candidate._replace(lam=lam))
        # Where the entries alone support only a very low rank, Y may support a higher one.
        if self.given.rank is None and without.candidate.rank <= _FIRST_RANK:
            rank = min(_WIDTHS[0], self.most)
            self._try(without.candidate._replace(rank=rank, lam=0, gamma=-2))
        gains = without.losses - self.best.losses
        if gains.sum() <= max(
            2 * np.sqrt(len(gains)) * gains.std(), 3 * _GAIN * without.losses.sum()
        ):
            self.best = without
        return self.best is not without

    def _try(self, candidate: Candidate) -> bool:
        if candidate in self.seen:
            return False
        score = self._score(candidate, self.best)
        complete = len(score.attempts) == len(self.folds)
        needed = 1 - _GAIN * (3 if candidate.rank > self.best.candidate.rank else 1)
        better = complete and score.losses.sum() < needed * self.best.losses.sum()
        self.best = score if better else self.best
        return better

    def _score(self, candidate: Candidate, rival: Score | None) -> Score:
        self.seen.add(candidate)
        settings, attempts, losses = self.settings(candidate), [], np.zeros(0)
        warm = rival is not None and self.solver.general and candidate[:2] == rival.candidate[:2]
        for i, (fold, weights) in enumerate(zip(self.folds, self.weights, strict=True)):
            start = rival.attempts[i].factors if warm and rival is not None else None
            attempts.append(fold.fit(settings, self._width(candidate.rank), start))
            found = np.nan_to_num(weights * attempts[-1].errors ** 2, nan=np.inf, posinf=np.inf)
            losses = np.concatenate([losses, found])
            if rival is not None and losses.sum() > _HOPELESS * rival.losses[: len(losses)].sum():
                break
        total = losses.sum()
        if rival is not None and (so_far := rival.losses[: len(losses)].sum()) > 0:
            total *= rival.losses.sum() / so_far  # estimates the folds that were skipped
        loss = float(np.sqrt(total / (sum(weights.sum() for weights in self.weights) or 1)))
        numbers = float(settings.lam), float(settings.gamma)
        self.path.append(
            Trial(loss, candidate.rank, *numbers, *candidate.structure, float(settings.shrinkage))
        )
        self.bar.set_postfix_str(f"rank={candidate.rank}, held-out RMSE={loss:.4g}", refresh=False)
        self.bar.update()
        return Score(candidate, attempts, losses)

    def _width(self, rank: int) -> int:
        if self.given.rank is not None or not self.solver.general:
            return rank
        return min(next(width for width in _WIDTHS if width >= rank), self.most)
