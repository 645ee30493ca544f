"""The sampler's model written out again, densely: a draw from its prior, and its log density."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, multigammaln
from scipy.stats import wishart

from jaxmc.bayes.conditionals.features import MEAN_SHRINKAGE, SHRINKAGE, Features, SparseFeatures
from jaxmc.bayes.conditionals.mixture import CONCENTRATION, DOF_EXCESS, SIGMA_RATE, Mixture
from jaxmc.bayes.conditionals.noise import POOLING, VARIANCE, NoisePrecisions
from jaxmc.bayes.conditionals.prior import Prior
from jaxmc.bayes.conditionals.variates import Precision
from jaxmc.bayes.conditionals.vectors import AxisState

N, M, K, D, C = 7, 6, 3, 2, 3  # K counts the offset; D features besides the constant
GROUP = np.int32([0, 1, 1])
SCATTER = 0.7


def precision(matrix):
    return Precision(np.linalg.cholesky(matrix), np.linalg.slogdet(matrix)[1])


def normal(rng, matrices, count):
    """Draws with these precisions."""
    roots = np.linalg.cholesky(np.broadcast_to(matrices, (count, K, K)))
    return np.linalg.solve(roots.mT, rng.standard_normal((count, K, 1)))[..., 0]


def coupling(between, sparse):
    """The matrix in the prior of each row of β."""
    is_sparse = (sparse & (np.arange(D + 1) > 0))[:, None, None]
    return (1 - is_sparse) * between + is_sparse * np.eye(K)


def draw_side(rng, count, mixed, is_column, sparse=False):
    """One side's Lines and Features. With `sparse`, all but the constant are stored so."""
    between = wishart.rvs(K + 1, np.eye(K) / SCATTER, random_state=rng)
    shrinkage = np.array([MEAN_SHRINKAGE, rng.gamma(SHRINKAGE.shape, 1 / SHRINKAGE.rate)])
    beta = normal(rng, coupling(between, sparse), D + 1) / np.sqrt(shrinkage[GROUP])[:, None]
    mixture, clusters, traits = None, np.zeros(count, np.int32), rng.standard_normal((count, D))
    apart = normal(rng, between, count)
    if mixed:
        typical = wishart.rvs(K + 1, np.eye(K) / SIGMA_RATE, random_state=rng)
        dof, shares = K + rng.choice(DOF_EXCESS), rng.dirichlet([CONCENTRATION] * C)
        within = wishart.rvs(dof, np.linalg.inv(dof * typical), C, random_state=rng)
        centres, profiles = normal(rng, between, C), rng.standard_normal((C, D))
        mixture = Mixture(np.log(shares), centres, precision(within), typical, dof, profiles)
        clusters = rng.choice(C, count, p=shares).astype(np.int32)
        apart, traits = (
            centres[clusters] + normal(rng, within[clusters], count),
            traits + profiles[clusters],
        )
    dense, pooling = np.column_stack([np.ones(count), traits]), rng.choice(POOLING)
    variance = np.float64(rng.gamma(VARIANCE.shape, 1 / VARIANCE.rate) if is_column else 1)
    noise = NoisePrecisions(rng.gamma(pooling, 1 / (pooling * variance), count), pooling, variance)
    prior = Prior(beta, shrinkage, precision(between), np.float64(SCATTER), mixture)
    features = Features(dense, dense.T @ dense, np.ones(D), None, np.zeros(0), GROUP)
    if sparse:
        stored = SparseFeatures(*np.divmod(np.arange(count * D), D), traits.ravel())
        squares = np.sum(traits**2, axis=0)
        features = Features(dense[:, :1], features.gram[:1, :1], np.ones(0), stored, squares, GROUP)
    return AxisState(dense @ beta + apart, clusters, noise, prior), features


def fitted(rows, cols):
    return rows[:, :-1] @ cols[:, :-1].T + rows[:, -1:] + cols[:, -1]


def log_gamma(x, shape, rate):
    return jnp.sum(shape * jnp.log(rate) - gammaln(shape) + (shape - 1) * jnp.log(x) - rate * x)


def log_det(matrices):
    """Of 3 × 3 matrices, with no batched LAPACK."""
    return jnp.log(jnp.linalg.det(matrices))


def log_wishart(matrices, dof, scatter):
    constant = dof / 2 * log_det(scatter / 2) - multigammaln(dof / 2, K)
    return jnp.sum(
        constant + (dof - K - 1) / 2 * log_det(matrices) - (scatter * matrices).sum((-2, -1)) / 2
    )


def log_normal(X, matrices):
    matrices = jnp.broadcast_to(matrices, (len(X), K, K))
    return jnp.sum(log_det(matrices) - jnp.einsum("ia,iab,ib->i", X, matrices, X)) / 2


def unknowns(lines):
    """A side's variables by name."""
    prior, found = lines.prior, {"vectors": lines.vectors, **lines.noise._asdict()}
    found |= {"beta": prior.beta, "shrinkage": prior.shrinkage, "between": prior.precision.matrix}
    if prior.mixture is not None:
        found |= prior.mixture._asdict() | {"precisions": prior.mixture.precisions.matrix}
    return found


@jax.jit
def log_joint(x, clusters, F, other, other_noise, A, W, sparse):
    """In one side's variables x, with the other side fixed."""
    weights = W * x["values"][:, None] * other_noise
    residuals = A - fitted(x["vectors"], other)
    total = jnp.sum((W > 0) * jnp.log(jnp.where(W > 0, weights, 1)) - weights * residuals**2) / 2
    total += log_gamma(x["values"], x["pooling"], x["pooling"] * x["variance"])
    total += log_gamma(x["variance"], *VARIANCE) + log_gamma(x["shrinkage"][1:], *SHRINKAGE)
    total += log_wishart(x["between"], K + 1.0, SCATTER * jnp.eye(K))
    total += log_normal(
        x["beta"], x["shrinkage"][GROUP, None, None] * coupling(x["between"], sparse)
    )
    apart = x["vectors"] - F @ x["beta"]
    if "centres" not in x:
        return total + log_normal(apart, x["between"])
    total += log_normal(apart - x["centres"][clusters], x["precisions"][clusters])
    total += log_normal(x["centres"], x["between"]) + x["log_shares"][clusters].sum()
    total += log_wishart(x["precisions"], x["dof"], x["dof"] * x["typical"])
    total += log_wishart(x["typical"], K + 1.0, SIGMA_RATE * jnp.eye(K))
    return (
        total
        - (jnp.sum((F[:, 1:] - x["profiles"][clusters]) ** 2) + jnp.sum(x["profiles"] ** 2)) / 2
    )
