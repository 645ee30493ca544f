"""Reading the files that flags name, and guarding the ones that are written."""

import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import click
import jax
import numpy as np

import jaxmc
from jaxmc.cli.messages import as_flag, note_positions, worded
from jaxmc.cli.options import Flags, reader_arguments, use_float64
from jaxmc.data.columns.gap_words import GAPS, word_key
from jaxmc.data.frames import is_frame
from jaxmc.data.ids import show
from jaxmc.data.messages import Message, Option, warn
from jaxmc.data.types import DataFrame, Id, Index, Matrix
from jaxmc.files import check_writable, match_ids, unify_ids
from jaxmc.files.options import ReadOptions, as_columns
from jaxmc.files.reader import naming, read_table
from jaxmc.files.writer import has_labels, suffix_of
from jaxmc.observed import Input

if TYPE_CHECKING:
    from jaxmc.files.grid import Grid
    from jaxmc.files.tables import TableLayout

Result: TypeAlias = "jaxmc.Model | jaxmc.Posterior"


class InputFiles(NamedTuple):
    """The main file as it was read, and A and Y with ids that are spelled alike."""

    table: DataFrame
    A: DataFrame  # or an array, a sparse matrix or an `Observed`
    Y: DataFrame  # or an array, or None
    layout: "TableLayout | None"
    """Where a wide table's columns stand in the file."""


@contextmanager
def with_flags(prefix: str) -> Iterator[None]:
    """Make the reader's errors and warnings name the flags that start with `prefix`."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    except ValueError as error:
        if not prefix:
            raise
        raise ValueError(worded(error, prefix)) from None
    for warning in caught:
        warn(worded(warning.message, prefix), warning.category)


def long_columns(table: DataFrame) -> tuple[Id, ...]:
    """The names of a long table's columns; none for a wide one."""
    return tuple(table.attrs.get("long", ())) if is_frame(table) else ()


def read_file(
    path: str, prefix: str = "", /, **arguments: Any
) -> tuple[DataFrame, "TableLayout | None"]:
    """What `jaxmc.read` gives and, for a wide table, its layout in the file."""
    with with_flags(prefix):
        options = ReadOptions(**arguments)
        with naming(path):
            return read_table(path, options)


def read_side(flags: Flags, prefix: str = "side-") -> DataFrame:
    path = flags[prefix[:-1].replace("-", "_")]
    Y, layout = read_file(path, prefix, side=True, **reader_arguments(flags, prefix))
    if layout is not None:
        _note_positions(prefix, layout.grid, layout.kept)
    return Y


def read_column_side(source: InputFiles, flags: Flags) -> DataFrame | None:
    """Side information about the columns, with ids that are spelled as theirs are."""
    if flags["col_side"] is None:
        if given := reader_arguments(flags, "col-side-"):
            flag = worded(Option(min(given)), "col-side-")
            raise click.UsageError(f"{flag} needs a --col-side file.")
        return None
    side = read_side(flags, "col-side-")
    if not is_frame(side) or not is_frame(source.table):
        return side
    known = source.A.col_labels.ids if long_columns(source.table) else source.A.columns
    return side.set_axis(_spelled(side.index, known))


def _note_positions(prefix: str, grid: "Grid", columns: list[int]) -> None:
    if grid.names is None:
        note_positions(prefix, [grid.positions[j] for j in columns])


def note_unnamed_columns(source: InputFiles) -> None:
    """Have advice about the columns of A, if they have no names, count them as the flags do."""
    if source.layout is not None:
        _note_positions("", source.layout.grid, source.layout.kept)
    elif isinstance(source.A, np.ndarray):
        note_positions("", list(range(1, source.A.shape[1] + 1)))


def read_source(path: str, flags: Flags, **how: Any) -> InputFiles:
    """`how` has options of the reader that no flag gives."""
    options, side = reader_arguments(flags), reader_arguments(flags, "side-")
    Y = None if flags.get("side") is None else read_side(flags)
    if side and Y is None:
        _check_own_side(options, side)
        options["drop"] = as_columns(options.get("drop")) + as_columns(side["columns"])
    how = {"duplicates": flags["duplicates"], "text": _columns_read_as_text(flags)} | how
    table, layout = read_file(path, **how | options)
    if side and Y is None:
        from jaxmc.files.tables import wide_frame

        assert layout is not None  # only a wide table can drop columns
        with with_flags("side-"), naming(path):
            own_side = layout.grid.select(as_columns(side["columns"]), "columns")
        own_side = [j for j in own_side if j not in layout.ids]
        with with_flags(""), naming(path):  # The main file's flags say how its cells are read.
            Y = wide_frame(layout._replace(kept=own_side), ReadOptions(side=True, **options | side))
        _note_positions("side-", layout.grid, own_side)
        layout = layout._replace(dropped=[j for j in layout.dropped if j not in own_side])
    return _with_same_ids(path, table, Y)._replace(layout=layout)


