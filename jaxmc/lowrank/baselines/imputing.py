"""What the SVD methods share: fill the gaps from X, take an SVD, shrink it, and repeat.

The filled matrix is "sparse plus low rank", P_Ω(A − X) + X, and is known only by its products.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.linalg.decompositions import leading_svd, qr
from jaxmc.linalg.dense import ratio
from jaxmc.linalg.kernels import residual_product
from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.layout import Layout
from jaxmc.lowrank.problem import Problem
from jaxmc.lowrank.solvers.base import History, Solver
from jaxmc.lowrank.steps.start import zero_filled

_DECAY = 0.93  # of the extra threshold, per iteration
_LEAST_EXTRA = 1e-3  # of σ₁; below this the extra threshold is dropped
_START_STEPS = 20  # of subspace iteration; thresholds are shares of the σ₁ that it finds


class ImputingState(NamedTuple):
    factors: Factors
    previous: Factors
    basis: Array  # n (k + 5): the last SVD's left vectors, from which the next one starts
    top: Array  # σ₁ of A with zeros in its gaps
    age: Array  # iterations since a cold start; infinite after a warm one
    streak: Array  # iterations since the momentum restarted
    settled: Array  # whether the last iteration was past the start's ramp


@dataclass(frozen=True, kw_only=True)
class Imputing(Solver):
    """X ← the rank-k SVD of A filled from X, with its singular values shrunk. Y is ignored.

    It stops when an iteration changes X by less than `tol`, relative to the SVD's size.

    Attributes:
        accelerate: Add Nesterov's momentum, and walk a threshold down from σ₁ at the start.
        power_steps: Steps of subspace iteration for each SVD, which starts from the last one.
    """

    uses_side: ClassVar[bool] = False

    accelerate: bool = True
    power_steps: int = 1
    max_iter: int = 5000
    tol: float = 1e-5

    def __post_init__(self) -> None:
        if not isinstance(self.power_steps, int) or self.power_steps < 1:
            raise ValueError(
                f"power_steps must be a positive integer, but is {self.power_steps!r}."
            )

    @abstractmethod
    def shrink(
        self, problem: Problem, state: ImputingState, values: Array
    ) -> tuple[Array, Array | bool]:
        """The new singular values, and whether the rule has reached its final form."""

    def start(
        self, problem: Problem, layout: Layout, probe: Array, init: Factors | None
    ) -> ImputingState:
        (n, m), k = problem.entries.shape, problem.rank
        basis, right = zero_filled(layout, probe, _START_STEPS)
        top = jnp.linalg.norm(right[:, 0])
        zero = jnp.zeros_like(top)
        if init is None:
            factors, age = Factors(jnp.zeros((n, k), top.dtype), jnp.zeros((m, k), top.dtype)), zero
        else:
            factors, age = Factors(init.U, init.V), zero + jnp.inf
            basis = basis.at[:, :k].set(jnp.where(jnp.any(init.U != 0, 0), init.U, probe[:, :k]))
        return ImputingState(factors, factors, basis, top, age, zero, jnp.bool_(False))

    def step(
        self, problem: Problem, layout: Layout, state: ImputingState
    ) -> tuple[ImputingState, History]:
        k, (U, V, *_) = problem.rank, state.factors
        push = state.streak / (state.streak + 3) * self.accelerate
        if self.accelerate:
            U = jnp.hstack([U, state.previous.U])
            V = jnp.hstack([(1 + push) * V, -push * state.previous.V])
        basis, right = leading_svd(
            lambda W: residual_product(layout.rows, U, V, W) + U @ (V.T @ W),
            lambda Q: residual_product(layout.cols, V, U, Q) + V @ (U.T @ Q),
            state.basis,
            self.power_steps,
        )
        values = jnp.linalg.norm(right[:, :k], axis=0)
        shrunk, settled = self.shrink(problem, state, values)
        if self.accelerate:
            # Without this walk, small thresholds leave X stuck near the zero fill.
            extra = _DECAY ** (state.age + 1)
            extra = jnp.where(extra < _LEAST_EXTRA, 0, extra * state.top)
            shrunk = jnp.clip(values - extra, 0, shrunk)
            settled &= jnp.all(shrunk == self.shrink(problem, state, values)[0]) | (extra == 0)
        root = jnp.sqrt(shrunk) * problem.active
        new = Factors(basis[:, :k] * root, ratio(right[:, :k], values) * root)

        move, change = _changes(new, state.factors, state.previous, push)
        streak = jnp.where(jnp.vdot(move, change) < 0, 0, state.streak + 1)
        state = ImputingState(
            new, state.factors, basis, state.top, state.age + 1, streak, jnp.asarray(settled)
        )
        size = ratio(jnp.linalg.norm(move), jnp.linalg.norm(values))
        return state, History.plain(problem.objective(new), size)

    def result(self, problem: Problem, state: ImputingState) -> tuple[Factors, None]:
        return state.factors, None

    def error(self, state: ImputingState, measures: History) -> Array:
        return jnp.where(state.settled, measures.stationarity, np.float32(np.inf))


def _changes(new: Factors, old: Factors, older: Factors, push: Array) -> tuple[Array, Array]:
    """The new X less the one that filled the gaps, and less the old X, in one basis of 3k vectors.

    Expanding the squares instead would cancel, and leave float32 three digits.
    """
    blocks = jnp.split(qr(jnp.hstack([new.U, old.U, older.U]))[1], 3, axis=1)
    X, before, earlier = (R @ f.V.T for R, f in zip(blocks, (new, old, older), strict=True))
    return X - before - push * (before - earlier), X - before
