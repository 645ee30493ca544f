"""Block descent on the objective."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxmc.linalg.dense import choose
from jaxmc.lowrank.constraints.multipliers import (
    augmented,
    root_penalties,
    update_multipliers,
    violation,
)
from jaxmc.lowrank.constraints.symmetric import symmetric_step
from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.layout import Layout
from jaxmc.lowrank.problem import Problem
from jaxmc.lowrank.solvers.base import History, Solver
from jaxmc.lowrank.steps import continuation
from jaxmc.lowrank.steps.iterate import Iterate, Proposal, first_iterate, next_iterate, v_step
from jaxmc.lowrank.steps.point import side_term
from jaxmc.lowrank.steps.ridge_steps import move_rows

_AGREEMENT = 2e-5  # totals that repeat each other may disagree by this much


@dataclass(frozen=True, kw_only=True)
class ALS(Solver):
    """Writes Xα as UB and takes ridge steps in U, V and B. The objective never goes up.

    These steps also serve `ADMM` under constraints. With totals, it is their Lagrangian that falls.
    """

    name: ClassVar[str] = "als"
    general: ClassVar[bool] = True

    max_iter: int = 3000

    def start(
        self, problem: Problem, layout: Layout, probe: Array, init: Factors | None
    ) -> Iterate:
        return first_iterate(problem, layout, probe, init)

    def step(self, problem: Problem, layout: Layout, state: Iterate) -> tuple[Iterate, History]:
        problem = continuation.multiplied(problem, state.multiple)
        if problem.constraints.has_totals:
            return _with_multipliers(problem, layout, state)
        propose = symmetric_step if problem.constraints.symmetric else _alternate
        state = next_iterate(problem, layout, state, propose(problem, layout, state))[0]
        return state, History.plain(state.point.objective, state.point.stationarity)

    def result(self, problem: Problem, state: Iterate) -> tuple[Factors, None]:
        return state.point.factors, None

    def error(self, state: Iterate, measures: History) -> Array:
        return jnp.maximum(measures.stationarity, measures.copy_residual)

    def starting(self, state: Iterate) -> Array:
        return state.multiple > 1


def _alternate(problem: Problem, layout: Layout, old: Iterate) -> Proposal:
    rows = move_rows(problem, layout, old.point.factors, *side_term(problem, old.point.side))
    return v_step(problem, layout, old, rows)


def _with_multipliers(problem: Problem, layout: Layout, old: Iterate) -> tuple[Iterate, History]:
    roots = root_penalties(problem, layout, old.point)
    lagrangian = augmented(problem, roots, old.duals)
    proposal = _alternate(lagrangian, layout, old)
    new, accepted, _ = next_iterate(lagrangian, layout, old, proposal)
    # Momentum overshoots the totals too, and a full step on top of that would swing ever wider.
    share = 1 / (1 + proposal.momentum.weight)
    duals = update_multipliers(problem, roots, old.duals, new.point.factors, share)
    missed = violation(problem, new.point.factors, layout.norm / jnp.sqrt(layout.count))
    measures = History.plain(new.point.objective, new.point.stationarity)
    measures = measures._replace(copy_residual=jnp.maximum(missed - _AGREEMENT, 0))
    return new._replace(duals=choose(accepted, duals, old.duals)), measures
