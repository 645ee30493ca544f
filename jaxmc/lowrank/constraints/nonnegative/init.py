"""The start under NonNegative: the free optimum, in the basis that makes it most nearly positive.

Alternating steps can turn the basis only by pushing on the few cells that are at zero, and take
hundreds of iterations over it. This search is over k × k numbers and reads no entries.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.linalg.decompositions import one_at_a_time
from jaxmc.linalg.dense import choose, dot, ratio
from jaxmc.lowrank.constraints.free import Free
from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.layout import Layout
from jaxmc.lowrank.problem import Problem
from jaxmc.lowrank.solvers import loop
from jaxmc.lowrank.solvers.als import ALS
from jaxmc.runtime.arguments import scalar
from jaxmc.runtime.array_types import KxK, MxK, NxK, PyTree, Scalar
from jaxmc.runtime.compiling import compiled

_FREE_ITERATIONS, _FREE_TOL = 30, 1e-2
_MOST_STEPS, _LEAST_GAIN = 200, 1e-6  # of the search; the gain is a share of the objective


def positive_start(problem: Problem, layout: Layout, probe: Array, room: int) -> Factors:
    free = replace(problem, constraint=Free(), full=False)
    layout = layout._replace(line_weights=())  # so that it shares the code of a plain fit
    run = loop.begin(ALS(), free, layout, probe, None, room)
    until, tol = scalar(_FREE_ITERATIONS, np.int32), scalar(_FREE_TOL, problem.gamma.dtype)
    point = loop.advance(ALS(), free, layout, run, until, tol).state.point
    return _turn(point.factors, point.objective, problem.gamma, layout)


@compiled(hot=True)
def _turn(factors: Factors, objective: Scalar, gamma: Scalar, layout: Layout) -> Factors:
    size = jnp.sqrt(ratio(layout.density, objective))  # in these units the objective is one
    U, V = (X * jnp.sqrt(size) for X in factors[:2])
    U, V = _search(U, V, ratio(gamma, size * objective))
    return Factors(ratio(U, jnp.sqrt(size)), ratio(V, jnp.sqrt(size)))


def clipping_cost(U: NxK, V: MxK, gamma: Scalar) -> Scalar:
    """About what the misfit gains when the negative cells are set to zero, plus the norm's term."""
    (u, below_u), (v, below_v) = (
        (jnp.sum(X**2, axis=0) + np.float32(1e-15), jnp.sum(jnp.minimum(X, 0) ** 2, axis=0))
        for X in (U, V)
    )
    return jnp.sum(below_u * v + below_v * u + gamma * jnp.sqrt(u * v))


@one_at_a_time
def _search(U: NxK, V: MxK, gamma: Scalar) -> tuple[NxK, MxK]:
    """It starts with an equal share of the leading pair, which is positive, in every column."""
    import optax

    k = U.shape[1]
    sign = jnp.where(jnp.sum(U**3, axis=0) + jnp.sum(V**3, axis=0) < 0, -1, 1)
    normal = np.eye(k)[0] - k**-0.5
    reflection = (np.eye(k) - 2 * np.outer(normal, normal) / (normal @ normal or 1)).astype(U.dtype)
    U, V = dot(U * sign, reflection), dot(V * sign, reflection)

    def turned(T: KxK) -> tuple[NxK, MxK]:
        return dot(U, T), dot(V, jnp.linalg.inv(T).T)

    def cost(T: KxK) -> Scalar:
        return jnp.log1p(clipping_cost(*turned(T), gamma))

    search, slope = optax.lbfgs(), optax.value_and_grad_from_state(cost)

    def improve(carry: PyTree) -> PyTree:
        T, state, pace, steps = carry
        value, gradient = slope(T, state=state)
        move, state = search.update(gradient, state, T, value=value, grad=gradient, value_fn=cost)
        gain = value - slope(T + move, state=state)[0]
        T, pace = choose(gain > 0, (T + move, gain + pace / 2), (T, 0 * pace))
        return T, state, pace, steps + 1

    def unfinished(carry: PyTree) -> Array:
        return (carry[2] > _LEAST_GAIN) & (carry[3] < _MOST_STEPS)

    T = jnp.eye(k, dtype=U.dtype)
    start = T, search.init(T), jnp.full_like(gamma, 100 * _LEAST_GAIN), 0
    return turned(lax.while_loop(unfinished, improve, start)[0])
