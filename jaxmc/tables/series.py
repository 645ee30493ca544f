"""A table of any library as a list of pandas Series."""

import numpy as np

from jaxmc.data.arrays import as_array
from jaxmc.data.frames import backend_of, is_frame
from jaxmc.data.ids import plain, show
from jaxmc.data.sparse import is_sparse
from jaxmc.data.types import DataFrame, Id, Matrix, Series
from jaxmc.tables.schema import TableSchema

MAX_CELLS = 100_000_000
"""The most rows × latent columns. The sampler holds about ten float32 arrays of that size."""


class TableSeries:
    """The columns of a frame, an array or nested lists, converted one at a time."""

    def __init__(self, table: Matrix) -> None:
        self.named = is_frame(table)
        self.backend = backend_of(table)
        self.data: DataFrame = table if is_frame(table) else _as_matrix(table)
        self.rows, width = self.data.shape
        self.names: list[Id] = list(map(plain, table.columns) if is_frame(table) else range(width))

    def series(self, position: int) -> Series:
        """One column."""
        import pandas as pd

        if self.backend == "polars":
            return _from_polars(self.data.to_series(position))
        if self.backend is None:
            return _from_numpy(self.data[:, position])
        column = self.data.iloc[:, position]
        return column.sparse.to_dense() if isinstance(column.dtype, pd.SparseDtype) else column

    def locate(self, schema: TableSchema) -> dict[int, int]:
        """Where each column that `schema` reads stands in this table, by its place in `schema`."""
        names = [column.name for column in schema.columns]
        needed = [*schema.positions, *(j for j, _ in schema.dates)]
        keys = [key.column for key in schema.keys if key.column is not None]
        if names == self.names or not (self.named and schema.named):
            if len(names) != len(self.names):
                raise ValueError(
                    f"The table has {len(self.names)} columns but the fit had {len(names)}. "
                    "Columns without names go by position: pass the same ones, in order."
                )
            return {j: j for j in needed + keys}
        places = {name: j for j, name in enumerate(self.names)}
        if absent := [names[j] for j in needed if names[j] not in places]:
            raise ValueError(
                f"The table lacks the column {show(absent)}, which it had in the fit. Add it, "
                "with gaps if its values are unknown."
            )
        if len(places) < len(self.names) or len(set(names)) < len(names):
            raise ValueError(
                "Several columns share a name, so they cannot be matched by it. Pass the columns "
                f"of the fit, in its order: {show(names)}."
            )
        return {j: places[names[j]] for j in needed + keys if names[j] in places}


def check_size(rows: int, columns: int, detail: str = "") -> None:
    """Refuse a table that the sampler cannot hold."""
    if rows * columns > MAX_CELLS:
        raise ValueError(
            f"The table has {rows:,} rows × {columns:,} columns{detail}, past the limit of "
            f"{MAX_CELLS:,} cells. Pass fewer rows or columns, or use jaxmc.fit, whose memory "
            "grows only with the observed numbers."
        )


def _as_matrix(table: Matrix) -> np.ndarray:
    if is_sparse(table):
        raise TypeError(
            "A sparse matrix is not a table: what it does not store could be gaps or zeros. For "
            "gaps, call jaxmc.sample(A).complete(A). For zeros, pass it as a dense array."
        )
    if isinstance(table, list | tuple):
        array = np.array(table, dtype=object)
    elif hasattr(table, "__array__") and hasattr(table, "dtype"):
        array = table if isinstance(table, np.ma.MaskedArray) else as_array(table, "The table")
    else:
        raise TypeError(
            f"The table must be a pandas or Polars frame, an array or a list of rows, but is "
            f"{table!r:.60}. Read or convert it into one of those first."
        )
    if array.ndim != 2:
        raise ValueError(
            f"The table must have rows of equal length, but has shape {array.shape}. Put a single "
            "row in a list, and a Series or named records in a data frame."
        )
    return array


def _from_numpy(column: np.ndarray) -> Series:
    import pandas as pd

    cells, mask = np.asarray(column), np.ma.getmask(column)
    if cells.dtype.kind in "UST":
        cells = cells.astype(object)
    elif cells.dtype.name in ("bfloat16", "float16"):
        cells = cells.astype(np.float32)
    cells = cells.astype(cells.dtype.newbyteorder("="), order="C", copy=False)
    series = pd.Series(cells, dtype=cells.dtype, copy=False)
    if not np.any(mask):
        return series
    return (series.convert_dtypes() if cells.dtype.kind in "biu" else series).mask(mask)


def _from_polars(column: Series) -> Series:
    import pandas as pd
    import polars as pl

    if str(column.dtype) in ("Object", "Int128", "UInt128"):  # Arrow has no such types.
        return pd.Series(column.to_list(), dtype=object)
    if column.dtype in (pl.Enum, pl.Categorical):  # An Enum need not be listed in any order.
        return column.cast(pl.String).to_pandas().astype("category")
    # Through NumPy, integers with gaps would become floats and lose their last digits.
    return column.to_pandas(use_pyarrow_extension_array=column.dtype.is_integer())
