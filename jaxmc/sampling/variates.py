"""The families that the conditionals belong to, and how standard normals become their draws."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erf, erfinv

from jaxmc.core.axes import Tree
from jaxmc.core.linalg import epsilon, solve_line

_TRIES = 3  # of Marsaglia and Tsang's method, which accepts 95% of them or more


class Rng:
    """Hands out the random numbers of one step, which are drawn together by `with_rng`.

    Each call to the generator would add a tenth of a second of compiling.
    """

    def __init__(self, dtype: np.dtype, pools: tuple[Array, Array] | None, common: bool) -> None:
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


def with_rng(
    step: Callable[[Rng], Tree], key: Array, dtype: np.dtype, common: bool = False
) -> Tree:
    """step(rng), after a dry run that counts the numbers it takes."""
    counter = Rng(dtype, None, common)
    jax.eval_shape(lambda: step(counter))
    eps = float(jnp.finfo(dtype).eps)
    numbers = jax.random.uniform(key, (sum(counter.used),), dtype, eps / 2, 1 - eps / 2)
    normals = math.sqrt(2) * erfinv(2 * numbers[: counter.used[0]] - 1)
    pools = normals, numbers[counter.used[0] :]
    return step(Rng(dtype, pools, common))


class Gamma(NamedTuple):
    shape: Array | float  # at least one
    rate: Array | float

    def draw(self, rng: Rng) -> Array:
        count = jnp.size(self.rate)
        normal, uniform = (rng.for_lines(f, count, _TRIES) for f in (rng.normal, rng.uniform))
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

    def draw(self, rng: Rng) -> Precision:
        """By Bartlett's decomposition."""
        k, shape = self.scatter.shape[-1], self.scatter.shape
        scatter = self.scatter.reshape(-1, k, k)
        dof = jnp.reshape(self.dof, (-1, 1)) - jnp.arange(k, dtype=scatter.dtype)
        squares = Gamma(dof / 2, jnp.full(scatter.shape[:2], 0.5, scatter.dtype)).draw(rng)
        root, log_det = _bartlett(scatter, squares, rng.normal(*scatter.shape))
        return Precision(root.reshape(shape), log_det.reshape(shape[:-2]))


@jax.jit
def _bartlett(scatter: Array, squares: Array, normal: Array) -> tuple[Array, Array]:
    identity = jnp.eye(scatter.shape[-1], dtype=scatter.dtype)
    triangle = jnp.tril(normal, -1) + jnp.sqrt(squares)[..., None] * identity
    damped = scatter * (1 + 16 * epsilon(scatter) * identity)
    _, root, log_det = jax.vmap(solve_line)(damped, scatter[..., :0], triangle)
    return root, jnp.log(squares).sum(axis=1) - log_det


def categorical(log_weights: Array, uniform: Array) -> Array:
    """An index into `log_weights` for each uniform number."""
    weights, count = jax.nn.softmax(log_weights), log_weights.shape[-1]
    edges = weights @ jnp.triu(jnp.ones((count, count), weights.dtype))
    return jnp.sum(uniform[..., None] * edges[..., -1:] > edges[..., :-1], axis=-1, dtype=jnp.int32)


@jax.jit
def truncated_normal(mean: Array, spread: Array, low: Array, high: Array, uniform: Array) -> Array:
    """By inversion. Past five standard deviations it has no digits left, and gives the limit."""
    scale, most = math.sqrt(2) * spread, 1 - epsilon(mean)
    first, second = erf((low - mean) / scale), erf((high - mean) / scale)
    chance = jnp.clip(first + uniform * (second - first), -most, most)
    return jnp.clip(mean + scale * erfinv(chance), low, high)
