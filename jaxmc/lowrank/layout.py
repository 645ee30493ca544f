"""A problem's entries as the kernels read them."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc.linalg.dense import ratio
from jaxmc.linalg.entries import SortedEntries
from jaxmc.linalg.kernels import Blocks, make_blocks, moments
from jaxmc.linalg.kernels.dense import DenseBlocks
from jaxmc.linalg.kernels.reweighting import reweighted
from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.problem import Problem
from jaxmc.runtime.array_types import Scalar
from jaxmc.runtime.compiling import compiled


class GapBlocks(NamedTuple):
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
    side_energies: tuple[Array, ...]  # ‖Y‖², and the same for the columns
    cells: Array
    gaps: GapBlocks | None = None
    line_weights: tuple[Array, ...] = ()  # of rows and columns; if constrained or large
    # Under PSD, if each cell has been merged with its mirror image: the misfit that this leaves out
    asymmetry: Array | None = None
    excess: Array | None = None  # what Huber's loss has beside the squares, if they stand for it

    @property
    def mirrored(self) -> "Layout":
        return self._replace(
            rows=self.cols,
            cols=self.rows,
            line_weights=self.line_weights[::-1],
            side_energies=self.side_energies[::-1],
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
    entries, sides = problem.entries, [axis.side for axis in problem.axes]
    rows, cols = make_blocks(entries, problem.units if problem.rescaled else None)
    if entries.by_row.weights is None and entries.mesh is None:  # then no long array is needed
        count = weight = jnp.searchsorted(entries.rows, entries.shape[0]).astype(rows.values.dtype)
        typical, energy = jnp.ones_like(count), moments(rows, entries.shape[1])[2].sum()
    else:
        weights = entries.weights
        count, weight = jnp.sum(weights > 0).astype(weights.dtype), weights.sum()
        typical = jnp.vdot(weights, ratio(weights, weight))
        energy = jnp.sum(rows.values**2 * (1 if rows.weights is None else rows.weights))
    gaps = None if problem.unobserved is None else _gaps(problem, problem.unobserved)
    energies = tuple(0 * count if x is None else jnp.sum(x.values**2) for x in sides)
    cells = jnp.asarray(problem.shape[0] * problem.shape[1], count.dtype)
    layout = Layout(rows, cols, count, weight, typical, energy, energies, cells, gaps)
    layout = problem.constraint.laid_out(layout) if problem.delta is None else layout
    if problem.full and gaps is None and all(isinstance(x, DenseBlocks) for x in (rows, cols)):
        layout = layout._replace(
            rows=replace(layout.rows, weights=None), cols=replace(layout.cols, weights=None)
        )
    if not (problem.constraint or entries.large):
        return layout
    sizes = {True: cols.size, False: rows.size}
    totals = tuple(moments(layout.weighted(by_row), size)[0] for by_row, size in sizes.items())
    return layout._replace(line_weights=totals)


def at_factors(problem: Problem, layout: Layout, factors: Factors) -> Layout:
    """With the weights under which the squares stand for Huber's loss near these factors."""
    if problem.delta is None:
        return layout
    left, right = factors.stacked()
    rows, excess = reweighted(layout.rows, left, right, problem.delta, by_row=True)
    cols, _ = reweighted(layout.cols, right, left, problem.delta, by_row=False)
    return layout._replace(rows=rows, cols=cols, excess=excess)


def at_zero(problem: Problem, layout: Layout) -> Layout:
    """For a start. At full weight a wild cell would draw a factor to itself, and could keep it."""
    zeros = (jnp.zeros((size, 1), layout.count.dtype) for size in problem.entries.shape)
    return at_factors(problem, layout, Factors(*zeros))


def _gaps(problem: Problem, unobserved: Array) -> GapBlocks:
    def excess(lines: SortedEntries) -> SortedEntries:
        weights = jnp.ones_like(lines.values) if lines.weights is None else lines.weights
        weights = jnp.where(weights > 0, weights - unobserved, 0)
        return replace(lines, values=jnp.zeros_like(lines.values), weights=weights)

    entries, (n, m) = problem.entries, problem.shape
    by_col = None if entries.by_col is None else excess(entries.by_col)
    blocks = make_blocks(replace(entries, by_row=excess(entries.by_row), by_col=by_col))
    count = jnp.sum(entries.weights > 0).astype(unobserved.dtype)
    return GapBlocks(*blocks, unobserved * (n * m - count))
