"""The return to the basis in which (‖U‖² + ‖V‖²)/2 is the nuclear norm."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxmc.linalg.decompositions import factored_svd, solve_upper
from jaxmc.linalg.dense import dot, epsilon, ratio
from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.layout import Layout
from jaxmc.lowrank.problem import Problem
from jaxmc.runtime.array_types import K, KxK, Scalar


class BasisChange(NamedTuple):
    primal: KxK  # takes U, or anything like it, to the new basis
    dual: KxK  # does the same for a gradient


def rebalance(
    problem: Problem, factors: Factors, floor: Scalar, in_loop: bool = True
) -> tuple[Factors, K, BasisChange]:
    if not problem.constraint.traits.rotates:
        return _rescale(problem, factors, floor)
    spectrum = factored_svd(factors.U, factors.V, in_loop, problem.active)
    left, values, right, triangle, rotation = spectrum
    values = jnp.maximum(values, floor) * problem.active
    root = jnp.sqrt(values)
    change = BasisChange(
        solve_upper(triangle + jnp.diag(1 - problem.active), rotation * root),
        ratio(triangle.T @ rotation, root),
    )
    return (
        problem.constraint.project(factors._replace(U=left * root, V=right * root)),
        values,
        change,
    )


def _rescale(problem: Problem, factors: Factors, floor: Scalar) -> tuple[Factors, K, BasisChange]:
    """A rotation would break the constraint, so the columns are only scaled, and sorted by size."""
    pair = problem.constraint.project(factors)[:2]
    lengths = [jnp.linalg.norm(X, axis=0) for X in pair]
    values = jnp.maximum(lengths[0] * lengths[1], floor) * problem.active
    order = jnp.eye(len(values), dtype=values.dtype)[:, jnp.argsort(-values)]
    # A column of zeros has no gradient, and would never come back.
    U, V = (
        dot(jnp.where(length > 0, ratio(X, length), len(X) ** -0.5) * jnp.sqrt(values), order)
        for X, length in zip(pair, lengths, strict=True)
    )
    scale = ratio(jnp.sqrt(values), lengths[0])[:, None]
    return Factors(U, V), values @ order, BasisChange(scale * order, ratio(order, scale))


def value_floor(problem: Problem, layout: Layout, multiple: Scalar) -> Scalar:
    """The least singular value: with a generous rank some go to zero, and B would be unbounded.

    During continuation it is high, so that a direction comes back quickly once it is wanted.
    """
    eps = epsilon(multiple)
    size = jnp.where(layout.norm > 0, layout.norm, jnp.minimum(problem.gamma, 1) * eps)
    on_path = jnp.where(multiple > 1, 1e-2 * ratio(problem.gamma, layout.density), 0)
    return jnp.maximum(on_path, max(eps, 1e-10) * size)
