"""Array-like input as checked NumPy arrays of values or indices."""

import sys
from decimal import Decimal
from numbers import Real
from typing import Any, TypeGuard

import jax
import numpy as np

from jaxmc.data.ids import plain

DENSE_LIMIT = 500_000_000
"""The most cells that a dense result may have."""


def as_array(data: object, name: str) -> np.ndarray:
    """`np.asarray`, with errors that name the argument."""
    try:
        return np.asarray(data)
    except jax.errors.TracerArrayConversionError:
        raise TypeError(
            f"{name} is being traced, but its entries must be known to lay them out. Call "
            "jaxmc.observe outside jit, vmap or grad, and use .replace(values=, weights=) inside."
        ) from None
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None


def as_floats(data: object, name: str) -> np.ndarray:
    """Real numbers as float32 if they are that already, else float64. None, pd.NA and masked
    cells become NaN. The result may share memory with `data`."""
    array = as_array(data, name)
    if np.ma.is_masked(data):
        gap: Any = np.nan if array.dtype.kind in "biufc" else None
        return as_floats(np.where(np.ma.getmaskarray(np.ma.asarray(data)), gap, array), name)
    if array.dtype.kind == "c":
        raise complex_error(name)
    if array.dtype == object:
        numbers = (_as_float(item, name) for item in array.flat)
        return np.fromiter(numbers, np.float64, array.size).reshape(array.shape)
    if array.dtype.kind != "f" and not np.can_cast(array.dtype, np.float64):
        raise _not_numeric(name, array.flat[0] if array.size else array.dtype)
    return array.astype(np.float32 if array.dtype.type is np.float32 else np.float64, copy=False)


def is_number(value: object) -> TypeGuard[float]:
    """Whether a Python or NumPy scalar is a real number."""
    return isinstance(value, Real | Decimal | np.bool_) and not isinstance(value, np.timedelta64)


def _as_float(value: object, name: str) -> float:
    if is_number(value):
        return float(value)
    if value is None or value is getattr(sys.modules.get("pandas"), "NA", None):
        return np.nan
    raise _not_numeric(name, value)


def complex_error(name: str) -> TypeError:
    return TypeError(
        f"{name} holds complex numbers. Pass real ones, such as the real and imaginary parts side "
        "by side."
    )


def _not_numeric(name: str, example: object) -> TypeError:
    return TypeError(
        f"{name} must hold numbers, with NaN for a gap, but holds {plain(example)!r:.60}. "
        "Convert it to numbers or leave it out."
    )


def whole_numbers(array: np.ndarray, what: str) -> np.ndarray:
    """`array` itself, once it is known to hold only whole numbers."""
    if array.dtype.kind in "iu" or not array.size:
        return array if array.size else array.astype(np.int32)
    if array.dtype.kind == "f":
        wrong = array[(array != np.floor(array)) | np.isinf(array)]
    elif array.dtype == object:
        wrong = array[np.vectorize(lambda item: type(item) is not int, otypes=[bool])(array)]
    else:
        wrong = array.ravel()
    if wrong.size:
        raise ValueError(
            f"A {what} index must be an integer, but got {plain(wrong[0])!r}. Data without labels "
            "is addressed by position; to use ids, pass a data frame."
        )
    return array


def check_range(indices: np.ndarray, size: int, axis: str) -> None:
    """Refuse indices outside 0, …, size − 1."""
    if not indices.size:
        return
    for index in (indices.min(), indices.max()):
        if not 0 <= index < size:
            raise ValueError(
                f"The {axis} index {int(index)} is out of range: there are {size} {axis}s, "
                f"numbered from 0 to {size - 1}."
            )


def is_float32(dtype: object) -> bool:
    """Whether a NumPy, nullable or Arrow dtype is single precision."""
    return getattr(dtype, "numpy_dtype", dtype) == np.float32
