"""Reading the files that flags name, and guarding the ones that are written."""

import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import click
import jax

import jaxmc
from jaxmc.cli.messages import as_flag, reader_flags
from jaxmc.cli.options import Flags, reader_arguments, use_float64
from jaxmc.data.files import unify_ids
from jaxmc.data.files.options import Options, as_columns
from jaxmc.data.files.reader import naming, read_table
from jaxmc.data.files.writer import has_labels
from jaxmc.data.frames import is_frame


class Source(NamedTuple):
    """The main file as it was read, and A and Y with ids that are spelled alike."""

    table: Any
    A: Any
    Y: Any
    layout: Any
    """Where a wide table's columns stand in the file."""
    own_side: list[int]
    """Those of the file's columns that Y was read from."""


@contextmanager
def with_flags(prefix: str = "") -> Iterator[None]:
    """Make the reader's errors and warnings name flags."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    except ValueError as error:
        raise ValueError(reader_flags(str(error), prefix)) from None
    for warning in caught:
        warnings.warn(reader_flags(str(warning.message), prefix), warning.category, stacklevel=2)


def long_columns(table: Any) -> tuple[Any, ...]:
    """The names of a long table's columns; none for a wide one."""
    return tuple(table.attrs.get("long", ())) if is_frame(table) else ()


def read_source(path: str, flags: Flags) -> Source:
    options, side = reader_arguments(flags), reader_arguments(flags, "side-")
    Y: Any = None
    own_side: list[int] = []
    if flags["side"] is not None:
        with with_flags("side-"):
            Y = jaxmc.read(flags["side"], side=True, **side)
    elif side:
        _check_own_side(options, side)
        options["drop"] = as_columns(options.get("drop")) + as_columns(side["columns"])
    with with_flags():
        checked = Options(**options)
        with naming(path):
            table, layout = read_table(path, checked)
    if side and Y is None:
        from jaxmc.data.files.tables import wide_frame

        with with_flags("side-"), naming(path):
            own_side = layout.grid.select(as_columns(side["columns"]), "columns")
            own_side = [j for j in own_side if j not in layout.ids]
            Y = wide_frame(layout._replace(kept=own_side), replace(checked, side=True, **side))
    A, names = table, long_columns(table)
    if len(names) == 2:
        raise ValueError(f"{path} was read as pairs with no values. Pass --long ROW,COL,VALUE.")
    if is_frame(A) and is_frame(Y) and has_labels(Y.index):
        if names:
            A = A.copy(deep=False)
            A[names[0]], Y.index = unify_ids(A[names[0]], Y.index)
        elif has_labels(A.index):
            ids, Y.index = unify_ids(A.index, Y.index)
            A = A.set_axis(ids)
    return Source(table, as_observed(A, names) if names else A, Y, layout, own_side)


def as_observed(table: Any, names: Any) -> jaxmc.Observed:
    return jaxmc.Observed.from_long(table, row=names[0], col=names[1], value=names[2])


def _check_own_side(options: Flags, side: Flags) -> None:
    if other := side.keys() - {"columns", "categories"}:
        raise click.UsageError(f"{as_flag('side_' + min(other))} needs a --side file.")
    if "columns" not in side:
        raise click.UsageError("--side-categories needs --side or --side-columns.")
    if "long" in options:
        raise click.UsageError("With --long, the side information needs its own file: --side.")


def load_model(path: str) -> jaxmc.Model:
    """A saved model in its own precision, which then holds for the rest of the command."""
    with jax.enable_x64(True):
        model = jaxmc.load(path)
    if model.U.dtype.itemsize == 8:
        use_float64()
    return model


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


def _is_same(first: str, second: str) -> bool:
    first, second = os.path.expanduser(first), os.path.expanduser(second)
    return os.path.isfile(first) and os.path.isfile(second) and os.path.samefile(first, second)


def headings(names: Iterable[Any]) -> list[str]:
    """Column names for a long result. Positions would make a header that looks like data."""
    return [
        default if name is None or str(name).isdecimal() else str(name)
        for name, default in zip(names, ("row", "col", "value"), strict=False)
    ]
