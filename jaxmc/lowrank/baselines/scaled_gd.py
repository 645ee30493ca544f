"""Scaled gradient descent (Tong, Ma and Chi 2021) on the whole objective."""

from dataclasses import dataclass
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc.linalg.decompositions import factored_svd
from jaxmc.linalg.dense import epsilon, ratio
from jaxmc.lowrank.baselines import descent
from jaxmc.lowrank.baselines.descent import Descent, DescentPoint, Optimizer, optax
from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.layout import Layout
from jaxmc.lowrank.problem import Problem
from jaxmc.lowrank.solvers.base import History, Solver, check_positive
from jaxmc.lowrank.steps.start import zero_filled_svd


@dataclass(frozen=True, kw_only=True)
class ScaledGD(Solver):
    """U ← U − η ∇ᵤf (VᵀV)⁻¹ and V ← V − η ∇ᵥf (UᵀU)⁻¹, with f the objective.

    The default adds momentum and a line search, and adds the penalties' curvature to the two Gram
    matrices: the side term's can be 10⁴ times the misfit's, which no step length makes up for.

    Attributes:
        step_size: None for the line search. A number gives the plain method from the zero-filled
            SVD, with η = step_size / σ₁; `tol` then bounds the objective's relative improvement.
        optimizer: An optax optimiser to pass the scaled gradient through.
    """

    name: ClassVar[str] = "scaled_gd"

    step_size: float | None = None
    optimizer: Optimizer | None = None
    max_iter: int = 3000

    def __post_init__(self) -> None:
        if self.step_size is not None:
            check_positive(step_size=self.step_size)
        descent.check_optimizer(self.optimizer)

    @classmethod
    def published(cls) -> Self:
        """The paper's settings. Their step is often too long, and the error then is above one.

        Such a step raises the objective, which the stopping rule takes for convergence. The
        authors' code differs: it takes a step of 1 and halves two gradients.
        """
        return cls(step_size=0.1, max_iter=1000, tol=1e-3)

    @property
    def _optimizer(self) -> Optimizer:
        return descent.scaled(self.optimizer, descent.MOMENTUM if self.step_size is None else None)

    def start(
        self, problem: Problem, layout: Layout, probe: Array, init: Factors | None
    ) -> Descent:
        if self.step_size is None:
            pair = descent.spectral_start(problem, layout, probe, init)
            pair = _rebalance(*pair, _floor(problem, layout))
            return descent.begin(self._optimizer, self._visit(problem, layout, pair))
        U, V = zero_filled_svd(problem, layout, probe)
        length = ratio(jnp.asarray(self.step_size, U.dtype), jnp.sum(U[:, 0] ** 2))
        point = self._visit(problem, layout, (U, V) if init is None else init[:2])
        return descent.begin(self._optimizer, point)._replace(length=length)

    def step(self, problem: Problem, layout: Layout, state: Descent) -> tuple[Descent, History]:
        if self.step_size is None:
            floor = _floor(problem, layout)
            state = descent.search(
                self._optimizer,
                state,
                lambda pair: self._visit(problem, layout, _rebalance(pair[0], pair[1], floor)),
            )
            # The gradient does not vanish at the floor, nor where it is the side term's rounding.
            allowance = 4 * problem.rank * problem.gamma * floor
            allowance += (10 * epsilon(floor)) ** 2 * problem.lam * layout.side_energies[0]
            return state, descent.measures(state.point.value, state.point, layout, allowance)
        old = state.point
        update, memory = descent.propose(
            self._optimizer, state, lambda pair: problem.objective(Factors(*pair))
        )
        new = self._visit(problem, layout, optax.tree.add_scale(old.params, state.length, update))
        # As published, a step that goes up ends the run too.
        gain = jnp.maximum(ratio(old.value - new.value, old.value), 0)
        return Descent(new, memory, state.length), History.plain(new.value, gain)

    def result(self, problem: Problem, state: Descent) -> tuple[Factors, None]:
        return Factors(*state.point.params), None

    def _visit(self, problem: Problem, layout: Layout, pair: tuple[Array, Array]) -> DescentPoint:
        U, V = (factor * problem.active for factor in pair)
        value, gradient = jax.value_and_grad(lambda pair: problem.objective(Factors(*pair)))((U, V))
        identity = jnp.eye(problem.rank, dtype=U.dtype)
        metric = [V.T @ V, U.T @ U]
        if self.step_size is None:
            share = 2 * layout.density
            metric = [share * gram + problem.gamma * identity for gram in metric]
            if problem.side is not None:
                B = problem.side_fit(U)[0]
                metric[0] += 2 * problem.lam * B @ B.T
            metric = [matrix * (1 + 16 * epsilon(U) * identity) for matrix in metric]
        else:  # a ridge of the size of rounding, so that a vanishing column can be divided by
            metric = [G + epsilon(U) * (G.trace() + problem.gamma) * identity for G in metric]
        return DescentPoint(
            (U, V), value, tuple(G * problem.active for G in gradient), tuple(metric)
        )


def _floor(problem: Problem, layout: Layout) -> Array:
    """The least singular value. With a generous rank some vanish, and serve only Y."""
    size, eps = jnp.sqrt(layout.energy), epsilon(layout.energy)
    return max(eps / 16, 1e-12) * jnp.where(size > 0, size, eps * jnp.minimum(problem.gamma, 1))


def _rebalance(U: Array, V: Array, floor: Array) -> tuple[Array, Array]:
    """Balanced factors with the signs of U and V, so that the optimiser's memory still applies.

    The nuclear norm has a kink where a singular value vanishes, but not along balanced factors.
    """
    fixed = lax.stop_gradient((U, V))
    left, values, right, *_ = factored_svd(*fixed)
    root = jnp.sqrt(jnp.maximum(values, floor))
    root = jnp.where(jnp.sum(left * fixed[0], axis=0) < 0, -root, root)
    # The last terms are zero; they let an optimiser's own line search differentiate through this.
    return left * root + (U - fixed[0]), right * root + (V - fixed[1])
