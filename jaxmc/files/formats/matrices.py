"""NumPy's .npy, SciPy's .npz and Matrix Market."""

import io
import re
import zipfile
from collections.abc import Callable
from inspect import signature
from pathlib import Path

import numpy as np
from scipy import sparse

from jaxmc.data.messages import Message, Option
from jaxmc.data.repeats import REMEDY, first_repeat, merge_repeats
from jaxmc.data.types import Sparse
from jaxmc.files import limits, npy
from jaxmc.files.options import ReadOptions

_BOM = b"\xef\xbb\xbf"
_HEADER = rb"(?:\s*+%[^\n]*+)*+\s*+[^\n]*+\n"
_NUMBER = rb"(?:[-+]?+(?:\d++\.?+\d*+|\.\d++)(?:e[-+]?+\d++)?+|nan)"
_FIELDS = {1: "a value", 2: "a row and a column", 3: "a row, a column and a value"}


def read_npy(data: bytes, options: ReadOptions) -> np.ndarray:
    """Read a real matrix, or a vector of side information."""
    _check_array(*npy.read_header(file := io.BytesIO(data)), options)
    return _dense(npy.read_array(file, len(data)), options)


def _check_array(shape: tuple[int, ...], dtype: np.dtype, options: ReadOptions) -> None:
    _refuse_table_options(options)
    if dtype.kind not in "biuf":
        raise ValueError(f"the array has dtype {dtype}. Save real numbers, with NaN for gaps.")
    if len(shape) != 2 and not (options.side and len(shape) == 1):
        raise ValueError(f"the array has shape {shape}. Save a matrix, with two axes.")
    _check_dense(shape)


def _dense(array: np.ndarray, options: ReadOptions) -> np.ndarray:
    array = array.astype(array.dtype.newbyteorder("="), copy=False).reshape(len(array), -1)
    return _without_codes(array, options)


def _without_codes(values: np.ndarray, options: ReadOptions) -> np.ndarray:
    """The values, with NaN for the codes that mean a gap."""
    if not options.missing_values:
        return values
    try:
        codes = np.array(options.missing_values[None], np.float64)
    except (KeyError, ValueError):
        codes = None
    if codes is None or len(options.missing_values) > 1:
        raise ValueError(
            Message(
                Option("missing_values"), " must list only numbers for a matrix, with no columns."
            )
        )
    codes = codes.astype(values.dtype) if values.dtype.kind == "f" else codes
    return np.where(np.isin(values, codes), np.nan, values)


def read_npz(archive: zipfile.ZipFile, data: bytes, options: ReadOptions) -> np.ndarray | Sparse:
    """Read what `scipy.sparse.save_npz` wrote, or the one array that `numpy.savez` did."""
    names = [name.removesuffix(".npy") for name in archive.namelist()]
    if "header" in names:
        raise ValueError("this is a model or a checkpoint that jaxmc saved, not a table of data.")
    limits.check_zip(archive, len(data), "save it with compressed=False")
    if len(names) == 1:
        return read_npy(archive.read(archive.namelist()[0]), options)
    if not {"format", "shape", "data"} <= set(names):
        raise ValueError(
            f"this is a NumPy archive of several arrays ({', '.join(names):.200}). Save the one "
            "that you want with numpy.save."
        )
    try:
        matrix = sparse.load_npz(io.BytesIO(data))
    except (LookupError, TypeError, MemoryError) as error:
        raise ValueError(f"this SciPy sparse matrix is damaged ({error!r}).") from None
    _check_array((1, 1), matrix.dtype, options)
    rows, cols = matrix.shape
    limits.check_sparse(rows, cols, matrix.data.size)
    if hasattr(matrix, "check_format"):  # SciPy's compiled code trusts the indices.
        matrix.check_format(full_check=True)
    return _merged(matrix.tocoo(), options, "at positions {} and {}".format, 0)


def is_matrix_market(start: bytes, path: Path) -> bool:
    banner = re.match(rb"\s*%+matrixmarket", start.removeprefix(_BOM), re.I)
    return banner is not None or path.name.lower().endswith((".mtx", ".mtx.gz"))


