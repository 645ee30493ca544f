"""One draw of the chains as a normal model of each row, in float64 on the host."""

from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxmc.bayes.chains.state import Draw
from jaxmc.bayes.conditionals.features import Features
from jaxmc.bayes.conditionals.vectors import product


class Clusters(NamedTuple):
    centres: NDArray  # about βᵀf
    roots: NDArray  # of their precision matrices
    log_odds: NDArray  # rows, clusters


class RowNormals(NamedTuple):
    """The normal of each row's vector, given its cluster and all its latent values."""

    mean: NDArray  # n k
    covariance: NDArray  # n k k


class LinearDraw(NamedTuple):
    """A draw in float64. The latent values are V xᵢ + offsets, with noise of this precision."""

    X: NDArray  # n k
    V: NDArray  # m k
    offsets: NDArray  # m n
    precision: NDArray  # m n
    base: NDArray  # n k: βᵀf
    clusters: Clusters

    @classmethod
    def of(
        cls, draw: Draw, added: NDArray | float, features: Features | None, weights: NDArray
    ) -> "LinearDraw":
        draw = jax.tree.map(lambda x: np.asarray(x, np.float64), draw._replace(effects=None))
        right = product(draw.rows, draw.cols)[1]
        offsets = np.zeros(weights.shape) + right[:, -1:] + np.transpose(added)
        precision = np.outer(draw.col_noise, draw.row_noise) * np.where(weights > 0, weights, 1)
        if features is None:  # A matrix has one cluster, which its many rows describe.
            X = np.asarray(draw.rows)
            covariance = np.atleast_2d(np.cov(X.T, ddof=0)) + 1e-9 * np.eye(X.shape[1])
            root = np.linalg.cholesky(np.linalg.inv(covariance))
            clusters = Clusters(X.mean(axis=0)[None], root[None], np.zeros((len(X), 1)))
            return cls(np.asarray(draw.rows), right[:, :-1], offsets, precision, 0 * X, clusters)
        mixture = draw.prior.mixture
        assert mixture is not None
        odds = mixture.log_shares - np.sum(mixture.profiles**2, axis=1) / 2
        odds = odds + np.asarray(features.traits) @ mixture.profiles.T
        clusters = Clusters(np.asarray(mixture.centres), np.asarray(mixture.precisions.root), odds)
        base = features.times_on_host(np.asarray(draw.prior.beta))
        return cls(np.asarray(draw.rows), right[:, :-1], offsets, precision, base, clusters)

    def cluster_odds(self, z: NDArray) -> NDArray:
        """[rows, clusters]: in logs, with each row's vector integrated out.

        Given its vector, a row would keep the cluster of its first draw. That one has seen the
        outcomes, which would then count twice.
        """
        (centres, roots, odds), V, by_column = self.clusters, self.V, self.precision.mean(axis=1)
        by_row = self.precision.sum(axis=0)[:, None] / by_column.sum()
        pulls, odds = (self.precision * (z - self.offsets - V @ self.base.T)).T @ V, odds.copy()
        for c, (centre, root) in enumerate(zip(centres, roots, strict=True)):
            white = np.linalg.inv(root).T
            curvatures, turn = np.linalg.eigh((V @ white).T * by_column @ (V @ white))
            centre, sizes = centre @ root @ turn, 1 + by_row * curvatures
            gains = (centre + pulls @ (white @ turn)) ** 2 / sizes - centre**2 - np.log(sizes)
            odds[:, c] += gains.sum(axis=1) / 2
        return odds

    def rows_given(self, z: NDArray, rng: np.random.Generator) -> RowNormals:
        """With clusters that are drawn too."""
        (own_centres, roots, odds), V, (n, k) = self.clusters, self.V, self.X.shape
        clusters = np.argmax(self.cluster_odds(z) + rng.gumbel(size=odds.shape), axis=1)
        matrices = (self.precision.T @ (V[:, :, None] * V[:, None]).reshape(-1, k * k)).reshape(
            n, k, k
        )
        matrices += (roots @ roots.mT)[clusters]
        centres, covariance = self.base + own_centres[clusters], np.linalg.inv(matrices)
        slopes = (self.precision * (z - self.offsets - V @ centres.T)).T @ V
        return RowNormals(centres + np.einsum("nkl,nl->nk", covariance, slopes), covariance)

    def conditional(self, rows: RowNormals, z: NDArray, j: int) -> tuple[NDArray, NDArray, NDArray]:
        """The mean and spread of latent column j given the others, and how `rows.mean` moves with
        it."""
        v, precision = self.V[j], self.precision[j]
        gain = (rows.covariance.reshape(-1, len(v)) @ v).reshape(-1, len(v)) * precision[:, None]
        unexplained = np.maximum(1 - gain @ v, 1e-9)
        mean = z[j] - (z[j] - self.offsets[j] - rows.mean @ v) / unexplained
        return mean, (precision * unexplained) ** -0.5, gain
