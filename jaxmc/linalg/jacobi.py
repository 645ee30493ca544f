"""The SVD of a small square matrix in a fixed number of steps, so that no step waits for the host.

A GPU's library tests for convergence there. This is Kogbetliantz's two-sided method: each round
makes the 2 × 2 blocks of disjoint pairs diagonal, and a sweep pairs every index with every other.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

_SPARE_SWEEPS = {4: 3, 8: 5}  # beyond log₂ k, by the bytes in a number
_SMALL = 12  # the most k of a small matrix
_UNROLLED = 9  # rounds in a trip of the loop, whose counter takes a kernel too


def jacobi_svd(X: Array) -> tuple[Array, Array, Array]:
    """X = left · diag(values) · rightᵀ, with the largest value first.

    Both bases are orthogonal to rounding. Tied values converge slowly, and can leave 10⁻⁴ of what
    was off the diagonal. In a solver's loop that is the size of the last step.
    """
    k, identity = len(X), jnp.eye(len(X), dtype=X.dtype)
    sweeps = round(np.log2(k)) + _SPARE_SWEEPS[X.dtype.itemsize]
    # Turning rows and columns of this matrix also gathers the turns, in leftᵀ and in right.
    bordered = jnp.block([[X, identity], [identity, 0 * identity]])
    rounds = jnp.asarray(np.tile(_partners(k), (sweeps, 1)))
    bordered = lax.scan(_round, bordered, rounds, unroll=_UNROLLED)[0]
    values, left, right = jnp.diagonal(bordered)[:k], bordered[:k, k:].T, bordered[k:, :k]
    order = jnp.argsort(-jnp.abs(values))
    return jnp.where(values < 0, -left, left)[:, order], jnp.abs(values)[order], right[:, order]


def _partners(k: int) -> NDArray:
    """[rounds, 2k]: a round-robin tournament. The border, and a player left over, keep still."""
    circle, players = k - 1 + k % 2, np.arange(2 * k, dtype=np.int32)
    partners = np.tile(players, (circle, 1))
    for turn, row in enumerate(partners):
        row[:circle] = (2 * turn - players[:circle]) % circle
        if circle < k:
            row[turn], row[circle] = circle, turn
    return partners


def _round(X: Array, partner: Array) -> tuple[Array, None]:
    """In a small matrix each element works out the turns of its own row and column, which makes
    this one kernel."""
    shared = len(X) > 2 * _SMALL
    row, col = jnp.indices(X.shape, partner.dtype, sparse=shared)
    paired_row, paired_col = jnp.meshgrid(partner, partner, indexing="ij", sparse=shared)

    def at(rows: Array, cols: Array) -> Array:
        places = rows * len(X) + cols
        return X.ravel().at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def turn(own: Array, paired: Array, way: int) -> Array:
        # A 2 × 2 matrix is a scaled rotation plus a scaled reflection, and the turns undo both.
        a, b, c, d = at(own, own), at(own, paired), at(paired, own), at(paired, paired)
        sign = jnp.sign(paired - own).astype(X.dtype)  # so that a pair's turns are opposite
        rotation, reflection = _angle(sign * (c - b), a + d), _angle(c + b, sign * (a - d))
        return sign * (reflection + way * rotation) / 2

    by_row, by_col = turn(row, paired_row, 1), turn(col, paired_col, -1)
    same, paired = (jnp.cos(by_row) * x + jnp.sin(by_row) * x[partner] for x in (X, X[:, partner]))
    return lax.optimization_barrier(jnp.cos(by_col) * same + jnp.sin(by_col) * paired), None


def _angle(y: Array, x: Array) -> Array:
    """arctan(y / x), and zero for 0 / 0."""
    return jnp.arctan2(jnp.where(x < 0, -y, y), jnp.abs(x))
