"""A completed table, written as its file was: only the fills are new.

A fill is spelled as a given cell of the same value is, or else with its column's decimals,
separators and signs.
"""

from collections.abc import Iterator
from itertools import count

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxmc.data.columns.numbers import parse, parse_text, spell_like
from jaxmc.data.ids import object_array
from jaxmc.data.types import DataFrame, Series, StrPath
from jaxmc.files import numbers
from jaxmc.files.converting import convert
from jaxmc.files.document import Edits, Fills
from jaxmc.files.grid import Grid, as_array
from jaxmc.files.tables import TableLayout
from jaxmc.files.writer import opened, suffix_of

Bounds = tuple[float, float]

_EXAMPLES = 2000  # cells that show a column's style


def write_filled(
    layout: TableLayout,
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
        words = [j for j, x in zip(layout.kept, given.dtypes, strict=True) if x.kind == "O"]
        convert(layout, edits, fills, file, suffix, decimal, {*words, *layout.ids})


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
        fills = np.asarray(values, float)[~is_copy]
        # New rows may have refuted a guessed bound. A fill that is just past one was only rounded.
        is_past = np.abs(fills.clip(*bounds) - fills) > 1e-6 * np.abs(fills)
        limits = np.where(is_past, [[-np.inf], [np.inf]], np.reshape(bounds, (2, 1)))
        texts[~is_copy] = spell_like(fills, examples, limits if is_past.any() else bounds, mark)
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
