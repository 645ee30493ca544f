"""The code under test runs on JAX's default device, in the widest precision that it has.

What it is held to is computed in float64 on the CPU.
"""

from contextlib import contextmanager
from functools import wraps

import jax
import numpy as np


def limit(in_float64, in_float32):
    """The tolerance for the precision that the test is running in."""
    return in_float64 if jax.enable_x64.value else in_float32


@contextmanager
def on_the_cpu_in_float64():
    with jax.default_device(jax.devices("cpu")[0]), jax.enable_x64(True):
        yield


def widened(tree):
    """NumPy's arrays, with float64 for every float."""

    def widen(x):
        is_array = isinstance(x, jax.Array | np.ndarray | np.generic)
        return np.asarray(x, np.float64 if x.dtype.kind == "f" else None) if is_array else x

    return jax.tree.map(widen, tree)


def reference(function):
    @wraps(function)
    def exact(*arguments):
        with on_the_cpu_in_float64():
            return widened(function(*widened(arguments)))

    return exact
