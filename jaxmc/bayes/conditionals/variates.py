"""The families that the conditionals belong to, and how standard normals become their draws."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import threefry_2x32
from jax.scipy.special import erf, erfinv

from jaxmc.bayes.conditionals.extent import apart, places, trailing
from jaxmc.linalg.dense import epsilon, solve_line, stored
from jaxmc.runtime.array_types import Tree

_TRIES = 3  # of Marsaglia and Tsang's method, which accepts 95% of them or more


class Rng:
    """Hands out the random numbers of one step, which are drawn together by `with_rng`.

    Each call to the generator would add a tenth of a second of compiling.
    """

    def __init__(
        self, key: Array, dtype: np.dtype, pools: tuple[Array, Array] | None, by_line: bool
    ) -> None:
        self.key, self.dtype, self.pools, self.by_line = key, dtype, pools, by_line
        self.used = [0, 0]

    def normal(self, *shape: int) -> Array:
        return self._take(0, shape)

    def uniform(self, *shape: int) -> Array:
        return self._take(1, shape)

    def _take(self, pool: int, shape: tuple[int, ...]) -> Array:
        own = shape[self.by_line :]
        start, self.used[pool] = self.used[pool], self.used[pool] + math.prod(own)
        if self.pools is None:
            return jnp.zeros(shape, self.dtype)
        found = self.pools[pool][:, start : self.used[pool]]
        return jnp.broadcast_to(found.reshape((len(found), *own) if self.by_line else own), shape)


def sweep_key(seed: Array, count: Array) -> Array:
    """A sweep's own key, so that its random numbers follow from its number."""
    return jnp.stack([seed[0], seed[1] + count.astype(seed.dtype)])


def with_rng(
    step: Callable[[Rng], Tree], key: Array, dtype: np.dtype, lines: Array | None = None
) -> Tree:
    """step(rng), after a dry run that counts the numbers it takes.

    With the numbers of some `lines`, the first axis of each request is theirs, and a line's draws
    follow from its number alone. They are independent of those that the key gives without.
    """
    counter = Rng(key, dtype, None, lines is not None)
    jax.eval_shape(lambda: step(counter))
    count, eps = sum(counter.used), float(jnp.finfo(dtype).eps)
    if lines is None:  # The generator is named, so that JAX's settings do not change the draws.
        named = jax.random.wrap_key_data(key, impl="threefry2x32")
        numbers = jax.random.uniform(named, (count, 1), dtype, eps / 2, 1 - eps / 2)
    else:
        numbers = _by_line(~key, lines.astype(np.uint32), count, dtype)
    normals = math.sqrt(2) * erfinv(2 * numbers[: counter.used[0]] - 1)
    return step(
        Rng(key, dtype, stored((normals.T, numbers[counter.used[0] :].T)), lines is not None)
    )


def _by_line(key: Array, lines: Array, count: int, dtype: np.dtype) -> Array:
    """[count, lines], strictly between zero and one. `jax.random` would need a key for each line,
    and would throw half of the generator's bits away."""
    pairs = jnp.broadcast_arrays(jnp.arange(-(-count // 2), dtype=jnp.uint32)[:, None], lines)
    bits = threefry_2x32((key[0], key[1]), jnp.stack(pairs)).reshape(-1, len(lines))[:count]
    digits = min(jnp.finfo(dtype).nmant, 31)
    return ((bits >> 32 - digits).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-digits


class Gamma(NamedTuple):
    shape: Array | float  # at least one
    rate: Array | float

    def draw(self, rng: Rng) -> Array:
        count = jnp.size(self.rate)
        normal, uniform = rng.normal(count, _TRIES), rng.uniform(count, _TRIES)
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

    def draw(self, rng: Rng, k: Array | int) -> Precision:
        """By Bartlett's decomposition, for the k factors that are in use."""
        shape = self.scatter.shape
        scatter = self.scatter.reshape(-1, *shape[-2:])
        dof = jnp.reshape(self.dof, (-1, 1)) - places(k, scatter)
        squares = Gamma(dof / 2, jnp.full(scatter.shape[:2], 0.5, scatter.dtype)).draw(rng)
        root, log_det = _bartlett(scatter, squares, rng.normal(*scatter.shape), k)
        return Precision(root.reshape(shape), log_det.reshape(shape[:-2]))


@jax.jit
def _bartlett(scatter: Array, squares: Array, normal: Array, k: Array) -> tuple[Array, Array]:
    identity = jnp.eye(scatter.shape[-1], dtype=scatter.dtype)
    squares = jnp.where(trailing(k, len(identity)), squares, 1)
    triangle = jnp.tril(normal, -1) + jnp.sqrt(squares)[..., None] * identity
    damped = apart(scatter * (1 + 16 * epsilon(scatter) * identity), k)
    _, root, log_det = jax.vmap(solve_line)(damped, scatter[..., :0], apart(triangle, k))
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
