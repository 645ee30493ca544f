"""A completed matrix, laid out as its file was."""

import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import issparse

import jaxmc
from jaxmc.cli.files import Source, has_labels, headings, long_columns, same_layout
from jaxmc.cli.options import Flags, reader_arguments
from jaxmc.data.files import match_ids, write
from jaxmc.data.files.options import as_columns
from jaxmc.data.frames import is_frame


def holds_matrix(output: str | None) -> bool:
    """Whether the format has room only for numbers."""
    return (output or "").lower().removesuffix(".gz").endswith((".npy", ".mtx"))


def write_completed(filled: Any, source: Source, path: str, output: Any, flags: Flags) -> None:
    names = long_columns(source.table)
    if names:
        filled = _with_exact_values(filled, source.table, names)
        if flags["wide"] or holds_matrix(output):
            write(filled.rename_axis(index=headings(names)[0], columns=None), output)
        else:
            write(_as_long(filled, names), output)
    elif issparse(filled):
        stays_sparse = holds_matrix(output) and ".mtx" in Path(output.lower()).suffixes
        write(filled if stays_sparse else filled.toarray(), output)
    elif not is_frame(filled) or holds_matrix(output):
        write(filled, output)
    else:
        filled.index, filled.columns = source.table.index, source.table.columns
        own_side = source.Y if flags["side"] is None else None
        _write_wide(filled, own_side, path, output, flags)


def _with_exact_values(filled: Any, table: Any, names: tuple[Any, ...]) -> Any:
    """The fit holds entries in its own precision, so they are copied again from the file's."""
    import pandas as pd

    known = table.dropna(subset=[names[2]])
    rows, cols = (
        axis.get_indexer(match_ids(known[name], axis))
        for axis, name in zip(filled.axes, names, strict=False)
    )
    values = filled.to_numpy(np.float64, copy=True)
    values[rows, cols] = known[names[2]]
    return pd.DataFrame(values, filled.index, filled.columns, copy=False)


def _as_long(filled: Any, names: tuple[Any, ...]) -> Any:
    import pandas as pd

    n, m = filled.shape
    rows, cols = filled.index.repeat(m), np.tile(filled.columns, n)
    columns = rows, cols, filled.to_numpy().ravel()
    return pd.DataFrame(dict(zip(headings(names), columns, strict=True)), copy=False)


def _write_wide(filled: Any, side: Any, path: str, output: str | None, flags: Flags) -> None:
    """Put the ids and the file's own side columns back where they stood."""
    options = reader_arguments(flags)
    ids, header = has_labels(filled.index), has_labels(filled.columns)
    if not header:
        if side is not None:
            filled = _insert_by_position(filled, side, options, flags["side_columns"])
        write(filled, output, index=ids, header=False)
        return
    order = _file_order(path, filled, options)
    filled = filled.rename(columns=str)
    if side is not None:
        filled = filled.join(
            side.rename(columns=str).set_axis(side.index.astype(filled.index.dtype))
        )
    place = {name: i for i, name in enumerate(order)}
    if ids and any(place.get(name, np.inf) < place.get(filled.index.name, 0) for name in filled):
        filled, ids = filled.copy().reset_index(), False
    columns = sorted(filled, key=lambda name: place.get(name, len(place)))
    write(filled[columns], output, index=ids, header=True)


def _file_order(path: str, table: Any, options: dict[str, Any]) -> list[str]:
    """The names in the file's header, or none if it cannot be read again, as a pipe cannot."""
    layout: Flags = same_layout(table, options) | {"drop": options.get("drop")}
    if table.index.name is not None:
        layout["index"] = False
    if Path(path).expanduser().is_file():
        with warnings.catch_warnings(action="ignore"), suppress(ValueError):
            return [str(name) for name in jaxmc.read(path, side=True, **layout)]
    return []


def _insert_by_position(filled: Any, side: Any, options: dict[str, Any], columns: str) -> Any:
    absent = [int(column) for column in as_columns(options.get("drop"))]
    if has_labels(filled.index):
        absent.append(int(options.get("index", 1)))
    positions = dict.fromkeys(map(int, as_columns(columns)))
    for position, name in sorted(zip(positions, side, strict=True)):
        place = position - 1 - sum(other < position for other in absent)
        filled.insert(min(place, filled.shape[1]), f"side {name}", side[name])
    return filled
