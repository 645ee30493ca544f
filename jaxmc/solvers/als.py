"""Block descent on the objective."""

from dataclasses import dataclass
from typing import ClassVar

from jax import Array

from jaxmc.core.problem import Factors, Layout, Problem
from jaxmc.solvers import continuation
from jaxmc.solvers.base import History, Solver
from jaxmc.solvers.iterate import Iterate, first_iterate, next_iterate, v_step
from jaxmc.solvers.lines import move_rows
from jaxmc.solvers.point import side_term


@dataclass(frozen=True, kw_only=True)
class ALS(Solver):
    """Writes Xα as UB and takes ridge steps in U, V and B. The objective never goes up."""

    name: ClassVar[str] = "als"
    general: ClassVar[bool] = True

    max_iter: int = 3000

    def start(
        self, problem: Problem, layout: Layout, probe: Array, init: Factors | None
    ) -> Iterate:
        return first_iterate(problem, layout, probe, init)

    def step(self, problem: Problem, layout: Layout, state: Iterate) -> tuple[Iterate, History]:
        problem, old = continuation.multiplied(problem, state.multiple), state.point
        rows = move_rows(problem, layout, old.factors, *side_term(problem, old.side))
        state = next_iterate(problem, layout, state, v_step(problem, layout, state, rows))[0]
        return state, History.plain(state.point.objective, state.point.stationarity)

    def result(self, problem: Problem, state: Iterate) -> tuple[Factors, None]:
        return state.point.factors, None

    def starting(self, state: Iterate) -> Array:
        return state.multiple > 1
