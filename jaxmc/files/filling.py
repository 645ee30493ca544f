"""A completed table, written as its file was: only the fills are new."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from itertools import count

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxmc.data.ids import object_array
from jaxmc.data.numbers import parse, parse_text, spell_like
from jaxmc.data.types import DataFrame, Series, StrPath
from jaxmc.files import numbers
from jaxmc.files.document import Edits, Fills
from jaxmc.files.grid import Grid, as_array
from jaxmc.files.spelling import FORMULA
from jaxmc.files.tables import Layout
from jaxmc.files.writer import opened, save, suffix_of

Bounds = tuple[float, float]

_EXAMPLES = 2000  # cells that show a column's style
_SURE_DIGITS = 15  # that any float holds


def write_filled(
    layout: Layout,
    given: DataFrame,
    filled: DataFrame,
    path: StrPath | None,
    bounds: list[Bounds],
    mark: bool = False,
) -> None:
    """`given` was read from the layout's kept columns, and `filled` is that with fills in it."""
    grid, decimal, fills = layout.grid, given.attrs.get("decimal", "."), {}
    for i, j in enumerate(layout.kept):
        if found := _find_fills(grid, j, given.iloc[:, i], filled.iloc[:, i], bounds[i], decimal):
            fills[j] = found
    marks = dict(_mark_names(grid, sorted(fills))) if mark else {}
    rows = np.append(as_array(grid.rows), -1)
    shown = sorted(set(range(len(grid.columns))) - set(layout.dropped))
    edits = Edits(
        rows[:-1],
        [grid.cols[j] for j in shown],
        grid.names is not None,
        {grid.cols[j]: x._replace(rows=rows[x.rows], like=rows[x.like]) for j, x in fills.items()},
        [grid.cols[j] for j in layout.dropped],
        {grid.cols[j]: name for j, name in marks.items()},
    )
    suffix = suffix_of(path)
    with opened(path) as file:
        if grid.document.is_kept(suffix, suffix_of(grid.source), edits):
            return grid.document.write(file, edits)
        # A word such as NA that stayed in a column of levels is one of them.
        worded = {j for j, x in zip(layout.kept, given.dtypes, strict=True) if x.kind == "O"}
        columns = []
        for j in shown:
            if (stored := _stored(grid, j, edits)) is None:
                cells = _texts(grid, j, fills.get(j))
                if suffix not in ("", ".csv", ".tsv", ".txt"):
                    stored = _typed(grid, cells, decimal, j in worded or j in layout.ids)
            columns.append(cells.to_pandas().mask(lambda x: x == "") if stored is None else stored)
        names = [grid.name(j) or ("" if grid.names else place) for place, j in enumerate(shown)]
        if suffix != ".xlsx":
            columns += [pd.Series(fills[j].mask(len(grid))) for j in marks]
            names += marks.values()
        table = pd.concat(columns, axis=1).set_axis(names, axis=1)
        table.attrs = grid.document.labels(grid.cols[j] for j in shown)
        table.attrs["marked"] = {shown.index(j): fills[j].rows for j in marks}
        if suffix == ".parquet" and layout.ids == [0]:
            table = table.set_index(names[0]).rename_axis(names[0] or None)
        has_index = table.shape[1] < len(names)
        save(table, file, suffix, has_index, grid.names is not None, gap="" if layout.ids else None)


