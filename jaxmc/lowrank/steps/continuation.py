"""Small penalties have poor local minima, so λ and γ start at a multiple and fall from there."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from jaxmc.lowrank.layout import Layout
from jaxmc.lowrank.problem import Problem
from jaxmc.runtime.array_types import Scalar


def multiplied(problem: Problem, multiple: Scalar) -> Problem:
    raised = problem.with_weights(axis.weight * multiple for axis in problem.axes)
    return replace(raised, gamma=problem.gamma * multiple)


def first_multiple(problem: Problem, layout: Layout, spread: Scalar) -> Scalar:
    """γ starts near the noise that sampling adds."""
    n, m = problem.shape
    noise = jnp.sqrt(layout.typical) * jnp.sqrt(spread) * (n**-0.5 + m**-0.5)
    return jnp.minimum(lowered(problem, layout, 0.3 * noise / problem.gamma), np.float32(1e12))


def lowered(problem: Problem, layout: Layout, multiple: Scalar) -> Scalar:
    """The fewer entries per unknown, the slower the way down."""
    unknowns = problem.active.sum() * sum(problem.shape)
    rate = jnp.minimum(2 * unknowns / layout.count, 0.8)
    if problem.entries.large:  # its steps are dear, and three entries per unknown need few
        rate = jnp.where(rate < 2 / 3, jnp.minimum(rate, 0.3), rate)
    return jnp.maximum(multiple * rate, 1)
