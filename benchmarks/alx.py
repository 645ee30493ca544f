"""A plain ALS in the form of ALX (Mehta et al. 2021): the baseline on an accelerator.

Lines are cut into pieces of equal length. A piece's Gram matrix is one `einsum`, `segment_sum` adds
the pieces, and conjugate gradients solve the systems. It has no side information, no objective and
no test for convergence, and its products have the device's default precision.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.sparse import csr_array

NUMBERS, CG_STEPS = 1 << 29, 4  # in a batch; from the last solution


class Batches(NamedTuple):
    line: Array  # batches, lines
    place: Array  # batches, pieces: that of the piece's line
    index: Array  # batches, pieces, length
    values: Array


def cut(A: csr_array, rank: int) -> Batches:
    """A's rows, in batches of whole rows that have about the same number of pieces."""
    (n, m), counts = A.shape, np.diff(A.indptr)
    length = 2 ** int(np.log2(np.clip(counts.mean() / 3, 4, 256)))
    order = np.random.default_rng(0).permutation(n)
    needed = -(-counts[order] // length)
    count = -(-int(needed.sum()) * rank * (rank + length) // NUMBERS)
    edges = np.searchsorted(np.cumsum(needed), np.linspace(0, needed.sum(), count + 1)[1:-1])
    groups = list(zip(np.split(order, edges), np.split(needed, edges), strict=True))
    lines, pieces = np.max([(len(rows), parts.sum()) for rows, parts in groups], axis=0)
    line = np.full((count, lines), n, np.int32)
    place = np.full((count, pieces), lines - 1, np.int32)
    index = np.full((count, pieces, length), m, np.int32)
    values = np.zeros(index.shape, np.float32)
    for batch, (rows, parts) in enumerate(groups):
        own, starts = A[rows], length * (np.cumsum(parts) - parts)
        slots = np.arange(own.nnz) + np.repeat(starts - own.indptr[:-1], counts[rows])
        index[batch].ravel()[slots], values[batch].ravel()[slots] = own.indices, own.data
        line[batch, : len(rows)] = rows
        place[batch, : parts.sum()] = np.repeat(np.arange(len(rows)), parts)
    return jax.device_put(Batches(line, place, index, values))


def _solve(gram: Array, rhs: Array, x: Array) -> Array:
    residual = direction = rhs - gram @ x
    for _ in range(CG_STEPS):
        image, size = gram @ direction, residual @ residual + 1e-30
        length = size / (direction @ image + 1e-30)
        x, residual = x + length * direction, residual - length * image
        direction = residual + residual @ residual / size * direction
    return x


def _half_step(batches: Batches, own: Array, other: Array, ridge: float) -> Array:
    other = jnp.pad(other, ((0, 1), (0, 0)))

    def visit(own: Array, batch: Batches) -> tuple[Array, None]:
        rows = other.at[batch.index].get(mode="promise_in_bounds")
        pieces = (
            jnp.einsum("pla,plb->pab", rows, rows),
            jnp.einsum("pla,pl->pa", rows, batch.values),
        )
        gram, rhs = (
            jax.ops.segment_sum(x, batch.place, len(batch.line), indices_are_sorted=True)
            for x in pieces
        )
        new = jax.vmap(_solve)(gram + ridge * jnp.eye(own.shape[1]), rhs, own[batch.line])
        return own.at[batch.line].set(new, mode="drop"), None

    return lax.scan(visit, own, batches)[0]


@jax.jit
def als(
    rows: Batches, cols: Batches, U: Array, V: Array, ridge: float, iterations: int
) -> tuple[Array, Array]:
    def iterate(_: Array, factors: tuple[Array, Array]) -> tuple[Array, Array]:
        U = _half_step(rows, *factors, ridge)
        return U, _half_step(cols, factors[1], U, ridge)

    return lax.fori_loop(0, iterations, iterate, (U, V))
