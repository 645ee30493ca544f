"""The optimisation problem and its objective.

Σ_Ω w (UVᵀ + offsets − A)²  +  λ ‖Y − UB‖²  +  γ ‖UVᵀ‖*  +  shrinkage · ‖offsets‖²

With a weight w₀ for the unobserved cells, the first sum also has w₀ (UVᵀ + offsets)² for each gap.
Side information W on the columns adds the mirror of the second term.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core.axes import M, MxK, N, NxK, Scalar
from jaxmc.core.compiling import compiled
from jaxmc.core.decompositions import nuclear_norm, whitening
from jaxmc.core.entries import Entries, Lines
from jaxmc.core.feasible import Constraints
from jaxmc.core.kernels import Blocks, DenseBlocks, make_blocks, moments
from jaxmc.core.linalg import dot, ratio, squared_norm
from jaxmc.core.room import Used
from jaxmc.core.scaling import Units
from jaxmc.core.side_term import Side, regress


class Factors(NamedTuple):
    """A point of the problem. The offsets are None if the problem has none."""

    U: NxK
    V: MxK
    row_offsets: N | None = None
    col_offsets: M | None = None

    def stacked(self) -> tuple[Array, Array]:
        """Two matrices whose product is UVᵀ plus the offsets."""
        if self.row_offsets is None or self.col_offsets is None:
            return self.U, self.V
        rows, cols = self.row_offsets, self.col_offsets
        return (
            jnp.column_stack([self.U, rows, jnp.ones_like(rows)]),
            jnp.column_stack([self.V, jnp.ones_like(cols), cols]),
        )

    @property
    def mirrored(self) -> "Factors":
        return Factors(self.V, self.U, self.col_offsets, self.row_offsets)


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
    side: Side | None  # already scaled
    lam: Array
    gamma: Array
    offsets: Offsets | None
    active: Array  # k: ones, or zeros for trailing columns of U and V that are to stay zero
    # False promises that `units` change nothing, which saves passes over the entries.
    rescaled: bool = field(default=True, metadata={"static": True})
    # w₀: each gap, and each entry of weight zero, counts as a zero of this weight.
    unobserved: Array | None = None
    col_side: Side | None = None
    col_lam: Array | None = None
    constraints: Constraints = field(default_factory=Constraints)
    # True promises that every cell is an entry of weight one, so that lines share a Gram matrix.
    full: bool = field(default=False, metadata={"static": True})
    used: Used | None = None  # if the arrays are padded

    @property
    def rank(self) -> int:
        return len(self.active)

    @property
    def shape(self) -> tuple[Array | float, Array | float]:
        """Without the padding."""
        if self.used is None:
            return float(self.entries.shape[0]), float(self.entries.shape[1])
        return self.used.rows.astype(self.gamma.dtype), self.used.cols.astype(self.gamma.dtype)

    def in_use(self, axis: int) -> Array:
        """Whether each row, or each column, is more than padding."""
        size = self.entries.shape[axis]
        return jnp.arange(size) < (size if self.used is None else self.used[axis])

    @property
    def mirrored(self) -> "Problem":
        """The problem for Aᵀ, for code that reads the entries only through a mirrored `Layout`."""
        offsets = self.offsets
        return replace(
            self,
            entries=replace(self.entries, shape=self.entries.shape[::-1]),
            side=self.col_side,
            lam=0 * self.lam if self.col_lam is None else self.col_lam,
            col_side=self.side,
            col_lam=self.lam,
            offsets=offsets and offsets._replace(rows=offsets.cols, cols=offsets.rows),
            constraints=self.constraints.mirrored,
            used=self.used and self.used.mirrored,
        )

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
        for problem, factor in (self, factors.U), (self.mirrored, factors.V):
            if problem.side is not None:
                value += problem.lam * problem.side_fit(factor)[1].sum()
        return value + self.gamma * nuclear_norm(factors.U, factors.V)


class Gaps(NamedTuple):
    """The misfit with gaps as zeros is Σ_Ω w a² − 2 Σ_Ω w a x + Σ_Ω (w − w₀) x² + w₀ ‖X‖².

    These blocks hold its third term: values of zero, and weights w − w₀, which may have any sign.
    """

    rows: Blocks
    cols: Blocks
    weight: Array  # of all gaps together


class Layout(NamedTuple):
    """The scaled entries as the kernels read them, and totals that set the problem's scale."""

    rows: Blocks
    cols: Blocks
    count: Array  # type: ignore[assignment]  # entries of positive weight
    weight: Array  # Σ w
    typical: Array  # Σ w² / Σ w
    energy: Array  # Σ w a²
    side_energy: Array  # ‖Y‖²
    col_side_energy: Array
    cells: Array
    gaps: Gaps | None = None
    line_weights: tuple[Array, ...] = ()  # of rows and columns; if constrained or large
    # Under PSD, if each cell has been merged with its mirror image: the misfit that this leaves out
    asymmetry: Array | None = None

    @property
    def mirrored(self) -> "Layout":
        return self._replace(
            rows=self.cols,
            cols=self.rows,
            line_weights=self.line_weights[::-1],
            side_energy=self.col_side_energy,
            col_side_energy=self.side_energy,
            gaps=self.gaps and self.gaps._replace(rows=self.gaps.cols, cols=self.gaps.rows),
        )

    def weighted(self, by_row: bool) -> Blocks:
        """The blocks whose weights make up the lines' own Gram matrices."""
        source = self if self.gaps is None else self.gaps
        return source.rows if by_row else source.cols

    @property
    def density(self) -> Scalar:
        """The mean weight of a cell: the misfit's curvature along a typical direction, halved."""
        weight = self.weight if self.gaps is None else self.weight + self.gaps.weight
        return weight / self.cells

    @property
    def norm(self) -> Scalar:
        """The Frobenius norm of the observed values, whatever the scale of their weights."""
        return jnp.sqrt(ratio(self.energy, self.weight) * self.count)


