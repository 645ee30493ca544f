"""Parts of left · rightᵀ, where a last row in each factor stands for an unknown id.

Requests come in any size, so they are answered in NumPy, which compiles nothing, unless traced.
"""

from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.linalg.entries import product_at
from jaxmc.runtime.array_types import Either, PyTree, Tree
from jaxmc.runtime.call_context import is_traced
from jaxmc.runtime.compiling import compiled
from jaxmc.runtime.precision import precise

_CHUNK = 1 << 17  # numbers gathered at once


def on_host(tree: Tree) -> Tree:
    """NumPy's views of the arrays that are not traced."""
    return jax.tree.map(lambda x: x if isinstance(x, jax.core.Tracer) else np.asarray(x), tree)


def module_for(*trees: PyTree) -> ModuleType:
    """NumPy, or `jax.numpy` if something is traced."""
    return jnp if is_traced(*trees) else np


@precise
def product_block(left: Either, right: Either, rows: Either) -> Either:
    left, right = map(module_for(left, right, rows).asarray, (left, right))
    return left[rows] @ right[:-1].T


def product_cells(
    left: Either, right: Either, rows: Either, cols: Either, fall_back: bool
) -> Either:
    """Out of range, a cell is that of an unknown id with `fall_back`, and otherwise NaN."""
    xp = module_for(left, right, rows, cols)
    rows, cols = xp.broadcast_arrays(xp.asarray(rows), xp.asarray(cols))
    if not all(jnp.issubdtype(index.dtype, jnp.integer) for index in (rows, cols)):
        raise TypeError(f"Positions must be integers, but are {rows.dtype} and {cols.dtype}.")
    n, m = len(left) - 1, len(right) - 1
    has_row, has_col = (rows >= 0) & (rows < n), (cols >= 0) & (cols < m)
    dots: Callable[..., Array | np.ndarray] = _dots if xp is np else _traced_dots
    values = dots(left, right, xp.where(has_row, rows, n), xp.where(has_col, cols, m))
    return values if fall_back else xp.where(has_row & has_col, values, np.float32(np.nan))


_traced_dots = compiled(hot=True)(product_at)


def _dots(left: Either, right: Either, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    left, right, shape = np.asarray(left), np.asarray(right), rows.shape
    rows, cols, step = rows.ravel(), cols.ravel(), max(_CHUNK // left.shape[1], 1)
    values = np.empty(len(rows), left.dtype)
    for start in range(0, len(rows), step):
        part = slice(start, start + step)
        values[part] = np.einsum("ek,ek->e", left[rows[part]], right[cols[part]])
    return values.reshape(shape)


def interaction_vectors(own: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Vectors with the inner products of the rows of own · otherᵀ, less its row and column means.

    They do not depend on how the product is factored.
    """
    other = other - other.mean(axis=0)
    values, vectors = np.linalg.eigh((other.T @ other).astype(np.float64))
    root = vectors * np.sqrt(np.maximum(values, 0))
    return (own - own.mean(axis=0)) @ root.astype(own.dtype)
