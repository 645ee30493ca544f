"""The conditional of each row's or column's vector: a ridge solve, and noise through its factor."""

from functools import partial
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.bayes.conditionals.extent import Extent
from jaxmc.bayes.conditionals.features import Features
from jaxmc.bayes.conditionals.noise import NoisePrecisions, draw_pooling
from jaxmc.bayes.conditionals.prior import Prior, draw_prior
from jaxmc.bayes.conditionals.variates import Precision, Rng, categorical
from jaxmc.linalg.dense import epsilon, stored
from jaxmc.linalg.kernels import Blocks
from jaxmc.linalg.kernels.terms import Sums
from jaxmc.linalg.normals import normal_of_line
from jaxmc.linalg.ridge import ROUNDING, gram_rounding, normal_equations, regressors
from jaxmc.runtime.array_types import PyTree

# A draw leans to the other side of its mean from the last one (Adler 1981). The conditional is
# unchanged, and nearly noiseless data mixes several times faster.
OVERRELAXATION = 0.6
# The log odds that a cluster is proposed by its prior alone, in case hints mislead.
_UNGUIDED = -2.0
_MANY_LINES = 4000  # of a matrix, from which the time to compile quicker solves is repaid

Vectors = TypeVar("Vectors", Array, np.ndarray)


class AxisState(NamedTuple):
    """The rows or the columns."""

    vectors: Array  # lines k: the factors, and last the offset
    clusters: Array
    noise: NoisePrecisions
    prior: Prior

    def with_prior(self, features: Features, extent: Extent, rng: Rng) -> "AxisState":
        """With its prior drawn anew."""
        prior = draw_prior(self.prior, features, self.vectors, self.clusters, extent, rng)
        return self._replace(prior=prior)

    def moved(self, vectors: Array, clusters: Array, noise: Array) -> "AxisState":
        return AxisState(vectors, clusters, self.noise._replace(values=noise), self.prior)

    def pooled(self, extent: Extent, axis: int, rng: Rng) -> "AxisState":
        """With what its lines' noise has in common drawn anew. The columns' sets the scale."""
        noise = draw_pooling(self.noise, extent.lines, rng, free_variance=axis == 1)
        return self._replace(noise=noise)

    def extent(self, features: Features) -> Extent:
        """If nothing is padded."""
        clusters = 0 if self.prior.mixture is None else len(self.prior.mixture.centres)
        return Extent(len(self.vectors), self.vectors.shape[1], clusters, len(features.group))


class DrawnVectors(NamedTuple):
    vectors: Array
    means: Array  # of the conditionals that they were drawn from
    clusters: Array
    squares: Array  # each line's squared residuals, under every weight but its own noise's


class RandomNumbers(NamedTuple):
    """The random numbers of the lines."""

    normal: Array  # lines k
    candidates: Array  # lines g: the line's cluster, and others that are proposed
    gumbel: Array  # lines g: noise, plus the log of each one's prior over its proposal


class ClusterPriors(NamedTuple):
    """Those that a line may have, along the last axis: one, or one for each cluster."""

    centres: Array  # k C: about βᵀf
    matrices: Array  # k k C
    log_dets: Array

    @classmethod
    def of(cls, prior: Prior) -> "ClusterPriors":
        k, mixture = prior.beta.shape[1], prior.mixture
        centres = jnp.zeros_like(prior.beta[:1]) if mixture is None else mixture.centres
        within: Precision = prior.precision if mixture is None else mixture.precisions
        return cls(centres.T, within.matrix.reshape(-1, k, k).T, within.log_det.reshape(-1))

    def of_lines(self, clusters: Array) -> "ClusterPriors":
        return ClusterPriors._make(
            x.at[..., clusters].get(mode="promise_in_bounds", wrap_negative_indices=False)
            for x in self
        )


def draw_choices(
    own: AxisState, traits: Array, hints: Array | float, candidates: int, rng: Rng
) -> RandomNumbers:
    """`hints` are rough log likelihoods of each line's clusters, which guide the proposals."""
    (count, k), mixture = own.vectors.shape, own.prior.mixture
    normal, current = rng.normal(count, k), own.clusters[:, None]
    if mixture is None:
        return RandomNumbers(normal, current, jnp.zeros_like(normal[:, :1]))
    prior = jax.nn.log_softmax(mixture.log_weights(traits))
    proposal = jnp.logaddexp(jax.nn.log_softmax(prior + hints), prior + _UNGUIDED)
    others = categorical(proposal[:, None], rng.uniform(count, candidates - 1))
    tried = jnp.concatenate([current, others], axis=1)
    gumbel = -jnp.log(-jnp.log(rng.uniform(count, candidates)))
    return RandomNumbers(
        normal, tried, gumbel + jnp.take_along_axis(prior - proposal, tried, axis=1)
    )


