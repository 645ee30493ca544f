"""Checks of plain arguments, some of which may be traced."""

import operator
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.typing import DTypeLike

from jaxmc.data.messages import Message, Option
from jaxmc.runtime.call_context import is_traced


def check_count(name: str, value: Any, least: int = 1) -> int:
    if is_traced(value):
        raise TypeError(f"{name} is traced, but must be a Python integer. Make it static.")
    try:
        count = operator.index(value)
    except TypeError:
        count = None
    if count is None or isinstance(value, bool):
        raise TypeError(_about(name, f"must be an integer, but is {value!r}."))
    if count < least:
        raise ValueError(_about(name, f"must be at least {least}, but is {count}."))
    return count


def check_number(name: str, value: Any, zero: bool = False) -> None:
    """Accept None, a traced scalar, or a finite number above zero (or equal to it)."""
    if value is None:
        return
    if np.shape(value) != ():
        raise ValueError(
            f"{name} must be one number, but has shape {np.shape(value)}. Use jax.vmap for several."
        )
    if is_traced(value):
        return
    if np.asarray(value).dtype.kind not in "fiu":
        raise TypeError(_about(name, f"must be a number, but is {value!r}."))
    if not (np.isfinite(float(value)) and (value > 0 or (zero and value == 0))):
        wanted = "zero or positive" if zero else "positive"
        raise ValueError(_about(name, f"must be finite and {wanted}, but is {float(value):g}."))


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    if value is not None and not (isinstance(value, str) and value in choices):
        raise ValueError(
            _about(name, f"must be one of {', '.join(map(repr, choices))}, but is {value!r}.")
        )


def _about(name: str, fault: str) -> Message:
    return Message(Option(name), " ", fault)


def scalar(value: ArrayLike, dtype: DTypeLike) -> Array:
    """A number of a fixed type, so that 1, 1.0 and their arrays share compiled code."""
    if is_traced(value):
        return jax.lax.convert_element_type(value, np.dtype(dtype))
    return jax.device_put(np.asarray(value, dtype))