def read_matrix_market(data: bytes, options: ReadOptions) -> np.ndarray | sparse.coo_array:
    """Read the coordinate format as a sparse array that keeps its zeros, `array` as a dense one."""
    from scipy.io import mminfo, mmread

    _refuse_table_options(options)
    # As `real`, since SciPy would cut 1.5 to 1 in a file that claims to hold integers.
    banner, _, rest = data.removeprefix(_BOM).lstrip().partition(b"\n")
    banner = re.sub(rb"(?i)^%+matrixmarket", b"%%MatrixMarket", banner.lower())
    data = re.sub(rb"integer|double", b"real", banner) + b"\n" + rest + b"\n"
    data = re.sub(rb"(?<![eE])\+", b"", data) if b"+" in data else data
    rows, cols, entries, layout, field, symmetry = mminfo(io.BytesIO(data))
    if field == "complex":
        raise ValueError("the matrix is complex. Save its real part, or its modulus, as `real`.")
    if symmetry != "general" and rows != cols:
        raise ValueError(f"the matrix is declared {symmetry}, but is {rows} × {cols}.")
    if layout == "array" or not rows * cols:
        _check_dense((rows, cols))
    else:
        limits.check_sparse(rows, cols, entries)
    if layout == "array" and symmetry != "general":
        entries = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    _check_lines(data, 1 if layout == "array" else 2 if field == "pattern" else 3, entries)
    # SciPy 1.14 lacks this argument, and from 1.18 it warns if it is left out.
    as_array = {"spmatrix": False} if "spmatrix" in signature(mmread).parameters else {}
    try:
        matrix = mmread(io.BytesIO(data), **as_array)
    except (ValueError, OverflowError) as error:
        raise ValueError(f"the entries do not fit the Matrix Market header: {error}") from None
    if layout == "array":
        return _without_codes(matrix, options)

    def lines(*places: int) -> str:
        found = [i for i, x in enumerate(io.BytesIO(data), 1) if re.match(rb"\s*[^%\s]", x)]
        return "on lines {} and {}".format(*(found[1 + at] for at in places))

    if symmetry == "general":
        return _merged(matrix, options, lines, 1)
    # A pair may be given on both sides. SciPy puts the mirrored entries after those of the file.
    sign = -1 if symmetry == "skew-symmetric" else 1
    i, j, values = (x[:entries] for x in (matrix.row, matrix.col, matrix.data))
    lower = np.where(i < j, sign, 1) * values, (np.maximum(i, j), np.minimum(i, j))
    half = _merged(sparse.coo_array(lower, matrix.shape), options, lines, 1)
    i, j, off = half.row, half.col, half.row != half.col
    where = np.r_[i, j[off]], np.r_[j, i[off]]
    return sparse.coo_array((np.r_[half.data, sign * half.data[off]], where), matrix.shape)


def _check_dense(shape: tuple[int, ...]) -> None:
    if min(shape) <= 0:
        raise ValueError(f"the matrix is empty: its shape is {shape}.")
    limits.check_cells(shape)


def _check_lines(data: bytes, fields: int, count: int) -> None:
    """SciPy ignores what follows a number, so it would read `1,5` as 1. It pads a short array."""
    entry = rb"\d++[ \t]++" * min(fields - 1, 2) + (rb"\d++" if fields == 2 else _NUMBER)
    good = re.match(_HEADER + rb"((?:\s*+" + entry + rb"[ \t\r]*+\n)*+)\s*+", data, re.I)
    assert good is not None
    if (end := good.end()) < len(data):
        line, number = data[end : end + 60].splitlines()[0], data.count(b"\n", 0, end) + 1
        raise ValueError(
            f"line {number}: {line.decode(errors='replace')!r} is not {_FIELDS[fields]}."
        )
    if (found := sum(not line.isspace() for line in io.BytesIO(good[1]))) != count:
        raise ValueError(f"the header calls for {count:,} entries, but the file has {found:,}.")


def _merged(
    matrix: Sparse, options: ReadOptions, place: Callable[..., str], base: int
) -> sparse.coo_array:
    """The matrix with one value for each cell. The file counts rows and columns from `base`."""
    rows, cols, values = matrix.row, matrix.col, _without_codes(matrix.data, options)
    keys = rows.astype(np.int64) * matrix.shape[1] + cols
    if repeat := first_repeat(keys):
        if options.duplicates in (None, "error"):
            row, col = rows[repeat[0]] + base, cols[repeat[0]] + base
            where = place(*repeat[:2]) + repeat[2]
            raise ValueError(Message(f"row {row}, column {col} is given twice, {where}. ", REMEDY))
        last, values, _ = merge_repeats(keys, values.astype(np.float64), None, options.duplicates)
        rows, cols = rows[last], cols[last]
    return sparse.coo_array((values, (rows, cols)), matrix.shape)


def _refuse_table_options(options: ReadOptions) -> None:
    if options.long or options.columns or options.drop or options.categories or options.index:
        raise ValueError(
            "this is a matrix with no named columns; leave out long, index, columns, drop and "
            "categories."
        )
