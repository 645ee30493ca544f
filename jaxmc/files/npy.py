"""NumPy's .npy, alone or in an archive, read without trusting the size that it declares."""

import math
import zipfile
from tokenize import TokenError
from typing import IO

import numpy as np
from numpy.lib import format as npy


def read_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    try:
        old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    except (ValueError, SyntaxError, TokenError) as error:
        raise ValueError(f"the .npy header is damaged ({error}).") from None
    return shape, dtype


def read_array(file: IO[bytes], size: int) -> np.ndarray:
    """The array in a file of `size` bytes. Pickled objects are refused."""
    file.seek(0)
    shape, dtype = read_header(file)
    found, needed = size - file.tell(), math.prod(shape) * dtype.itemsize
    if found < needed or min(shape, default=0) < 0:
        raise ValueError(f"the array is cut short: it has {found:,} of {needed:,} bytes of data.")
    if found > needed and not dtype.hasobject:
        raise ValueError(
            f"the header declares a shape of {shape}, or {needed:,} bytes of data, but {found:,} "
            "follow it. It is damaged, or several arrays were saved into it. Save one array."
        )
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def read_arrays(archive: zipfile.ZipFile, size: int) -> dict[str, np.ndarray]:
    """The arrays in a .npz of `size` bytes."""
    arrays = {}
    for member in archive.infolist():
        is_packed = member.compress_type != zipfile.ZIP_STORED
        with archive.open(member) as file:
            # Deflate packs no tighter than 1,032 to 1.
            most = min(member.file_size, 1032 * size if is_packed else size)
            arrays[member.filename.removesuffix(".npy")] = read_array(file, most)
    return arrays
