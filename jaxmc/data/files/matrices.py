"""NumPy's .npy and Matrix Market. A declared size is checked before anything is allocated."""

import io
import math
import re
from pathlib import Path
from tokenize import TokenError
from typing import BinaryIO

import numpy as np
from numpy.lib import format as npy
from scipy import sparse

from jaxmc.data.files.encodings import line_at
from jaxmc.data.files.options import Options
from jaxmc.data.output import DENSE_LIMIT

MAX_SIDE = 100_000_000  # Rows, or columns, of a sparse matrix.
MAX_ENTRIES = 1_000_000_000  # Its stored entries.

_BOM = b"\xef\xbb\xbf"
_NUMBER = rb"(?:[-+]?+(?:\d++\.?+\d*+|\.\d++)(?:e[-+]?+\d++)?+|nan)"
_FIELDS = {1: "a value", 2: "a row and a column", 3: "a row, a column and a value"}


def read_npy(file: BinaryIO, options: Options) -> np.ndarray:
    """Read a real matrix, or a vector of side information. Pickled objects are refused."""
    _refuse_table_options(options)
    try:
        old = npy.read_magic(file) == (1, 0)
        shape, fortran, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
            file
        )
    except (ValueError, SyntaxError, TokenError) as error:
        raise ValueError(f"the .npy header is damaged ({error}).") from None
    if dtype.kind not in "biuf":
        raise ValueError(f"the array has dtype {dtype}. Save real numbers, with NaN for gaps.")
    if len(shape) != 2 and not (options.side and len(shape) == 1):
        raise ValueError(f"the array has shape {shape}. Save a matrix, with two axes.")
    _check_dense(shape)
    size = math.prod(shape) * dtype.itemsize
    data = file.read(size)
    if len(data) < size:
        raise ValueError(f"the file is cut short: it has {len(data):,} of {size:,} bytes of data.")
    array = np.frombuffer(data, dtype).reshape(shape, order="F" if fortran else "C")
    return array.astype(dtype.newbyteorder("=")).reshape(shape if len(shape) == 2 else (-1, 1))


def is_matrix_market(start: bytes, path: Path) -> bool:
    banner = re.match(rb"\s*%+matrixmarket", start.removeprefix(_BOM), re.I)
    return banner is not None or path.name.lower().endswith((".mtx", ".mtx.gz"))


def read_matrix_market(file: BinaryIO, options: Options) -> np.ndarray | sparse.coo_array:
    """Read the coordinate format as a sparse array that keeps its zeros, `array` as a dense one."""
    from scipy.io import mmread

    _refuse_table_options(options)
    (layout, field, symmetry), size, offset = _read_header(file)
    _check_size(layout, symmetry, size)
    body = file.read()
    _check_lines(body, 1 if layout == "array" else 2 if field == "pattern" else 3, offset)
    # As `real`, since SciPy would cut 1.5 to 1 in a file that claims to hold integers.
    field = field if field == "pattern" else "real"
    symmetry = symmetry.replace("hermitian", "symmetric")
    header = f"%%MatrixMarket matrix {layout} {field} {symmetry}" + "\n%" * (offset - 2)
    header += "\n" + " ".join(map(str, size)) + "\n"
    body = re.sub(rb"(?<![eE])\+", b"", body) if b"+" in body else body
    _check_count(body, layout, symmetry, size)
    try:
        matrix = mmread(io.BytesIO(header.encode() + body + b"\n"))
    except (ValueError, OverflowError) as error:
        raise ValueError(f"the entries do not fit the Matrix Market header: {error}") from None
    return matrix if layout == "array" else _without_repeats(sparse.coo_array(matrix))


