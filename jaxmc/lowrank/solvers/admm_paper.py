"""Algorithm 1 of the paper, as published.

The loop tests after each iteration, not before: the start is feasible, so it would never run. With
duals of ones the signs of the starting SVD matter, so each left vector has a positive sum.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc.linalg.decompositions import qr, svd
from jaxmc.linalg.dense import project_out, ratio, squared_norm
from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.layout import Layout
from jaxmc.lowrank.problem import Problem
from jaxmc.lowrank.solvers.base import ADMMState, History, Solver, check_positive
from jaxmc.lowrank.solvers.updates import (
    leading_eigenvectors,
    update_duals,
    update_u,
    update_v,
    update_z,
)
from jaxmc.lowrank.steps.start import zero_filled_svd
from jaxmc.runtime.array_types import MxK, NxK


class PaperIterate(NamedTuple):
    U: NxK
    V: MxK
    split: ADMMState
    left: Array  # with `spectrum`, the eigendecomposition of λYYᵀ
    spectrum: Array


@dataclass(frozen=True, kw_only=True)
class PaperADMM(Solver):
    """Mixed-Projection ADMM with scalar penalties, a zero-filled SVD start and duals of ones.

    It is here to reproduce the paper, and the defaults are the paper's. It stops when both squared
    primal residuals are below `tol`, which is absolute and says nothing of stationarity.
    """

    name: ClassVar[str] = "admm_paper"

    rho1: float = 10.0
    rho2: float = 10.0
    max_iter: int = 20
    tol: float = 1e-4

    def __post_init__(self) -> None:
        check_positive(rho1=self.rho1, rho2=self.rho2)

    def start(
        self, problem: Problem, layout: Layout, probe: Array, init: Factors | None
    ) -> PaperIterate:
        U, V = zero_filled_svd(problem, layout, probe) if init is None else init[:2]
        left, values, _ = svd(0 * U[:, :1] if problem.side is None else problem.side.values)
        ones = jnp.ones_like(U)
        return PaperIterate(U, V, ADMMState(qr(U)[0], U, ones, ones), left, problem.lam * values**2)

    def resume(self, state: PaperIterate, split: ADMMState) -> PaperIterate:
        return state._replace(split=ADMMState(*(x.astype(state.U.dtype) for x in split)))

    def step(
        self, problem: Problem, layout: Layout, state: PaperIterate
    ) -> tuple[PaperIterate, History]:
        _, Z, Phi, Psi = state.split
        U = update_u(layout.rows, state.V, Z, Psi, problem.gamma, self.rho2)
        M = leading_eigenvectors(state.left, state.spectrum, Z, Phi, self.rho1)
        V = update_v(layout.cols, U, problem.gamma)
        Z = update_z(U, M, Phi, Psi, self.rho1, self.rho2)
        Phi, Psi = update_duals(U, M, Z, Phi, Psi, self.rho1, self.rho2)
        residuals = project_out(M, Z), Z - U, Z - state.split.Z
        sizes = (ratio(jnp.linalg.norm(x), jnp.linalg.norm(U)) for x in residuals)
        state = state._replace(U=U, V=V, split=ADMMState(M, Z, Phi, Psi))
        return state, History(problem.objective(Factors(U, V)), *sizes)

    def result(self, problem: Problem, state: PaperIterate) -> tuple[Factors, ADMMState]:
        return Factors(state.U, state.V), state.split

    def error(self, state: PaperIterate, measures: History) -> Array:
        # The published loop tests before it iterates, and so would stop at its feasible start.
        M, Z, *_ = state.split
        return jnp.maximum(squared_norm(project_out(M, Z)), squared_norm(Z - state.U))
