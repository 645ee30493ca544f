"""Sums by segment, added in a fixed order.

A GPU scatters its additions in whichever order its threads arrive, so no two runs would round
alike, and a seed would not fix a result.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxmc.runtime.devices import on_each_device, platform

# The neighbours that a kernel sums: at first, at the levels above, which have little data, and at
# the top.
_TILE, _UPPER_TILE, _TOP = 8, 24, 256


def segment_sum(values: Array, ids: Array, count: int, mesh: Mesh | None = None) -> Array:
    """The sum of the values with each id below `count`. With a mesh, both are split over it."""
    if platform(mesh) == "cpu" or not values.size:
        return jax.ops.segment_sum(values, ids, count)

    def local(split: tuple[Array, Array], _: None) -> Array:
        values, ids = split
        order = jnp.argsort(ids)
        sums = sorted_sums(values.reshape(len(ids), -1)[order], ids[order], count)
        return sums.reshape(count, *values.shape[1:])

    return on_each_device(local, (values, ids), None, mesh, add=True)


def sorted_sums(rows: Array, ids: Array, count: int) -> Array:
    """`segment_sum` of a matrix whose ids ascend."""
    is_last = ids != jnp.pad(ids[1:], (0, 1), constant_values=-1)
    nowhere = count + jnp.arange(len(ids), dtype=ids.dtype)
    at = jnp.where(is_last & (ids < count), ids, nowhere)
    totals = jnp.zeros((count, rows.shape[1]), rows.dtype)
    return totals.at[at].set(_running_sums(rows, ids, _TILE), mode="drop", unique_indices=True)


def _running_sums(rows: Array, ids: Array, tile: int) -> Array:
    """Cumulative sums that start anew with each id: within tiles, and then from tile to tile."""
    size, width = rows.shape
    tile = size if size <= _TOP else tile
    rows = jnp.pad(rows, ((0, -size % tile), (0, 0))).reshape(-1, tile, width)
    ids = jnp.pad(ids, (0, -size % tile), constant_values=-1).reshape(-1, tile)
    counted = (ids[:, :, None] == ids[:, None]) & np.tri(tile, dtype=bool)
    # Products, since in a derivative JAX would keep the zeros of a `where` whole, outside the loop.
    sums = jnp.sum(counted[..., None] * rows[:, None], axis=2)
    if len(ids) > 1:
        ends = _running_sums(sums[:, -1], ids[:, -1], _UPPER_TILE), ids[:, -1:]
        carried, its_id = (jnp.pad(x[:-1], ((1, 0), (0, 0))) for x in ends)
        sums += (ids == its_id)[..., None] * carried[:, None]
    return sums.reshape(-1, width)[:size]
