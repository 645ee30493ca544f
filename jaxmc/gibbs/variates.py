"""The families that the conditionals belong to, and how standard normals become their draws."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.scipy.special import erfinv, ndtr

from jaxmc.core.linalg import epsilon

_TRIES = 3  # of Marsaglia and Tsang's method, which accepts 95% of them or more


class Noise:
    """Hands out the random numbers of one step, which are drawn together by `with_noise`.

    Each call to the generator would add a tenth of a second of compiling.
    """

    def __init__(self, dtype: Any, pools: tuple[Array, Array] | None, common: bool) -> None:
        self.dtype, self.pools, self.common, self.used = dtype, pools, common, [0, 0]

    def normal(self, *shape: int) -> Array:
        return self._take(0, shape)

    def uniform(self, *shape: int) -> Array:
        return self._take(1, shape)

    def for_lines(self, take: Callable[..., Array], lines: int, *shape: int) -> Array:
        """Numbers for each line. If they are `common`, a line's draw is the same in any batch."""
        return jnp.broadcast_to(take(1 if self.common else lines, *shape), (lines, *shape))

    def _take(self, pool: int, shape: tuple[int, ...]) -> Array:
        start, self.used[pool] = self.used[pool], self.used[pool] + math.prod(shape)
        if self.pools is None:
            return jnp.zeros(shape, self.dtype)
        return self.pools[pool][start : self.used[pool]].reshape(shape)


def with_noise(step: Callable[[Noise], Any], key: Array, dtype: Any, common: bool = False) -> Any:
    """step(noise), after a dry run that counts the numbers it takes."""
    counter = Noise(dtype, None, common)
    jax.eval_shape(lambda: step(counter))
    eps = float(jnp.finfo(dtype).eps)
    numbers = lax.optimization_barrier(
        jax.random.uniform(key, (sum(counter.used),), dtype, eps / 2, 1 - eps / 2)
    )
    normals = math.sqrt(2) * erfinv(2 * numbers[: counter.used[0]] - 1)
    pools = lax.optimization_barrier(normals), numbers[counter.used[0] :]
    return step(Noise(dtype, pools, common))


class Solved(NamedTuple):
    solution: Array  # matrix⁻¹ rhs
    scattered: Array  # the noise times a square root of matrix⁻¹
    log_det: Array


