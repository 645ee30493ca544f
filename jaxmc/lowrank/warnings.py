"""Warnings for fits that run to the end, and are unlikely to be what was wanted."""

import numpy as np

from jaxmc.data.columns.names import names_a_rater_or_item
from jaxmc.data.frames import is_frame
from jaxmc.data.ids import show
from jaxmc.data.messages import Message, Option, SideColumn, Wording, warn
from jaxmc.data.triplets import Triplets
from jaxmc.data.types import Id
from jaxmc.lowrank.axes import NAMES
from jaxmc.lowrank.cold_rows import uninformed
from jaxmc.lowrank.inputs import FitData
from jaxmc.lowrank.model.model import Model
from jaxmc.lowrank.model.records import RankingValidation, Validation
from jaxmc.lowrank.settings import Settings
from jaxmc.lowrank.solvers.base import Solver
from jaxmc.observed import Input
from jaxmc.runtime.call_context import is_traced

_UNLIKE = 100  # times the size of a usual column of Y
_OVERWHELMING = 1e10  # times the sum of A's squares, which is then lost in rounding
_NO_GAIN = 0.99  # of the baseline's RMSE: the best of many trials gains this much by chance


def advise_on_data(A: Input, data: FitData, settings: Settings, solver: Solver) -> None:
    if is_traced(data.observed) or data.observed.entries.mesh is not None:
        return
    entries = data.triplets()
    if settings.unobserved is None and _all_equal(entries):
        warn(
            Message(
                f"Every entry of A is {entries.values[0]:g}, so the fit has nothing to rank by. "
                "For purchases or clicks, pass ",
                Option("unobserved", "auto"),
                ", which counts each gap as a weak zero.",
            )
        )
    if is_frame(A) and (names := _log_columns(entries)):
        call = "jaxmc.Observed.from_long(A, row={!r}, col={!r}, value={!r})".format(*names)
        warn(
            Message(
                "A looks like a log with one line for each entry, but is fitted as a table of "
                f"{entries.shape[1]} columns. Pass ",
                Wording(call, Option("long", names)),
                " instead.",
            )
        )
    unscaled = (
        settings.standardize in (None, "none") and settings.rank and settings.gamma is not None
    )
    if (
        unscaled
        and data.sides[0]
        and solver.uses_side
        and not is_traced(data.sides[0], settings.lam)
    ):
        _advise_on_scale(data, entries, float(settings.lam or 0))


def _advise_on_scale(data: FitData, entries: Triplets, lam: float) -> None:
    side, schema = data.sides[0], data.schemas[0]
    assert side is not None and schema is not None
    Y, values = side.values, entries.values[:: len(entries.values) // 10_000 + 1]
    sizes = np.sqrt(np.einsum("nd,nd->d", Y, Y, dtype=np.float64) / len(Y))
    top, of_a = sizes.argmax(), np.sqrt(np.mean(np.square(values, dtype=np.float64)))
    others = np.sort(sizes[sizes > 0])[:-1]
    usual = others[(len(others) - 1) // 2] if len(others) else 10 * of_a
    outweighs = lam * len(Y) * sizes[top] ** 2 / (len(entries.values) * of_a**2 or np.inf)
    if outweighs > _OVERWHELMING:
        warn(
            Message(
                "The column ",
                SideColumn(schema.names[top]),
                f" of Y has a size of {sizes[top]:.2g}, against {of_a:.2g} for A, so it decides "
                "the model at ",
                Option("lam", float(f"{lam:g}")),
                ". Leave lam and gamma out, or pass ",
                Option("standardize", "both"),
                " and a lam of at most 1.",
            )
        )
    elif sizes[top] > _UNLIKE * usual and outweighs > 1:
        other = f"{usual:.2g} for a usual one" if len(others) else f"{of_a:.2g} for A"
        warn(
            Message(
                "The column ",
                SideColumn(schema.names[top]),
                f" of Y has a size of {sizes[top]:.2g}, against {other}, so it decides the "
                "model. Pass ",
                Option("standardize", "side"),
                ".",
            )
        )


def advise_on_search(validation: Validation | RankingValidation | None, loss: str | None) -> None:
    """Under Huber's loss, the RMSE is that of the wild cells, and says little."""
    if loss == "huber":
        return
    if isinstance(validation, RankingValidation):
        if validation.ndcg <= validation.baseline_ndcg:
            warn(
                f"On held-out entries the fit ranks no better than popularity: its nDCG is "
                f"{validation.ndcg:.3g} against {validation.baseline_ndcg:.3g}. There may be too "
                "few entries in each row and column to tell tastes apart."
            )
    elif validation is not None and validation.rmse > _NO_GAIN * validation.baseline_rmse > 0:
        warn(
            Message(
                "On held-out entries the fit does no better than column means: its RMSE is "
                f"{validation.rmse:.3g} against {validation.baseline_rmse:.3g}. A may have too "
                "few entries or no low-rank pattern. If its values are skewed or have "
                "outliers, fit their logarithm, or use ",
                Wording("jaxmc.complete", "`jaxmc complete` with no fitting flag"),
                ".",
            )
        )


def advise_on_cold_rows(model: Model, data: FitData) -> None:
    for axis, labels in enumerate((model.row_labels, model.col_labels)):
        if len(cold := uninformed(model, data, axis)):
            (line, Y, weight), lam = NAMES[axis], float(f"{model.axes[axis].weight:g}")
            warn(
                Message(
                    "With ",
                    Option(weight, lam),
                    f" at rank {model.rank}, the {line}s that have {Y} and no entries "
                    f"({len(cold):,}: {show(labels[cold], 3)}) learn little or nothing from "
                    f"{Y}. Pass ",
                    Option("cold_rows", True),
                    f" to predict them by a regression on {Y}, or leave ",
                    Option(weight),
                    " out.",
                )
            )


def _all_equal(entries: Triplets) -> bool:
    values, (n, m) = entries.values, entries.shape
    if not 1 < len(values) < n * m or values[0] == 0:
        return False
    return bool((values[:1000] == values[0]).all() and (values == values[0]).all())


def _log_columns(entries: Triplets) -> list[Id]:
    """Two columns of ids and one of values, if a narrow table has them."""

    def holds_ids(j: int) -> bool:
        ids = entries.values[entries.cols == j]
        return len(np.unique(ids)) < len(ids) == entries.shape[0] and not (ids % 1).any()

    if not 3 <= entries.shape[1] <= 6:
        return []
    names = entries.col_labels.ids.tolist()
    ids = [name for j, name in enumerate(names) if names_a_rater_or_item(name) and holds_ids(j)]
    values = [name for name in names if name not in ids[:2]]
    return [*ids[:2], values[0]] if len(ids) >= 2 else []
