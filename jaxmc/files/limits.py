"""The limits on a file's size, each checked before the memory is spent."""

import gzip
import io
import math
import zipfile
from pathlib import Path
from typing import BinaryIO

from jaxmc.data.arrays import DENSE_LIMIT

MAX_BYTES = 8 << 30
MAX_LINE = 16 << 20
MAX_COLUMNS = 250_000
MAX_RATIO = 100  # Of unpacked to packed size, for what unpacks to more than FREE_BYTES.
FREE_BYTES = 128 << 20
FREE_SIDE = 1_000_000  # Rows, or columns, that a sparse matrix may have beyond 100 for each entry.
MAX_SIDE = 100_000_000
MAX_ENTRIES = 1_000_000_000

_BINARY = (b"\x93NUMPY", b"PK\x03\x04", b"PAR1")


def read_bytes(path: Path) -> bytes:
    """A file's content, unpacked if it is gzipped."""
    _check_bytes(path.stat().st_size)
    with open(path, "rb") as file:
        if not file.peek(2).startswith(b"\x1f\x8b"):
            return _gather(file, None)
        packed = io.BytesIO(file.read())
    return _gather(gzip.GzipFile(fileobj=packed), packed)


def _gather(file: BinaryIO | gzip.GzipFile, packed: io.BytesIO | None) -> bytes:
    content, line, is_text = io.BytesIO(), 0, True
    while block := file.read(1 << 20):
        is_text = is_text if content.tell() else not block.startswith(_BINARY)
        content.write(block)
        end = max(block.rfind(b"\n"), block.rfind(b"\r"))
        line = line + len(block) if end < 0 else len(block) - end
        if is_text and line > MAX_LINE:
            number = content.getvalue().count(b"\n") + 1
            raise ValueError(
                f"line {number} is longer than {MAX_LINE >> 20} MB, the limit on a line. Check "
                "that the file has line ends, or save the table as .npy or Parquet."
            )
        _check_bytes(content.tell())
        if packed is not None:
            _check_ratio(content.tell(), packed.tell(), "unpack it first with gunzip")
    return content.getvalue()


def _check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"it holds over {MAX_BYTES >> 30} GB, the limit on a file. Split it.")


def _check_ratio(unpacked: int, packed: int, remedy: str) -> None:
    if unpacked > max(FREE_BYTES, MAX_RATIO * packed):
        raise ValueError(
            f"it unpacks to over {FREE_BYTES >> 20} MB and to over {MAX_RATIO} times its size, "
            f"which is the limit on a packed file. If it is sound, {remedy}."
        )


def check_zip(archive: zipfile.ZipFile, size: int, remedy: str) -> None:
    """Go by the sizes that an archive declares, to which `zipfile` holds it."""
    unpacked = sum(member.file_size for member in archive.infolist())
    _check_ratio(unpacked, size, remedy)
    _check_bytes(unpacked)


def check_columns(count: int) -> None:
    if count > MAX_COLUMNS:
        raise ValueError(
            f"it has {count:,} columns; the limit on a table is {MAX_COLUMNS:,}. Save it as .npy, "
            "or its observed entries as a long table."
        )


def check_cells(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > DENSE_LIMIT:
        raise ValueError(
            f"it holds {' × '.join(f'{side:,}' for side in shape)} cells; the limit is "
            f"{DENSE_LIMIT:,}. Save the observed entries as a long table or a sparse Matrix "
            "Market file."
        )


def check_sparse(rows: int, cols: int, entries: int) -> None:
    """A fit takes memory for every row and column, even an empty one."""
    side = min(MAX_SIDE, FREE_SIDE + 100 * entries)
    if max(rows, cols) > side or entries > MAX_ENTRIES:
        raise ValueError(
            f"the file declares {rows:,} × {cols:,} with {entries:,} entries; the limits are "
            f"{MAX_ENTRIES:,} entries and, with this many, {side:,} rows or columns. A long table "
            "(row, col, value) takes room only for the ids that occur."
        )
