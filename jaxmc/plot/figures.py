"""New axes, and the user's names on them."""

from typing import TYPE_CHECKING

from numpy.typing import NDArray

from jaxmc.bayes.posterior.posterior import Posterior
from jaxmc.data.columns.kinds import Column
from jaxmc.data.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_PANELS = 24
_LONGEST_LABEL, _MOST_TICKS = 24, 15


def axes(ax: "Axes | None") -> "Axes":
    return ax or require("matplotlib.pyplot", "matplotlib").subplots(layout="constrained")[1]


def panels(count: int) -> NDArray:
    """So many axes on a new figure, up to four in a row."""
    down = -(-count // 4)
    across = -(-count // down)
    _, grid = require("matplotlib.pyplot", "matplotlib").subplots(
        down, across, figsize=(3.2 * across, 2.8 * down), squeeze=False, layout="constrained"
    )
    for spare in grid.flat[count:]:
        spare.remove()
    return grid.flat[:count]


def label(name: object) -> str:
    """Short, and safe from being read as a formula."""
    text = f"{name:g}" if isinstance(name, float) else str(name)
    text = text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"
    return text.replace("$", r"\$")


def mark_levels(ax: "Axes", column: Column, both: bool = False) -> None:
    """Name the levels along x, or along both axes."""
    places = range(0, len(column.levels), 1 + len(column.levels) // _MOST_TICKS)
    names = [label(column.levels[i]) for i in places]
    ax.set_xticks(places, names, rotation=40, ha="right", rotation_mode="anchor")
    if both:
        ax.set_yticks(places, names)


def check_posterior(posterior: Posterior) -> None:
    if not isinstance(posterior, Posterior):
        raise TypeError(
            f"posterior must be from jaxmc.sample, but is a {type(posterior).__name__}."
        )


def modelled(posterior: Posterior) -> list[Column]:
    check_posterior(posterior)
    return [column for column in posterior.columns if column.kind != "skip"]
