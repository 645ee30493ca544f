"""NumPy's .npy, SciPy's .npz and Matrix Market."""

import io
import re
import zipfile
from collections.abc import Callable
from inspect import signature
from itertools import islice
from pathlib import Path
from typing import BinaryIO

import numpy as np
from scipy import sparse

from jaxmc.data import npy
from jaxmc.data.repeats import REMEDY, first_repeat, merge_repeats
from jaxmc.data.types import Sparse
from jaxmc.files import limits
from jaxmc.files.encodings import line_at
from jaxmc.files.options import Options

_BOM = b"\xef\xbb\xbf"
_NUMBER = rb"(?:[-+]?+(?:\d++\.?+\d*+|\.\d++)(?:e[-+]?+\d++)?+|nan)"
_FIELDS = {1: "a value", 2: "a row and a column", 3: "a row, a column and a value"}


def read_npy(data: bytes, options: Options) -> np.ndarray:
    """Read a real matrix, or a vector of side information."""
    _check_array(*npy.read_header(file := io.BytesIO(data)), options)
    return _dense(npy.read_array(file, len(data)), options)


def _check_array(shape: tuple[int, ...], dtype: np.dtype, options: Options) -> None:
    _refuse_table_options(options)
    if dtype.kind not in "biuf":
        raise ValueError(f"the array has dtype {dtype}. Save real numbers, with NaN for gaps.")
    if len(shape) != 2 and not (options.side and len(shape) == 1):
        raise ValueError(f"the array has shape {shape}. Save a matrix, with two axes.")
    _check_dense(shape)


def _dense(array: np.ndarray, options: Options) -> np.ndarray:
    array = array.astype(array.dtype.newbyteorder("="), copy=False).reshape(len(array), -1)
    return _without_codes(array, options)


def _without_codes(values: np.ndarray, options: Options) -> np.ndarray:
    """The values, with NaN for the codes that mean a gap."""
    if not options.missing_values:
        return values
    try:
        codes = np.array(options.missing_values[None], np.float64)
    except (KeyError, ValueError):
        codes = None
    if codes is None or len(options.missing_values) > 1:
        raise ValueError("missing_values must list only numbers for a matrix, with no columns.")
    codes = codes.astype(values.dtype) if values.dtype.kind == "f" else codes
    return np.where(np.isin(values, codes), np.nan, values)


def read_npz(archive: zipfile.ZipFile, size: int, options: Options) -> np.ndarray | Sparse:
    """Read what `scipy.sparse.save_npz` wrote, or the one array that `numpy.savez` did."""
    if "header.npy" in archive.namelist():
        raise ValueError("this is a model or a checkpoint that jaxmc saved, not a table of data.")
    limits.check_zip(archive, size, "save it with compressed=False")
    arrays = npy.read_arrays(archive, size)
    if len(arrays) == 1:
        (array,) = arrays.values()
        _check_array(array.shape, array.dtype, options)
        return _dense(array, options)
    if not {"format", "shape", "data"} <= arrays.keys():
        raise ValueError(
            f"this is a NumPy archive of several arrays ({', '.join(arrays):.200}). Save the one "
            "that you want with numpy.save."
        )
    _check_array((1, 1), arrays["data"].dtype, options)
    matrix = _as_coo(arrays)
    return _merged(matrix, options, lambda *places: "at positions {} and {}".format(*places), 0)


def _as_coo(arrays: dict[str, np.ndarray]) -> sparse.coo_array:
    """Check the indices first: SciPy's compiled code trusts them."""
    data, shape = arrays["data"], tuple(np.ravel(arrays["shape"]).tolist())
    try:
        kind = np.ravel(arrays["format"]).astype(str)[0]
        rows, cols = shape
        limits.check_sparse(rows, cols, data.size)
        if kind == "coo":
            where = arrays["coords"] if "coords" in arrays else (arrays["row"], arrays["col"])
            return sparse.coo_array((data, tuple(where)), shape)
        if kind == "dia":
            return sparse.dia_array((data, arrays["offsets"]), shape).tocoo()
        make = {"csr": sparse.csr_array, "csc": sparse.csc_array, "bsr": sparse.bsr_array}[kind]
        matrix = make((data, arrays["indices"], arrays["indptr"]), shape)
        matrix.check_format(full_check=True)
        return matrix.tocoo()
    except (LookupError, TypeError) as error:
        raise ValueError(f"this SciPy sparse matrix is damaged ({error!r}).") from None


