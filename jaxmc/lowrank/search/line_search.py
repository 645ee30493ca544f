"""Line searches over the settings, in powers of two of the data's own scales."""

import math

import numpy as np

from jaxmc.lowrank.axes import NAMES
from jaxmc.lowrank.search.trials import Candidate, Preprocessing, Score, Trials, exceeds
from jaxmc.lowrank.solvers.base import Solver

_RANGES = {"gamma": (-17, 4), "shrinkage": (-16, 10), "unobserved": (-12, 0), "delta": (-20, 1)}
_RANGES |= {names.weight: (-20, 10) for names in NAMES}

_GAIN = 1e-3  # the least relative fall in the loss that is worth a move
_ROUND_GAIN = 5e-3  # and that is worth another round
_STEEP = 0.8  # a move that leaves this share of the loss is followed by a longer one
_SETTLED = 0.8  # a round that leaves this share is the last
_MOST_ROUNDS = 5
_SPARSE = 0.05  # with a smaller share of the cells, a higher γ is likely and quicker to fit
_LEEWAY = 1.05  # of the loss without a refit, which a refit at a lower γ usually wins back
_DISPLACING = 1.5  # standard errors by which a less likely structure must win


class Search:
    """Moves `best` from one candidate to a better one. Settings that were given stay fixed."""

    def __init__(self, trials: Trials, solver: Solver, structures: list[Preprocessing]) -> None:
        self.trials, self.structures, given = trials, structures, trials.given
        self.free = {name for name in (*solver.penalties, "rank") if getattr(given, name) is None}
        if given.shrinkage is None and solver.general:
            self.free.add("shrinkage")
        axes = zip(NAMES, trials.folds[0].data.sides, given.weights, strict=True)
        self.sides = [x.weight for x, side, weight in axes if side is not None and weight is None]
        self.sides = self.sides if "lam" in solver.penalties else []
        self.free = self.free - {"lam"} | set(self.sides)
        self.chances: set[tuple[str, int, str]] = set()
        self.best = trials.score(self._first(), None)
        self.totals = {self.best.candidate: self.best.total}

    def begin(self) -> None:
        """A coarse search without Y."""
        self._slide(("gamma",), -1)
        self._slide(("shrinkage",), -2)
        self._other_structures()
        self._lower_rank()

    def finish(self) -> None:
        """Y comes in only if it clearly helps."""
        before = self.best
        for _ in range(_MOST_ROUNDS):
            self._slide(("delta",), -0.5)
            self._admit_sides()
            for name in self.sides:
                self._slide((name,), 1.5)
            self._slide(("gamma",), -0.5)
            self._lower_rank()
            self._nearby_ranks()
            self._wider()
            is_settled, before = self.best.total >= _SETTLED * before.total, self.best
            if not is_settled:
                here = self.best.candidate
                in_use = [name for name in self.sides if getattr(here, name) is not None]
                self._slide(("gamma", *(in_use or ["lam"])), -1)
            # What was chosen at a rough rank and γ, and without Y, may have been wrong.
            self._slide(("shrinkage",), -2)
            self._other_structures()
            if is_settled and not self._has_moved_on(before):
                self._admit_sides()  # which a new scaling may have given another chance
                if not self._has_moved_on(before):
                    break

    def _has_moved_on(self, before: Score) -> bool:
        return not self.best.total >= (1 - _ROUND_GAIN) * before.total

    def _first(self) -> Candidate:
        rank, kept = (
            self.trials.given.rank or self.trials.width(self.trials.least),
            self.trials.folds[0].kept,
        )
        gamma = 0 if len(kept.rows) < _SPARSE * math.prod(kept.shape) else -2
        return Candidate(rank, self.structures[0], None, gamma, 0)

    def _slide(
        self, names: tuple[str, ...], step: float, paces: tuple[int, ...] = (1, 1, 1)
    ) -> None:
        """Move these penalties together for as long as it pays, and then to a parabola's vertex."""
        origin = self.best.candidate
        unused = {name: getattr(origin, name) is None for name in self.sides}
        unused["shrinkage"] = origin.structure[0] == "none"
        if any(name not in self.free or unused.get(name) for name in names):
            return
        line, here = {0.0: self.best.total}, 0.0

        def reach(shift: float) -> bool:
            moved = {
                name: getattr(origin, name) + shift * x
                for name, x in zip(names, paces, strict=False)
            }
            if not all(_RANGES[name][0] <= x <= _RANGES[name][1] for name, x in moved.items()):
                return False
            better = self._try(origin._replace(**moved))
            line[shift] = self.totals[origin._replace(**moved)]
            return better

        for change in (step, -step):
            while reach(here + change):
                steep, here = line[here + change] < _STEEP * line[here], here + change
                change = 2 * np.sign(change) * min(abs(change), 1) if steep else change
            if here:
                break
        if (vertex := _vertex(line, here)) is not None:
            reach(vertex)

    def _other_structures(self) -> None:
        """The offsets first, and then the scaling."""
        for same in (1, 0):
            here = self.best.candidate
            for structure in self.structures:
                if structure[same] == here.structure[same]:
                    self._try(here._replace(structure=structure), patient=not same)

    def _lower_rank(self) -> None:
        """Drop the columns that do little for the held-out entries."""
        if "rank" not in self.free:
            return
        here, totals = self.best.candidate, self.trials.truncated(self.best)
        for allowance, relief in ((_LEEWAY, "gamma" in self.free), (1 + _GAIN, 0)):
            rank = max(1 + int(np.argmax(totals <= allowance * totals.min())), self.trials.least)
            if rank < here.rank and self._try(here._replace(rank=rank, gamma=here.gamma - relief)):
                self._slide(("gamma",), -1)
                return

    def _nearby_ranks(self) -> None:
        """Within the width that is compiled already."""
        for sign in (-1, 1) if "rank" in self.free else ():
            first = here = self.best.candidate
            while True:
                rank = min(here.rank + sign * max(here.rank // 6, 1), self.trials.width(first.rank))
                if rank < self.trials.least or not self._try(
                    here := here._replace(rank=rank), sign > 0
                ):
                    break
            if self.best.candidate != first:
                return

    def _wider(self) -> None:
        """A new width must be compiled, so it is tried only if the residuals have a pattern."""
        while "rank" in self.free and (here := self.best.candidate).rank < self.trials.most:
            width = self.trials.width(here.rank)
            if here.rank < width or self.trials.promise(self.best) < 2 * _GAIN:
                return
            # New columns grow slowly, and many at once may fit only noise.
            most = self.trials.width(width + 1)
            if not self._try(
                here._replace(rank=min(width + max(width // 5, 1), most)), patient=True
            ):
                return
            self._try(self.best.candidate._replace(rank=most), patient=True)
            self._slide(("gamma",), -0.5)
            self._lower_rank()
            self._nearby_ranks()

    def _admit_sides(self) -> None:
        """Side information that was turned down gets another chance at another rank or scaling."""
        for name in self.sides:
            here = self.best.candidate
            chance = name, here.rank, here.structure[1]
            if getattr(here, name) is None and chance not in self.chances:
                self.chances.add(chance)
                self._admit_side(name)

    def _admit_side(self, name: str) -> None:
        """λ is about the ratio of A's noise to Y's, so it starts from what is left of A."""
        without, here = self.best, self.best.candidate
        centre = round(self.trials.noise(without))
        for lam in (centre - 2, centre + 1):
            self._try(here.weighing(name, lam))
        if self.best is without:
            self._try(here.weighing(name, max(centre - 5, _RANGES[name][0])))
        # Where the entries alone support only a low rank, Y may support a higher one.
        if "rank" in self.free and here.rank <= self.trials.widths[0] // 2:
            for rank in (here.rank + 2, self.trials.widths[0]):
                higher = here.weighing(name, centre + 1)._replace(rank=min(rank, self.trials.most))
                self._try(higher._replace(gamma=min(here.gamma, -2)))
        if self.best is not without:
            self._slide(("gamma",), -1)
        self._keep_side_if_clear(without)

    def _keep_side_if_clear(self, without: Score) -> None:
        clear = self.best.total < (1 - 3 * _GAIN) * without.total
        if not (clear and exceeds(without.losses, self.best.losses, 2)):
            self.best = without

    def _try(self, candidate: Candidate, patient: bool = False) -> bool:
        if candidate in self.totals:
            return False
        score = self.trials.score(candidate, self.best, patient)
        self.totals[candidate] = score.total
        if better := self._beats_best(score):
            self.best = score
        return better

    def _beats_best(self, score: Score) -> bool:
        """A tie keeps the rank, which all the entries will support, unless half of it is idle."""
        rank, old = score.candidate.rank, self.best.candidate.rank
        needed = 1 - _GAIN * (1 if rank >= old else 4 if 2 * rank > old else 0)
        if len(score.fits) < len(self.best.fits) or not score.total < needed * self.best.total:
            return False
        # The likelier structures come first, and chance alone must not displace them.
        new, old = (self.structures.index(x.candidate.structure) for x in (score, self.best))
        return new <= old or exceeds(self.best.losses, score.losses, _DISPLACING)


def _vertex(line: dict[float, float], best: float) -> float | None:
    """The least of the parabola through the best point and its neighbours, if it gains enough."""
    x = sorted(line)
    at = x.index(best)
    near = x[max(at - 1, 0) : at + 2]
    if len(near) < 3 or not all(0 < line[point] < np.inf for point in near):
        return None
    square, slope, _ = np.polyfit(np.subtract(near, x[at]), np.log([line[p] for p in near]), 2)
    if square <= 0 or slope**2 / (4 * square) < _GAIN:
        return None
    # On a grid, so that rounding errors, and with them the units, do not show in the settings.
    return x[at] + round(-2 * slope / square) / 4
