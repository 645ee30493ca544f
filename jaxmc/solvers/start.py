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
    """U from the rank-k SVD of [A, √λ Y], and V from A filled with its column means.

    The SVD is of A with zeros in its gaps, less the noise that the gaps add to the column means.
    Filling them instead would add a constant column, which takes the place of a true direction.
    """
    entries, side = problem.entries, problem.side
    n, m = entries.shape
    typical = ratio(layout.weight, jnp.sum(entries.weights**2))
    root, thinned = (
        jnp.sqrt(problem.lam),
        typical * means * entries.column_sums(entries.weights) / n,
    )

    def times(W: Array) -> Array:
        result = typical * product(layout.rows, W[:m], shift=means) + thinned @ W[:m]
        return result if side is None else result + root * (side.values @ W[m:])

    def transposed_times(Q: Array) -> Array:
        result = typical * product(layout.cols, Q, level=means) + jnp.outer(thinned, Q.sum(axis=0))
        return result if side is None else jnp.concatenate([result, root * (side.values.T @ Q)])

    left, right = leading_svd(times, transposed_times, probe, steps)
    U, V = left[:, : problem.rank], right[:m, : problem.rank]
    return U, V + jnp.outer(means - thinned, U.sum(axis=0))