def _read_header(file: BinaryIO) -> tuple[list[str], list[int], int]:
    """The banner's three words, the declared size, and the number of lines that they take."""
    lines = (line.removeprefix(_BOM).decode("latin-1").lower().strip() for line in file)
    filled = ((number, line) for number, line in enumerate(lines, 1) if line)
    banner = re.fullmatch(
        r"%+matrixmarket\s+matrix\s+(coordinate|array)\s+(real|double|integer|pattern|complex)"
        r"\s+(general|symmetric|skew-symmetric|hermitian)",
        next(filled, (0, ""))[1],
    )
    if banner is None:
        raise ValueError("line 1 should be like `%%MatrixMarket matrix coordinate real general`.")
    if banner[2] == "complex":
        raise ValueError("the matrix is complex. Save its real part, or its modulus, as `real`.")
    number, line = next((item for item in filled if not item[1].startswith("%")), (0, ""))
    wanted = "rows columns" if banner[1] == "array" else "rows columns entries"
    if len(line.split()) != len(wanted.split()) or not all(map(str.isdecimal, line.split())):
        raise ValueError(f"the line after the comments is {line[:60]!r}; it should be `{wanted}`.")
    return list(banner.groups()), [int(word) for word in line.split()], number


def _check_size(layout: str, symmetry: str, size: list[int]) -> None:
    rows, cols = size[:2]
    if symmetry != "general" and rows != cols:
        raise ValueError(f"the matrix is declared {symmetry}, but is {rows} × {cols}.")
    if layout == "array" or not rows * cols:
        _check_dense((rows, cols))
    elif max(rows, cols) > MAX_SIDE or size[2] > MAX_ENTRIES:
        raise ValueError(
            f"the file declares {rows:,} × {cols:,} with {size[2]:,} entries; the limits are "
            f"{MAX_SIDE:,} rows or columns and {MAX_ENTRIES:,} entries. A long table (row, col, "
            "value) takes room only for the ids that occur."
        )


def _check_dense(shape: tuple[int, ...]) -> None:
    if min(shape) <= 0:
        raise ValueError(f"the matrix is empty: its shape is {shape}.")
    if math.prod(shape) > DENSE_LIMIT:
        raise ValueError(
            f"the file declares a dense matrix of shape {shape}; the limit is {DENSE_LIMIT:,} "
            "cells. Save the observed entries as a long table or a sparse Matrix Market file."
        )


def _check_lines(body: bytes, fields: int, offset: int) -> None:
    """SciPy ignores whatever follows a number, so it would read `1,5` as 1."""
    entry = rb"\d++[ \t]++" * min(fields - 1, 2) + (rb"\d++" if fields == 2 else _NUMBER)
    good = re.match(rb"(?:\s*+" + entry + rb"[ \t\r]*+(?:\n|\Z))*+\s*+", body, re.I)
    end = good.end() if good else 0
    if end < len(body):
        line = body[end : end + 60].splitlines()[0].decode(errors="replace")
        raise ValueError(f"line {offset + line_at(body, end)}: {line!r} is not {_FIELDS[fields]}.")


def _check_count(body: bytes, layout: str, symmetry: str, size: list[int]) -> None:
    rows, cols = size[:2]
    triangles = {"symmetric": rows * (rows + 1) // 2, "skew-symmetric": rows * (rows - 1) // 2}
    declared = size[2] if layout == "coordinate" else triangles.get(symmetry, rows * cols)
    found = sum(not line.isspace() for line in io.BytesIO(body))
    if found != declared:
        raise ValueError(f"the header calls for {declared:,} entries, but the file has {found:,}.")


def _without_repeats(matrix: sparse.coo_array) -> sparse.coo_array:
    cells = np.sort(matrix.row.astype(np.int64) * matrix.shape[1] + matrix.col)
    repeated = cells[1:][cells[1:] == cells[:-1]]
    if len(repeated):
        row, col = divmod(int(repeated[0]), matrix.shape[1])
        raise ValueError(
            f"row {row + 1}, column {col + 1} is given twice. Keep one value for each cell, and "
            "only one triangle of a symmetric matrix."
        )
    return matrix


def _refuse_table_options(options: Options) -> None:
    if options.long or options.columns or options.drop or options.categories or options.index:
        raise ValueError(
            "this is a matrix with no named columns; leave out long, index, columns, drop and "
            "categories."
        )
