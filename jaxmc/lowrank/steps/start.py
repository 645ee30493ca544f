"""Starting points from truncated SVDs, computed from products with the sparse entries."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmc.linalg.decompositions import leading_svd
from jaxmc.linalg.dense import dot, ratio
from jaxmc.linalg.kernels import moments, product
from jaxmc.lowrank.layout import Layout
from jaxmc.lowrank.problem import Problem


class ColumnMoments(NamedTuple):
    means: Array  # an empty column takes the mean of all entries; zeros if the gaps count as such
    density: Array  # the mean weight of each column's cells
    spread: Array  # Σ w (a − mean)², roughly: it is a difference of two sums


def describe_columns(layout: Layout) -> ColumnMoments:
    n = layout.rows.size
    totals, sums, squares = moments(layout.cols, n)
    means = jnp.where(totals > 0, ratio(sums, totals), ratio(sums.sum(), layout.weight))
    spread = jnp.maximum(squares - sums * means, 0).sum()
    return ColumnMoments(means if layout.gaps is None else 0 * means, totals / n, spread)


def zero_filled(layout: Layout, probe: Array, steps: int) -> tuple[Array, Array]:
    """`leading_svd` of A with zeros in its gaps."""
    return leading_svd(partial(product, layout.rows), partial(product, layout.cols), probe, steps)


def zero_filled_svd(problem: Problem, layout: Layout, probe: Array) -> tuple[Array, Array]:
    """Balanced factors of the rank-k SVD of A with zeros in its gaps: the paper's start."""
    left, right = (x[:, : problem.rank] for x in zero_filled(layout, probe, 40))
    # Duals of ones make the signs matter, so they must not depend on the order of the rows.
    root = jnp.sqrt(jnp.linalg.norm(right, axis=0)) * jnp.where(left.sum(axis=0) < 0, -1, 1)
    return left * root, ratio(right, root)


def joint_svd(
    problem: Problem, layout: Layout, probe: Array, columns: ColumnMoments, steps: int
) -> tuple[Array, Array]:
    """U from the rank-k SVD of [A, √λ Y], and V from A filled with its column means.

    The SVD is of A with zeros in its gaps, less the noise that the gaps add to the column means.
    Filling them instead would add a constant column, which takes the place of a true direction.
    """
    # Padding must stay zero. Under `jit` the probe is a constant, which XLA is very slow to fold.
    rows, probed = problem.in_use(0)[:, None], lax.optimization_barrier(probe).any(axis=0)
    means, density = (
        columns.means * problem.in_use(1),
        columns.density * (len(rows) / problem.shape[0]),
    )
    m, side, scale = len(means), problem.side, ratio(1.0, layout.typical)
    root, thinned = jnp.sqrt(problem.lam), scale * means * density

    def times(W: Array) -> Array:
        result = scale * product(layout.rows, W[:m], shift=means) + thinned @ W[:m]
        result = result if side is None else result + root * dot(side.values, W[m:])
        return result * rows * probed

    def transposed_times(Q: Array) -> Array:
        result = scale * product(layout.cols, Q, level=means) + jnp.outer(thinned, Q.sum(axis=0))
        return result if side is None else jnp.concatenate([result, root * dot(side.values.T, Q)])

    left, right = leading_svd(times, transposed_times, probe, steps)
    U, V = (x[:, : problem.rank] * problem.active for x in (left, right[:m]))
    return U, V + jnp.outer(means - thinned, U.sum(axis=0))
