"""The paper's figures, from the tables that the experiments return or their CSV files."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from jaxmc.data.extras import require
from jaxmc.experiments.real import FEATURE_PREFIX
from jaxmc.experiments.sweeps import BASE, RESIDUALS
from jaxmc.experiments.timing import SUBPROBLEMS
from jaxmc.experiments.trials import SUBPROBLEM_COLUMNS

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LABELS = {
    "objective": "Objective",
    "error": "Relative ℓ₂ error",
    "side_r2": "Side information R²",
    "fitted_rank": "Fitted rank",
    "seconds": "Time (s)",
    "train_error": "In-sample relative ℓ₂ error",
    "test_error": "Out-of-sample relative ℓ₂ error",
}
_LINEAR = ("side_r2", "fitted_rank")
_MARKERS = "osD^vPX*<>h"
_MOST_FEATURES = 24  # lines in one figure; more would not be legible
_LINEAR_SPAN = 20  # sizes that differ by a larger factor get a logarithmic axis


def sweep_figures(table: "pd.DataFrame") -> dict[str, "Figure"]:
    """The four "panels" of one sweep and, if it ran `admm_paper`, the time of its "subproblems"."""
    if table["sweep"].nunique() != 1:
        raise ValueError(f"table holds the sweeps {set(table['sweep'])}. Select one of them.")
    size = table["sweep"].iloc[0]
    held = ", ".join(f"{name} = {table[name].iloc[0]}" for name in BASE if name != size)
    third = "side_r2" if size in "nd" else "fitted_rank"
    return _comparison(table, size, ("objective", "error", third, "seconds"), held)


def real_figures(table: "pd.DataFrame") -> dict[str, "Figure"]:
    """As `sweep_figures` for `rank_sweep`, with the first method's R² on the "features"."""
    first = table.iloc[0]
    about = f"{first['n']:,} × {first['m']:,} with {first['entries']:,} entries"
    figures = _comparison(table, "k", ("train_error", "test_error", "side_r2", "seconds"), about)
    means = table[table["method"] == first["method"]].groupby("k").mean(numeric_only=True)
    features = means[[name for name in means if name.startswith(FEATURE_PREFIX)]]
    best = features.mean().sort_values(ascending=False).index[:_MOST_FEATURES]
    lines = {"overall": means["side_r2"]} | {n.removeprefix(FEATURE_PREFIX): means[n] for n in best}
    title = f"{first['method']}: R² of each feature"
    figure, (axes,) = _figure(1, 1, _title(title, table), height=6)
    _draw(axes, lines, "k", "R²", log=False)
    axes.lines[0].set(color="black", linewidth=3)
    figure.legend(loc="outside right center", fontsize="small")
    return figures | {"features": figure}


def residual_figure(table: "pd.DataFrame") -> "Figure":
    """The curves of `residual_curves`, a panel for each method."""
    title = ", ".join(f"{name} = {table[name].iloc[0]}" for name in BASE)
    figure, panels = _figure(1, table["method"].nunique(), f"Residuals at {title}")
    labels = ("primal, Z − PZ", "primal, Z − U", "dual, P₂ − P₁P₂")
    for axes, (method, rows) in zip(panels, table.groupby("method", sort=False), strict=True):
        for name, label, style in zip(RESIDUALS, labels, ("-", "--", "-"), strict=True):
            axes.plot(rows["iteration"], rows[name].where(rows[name] > 0), style, label=label)
        axes.set(title=method, xlabel="Iteration", ylabel="Residual", yscale="log")
        axes.locator_params(axis="x", integer=True)
        axes.grid(alpha=0.3)
        axes.legend()
    return figure


def _comparison(
    table: "pd.DataFrame", size: str, metrics: tuple[str, ...], about: str
) -> dict[str, "Figure"]:
    figure, panels = _figure(2, 2, _title(about, table))
    for axes, metric in zip(panels, metrics, strict=True):
        methods = table.groupby("method", sort=False)
        lines = {method: rows.groupby(size)[metric].mean() for method, rows in methods}
        _draw(axes, lines, size, _LABELS[metric], log=metric not in _LINEAR)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    times = table.groupby(size)[list(SUBPROBLEM_COLUMNS)].mean().dropna()
    if times.empty:
        return {"panels": figure}
    parts, (axes,) = _figure(1, 1, _title(f"Algorithm 1, {about}", table))
    lines = {name: times[c] for name, c in zip(SUBPROBLEMS, SUBPROBLEM_COLUMNS, strict=True)}
    _draw(axes, lines, size, "Cumulative time (s)", log=True)
    parts.legend(title="Subproblem", loc="outside right center")
    return {"panels": figure, "subproblems": parts}


def _title(about: str, table: "pd.DataFrame") -> str:
    trials = table["trial"].nunique()
    return f"{about}; {'one trial' if trials == 1 else f'mean of {trials} trials'}"


def _figure(rows: int, cols: int, title: str, height: float = 4) -> tuple["Figure", list["Axes"]]:
    size = (max(5.5 * cols, 8), height * rows)
    figure = require("matplotlib.figure", "matplotlib").Figure(size, layout="constrained")
    figure.suptitle(title)
    return figure, list(figure.subplots(rows, cols, squeeze=False).flat)


def _draw(axes: "Axes", lines: Mapping[str, "pd.Series"], x: str, y: str, log: bool) -> None:
    for i, (label, line) in enumerate(lines.items()):
        # Hollow markers of different shapes keep methods visible where their lines coincide.
        style: Any = {"marker": _MARKERS[i % len(_MARKERS)], "fillstyle": "none", "markersize": 7}
        axes.plot(line.index, line.to_numpy(float), label=str(label).replace("$", r"\$"), **style)
    ticks = sorted({value for line in lines.values() for value in line.index})
    positive = any(0 < value < math.inf for line in lines.values() for value in line)
    axes.set(xlabel=x, ylabel=y, yscale="log" if log and positive else "linear")
    if ticks[-1] > _LINEAR_SPAN * ticks[0]:
        axes.set_xscale("log")
    else:
        axes.set_xticks(ticks)
    axes.grid(alpha=0.3)
