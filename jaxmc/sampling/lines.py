"""The conditional of each row's or column's vector: a ridge solve, and noise through its factor."""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core.axes import PyTree
from jaxmc.core.kernels import Blocks
from jaxmc.core.kernels.terms import Sums
from jaxmc.core.linalg import choose, epsilon, solve_line
from jaxmc.core.ridge import gram_rounding, normal_equations, regressors
from jaxmc.sampling.noise import Precisions
from jaxmc.sampling.prior import Prior
from jaxmc.sampling.variates import Precision, Rng, categorical

# A draw leans to the other side of its mean from the last one (Adler 1981). The conditional is
# unchanged, and nearly noiseless data mixes several times faster.
OVERRELAXATION = 0.6
_UNGUIDED = (
    -2.0
)  # the log odds that a cluster is proposed by its prior alone, in case hints mislead

Side = TypeVar("Side", Array, np.ndarray)


class Lines(NamedTuple):
    """The rows or the columns."""

    vectors: Array  # lines k: the factors, and last the offset
    clusters: Array
    noise: Precisions
    prior: Prior


class Drawn(NamedTuple):
    vectors: Array
    means: Array  # of the conditionals that they were drawn from
    clusters: Array
    squares: Array  # each line's squared residuals, under every weight but its own noise's


class Choices(NamedTuple):
    """The random numbers of the lines."""

    normal: Array  # lines k
    candidates: Array  # lines g: the line's cluster, and others that are proposed
    gumbel: Array  # lines g: noise, plus the log of each one's prior over its proposal


def draw_choices(
    own: Lines, traits: Array, hints: Array | float, candidates: int, rng: Rng
) -> Choices:
    """`hints` are rough log likelihoods of each line's clusters, which guide the proposals."""
    (count, k), mixture = own.vectors.shape, own.prior.mixture
    normal, current = rng.for_lines(rng.normal, count, k), own.clusters[:, None]
    if mixture is None:
        return Choices(normal, current, jnp.zeros_like(normal[:, :1]))
    prior = jax.nn.log_softmax(mixture.log_weights(traits))
    proposal = jnp.logaddexp(jax.nn.log_softmax(prior + hints), prior + _UNGUIDED)
    others = categorical(proposal[:, None], rng.for_lines(rng.uniform, count, candidates - 1))
    tried = jnp.concatenate([current, others], axis=1)
    gumbel = -jnp.log(-jnp.log(rng.for_lines(rng.uniform, count, candidates)))
    return Choices(normal, tried, gumbel + jnp.take_along_axis(prior - proposal, tried, axis=1))


@jax.jit
def draw_lines(
    blocks: Blocks,
    own: Lines,
    base: Array,
    other: Array,
    other_noise: Array,
    choices: Choices,
    lean: Array | float = OVERRELAXATION,
) -> Drawn:
    """Each line given the other side's vectors and noise. `base` is βᵀf.

    In a mixture a line takes one of its candidates by their evidence, with its vector integrated
    out. That is iterated importance resampling, which leaves the exact conditional unchanged.
    """
    k, mixture = base.shape[1], own.prior.mixture
    damping = 1 + gram_rounding(blocks) * epsilon(base) * jnp.eye(k, dtype=base.dtype)[..., None]

    def block(
        sums: Sums, shared: PyTree, x: Array, base: Array, scale: Array, its: Choices
    ) -> Array:
        on, centres, matrices, log_dets, damping, lean = shared
        gram, moment, misfit = normal_equations(sums, on, x, blocks.large)
        data = gram * damping * scale, moment * scale[:, None]

        def attempt(cluster: Array) -> tuple[Array, ...]:
            which = slice(1) if mixture is None else cluster
            apart = base + centres[which] - x
            return _conditional(*data, matrices[..., which], log_dets[which], apart, its.normal)

        if mixture is None:
            cluster = its.candidates[:, 0]
            mean, step, _ = attempt(cluster)
        else:
            mean, step, cluster = _resample(attempt, its)
        relaxed = (1 + lean) * mean + (1 - lean**2) ** 0.5 * (step - mean)
        step = jnp.where((cluster == its.candidates[:, 0])[:, None], relaxed, step)
        curvature = sum(gram[i] * step[:, i] for i in range(k))
        squares = misfit - jnp.einsum("lk,lk->l", step, 2 * moment - jnp.transpose(curvature))
        return jnp.column_stack([x + step, x + mean, cluster.astype(x.dtype), squares])

    on = regressors(other.at[:, -1].set(1), other[:, -1], other_noise)
    centres = jnp.zeros_like(base[:1]) if mixture is None else mixture.centres
    within: Precision = own.prior.precision if mixture is None else mixture.precisions
    matrices = within.matrix.reshape(-1, k, k).transpose(1, 2, 0)
    shared = on, centres, matrices, within.log_det.reshape(-1), damping, lean
    found = blocks.map(block, 2 * k + 2, shared, own.vectors, base, own.noise.values, choices)
    clusters, squares = found[:, -2].astype(jnp.int32), jnp.maximum(found[:, -1], 0)
    return Drawn(found[:, :k], found[:, k:-2], clusters, squares)


def _conditional(
    gram: Array, moment: Array, precision: Array, log_det: Array, apart: Array, normal: Array
) -> tuple[Array, Array, Array]:
    """The move to the mean, that to a draw, and the log evidence. The prior's mean is `apart`."""
    k = len(gram)
    towards = jnp.transpose(sum(precision[i] * apart[:, i] for i in range(k)))
    gradient = moment + towards
    found = jax.vmap(solve_line, (2, 0, 0))(
        gram + precision, gradient[..., None], normal[..., None]
    )
    mean = found.solution[..., 0]
    quadratic = jnp.einsum("lk,lk->l", mean, gradient) - jnp.einsum("lk,lk->l", apart, towards)
    return mean, mean + found.scattered[..., 0], (log_det - found.log_det + quadratic) / 2


def _resample(
    attempt: Callable[[Array], tuple[Array, ...]], choices: Choices
) -> tuple[Array, Array, Array]:
    def consider(best: tuple[Array, ...], candidate: tuple[Array, Array]) -> tuple[PyTree, None]:
        cluster, gumbel = candidate
        mean, step, evidence = attempt(cluster)
        new = mean, step, cluster[:, None], (evidence + gumbel)[:, None]
        return choose(new[-1] > best[-1], new, best), None

    zero = jnp.zeros_like(choices.normal)
    start = zero, zero, choices.candidates[:, :1], jnp.full_like(zero[:, :1], -jnp.inf)
    mean, step, cluster, _ = lax.scan(consider, start, (choices.candidates.T, choices.gumbel.T))[0]
    return mean, step, cluster[:, 0]


def product(rows: Side, cols: Side) -> tuple[Side, Side]:
    """Two matrices whose product is u · v + a + b. Leading axes are kept."""
    xp: ModuleType = np if isinstance(rows, np.ndarray) else jnp
    left = xp.concatenate([rows, xp.ones_like(rows[..., :1])], axis=-1)
    right = xp.concatenate([cols[..., :-1], xp.ones_like(cols[..., :1]), cols[..., -1:]], axis=-1)
    return left, right
