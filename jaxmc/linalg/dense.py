"""Products and positive definite solves, on tall n × k and small k × k matrices."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from numpy.typing import NDArray

from jaxmc.runtime.array_types import PyTree, Tree
from jaxmc.runtime.devices import platform, register_width
from jaxmc.runtime.precision import older_emitter, precise

# Steps of an elimination on an accelerator, where a loop takes five kernels for each.
_UNROLLED = 16
_THIN = 1 << 9  # the most k × k in a thin product
_ROWS = 1 << 13  # of a tall table that are made at a time, so that their factors stay in the cache


def for_update(X: Array) -> Array:
    """X. For the older generator it is read in a way that has XLA write the update elsewhere."""
    return X + 0 * X[:, :1] if older_emitter.value else X


def stored(arrays: Tree) -> Tree:
    """The same arrays, which a CPU is asked to keep in memory.

    XLA would merge their making into each kernel that reads them, and then often not vectorise it.
    """
    if platform() != "cpu":
        return arrays
    (first, *others), tree = jax.tree.flatten(_passed(arrays))
    return jax.tree.unflatten(tree, [set_xla_metadata(first, inlineable="false"), *others])


_passed = jax.jit(lax.optimization_barrier)


def epsilon(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)


def squared_norm(X: Array) -> Array:
    return jnp.vdot(X, X)


def ratio(top: Array | float, bottom: Array) -> Array:
    """top / bottom, and zero where bottom is zero, with a finite derivative."""
    return jnp.where(bottom != 0, top / jnp.where(bottom != 0, bottom, 1), 0)


def dot(A: Array, B: Array | NDArray) -> Array:
    """A @ B, where one of the three sizes may be n or m.

    A thin product would leave an accelerator's matrix unit nearly idle, so there it is multiplied
    out and summed. A TPU's compiler would also take seconds over each, and a GPU's fails on some.
    """
    least, middle, _ = sorted([*A.shape, B.shape[1]])
    if platform() == "cpu" or least * middle > _THIN:
        return A @ B
    return jnp.sum(A[:, :, None] * B, axis=1)


def gram_of(X: Array) -> Array:
    """XᵀX. XLA computes it once for all who ask for it this way."""
    return dot(X.T, X)


def project_out(Q: Array, X: Array) -> Array:
    """(I − QQᵀ)X, without forming the projection."""
    return X - dot(Q, dot(Q.T, X))


def choose(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def outer_products(X: Array, linear: bool = False) -> Array:
    """The upper triangle of xxᵀ for each row x.

    With `linear`, x follows, and zeros up to a whole number of registers.
    Products with columns of the identity pick the factors, several times faster than a gather.
    """
    k = X.shape[1]
    first, second = np.triu_indices(k)
    if not linear:
        identity = np.eye(k, dtype=X.dtype)
        return dot(X, identity[:, first]) * dot(X, identity[:, second])
    picks = np.eye(k + 1, dtype=X.dtype)[:, [[*first, *range(k)], [*second, *[k] * k]]]
    picks = np.pad(picks, ((0, 0), (0, 0), (0, -picks.shape[2] % register_width())))
    X = jnp.pad(X, ((0, 0), (0, 1)), constant_values=1)
    if len(X) <= 8 * _ROWS or platform() != "cpu":
        return dot(X, picks[:, 0]) * dot(X, picks[:, 1])

    def fill(i: Array, table: Array) -> Array:  # the last piece overlaps the one before
        piece = lax.dynamic_slice_in_dim(X, i * _ROWS, _ROWS)
        products = (piece @ picks[:, 0]) * (piece @ picks[:, 1])
        return lax.dynamic_update_slice_in_dim(table, products, i * _ROWS, 0)

    blank = jnp.zeros((len(X), picks.shape[2]), X.dtype)
    return lax.fori_loop(0, -(-len(X) // _ROWS), fill, blank)


def unpack(triangles: Array, k: int) -> Array:
    """[lines, k(k+1)/2] upper triangles to symmetric [k, k, lines] matrices."""
    place = np.zeros((k, k), np.int32)
    place[np.triu_indices(k)] = np.arange(k * (k + 1) // 2)
    return triangles.T[np.maximum(place, place.T)]


def grams(weights: Array, X: Array) -> Array:
    """[k, k, lines]: Σⱼ weightsᵢⱼ xⱼxⱼᵀ over the rows of X, for each line i."""
    (first, second), X = np.triu_indices(k := X.shape[1]), stored(X.T)
    return unpack(dot(*stored((X[first] * X[second], weights.T))).T, k)


# Batched LAPACK calls can deadlock XLA's CPU thread pool, so under `vmap` the decompositions
# run one at a time. They are not for differentiating: callers stop the gradient first.


class Solved(NamedTuple):
    solution: Array  # matrix⁻¹ rhs
    scattered: Any  # the noise times a square root of matrix⁻¹, if there was noise
    log_det: Array


@jax.jit
def eliminate(matrices: Array, rhs: Array, noise: Array | None = None) -> Solved:
    """For positive definite [k, k, batch] matrices, and [k, r, batch] right-hand sides and noise.

    With the batch axis last, Gauss-Jordan elimination is a few wide vector operations: several
    times faster than a batched Cholesky at these sizes, and free of its deadlock. Each row of the
    noise joins in at its pivot, and so goes through the back substitution alone.
    """
    k, infinity = len(matrices), np.float32(np.inf)

    def step(i: Array, carry: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
        systems, pivots, scattered = carry  # pivots not yet used hold the least that they may be
        at = partial(lax.dynamic_index_in_dim, index=i, allow_negative_indices=False)
        root = jnp.sqrt(jnp.maximum(at(at(systems), axis=1), at(pivots)))
        is_pivot, done = (
            jnp.arange(k)[:, None, None] == i,
            jnp.arange(systems.shape[1])[:, None] < i,
        )
        # XLA stores a quotient where it would inline a slice, so the update can be made in place.
        row = at(systems) / jnp.where(done, infinity, root)
        column = at(systems, axis=1) / jnp.where(is_pivot, infinity, root)
        if noise is not None:
            scattered = jnp.where(is_pivot, root * at(noise), scattered - column * at(noise))
        pivots = jnp.where(is_pivot, root * root, pivots)
        return for_update(systems) - column * row, pivots, scattered

    least = epsilon(matrices) * jnp.diagonal(matrices).T + jnp.finfo(matrices.dtype).tiny
    start = jnp.concatenate([matrices, rhs], axis=1), least[:, None], noise
    unroll = 1 if platform() == "cpu" else _UNROLLED
    systems, pivots, scattered = lax.fori_loop(0, k, step, start, unroll=unroll)
    scattered = None if noise is None else scattered / pivots
    return Solved(systems[:, k:] / pivots, scattered, jnp.log(pivots[:, 0]).sum(axis=0))


def solve_each(matrices: Array, rhs: Array) -> Array:
    return eliminate(matrices, rhs).solution


@custom_vmap
@precise
def solve_line(matrix: Array, rhs: Array, noise: Array | None = None) -> Solved:
    """`eliminate` for one row or column. Under `vmap` all of them become one batch."""
    found = eliminate(*jax.tree.map(lambda x: x[..., None], (matrix, rhs, noise)))
    return jax.tree.map(lambda x: x[..., 0], found)


@solve_line.def_vmap
@precise
def _solve_line_batch(size: int, batched: list[bool], *arrays: PyTree) -> tuple[Solved, Solved]:
    def last(x: Array) -> Array:
        return jnp.broadcast_to(x, (size, *x.shape[-2:])).transpose(1, 2, 0)

    found = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), eliminate(*jax.tree.map(last, arrays)))
    return found, jax.tree.map(lambda _: True, found)


def solve_positive(matrix: Array, rhs: Array) -> Array:
    return solve_each(matrix[..., None], rhs[..., None])[..., 0]


def divide_right(X: Array, matrix: Array) -> Array:
    """X matrix⁻¹ for a positive definite k × k matrix."""
    return dot(X, solve_positive(matrix, jnp.eye(len(matrix), dtype=matrix.dtype)))
