"""A mixture prior on the rows, which makes the model linear only locally.

    xᵢ − βᵀfᵢ ~ N(m_c, Λ_c⁻¹) in cluster c,    m_c ~ N(0, Λ⁻¹),    Λ_c ~ Wishart(ν, (νΣ)⁻¹)

Σ and ν are drawn too, so clusters share one shape as far as the data allows. A cluster also has
a profile, about which its rows' standardised features are standard normal. So side information
that falls into groups, such as a label, says which cluster a row is in.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxmc.bayes.conditionals.extent import Extent, apart, block_rows, leading, places, trailing
from jaxmc.bayes.conditionals.variates import Gamma, Precision, Rng, Wishart
from jaxmc.linalg.dense import dot, grams, solve_line
from jaxmc.linalg.entries import lookup
from jaxmc.linalg.kernels.rows import sum_rows
from jaxmc.linalg.segments import segment_sum

CONCENTRATION = 1.0  # of the Dirichlet prior on the shares
DOF_EXCESS = (2.0, 4.0, 8.0, 16.0, 32.0, 64.0, 128.0)  # the values that ν − k can take
SIGMA_RATE = 1.0
_NEVER = -1e30  # the log share of a spare cluster


class Mixture(NamedTuple):
    log_shares: Array  # C
    centres: Array  # C k
    precisions: Precision  # C k k
    typical: Array  # k k: Σ
    dof: Array  # ν
    profiles: Array  # C d: each cluster's mean of the standardised dense features

    def log_weights(self, traits: Array) -> Array:
        """For each row, the log probability of each cluster before its entries are seen."""
        distances = jnp.sum(self.profiles**2, axis=1) / 2 - dot(traits, self.profiles.T)
        return self.log_shares - distances


class Members(NamedTuple):
    """The moments of each cluster's rows about its centre."""

    size: Array
    total: Array
    scatter: Array


@jax.jit
def members(mixture: Mixture, X: Array, clusters: Array, count: Array | int) -> Members:
    """Of the first `count` rows."""

    def block(centres: Array, rows: tuple[Array, Array, Array]) -> Array:
        X, ones, clusters = rows
        points = jnp.column_stack([X - centres[clusters], ones])
        return grams(ones * (clusters == jnp.arange(len(centres))[:, None]), points)

    rows = X, jnp.ones_like(X[:, 0]), clusters
    sums = sum_rows(block, mixture.centres, rows, block_rows(len(X)), count).T
    return Members(sums[:, -1, -1], sums[:, :-1, -1], sums[:, :-1, :-1])


def by_cluster(X: Array, matrices: Array, clusters: Array) -> Array:
    """Each row of X times its cluster's matrix."""

    def add(i: Array, total: Array) -> Array:
        return total + X[:, i, None] * lookup(matrices[:, i], clusters)

    return lax.fori_loop(0, X.shape[1], add, jnp.zeros_like(X))


@jax.jit
def dof_given(mixture: Mixture, rows: Members, values: Array, k: Array | int) -> Array:
    """The log probabilities of these values of ν, with the Λ_c integrated out."""
    scatters = jnp.concatenate([rows.scatter, 0 * rows.scatter[:1]])  # the last gives the prior's
    dof = values[:, None] + jnp.append(rows.size, 0)
    matrices = apart(values[:, None, None, None] * mixture.typical + scatters, k)
    matrices = matrices.reshape(-1, *mixture.typical.shape)
    log_det = jax.vmap(solve_line)(matrices, matrices[..., :0]).log_det
    each = gammaln((dof[..., None] - places(k, matrices)) / 2)
    terms = jnp.sum(each, axis=-1, where=trailing(k, each.shape[-1]))
    terms -= dof / 2 * log_det.reshape(dof.shape)
    return jnp.sum(terms[:, :-1] - terms[:, -1:], axis=1)


