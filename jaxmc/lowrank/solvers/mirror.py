"""A fit with side information on the columns alone is the paper's problem for Aᵀ."""

from dataclasses import dataclass

from jax import Array

from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.layout import Layout
from jaxmc.lowrank.problem import Problem
from jaxmc.lowrank.solvers.base import History, Solver
from jaxmc.runtime.array_types import PyTree


@dataclass(frozen=True, kw_only=True)
class Mirrored(Solver):
    """Runs another method on the transpose. The probe then has a row for each column of A."""

    general = True

    inner: Solver

    def start(self, problem: Problem, layout: Layout, probe: Array, init: Factors | None) -> PyTree:
        return self.inner.start(problem.mirrored, layout.mirrored, probe, init and init.mirrored)

    def step(self, problem: Problem, layout: Layout, state: PyTree) -> tuple[PyTree, History]:
        return self.inner.step(problem.mirrored, layout.mirrored, state)

    def result(self, problem: Problem, state: PyTree) -> tuple[Factors, None]:
        return self.inner.result(problem.mirrored, state)[0].mirrored, None

    def error(self, state: PyTree, measures: History) -> Array:
        return self.inner.error(state, measures)

    def starting(self, state: PyTree) -> Array | bool:
        return self.inner.starting(state)