@compiled()
def lay_out(problem: Problem) -> Layout:
    entries, sides = problem.entries, (problem.side, problem.col_side)
    rows, cols = make_blocks(entries, problem.units if problem.rescaled else None)
    if entries.by_row.weights is None and entries.mesh is None:  # then no long array is needed
        count = weight = jnp.searchsorted(entries.rows, entries.shape[0]).astype(rows.values.dtype)
        typical, energy = jnp.ones_like(count), moments(rows, entries.shape[1])[2].sum()
    else:
        weights = entries.weights
        count, weight = jnp.sum(weights > 0).astype(weights.dtype), weights.sum()
        typical = ratio(squared_norm(weights), weight)
        energy = jnp.sum(rows.values**2 * (1 if rows.weights is None else rows.weights))
    gaps = None if problem.unobserved is None else _gaps(problem, problem.unobserved)
    side_energy, col_side_energy = (0 * count if x is None else jnp.sum(x.values**2) for x in sides)
    energies, (n, m) = (energy, side_energy, col_side_energy), problem.shape
    layout = Layout(
        rows, cols, count, weight, typical, *energies, jnp.asarray(n * m, count.dtype), gaps
    )
    layout = _for_constraints(problem, layout) if problem.constraints else layout
    if not (problem.constraints or entries.large):
        return layout
    sizes = {True: cols.size, False: rows.size}
    totals = tuple(moments(layout.weighted(by_row), size)[0] for by_row, size in sizes.items())
    return layout._replace(line_weights=totals)


def _for_constraints(problem: Problem, layout: Layout) -> Layout:
    rows, cols, asymmetry = layout.rows, layout.cols, None
    if isinstance(rows, DenseBlocks) and isinstance(cols, DenseBlocks) and layout.gaps is None:
        assert rows.weights is not None and cols.weights is not None
        if problem.constraints.symmetric:  # then one pass serves the rows and the columns
            share, apart = (
                ratio(cols.weights, rows.weights + cols.weights),
                cols.values - rows.values,
            )
            asymmetry = jnp.sum(rows.weights * share * apart**2) / 2
            rows = cols = DenseBlocks(
                rows.values + share * apart, (rows.weights + cols.weights) / 2
            )
        if problem.full:
            rows, cols = replace(rows, weights=None), replace(cols, weights=None)
    return layout._replace(rows=rows, cols=cols, asymmetry=asymmetry)


def _gaps(problem: Problem, unobserved: Array) -> Gaps:
    def excess(lines: Lines) -> Lines:
        weights = jnp.ones_like(lines.values) if lines.weights is None else lines.weights
        weights = jnp.where(weights > 0, weights - unobserved, 0)
        return replace(lines, values=jnp.zeros_like(lines.values), weights=weights)

    entries, (n, m) = problem.entries, problem.shape
    by_col = None if entries.by_col is None else excess(entries.by_col)
    blocks = make_blocks(replace(entries, by_row=excess(entries.by_row), by_col=by_col))
    count = jnp.sum(entries.weights > 0).astype(unobserved.dtype)
    return Gaps(*blocks, unobserved * (n * m - count))
