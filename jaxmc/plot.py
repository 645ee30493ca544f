"""Plots of a fit, with the `plot` extra. Each draws on `ax`, or on new axes, and returns them."""

from typing import TYPE_CHECKING

import numpy as np

from jaxmc.answers.positions import id_column
from jaxmc.bayes.posterior.posterior import Posterior
from jaxmc.data.extras import require
from jaxmc.data.labels import Labels
from jaxmc.data.triplets import Triplets
from jaxmc.lowrank.model.model import Model, check_model
from jaxmc.observed import Input, checked_triplets

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["calibration", "convergence", "held_out", "tuning_path"]

_MOST_POINTS = 5000  # Past this many, points hide one another and their density is drawn.


def convergence(model: Model, *, ax: "Axes | None" = None) -> "Axes":
    """The measures of each iteration, and how far its objective was above the best one."""
    check_model(model)
    count = int(model.iterations)
    objective, *measures = (np.asarray(line, np.float64)[:count] for line in model.history)
    best, names = (
        objective.min(initial=np.inf),
        ("projection residual", "copy residual", "stationarity"),
    )
    lines = {"objective above its best": (objective - best) / (abs(best) or 1)}
    lines |= zip(names, measures, strict=True)
    ax = _axes(ax)
    for label, line in lines.items():
        if (line > 0).any():  # Zeros have no place on a logarithmic axis.
            ax.plot(np.arange(1, count + 1), np.where(line > 0, line, np.nan), ".-", label=label)
    if model.tol > 0:
        ax.axhline(float(model.tol), color="grey", linestyle=":", label="tol")
    outcome = "converged" if model.converged else "stopped"
    title = f"{model.description.solver.name} {outcome} after {count} iterations"
    ax.set(xlabel="Iteration", ylabel="Relative size", yscale="log", title=title)
    ax.locator_params(axis="x", integer=True)
    if ax.lines:
        ax.legend()
    return ax


def tuning_path(result: object, *, ax: "Axes | None" = None) -> "Axes":
    """The held-out loss of each trial, for a model with automatic settings or a `tune` result."""
    path = getattr(result.validation if isinstance(result, Model) else result, "path", None)
    if not path or isinstance(path, str):
        raise ValueError(
            "result has no tuning path. Pass the result of jaxmc.tune, or a model that was fitted "
            "with rank, lam or gamma left out."
        )
    losses, ranks = np.array([t.loss for t in path]), np.array([t.rank for t in path])
    losses = np.where(np.isfinite(losses), losses, np.nan)
    steps, ax = np.arange(1, len(path) + 1), _axes(ax)
    ax.step(steps, np.fmin.accumulate(losses), where="post", color="grey", label="best so far")
    for rank in np.unique(ranks):
        ax.plot(steps[ranks == rank], losses[ranks == rank], "o", label=f"rank {rank}")
    best = path[int(np.nanargmin(losses))]
    title = f"Lowest at rank {best.rank}, λ = {best.lam:.3g}, γ = {best.gamma:.3g}"
    wide = 0 < 10 * best.loss < np.nanmax(losses)
    ax.set(xlabel="Trial", ylabel="Held-out loss", yscale="log" if wide else "linear", title=title)
    ax.locator_params(axis="x", integer=True)
    ax.legend(ncols=1 + len(set(ranks)) // 6)
    return ax


def calibration(posterior: Posterior, held_out: Input, *, ax: "Axes | None" = None) -> "Axes":
    """The share of held-out entries that the intervals of each level hold."""
    if not isinstance(posterior, Posterior):
        raise TypeError(
            f"posterior must be from jaxmc.sample, but is a {type(posterior).__name__}."
        )
    given, rows, cols = _held(posterior, held_out)
    ordered = posterior.links.levels[cols] == 0
    if not ordered.any():
        raise ValueError("held_out has only categories, which have no intervals.")
    chosen = np.random.default_rng(0).permutation(np.flatnonzero(ordered))[:_MOST_POINTS]
    levels, actual = np.append(np.arange(1, 10) / 10, [0.95, 0.99]), given.values[chosen]
    ends = (posterior._interval_at(rows[chosen], cols[chosen], level) for level in levels)
    shares = [np.mean((low <= actual) & (actual <= high)) for low, high in ends]
    ax = _axes(ax)
    ax.plot(levels, shares, "o-")
    ax.axline((0, 0), slope=1, color="grey", linestyle=":")
    title = f"90% intervals hold {shares[8]:.1%} of {len(chosen):,} entries"
    ax.set(xlabel="Level", ylabel="Share of entries held", xlim=(0, 1), ylim=(0, 1), title=title)
    return ax


def held_out(model: Model | Posterior, held_out: Input, *, ax: "Axes | None" = None) -> "Axes":
    """Predictions against entries that the fit did not see, in any form that `observe` takes."""
    if not isinstance(model, Posterior):
        check_model(model)
    given, rows, cols = _held(model, held_out)
    actual, predicted = given.values, np.asarray(model.predict_at(rows, cols), np.float64)
    ax = _axes(ax)
    if len(actual) > _MOST_POINTS:
        cells = ax.hexbin(actual, predicted, gridsize=50, bins="log", mincnt=1)
        ax.figure.colorbar(cells, ax=ax, label="Entries")
    else:
        ax.scatter(actual, predicted, s=10, alpha=0.5, linewidths=0)
    ax.axline((float(actual.mean()),) * 2, slope=1, color="grey", linestyle=":")
    rmse = np.sqrt(np.average((predicted - actual) ** 2, weights=given.weights))
    title = f"RMSE {rmse:.4g} on {len(actual):,} entries"
    ax.set(xlabel="Held-out value", ylabel="Prediction", title=title)
    return ax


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


def _axes(ax: "Axes | None") -> "Axes":
    return ax or require("matplotlib.pyplot", "matplotlib").subplots(layout="constrained")[1]
