"""Block descent on the objective."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.layout import Layout
from jaxmc.lowrank.problem import Problem
from jaxmc.lowrank.solvers.base import History, Solver
from jaxmc.lowrank.steps import continuation
from jaxmc.lowrank.steps.alternating import alternating_step, settled_step
from jaxmc.lowrank.steps.iterate import Iterate, first_iterate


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
        problem = continuation.multiplied(problem, state.multiple)
        return problem.constraint.step(_alternate, problem, layout, state)

    def result(self, problem: Problem, state: Iterate) -> tuple[Factors, None]:
        return state.point.factors, None

    def error(self, state: Iterate, measures: History) -> Array:
        return jnp.maximum(measures.stationarity, measures.copy_residual)

    def starting(self, state: Iterate) -> Array:
        return state.multiple > 1


def _alternate(problem: Problem, layout: Layout, old: Iterate) -> tuple[Iterate, History]:
    return settled_step(problem, layout, old, alternating_step(problem, layout, old))[:2]
