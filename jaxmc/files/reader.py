"""The one entry point for reading: recognise a file by its content and hand it on."""

import gzip
import io
import os
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxmc.data.messages import Message
from jaxmc.data.types import Codes, DataFrame, StrPath
from jaxmc.files.limits import check_zip, read_bytes
from jaxmc.files.options import Column, ReadOptions

if TYPE_CHECKING:
    from jaxmc.files.tables import TableLayout


def read(
    path: StrPath,
    *,
    long: Sequence[Column] | str | None = None,
    side: bool = False,
    header: bool | None = None,
    index: bool | Column | None = None,
    columns: Sequence[Column] | str | None = None,
    drop: Sequence[Column] | str | None = None,
    categories: Sequence[Column] | str | None = None,
    skip: int = 0,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    missing_values: Codes = None,
    duplicates: str | None = None,
) -> Any:
    """Read a local CSV, TSV, MovieLens, Netflix Prize, Parquet, xlsx, Stata, SPSS or matrix file.

    A column is given by its name or by its position, counted from 1. A list of columns may also
    hold ranges, such as "3-7" or "age:income", and patterns, such as "q*". Whatever is left as None
    is worked out from the file; where the file is ambiguous, the error names the option to set.

    Names match without regard to case, spaces or underscores. Space around an id is trimmed, and
    its accents are composed. A long frame lists its columns in `attrs["long"]`. A labelled column
    of Stata or SPSS holds its codes or, with `side`, its labels as categories.

    Args:
        path: The file, gzipped or not, or a folder of Netflix Prize files.
        long: The (row, col, value) columns of a file with one entry per line, or the
            (row, col) columns of a file of pairs.
        side: Read side information, in which columns may hold text.
        header: Whether the first line of the table holds column names.
        index: The column of row ids; True for the first column, False for none.
        columns: Keep only these columns, beside the ids.
        drop: Leave out these columns.
        categories: Columns of side information to keep as text, whatever they look like.
        skip: The number of lines to pass over at the top of the file.
        sheet: The name or position of a worksheet.
        encoding: The text encoding, such as "cp1251".
        delimiter: One character, "::", "tab" or "space".
        decimal: The decimal mark, "." or ",".
        missing_values: Codes that mean a gap, such as -999: a list, or {column: list}. In a
            column that it names, a dash or "none" that it does not list is zero.
        duplicates: For a pair that is given more than once: "error", "mean", "sum" or "last". By
            default a long file keeps all its lines, and a sparse matrix is refused.

    Returns:
        For a table, a pandas frame: float64 with NaN for gaps and the ids in its index or, with
        `long`, just those columns, named as given. For a matrix file, a NumPy array
        or a SciPy sparse array.

    Raises:
        ValueError: The file is missing, damaged or ambiguous. The message starts with its path.
    """
    arguments = dict(locals())
    if not isinstance(arguments.pop("path"), str | os.PathLike):
        raise TypeError(f"path is a {type(path).__name__}; pass the name of a local file.")
    options = ReadOptions(**arguments)
    with naming(path):
        return read_table(os.fspath(path), options)[0]


@contextmanager
def naming(path: StrPath) -> Iterator[None]:
    """Turn what goes wrong with a file into a ValueError that starts with its name."""
    name = os.fspath(path)
    try:
        yield
    except FileNotFoundError:
        advice = (
            "Download it first: only local files are read" if "://" in name else "Check the path"
        )
        raise ValueError(f"{name}: there is no such file. {advice}.") from None
    except (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile) as error:
        raise ValueError(f"{name}: the file is damaged or cut short ({error}).") from None
    except OSError as error:
        raise ValueError(f"{name}: cannot be read ({error.strerror or error}).") from None
    except (ValueError, NotImplementedError) as error:  # The second is zipfile's.
        raise ValueError(Message(f"{name}: ", error)) from None


def read_table(name: str, options: ReadOptions) -> tuple[DataFrame, "TableLayout | None"]:
    """What `read` returns and, for a wide table, its `TableLayout` in the file."""
    from jaxmc.files import tables
    from jaxmc.files.formats import delimited, encodings, labelled, matrices, netflix, parquet

    path = Path(os.path.expanduser(name))
    if path.is_dir():
        return tables.long_frame(*netflix.read_folder(path, options)), None
    data = read_bytes(path)
    if data.startswith(b"\x93NUMPY"):
        return matrices.read_npy(data, options), None
    if matrices.is_matrix_market(data[:64], path):
        return matrices.read_matrix_market(data, options), None
    if data.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(io.BytesIO(data))
        if all(member.endswith(".npy") for member in archive.namelist()):
            return matrices.read_npz(archive, data, options), None
        check_zip(archive, len(data), "save the table as CSV")
        from jaxmc.files.formats.sheets import read_xlsx  # openpyxl is slow to import.

        grid = read_xlsx(data, name, options)
    elif data.startswith(b"PAR1") and (data.endswith(b"PAR1") or b"\0" in data[:64]):
        grid = parquet.read_parquet(data)
    elif kind := labelled.kind_of(data):
        grid = labelled.read_labelled(data, kind, options)
    else:
        data, encoding = encodings.to_utf8(data, options.encoding, name)
        if netflix.is_netflix(data):
            return tables.long_frame(*netflix.read_texts([("", data)], name, options)), None
        grid = delimited.read_delimited(data, encoding, options)
    del data
    grid = replace(grid, source=name)
    if options.long:
        return tables.long_frame(grid, options), None
    layout = tables.lay_out(grid, options)
    return tables.wide_frame(layout, options), layout
