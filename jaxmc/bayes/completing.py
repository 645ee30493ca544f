"""From a table to its completion."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxmc.bayes.calls import sample_table
from jaxmc.bayes.options import SampleOptions
from jaxmc.bayes.posterior.fields import HeldOut
from jaxmc.bayes.posterior.posterior import Posterior
from jaxmc.data.frames import is_pandas
from jaxmc.data.labels import Labels
from jaxmc.data.messages import warn
from jaxmc.data.types import (
    Bounds,
    Censored,
    Codes,
    DataFrame,
    Groups,
    Kinds,
    Matrix,
    Time,
    Where,
)
from jaxmc.observed import Observed
from jaxmc.tables import Table, TableSchema, read_table, warn_about, write_table
from jaxmc.tables.gaps import gaps_to_fill

# How far below their baselines the held-out errors come by chance alone.
_CHANCE_RMSE, _CHANCE_MISSED = 0.98, 0.9


def complete(
    table: Matrix,
    Y: Matrix | None = None,
    *,
    kinds: Kinds = None,
    bounds: Bounds = None,
    missing_values: Codes = None,
    groups: Groups = None,
    time: Time = None,
    censored: Censored = None,
    where: Where = None,
    draws: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Any:
    """A copy of a table with its gaps filled, each by a value that is valid in its column.

    The type, dtypes, index, order and observed cells stay as they are. Ids, free text and dates
    pass through. A column with no value stays empty, and so does a row, unless it has a group,
    a time or Y.

    Args:
        table: A pandas or Polars frame, an array or a list of rows.
        Y: Side information about the rows, matched to them as in `fit`.
        kinds: `{column: kind}` where the guess is wrong, or one kind for all columns: "number",
            "integer", "ordinal", "category", "boolean" or "skip". A list of levels, lowest
            first, makes an ordinal.
        bounds: `(low, high)` for all numbers, or `{column: (low, high)}`. None is no limit.
        missing_values: Codes that mean a gap, such as `[-999]`, or `{column: codes}`. A word or
            code that could be a value or a gap is an error, unless this names its column.
        groups: The columns or index levels that say which rows belong together, such as a
            patient. None guesses, and False uses none.
        time: The column or index level of dates or numbers that orders the rows. True is the
            order that they have, None guesses, and False uses none.
        censored: True, or a list of columns, fills cells such as "<0.5" within their range.
            `{column: (low, high)}` says that a column's gaps lie in that range. False leaves such
            cells as they are, as None does with a warning.
        where: `{"a_day": {"smokes": "yes"}}` says that a column applies only in these rows, and
            stays empty elsewhere. None guesses such rules, and False fills all gaps.
        draws: The sweeps of each chain after its warm-up. None picks them from the size.
        seed: Fixes the sampler's random numbers.
        progress: Whether to show a progress bar, as in `fit`.
    """
    if isinstance(table, Observed):
        raise TypeError(
            "complete takes a frame or an array, and an Observed is neither. Call "
            "jaxmc.sample(observed).to_dense() for every cell, or .predict for some."
        )
    options = SampleOptions(draws=draws, seed=seed, progress=progress).checked()
    read = read_table(
        table,
        kinds=kinds,
        bounds=bounds,
        missing_values=missing_values,
        groups=groups,
        time=time,
        censored=censored,
        where=where,
    )
    gaps, schema, posterior = sample_gaps(table, read, Y, options)
    fills = np.nan if posterior is None else posterior._filled(read.entries, read.ranges)
    return write_table(table, schema, np.where(gaps, fills, np.nan))


def sample_gaps(
    table: Matrix, read: Table, Y: Matrix | None, options: SampleOptions
) -> tuple[np.ndarray, TableSchema, Posterior | None]:
    """A mask of the gaps that can be filled, the schema to write them by, and the posterior unless
    there are none."""
    if is_pandas(table) and is_pandas(Y) and _share_positions(table, read.entries.row_labels, Y):
        entries = replace(read.entries, row_labels=Labels.range(len(table)))
        read, Y = read._replace(entries=entries), Y.reset_index(drop=True)
    gaps = gaps_to_fill(table, read, Y)
    if not gaps.any():
        warn_about(read)
        return gaps, read.schema, None
    posterior = sample_table(read, Y, **options._asdict())
    warn_if_no_better(posterior.validation)
    return gaps, posterior.description.table or read.schema, posterior


def _share_positions(table: DataFrame, labels: Labels, Y: DataFrame) -> bool:
    """Whether two pandas objects line up by position, where their ids could not match them."""
    if labels.name is not None and labels.name in [*getattr(Y, "columns", ()), *Y.index.names]:
        return False
    return labels.positional or table.index.equals(Y.index) and labels.name in list(table.columns)


def warn_if_no_better(validation: HeldOut | None) -> None:
    """Warn unless the numbers or the categories beat their baseline by more than chance does."""
    if validation is None:
        return
    rmse, missed = validation.rmse, validation.missed
    if rmse < _CHANCE_RMSE * validation.baseline_rmse:
        return
    if missed < _CHANCE_MISSED * validation.baseline_missed:
        return
    found = []
    if validation.baseline_rmse > 0:
        found += [
            f"an RMSE of {rmse:.2f} standard deviations against {validation.baseline_rmse:.2f}"
        ]
    if validation.baseline_missed > 0:
        found += [f"{missed:.0%} of categories missed against {validation.baseline_missed:.0%}"]
    if found:
        warn(
            f"The fills are no better than column means: on held-out cells, {' and '.join(found)}. "
            "The columns say little about each other. Add related columns, or side information."
        )
