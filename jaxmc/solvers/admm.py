"""Mixed-Projection ADMM with a k × k penalty that follows the side term's curvature."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc.core.linalg import choose, divide_right, project_out, qr_in_loop, ratio
from jaxmc.core.problem import Factors, Layout, Problem
from jaxmc.solvers import sweeps
from jaxmc.solvers.als import ALS
from jaxmc.solvers.base import ADMMState, History, Solver, check_positive
from jaxmc.solvers.sweeps import Outcome, Point, Sweep
from jaxmc.solvers.updates import update_duals, update_z


class State(NamedTuple):
    sweep: Sweep
    split: ADMMState
    fresh: Array  # whether `split` has just been set from the first-order conditions
    anchor_pull: Array  # the side term's pull on U where `sweep.anchor` is
    rest: Array  # plain steps still to take
    next_rest: Array


@dataclass(frozen=True, kw_only=True)
class ADMM(Solver):
    """The paper's U, P, V, Z and dual steps, with a matrix R in place of ρ₁ and ρ₂.

        R = 2λ (BBᵀ + caution · ‖Y − UB‖₂² (UᵀU)⁻¹) + 0.1 γ I,    B = U⁺Y

    It stops when both primal residuals and the stationarity are below `tol`.

    With duals that satisfy the first-order conditions and R = 2λBBᵀ, the step is that of `ALS`,
    which cannot fail. Such plain steps are taken on the way down to small penalties; for a while
    after a step that would have raised the objective, twice as long each time; and throughout if Y
    has gaps, since the side term is then no projection. Without Y the two methods are the same.
    """

    name: ClassVar[str] = "admm"
    general: ClassVar[bool] = True

    caution: float = 1.0
    max_iter: int = 3000

    def __post_init__(self) -> None:
        check_positive(caution=self.caution)

    def start(self, problem: Problem, layout: Layout, probe: Array, init: Factors | None) -> State:
        sweep = sweeps.begin(problem, layout, probe, init)
        split = _first_order(problem, sweep.point)
        return State(sweep, split, jnp.bool_(True), split.Psi, jnp.int32(0), jnp.int32(2))

    def step(self, problem: Problem, layout: Layout, state: State) -> tuple[State, History]:
        if problem.side is None:
            sweep, measures = ALS().step(problem, layout, state.sweep)
            return state._replace(sweep=sweep, split=_first_order(problem, sweep.point)), measures
        old, k = state.sweep.point, problem.rank
        plain = (state.sweep.boost > 1) | (state.rest > 0) | problem.side.has_gaps()
        problem = sweeps.boosted(problem, state.sweep.boost)
        # The floor undoes a part of each step, which leaves the duals a little off for good.
        plain |= ~old.live.all() & (old.stationarity < 1e-6)
        curvature, side_pull = sweeps.side_penalty(problem, old.side)
        bend, margin = self._penalty(problem, old)
        R = bend + margin

        _, Z, Phi, Psi = choose(plain, _first_order(problem, old), state.split)
        pull = Psi + (Z - old.factors.U) @ R
        penalty = curvature._replace(shared=curvature.shared + ~plain * margin)
        rows = sweeps.move_rows(problem, layout, old.factors, penalty, pull)
        U = old.factors.U + rows.step[:, :k]
        M = _power_step(problem, old, Z, Phi, R)
        Z = update_z(U, M, Phi, Psi, R, R)
        Phi, Psi = update_duals(U, M, Z, Phi, Psi, R, R)

        # Small moves prove nothing under a large penalty, so the true gradient is measured too.
        gradient = rows.force[:, :k] + side_pull - pull
        typical = bend + jnp.diag(2 * sweeps.density(problem, layout) * old.values + problem.gamma)
        slack = ~plain * jnp.abs(jnp.sum(divide_right(gradient, typical) * gradient, axis=0)) / 2
        sweep, outcome = sweeps.complete_sweep(
            problem, layout, state.sweep, rows, state.fresh | plain, slack
        )

        state = _carry(problem, state, sweep, outcome, ADMMState(M, Z - U, Phi, Psi), plain)
        residuals = jnp.stack([project_out(M, Z), Z - U]) * old.live
        sizes = ratio(jnp.linalg.norm(residuals, axis=(1, 2)), jnp.linalg.norm(U))
        return state, sweep.point.measures(*jnp.where(state.fresh, 0, sizes))

    def _penalty(self, problem: Problem, point: Point) -> tuple[Array, Array]:
        """The two parts of R: the side term's curvature at fixed B, and a margin."""
        assert point.side is not None
        leftover = self.caution * ratio(point.side.leftover, point.values)
        margin = jnp.diag(2 * problem.lam * leftover + 0.1 * problem.gamma)
        return 2 * problem.lam * point.side.B @ point.side.B.T, margin

    def result(self, problem: Problem, state: State) -> tuple[Factors, ADMMState]:
        return state.sweep.point.factors, state.split

    def error(self, state: State, measures: History) -> Array:
        return jnp.max(jnp.stack(measures[1:]))

    def starting(self, state: State) -> Array:
        return state.sweep.boost > 1


def _basis(point: Point) -> Array:
    return ratio(point.factors.U, jnp.sqrt(point.values))


def _first_order(problem: Problem, point: Point) -> ADMMState:
    """The feasible state whose duals satisfy the first-order conditions in P and Z."""
    pull = sweeps.side_penalty(problem, point.side)[1]
    return ADMMState(_basis(point), point.factors.U, -pull, pull)


def _power_step(problem: Problem, point: Point, Z: Array, Phi: Array, R: Array) -> Array:
    """The P step, as one block power step with C = λYYᵀ + ½ZRZᵀ + ½(ΦZᵀ + ZΦᵀ).

    It starts from the basis Q of U, whose products with Y are at hand. CQ is split into its parts
    inside and outside the range of Q, since in float32 the first would drown the second.
    """
    assert point.side is not None
    Q, root = _basis(point), jnp.sqrt(point.values)
    z, phi, y = Q.T @ Z, Q.T @ Phi, root[:, None] * point.side.B
    inside = 2 * problem.lam * y @ y.T + z @ R @ z.T + jnp.diag(1 - problem.active)
    outside = (Z - Q @ z) @ (R @ z.T + phi.T) + (Phi - Q @ phi) @ z.T
    outside += problem.lam * point.side.pull * root
    return qr_in_loop(Q + divide_right(outside, inside))[0] * problem.active


def _carry(
    problem: Problem, old: State, sweep: Sweep, outcome: Outcome, split: ADMMState, plain: Array
) -> State:
    """Take `split`, which has Z − U in place of Z, to where momentum and rebalancing put U."""
    (M, apart, Phi, Psi), (primal, dual) = split, outcome.change
    first_order = _first_order(problem, sweep.point)
    # The duals follow the side term's pull. Before the overshoot, that lay between its values at
    # the last anchor and at the new point.
    pull = first_order.Psi
    before = (pull + outcome.overshoot * old.anchor_pull @ dual) / (1 + outcome.overshoot)
    Z = sweep.point.factors.U + apart @ primal * sweep.point.live
    Phi, Psi = project_out(M, Phi @ dual) - (pull - before), Psi @ dual + (pull - before)

    fresh = plain | ~outcome.taken | ~jnp.isfinite(Z + Psi).all()
    split, before = choose(fresh, (first_order, pull), (ADMMState(M, Z, Phi, Psi), before))
    failed = ~outcome.taken & (outcome.overshoot == 0)
    rests = choose(failed, (old.next_rest, 2 * old.next_rest), (old.rest - 1, old.next_rest))
    return State(sweep, split, fresh, before, *rests)