@jax.jit
def _factor_each(matrices: Array, rhs: Array, noise: Array) -> Solved:
    """`solve_each`, with noise that joins in for the back substitution alone. Batch axis last."""
    k, r = rhs.shape[:2]
    is_noise = (jnp.arange(k + r + noise.shape[1]) >= k + r)[:, None]
    noise = jnp.pad(noise, ((0, 0), (k + r, 0), (0, 0)))

    def eliminate(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        systems, pivots = carry
        at = partial(lax.dynamic_index_in_dim, index=i, allow_negative_indices=False)
        column, is_pivot = at(systems, axis=1), jnp.arange(k)[:, None, None] == i
        pivot = jnp.maximum(at(column), at(pivots))
        row = jnp.where(is_noise, at(noise) * jnp.sqrt(pivot), at(systems))
        row, column = lax.optimization_barrier((row, column / pivot))
        return jnp.where(is_pivot, row, systems - column * row), jnp.where(is_pivot, pivot, pivots)

    least = epsilon(matrices) * jnp.diagonal(matrices).T + jnp.finfo(matrices.dtype).tiny
    start = jnp.concatenate([matrices, rhs, noise[:, k + r :]], axis=1), least[:, None]
    systems, pivots = lax.fori_loop(0, k, eliminate, start)
    found = systems[:, k:] / pivots
    return Solved(found[:, :r], found[:, r:], jnp.log(pivots[:, 0]).sum(axis=0))


@custom_vmap
def factor(matrix: Array, rhs: Array, noise: Array) -> Solved:
    """For a positive definite matrix, and columns of right-hand sides and of noise."""
    found = _factor_each(matrix[..., None], rhs[..., None], noise[..., None])
    return Solved(*(x[..., 0] for x in found))


@factor.def_vmap
def _factor_batch(size: int, batched: list[bool], *arrays: Array) -> tuple[Solved, Solved]:
    last = (jnp.broadcast_to(x, (size, *x.shape[-2:])).transpose(1, 2, 0) for x in arrays)
    found = Solved(*(jnp.moveaxis(x, -1, 0) for x in _factor_each(*last)))
    return found, jax.tree.map(lambda _: True, found)


class Gamma(NamedTuple):
    shape: Array  # at least one
    rate: Array

    def draw(self, noise: Noise) -> Array:
        count = jnp.size(self.rate)
        normal, uniform = (noise.for_lines(f, count, _TRIES) for f in (noise.normal, noise.uniform))
        shape = jnp.broadcast_to(self.shape, jnp.shape(self.rate)).astype(normal.dtype)
        return _gamma(shape.ravel(), normal.T, uniform.T).reshape(shape.shape) / self.rate


@jax.jit
def _gamma(shape: Array, normal: Array, uniform: Array) -> Array:
    d = shape - 1 / 3
    x = normal * lax.rsqrt(9 * d)
    # d (1 − v + log v) with v = (1 + x)³, arranged so that a large d does not cancel.
    bound = normal**2 / 2 + d * (3 * (jnp.log1p(x) - x) - x * x * (3 + x))
    accepted, found = (x > -1) & (jnp.log(uniform) < bound), d
    for attempt in range(_TRIES):
        found = jnp.where(accepted[attempt], d * (1 + x[attempt]) ** 3, found)
    return found


class Precision(NamedTuple):
    """A precision matrix, or a batch of them, as root · rootᵀ."""

    root: Array
    log_det: Array

    @property
    def matrix(self) -> Array:
        return self.root @ self.root.mT


class Wishart(NamedTuple):
    """The density |Λ|^((dof − k − 1)/2) · exp(−tr(scatter · Λ)/2), or a batch of them."""

    dof: Array
    scatter: Array

    def draw(self, noise: Noise) -> Precision:
        """By Bartlett's decomposition."""
        k, shape = self.scatter.shape[-1], self.scatter.shape
        scatter = self.scatter.reshape(-1, k, k)
        dof = jnp.reshape(self.dof, (-1, 1)) - jnp.arange(k, dtype=scatter.dtype)
        squares = Gamma(dof / 2, jnp.full(scatter.shape[:2], 0.5, scatter.dtype)).draw(noise)
        root, log_det = _bartlett(scatter, squares, noise.normal(*scatter.shape))
        return Precision(root.reshape(shape), log_det.reshape(shape[:-2]))


@jax.jit
def _bartlett(scatter: Array, squares: Array, normal: Array) -> tuple[Array, Array]:
    identity = jnp.eye(scatter.shape[-1], dtype=scatter.dtype)
    triangle = jnp.tril(normal, -1) + jnp.sqrt(squares)[..., None] * identity
    damped = scatter * (1 + 16 * epsilon(scatter) * identity)
    _, root, log_det = jax.vmap(factor)(damped, scatter[..., :0], triangle)
    return root, jnp.log(squares).sum(axis=1) - log_det


def categorical(log_weights: Array, uniform: Array) -> Array:
    """An index into `log_weights` for each uniform number."""
    weights, count = jax.nn.softmax(log_weights), log_weights.shape[-1]
    edges = weights @ jnp.triu(jnp.ones((count, count), weights.dtype))
    return jnp.sum(uniform[..., None] * edges[..., -1:] > edges[..., :-1], axis=-1, dtype=jnp.int32)


@jax.jit
def truncated_normal(mean: Array, spread: Array, low: Array, high: Array, uniform: Array) -> Array:
    """By inversion, mirrored into the lower tail, where small probabilities keep their digits."""
    sign = jnp.where(low > mean, -spread, spread)
    first, second = ndtr((low - mean) / sign), ndtr((high - mean) / sign)
    chance = first + uniform * (second - first)
    # Far out, erfinv has no digits left, and the tail is exponential.
    tail = -2 * jnp.log(jnp.maximum(chance, jnp.finfo(chance.dtype).tiny))
    far = -jnp.sqrt(tail - jnp.log(2 * math.pi * (tail - jnp.log(2 * math.pi * tail) + 2)))
    near = math.sqrt(2) * erfinv(jnp.minimum(2 * chance - 1, 1 - epsilon(chance)))
    return jnp.clip(mean + sign * jnp.where(chance < 1e-5, far, near), low, high)
