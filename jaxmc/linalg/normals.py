"""Draws from many small normals, each with the density exp(rhs · x − x · matrix · x / 2)."""

from collections.abc import Callable
from functools import cache, partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxmc.linalg.dense import eliminate, epsilon
from jaxmc.runtime.devices import platform
from jaxmc.runtime.precision import precise

_MOST_UNROLLED = 24  # steps; the code grows with their square

# [k, 2]: the mean, and the noise through a root of the covariance; and the log of the integral of
# the density, up to a constant.
Normal = tuple[Array, Array]


@cache
def normal_of_line(unrolled: bool) -> Callable[[Array, Array, Array], Normal]:
    """A function of one line's matrix, rhs and noise. Under `vmap` all lines become one batch.

    On a CPU, `unrolled` runs several times faster and takes a second or two longer to compile.
    """

    @custom_vmap
    def one(*arrays: Array) -> Normal:
        return jax.tree.map(lambda x: x[..., 0], _by_elimination(*(x[..., None] for x in arrays)))

    @one.def_vmap
    def _(size: int, batched: list[bool], *arrays: Array) -> tuple[Normal, tuple[bool, bool]]:
        repays = unrolled and arrays[0].shape[-1] <= _MOST_UNROLLED and platform() == "cpu"
        found = precise(_by_cholesky if repays else _by_elimination)(
            *(jnp.moveaxis(x, 0, -1) for x in arrays)
        )
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), found), (True, True)

    return one


def _by_elimination(matrices: Array, rhs: Array, noise: Array) -> Normal:
    mean, scattered, log_det = eliminate(matrices, rhs[:, None], noise[:, None])
    return jnp.hstack([mean, scattered]), (jnp.sum(mean[:, 0] * rhs, axis=0) - log_det) / 2


@jax.jit
def _by_cholesky(matrices: Array, rhs: Array, noise: Array) -> Normal:
    """With the batch axis last. Each step is a kernel of its own, for just what is left to do."""
    k, part, flat = len(matrices), partial(lax.slice_in_dim, axis=0), lax.collapse(matrices, 0, 2)
    pivots, rows = [], list[Array]()  # of the upper factor; each row ends in the solved rhs
    for i in range(k):
        # From the diagonal on, with one more element for the rhs to replace.
        row, is_rhs = part(flat, i * (k + 1), min(i * k + k + 1, k * k)), np.arange(i, k + 1) == k
        least = epsilon(row) * part(row, 0, 1) + jnp.finfo(row.dtype).tiny
        row = jnp.where(is_rhs[:, None], part(rhs, i, i + 1), row)
        for at, above in zip(range(i, 0, -1), rows, strict=True):
            row = lax.sub(row, lax.mul(part(above, at, None), part(above, at, at + 1)))
        rows.append(row := _divided(row, jnp.sqrt(jnp.maximum(part(row, 0, 1), least))))
        pivots.append(jnp.maximum(part(row, 0, 1), jnp.sqrt(least)))
    is_noise, found = np.array([[0], [1]], rhs.dtype), list[Array]()
    for i, row in reversed(list(enumerate(rows))):
        both = (1 - is_noise) * part(row, k - i, None) + is_noise * part(noise, i, i + 1)
        for at, known in enumerate(found, 1):
            both = lax.sub(both, lax.mul(known, part(row, at, at + 1)))
        found.insert(0, _divided(both, pivots[i]))
    terms = (row[-1] ** 2 / 2 - jnp.log(pivot[0]) for row, pivot in zip(rows, pivots, strict=True))
    return jnp.stack(found), reduce(jnp.add, terms)


def _divided(X: Array, pivot: Array) -> Array:
    """XLA stores this quotient. It would make a plain one a product, and work that out again in
    each kernel that uses it."""
    return X / (pivot + jnp.finfo(X.dtype).tiny * np.arange(len(X), dtype=X.dtype)[:, None])
