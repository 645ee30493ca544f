"""Starting points from truncated SVDs, computed from products with the sparse entries."""

import jax.numpy as jnp
from jax import Array

from jaxmc.core.kernels import product
from jaxmc.core.linalg import leading_svd, ratio
from jaxmc.core.problem import Layout, Problem


def zero_filled_svd(
    problem: Problem, layout: Layout, probe: Array, steps: int = 40
) -> tuple[Array, Array]:
    """Balanced factors of the rank-k SVD of A with zeros in its gaps: the paper's start."""
    left, right = leading_svd(
        lambda W: product(layout.rows, W), lambda Q: product(layout.cols, Q), probe, steps
    )
    left, right = left[:, : problem.rank], right[:, : problem.rank]
    # Duals of ones make the signs matter, so they must not depend on the order of the rows.
    root = jnp.sqrt(jnp.linalg.norm(right, axis=0)) * jnp.where(left.sum(axis=0) < 0, -1, 1)
    return left * root, ratio(right, root)


def joint_svd(
    problem: Problem, layout: Layout, probe: Array, means: Array, steps: int
) -> tuple[Array, Array]:
    """Factors of A's part of the rank-k SVD of [A filled with column means, √λ Y]."""
    m, weights, side = problem.entries.shape[1], problem.entries.weights, problem.side
    typical = ratio(layout.weight, jnp.sum(weights**2))
    root = jnp.sqrt(problem.lam)

    def times(W: Array) -> Array:
        result = typical * product(layout.rows, W[:m], shift=means) + means @ W[:m]
        return result if side is None else result + root * (side.values @ W[m:])

    def transposed_times(Q: Array) -> Array:
        result = typical * product(layout.cols, Q, level=means) + jnp.outer(means, Q.sum(axis=0))
        return result if side is None else jnp.concatenate([result, root * (side.values.T @ Q)])

    left, right = leading_svd(times, transposed_times, probe, steps)
    return left[:, : problem.rank], right[:m, : problem.rank]
