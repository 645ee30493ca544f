"""Fast-Impute (Bertsimas and Li 2020), without and with side information."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc.linalg.decompositions import balance, whitening
from jaxmc.linalg.dense import epsilon, ratio, squared_norm
from jaxmc.lowrank.baselines import descent
from jaxmc.lowrank.baselines.descent import Descent, DescentPoint, Optimizer, optax
from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.layout import Layout
from jaxmc.lowrank.problem import Problem
from jaxmc.lowrank.solvers.base import History, Solver, check_positive
from jaxmc.lowrank.solvers.updates import update_v
from jaxmc.runtime.array_types import PyTree

_RELATIVE_RIDGE = 1e-3  # times the density, which is the trace of a typical line's Gram matrix


class FastImputeState(NamedTuple):
    descent: Descent  # of S; the point's `extra` is the pair U, V
    features: Array | None  # B; None stands for the identity
    key: Array


@dataclass(frozen=True, kw_only=True)
class FastImpute(Solver):
    """Descends c(S) = min over W of Σ_Ω (W SᵀBᵀ − A)² + ridge · ‖W‖² on the sphere ‖S‖ = 1.

    Without `side`, B is the identity and Y is ignored. With it, the method runs on Aᵀ with B = Y,
    so the columns of X are combinations of those of Y. Neither λ nor γ shapes the answer.

    The authors' MatrixImpute.jl also doubles the sample when progress stalls, works on 1,000
    columns at a time, and ends with an unpenalised solve for W. This does none of those, and
    samples with a mask, which saves no time.

    Attributes:
        side: Whether this is Fast-Impute-Side.
        angle: None for a spectral start, a scaled gradient, a line search and an orthonormal basis
            of Y. A number gives the plain method: a random start, and turns by this angle.
        ridge: None for 0.001 times the share of entries that are observed.
        sample: Take each gradient on a random part of A, as the authors do. Needs an `angle`.
        optimizer: An optax optimiser to use in place of Nesterov's momentum.
    """

    penalties: ClassVar[tuple[str, ...]] = ()

    side: bool = False
    angle: float | None = None
    ridge: float | None = None
    sample: bool = False
    optimizer: Optimizer | None = None
    max_iter: int = 3000

    def __post_init__(self) -> None:
        given = {"angle": self.angle, "ridge": self.ridge}
        check_positive(**{name: value for name, value in given.items() if value is not None})
        descent.check_optimizer(self.optimizer)
        if self.sample and self.angle is None:
            raise ValueError(
                "sample is True, but the line search needs exact gradients. Give an angle too."
            )

    @classmethod
    def published(cls, side: bool = False) -> Self:
        """The authors' 50 turns by π/64. A fixed angle never settles, so there is no tolerance."""
        return cls(side=side, angle=math.pi / 64, ridge=1e-5, sample=True, max_iter=50, tol=0.0)

    @property
    def name(self) -> str:  # type: ignore[override]
        return "fast_impute_side" if self.side else "fast_impute"

    @property
    def uses_side(self) -> bool:  # type: ignore[override]
        return self.side

    @property
    def _optimizer(self) -> Optimizer:
        if self.angle is None:
            return descent.scaled(self.optimizer, descent.MOMENTUM)
        return optax.with_extra_args_support(self.optimizer or _growing_momentum())

    def check(self, problem: Problem) -> None:
        if self.side and problem.side is None:
            raise ValueError(
                'method "fast_impute_side" needs side information, but Y is None. Pass a Y, or '
                'use "fast_impute".'
            )

    def start(
        self, problem: Problem, layout: Layout, probe: Array, init: Factors | None
    ) -> FastImputeState:
        seed = lax.bitcast_convert_type(probe[0, 0].astype(jnp.float32), jnp.uint32)
        key, first, second = jax.random.split(jax.random.PRNGKey(seed), 3)
        Y = problem.side.values if self.side and problem.side is not None else None
        features, change = Y, None
        if Y is not None:
            change = whitening(Y)
            features = Y @ change if self.angle is None else Y
        if self.angle is not None and init is None:
            size = problem.entries.shape[1] if Y is None else Y.shape[1]
            S = jax.random.uniform(first, (size, problem.rank), probe.dtype)
        else:
            plain = replace(problem, axes=(problem.axes[0]._replace(side=None), problem.axes[1]))
            U, S = descent.svd_start(plain, layout, probe, init)[:2]
            if Y is not None and change is not None:
                S = (Y @ change).T @ U
                S = S if self.angle is None else change @ S
        point = self._visit(problem, layout, features, S, second)
        return FastImputeState(descent.begin(self._optimizer, point), features, key)

    def step(
        self, problem: Problem, layout: Layout, state: FastImputeState
    ) -> tuple[FastImputeState, History]:
        key, draw = jax.random.split(state.key)

        def visit(S: Array) -> DescentPoint:
            return self._visit(problem, layout, state.features, S, draw)

        if self.angle is None:
            moved = descent.search(self._optimizer, state.descent, visit)
        else:
            update, memory = descent.propose(
                self._optimizer, state.descent, lambda S: visit(S).value
            )
            turned = _turn(state.descent.point.params, update, self.angle)
            moved = state.descent._replace(point=visit(turned), memory=memory)
        state = FastImputeState(moved, state.features, key)
        objective = problem.objective(self.result(problem, state)[0])
        return state, descent.measures(objective, moved.point, layout)

    def error(self, state: FastImputeState, measures: History) -> Array:
        # A sample's gradient can vanish anywhere.
        return measures.stationarity + self.sample

    def result(self, problem: Problem, state: FastImputeState) -> tuple[Factors, None]:
        U, V = balance(*state.descent.point.extra)
        # Directions that are only rounding, as when d < k, must not count as explaining Y.
        values = jnp.sum(V**2, axis=0)
        kept = problem.active * (values > 10 * epsilon(U) * values[0])
        return Factors(U * kept, V * kept), None

    def _visit(
        self, problem: Problem, layout: Layout, features: Array | None, S: Array, key: Array
    ) -> DescentPoint:
        density = layout.density
        ridge = _RELATIVE_RIDGE * density if self.ridge is None else self.ridge
        blocks = layout.cols if self.side else layout.rows
        shares = _shares(problem, layout, blocks.size, len(S)) if self.sample else (None, None)

        def spanned(S: Array) -> Array:
            S = _unit(S * problem.active)
            return S if features is None else features @ S

        def solve(basis: Array) -> Array:
            return update_v(blocks, lax.stop_gradient(basis), 2 * ridge)

        def pair(W: Array, basis: Array) -> tuple[Array, Array]:
            return (basis, W) if self.side else (W, basis)

        def cost(S: Array) -> tuple[Array, Array]:
            # W is optimal, so holding it fixed leaves the gradient exact.
            first, second = jax.random.split(key)
            basis = _sampled(spanned(S), shares[1], first)
            W = solve(basis)
            part = _sampled(W, shares[0], second)
            return problem.misfit(Factors(*pair(part, basis))) + ridge * squared_norm(part), W

        (value, W), gradient = jax.value_and_grad(cost, has_aux=True)(S := _unit(S))
        if shares[1] is not None:
            W = solve(spanned(S))
        damping = ridge * squared_norm(W) + jnp.all(W == 0)
        metric = 2 * (density * W.T @ W + damping * jnp.eye(problem.rank, dtype=W.dtype))
        return DescentPoint(S, value, gradient, metric, pair(W, spanned(S)))


