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

from jaxmc.core.entries import lookup
from jaxmc.core.linalg import dot, solve_line
from jaxmc.sampling.variates import Gamma, Precision, Rng, Wishart, categorical

CONCENTRATION = 1.0  # of the Dirichlet prior on the shares
DOF_EXCESS = (2.0, 4.0, 8.0, 16.0, 32.0, 64.0, 128.0)  # the values that ν − k can take
SIGMA_RATE = 1.0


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
def members(mixture: Mixture, X: Array, clusters: Array) -> Members:
    apart = jnp.column_stack([X - mixture.centres[clusters], jnp.ones_like(X[:, 0])])
    each = jnp.arange(len(mixture.centres), dtype=clusters.dtype)
    sums = lax.map(lambda c: jnp.where((clusters == c)[:, None], apart, 0).T @ apart, each)
    return Members(sums[:, -1, -1], sums[:, :-1, -1], sums[:, :-1, :-1])


def by_cluster(X: Array, matrices: Array, clusters: Array) -> Array:
    """Each row of X times its cluster's matrix."""

    def add(i: Array, total: Array) -> Array:
        return total + X[:, i, None] * lookup(matrices[:, i], clusters)

    return lax.fori_loop(0, X.shape[1], add, jnp.zeros_like(X))


@jax.jit
def dof_given(mixture: Mixture, rows: Members) -> tuple[Array, Array]:
    """The values of ν and their log probabilities, with the Λ_c integrated out."""
    k, dtype = len(mixture.typical), mixture.typical.dtype
    values = k + jnp.array(DOF_EXCESS, dtype)
    scatters = jnp.concatenate([rows.scatter, 0 * rows.scatter[:1]])  # the last gives the prior's
    dof = values[:, None] + jnp.append(rows.size, 0)
    matrices = (values[:, None, None, None] * mixture.typical + scatters).reshape(-1, k, k)
    log_det = jax.vmap(solve_line)(matrices, matrices[..., :0]).log_det
    terms = gammaln((dof[..., None] - jnp.arange(k, dtype=dtype)) / 2).sum(axis=-1)
    terms -= dof / 2 * log_det.reshape(dof.shape)
    return values, jnp.sum(terms[:, :-1] - terms[:, -1:], axis=1)


def precisions_given(mixture: Mixture, rows: Members) -> Wishart:
    return Wishart(mixture.dof + rows.size, mixture.dof * mixture.typical + rows.scatter)


def typical_given(mixture: Mixture) -> Wishart:
    count, k = mixture.centres.shape
    scatter = SIGMA_RATE * jnp.eye(k, dtype=mixture.dof.dtype)
    scatter += mixture.dof * mixture.precisions.matrix.sum(axis=0)
    return Wishart(k + 1 + count * mixture.dof, scatter)


def centres_given(mixture: Mixture, rows: Members, between: Array) -> tuple[Array, Array]:
    """The precision of each centre, and the gradient of its log density where it now is."""
    within = mixture.precisions.matrix
    gradient = jnp.einsum("cij,cj->ci", within, rows.total) - mixture.centres @ between
    return rows.size[:, None, None] * within + between, gradient


def profiles_given(traits: Array, clusters: Array, counts: Array) -> tuple[Array, Array]:
    """The mean and the precision of each profile."""
    precision = 1 + counts[:, None]
    return jax.ops.segment_sum(traits, clusters, len(counts)) / precision, precision


def draw_mixture(
    old: Mixture, X: Array, traits: Array, clusters: Array, between: Array, rng: Rng
) -> Mixture:
    """Given the rows less βᵀf, their clusters, and the precision Λ of the centres."""
    rows = members(old, X, clusters)
    values, log_weights = dof_given(old, rows)
    new = old._replace(dof=values[categorical(log_weights, rng.uniform())])
    new = new._replace(precisions=precisions_given(new, rows).draw(rng))
    precision, gradient = centres_given(new, rows, between)
    step = jax.vmap(solve_line)(precision, gradient[..., None], rng.normal(*gradient.shape, 1))
    shares = Gamma(CONCENTRATION + rows.size, jnp.ones_like(rows.size)).draw(rng)
    mean, sureness = profiles_given(traits, clusters, rows.size)
    return new._replace(
        profiles=mean + rng.normal(*mean.shape) * lax.rsqrt(sureness),
        log_shares=jnp.log(shares / shares.sum()),
        centres=old.centres + (step.solution + step.scattered)[..., 0],
        typical=typical_given(new).draw(rng).matrix,
    )


@jax.jit
def rough_likelihood(mixture: Mixture, values: Array, seen: Array, V: Array, noise: Array) -> Array:
    """[rows, C]: of values that are x Vᵀ plus noise, as if independent within a cluster."""
    solved = jax.vmap(solve_line, (0, None))(mixture.precisions.matrix, V.T).solution
    means, variances = mixture.centres @ V.T, jnp.sum(solved * V.T, axis=1) + 1 / noise
    powers = jnp.hstack([jnp.where(seen, x, 0) for x in (values**2, values, jnp.ones_like(values))])
    terms = [1 / variances, -2 * means / variances, means**2 / variances + jnp.log(variances)]
    return -dot(powers, jnp.hstack(terms).T) / 2
