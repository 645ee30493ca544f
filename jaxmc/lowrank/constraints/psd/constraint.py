"""The constraint, its checks, its projection and its coordinates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxmc.answers.products import module_for
from jaxmc.data.ids import show
from jaxmc.data.labels import Labels
from jaxmc.data.triplets import Triplets
from jaxmc.linalg.decompositions import balance
from jaxmc.linalg.dense import dot, ratio
from jaxmc.linalg.kernels.dense import DenseBlocks
from jaxmc.linalg.units import Units
from jaxmc.lowrank.constraints.arrays import labelled_numbers
from jaxmc.lowrank.constraints.base import Constraint, FoldInSolver, Traits, report_contradiction
from jaxmc.lowrank.constraints.free import Free
from jaxmc.lowrank.constraints.psd.step import on_diagonal, preconditioner, slope_at, symmetric_step
from jaxmc.lowrank.derivatives.coordinates import FactorCoordinates
from jaxmc.lowrank.derivatives.curvature import Curvature
from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.layout import Layout
from jaxmc.lowrank.problem import Problem
from jaxmc.lowrank.solvers.base import History
from jaxmc.lowrank.steps.alternating import settled_step
from jaxmc.lowrank.steps.iterate import Iterate
from jaxmc.lowrank.steps.point import Point
from jaxmc.runtime.array_types import Either
from jaxmc.runtime.call_context import is_traced

_ROUNDING = 1e-5  # of the largest cell: a difference that is no contradiction


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class PSD(Constraint):
    """A is square, and X = UUᵀ is symmetric and positive semidefinite.

    Args:
        diagonal: X's diagonal: one number, or one for each row with NaN where it is free. With 1,
            X is a correlation matrix.
    """

    traits: ClassVar = Traits(rotates=True, symmetric=True)

    diagonal: Any = None

    def checked(self, labels: tuple[Labels, Labels], dtype: np.dtype) -> "PSD":
        rows, cols = labels
        if len(rows) != len(cols):
            raise ValueError(f"PSD needs a square matrix, but A is {len(rows)} × {len(cols)}.")
        names = [list(map(str, x.ids)) for x in labels if not x.positional]
        if len(names) == 2 and names[0] != names[1] and set(names[0]) & set(names[1]):
            raise ValueError(
                f"PSD needs the same ids in the same order on both axes, but A has the rows "
                f"{show(rows.ids, 3)} and the columns {show(cols.ids, 3)}. Reindex it."
            )
        if self.diagonal is None:
            return self
        diagonal = labelled_numbers(self.diagonal, "PSD's diagonal", rows, "row", np.nan, dtype)
        if diagonal.shape not in ((), (len(rows),)):
            raise ValueError(
                f"PSD's diagonal has shape {diagonal.shape}, but must be one number, or one for "
                f"each of the {len(rows)} rows."
            )
        if not is_traced(diagonal) and (diagonal < 0).any():
            raise ValueError(f"PSD's diagonal cannot be negative, but has {np.nanmin(diagonal):g}.")
        return PSD(diagonal)

    def scaled(self, shape: tuple[int, int], units: Units) -> "PSD":
        return self if self.diagonal is None else PSD(jnp.broadcast_to(self.diagonal, shape[:1]))

    def laid_out(self, layout: Layout) -> Layout:
        """Dense cells are merged with their mirror images, so that one pass serves both axes."""
        rows, cols = layout.rows, layout.cols
        if not (isinstance(rows, DenseBlocks) and isinstance(cols, DenseBlocks)) or layout.gaps:
            return layout
        assert rows.weights is not None and cols.weights is not None
        share, apart = ratio(cols.weights, rows.weights + cols.weights), cols.values - rows.values
        merged = DenseBlocks(rows.values + share * apart, (rows.weights + cols.weights) / 2)
        asymmetry = jnp.sum(rows.weights * share * apart**2) / 2
        return layout._replace(rows=merged, cols=merged, asymmetry=asymmetry)

    def entered(self, start: Factors) -> Factors:
        """A singular pair of opposite signs belongs to a negative eigenvalue, and is made small."""
        U, V = balance(start.U, start.V)
        return self.project(Factors((U + V) / 2 + (U - V) / 200, V))

    def project(self, factors: Factors) -> Factors:
        U = on_diagonal(factors.U, self.diagonal)
        return Factors(U, U)

    def step(
        self, alternate: Callable[..., Any], problem: Problem, layout: Layout, old: Iterate
    ) -> tuple[Iterate, History]:
        return settled_step(problem, layout, old, symmetric_step(problem, layout, old))[:2]

    def fixed_norm(self) -> Array | None:
        return None if self.diagonal is None else jnp.nansum(self.diagonal)

    def coordinates(self, problem: Problem, layout: Layout, point: Point) -> Curvature:
        return SymmetricCoordinates(problem, layout, point)

    def fold_in_solver(self, axis: int, others: NDArray, units: Units, count: int) -> FoldInSolver:
        """Only a diagonal that holds for every row holds for new ones."""
        if self.diagonal is None or np.ndim(self.diagonal) or np.isnan(self.diagonal):
            return Free().fold_in_solver(axis, others, units, count)
        length, offset = float(self.diagonal) ** 0.5, ((0, 0), (0, 1))
        return lambda H, rhs, _: np.pad(_on_sphere(H[:, :-1, :-1], rhs[:, :-1], length), offset)

    def reconciled(
        self, fills: Either, given: Triplets, rows: NDArray | None, model: Any
    ) -> Either:
        """A gap whose mirror image is given takes that value."""
        if rows is None:
            return fills
        xp, m, cells = (
            module_for(fills, given.values),
            fills.shape[1],
            (rows[given.rows], given.cols),
        )
        if is_traced(given.values):  # Then it lists every cell, and its gaps have no weight.
            blank, both = jnp.zeros((m, m), given.values.dtype), (given.values, given.weights)
            values, is_given = (blank.at[cells].set(x).T[rows] for x in both)
            return xp.where(is_given > 0, values, fills)
        table = np.full((m, m), np.nan)
        table[cells] = given.values
        apart = np.abs(table - table.T)
        np.fill_diagonal(
            apart,
            np.abs(
                table.diagonal()
                - (np.nan if self.diagonal is None or is_traced(self) else self.diagonal)
            ),
        )
        is_off = (apart > _ROUNDING * np.abs(given.values).max(initial=0)).any(axis=1)
        report_contradiction("PSD's symmetry or its diagonal", 0, model.row_labels[is_off])
        return xp.where(np.isnan(mirror := table.T[rows]), fills, mirror)

    def grown(self, more: tuple[int, int]) -> "PSD":
        if not np.ndim(self.diagonal):
            return self
        return PSD(np.pad(self.diagonal, (0, more[0]), constant_values=np.nan))


class SymmetricCoordinates(FactorCoordinates):
    """Under PSD: x moves U, and with it V, and the rows are scaled back to the diagonal."""

    def __init__(self, problem: Problem, layout: Layout, point: Point) -> None:
        super().__init__(problem, layout, point)
        self.origin = jnp.zeros_like(point.factors.U)
        slope = slope_at(problem, layout, point.factors.U, point.side)
        self.inverse = preconditioner(problem, layout, point, slope)
        own, other = point.values[:, None], point.values
        stiffness = 2 * layout.density * jnp.minimum(own, other) + problem.gamma
        self.pin = ratio(stiffness, own + other)

    def times(self, x: Array) -> Array:
        """Rotations of U change nothing. A curvature of their own holds them in place."""
        U = self.point.factors.U
        inside = dot(U.T, x)
        return super().times(x) + dot(U, self.pin * (inside - inside.T))

    def factors(self, x: Array, problem: Problem) -> Factors:
        U = self.point.factors.U + x
        return problem.constraint.project(Factors(U, U))

    def precondition(self, x: Array) -> Array:
        return self.inverse(x)


def _on_sphere(hessians: NDArray, rhs: NDArray, length: float) -> NDArray:
    """x = (hessian + ν)⁻¹ rhs, by bisection on ν. The weakest direction makes up any shortfall."""
    values, vectors = np.linalg.eigh(hessians)
    gaps, along = values - values[:, :1], np.einsum("lab,la->lb", vectors, rhs)
    low, high = np.zeros(len(rhs)), np.linalg.norm(rhs, axis=1) / (length or 1e-100) + 1e-100
    for _ in range(60):
        middle = (low + high) / 2
        too_long = np.linalg.norm(along / (gaps + middle[:, None]), axis=1) > length
        low, high = np.where(too_long, middle, low), np.where(too_long, high, middle)
    x = along / (gaps + high[:, None])
    x[:, 0] = np.copysign(np.maximum(length**2 - np.sum(x[:, 1:] ** 2, axis=1), 0) ** 0.5, x[:, 0])
    return np.einsum("lab,lb->la", vectors, x)
