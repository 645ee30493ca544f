"""Held-out errors of candidate settings, from quick fits that share compiled code."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxmc.core.observed import from_checked
from jaxmc.core.problem import Factors, Layout, Offsets, Problem, lay_out
from jaxmc.data.triplets import Triplets, select
from jaxmc.fitting.run import Controls, solver_problem
from jaxmc.fitting.tuning.scales import column_moments, weights_of
from jaxmc.inputs.problem import Data, make_probe, scalar
from jaxmc.inputs.settings import Settings
from jaxmc.solvers import ALS, loop

# Held-out error settles long before the objective does.
_TOL, _MAX_ITER = 3e-3, 100


class Fold:
    """One split of the entries, and fits to the part that is kept."""

    def __init__(
        self, data: Data, triplets: Triplets, is_held: NDArray, controls: Controls
    ) -> None:
        kept, self.held = select(triplets, ~is_held), select(triplets, is_held)
        self.data = data._replace(observed=from_checked(kept, data.dtype))
        self.baseline = column_moments(kept)[0][self.held.cols] - self.held.values
        self.density = weights_of(kept).sum() / np.prod(kept.shape, dtype=float)
        # `admm` and `als` have the same optimum, and `als` gets near it sooner.
        quick = Controls(ALS(), _MAX_ITER, _TOL, controls.seed)
        self.controls = quick if controls.solver.general else controls
        self._laid_out: dict[tuple[str, str], tuple[Problem, Layout]] = {}

    def problem(self, settings: Settings) -> tuple[Problem, Layout]:
        """The data under these offsets and this scaling; the other settings are left to `fit`."""
        key = settings.offsets, settings.standardize
        if key not in self._laid_out:
            neutral = Settings(1, 0.0, 1.0, *key, 1.0)
            problem = solver_problem(self.data, neutral, self.controls.solver)[0]
            self._laid_out[key] = problem, lay_out(replace(problem, offsets=None))
        return self._laid_out[key]

    def fit(self, settings: Settings, width: int, start: Factors | None) -> "Attempt":
        """The factors have `width` columns, so that several ranks share compiled code."""
        (problem, layout), solver = self.problem(settings), self.controls.solver
        dtype, max_iter = self.data.dtype, self.controls.max_iter
        offsets = None
        if solver.general:
            flags = settings.shrinkage, settings.offsets == "both", settings.offsets != "none"
            offsets = Offsets(*(scalar(x, dtype) for x in flags))
        problem = replace(
            problem,
            lam=scalar(settings.lam, dtype),
            gamma=scalar(settings.gamma, dtype),
            offsets=offsets,
            active=scalar(np.arange(width) < settings.rank, dtype),
        )
        if start is not None:
            start = jax.device_put(_revived(start, 1e-2 * settings.gamma / self.density))
        probe = make_probe(self.data, width, self.controls.seed)
        run = loop.begin(solver, problem, layout, probe, start, loop.history_room(max_iter))
        limits = scalar(max_iter, np.int32), scalar(self.controls.tol, dtype)
        run = loop.advance(solver, problem, layout, run, *limits)
        factors = jax.device_get(solver.result(problem, run.state)[0])
        return Attempt(factors, self._errors(factors, problem))

    def _errors(self, factors: Factors, problem: Problem) -> NDArray:
        rows, cols = self.held.rows, self.held.cols
        scaled = np.einsum("ek,ek->e", factors.U[rows], factors.V[cols], dtype=np.float64)
        if factors.row_offsets is not None and factors.col_offsets is not None:
            scaled += factors.row_offsets[rows] + factors.col_offsets[cols]
        centre, scale = jax.device_get(problem.units)
        return centre[cols] + scale[cols] * scaled - self.held.values


class Attempt(NamedTuple):
    factors: Factors
    errors: NDArray  # prediction minus truth, for each held-out entry


def _revived(factors: Factors, least: float) -> Factors:
    """Lift singular values near zero, which would take many steps to grow again."""
    values = np.sum(factors.U**2, axis=0)
    lift = np.sqrt(np.maximum(least / np.where(values > 0, values, np.inf), 1)).astype(values.dtype)
    return factors._replace(U=factors.U * lift, V=factors.V * lift)
