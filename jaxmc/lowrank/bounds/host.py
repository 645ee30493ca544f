"""The problem as float64 NumPy arrays. A certificate should not share the rounding of a fit."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, NDArray

from jaxmc.data.types import Sparse
from jaxmc.lowrank.problem import Problem
from jaxmc.runtime.call_context import is_eager

EPSILON = float(np.finfo(np.float64).eps)


def double(array: ArrayLike) -> NDArray:
    return np.asarray(array, np.float64)


def triangle_of(X: NDArray) -> NDArray:
    """R from X = QR."""
    return np.asarray(np.linalg.qr(X, "r"))


def refuse_tracing(name: str) -> None:
    if not is_eager():
        raise TypeError(f"{name} works in float64 on the host, so not under jit, vmap or grad.")


class HostProblem(NamedTuple):
    rows: NDArray
    cols: NDArray
    values: NDArray
    weights: NDArray  # all positive
    shape: tuple[int, int]
    Y: NDArray  # n d, zero in the gaps; d is zero if there is no Y
    present: NDArray | None
    rank: int
    lam: float
    gamma: float
    unobserved: float = 0.0

    @classmethod
    def of(cls, problem: Problem) -> "HostProblem":
        entries, side = problem.entries, problem.side
        weights = np.asarray(entries.weights)
        kept = weights > 0
        return cls(
            np.asarray(entries.rows)[kept],
            np.asarray(entries.cols)[kept],
            double(np.asarray(problem.targets)[kept]),
            double(weights[kept]),
            entries.shape,
            np.zeros((entries.shape[0], 0)) if side is None else double(side.values),
            None if side is None or side.present is None else np.asarray(side.present),
            problem.rank,
            float(problem.lam),
            float(problem.gamma),
            0.0 if problem.unobserved is None else float(problem.unobserved),
        )

    @property
    def energy(self) -> float:
        """The objective at X = 0."""
        return float(self.weights @ self.values**2 + self.lam * np.sum(self.Y**2))

    def residuals(self, U: NDArray, V: NDArray) -> NDArray:
        """A − UVᵀ at the entries."""
        result = self.values.copy()
        for left, right in zip(U.T, V.T, strict=True):
            result -= left[self.rows] * right[self.cols]
        return result

    def sparse(self, per_entry: NDArray) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array((per_entry, (self.rows, self.cols)), self.shape)

    def descent(self, U: NDArray, V: NDArray) -> Sparse:
        """Minus the misfit's gradient in X = UVᵀ, as an operator: it is sparse plus low-rank."""
        from scipy.sparse.linalg import aslinearoperator as operator

        residuals = self.residuals(U, V)
        at_entries = self.weights * residuals + self.unobserved * (self.values - residuals)
        everywhere = operator(self.unobserved * U) @ operator(V.T)
        return 2 * (operator(self.sparse(at_entries)) - everywhere)

    def side_fit(self, U: NDArray) -> tuple[NDArray, NDArray]:
        """The coefficients B of Y on U, and the residual, which is zero in the gaps."""
        basis, triangle = np.linalg.qr(U)
        if self.present is None:
            coefficients = basis.T @ self.Y
        else:
            fits = zip(self.Y.T, self.present.T, strict=True)
            coefficients = np.column_stack([np.linalg.lstsq(basis[s], y[s])[0] for y, s in fits])
        residual = self.Y - basis @ coefficients
        masked = residual if self.present is None else residual * self.present
        return np.linalg.lstsq(triangle, coefficients)[0], masked

    def completion_cost(self, U: NDArray, V: NDArray) -> float:
        """The misfit plus γ ‖UVᵀ‖*."""
        core = triangle_of(U) @ triangle_of(V).T
        misfit = self.weights @ self.residuals(U, V) ** 2
        return float(misfit + self.gamma * np.linalg.norm(core, "nuc"))

    def side_cost(self, U: NDArray) -> float:
        return float(self.lam * np.sum(self.side_fit(U)[1] ** 2))

    def side_tail(self) -> float:
        """λ Σ σᵢ(Y)² over i > k: the least that the side term can be."""
        return float(self.lam * np.sum(np.linalg.svdvals(self.Y)[self.rank :] ** 2))

    def conjugate(self, D: NDArray) -> tuple[float, float]:
        """⟨D, A⟩ and Σ D² / 4w. The misfit plus ⟨D, X⟩ is never below their difference."""
        return float(np.sum(D * self.values)), float(np.sum(D**2 / self.weights) / 4)