def _find_fills(
    grid: Grid, column: int, given: Series, filled: Series, bounds: Bounds, decimal: str
) -> Fills | None:
    """By the grid's rows. A cell that holds a mark or a range is no gap in `given`, but differs."""
    given, filled = (x.reset_index(drop=True) for x in (given, filled))
    known = given.notna().to_numpy()
    is_new = ~known & filled.notna().to_numpy()
    if given.dtype.kind == "O":
        is_new[known] = given[known].to_numpy(object) != filled[known].to_numpy(object)
    if not is_new.any():
        return None
    rows, stays, cells = np.flatnonzero(is_new), known & ~is_new, grid.text(column)
    places, values = filled[is_new].factorize()
    first = given[stays].drop_duplicates()
    like = np.append(first.index, -1)[pd.Index(first).get_indexer(values)]
    is_copy, texts = like >= 0, object_array(values)
    texts[is_copy] = cells.take(like[is_copy]).to_pylist()
    some = np.flatnonzero(stays)[:: 1 + len(given) // _EXAMPLES]
    is_spelled = grid.columns[column].type == pa.string()
    mark = decimal if is_spelled else "."
    if given.dtype.kind == "f":
        examples = cells.take(some).to_pylist()
        texts[~is_copy] = spell_like(np.asarray(values, float)[~is_copy], examples, bounds, mark)
    else:  # They have their column's style already, but for its marks.
        new = list(map(str, texts[~is_copy]))
        texts[~is_copy] = numbers.in_points(new) if mark == "," else new
        some = some[np.isfinite(parse(given.iloc[some].to_numpy(object)))]
    like[~is_copy] = some[0] if len(some) else -1
    spelled = pa.chunked_array([texts], pa.string())
    found, listed = parse_text(spelled, mark), spelled.combine_chunks()
    return Fills(rows, like[places], is_copy[places], found[places], listed.take(places))


def _mark_names(grid: Grid, columns: list[int]) -> Iterator[tuple[int, str]]:
    taken = set(grid.names or ())
    for j in columns:
        stem = f"{grid.name(j) or grid.positions[j]}_filled"
        name = next(x for x in (f"{stem}{number or ''}" for number in count()) if x not in taken)
        taken.add(name)
        yield j, name


def _stored(grid: Grid, j: int, edits: Edits) -> Series | None:
    """A filled column for another format, if the file stores more than text."""
    if (stored := grid.document.stored(col := grid.cols[j])) is None:
        return None
    stored = edits.fills[col].into(stored) if col in edits.fills else stored
    return stored.take(as_array(grid.rows)).reset_index(drop=True)


def _texts(grid: Grid, j: int, fills: Fills | None) -> pa.ChunkedArray:
    """A filled column of text, without the apostrophes that `read` takes off too."""
    cells = grid.text(j).combine_chunks()
    if fills is not None:
        cells = pc.replace_with_mask(cells, pa.array(fills.mask(len(cells)) > 0), fills.texts)
    return pa.chunked_array([pc.replace_substring_regex(cells, f"^'({FORMULA.pattern})", r"\1")])


def _typed(grid: Grid, cells: pa.ChunkedArray, decimal: str, is_worded: bool) -> Series | None:
    """Booleans, integers or floats, if they hold every digit of every cell."""
    alone = replace(grid, columns=[cells], cols=[], names=None)
    gaps = numbers.are_gaps(cells)
    if is_worded and pc.any(pc.not_equal(cells.filter(gaps), "")).as_py():
        return None
    if pc.all(pc.match_substring_regex(cells.filter(~gaps), r"^(0|-?[1-9]\d*)$")).as_py():
        for kind in pa.int64(), pa.uint64():
            with suppress(pa.ArrowInvalid):
                whole = (
                    pc.if_else(gaps, None, cells).cast(kind).to_pandas(types_mapper=pd.ArrowDtype)
                )
                return whole if gaps.any() else whole.astype(kind.to_pandas_dtype())
    if numbers.is_text(alone, 0) or not numbers.is_plain(alone, 0, decimal):
        return None
    (values,) = numbers.parse_numbers(alone, [0], decimal)
    if numbers.holds_booleans(alone, 0):
        return pd.Series(values, dtype="boolean" if gaps.any() else bool)
    long = np.flatnonzero(pc.binary_length(cells).to_numpy() > _SURE_DIGITS)
    for text, value in zip(cells.take(long).to_pylist(), values[long].tolist(), strict=True):
        exact = Decimal(re.sub(rf"[^-+\deE{decimal}]", "", text).replace(decimal, ".")).copy_abs()
        step = Decimal(1).scaleb(exact.as_tuple().exponent)  # type: ignore[arg-type]
        if abs(Decimal(abs(value)) - exact) > step / 2 and Decimal(repr(abs(value))) != exact:
            return None
    return pd.Series(values)