def _columns_read_as_text(flags: Flags) -> list[str]:
    """A word that --kinds lists as a level is no gap, even among numbers."""
    listed = (
        columns or ["1-"]
        for columns, kind in flags.get("kinds") or ()
        if isinstance(kind, list) and any(word_key(level) in GAPS for level in kind)
    )
    return [*flags.get("text", ()), *chain.from_iterable(listed)]


def settled_columns(source: InputFiles, labels: list[Id] | None = None) -> dict[Id, list[Id]]:
    """Those that --na names. The reader has taken their codes out, so the rest are values."""
    if source.layout is None:
        return {}
    grid, _, kept, _ = source.layout
    pairs = zip(labels or source.table.columns, kept, strict=True)
    return {label: [] for label, j in pairs if grid.cols[j] in grid.named}


def _with_same_ids(path: str, table: DataFrame, Y: Matrix | None) -> InputFiles:
    A, names = table, long_columns(table)
    if len(names) == 2:
        raise ValueError(
            f"{path} was read as pairs with no values. Pass --long ROW,COL,VALUE or, for purchases "
            "or clicks, --unobserved auto."
        )
    if is_frame(A) and is_frame(Y) and has_labels(Y.index):
        if names:
            A = A.copy(deep=False)
            A[names[0]], Y.index = unify_ids(A[names[0]], Y.index)
        elif has_labels(A.index):
            ids, Y.index = unify_ids(A.index, Y.index)
            A = A.set_axis(ids)
    return InputFiles(table, as_observed(A, names) if names else A, Y, None)


def as_observed(table: DataFrame, names: tuple[Id, ...]) -> jaxmc.Observed:
    return jaxmc.Observed.from_long(table, row=names[0], col=names[1], value=names[2])


def _check_own_side(options: Flags, side: Flags) -> None:
    if other := side.keys() - {"columns", "categories"}:
        raise click.UsageError(f"{worded(Option(min(other)), 'side-')} needs a --side file.")
    if "columns" not in side:
        raise click.UsageError("--side-categories needs --side or --side-columns.")
    if "long" in options:
        raise click.UsageError("With --long, the side information needs its own file: --side.")


def column_settings(source: InputFiles, flags: Flags, labels: list[Id] | None = None) -> Flags:
    """The flags that describe columns, as the library takes them, for these labels."""
    settings = _key_settings(source, flags, labels)
    if settled := settled_columns(source, labels):
        settings["missing_values"] = settled
    for name in ("kinds", "bounds", "censored"):
        pairs = flags[name]
        if len(pairs) == 1 and not pairs[0][0]:
            settings[name] = pairs[0][1]
        elif pairs:
            settings[name] = {
                label: value
                for columns, value in pairs
                for label in _labels_of(source, columns, name, labels)
            }
    if flags["where"] and flags["no_where"]:
        raise click.UsageError("Give --where or --no-where, not both.")
    where: dict[Id, dict[Id, list[str]]] = {}
    for columns, gates, values in flags["where"]:
        condition = dict.fromkeys(_labels_of(source, gates, "where", labels), values)
        for label in _labels_of(source, columns, "where", labels):
            where[label] = where.get(label, {}) | condition
    return settings | {"where": False if flags["no_where"] else where or None}


def _key_settings(source: InputFiles, flags: Flags, labels: list[Id] | None) -> Flags:
    settings: Flags = {}
    for name, others in ("groups", ["no_groups"]), ("time", ["no_time", "row_order"]):
        given = [flag for flag in (name, *others) if flags[flag] is not None]
        if len(given) > 1:
            raise click.UsageError(f"Give {as_flag(given[0])} or {as_flag(given[1])}, not both.")
        if given == [name]:
            settings[name] = _keys_of(source, as_columns(flags[name]), name, labels)
        elif given:
            settings[name] = given == ["row_order"]
    if isinstance(times := settings.get("time"), list):
        if len(times) != 1:
            raise click.UsageError(f"--time takes one column, but got {len(times)}.")
        settings["time"] = times[0]
    return settings


def _keys_of(source: InputFiles, columns: Any, flag: str, labels: list[Id] | None) -> list[Id]:
    """As `_labels_of`, but the column of row ids counts too."""
    if source.layout is None:
        return _labels_of(source, columns, flag, labels)
    grid, ids, kept, _ = source.layout
    names = dict(zip(kept, labels or source.table.columns, strict=True))
    names |= dict(zip(ids, source.table.index.names, strict=False))
    chosen = grid.select(columns, flag)
    if absent := [grid.name(j) or grid.positions[j] for j in chosen if names.get(j) is None]:
        raise ValueError(
            f"--{flag} names {show(absent)}, which is not read as a column. Take it out of --drop "
            "and --side-columns, or pass --no-index."
        )
    return [names[j] for j in chosen]


