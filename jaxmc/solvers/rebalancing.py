"""The return to the basis in which (‖U‖² + ‖V‖²)/2 is the nuclear norm."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxmc.core.axes import K, KxK, Scalar
from jaxmc.core.linalg import epsilon, factored_svd, ratio, solve_upper
from jaxmc.core.problem import Factors, Layout, Problem


class Change(NamedTuple):
    primal: KxK  # takes U, or anything like it, to the new basis
    dual: KxK  # does the same for a gradient


def rebalance(
    problem: Problem, factors: Factors, floor: Scalar, in_loop: bool = True
) -> tuple[Factors, K, Change]:
    spectrum = factored_svd(factors.U, factors.V, in_loop, problem.active)
    left, values, right, triangle, rotation = spectrum
    values = jnp.maximum(values, floor) * problem.active
    root = jnp.sqrt(values)
    change = Change(
        solve_upper(triangle + jnp.diag(1 - problem.active), rotation * root),
        ratio(triangle.T @ rotation, root),
    )
    return factors._replace(U=left * root, V=right * root), values, change


def value_floor(problem: Problem, layout: Layout, multiple: Scalar) -> Scalar:
    """The least singular value: with a generous rank some go to zero, and B would be unbounded.

    During continuation it is high, so that a direction comes back quickly once it is wanted.
    """
    eps = epsilon(multiple)
    size = jnp.where(layout.norm > 0, layout.norm, jnp.minimum(problem.gamma, 1) * eps)
    on_path = jnp.where(multiple > 1, 1e-2 * ratio(problem.gamma, layout.density), 0)
    return jnp.maximum(on_path, max(eps, 1e-10) * size)
