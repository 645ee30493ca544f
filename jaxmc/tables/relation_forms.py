"""The functions by which a column can enter a relation."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_FLOAT32 = 2e-6  # the relative error of a value that has been through float32 or seven digits


class Form(NamedTuple):
    value: Callable[[NDArray], NDArray]
    slope: Callable[[NDArray], NDArray]
    inverse: Callable[[NDArray], NDArray]
    text: str
    least: float = -np.inf  # it takes only values above this


FACTOR = "factor"  # a product is plain in either of its two factors, given the other
FORMS = {
    "plain": Form(np.positive, np.ones_like, np.positive, "{}"),
    "log": Form(np.log, np.reciprocal, np.exp, "log({})", 0),
    "log1p": Form(np.log1p, lambda x: 1 / (1 + x), np.expm1, "log(1 + {})", -1),
    "square": Form(np.square, lambda x: 2 * x, lambda x: np.sqrt(np.maximum(x, 0)), "{}^2"),
    FACTOR: Form(np.positive, np.ones_like, np.positive, "{}"),
}


def evaluate(forms: Sequence[str], values: NDArray) -> tuple[NDArray, NDArray]:
    """[rows, columns]: a relation's terms before their coefficients, and its slopes likewise."""
    pairs = [(FORMS[name], x) for name, x in zip(forms, values.T, strict=True)]
    terms = np.transpose([form.value(x) for form, x in pairs])
    slopes = np.transpose([form.slope(x) for form, x in pairs])
    if FACTOR in forms:
        terms[:, 1:] = values[:, 1:].prod(axis=1, keepdims=True) / 2
        slopes[:, 1:] = values[:, :0:-1]
    return terms, slopes


def rounding_errors(values: NDArray, units: NDArray) -> NDArray:
    """How far each value may be from the one that it was rounded from."""
    return units / 2 + _FLOAT32 * np.abs(values)
