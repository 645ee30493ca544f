"""Side information as a prior mean βᵀf, with a shrinkage for each group of features.

    β_f ~ N(0, (λ_group(f) Λ)⁻¹),    λ_g ~ Gamma

A useless group's λ grows until the group is off. The first feature is a constant, so its
coefficient is the prior's mean μ. Its λ is fixed, which makes (μ, Λ) Normal-Wishart.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxmc.core.entries import lookup
from jaxmc.core.linalg import epsilon, ratio, solve_positive
from jaxmc.gibbs.variates import Gamma

SHRINKAGE = Gamma(0.2, 1e-4)
MEAN_SHRINKAGE = 1.0
_CG_STEPS, _CG_TOL = 60, 1e-2


class Stored(NamedTuple):
    """The cells of a sparse matrix that are not zero. Padding has a value of zero."""

    rows: Array
    cols: Array
    values: Array


class Features(NamedTuple):
    """F = [dense, sparse], with a row for each line."""

    dense: Array
    gram: Array  # denseᵀ dense
    inverse_spread: Array  # of each dense column but the constant
    sparse: Stored | None
    squares: Array  # for each sparse column, its sum of squares
    group: Array  # of each column of F; the constant has group 0 to itself

    @property
    def traits(self) -> Array:
        """The dense features but the constant, standardised."""
        return self.dense[:, 1:] * self.inverse_spread

    def times(self, beta: Array) -> Array:
        d = self.dense.shape[1]
        result = self.dense @ beta[:d]
        if self.sparse is None:
            return result
        rows, cols, values = self.sparse
        return result.at[rows].add(values[:, None] * lookup(beta[d:], cols))

    def transposed_times(self, X: Array) -> Array:
        if self.sparse is None:
            return self.dense.T @ X
        rows, cols, values = self.sparse
        wide = jax.ops.segment_sum(values[:, None] * lookup(X, rows), cols, len(self.squares))
        return jnp.concatenate([self.dense.T @ X, wide])


def shrinkage_given(features: Features, beta: Array, root: Array, groups: int) -> Gamma:
    """The conditional of each group's λ, where Λ = root · rootᵀ."""
    sizes = jnp.stack([jnp.full_like(beta[:, 0], beta.shape[1]), jnp.sum((beta @ root) ** 2, 1)], 1)
    count, squares = jax.ops.segment_sum(sizes, features.group, groups).T
    return Gamma(SHRINKAGE.shape + count / 2, SHRINKAGE.rate + squares / 2)


def solve_coefficients(
    features: Features,
    shrinkage: Array,
    prior: Array,
    weigh: Callable[[Array], Array] | None,
    typical: Array,
    rhs: Array,
    start: Array,
) -> Array:
    """β with Fᵀ weigh(Fβ) + diag(shrinkage) β · prior = rhs.

    `weigh` multiplies each line by its own precision; None stands for `prior` in all. It is then
    one solve if F is dense. Otherwise that solve, for the `typical` precision, preconditions
    conjugate gradients from `start`.
    """
    d, identity = features.dense.shape[1], jnp.eye(len(prior), dtype=prior.dtype)
    inverse = solve_positive(typical, identity)
    ridge = shrinkage * jnp.vdot(inverse, prior) / len(prior)
    rounding = 16 * epsilon(prior) * jnp.diagonal(features.gram)
    triangle = jnp.linalg.cholesky(features.gram + jnp.diag(ridge[:d] + rounding))

    def approximate(x: Array) -> Array:
        wide = x[d:] / (features.squares + ridge[d:])[:, None]
        return jnp.concatenate([cho_solve((triangle, True), x[:d]), wide]) @ inverse

    if weigh is None and features.sparse is None:
        return approximate(rhs)

    def times(beta: Array) -> Array:
        image = features.times(beta)
        image = features.transposed_times(image @ prior if weigh is None else weigh(image))
        return image + shrinkage[:, None] * beta @ prior

    return _conjugate_gradients(times, approximate, rhs, start)


def _conjugate_gradients(
    times: Callable[[Array], Array], precondition: Callable[[Array], Array], rhs: Array, x: Array
) -> Array:
    def iterate(state: Any) -> Any:
        x, residual, direction, before, first, steps = state
        smooth = precondition(residual)
        size = jnp.vdot(residual, smooth)
        direction = smooth + ratio(size, before) * direction
        image = times(direction)
        length = ratio(size, jnp.vdot(direction, image))
        first = jnp.maximum(first, size)
        return x + length * direction, residual - length * image, direction, size, first, steps + 1

    def unfinished(state: tuple[Array, ...]) -> Array:
        *_, size, first, steps = state
        return (size >= _CG_TOL**2 * first) & (steps < _CG_STEPS)

    zero = jnp.zeros((), x.dtype)
    return lax.while_loop(unfinished, iterate, (x, rhs - times(x), 0 * x, zero, zero, zero))[0]
