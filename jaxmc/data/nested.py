"""Arrow columns of structs, or of lists of numbers, as one column for each part."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxmc.data.arrays import DENSE_LIMIT

MAX_LIST = 100_000
"""The most numbers in one cell."""

Parts = dict[str, pa.ChunkedArray]


def flatten(name: str, cells: pa.ChunkedArray, width: int = 0) -> Parts:
    """The parts of a column, named as in `place.x` and `embedding[0]`; else the column itself.

    A list is read to its longest cell, or to `width` if that is given.
    """
    if not (parts := _children(name, cells, width)):
        return {name: cells}
    return {key: leaf for item in parts.items() for key, leaf in flatten(*item).items()}


def _children(name: str, cells: pa.ChunkedArray, width: int = 0) -> Parts:
    if isinstance(cells.type, pa.BaseExtensionType) and pa.types.is_nested(cells.type.storage_type):
        cells = cells.cast(cells.type.storage_type)
    if pa.types.is_struct(cells.type):
        fields = zip(cells.type, cells.flatten(), strict=True)
        return {f"{name}.{field.name}": part for field, part in fields}
    if not (is_list(cells.type) and (width := width or _vector_width(name, cells))):
        return {}
    whole = cells.combine_chunks()
    lengths, items = pc.list_value_length(whole).fill_null(0).to_numpy(), whole.flatten()
    starts = np.cumsum(lengths) - lengths
    picks = (items.take(pa.array(starts + j, mask=lengths <= j)) for j in range(width))
    return {f"{name}[{j}]": pa.chunked_array([pick]) for j, pick in enumerate(picks)}


def with_parts(name: str, cells: pa.ChunkedArray, parts: Parts) -> pa.ChunkedArray:
    """The inverse of `flatten`: the column with these parts in place of its own."""
    if name in parts or not any(key.startswith((f"{name}.", f"{name}[")) for key in parts):
        return parts.get(name, cells)
    kind = getattr(cells.type, "storage_type", cells.type)
    inner = {key: with_parts(key, x, parts) for key, x in _children(name, cells).items()}
    rows, whole = zip(*(x.to_pylist() for x in inner.values()), strict=True), cells.to_pylist()
    for i, row in enumerate(rows):
        last = max((j + 1 for j, value in enumerate(row) if value is not None), default=0)
        if last and pa.types.is_struct(kind):
            whole[i] = {field.name: value for field, value in zip(kind, row, strict=True)}
        elif last:
            whole[i] = row[: max(last, len(whole[i] or ()), getattr(kind, "list_size", 0))]
    return pa.chunked_array([pa.array(whole, kind)]).cast(cells.type)


def is_list(kind: pa.DataType) -> bool:
    return type(kind) in (pa.ListType, pa.LargeListType, pa.FixedSizeListType)


def _vector_width(name: str, cells: pa.ChunkedArray) -> int:
    """0 for sets of tags: lists of text, and lists of integers that vary in length."""
    item = cells.type.value_type
    lengths = set(pc.list_value_length(cells).unique().to_pylist()) - {None, 0}
    if pa.types.is_integer(item) or pa.types.is_boolean(item):
        is_vector = len(lengths) == 1 and (lengths != {1} or hasattr(cells.type, "list_size"))
    else:
        is_vector = pa.types.is_floating(item) or pa.types.is_decimal(item) or item.num_fields > 0
    width = max(lengths, default=0) if is_vector else 0
    if width > MAX_LIST or width * len(cells) > DENSE_LIMIT:
        raise ValueError(
            f"Column {name!r} holds lists of up to {width:,} numbers. The limits are {MAX_LIST:,} "
            f"in a cell and {DENSE_LIMIT:,} in all, gaps included."
        )
    return width
