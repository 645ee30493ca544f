"""Mixed-Projection ADMM with a k × k penalty that follows the side term's curvature."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc.linalg.decompositions import qr_in_loop
from jaxmc.linalg.dense import choose, divide_right, dot, epsilon, project_out, ratio
from jaxmc.linalg.ridge import Move
from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.layout import Layout
from jaxmc.lowrank.problem import Problem
from jaxmc.lowrank.solvers.als import ALS
from jaxmc.lowrank.solvers.base import ADMMState, History, Solver, check_positive
from jaxmc.lowrank.solvers.matrix_penalty import MatrixPenalty, matrix_penalty
from jaxmc.lowrank.solvers.updates import update_duals, update_z
from jaxmc.lowrank.steps import continuation
from jaxmc.lowrank.steps.iterate import Iterate, Proposal, first_iterate, next_iterate, v_step
from jaxmc.lowrank.steps.point import Point, side_term
from jaxmc.lowrank.steps.ridge_steps import move_rows
from jaxmc.lowrank.steps.safeguard import Fallback
from jaxmc.runtime.array_types import KxK, NxK, Scalar

_LONG = 0.1  # of ‖U‖: a move that leaves Z and the duals too far behind to be of use


class ADMMIterate(NamedTuple):
    iterate: Iterate
    split: ADMMState
    first_order: Scalar  # whether `split` has just been set from the first-order conditions
    anchor_dual: NxK  # the first-order Ψ at the momentum's anchor
    fallback: Fallback
    warm: Scalar  # whether it began at an `init`, which may be far from the optimum


@dataclass(frozen=True, kw_only=True)
class ADMM(Solver):
    """The paper's U, P, V, Z and dual steps, with a matrix R in place of ρ₁ and ρ₂.

        R = 2λ (BBᵀ + caution · ‖Y − UB‖₂² (UᵀU)⁻¹) + 0.1 γ I,    B = U⁺Y

    It stops when both primal residuals and the stationarity are below `tol`.

    With duals that satisfy the first-order conditions and R = 2λBBᵀ, the step is that of `ALS`,
    which cannot fail. `history.admm_step` is false for such plain steps, and always without Y.
    """

    name: ClassVar[str] = "admm"
    general: ClassVar[bool] = True

    caution: float = 1.0
    max_iter: int = 3000

    def __post_init__(self) -> None:
        check_positive(caution=self.caution)

    def start(
        self, problem: Problem, layout: Layout, probe: Array, init: Factors | None
    ) -> ADMMIterate:
        iterate = first_iterate(problem, layout, probe, init)
        split, fallback = _first_order(problem, iterate.point), Fallback(jnp.int32(0), jnp.int32(2))
        return ADMMIterate(
            iterate, split, jnp.bool_(True), split.Psi, fallback, jnp.bool_(init is not None)
        )

    def step(
        self, problem: Problem, layout: Layout, state: ADMMIterate
    ) -> tuple[ADMMIterate, History]:
        if problem.side is None:
            iterate, measures = ALS().step(problem, layout, state.iterate)
            return ADMMIterate(iterate, _first_order(problem, iterate.point), *state[2:]), measures
        problem, old = continuation.multiplied(problem, state.iterate.multiple), state.iterate.point
        penalty = matrix_penalty(problem, old, self.caution, state.warm)
        plain = _falls_back(problem, state)
        R, (_, Z, Phi, Psi) = penalty.R, choose(plain, _first_order(problem, old), state.split)

        U, rows, gain = u_step(problem, layout, old, Z, Psi, penalty, plain)
        M = p_step(problem, old, Z, Phi, R)
        with_V = v_step(problem, layout, state.iterate, rows)
        Z = update_z(U, M, Phi, Psi, R, R)
        Phi, Psi = update_duals(U, M, Z, Phi, Psi, R, R)

        proposal = with_V._replace(gains=with_V.gains.at[0, : problem.rank].add(gain))
        state = _next_state(problem, layout, state, proposal, U, ADMMState(M, Z, Phi, Psi), plain)
        return state, _measures(state, old, U, M, Z)

    def result(self, problem: Problem, state: ADMMIterate) -> tuple[Factors, ADMMState]:
        return state.iterate.point.factors, state.split

    def error(self, state: ADMMIterate, measures: History) -> Array:
        return jnp.max(jnp.stack(measures[1:]))

    def starting(self, state: ADMMIterate) -> Array:
        return state.iterate.multiple > 1


def u_step(
    problem: Problem,
    layout: Layout,
    old: Point,
    Z: NxK,
    Psi: NxK,
    rho: MatrixPenalty,
    plain: Scalar,
) -> tuple[NxK, Move, Array]:
    """`update_u` with offsets: U, the move to it, and the gain that the true gradient promises.

    Small moves prove nothing under a large penalty, so the stopping test needs that gain too.
    """
    (curvature, side_descent), k = side_term(problem, old.side), problem.rank
    linear = Psi + dot(Z - old.factors.U, rho.R)
    quadratic = curvature._replace(shared=curvature.shared + ~plain * rho.margin)
    rows = move_rows(problem, layout, old.factors, quadratic, linear)
    gradient = linear - side_descent - rows.neg_gradient[:, :k]
    hessian = rho.curvature + jnp.diag(2 * layout.density * old.values + problem.gamma)
    gain = ~plain * jnp.abs(jnp.sum(divide_right(gradient, hessian) * gradient, axis=0)) / 2
    return old.factors.U + rows.step[:, :k], rows, gain


def p_step(problem: Problem, old: Point, Z: NxK, Phi: NxK, R: KxK) -> NxK:
    """`update_p` as one block power step with C = λYYᵀ + ½ZRZᵀ + ½(ΦZᵀ + ZΦᵀ). P = MMᵀ.

    It starts from the basis Q of U, whose products with Y are at hand. CQ is split into its parts
    inside and outside the range of Q, since in float32 the first would drown the second.
    """
    assert old.side is not None
    Q, root = old.basis, jnp.sqrt(old.values)
    z, phi, y = dot(Q.T, Z), dot(Q.T, Phi), root[:, None] * old.side.B
    inside = 2 * problem.lam * y @ y.T + z @ R @ z.T + jnp.diag(1 - problem.active)
    outside = dot(Z - dot(Q, z), R @ z.T + phi.T) + dot(Phi - dot(Q, phi), z.T)
    outside += problem.lam * old.side.neg_gradient * root
    return qr_in_loop(Q + divide_right(outside, inside))[0] * problem.active


def _first_order(problem: Problem, point: Point) -> ADMMState:
    """The feasible state whose duals satisfy the first-order conditions in P and Z."""
    Psi = side_term(problem, point.side)[1]
    return ADMMState(point.basis, point.factors.U, -Psi, Psi)


def _falls_back(problem: Problem, state: ADMMIterate) -> Scalar:
    """Whether to take a plain step. With gaps in Y, the side term is no projection."""
    assert problem.side is not None
    point, multiple = state.iterate.point, state.iterate.multiple
    # The floor undoes a part of each step, which leaves the duals a little off for good.
    floored = _at_floor(problem, point) & (point.stationarity < 1e-6)
    return (multiple > 1) | (state.fallback.left > 0) | problem.side.has_gaps() | floored


def _next_state(
    problem: Problem,
    layout: Layout,
    old: ADMMIterate,
    new: Proposal,
    U: NxK,
    split: ADMMState,
    plain: Scalar,
) -> ADMMIterate:
    """Take Z and the duals along to where momentum and rebalancing put U."""
    descends = old.first_order | plain
    iterate, accepted, (primal, dual) = next_iterate(problem, layout, old.iterate, new, descends)
    (M, Z, Phi, Psi), point, weight = split, iterate.point, new.momentum.weight
    first_order = _first_order(problem, point)
    # The duals follow the side term's gradient. Before the extrapolation, that lay between its
    # values at the last anchor and at the new point.
    at_anchor = (first_order.Psi + dot(weight * old.anchor_dual, dual)) / (1 + weight)
    drift = first_order.Psi - at_anchor
    Z = point.factors.U + dot(Z - U, primal) * point.live
    split = ADMMState(M, Z, project_out(M, dot(Phi, dual)) - drift, dot(Psi, dual) + drift)
    reset = plain | ~accepted | ~jnp.isfinite(Z + split.Psi).all()
    move = jnp.linalg.norm(U - old.iterate.point.factors.U)
    stale = old.warm & (move > _LONG * jnp.linalg.norm(U))
    split, at_anchor = choose(reset | stale, (first_order, first_order.Psi), (split, at_anchor))
    failed = (~accepted & (weight == 0)) | (~plain & _stalls(problem, old.iterate.point, point))
    return ADMMIterate(iterate, split, reset, at_anchor, old.fallback.after(failed), old.warm)


def _at_floor(problem: Problem, point: Point) -> Scalar:
    return jnp.any(~point.live & (problem.active > 0))


def _stalls(problem: Problem, old: Point, new: Point) -> Scalar:
    """The higher floor of float32 can send ADMM round in circles, too small for the safeguard."""
    is_near = new.stationarity < epsilon(new.values) ** 0.5
    return _at_floor(problem, new) & is_near & (new.stationarity > old.stationarity)


def _measures(state: ADMMIterate, old: Point, U: NxK, M: NxK, Z: NxK) -> History:
    """The residuals are zero exactly if the step was plain or dropped: `History.admm_step`."""
    residuals = jnp.stack([project_out(M, Z), Z - U]) * old.live
    sizes = ratio(jnp.linalg.norm(residuals, axis=(1, 2)), jnp.linalg.norm(U))
    sizes = jnp.where(state.first_order, 0, jnp.maximum(sizes, jnp.finfo(U.dtype).tiny))
    return History._make([state.iterate.point.objective, *sizes, state.iterate.point.stationarity])
