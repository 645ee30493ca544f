"""Iterative-SVD (Troyanskaya et al. 2001)."""

from dataclasses import dataclass
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxmc.lowrank.baselines.imputing import Imputing, ImputingState
from jaxmc.lowrank.problem import Problem


@dataclass(frozen=True, kw_only=True)
class IterativeSVD(Imputing):
    """X ← the best rank-k approximation of P_Ω(A) + P_Ω⊥(X). Y, λ and γ are ignored.

    It minimises Σ_Ω (X − A)² with no penalty. Without `accelerate`, the rank goes 1, 2, 4, … k.

    Unlike fancyimpute, which the paper ran, it does not copy the observed cells into X, and it
    measures the change over all of X. Like fancyimpute it starts from zeros and reads the SVD; the
    paper describes row means and a regression for each cell, which have the same fixed points.
    """

    name: ClassVar[str] = "iterative_svd"
    penalties: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def published(cls) -> Self:
        """The settings of fancyimpute 0.7.0, which the paper ran. It tests the squared change."""
        return cls(accelerate=False, power_steps=4, max_iter=200, tol=1e-5**0.5)

    def shrink(
        self, problem: Problem, state: ImputingState, values: Array
    ) -> tuple[Array, Array | bool]:
        if self.accelerate:
            return values, True
        kept = jnp.arange(problem.rank, dtype=values.dtype) + 0.5 < 2**state.age
        return values * kept, kept[-1]
