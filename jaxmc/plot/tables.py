"""Where a table's gaps are, and what its imputed copies put there."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from jaxmc.bayes.posterior.posterior import Posterior
from jaxmc.data.columns.kinds import Column
from jaxmc.data.types import Codes, Id, Matrix
from jaxmc.plot.figures import MOST_PANELS, axes, label, mark_levels, modelled, panels
from jaxmc.tables import read_table
from jaxmc.tables.options import position
from jaxmc.tables.writing import find_gaps

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PATTERNS, _MOST_COLUMNS, _COPIES, _BINS = 20, 30, 5, 15
_GIVEN, _GAP = "lightsteelblue", "firebrick"


def gaps(table: Matrix, *, missing_values: Codes = None, ax: "Axes | None" = None) -> "Axes":
    """The commonest patterns of gaps, a line for each, over the columns that have most gaps."""
    schema = read_table(table, missing_values=missing_values).schema
    mask, ax = find_gaps(table, schema), axes(ax)
    shown = _gappiest(mask, _MOST_COLUMNS) if mask.any() else np.arange(mask.shape[1])
    shown = shown[:_MOST_COLUMNS]
    patterns, counts = np.unique(mask[:, shown], axis=0, return_counts=True)
    common = np.argsort(-counts, kind="stable")[:_MOST_PATTERNS]
    from matplotlib.colors import ListedColormap

    colours = ListedColormap([_GIVEN, _GAP])
    ax.pcolormesh(patterns[common], cmap=colours, vmin=0, vmax=1, edgecolors="white")
    names = [f"{label(schema.modelled[j].name)} ({mask[:, j].mean():.1%})" for j in shown]
    ax.set_xticks(np.arange(len(shown)) + 0.5, names, rotation=90)
    ax.set_yticks(np.arange(len(common)) + 0.5, [f"{count:,}" for count in counts[common]])
    title = f"Gaps, in red. {np.sum(~mask.any(axis=1)):,} of {len(mask):,} rows have none"
    if rare := len(mask) - counts[common].sum():
        title += f"\n{rare:,} rows have rarer patterns"
    ax.set(ylim=(len(common), 0), ylabel="Rows", title=title)
    return ax


def imputed(posterior: Posterior, table: Matrix, *, columns: Sequence[Id] | None = None) -> NDArray:
    """A panel for each column: its observed values, and those of its gaps in five imputed copies.

    `columns` names those to show. None takes the 24 that have most gaps.
    """
    known, mask = modelled(posterior), posterior.gaps(table)
    names = [column.name for column in known]
    shown = _gappiest(mask, MOST_PANELS).tolist()
    if columns is not None:
        asked = [columns] if isinstance(columns, str) else columns
        shown = [names.index(x) if x in names else position("columns", x, names) for x in asked]
    if not shown:
        raise ValueError("The table has no gaps to show.")
    given, copies = posterior._copies(table, _COPIES, seed=0)
    given, values = posterior._by_column(given), np.array([copy[:, shown] for copy in copies])
    grid = panels(len(shown))
    for ax, j, own in zip(grid, shown, values.transpose(2, 0, 1), strict=True):
        _distributions(ax, known[j], given.values[given.cols == j], own[:, mask[:, j]])
        ax.set_title(f"{label(names[j])}: {mask[:, j].sum():,} gaps")
    grid[0].set_ylabel("Share")
    grid[0].legend()
    return grid


def _gappiest(mask: NDArray, most: int) -> NDArray:
    counts = mask.sum(axis=0)
    return np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), most)]


def _distributions(ax: "Axes", column: Column, observed: NDArray, copies: NDArray) -> None:
    """The outermost bins also hold the farthest values, which would squeeze the rest."""
    drawn = [copy[~np.isnan(copy)] for copy in copies]  # A column need not apply in every row.
    if column.levels:
        edges = np.arange(len(column.levels) + 1) - 0.5
        mark_levels(ax, column)
    else:
        ends = [np.quantile(x, [0.005, 0.995]) for x in (observed, np.hstack(drawn)) if x.size]
        low, high = np.min(ends), np.max(ends)
        edges = np.histogram_bin_edges([low, high], _BINS)
        if column.kind == "integer":
            step = np.ceil((high - low + 1) / _BINS)
            edges = np.arange(np.floor(low) - 0.5, high + step, step)

    def shares(values: NDArray) -> NDArray:
        return np.histogram(values.clip(edges[0], edges[-1]), edges)[0] / max(len(values), 1)

    middles = (edges[1:] + edges[:-1]) / 2
    ax.bar(middles, shares(observed), 0.9 * np.diff(edges), color=_GIVEN, label="observed")
    for i, copy in enumerate(drawn):
        style, name = "o" if column.levels else "-", None if i else "imputed"
        ax.plot(middles, shares(copy), style, color=_GAP, alpha=0.5, label=name)
