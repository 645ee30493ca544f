"""Side information as a prior mean βᵀf, with a shrinkage for each group of features.

    β_f ~ N(0, (λ_group(f) Λ)⁻¹),    λ_g ~ Gamma

A useless group's λ grows until the group is off. The first feature is a constant, so its
coefficient is the prior's mean μ. Its λ is fixed, which makes (μ, Λ) Normal-Wishart.

Sparse features may far outnumber the lines. Their coefficients would then pin Λ, so their prior
has the identity in its place.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve
from numpy.typing import NDArray

from jaxmc.bayes.conditionals.variates import Gamma, Rng
from jaxmc.linalg.decompositions import eigh_in_loop
from jaxmc.linalg.dense import epsilon, ratio, solve_positive
from jaxmc.linalg.entries import lookup
from jaxmc.linalg.segments import segment_sum

SHRINKAGE = Gamma(0.2, 1e-4)
MEAN_SHRINKAGE = 1.0
_CG_STEPS, _CG_TOL = 60, 1e-2


class SparseFeatures(NamedTuple):
    """The cells of a sparse matrix that are not zero. Padding has a value of zero."""

    rows: Array
    cols: Array
    values: Array


class Features(NamedTuple):
    """F = [dense, sparse], with a row for each line."""

    dense: Array
    gram: Array  # denseᵀ dense
    inverse_spread: Array  # of each dense column but the constant
    sparse: SparseFeatures | None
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
        return result + segment_sum(values[:, None] * lookup(beta[d:], cols), rows, len(result))

    def times_on_host(self, beta: NDArray) -> NDArray:
        """New rows' sparse features may go on into their padding."""
        n, d = self.dense.shape
        found = np.asarray(self.dense) @ beta[:d]
        if self.sparse is not None:
            rows, cols, values = (np.asarray(x)[self.sparse.rows < n] for x in self.sparse)
            np.add.at(found, rows, values[:, None] * beta[d + cols])
        return found

    def on_dense(self, beta: Array, matrix: Array) -> Array:
        """β, with the dense features' rows multiplied by a matrix."""
        d = self.dense.shape[1]
        return jnp.concatenate([beta[:d] @ matrix, beta[d:]])

    def transposed_times(self, X: Array) -> Array:
        if self.sparse is None:
            return self.dense.T @ X
        rows, cols, values = self.sparse
        wide = segment_sum(values[:, None] * lookup(X, rows), cols, len(self.squares))
        return jnp.concatenate([self.dense.T @ X, wide])


def shrinkage_given(
    features: Features, beta: Array, root: Array, groups: int, k: Array | int
) -> Gamma:
    """The conditional of each group's λ, where Λ = root · rootᵀ."""
    squares = jnp.sum(features.on_dense(beta, root) ** 2, axis=1)
    sizes = jnp.stack([jnp.full_like(squares, k), squares], axis=1)
    count, squares = segment_sum(sizes, features.group, groups).T
    return Gamma(SHRINKAGE.shape + count / 2, SHRINKAGE.rate + squares / 2)


def draw_scales(
    features: Features,
    beta: Array,
    shrinkage: Array,
    residuals: Array,
    weigh: Callable[[Array], Array],
    rng: Rng,
) -> tuple[Array, Array]:
    """Multiply each sparse group's β by some s, and divide its λ by s².

    A large group's λ hardly moves given its β. This move leaves their joint prior nearly as it is,
    so the lines' `residuals` decide it. A Metropolis test makes it exact (Liu and Sabatti 2000).
    """
    normal, uniform = rng.normal(len(shrinkage)), rng.uniform(len(shrinkage))

    def move(group: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        beta, shrinkage, residuals = state
        own = (features.group == group)[:, None]
        part = features.times(own * beta)
        size, along = (jnp.vdot(weigh(part), x) for x in (part, residuals))
        s = 1 + ratio(along + jnp.sqrt(size) * normal[group], size)
        odds = jnp.abs(s) ** (-2 * SHRINKAGE.shape - 1)
        odds *= jnp.exp(SHRINKAGE.rate * shrinkage[group] * (1 - s**-2))
        s = jnp.where(uniform[group] < odds, s, 1)
        scaled = jnp.where(own, s * beta, beta), shrinkage.at[group].divide(s**2)
        return *scaled, residuals - (s - 1) * part

    groups = features.group[features.dense.shape[1] :]
    return lax.fori_loop(groups.min(), groups.max() + 1, move, (beta, shrinkage, residuals))[:2]


def solve_coefficients(
    features: Features,
    shrinkage: Array,
    prior: Array,
    of_lines: Callable[[Array], Array] | None,
    typical: Array,
    rhs: Array,
    start: Array,
) -> Array:
    """β with of_lines(β) + diag(shrinkage) on_dense(β, prior) = rhs.

    `of_lines` is Fᵀ(Fβ), with each line of Fβ times its own precision; None stands for `prior` in
    all. It is then one solve if F is dense. Otherwise that solve, for the `typical` precision,
    preconditions conjugate gradients from `start`.
    """
    d, identity = features.dense.shape[1], jnp.eye(len(prior), dtype=prior.dtype)
    inverse = solve_positive(typical, identity)
    ridge = shrinkage * jnp.vdot(inverse, prior) / len(prior)
    rounding = 16 * epsilon(prior) * jnp.diagonal(features.gram)
    triangle = jnp.linalg.cholesky(features.gram + jnp.diag(ridge[:d] + rounding))

    if of_lines is None and features.sparse is None:
        return cho_solve((triangle, True), rhs) @ inverse
    if features.sparse is not None:
        values, vectors = eigh_in_loop(typical)
        diagonal = features.squares[:, None] * jnp.maximum(values, 0) + shrinkage[d:, None]

    def approximate(x: Array) -> Array:
        dense = cho_solve((triangle, True), x[:d]) @ inverse
        if features.sparse is None:
            return dense
        return jnp.concatenate([dense, (x[d:] @ vectors / diagonal) @ vectors.T])

    def times(beta: Array) -> Array:
        if of_lines is None:
            image = features.transposed_times(features.times(beta) @ prior)
        else:
            image = of_lines(beta)
        return image + shrinkage[:, None] * features.on_dense(beta, prior)

    return _conjugate_gradients(times, approximate, rhs, start)


def _conjugate_gradients(
    times: Callable[[Array], Array], precondition: Callable[[Array], Array], rhs: Array, x: Array
) -> Array:
    def iterate(state: tuple[Array, ...]) -> tuple[Array, ...]:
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
    start: tuple[Array, ...] = x, rhs - times(x), 0 * x, zero, zero, zero
    return lax.while_loop(unfinished, iterate, start)[0]