@jax.jit
def draw_lines(
    blocks: Blocks,
    own: AxisState,
    base: Array,
    other: Array,
    other_noise: Array,
    choices: RandomNumbers,
    lean: Array | float = OVERRELAXATION,
) -> DrawnVectors:
    """Each line given the other side's vectors and noise. `base` is βᵀf."""
    k, unrolled = base.shape[1], len(base) >= _MANY_LINES

    def block(sums: Sums, shared: PyTree, x: Array, *per_line: PyTree) -> Array:
        equations = normal_equations(sums, shared[0], x, blocks.large)
        found = draw_given(equations, x, *per_line, *shared[1:], gram_rounding(blocks), unrolled)
        return jnp.column_stack(found._replace(clusters=found.clusters.astype(x.dtype)))

    shared = (
        regressors(blocks, *as_regressors(other), other_noise),
        ClusterPriors.of(own.prior),
        lean,
    )
    found = blocks.map(block, 2 * k + 2, shared, own.vectors, base, own.noise.values, choices)
    return DrawnVectors(found[:, :k], found[:, k:-2], found[:, -2].astype(jnp.int32), found[:, -1])


def as_regressors(vectors: Array) -> tuple[Array, Array]:
    """What the other side's lines are regressed on, and what is taken off their values."""
    return jnp.column_stack([vectors[:, :-1], jnp.ones_like(vectors[:, -1])]), vectors[:, -1]


@partial(jax.jit, static_argnames=("rounding", "unrolled"))
def draw_given(
    equations: tuple[Array, ...],
    x: Array,
    base: Array,
    scale: Array,
    choices: RandomNumbers,
    priors: ClusterPriors,
    lean: Array | float = OVERRELAXATION,
    rounding: int = ROUNDING,
    unrolled: bool = False,
) -> DrawnVectors:
    """From the normal equations of lines that are now at x, and whose own noise is `scale`.

    In a mixture a line takes one of its candidates by their evidence, with its vector integrated
    out. That is iterated importance resampling, which leaves the exact conditional unchanged.
    """
    (gram, moment, misfit), k, current = equations, x.shape[1], choices.candidates[:, 0]
    damping = 1 + rounding * epsilon(x) * jnp.eye(k, dtype=x.dtype)[..., None]
    gram, moment, apart_from_base, normal = stored((gram, moment.T, (base - x).T, choices.normal.T))
    data, pull = gram * damping * scale, moment * scale

    def attempt(cluster: Array | None) -> tuple[Array, Array]:
        """The move to the mean and the scatter about it, and the log evidence. Lines come last."""
        centre, precision, log_det = priors if cluster is None else priors.of_lines(cluster)
        apart = stored(apart_from_base + centre)
        towards = stored(sum(precision[i] * apart[i] for i in range(k)))
        given = data + precision, pull + towards, normal
        moves, log_integral = jax.vmap(normal_of_line(unrolled), -1, -1)(*given)
        moves, log_integral = stored((moves, log_integral))
        return moves, log_integral + (log_det - jnp.sum(apart * towards, axis=0)) / 2

    if len(priors.log_dets) == 1:
        moves, cluster = attempt(None)[0], current
    else:
        each, evidence = lax.map(attempt, choices.candidates.T)
        best = jnp.argmax(evidence + stored(choices.gumbel).T, axis=0)
        moves, cluster = (
            lax.select_n(jnp.broadcast_to(best, each.shape[1:]), *each),
            lax.select_n(best, *choices.candidates.T),
        )
    mean, scattered = moves[:, 0], moves[:, 1]
    relaxed = (1 + lean) * mean + (1 - lean**2) ** 0.5 * scattered
    step = stored(jnp.where(cluster == current, relaxed, mean + scattered))
    curvature = stored(sum(gram[i] * step[i] for i in range(k)))
    squares = misfit - jnp.sum(step * (2 * moment - curvature), axis=0)
    return stored(DrawnVectors(x + step.T, x + mean.T, cluster, jnp.maximum(squares, 0)))


def product(rows: Vectors, cols: Vectors) -> tuple[Vectors, Vectors]:
    """Two matrices whose product is u · v + a + b. Leading axes are kept."""
    xp: ModuleType = np if isinstance(rows, np.ndarray) else jnp
    left = xp.concatenate([rows, xp.ones_like(rows[..., :1])], axis=-1)
    right = xp.concatenate([cols[..., :-1], xp.ones_like(cols[..., :1]), cols[..., -1:]], axis=-1)
    return left, right
