"""A completed matrix, laid out as its file was."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse

from jaxmc.cli.files import Source, headings, holds_matrix, long_columns
from jaxmc.data.frames import is_frame
from jaxmc.data.types import DataFrame, Id
from jaxmc.files import match_ids, write
from jaxmc.files.writer import suffix_of


def write_completed(
    filled: DataFrame,
    source: Source,
    output: str | None,
    wide: bool = False,
    bounds: dict[Id, tuple[float, float]] | None = None,
) -> None:
    """With `bounds`, a pair for each column's name, fills also take their column's style."""
    names = long_columns(source.table)
    if names:
        filled = _with_exact_values(filled, source.table, names)
        if wide or holds_matrix(output):
            write(filled.rename_axis(index=headings(names)[0], columns=None), output)
        else:
            write(_as_long(filled, names), output)
    elif issparse(filled):
        write(filled if suffix_of(output) == ".mtx" else filled.toarray(), output)
    elif not is_frame(filled) or holds_matrix(output):
        write(filled, output)
    else:
        _write_wide(filled, source, output, bounds)


def _with_exact_values(filled: DataFrame, table: DataFrame, names: tuple[Id, ...]) -> DataFrame:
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


def _as_long(filled: DataFrame, names: tuple[Id, ...]) -> DataFrame:
    import pandas as pd

    n, m = filled.shape
    rows, cols = filled.index.repeat(m), np.tile(filled.columns, n)
    columns = rows, cols, filled.to_numpy().ravel()
    return pd.DataFrame(dict(zip(headings(names), columns, strict=True)), copy=False)


def _write_wide(
    filled: DataFrame,
    source: Source,
    output: str | None,
    bounds: dict[Id, tuple[float, float]] | None,
) -> None:
    """Put the ids and the file's own side columns back where they stood."""
    import pandas as pd

    from jaxmc.files import style

    assert source.layout is not None
    (grid, ids, kept), index = source.layout, source.table.index
    limits = [bounds.get(name, (-np.inf, np.inf)) if bounds else None for name in filled]
    parts = {j: (source.table.iloc[:, i], filled.iloc[:, i], limits[i]) for i, j in enumerate(kept)}
    parts |= {j: (source.Y.iloc[:, i],) * 2 + (None,) for i, j in enumerate(source.own_side)}
    columns: dict[int, ArrayLike] = {}
    for j, (before, after, ends) in parts.items():
        if suffix_of(output) in (".parquet", ".xlsx"):
            keeps_type = bounds and suffix_of(output) == ".parquet"
            columns[j] = style.as_stored(grid, j, after) if keeps_type else after.array
        else:
            columns[j] = style.as_text(grid, j, before, after, ends)
    if ids and ids[0] > min(columns):
        columns[ids[0]], ids = index.array, []
    names = {j: grid.name(j) if grid.names else place for place, j in enumerate(sorted(columns))}
    table = pd.DataFrame({name: columns[j] for j, name in names.items()}, index)
    if suffix_of(output) not in (".parquet", ".xlsx"):
        table.attrs["spelled"] = [names[j] for j in parts if parts[j][0].dtype.kind in "fb"]
        if not ids and (not grid.names or len(names) == 1):
            table = table.mask(table == "")  # Empty cells could be taken for no row at all.
    write(table, output, index=bool(ids), header=bool(grid.names))
