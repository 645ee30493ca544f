"""A filled column in the style of its file: observed cells as they were, and fills to match."""

from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxmc.data.cells import parse
from jaxmc.data.ids import object_array
from jaxmc.files.grid import Grid

Bounds = tuple[float, float]

_MOST_DECIMALS = 9  # A column with more was not rounded, so neither are its fills.


def as_text(
    grid: Grid, column: int, before: pd.Series, after: pd.Series, bounds: Bounds | None
) -> np.ndarray:
    """The cells of `after`, which is the grid's column `before` with gaps filled.

    Fills are rounded as the column is, within `bounds`; with None they keep all their digits.
    """
    cells = grid.text(column, len(before)).to_numpy().copy()
    known = before.notna().to_numpy()
    new = ~known & after.notna().to_numpy()
    if before.dtype.kind not in "fb":
        cells[known | new] = after.to_numpy(object)[known | new]
        return cells
    values = before[known].to_numpy(np.float64)
    if before.dtype.kind == "f":
        cells[known] = _with_points(cells[known], values)
    if new.any():
        fills = after[new].to_numpy(np.float64)
        spelled = (
            _rounded(fills, cells[known], bounds) if bounds else list(map(repr, fills.tolist()))
        )
        seen = dict(zip(values.tolist(), cells[known], strict=True))
        cells[new] = [seen.get(*pair) for pair in zip(fills.tolist(), spelled, strict=True)]
    return cells


def _with_points(cells: np.ndarray, values: np.ndarray) -> np.ndarray | list[str]:
    """Numbers with a decimal point and no thousands separator, since commas part the cells."""
    with suppress(pa.ArrowInvalid):
        if np.array_equal(pa.array(cells, pa.string()).cast(pa.float64()), values):
            return cells
    return list(map(_with_point, cells, values.tolist()))


def _with_point(cell: str, value: float) -> str:
    bare = "".join(cell.replace("−", "-").replace("'", "").split())
    for text in (bare.replace(",", ""), bare.replace(".", "").replace(",", ".")):
        with suppress(ValueError):
            if text.isascii() and float(text) == value:
                return text
    is_kept = cell.lower() in ("true", "false") or parse(object_array([cell]))[0] == value
    return cell if is_kept else repr(value)


def _rounded(fills: np.ndarray, observed: np.ndarray, bounds: Bounds) -> list[str]:
    cells = pa.array(observed, pa.string())
    fractions = pc.replace_substring_regex(cells, r"^[^.]*\.?", "")
    decimals = pc.utf8_length(fractions).to_numpy()
    most = int(decimals.max(initial=0))
    if most > _MOST_DECIMALS or pc.any(pc.match_substring_regex(cells, r"[\d.][eE]")).as_py():
        return list(map(repr, fills.tolist()))
    padded = [len(cell) for cell in observed[:1000] if cell[0] == "0" and cell[1:2].isdigit()]

    def spell(fill: float) -> str:
        rounded = round(fill, most) + 0.0  # The sum turns -0.0 into 0.0.
        is_fraction = not most and rounded != fill  # The column was not taken for counts.
        if is_fraction or not bounds[0] <= rounded <= bounds[1]:
            return repr(fill)
        text = f"{rounded:0{min(padded, default=1)}.{most}f}"
        if is_fixed:
            return text
        return text.rstrip("0").rstrip(".") + ".0" * (has_points and rounded.is_integer())

    is_fixed, has_points = bool((decimals == most).all()), bool(decimals.all())
    return list(map(spell, fills.tolist()))


def as_stored(grid: Grid, column: int, after: pd.Series) -> pd.api.extensions.ExtensionArray:
    """The column in the type that its Parquet file gave it, if it had one that fits."""
    if (stored := grid.types.get(grid.name(column))) is not None:
        with suppress(pa.ArrowException):
            cells = pa.array(after, from_pandas=True).cast(stored)
            if pa.types.is_integer(stored) and cells.null_count:
                return pd.arrays.ArrowExtensionArray(cells)
            return cells.to_pandas().array
    return after.array
