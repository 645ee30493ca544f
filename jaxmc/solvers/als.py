"""Block descent on the objective."""

from dataclasses import dataclass
from typing import ClassVar

from jax import Array

from jaxmc.core.problem import Factors, Layout, Problem
from jaxmc.solvers import sweeps
from jaxmc.solvers.base import History, Solver
from jaxmc.solvers.sweeps import Sweep


@dataclass(frozen=True, kw_only=True)
class ALS(Solver):
    """Writes Xα as UB and takes ridge steps in U, V and B. The objective never goes up."""

    name: ClassVar[str] = "als"
    general: ClassVar[bool] = True

    max_iter: int = 3000

    def start(self, problem: Problem, layout: Layout, probe: Array, init: Factors | None) -> Sweep:
        return sweeps.begin(problem, layout, probe, init)

    def step(self, problem: Problem, layout: Layout, state: Sweep) -> tuple[Sweep, History]:
        problem = sweeps.boosted(problem, state.boost)
        penalty, pull = sweeps.side_penalty(problem, state.point.side)
        rows = sweeps.move_rows(problem, layout, state.point.factors, penalty, pull)
        state = sweeps.complete_sweep(problem, layout, state, rows)[0]
        return state, state.point.measures()

    def result(self, problem: Problem, state: Sweep) -> tuple[Factors, None]:
        return state.point.factors, None

    def starting(self, state: Sweep) -> Array:
        return state.boost > 1
