"""The optimisation problem and its objective.

Σ_Ω w (UVᵀ + offsets − A)²  +  λ ‖Y − UB‖²  +  γ ‖UVᵀ‖*  +  shrinkage · ‖offsets‖²

With a weight w₀ for the unobserved cells, the first sum also has w₀ (UVᵀ + offsets)² for each gap.
Side information W on the columns adds the mirror of the second term.
With a δ, the first sum has Huber's loss in place of the square.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.linalg.decompositions import nuclear_norm, whitening
from jaxmc.linalg.dense import dot, squared_norm
from jaxmc.linalg.entries import Entries
from jaxmc.linalg.kernels.reweighting import huber
from jaxmc.linalg.units import Units
from jaxmc.lowrank.axes import Axis
from jaxmc.lowrank.constraints.base import Constraint
from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.side_term import Side, regress


class Offsets(NamedTuple):
    shrinkage: Array
    rows: Array  # one if the rows have offsets, else zero
    cols: Array  # the same for the columns


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """Data and penalties. All that a search varies is a leaf, so a search compiles once."""

    entries: Entries  # in the user's units
    units: Units
    axes: tuple[Axis, Axis]
    constraint: Constraint
    gamma: Array
    offsets: Offsets | None
    active: Array  # k: ones, or zeros for trailing columns of U and V that are to stay zero
    # False promises that `units` change nothing, which saves passes over the entries.
    rescaled: bool = field(default=True, metadata={"static": True})
    # w₀: each gap, and each entry of weight zero, counts as a zero of this weight.
    unobserved: Array | None = None
    # True promises that every cell is an entry of weight one, so that lines share a Gram matrix.
    full: bool = field(default=False, metadata={"static": True})
    delta: Array | None = None  # m: where each column's loss turns linear, in the scaled units

    @property
    def rank(self) -> int:
        return len(self.active)

    @property
    def side(self) -> Side | None:
        """The paper's Y."""
        return self.axes[0].side

    @property
    def lam(self) -> Array:
        return self.axes[0].weight

    @property
    def shape(self) -> tuple[Array | float, ...]:
        """Without the padding."""
        return tuple(
            float(size) if axis.used is None else axis.used.lines.astype(self.gamma.dtype)
            for axis, size in zip(self.axes, self.entries.shape, strict=True)
        )

    def in_use(self, axis: int) -> Array:
        """Whether each row, or each column, is more than padding."""
        size, used = self.entries.shape[axis], self.axes[axis].used
        return jnp.arange(size) < (size if used is None else used.lines)

    def with_weights(self, weights: Iterable[Any]) -> "Problem":
        rows, cols = (x._replace(weight=w) for x, w in zip(self.axes, weights, strict=True))
        return replace(self, axes=(rows, cols))

    @property
    def mirrored(self) -> "Problem":
        """The problem for Aᵀ, for code that reads the entries only through a mirrored `Layout`."""
        offsets = self.offsets
        return replace(
            self,
            entries=replace(self.entries, shape=self.entries.shape[::-1]),
            axes=self.axes[::-1],
            offsets=offsets and offsets._replace(rows=offsets.cols, cols=offsets.rows),
            constraint=self.constraint.mirrored,
        )

    @property
    def both_ways(self) -> tuple["Problem", "Problem"]:
        """Itself and its mirror image: what is written for the rows then serves each axis."""
        return self, self.mirrored

    def regressors(self, factors: Factors, by_row: bool) -> Array:
        """What the rows (or columns) are regressed on: the other factor, and one for the offset."""
        other = factors.V if by_row else factors.U
        if self.offsets is None:
            return other
        has_offset = self.offsets.rows if by_row else self.offsets.cols
        return jnp.column_stack([other, has_offset * self.in_use(by_row)])

    @property
    def targets(self) -> Array:
        """The scaled value of each entry; zero on the padding."""
        values = self.entries.values
        return self.units.scaled(values, self.entries.cols) if self.rescaled else values

    def misfit(self, factors: Factors) -> Array:
        (left, right), weights = factors.stacked(), self.entries.weights
        fitted = self.entries.product(left, right)
        if self.delta is not None:
            return jnp.sum(weights * huber(self.targets - fitted, self.entries.at_cols(self.delta)))
        value = jnp.sum(weights * (self.targets - fitted) ** 2)
        if self.unobserved is None:
            return value
        left, right = left * self.in_use(0)[:, None], right * self.in_use(1)[:, None]
        everywhere = jnp.vdot(left.T @ left, right.T @ right)
        return value + self.unobserved * (everywhere - jnp.sum((weights > 0) * fitted**2))

    def offset_penalty(self, factors: Factors) -> Array:
        if self.offsets is None:
            return jnp.zeros_like(self.gamma)
        return self.offsets.shrinkage * sum(map(squared_norm, jax.tree.leaves(factors[2:])))

    def side_fit(self, U: Array) -> tuple[Array, Array]:
        """The coefficients B of Y on U, and the squared residual of each column of Y."""
        assert self.side is not None
        change = whitening(U)
        coefficients, residual = regress(self.side, dot(U, change))
        return change @ coefficients, jnp.sum(residual**2, axis=0)

    def objective(self, factors: Factors) -> Array:
        """Its gradient is exact wherever U has full rank, at tied singular values too."""
        value = self.misfit(factors) + self.offset_penalty(factors)
        for problem, factor in zip(self.both_ways, factors[:2], strict=True):
            if problem.side is not None:
                value += problem.lam * problem.side_fit(factor)[1].sum()
        return value + self.gamma * nuclear_norm(factors.U, factors.V)