def _draw_dof(mixture: Mixture, rows: Members, k: Array | int, rng: Rng) -> Array:
    """Between its value and one next to it. Each value costs a factorisation for each cluster."""
    grid = k + jnp.array(DOF_EXCESS, mixture.dof.dtype)
    now = jnp.sum(grid < mixture.dof)
    other = jnp.clip(now + jnp.where(rng.uniform() < 0.5, -1, 1), 0, len(grid) - 1)
    values = grid[jnp.stack([now, other])]
    before, after = dof_given(mixture, rows, values, k)
    return jnp.where(jnp.log(rng.uniform()) < after - before, values[1], values[0])


def precisions_given(mixture: Mixture, rows: Members) -> Wishart:
    return Wishart(mixture.dof + rows.size, mixture.dof * mixture.typical + rows.scatter)


def typical_given(mixture: Mixture, extent: Extent) -> Wishart:
    count, size = mixture.centres.shape
    used = leading(extent.clusters, count)[:, None, None]
    scatter = SIGMA_RATE * jnp.eye(size, dtype=mixture.dof.dtype)
    scatter += mixture.dof * jnp.sum(used * mixture.precisions.matrix, axis=0)
    return Wishart(extent.k + 1 + extent.clusters * mixture.dof, scatter)


def centres_given(mixture: Mixture, rows: Members, between: Array) -> tuple[Array, Array]:
    """The precision of each centre, and the gradient of its log density where it now is."""
    within = mixture.precisions.matrix
    gradient = jnp.einsum("cij,cj->ci", within, rows.total) - mixture.centres @ between
    return rows.size[:, None, None] * within + between, gradient


def profiles_given(traits: Array, clusters: Array, counts: Array) -> tuple[Array, Array]:
    """The mean and the precision of each profile."""
    precision = 1 + counts[:, None]
    return segment_sum(traits, clusters, len(counts)) / precision, precision


def draw_mixture(
    old: Mixture, X: Array, traits: Array, clusters: Array, between: Array, extent: Extent, rng: Rng
) -> Mixture:
    """Given the rows less βᵀf, their clusters, and the precision Λ of the centres."""
    rows, used = members(old, X, clusters, extent.lines), leading(extent.clusters, len(old.centres))
    new = old._replace(dof=_draw_dof(old, rows, extent.k, rng))
    new = new._replace(precisions=precisions_given(new, rows).draw(rng, extent.k))
    precision, gradient = centres_given(new, rows, between)
    step = jax.vmap(solve_line)(precision, gradient[..., None], rng.normal(*gradient.shape, 1))
    centres = old.centres + (step.solution + step.scattered)[..., 0]
    shares = used * Gamma(CONCENTRATION + rows.size, jnp.ones_like(rows.size)).draw(rng)
    mean, sureness = profiles_given(traits, clusters, rows.size)
    profiles = mean + rng.normal(*mean.shape) * lax.rsqrt(sureness)
    return new._replace(
        profiles=profiles * leading(extent.features - 1, traits.shape[1]),
        log_shares=jnp.where(used, jnp.log(shares / shares.sum()), _NEVER),
        centres=centres * used[:, None] * trailing(extent.k, X.shape[1]),
        typical=typical_given(new, extent).draw(rng, extent.k).matrix,
    )


def rough_weights(mixture: Mixture, V: Array, noise: Array) -> Array:
    """[C, 3m]: for `rough_likelihood` of values that are x Vᵀ plus noise."""
    solved = jax.vmap(solve_line, (0, None))(mixture.precisions.matrix, V.T).solution
    means, variances = mixture.centres @ V.T, jnp.sum(solved * V.T, axis=1) + 1 / noise
    terms = [1 / variances, -2 * means / variances, means**2 / variances + jnp.log(variances)]
    return -jnp.hstack(terms) / 2


def rough_likelihood(weights: Array, values: Array, seen: Array) -> Array:
    """[rows, C]: as if the values were independent within a cluster."""
    powers = jnp.hstack([jnp.where(seen, x, 0) for x in (values**2, values, jnp.ones_like(values))])
    return dot(powers, weights.T)
