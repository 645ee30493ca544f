"""What the kernels sum, and the steps that their forms share."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.linalg.entries import lookup
from jaxmc.runtime.array_types import PyTree

VECTOR = 16  # numbers in the widest register of a CPU, and in a line of its cache


class Terms(NamedTuple):
    """What to sum over the entries j of line i, which have values aᵢⱼ and weights wᵢⱼ.

    With the residual rᵢⱼ = aᵢⱼ − shiftⱼ − levelᵢ − pointᵢ · otherⱼ, `sums` returns Σ wᵢⱼ rᵢⱼ tableⱼ
    and Σ wᵢⱼ rᵢⱼ². The first `plain` columns of the table are summed without the residual.
    Arrays over j end in an extra row of zeros (`with_zero_row`), which the padding points at.
    """

    table: Array
    plain: int = 0
    shift: Array | None = None
    level: Array | None = None
    point: Array | None = None
    other: Array | None = None
    values: bool = True  # False takes aᵢⱼ as zero
    scale: Array | None = None  # multiplies wᵢⱼ by scaleⱼ
    # In the accelerators' form, with `other` as the table: the first sum is [lines, k + 1, k], and
    # has Σ wᵢⱼ otherⱼ otherⱼᵀ before its last row.
    outer: bool = False


Sums = Callable[[Terms], tuple[Array, Array]]


def with_zero_row(table: Array) -> Array:
    return jnp.pad(table, [(0, 1)] + [(0, 0)] * (table.ndim - 1))


def in_vectors(X: Array) -> Array:
    """With columns of zeros up to a whole number of vectors."""
    return jnp.pad(X, ((0, 0), (0, -X.shape[1] % VECTOR)))


def take(table: Array, index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def weigh(
    terms: Terms, index: Array, values: Array, weights: Array | None, dots: Callable[..., Array]
) -> tuple[Array, Array]:
    """w and r at some entries of each lane. `terms.level` must broadcast against them.

    `dots(other, index, point)` is other[index] · point.
    """
    residual = values if terms.values else jnp.zeros_like(values)
    if terms.shift is not None:
        residual -= take(terms.shift, index)
    if terms.level is not None:
        residual -= terms.level
    if terms.point is not None and terms.other is not None:
        residual -= dots(terms.other, index, terms.point)
    weight = jnp.ones_like(residual) if weights is None else weights
    if terms.scale is not None:
        weight *= take(terms.scale, index)
    return weight, residual


def visit_blocks(
    function: Callable[..., Array],
    sums: Callable[[Array, Terms], tuple[Array, Array]],
    lines: Array,
    count: Array | np.int32,
    arrays: tuple[PyTree, PyTree],
    blank: Array,
) -> Array:
    """Fill `blank` from the first `count` blocks, given their [blocks, places] lines.

    `arrays` are those that the lines share, and those with a row for each line.
    """
    shared, per_line = arrays

    def visit(block: Array, result: Array) -> Array:
        line = take(lines, block)
        own = jax.tree.map(lambda x: lookup(x, line), per_line)
        part = function(partial(sums, block), shared, *own)
        return result.at[line].set(part, mode="drop", wrap_negative_indices=False)

    return lax.fori_loop(np.int32(0), count, visit, blank)
