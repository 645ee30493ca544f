"""`jaxmc complete`."""

import os
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import numpy as np
from scipy.sparse import issparse

from jaxmc.cli import files, options
from jaxmc.cli.files import InputFiles, holds_matrix, long_columns
from jaxmc.cli.fitting import fit_source, note_structure, read_data
from jaxmc.cli.help import Command
from jaxmc.cli.messages import as_flag, note
from jaxmc.cli.options import SETTINGS, Flags
from jaxmc.cli.writing import write_completed
from jaxmc.data.frames import is_frame
from jaxmc.data.ids import show
from jaxmc.data.types import DataFrame, Id
from jaxmc.files import check_writable, write
from jaxmc.files.writer import suffix_of
from jaxmc.tables import TableSchema, read_table, write_table
from jaxmc.tables.gap_codes import refuse_codes
from jaxmc.tables.output import check_dense

if TYPE_CHECKING:
    from jaxmc.bayes import Posterior

_TABLE_FLAGS: tuple[str, ...] = ("kinds", "bounds", "draws", "imputations", "intervals")
_TABLE_FLAGS += ("censored", "groups", "no_groups", "time", "row_order", "no_time")
_TABLE_FLAGS += ("where", "no_where")
_SHARED = "seed", "dtype", "checkpoint"  # by the fit and the sampler, so they choose neither
_HEADINGS = {
    "number": "Numbers",
    "integer": "Integers",
    "ordinal": "Ordinals",
    "category": "Categories",
    "boolean": "Booleans",
    "id": "Ids, not filled",
    "text": "Free text, not filled",
    "date": "Dates, not filled",
    "empty": "Empty, not filled",
    "asked": "Skipped",
}


@click.command(cls=Command)
@click.argument("data")
@options.output_options
@options.column_options
@options.draws_option
@click.option(
    "--imputations",
    metavar="N",
    type=click.IntRange(1),
    help="Also write N random completions, for Rubin's rules: filled-1.csv for -o filled.csv.",
)
@click.option("--intervals", metavar="FILE", help="Write an interval for each filled number.")
@click.option("--level", type=options.LEVEL, help="The coverage of --intervals. [default: 0.9]")
@click.option("--mark", is_flag=True, help="Show the fills: in colour, or in columns of 0 and 1.")
@click.option("--wide", is_flag=True, help="Write a table even if DATA has one entry per line.")
@click.option("--model", metavar="MODEL", help="Do not fit: take DATA as new rows of this model.")
@options.setting_options
@options.data_options
@options.col_side_options
def complete(data: str, **flags: Any) -> None:
    """Fill the gaps in DATA.

    A table may hold numbers, categories, dates and text, and needs no settings: the sampler fills
    it. With a flag of the fit, or for a --long or sparse file, this fits as `jaxmc fit` does.

    \b
        jaxmc complete survey.csv -o filled.csv
        jaxmc complete A.csv --side Y.csv --rank 5 -o filled.csv
    """
    inputs = data, flags["side"], flags["col_side"], flags["init"], flags["model"]
    output = files.output_path(flags, *inputs)
    check_writable(output)
    given = [name for name in SETTINGS if flags[name] is not None]
    if flags["model"] and given:
        raise click.UsageError(f"--model is fitted already, so leave out {as_flag(given[0])}.")
    fitting = [x for x in (*given, "model") if x not in _SHARED and flags[x] is not None]
    if fitting:
        _refuse_table_flags(flags, f"with {as_flag(fitting[0])}")
    _check_extra_files(flags, output, inputs)
    if flags["model"]:
        note(f"Model: the one saved in {flags['model']}.")
    elif fitting:
        note(
            f"Model: a low-rank fit, as in `jaxmc fit`, because of {as_flag(fitting[0])}. With no "
            "flag of the fit, the sampler fills a table."
        )
    model = flags["model"] and files.load_model(flags["model"])
    schema = getattr(model and model.description, "table", None)
    if schema is not None:
        flags["text"] = _text_columns(schema)
    source = read_data(data, flags, mixed=schema is not None or not fitting)
    if model or source.layout is None:  # Otherwise `_numbered` names them by position.
        files.note_unnamed_columns(source)
    if flags["col_side"] is None:
        files.read_column_side(source, flags)  # refuses the flags that need it
    n, m = source.A.shape[0], (model or source.A).shape[1]
    check_dense((n, m), "The completed table")
    as_long = long_columns(source.table) and not (flags["wide"] or holds_matrix(output))
    check_writable(output, (n * m, 3) if as_long else (n, m))
    if flags["mark"] and not (as_long or (source.layout and not holds_matrix(output))):
        raise click.UsageError(
            "--mark needs a table or a long file, and a result in the same layout: leave out "
            "--wide, and write no .npy or .mtx."
        )
    if source.layout is not None and fitting and not model:
        refuse_codes(_numbered(source), files.settled_columns(source, list(_numbered(source))))
    if model:
        filled = model.transform(files.with_columns_of(model, source), source.Y)
    elif fitting or long_columns(source.table) or issparse(source.table):
        _refuse_table_flags(flags, "for a long or sparse file; see `jaxmc sample`")
        if not fitting:
            note("Model: a low-rank fit, as in `jaxmc fit`, because the file is long or sparse.")
        filled = fit_source(source, flags).complete(source.A)
    else:
        return _complete_table(source, flags, output)
    bounds = schema and schema.fill_bounds
    return write_completed(filled, source, output, flags["wide"], bounds, flags["mark"])


