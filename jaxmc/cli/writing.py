"""A completed matrix, laid out as its file was."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import issparse

from jaxmc.cli.files import Source, headings, long_columns
from jaxmc.data.files import match_ids, write
from jaxmc.data.frames import is_frame


def holds_matrix(output: str | None) -> bool:
    """Whether the format has room only for numbers."""
    return (output or "").lower().removesuffix(".gz").endswith((".npy", ".mtx"))


def write_completed(filled: Any, source: Source, output: Any, wide: bool) -> None:
    names = long_columns(source.table)
    if names:
        filled = _with_exact_values(filled, source.table, names)
        if wide or holds_matrix(output):
            write(filled.rename_axis(index=headings(names)[0], columns=None), output)
        else:
            write(_as_long(filled, names), output)
    elif issparse(filled):
        stays_sparse = holds_matrix(output) and ".mtx" in Path(output.lower()).suffixes
        write(filled if stays_sparse else filled.toarray(), output)
    elif not is_frame(filled) or holds_matrix(output):
        write(filled, output)
    else:
        _write_wide(filled, source, output)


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


def _write_wide(filled: Any, source: Source, output: str | None) -> None:
    """Put the ids and the file's own side columns back where they stood."""
    import pandas as pd

    (grid, ids, kept), index = source.layout, source.table.index
    parts = [filled, source.Y] if source.own_side else [filled]
    places = [*kept, *source.own_side]
    if ids and ids[0] > min(places):
        parts, places, ids = [*parts, index.to_frame()], [*places, *ids], []
    table = pd.concat([part.set_axis(index) for part in parts], axis=1)
    table.columns = [grid.name(j) for j in places] if grid.names else np.argsort(np.argsort(places))
    write(table.iloc[:, np.argsort(places)], output, index=bool(ids), header=bool(grid.names))