def is_matrix_market(start: bytes, path: Path) -> bool:
    banner = re.match(rb"\s*%+matrixmarket", start.removeprefix(_BOM), re.I)
    return banner is not None or path.name.lower().endswith((".mtx", ".mtx.gz"))


def read_matrix_market(data: bytes, options: Options) -> np.ndarray | sparse.coo_array:
    """Read the coordinate format as a sparse array that keeps its zeros, `array` as a dense one."""
    from scipy.io import mmread

    _refuse_table_options(options)
    (layout, field, symmetry), size, offset = _read_header(file := io.BytesIO(data))
    _check_size(layout, symmetry, size)
    body = file.read()
    _check_lines(body, 1 if layout == "array" else 2 if field == "pattern" else 3, offset)
    # As `real`, since SciPy would cut 1.5 to 1 in a file that claims to hold integers.
    field = field if field == "pattern" else "real"
    symmetry = symmetry.replace("hermitian", "symmetric")
    stored = symmetry if layout == "array" else "general"  # Mirrored below, once repeats are found.
    header = f"%%MatrixMarket matrix {layout} {field} {stored}" + "\n%" * (offset - 2)
    header += "\n" + " ".join(map(str, size)) + "\n"
    body = re.sub(rb"(?<![eE])\+", b"", body) if b"+" in body else body
    _check_count(body, layout, symmetry, size)
    # SciPy 1.14 lacks this argument, and from 1.18 it warns if it is left out.
    as_array = {"spmatrix": False} if "spmatrix" in signature(mmread).parameters else {}
    try:
        matrix = mmread(io.BytesIO(header.encode() + body + b"\n"), **as_array)
    except (ValueError, OverflowError) as error:
        raise ValueError(f"the entries do not fit the Matrix Market header: {error}") from None
    if layout == "array":
        return _without_codes(matrix, options)

    def lines(*entries: int) -> str:
        filled = (n for n, line in enumerate(io.BytesIO(body), offset + 1) if not line.isspace())
        first, *_, second = islice(filled, entries[0], entries[1] + 1)
        return f"on lines {first} and {second}"

    if symmetry == "general":
        return _merged(sparse.coo_array(matrix), options, lines, 1)
    sign = 1 if symmetry == "symmetric" else -1
    return _mirrored(_merged(_lower_triangle(matrix, sign), options, lines, 1), sign)


def _lower_triangle(matrix: Sparse, sign: int) -> sparse.coo_array:
    where = np.maximum(matrix.row, matrix.col), np.minimum(matrix.row, matrix.col)
    values = np.where(matrix.row < matrix.col, sign, 1) * matrix.data
    return sparse.coo_array((values, where), matrix.shape)


def _mirrored(matrix: sparse.coo_array, sign: int) -> sparse.coo_array:
    off = matrix.row != matrix.col
    where = np.r_[matrix.row, matrix.col[off]], np.r_[matrix.col, matrix.row[off]]
    return sparse.coo_array((np.r_[matrix.data, sign * matrix.data[off]], where), matrix.shape)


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
    else:
        limits.check_sparse(*size)


def _check_dense(shape: tuple[int, ...]) -> None:
    if min(shape) <= 0:
        raise ValueError(f"the matrix is empty: its shape is {shape}.")
    limits.check_cells(shape)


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


def _merged(
    matrix: Sparse, options: Options, place: Callable[..., str], base: int
) -> sparse.coo_array:
    """The matrix with one value for each cell. The file counts rows and columns from `base`."""
    rows, cols, values = matrix.row, matrix.col, _without_codes(matrix.data, options)
    keys = rows.astype(np.int64) * matrix.shape[1] + cols
    if repeat := first_repeat(keys):
        first, second, others = repeat
        if options.duplicates in (None, "error"):
            raise ValueError(
                f"row {rows[first] + base}, column {cols[first] + base} is given twice, "
                f"{place(first, second)}{others}. {REMEDY}"
            )
        last, values, _ = merge_repeats(keys, values.astype(np.float64), None, options.duplicates)
        rows, cols = rows[last], cols[last]
    return sparse.coo_array((values, (rows, cols)), matrix.shape)


def _refuse_table_options(options: Options) -> None:
    if options.long or options.columns or options.drop or options.categories or options.index:
        raise ValueError(
            "this is a matrix with no named columns; leave out long, index, columns, drop and "
            "categories."
        )