def _labels_of(
    source: InputFiles, columns: list[str], flag: str, labels: list[Id] | None
) -> list[Id]:
    if source.layout is not None:
        grid, _, kept, _ = source.layout
        chosen = set(grid.select(columns, flag) or kept)
        labels = source.table.columns.tolist() if labels is None else labels
        return [label for label, j in zip(labels, kept, strict=True) if j in chosen]
    if long_columns(source.table):
        known = source.A.col_labels.ids
        return match_ids(columns or known, known).tolist()
    from jaxmc.files.document import Document
    from jaxmc.files.grid import Grid

    numbered = Grid([None] * source.A.shape[1], Document(), range(0))
    return [*numbered.select(columns or ["1-"], flag)]


def load_model(path: str) -> Result:
    """A saved model in its own precision, which then holds for the rest of the command."""
    with jax.enable_x64(True):
        model = jaxmc.load(path)
    if (model.U if isinstance(model, jaxmc.Model) else model).dtype.itemsize == 8:
        use_float64()
    return model


def with_columns_of(model: Result, source: InputFiles) -> Input:
    """A, with its column ids spelled as the model spells them."""
    table, names = source.table, long_columns(source.table)
    if names:
        table = table.copy(deep=False)
        table[names[0]] = match_ids(table[names[0]], source.A.row_labels.ids)
        table[names[1]] = match_ids(table[names[1]], model.col_labels)
        return as_observed(table, names)
    if is_frame(table) and has_labels(table.columns):
        return source.A.set_axis(match_ids(table.columns, model.col_labels), axis=1)
    return source.A


def fitted_columns(model: Result) -> tuple[Id, ...]:
    """The id columns of the long file that the model was fitted to, if it was."""
    names = model.description.row_labels.name, model.description.col_labels.name
    return () if None in names else names


def read_entries(path: str, model: Result, flags: Flags, **how: Any) -> InputFiles:
    """More entries for a model, with its spelling of ids. By default, laid out as in its fit."""
    is_told = reader_arguments(flags).keys() & {"long", "index", "columns", "drop"}
    has_own_side = flags.get("side_columns") and not flags["side"]
    if fitted_columns(model) and not (is_told or has_own_side):
        how = {"long": fitted_columns(model), "guess_value": True} | how
    with naming_ids("long" in how):
        source = read_source(path, flags, valued=True, **how)
    table, Y, names = source.table, source.Y, long_columns(source.table)
    if is_frame(Y):
        Y = Y.set_axis(_spelled(Y.index, model.row_labels))
    if names:
        table = as_observed(with_known_ids(model, table), names)
    elif is_frame(table):
        table = table.set_axis(_spelled(table.index, model.row_labels))
        table = table.set_axis(_spelled(table.columns, model.col_labels), axis=1)
    return source._replace(A=table, Y=Y)


def _spelled(axis: Index, known: np.ndarray) -> Index:
    return match_ids(axis, known) if has_labels(axis) and axis.nlevels == 1 else axis


def with_known_ids(model: Result, table: DataFrame) -> DataFrame:
    """A long table with its ids as the model spells them."""
    table = table.copy(deep=False)
    for name, known in zip(list(table), (model.row_labels, model.col_labels), strict=False):
        table[name] = match_ids(table[name], known)
    return table


@contextmanager
def naming_ids(is_guess: bool) -> Iterator[None]:
    """Say how to name the id columns, if those that were assumed are not in the file."""
    try:
        yield
    except ValueError as error:
        if not is_guess or Option("long") not in Message(error).parts:
            raise
        raise ValueError(Message(error, " Name the columns with --long ROW,COL[,VALUE].")) from None


def protect_inputs(output: str | None, inputs: Iterable[str | None], advice: str) -> None:
    for path in inputs:
        if output is not None and path is not None and _is_same(output, path):
            raise ValueError(f"Writing {output} would replace the input {path}. {advice}")


def output_path(flags: Flags, *inputs: str | None) -> str | None:
    """The file for the result, or None for standard output."""
    output = None if flags["output"] == "-" else flags["output"]
    if not flags["force"]:
        protect_inputs(output, inputs, "Choose another name, or pass --force.")
    return output


def holds_matrix(output: str | None) -> bool:
    """Whether the format has room only for numbers."""
    return suffix_of(output) in (".npy", ".mtx")


def table_path(flags: Flags, *inputs: str | None) -> str | None:
    output = output_path(flags, *inputs)
    if holds_matrix(output):
        raise ValueError(f"{output} cannot hold ids. Write .csv, .tsv, .parquet or .xlsx.")
    check_writable(output)
    return output


def _is_same(first: str, second: str) -> bool:
    first, second = os.path.expanduser(first), os.path.expanduser(second)
    return os.path.isfile(first) and os.path.isfile(second) and os.path.samefile(first, second)


def headings(names: Iterable[Id]) -> list[str]:
    """Column names for a long result. Positions would make a header that looks like data."""
    return [
        default if name is None or str(name).isdecimal() else str(name)
        for name, default in zip(names, ("row", "col", "value"), strict=False)
    ]
