"""Predictions and intervals beside entries that the fit did not see."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from jaxmc.answers.positions import id_column
from jaxmc.bayes.posterior.posterior import Posterior
from jaxmc.data.columns.kinds import Column
from jaxmc.data.ids import plain
from jaxmc.data.labels import Labels
from jaxmc.data.triplets import Triplets
from jaxmc.lowrank.model.model import Model, check_model
from jaxmc.observed import Input, checked_triplets
from jaxmc.plot.figures import (
    MOST_PANELS,
    axes,
    check_posterior,
    label,
    mark_levels,
    modelled,
    panels,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 5000  # Past this many, points hide one another and their density is drawn.
_UNLIKE = 8  # times a column's spread: that of all entries, at which it shrinks to a dot among them
_ENOUGH = 5  # entries, from which a column has a spread


def calibration(posterior: Posterior, held_out: Input, *, ax: "Axes | None" = None) -> "Axes":
    """The share of held-out entries that the intervals of each level hold."""
    check_posterior(posterior)
    given, rows, cols = _held(posterior, held_out)
    ordered = posterior.links.levels[cols] == 0
    if not ordered.any():
        raise ValueError("held_out has only categories, which have no intervals.")
    chosen = np.random.default_rng(0).permutation(np.flatnonzero(ordered))[:_MOST_POINTS]
    levels, actual = np.append(np.arange(1, 10) / 10, [0.95, 0.99]), given.values[chosen]
    ends = (posterior._interval_at(rows[chosen], cols[chosen], level) for level in levels)
    shares = [np.mean((low <= actual) & (actual <= high)) for low, high in ends]
    ax = axes(ax)
    ax.plot(levels, shares, "o-")
    ax.axline((0, 0), slope=1, color="grey", linestyle=":")
    title = f"90% intervals hold {shares[8]:.1%} of {len(chosen):,} entries"
    ax.set(xlabel="Level", ylabel="Share of entries held", xlim=(0, 1), ylim=(0, 1), title=title)
    return ax


def held_out(
    model: Model | Posterior, held_out: Input, *, ax: "Axes | None" = None
) -> "Axes | NDArray":
    """Predictions against entries that the fit did not see, in any form that `observe` takes.

    Unlike columns get a panel each. On `ax`, or past 24 columns, their numbers share one in
    standard units.
    """
    if isinstance(model, Posterior):
        columns = modelled(model)
    else:
        check_model(model)
        columns = [Column(plain(name), "number") for name in model.col_labels]
    given, rows, cols = _held(model, held_out)
    pairs = np.array([given.values, model.predict_at(rows, cols)], np.float64)
    weights = np.ones(len(cols)) if given.weights is None else given.weights
    is_level = np.array([x.kind == "category" and len(x.levels) > 2 for x in columns])[cols]
    counts = np.bincount(cols)
    means = np.bincount(cols, pairs[0]) / np.maximum(counts, 1)
    spreads = (np.bincount(cols, (pairs[0] - means[cols]) ** 2) / np.maximum(counts, 1)) ** 0.5
    judged, used = spreads[(counts >= _ENOUGH) & (spreads > 0)], np.flatnonzero(counts)
    is_unlike = len(judged) and pairs[0].std() > _UNLIKE * np.quantile(judged, 0.1, method="lower")
    if not (is_unlike or is_level.any()):
        return _scatter(axes(ax), pairs, weights)
    if ax is None and len(used) <= MOST_PANELS:
        for panel, j in zip(grid := panels(len(used)), used, strict=True):
            if columns[j].kind in ("category", "boolean"):
                _confusion(panel, pairs[:, cols == j], columns[j])
            else:
                _scatter(panel, pairs[:, cols == j], weights[cols == j])
                if columns[j].levels:
                    mark_levels(panel, columns[j], both=True)
            panel.set_title(f"{label(columns[j].name)}\n{panel.get_title()}", fontsize="medium")
        return grid
    if not (kept := ~is_level & (spreads[cols] > 0)).any():
        raise ValueError(f"held_out has only categories. Pass at most {MOST_PANELS}, and no ax.")
    ax = _scatter(axes(ax), (pairs - means[cols])[:, kept] / spreads[cols][kept], weights[kept])
    ax.set_xlabel("Held-out value, in standard deviations of its column")
    return ax


def _scatter(ax: "Axes", pairs: NDArray, weights: NDArray) -> "Axes":
    actual, predicted = pairs
    if len(actual) > _MOST_POINTS:
        cells = ax.hexbin(actual, predicted, gridsize=50, bins="log", mincnt=1)
        ax.figure.colorbar(cells, ax=ax, label="Entries")
    else:
        ax.scatter(actual, predicted, s=10, alpha=0.5, linewidths=0)
    ax.axline((float(actual.mean()),) * 2, slope=1, color="grey", linestyle=":")
    rmse = np.sqrt(np.average((predicted - actual) ** 2, weights=weights))
    title = f"RMSE {rmse:.4g} on {len(actual):,} entries"
    ax.set(xlabel="Held-out value", ylabel="Prediction", title=title)
    return ax


def _confusion(ax: "Axes", pairs: NDArray, column: Column) -> None:
    (actual, predicted), edges = pairs.round(), np.arange(len(column.levels) + 1) - 0.5
    ax.hist2d(actual, predicted, edges, cmap="Blues", vmin=0)
    mark_levels(ax, column, both=True)
    title = f"{np.mean(actual != predicted):.0%} of {len(actual):,} missed"
    ax.set(xlabel="Held-out level", ylabel="Prediction", title=title)


def _held(result: Model | Posterior, held_out: Input) -> tuple[Triplets, np.ndarray, np.ndarray]:
    """The entries, and their rows and columns in the result."""
    about = result.description
    if isinstance(result, Posterior):
        given = result._read(held_out)[0]
    else:
        given = checked_triplets(held_out, index=id_column(held_out, about.row_labels))
    rows = _positions(given.row_labels, about.row_labels, "row")[given.rows]
    return given, rows, _positions(given.col_labels, about.col_labels, "column")[given.cols]


def _positions(given: Labels, known: Labels, axis: str) -> np.ndarray:
    if given.positional and len(given) != len(known):
        raise ValueError(f"held_out has {len(given)} {axis}s but the model has {len(known)}.")
    return np.arange(len(known)) if given.positional else known.positions(given.ids, axis)
