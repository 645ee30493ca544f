"""How much of a side's arrays is in use, where they are padded to share a program."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Extent(NamedTuple):
    """Spare factors come first, since the offset is last. All else that is spare comes last.

    A spare factor is zero in every vector, and apart from the others in every precision matrix.
    """

    lines: Array | int
    k: Array | int
    clusters: Array | int
    features: Array | int


def block_rows(size: int) -> int:
    """Of a table: enough to repay calling the kernels, with systems that stay in the cache, and
    with little of a small table's last block spent on padding."""
    return 128 if size <= 4096 else 256


def leading(count: Array | int, size: int) -> Array:
    """A mask of the lines or clusters in use."""
    return jnp.arange(size) < count


def trailing(k: Array | int, size: int) -> Array:
    """A mask of the factors in use."""
    return jnp.arange(size) >= size - k


def places(k: Array | int, like: Array) -> Array:
    """0, 1, … for the factors in use along the last axis of `like`, and zero for spare ones."""
    size = like.shape[-1]
    return jnp.maximum(jnp.arange(size) - (size - k), 0).astype(like.dtype)


def apart(matrices: Array, k: Array | int) -> Array:
    """With the identity for the spare factors."""
    used = trailing(k, size := matrices.shape[-1])
    return jnp.where(used & used[:, None], matrices, jnp.eye(size, dtype=matrices.dtype))
