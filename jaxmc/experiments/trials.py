"""What the sweeps and the real-data protocol share: methods, one timed trial, and the loop."""

import re
from collections.abc import Callable, Mapping, Sequence
from itertools import groupby
from typing import TYPE_CHECKING, Any

import jax

from jaxmc.data.messages import Message, Option, Wording, warn
from jaxmc.data.types import Matrix
from jaxmc.experiments.journal import Journal, Row
from jaxmc.experiments.timing import SUBPROBLEMS, subproblem_times, timed_fit
from jaxmc.lowrank.model.model import Model
from jaxmc.lowrank.solvers.methods import find_solver
from jaxmc.observed import Input
from jaxmc.runtime.progress import progress_bar
from jaxmc.solvers import PaperADMM, Solver

if TYPE_CHECKING:
    import pandas as pd

Methods = str | Sequence[str | Solver] | Mapping[str, str | Solver]

SUBPROBLEM_COLUMNS = tuple(f"seconds_{name}" for name in SUBPROBLEMS)
TRIAL_COLUMNS = ("seconds", *SUBPROBLEM_COLUMNS, "iterations", "converged", "failure", "solver")


def find_solvers(methods: Methods, published: bool = False) -> dict[str, Solver]:
    """The solvers by the names that the results give them."""
    methods = [methods] if isinstance(methods, str) else methods
    if not isinstance(methods, Mapping):
        names = [m if isinstance(m, str) else find_solver(m).name for m in methods]
        if len(set(names)) < len(names):
            raise ValueError(
                Message(
                    Option("methods"),
                    f" has a name twice: {names}.",
                    Wording(" Give each a name of its own.", " Name each once."),
                )
            )
        methods = dict(zip(names, methods, strict=True))
    if not methods:
        raise ValueError(Message(Option("methods"), " is empty. Name at least one."))
    return {name: _solver(method, published) for name, method in methods.items()}


def _solver(method: str | Solver, published: bool) -> Solver:
    solver: Any = find_solver(method)
    if not (published and isinstance(method, str) and hasattr(solver, "published")):
        return solver
    return solver.published(side=True) if method == "fast_impute_side" else solver.published()


def run_trial(A: Input, Y: Matrix | None, score: Callable[[Model], Row], **settings: Any) -> Row:
    """One fit's results. A method that diverges, or cannot take the problem, is a result too."""
    try:
        model, seconds = timed_fit(A, Y, **settings)
    except (FloatingPointError, ValueError) as error:
        warn(Message("A trial failed, and has no results: ", error))
        return {"converged": False, "failure": str(error)}
    row = {"seconds": seconds, "iterations": model.iterations, "converged": model.converged}
    if isinstance(settings["method"], PaperADMM):
        row |= zip(SUBPROBLEM_COLUMNS, subproblem_times(model, A, Y).values(), strict=True)
    return {**row, **score(model)}


def run_all(
    journal: Journal,
    runs: Sequence[Row],
    solvers: Mapping[str, Solver],
    measure: Callable[[Row], Row],
    size: str,
    progress: bool | None,
) -> "pd.DataFrame":
    """Measure the runs that the journal lacks. `size` is the key that changes their shapes."""
    described = {name: re.sub(r" at 0x\w+", "", repr(s)) for name, s in solvers.items()}
    for name, solver in described.items():
        journal.require({"solver": solver}, method=name)
    left = [run for run in runs if run not in journal]
    counts = {"total": len(runs), "initial": len(runs) - len(left), "unit": "fit"}
    with progress_bar(progress, journal.path.stem, **counts) as bar:
        for i, (value, alike) in enumerate(groupby(left, lambda run: run[size])):
            if i:  # Hundreds of compiled programs would use up the process's memory maps.
                jax.clear_caches()
            for run in alike:
                bar.set_postfix_str(f"{size}={value} {run['method']}")
                journal.add({**run, **measure(run), "solver": described[run["method"]]})
                bar.update()
    return journal.table(runs)