def _text_columns(schema: TableSchema) -> list[str]:
    """Have new rows read as a posterior's were, although a few rows may look otherwise."""
    words = (c.name for c in schema.columns if any(isinstance(x, str) for x in c.levels))
    keys = (key.name for key in schema.groups if any(isinstance(x, str) for x in key.values))
    return [name for name in dict.fromkeys([*words, *keys]) if isinstance(name, str)]


def _refuse_table_flags(flags: Flags, reason: str) -> None:
    for name in _TABLE_FLAGS:
        if flags[name] not in (None, []):
            raise click.UsageError(f"{as_flag(name)} cannot be used {reason}.")


def _imputation_paths(flags: Flags, output: str | None) -> list[str]:
    if not flags["imputations"]:
        return []
    if output is None or (Path(output).exists() and not Path(output).is_file()):
        raise click.UsageError("--imputations names its files after the result: give -o FILE.")
    stem = len(output) - len(suffix_of(output)) - 3 * output.lower().endswith(".gz")
    return [f"{output[:stem]}-{i + 1}{output[stem:]}" for i in range(flags["imputations"])]


def _check_extra_files(flags: Flags, output: str | None, inputs: tuple[str | None, ...]) -> None:
    paths, intervals = _imputation_paths(flags, output), flags["intervals"]
    if intervals is None and flags["level"] is not None:
        raise click.UsageError("--level describes --intervals FILE, but there is none.")
    if intervals is not None:
        taken = {os.path.realpath(os.path.expanduser(path)) for path in (output, *paths) if path}
        if intervals == "-" or os.path.realpath(os.path.expanduser(intervals)) in taken:
            raise click.UsageError("--intervals needs a file of its own.")
        files.table_path(flags | {"output": intervals}, *inputs)
    for path in paths:
        check_writable(files.output_path(flags | {"output": path}, *inputs))


def _complete_table(source: InputFiles, flags: Flags, output: str | None) -> None:
    from jaxmc.bayes.completing import sample_gaps
    from jaxmc.bayes.options import SampleOptions
    from jaxmc.bayes.posterior.intervals import interval_frame

    table = _numbered(source)
    if holds_matrix(output) and is_frame(table):
        words = [name for name, dtype in table.dtypes.items() if dtype.kind not in "fb"]
        if words:
            raise ValueError(f"{output} cannot hold the text in {show(words)}. Write it as .csv.")
    labels = table.columns.tolist() if is_frame(table) else None
    settings = files.column_settings(source, flags, labels)
    how: Flags = options.given(flags, "draws", *_SHARED) | {
        "progress": options.show_progress(flags)
    }
    sampling = SampleOptions(**how).checked()
    note("Model: the sampler, as in `jaxmc sample`.")
    read = read_table(table, **settings)
    gaps, schema, posterior = sample_gaps(table, read, source.Y, sampling)

    def write_fills(values: np.ndarray | float, path: str | None) -> None:
        filled = write_table(table, schema, np.where(gaps, values, np.nan))
        write_completed(filled, source, path, bounds=schema.fill_bounds, mark=flags["mark"])

    best = np.nan if posterior is None else posterior._filled(read.entries, read.ranges)
    write_fills(fills := np.where(gaps, best, np.nan), output)
    paths, rows = _imputation_paths(flags, output), np.arange(len(gaps))
    copies: Iterable[np.ndarray | float] = [np.nan] * len(paths)
    if paths and posterior is not None:
        copies = posterior._imputations(read.entries, read.ranges, rows, len(paths), sampling.seed)
    for values, path in zip(copies, paths, strict=True):
        write_fills(values, path)
    if flags["intervals"]:
        lines = interval_frame(posterior, read.schema.modelled, rows, fills, flags["level"] or 0.9)
        ids = table.index.to_flat_index() if is_frame(table) else rows
        write(lines.assign(row=ids[lines["row"]]), flags["intervals"])
    _report(read.schema, int(np.sum(~np.isnan(fills))), posterior, source)


def _numbered(source: InputFiles) -> DataFrame:
    """A, with the columns of a file that has no header called by their positions in it."""
    if source.layout is None or source.layout.grid.names is not None:
        return source.A
    grid, _, kept, _ = source.layout
    return source.A.set_axis([grid.positions[j] for j in kept], axis=1)


def _report(
    schema: TableSchema, count: int, posterior: "Posterior | None", source: InputFiles
) -> None:
    groups: dict[str, list[Id]] = defaultdict(list)
    if source.layout is not None and (ids := source.layout.ids):
        grid = source.layout.grid
        groups["Row ids"] = [grid.name(j) or f"column {grid.positions[j]}" for j in ids]
    for column in schema.columns:
        groups[_HEADINGS[column.reason or column.kind]].append(column.name)
    for heading, names in groups.items():
        note(f"{heading}: {show(names, 30)}")
    if posterior is not None:
        note_structure(posterior)
    note(f"Filled {count:,} gap{'s' * (count != 1)}.")
    if posterior is not None:
        error = posterior.diagnostics.mc_error
        note(f"Monte Carlo error of a fill: {error:.2g} standard deviations.")
    held = None if posterior is None else posterior.validation
    if held is not None and held.baseline_rmse > 0:
        note(
            f"Held-out RMSE {held.rmse:.3f} standard deviations; column means give "
            f"{held.baseline_rmse:.3f}."
        )
    if held is not None and held.baseline_missed > 0:
        note(
            f"Held-out categories missed: {held.missed:.1%}; each column's most common misses "
            f"{held.baseline_missed:.1%}."
        )
