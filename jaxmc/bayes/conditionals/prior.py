"""The prior of the rows, or of the columns, and its draw given their vectors."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.bayes.conditionals.extent import Extent, block_rows, leading, trailing
from jaxmc.bayes.conditionals.features import (
    MEAN_SHRINKAGE,
    Features,
    draw_scales,
    shrinkage_given,
    solve_coefficients,
)
from jaxmc.bayes.conditionals.mixture import Mixture, by_cluster, draw_mixture
from jaxmc.bayes.conditionals.variates import Precision, Rng, Wishart
from jaxmc.linalg.dense import dot
from jaxmc.linalg.kernels.rows import sum_rows

_FEW_FEATURES = 16  # up to here, a cluster's sums cost less than a pass in each step of a solve


class Prior(NamedTuple):
    beta: Array  # d k
    shrinkage: Array  # λ, for each group of features
    precision: Precision  # Λ
    scatter: Array  # Λ ~ Wishart(k + 1, (scatter · I)⁻¹); it stays fixed
    mixture: Mixture | None


@jax.jit
def precision_given(prior: Prior, features: Features, X: Array, extent: Extent) -> Wishart:
    """Λ is that of the lines about βᵀf or, in a mixture, that of the clusters' centres."""
    points = X - features.times(prior.beta) if prior.mixture is None else prior.mixture.centres
    k, d = X.shape[1], features.dense.shape[1]
    scaled = jnp.sqrt(prior.shrinkage[features.group[:d]])[:, None] * prior.beta[:d]
    scatter = prior.scatter * jnp.eye(k, dtype=X.dtype) + points.T @ points + scaled.T @ scaled
    count = extent.lines if prior.mixture is None else extent.clusters
    return Wishart(
        jnp.asarray(extent.k + 1 + count + extent.features - len(features.squares), X.dtype),
        scatter,
    )


@jax.jit
def coefficients_given(
    prior: Prior, features: Features, X: Array, clusters: Array, on_lines: Array, on_beta: Array
) -> Array:
    """The mean of β if the two arrays of noise are zero, and a draw if they are standard normal.

    The noise perturbs the right-hand side (Simm et al. 2017), so no d × d factor is needed.
    """
    root, matrix, mixture = prior.precision.root, prior.precision.matrix, prior.mixture
    shrinkage, of_lines, typical = prior.shrinkage[features.group], None, matrix
    if mixture is None:
        rhs = features.transposed_times(X @ matrix + on_lines @ root.T)
    else:
        typical = jnp.einsum("c,cij->ij", jnp.exp(mixture.log_shares), mixture.precisions.matrix)
        is_few = features.sparse is None and len(prior.beta) <= _FEW_FEATURES
        given = mixture.precisions, features, clusters, X - mixture.centres[clusters], on_lines
        of_lines, rhs = (_by_cluster_sums if is_few else _by_rows)(*given)
    rhs += jnp.sqrt(shrinkage)[:, None] * features.on_dense(on_beta, root.T)
    return solve_coefficients(features, shrinkage, matrix, of_lines, typical, rhs, prior.beta)


def _by_rows(
    within: Precision, features: Features, clusters: Array, X: Array, noise: Array
) -> tuple[Callable[[Array], Array], Array]:
    """The product with the rows' part of β's precision, and their part of the right-hand side."""
    weigh = partial(by_cluster, matrices=within.matrix, clusters=clusters)
    rhs = features.transposed_times(weigh(X) + by_cluster(noise, within.root.mT, clusters))
    return lambda beta: features.transposed_times(weigh(features.times(beta))), rhs


def _by_cluster_sums(
    within: Precision, features: Features, clusters: Array, X: Array, noise: Array
) -> tuple[Callable[[Array], Array], Array]:
    """The same from one pass over the rows."""
    F, count, matrices = features.dense, len(within.root), within.matrix

    def block(_: None, rows: tuple[Array, Array, Array]) -> Array:
        is_member = rows[0][:, None, None] == jnp.arange(count)[:, None]
        return dot(jnp.where(is_member, rows[1][:, None], 0).reshape(len(rows[0]), -1).T, rows[2])

    sums = sum_rows(block, None, (clusters, F, jnp.hstack([F, X, noise])), block_rows(len(F)))
    d, k = F.shape[1], X.shape[1]
    grams, of_X, of_noise = jnp.split(sums.reshape(count, d, -1), [d, d + k], axis=2)
    rhs = jnp.sum(of_X @ matrices + of_noise @ within.root.mT, axis=0)
    return lambda beta: jnp.sum(grams @ beta @ matrices, axis=0), rhs


def draw_prior(
    prior: Prior, features: Features, X: Array, clusters: Array, extent: Extent, rng: Rng
) -> Prior:
    between = precision_given(prior, features, X, extent).draw(rng, extent.k)
    prior = prior._replace(precision=between)
    if prior.mixture is not None:
        rows = X - features.times(prior.beta), features.traits, clusters
        prior = prior._replace(
            mixture=draw_mixture(prior.mixture, *rows, between.matrix, extent, rng)
        )
        if len(prior.beta) == 1:  # the centres serve for the constant
            return prior
    factors = trailing(extent.k, X.shape[1])
    used = leading(extent.features, len(prior.beta))[:, None] * factors
    perturbations = rng.normal(*X.shape) * factors, rng.normal(*prior.beta.shape) * used
    prior = prior._replace(
        beta=coefficients_given(prior, features, X, clusters, *perturbations) * used
    )
    if (groups := len(prior.shrinkage)) == 1:
        return prior
    shrinkage = shrinkage_given(features, prior.beta, prior.precision.root, groups, extent.k).draw(
        rng
    )
    prior = prior._replace(shrinkage=shrinkage.at[0].set(MEAN_SHRINKAGE))
    return prior if features.sparse is None else _rescaled(prior, features, X, clusters, rng)


def _rescaled(prior: Prior, features: Features, X: Array, clusters: Array, rng: Rng) -> Prior:
    apart, mixture = X - features.times(prior.beta), prior.mixture

    def weigh(X: Array) -> Array:
        if mixture is None:
            return X @ prior.precision.matrix
        return by_cluster(X, mixture.precisions.matrix, clusters)

    residuals = apart if mixture is None else apart - mixture.centres[clusters]
    beta, shrinkage = draw_scales(features, prior.beta, prior.shrinkage, residuals, weigh, rng)
    return prior._replace(beta=beta, shrinkage=shrinkage)
