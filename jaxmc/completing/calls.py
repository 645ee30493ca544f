"""From a table to its completion."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from jaxmc.completing.completion import Completion
from jaxmc.completing.gaps import gaps_to_fill
from jaxmc.core.observed import Observed
from jaxmc.data.frames import backend_of
from jaxmc.data.labels import Labels
from jaxmc.data.tables import Table, read_table, warn_about
from jaxmc.inputs.settings import check_count
from jaxmc.sampling import sample_table


def complete(
    table: Any,
    Y: Any = None,
    *,
    kinds: Any = None,
    bounds: Any = None,
    missing_values: Any = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Any:
    """A copy of a table with its gaps filled, each by a value that is valid in its column.

    The type, dtypes, index, order and observed cells stay as they are. Ids, free text and dates
    pass through. A row or a column with no value stays empty, unless Y describes the row.

    Args:
        table: A pandas or Polars frame, an array or a list of rows.
        Y: Side information about the rows, matched to them as in `fit`.
        kinds: `{column: kind}` where the guess is wrong, or one kind for all columns: "number",
            "integer", "ordinal", "category", "boolean" or "skip". A list of levels, lowest
            first, makes an ordinal.
        bounds: `(low, high)` for all numbers, or `{column: (low, high)}`. None is no limit.
        missing_values: Codes that mean a gap, such as `[-999]`, or `{column: codes}`.
        seed: Fixes the sampler's random numbers.
        progress: Whether to show a progress bar, as in `fit`.
    """
    options = {"kinds": kinds, "bounds": bounds, "missing_values": missing_values}
    return prepare(table, Y, seed=seed, progress=progress, **options).filled()


def prepare(
    table: Any,
    Y: Any = None,
    *,
    kinds: Any = None,
    bounds: Any = None,
    missing_values: Any = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Completion:
    """Do the work of `complete`, and keep what else it found: intervals, draws and its error."""
    if isinstance(table, Observed):
        raise TypeError(
            "complete takes a frame or an array, and an Observed is neither. Call "
            "jaxmc.sample(observed).to_dense() for every cell, or .predict for some."
        )
    seed = check_count("seed", seed, 0)
    read = read_table(table, kinds=kinds, bounds=bounds, missing_values=missing_values)
    if _share_positions(table, read.entries.row_labels, Y):
        entries = replace(read.entries, row_labels=Labels.range(len(table)))
        read, Y = read._replace(entries=entries), Y.reset_index(drop=True)
    gaps = gaps_to_fill(table, read, Y)
    return Completion(table, read.schema, _sample(read, Y, gaps, seed, progress), gaps, seed)


def _share_positions(table: Any, labels: Labels, Y: Any) -> bool:
    """Whether two pandas objects line up by position, where their ids could not match them."""
    if backend_of(table) != "pandas" or backend_of(Y) != "pandas":
        return False
    if labels.name is not None and labels.name in [*getattr(Y, "columns", ()), *Y.index.names]:
        return False
    return labels.positional or table.index.equals(Y.index) and labels.name in list(table.columns)


def _sample(table: Table, Y: Any, gaps: np.ndarray, seed: int, progress: bool | None) -> Any:
    if not gaps.any():
        warn_about(table)
        return None
    posterior = sample_table(table, Y, seed=seed, progress=progress)
    warn_if_no_better(posterior.validation)
    return posterior


def warn_if_no_better(validation: Any) -> None:
    """Warn unless the numbers or the categories beat their baseline by more than chance does."""
    if validation is None:
        return
    rmse, missed = validation.rmse, validation.missed
    if rmse < 0.98 * validation.baseline_rmse or missed < 0.9 * validation.baseline_missed:
        return
    found = []
    if validation.baseline_rmse > 0:
        found += [
            f"an RMSE of {rmse:.2f} standard deviations against {validation.baseline_rmse:.2f}"
        ]
    if validation.baseline_missed > 0:
        found += [f"{missed:.0%} of categories missed against {validation.baseline_missed:.0%}"]
    if found:
        warnings.warn(
            f"The fills are no better than column means: on held-out cells, {' and '.join(found)}. "
            "The columns say little about each other. Add related columns, or side information.",
            stacklevel=2,
        )