def _unit(S: Array) -> Array:
    size = squared_norm(S)
    return S * lax.rsqrt(jnp.where(size > 0, size, 1))


def _shares(
    problem: Problem, layout: Layout, lines: int, features: int
) -> tuple[Array, float | None]:
    """The authors' shares of the rows of W and of B to sample; None stands for all.

    They take 4 rows of B per feature, then enough rows of W, and at least 100, to hold
    k s log(s) / 8 entries, with s = √(nm).
    """
    others = math.prod(problem.entries.shape) // lines
    share, s = min(4 * features / others, 1), math.sqrt(lines * others)
    wanted = problem.rank * s * math.log(s) / 8 / (share * layout.count)
    return jnp.maximum(wanted, 100 / lines), share if share < 1 else None


def _sampled(X: Array, share: Array | float | None, key: Array) -> Array:
    """X with zeros in all but a random share of its rows."""
    return X if share is None else X * (jax.random.uniform(key, (len(X), 1), X.dtype) < share)


def _turn(S: Array, update: Array, angle: float) -> Array:
    """S cos θ + (T / ‖T‖) sin θ, with T the part of the update that is tangent to the sphere."""
    tangent = update - jnp.vdot(update, S) * S
    tangent = _unit(ratio(tangent, jnp.abs(tangent).max()))
    return S * math.cos(angle) + tangent * math.sin(angle)


def _growing_momentum() -> Optimizer:
    """D ← G + t / (t + 3) · D, and the update is −D."""

    def init(params: PyTree) -> PyTree:
        return jnp.zeros((), params.dtype), jnp.zeros_like(params)

    def update(updates: PyTree, state: PyTree, params: PyTree = None) -> PyTree:
        t, D = state
        D = updates + t / (t + 3) * D
        return -D, (t + 1, D)

    return optax.GradientTransformation(init, update)
