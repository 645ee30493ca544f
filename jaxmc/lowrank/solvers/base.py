"""What the shared loop asks of a method."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.layout import Layout
from jaxmc.lowrank.problem import Problem
from jaxmc.runtime.array_types import NxK, PyTree


class History(NamedTuple):
    """The measures of each iteration. Methods other than ADMM have primal residuals of zero."""

    objective: Array
    projection_residual: Array  # ‖Z − PZ‖ / ‖U‖
    copy_residual: Array  # ‖Z − U‖ / ‖U‖
    stationarity: Array  # relative; what else the method holds against `tol`

    @classmethod
    def plain(cls, objective: Array, stationarity: Array) -> "History":
        return cls(objective, jnp.zeros_like(objective), jnp.zeros_like(objective), stationarity)

    @property
    def admm_step(self) -> Array:
        """Whether each step was ADMM's own: neither a plain ALS step, nor one that was dropped."""
        return self.projection_residual > 0


class ADMMState(NamedTuple):
    """ADMM's variables besides U and V, each n × k. The projection is P = MMᵀ."""

    M: NxK
    Z: NxK
    Phi: NxK
    Psi: NxK


def check_positive(**settings: float) -> None:
    for name, value in settings.items():
        if not 0 < value < float("inf"):
            raise ValueError(f"{name} must be a positive number, but is {value!r}.")


@dataclass(frozen=True, kw_only=True)
class Solver(ABC):
    """A method and its settings. Its `state` is any pytree of arrays with fixed shapes."""

    name: ClassVar[str]
    # Whether it reaches the objective's optimum, with weights, offsets and gaps in Y. Only then
    # does the implicit derivative apply.
    general: ClassVar[bool] = False
    # Whether Y shapes the answer, and which of the problem's penalties do.
    uses_side: ClassVar[bool] = True
    penalties: ClassVar[tuple[str, ...]] = ("lam", "gamma")

    max_iter: int = 1000
    tol: float = 1e-4

    def check(self, problem: Problem) -> None:  # noqa: B027
        """Raise if the method cannot take this problem. Only shapes are known here."""

    @abstractmethod
    def start(self, problem: Problem, layout: Layout, probe: Array, init: Factors | None) -> PyTree:
        """The first state. `probe` is the only randomness: n × min(k + 5, n, m) normal draws."""

    @abstractmethod
    def step(self, problem: Problem, layout: Layout, state: PyTree) -> tuple[PyTree, History]:
        """One iteration and its measures."""

    @abstractmethod
    def result(self, problem: Problem, state: PyTree) -> tuple[Factors, ADMMState | None]:
        """The answer that a state stands for."""

    def resume(self, state: PyTree, split: ADMMState) -> PyTree:
        """The first state, given also the `state` of an `init` that this method fitted."""
        return state

    def error(self, state: PyTree, measures: History) -> Array:
        """The loop stops when this is below `tol`."""
        return measures.stationarity

    def starting(self, state: PyTree) -> Array | bool:
        """True while steps still belong to the start, and so are neither counted nor recorded."""
        return False
