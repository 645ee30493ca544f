"""Quick fits to a part of the entries. They start from each other, and share compiled code."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from jaxmc.answers.products import on_host
from jaxmc.data.labels import Labels
from jaxmc.data.triplets import Triplets, select
from jaxmc.linalg.units import Units
from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.inputs import FitData, make_probe, scaled_delta
from jaxmc.lowrank.layout import Layout, lay_out
from jaxmc.lowrank.problem import Problem
from jaxmc.lowrank.run import Controls, posed, solver_problem
from jaxmc.lowrank.search.scales import column_moments, natural_scales, weights_of
from jaxmc.lowrank.settings import Settings
from jaxmc.lowrank.solvers import loop
from jaxmc.lowrank.solvers.admm import ADMM
from jaxmc.lowrank.solvers.als import ALS
from jaxmc.lowrank.solvers.base import Solver
from jaxmc.lowrank.steps.iterate import Iterate
from jaxmc.observed import from_checked
from jaxmc.runtime.array_types import PyTree
from jaxmc.runtime.compiling import ahead
from jaxmc.runtime.padded_shape import FEW_CELLS, PaddedShape, widened

# Held-out error settles long before the objective does.
_TOL = 5e-3
_STAGES: tuple[int, ...] = (2, 5, 10, 20, 40)  # iterations after which a trial may be given up
_POWER_STEPS = 6  # enough to tell a pattern in the residuals from noise
_SEEDLING = 1e-2  # the size of a new column, in units of what γ takes off a singular value


def may_pad(solver: Solver, constraints: object) -> bool:
    """A spare row would count in the baselines, and under constraints."""
    return solver.general and not constraints


class FoldFit(NamedTuple):
    """On the host. The columns of the factors are in order of their singular values."""

    factors: PyTree  # `Factors` of NumPy arrays
    units: Units
    delta: NDArray | float | None = None  # as in the settings

    def by_singular_values(self) -> "FoldFit":
        """The same predictions, if a constraint has kept the factors from being in that order."""
        (left, first), (right, second) = map(np.linalg.qr, self.factors[:2])
        turn, values, back = np.linalg.svd(first @ second.T)
        return self._replace(
            factors=self.factors._replace(U=left @ turn * values, V=right @ back.T)
        )

    def pulls(self, entries: Triplets) -> NDArray:
        """Truth minus prediction, as far as the loss heeds it."""
        limits = np.broadcast_to(np.inf if self.delta is None else self.delta, entries.shape[1])
        return np.clip(-self.errors(entries), -limits[entries.cols], limits[entries.cols])

    def terms(self, entries: Triplets) -> NDArray:
        """What each column of the factors adds to the prediction of each entry: [entries, k]."""
        rows, cols = entries.rows, entries.cols
        return self.factors.U[rows] * self.factors.V[cols] * self.units.scale[cols, None]

    def errors(self, entries: Triplets) -> NDArray:
        """Prediction minus truth."""
        (*_, row_offsets, col_offsets), (centre, scale), _ = self
        rows, cols = entries.rows, entries.cols
        errors = self.terms(entries).sum(axis=1, dtype=np.float64) + centre[cols] - entries.values
        return errors + scale[cols] * (row_offsets[rows] + col_offsets[cols])


class Fold:
    """One split of the entries, and fits to the part that is kept."""

    def __init__(
        self, data: FitData, triplets: Triplets, is_held: NDArray, controls: Controls, zeros: bool
    ) -> None:
        """`zeros` says that the gaps count as zeros."""
        self.kept, self.held = select(triplets, ~is_held), select(triplets, is_held)
        padded = may_pad(controls.solver, data.constraints)
        room = PaddedShape.of(triplets.shape, len(triplets.rows)) if padded else None
        observed, cells = from_checked(self.kept, data.dtype, room), math.prod(triplets.shape)
        if not padded and cells <= FEW_CELLS:
            rows = replace(observed.entries.by_row, plan=None)
            observed = replace(
                observed, entries=replace(observed.entries, by_row=rows, by_col=None)
            )
        self.data = data._replace(observed=observed, source=None, padded=padded)
        self.baseline = column_moments(self.kept)[0][self.held.cols] - self.held.values
        self.density = weights_of(self.kept).sum() / cells
        # `admm` and `als` have the same optimum, and `als` gets near it sooner. Without side
        # information they take the same steps, and the final fit can run the search's program.
        is_plain = not data.has_side and not data.constraints
        solver = controls.solver if is_plain and isinstance(controls.solver, ADMM) else ALS()
        quick = Controls(solver, _STAGES[-1], _TOL, controls.seed)
        self.controls = quick if controls.solver.general else controls
        self._neutral_gaps = 1.0 if zeros else None
        self._problems: dict[tuple[str, str], Problem] = {}
        self._laid_out: tuple[object, Layout | None] = None, None

    def problem(self, structure: tuple[str, str]) -> Problem:
        """The data under these offsets and this scaling; the other settings are left to `fit`."""
        if structure not in self._problems:
            neutral = Settings(1, 0.0, 1.0, *structure, 1.0, self._neutral_gaps, 0.0)
            problem = solver_problem(self.data, neutral, self.controls.solver)[0]
            self._problems[structure] = replace(problem, offsets=None, rescaled=True)
        return self._problems[structure]

    def fits(self, settings: Settings, width: int, start: FoldFit | None) -> Iterator[FoldFit]:
        """A fit at its stages. With `width` columns, several ranks share compiled code."""
        structure, solver = (settings.offsets, settings.standardize), self.controls.solver
        problem = self._posed(settings, width)
        (n, m), width = self.kept.shape, problem.rank
        units = Units._make(x[:m] for x in on_host(problem.units))
        probe: PyTree
        # Where gaps are zeros, the SVD of the entries is nearer the optimum than a narrower fit is.
        afresh = bool(settings.unobserved) and not self.data.constraints
        afresh = afresh and (start is None or start.factors.U.shape[1] < width)
        # Under Huber's loss a spare column fits wild cells, and need not be the smallest.
        if settings.delta is not None and start is not None:
            afresh = start.factors.U.any(axis=0).sum() > settings.rank
        if afresh or not solver.general:
            probe = make_probe(self.data, settings.rank, self.controls.seed, width=width)
            init = None
        else:
            probe, init = None, self._start(start, units, settings, width)
        stages = _STAGES if solver.general else (self.controls.max_iter,)
        room, tol = loop.history_length(stages[-1]), self.data.dtype.type(self.controls.tol)
        plain = replace(self.problem(structure), unobserved=problem.unobserved, delta=problem.delta)
        if start is None or start.factors.U.shape[1] != width:
            shapes = ahead(lay_out, plain)
            run = ahead(loop.begin, solver, problem, shapes, probe, init, room)
            ahead(loop.advance, solver, problem, shapes, run, run.iterations, tol)
        key = structure, settings.unobserved, settings.loss
        if key != self._laid_out[0]:
            self._laid_out = key, lay_out(plain)
        layout = self._laid_out[1]
        assert layout is not None
        run = loop.begin(solver, problem, layout, probe, init, room)
        if init is not None and start is None:  # small penalties are reached by continuation
            multiple = natural_scales(self.kept, plain).gamma / (8 * settings.gamma)
            run = run._replace(state=_continued(run.state, tol.dtype.type(max(multiple, 1))))
        for until in np.array(stages, np.int32):
            run = loop.advance(solver, problem, layout, run, until, tol)
            U, V, rows, cols = on_host(solver.result(problem, run.state)[0])
            rows, cols = (
                (0 * U[:, 0], 0 * V[:, 0]) if rows is None or cols is None else (rows, cols)
            )
            yield FoldFit(Factors(U[:n], V[:m], rows[:n], cols[:m]), units, settings.delta)
            if not float(run.error) >= tol:
                return

    def residual_pattern(self, fit: FoldFit, rank: int) -> NDArray:
        """The truncated SVD of the residuals of the kept entries, at the held-out ones."""
        kept, held, scale = self.kept, self.held, fit.units.scale
        residuals = weights_of(kept) * fit.pulls(kept)
        residuals /= np.where(scale > 0, scale, np.inf)[kept.cols]
        R = scipy.sparse.csr_array((residuals, (kept.rows, kept.cols)), kept.shape)
        V = self.draws(kept.col_labels, rank)
        for _ in range(_POWER_STEPS):
            V = np.linalg.qr(R.T @ (R @ V))[0]
        return np.einsum("ek,ek->e", (R @ V)[held.rows], V[held.cols]) * scale[held.cols]

    def draws(self, labels: Labels, count: int) -> NDArray:
        """They follow the labels, so the order of the rows and columns plays no part."""
        rng = np.random.default_rng([self.controls.seed, count])
        return rng.standard_normal((len(labels), count))[labels.ranks()]

    def _posed(self, settings: Settings, width: int) -> Problem:
        """All structures have offsets, switched on or off, so that they share compiled code."""
        number = self.data.dtype.type
        problem = posed(self.problem((settings.offsets, settings.standardize)), settings, width)
        has_offsets = self.controls.solver.general and problem.constraint.traits.offsets
        return replace(
            problem.with_weights(map(number, settings.weights)),
            gamma=number(settings.gamma),
            offsets=problem.offsets if has_offsets else None,
            unobserved=settings.unobserved and number(settings.unobserved),
            delta=scaled_delta(settings.delta, problem.units, self.kept.shape[1]),
        )

    def _start(self, last: FoldFit | None, units: Units, settings: Settings, width: int) -> Factors:
        """The last fit in these units, with small random columns for those that it lacks."""
        n, m = self.kept.shape
        least = _SEEDLING * settings.gamma / (self.density + (settings.unobserved or 0))
        blank = np.zeros((n, 0)), np.zeros((m, 0)), np.zeros(n), np.zeros(m)
        U, V, rows, cols = blank if last is None else _converted(last, units)
        values = np.linalg.norm(U, axis=0) * np.linalg.norm(V, axis=0)
        alive = np.flatnonzero(values)[: settings.rank]  # an idle one may have lain in the padding
        # A singular value near zero would take many steps to grow again.
        lift = np.sqrt(np.maximum(least / values[alive], 1))

        def completed(known: NDArray, labels: Labels) -> NDArray:
            draws = self.draws(labels, settings.rank - len(alive))
            return np.hstack([known[:, alive] * lift, draws * np.sqrt(least / len(labels))])

        U, V = completed(U, self.kept.row_labels), completed(V, self.kept.col_labels)
        rows, cols = rows * (settings.offsets == "both"), cols * (settings.offsets != "none")
        n, m = self.data.observed.entries.shape
        padded = widened(U, n, width), widened(V, m, width), widened(rows, n), widened(cols, m)
        return Factors._make(x.astype(self.data.dtype) for x in padded)


def _continued(state: PyTree, multiple: np.floating) -> PyTree:
    """The state of `als` or `admm`, at this multiple of the penalties."""
    if isinstance(state, Iterate):
        return state._replace(multiple=multiple)  # type: ignore[arg-type]
    return state._replace(iterate=_continued(state.iterate, multiple))


def _converted(last: FoldFit, new: Units) -> tuple[NDArray, ...]:
    """Factors with about the same predictions in other units."""
    (U, V, rows, cols), old, _ = last
    scale = np.where(new.scale > 0, new.scale, np.inf)
    change, shift = old.scale / scale, (old.centre - new.centre) / scale
    typical = change.sum() / (np.count_nonzero(change) or 1)
    return U, V * change[:, None], rows * typical, cols * change + shift
