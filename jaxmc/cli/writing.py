"""A completed matrix, laid out as its file was."""

import numpy as np
from scipy.sparse import issparse

from jaxmc.cli.files import InputFiles, headings, holds_matrix, long_columns
from jaxmc.data.columns.kinds import UNBOUNDED
from jaxmc.data.types import DataFrame, Id
from jaxmc.files import match_ids, write
from jaxmc.files.writer import suffix_of


def write_completed(
    filled: DataFrame,
    source: InputFiles,
    output: str | None,
    wide: bool = False,
    bounds: dict[Id, tuple[float, float]] | None = None,
    mark: bool = False,
) -> None:
    """Fills are rounded as their column is, within `bounds`: a pair for each column's name."""
    names = long_columns(source.table)
    if source.layout is not None and not holds_matrix(output):
        from jaxmc.files.filling import write_filled

        limits = [(bounds or {}).get(name, UNBOUNDED) for name in filled]
        return write_filled(source.layout, source.table, filled, output, limits, mark)
    if names:
        filled, is_gap = _with_exact_values(filled, source.table, names)
        if not (wide or holds_matrix(output)):
            lines = _as_long(filled, names)
            if mark:
                lines[f"{lines.columns[2]}_filled"] = is_gap.ravel().astype(np.int8)
            return write(lines, output)
        filled = filled.rename_axis(index=headings(names)[0], columns=None)
    elif issparse(filled):
        filled = filled if suffix_of(output) == ".mtx" else filled.toarray()
    write(filled, output)


def _with_exact_values(
    filled: DataFrame, table: DataFrame, names: tuple[Id, ...]
) -> tuple[DataFrame, np.ndarray]:
    """The fit holds entries in its own precision, so they are copied again from the file's.

    With them comes the mask of the fills.
    """
    import pandas as pd

    known = table.dropna(subset=[names[2]])
    rows, cols = (
        axis.get_indexer(match_ids(known[name], axis))
        for axis, name in zip(filled.axes, names, strict=False)
    )
    values, is_gap = filled.to_numpy(np.float64, copy=True), np.ones(filled.shape, bool)
    values[rows, cols], is_gap[rows, cols] = known[names[2]], False
    return pd.DataFrame(values, filled.index, filled.columns, copy=False), is_gap


def _as_long(filled: DataFrame, names: tuple[Id, ...]) -> DataFrame:
    import pandas as pd

    n, m = filled.shape
    rows, cols = filled.index.repeat(m), np.tile(filled.columns, n)
    columns = rows, cols, filled.to_numpy().ravel()
    return pd.DataFrame(dict(zip(headings(names), columns, strict=True)), copy=False)
