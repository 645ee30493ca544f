"""How a fit, a search or the chains went."""

from typing import TYPE_CHECKING

import numpy as np

from jaxmc.bayes.conditionals.vectors import product
from jaxmc.bayes.posterior.posterior import Posterior
from jaxmc.data.ids import plain
from jaxmc.lowrank.model.model import Model, check_model
from jaxmc.plot.figures import axes, label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TRACES, _TRACED_ROWS = 10, 300
_BAND = 6  # standard deviations, from one column's trace to the next


def convergence(model: Model | Posterior, *, ax: "Axes | None" = None) -> "Axes":
    """The measures of each iteration, and how far its objective was above the best one. For a
    posterior, the traces of its chains."""
    if isinstance(model, Posterior):
        return _traces(model, axes(ax))
    check_model(model)
    count = int(model.iterations)
    objective, *measures = (np.asarray(line, np.float64)[:count] for line in model.history)
    best, names = (
        objective.min(initial=np.inf),
        ("projection residual", "copy residual", "stationarity"),
    )
    lines = {"objective above its best": (objective - best) / (abs(best) or 1)}
    lines |= zip(names, measures, strict=True)
    ax = axes(ax)
    for name, line in lines.items():
        if (line > 0).any():  # Zeros have no place on a logarithmic axis.
            ax.plot(np.arange(1, count + 1), np.where(line > 0, line, np.nan), ".-", label=name)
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
    steps, ax = np.arange(1, len(path) + 1), axes(ax)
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


def _traces(posterior: Posterior, ax: "Axes") -> "Axes":
    """A band for each column, least settled first, with a line for each chain.

    A line follows the mean of the column's least certain cells, which stand for its gaps.
    """
    about, stack, found = posterior.description, posterior.stack, posterior.diagnostics
    if about.forgotten:
        raise ValueError("An imputer's posterior has no rows to trace. Call jaxmc.sample.")
    names, rhats = list(map(plain, posterior.col_labels)), found.column_rhat or {}
    order = np.argsort([-rhats.get(name, 1) for name in names], kind="stable")
    shown = order[posterior.links.scale[order] != 0][:_MOST_TRACES]
    rows, cols = slice(None, None, 1 + posterior.shape[0] // _TRACED_ROWS), posterior.links.first
    left, right = product(np.asarray(stack.rows)[:, rows], np.asarray(stack.cols)[:, cols[shown]])
    fitted = left @ right.mT
    for values, nodes in posterior.effects:
        fitted += np.asarray(values)[:, nodes[rows]][..., cols[shown]]
    doubt = fitted.std(axis=0)
    means = fitted.mean(axis=1, where=doubt >= np.quantile(doubt, 0.9, axis=0))
    scores = (means - means.mean(axis=0)) / np.maximum(means.std(axis=0), 1e-30)
    bands = -_BAND * np.arange(len(shown))
    # The stack has each chain's settled draws in turn, and then the rest of each.
    parts = np.split(scores + bands, [about.settled or len(scores)])
    for chain, own in enumerate(zip(*(np.split(x, found.chains) for x in parts), strict=True)):
        ax.plot(np.concatenate(own), color=f"C{chain}", linewidth=1)
    notes = [f" ({rhats[names[j]]:.2f})" if rhats else "" for j in shown]
    ax.set_yticks(bands, [label(names[j]) + note for j, note in zip(shown, notes, strict=True)])
    title = f"{found.chains} chains, which should overlap: R-hat {found.rhat:.2f}"
    ax.set(xlabel="Kept draw", ylabel="Column" + " (R-hat)" * bool(rhats), title=title)
    return ax
