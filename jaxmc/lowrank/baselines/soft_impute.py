"""Soft-Impute (Mazumder, Hastie and Tibshirani 2010)."""

from dataclasses import dataclass
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxmc.lowrank.baselines.imputing import Imputing, ImputingState
from jaxmc.lowrank.problem import Problem
from jaxmc.lowrank.solvers.base import check_positive


@dataclass(frozen=True, kw_only=True)
class SoftImpute(Imputing):
    """X ← S_τ(P_Ω(A) + P_Ω⊥(X)), where S_τ lowers each singular value by τ. Y is ignored.

    It minimises Σ_Ω (X − A)² + 2τ ‖X‖* over X of rank at most k. If the answer has a lower rank,
    it solves that convex problem outright.

    Unlike fancyimpute, which the paper ran, it does not copy the observed cells into X, and it
    measures the change over all of X.

    Attributes:
        threshold: τ as a share of σ₁ of the zero-filled A. None takes τ = γ / 2, which makes the
            problem that of `fit` without Y.
    """

    name: ClassVar[str] = "soft_impute"

    threshold: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.threshold is not None:
            check_positive(threshold=self.threshold)

    @classmethod
    def published(cls) -> Self:
        """The settings of fancyimpute 0.7.0, which the paper ran."""
        return cls(threshold=1 / 50, accelerate=False, power_steps=4, max_iter=100, tol=1e-3)

    @property
    def penalties(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("gamma",) if self.threshold is None else ()

    def shrink(self, problem: Problem, state: ImputingState, values: Array) -> tuple[Array, bool]:
        tau = problem.gamma / 2 if self.threshold is None else self.threshold * state.top
        return jnp.maximum(values - tau, 0), True
