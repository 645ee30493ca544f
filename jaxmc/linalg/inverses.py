"""The inverses of many small blocks, one for each row or column."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc.linalg.dense import solve_each


class Inverses(NamedTuple):
    """The inverse of each line's block, exactly or roughly."""

    times: Callable[[Array], Array]  # lines k, to the same
    summed: Callable[[Array], Array]  # from weights [lines, r] to the weighted sums [r, k, k]


def exact_inverses(hessians: Array, free: Array | None = None) -> Inverses:
    """With `free`, [lines, k], the other unknowns stay where they are."""
    eye = jnp.eye(len(hessians), dtype=hessians.dtype)[..., None]
    kept = jnp.ones_like(hessians) if free is None else free.T[:, None] * free.T
    inverses = solve_each(hessians * jnp.maximum(kept, eye), eye * kept)
    return Inverses(
        lambda rhs: jnp.sum(inverses * rhs.T, axis=1).T,
        lambda weights: jnp.einsum("abl,lr->rab", inverses, weights),
    )
