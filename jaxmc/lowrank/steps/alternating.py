"""A step of block descent: the rows, then the columns, then the safeguard."""

from jaxmc.lowrank.layout import Layout
from jaxmc.lowrank.problem import Problem
from jaxmc.lowrank.solvers.base import History
from jaxmc.lowrank.steps.iterate import Iterate, Proposal, next_iterate, v_step
from jaxmc.lowrank.steps.point import side_term
from jaxmc.lowrank.steps.ridge_steps import move_rows
from jaxmc.runtime.array_types import Scalar


def alternating_step(problem: Problem, layout: Layout, old: Iterate) -> Proposal:
    rows = move_rows(problem, layout, old.point.factors, *side_term(problem, old.point.side))
    return v_step(problem, layout, old, rows)


def settled_step(
    problem: Problem, layout: Layout, old: Iterate, proposal: Proposal
) -> tuple[Iterate, History, Scalar]:
    """The next iterate, its measures, and whether the proposal was accepted."""
    new, accepted, _ = next_iterate(problem, layout, old, proposal)
    return new, History.plain(new.point.objective, new.point.stationarity), accepted
