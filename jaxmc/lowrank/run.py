"""One fit with all its settings known: start, iterate, and package the result."""

from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.answers.positions import match_start
from jaxmc.data.messages import ConvergenceWarning, Message, Option, Part, Wording, warn
from jaxmc.data.types import StrPath
from jaxmc.linalg.dense import choose, ratio
from jaxmc.linalg.entries import lookup
from jaxmc.linalg.units import Units
from jaxmc.lowrank.axes import NAMES
from jaxmc.lowrank.checkpoints import fit_identity
from jaxmc.lowrank.derivatives.implicit import without_derivative
from jaxmc.lowrank.derivatives.sharpening import sharp_if_differentiated, sharpened
from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.finishing import finish, unpadded
from jaxmc.lowrank.inputs import FitData, SideUnits, make_probe, make_problem
from jaxmc.lowrank.layout import Layout, lay_out
from jaxmc.lowrank.model.model import Model, check_model
from jaxmc.lowrank.model.records import ModelDescription
from jaxmc.lowrank.problem import Offsets, Problem
from jaxmc.lowrank.settings import LEAST_SHRINKAGE, Settings
from jaxmc.lowrank.side_term import Side
from jaxmc.lowrank.solvers import loop
from jaxmc.lowrank.solvers.admm import ADMM
from jaxmc.lowrank.solvers.als import ALS
from jaxmc.lowrank.solvers.base import Solver
from jaxmc.lowrank.solvers.mirror import Mirrored
from jaxmc.migrations.checkpoints import upgrade_fit_checkpoint
from jaxmc.observed import Observed
from jaxmc.runtime.arguments import check_count, check_number, scalar
from jaxmc.runtime.array_types import leaf
from jaxmc.runtime.call_context import frozen, is_eager, is_traced
from jaxmc.runtime.checkpoints import Checkpoint
from jaxmc.runtime.chunks import Monitor, Run, run_in_chunks
from jaxmc.runtime.compiling import ahead, compiled


@dataclass(frozen=True)
class Controls:
    """How a problem is solved, as against what the problem is."""

    solver: Solver
    max_iter: int
    tol: float | Array
    seed: int = 0
    checkpoint: StrPath | None = None
    progress: bool | None = None
    sharp: bool = False  # whether to go on as for a derivative

    @classmethod
    def checked(
        cls,
        solver: Solver,
        max_iter: int | None,
        tol: float | Array | None,
        seed: int,
        checkpoint: StrPath | None = None,
        progress: bool | None = None,
    ) -> "Controls":
        tol = solver.tol if tol is None else tol
        check_number("tol", tol, zero=True)
        if (checkpoint is not None or progress) and not is_eager():
            raise TypeError(
                "progress and checkpoint need the host to run the loop, so they cannot be used "
                "under jit, vmap or grad."
            )
        max_iter = check_count("max_iter", solver.max_iter if max_iter is None else max_iter)
        return cls(solver, max_iter, tol, check_count("seed", seed, 0), checkpoint, progress)


def run_fit(
    data: FitData,
    settings: Settings,
    controls: Controls,
    init: Model | None,
    width: int | None = None,
) -> Model:
    """With a `width`, other ranks and offsets share the programs of padded data."""
    observed = data.observed
    problem, side_units = solver_problem(data, settings, controls.solver)
    problem = problem if width is None else posed(problem, settings, width)
    solver = _suited(controls.solver, problem)
    if not solver.general and is_traced(problem):
        problem = without_derivative(
            problem, f'method "{solver.name}" has no derivative. Use "admm" or "als".'
        )
    # The loop is never differentiated; `finish` attaches the derivative of its result.
    fixed, start = frozen((problem, _starting_factors(init, problem, observed)))
    probe = make_probe(
        data, settings.rank, controls.seed, not isinstance(solver, Mirrored), problem.rank
    )
    room, tol = loop.history_length(controls.max_iter), scalar(controls.tol, data.dtype)
    if is_eager() and problem.entries.mesh is None and (start or problem.constraint.traits.rotates):
        _compile_stages(solver, problem, side_units, probe, start, tol, room)
    layout = lay_out(fixed)
    first = start or fixed.constraint.first_factors(fixed, layout, probe, room)
    run = loop.begin(solver, fixed, layout, probe, first, room)
    split = init.state if init and init.description.solver.name == controls.solver.name else None
    if split is not None and init and init.description.row_labels == observed.row_labels:
        run = run._replace(state=solver.resume(run.state, frozen(split)))

    def advance(run: Run, until: int, layout: Layout = layout) -> Run:
        return loop.advance(solver, fixed, layout, run, scalar(until, np.int32), tol)

    if controls.checkpoint is None and not controls.progress:
        run = advance(run, controls.max_iter)
    else:
        watch = _watch(controls, data, settings, init, (fixed, start))
        run = run_in_chunks(advance, run, controls.max_iter, float(tol), watch)
    del layout, advance
    if controls.sharp or (solver.general and is_traced(problem)):
        run = (sharpened if controls.sharp else sharp_if_differentiated)(solver, problem, run, tol)
    found = finish(solver, problem, side_units, run, tol) | {"units": problem.units}
    model = Model(
        **unpadded(found, problem, settings.rank),
        unobserved=problem.unobserved,
        delta=None if settings.delta is None else jnp.asarray(settings.delta, data.dtype),
        constraints=jax.tree.map(jnp.asarray, data.constraints),
        gamma=problem.gamma,
        shrinkage=scalar(settings.shrinkage, data.dtype),
        tol=tol,
        iterations=run.iterations,
        history=loop.history_of(run.history, run.iterations, controls.max_iter),
        description=ModelDescription(
            observed.row_labels,
            observed.col_labels,
            observed.backend,
            data.schemas[0],
            controls.solver,
            settings.offsets,
            settings.standardize,
            controls.max_iter,
            controls.seed,
            col_schema=data.schemas[1],
        ),
    )
    if problem.entries.mesh is not None and is_eager():  # each process gets its own plain copy
        return jax.device_put(jax.device_get(model))
    return model


def posed(problem: Problem, settings: Settings, width: int) -> Problem:
    """With factors of this width and with offsets, switched on or off."""
    number, kind = problem.gamma.dtype.type, settings.offsets
    offsets = Offsets(
        *map(number, (settings.shrinkage + LEAST_SHRINKAGE, kind == "both", kind != "none"))
    )
    active = number(np.arange(min(width, *problem.entries.shape)) < settings.rank)
    return replace(problem, offsets=offsets, active=active)


def _suited(solver: Solver, problem: Problem) -> Solver:
    """Constraints leave no room for ADMM's changes of basis. `Model.method` says what ran."""
    if problem.constraint:
        return ALS()
    only_columns = problem.side is None and problem.axes[1].side is not None
    return Mirrored(inner=solver) if only_columns else solver


def _watch(
    controls: Controls,
    data: FitData,
    settings: Settings,
    init: Model | None,
    as_solved: tuple[Problem, Factors | None],
) -> Monitor:
    mesh, solver, path = data.observed.entries.mesh, controls.solver, controls.checkpoint
    watch = Monitor("fit", bool(controls.progress), None, mesh, "objective={0[0]:.6g}".format)
    if path is None:
        return watch
    identity = fit_identity(data, settings, solver, controls.seed, init)
    upgrade = partial(upgrade_fit_checkpoint, *as_solved)
    return watch._replace(checkpoint=Checkpoint(path, identity, upgrade))


def _compile_stages(
    solver: Solver,
    problem: Problem,
    side_units: SideUnits,
    probe: Array,
    start: Factors | None,
    tol: Array,
    room: int,
) -> None:
    """The first time a shape is seen, compile the stages of `run_fit` side by side."""
    layout = ahead(lay_out, problem)
    run = ahead(loop.begin, solver, problem, layout, probe, start, room)
    ahead(loop.advance, solver, problem, layout, run, run.iterations, tol)
    ahead(finish, solver, problem, side_units, run, tol)


def solver_problem(data: FitData, settings: Settings, solver: Solver) -> tuple[Problem, SideUnits]:
    """The problem as this method takes it, or an error that names what it cannot do."""
    problem, side_units = make_problem(data, settings)
    side, is_plain = data.sides[0], not solver.general
    gaps = side is not None and not is_traced(side) and side.present is not None
    features: dict[Part, object] = {
        Option("offsets", "both"): is_plain and settings.offsets == "both",
        Option("unobserved"): is_plain and settings.unobserved is not None,
        Option(NAMES[1].side): is_plain and data.sides[1] is not None,
        Wording("constraints", Option("non_negative")): data.constraints
        and not isinstance(solver, ADMM | ALS),
        Option("loss", "huber"): settings.loss == "huber" and not isinstance(solver, ADMM | ALS),
        "weights": is_plain and data.observed.weighted,
        "gaps in Y": is_plain and gaps and solver.uses_side,
    }
    for feature in filter(features.get, features):
        raise ValueError(
            Message(f'method "{solver.name}" does not support ', feature, '. Use "admm" or "als".')
        )
    if is_plain:
        problem = replace(problem, offsets=None)  # column means, held fixed
        if solver.uses_side and side is not None and is_traced(side):
            problem = replace(problem, gamma=_nan_if_gaps(side, problem.gamma))
    solver.check(problem)
    return problem, side_units


def report(model: Model, controls: Controls) -> None:
    """Outside tracing, trouble is a warning or an error rather than only a status."""
    if is_traced(model):
        return
    name = model.method
    model._constraint.check_result(float(model.objective), model.rank, int(model.iterations))
    if not np.isfinite(model.objective):
        raise FloatingPointError(
            Message(
                f'method "{name}" overflowed or diverged after {model.iterations} iterations. Try ',
                Option("standardize", "both"),
                ", penalties nearer the scale of the data, or ",
                Wording("float64", Option("dtype", "float64")),
                ".",
            )
        )
    if not model.converged and controls.tol > 0:
        warn(
            Message(
                f'method "{name}" did not converge to ',
                Option("tol", float(f"{controls.tol:g}")),
                f" in {model.iterations} iterations. Raise ",
                Option("max_iter"),
                ", or go on with ",
                Wording("init=model", "--init and a saved model"),
                ".",
            ),
            ConvergenceWarning,
        )


@compiled()
def _nan_if_gaps(side: Side, value: Array) -> Array:
    return jnp.where(side.has_gaps(), np.float32(np.nan), value)


def _starting_factors(init: Model | None, problem: Problem, observed: Observed) -> Factors | None:
    if init is None:
        return None
    if not isinstance(init, Model):
        raise TypeError(
            f"init must be a Model from an earlier fit, but is a {type(init).__name__}."
        )
    check_model(init, "init")
    if init.rank != problem.rank:
        raise ValueError(
            Message(
                Option("init"),
                f" is a model of rank {init.rank}, but this fit has rank {problem.rank}. "
                "They must be the same.",
            )
        )
    rows = match_start(observed.row_labels, init.description.row_labels, "row")
    cols = match_start(observed.col_labels, init.description.col_labels, "column")
    return _carry_over(init.factors, init.units, problem.units, leaf(rows), leaf(cols))


@compiled()
def _carry_over(
    factors: Factors, old: Units, new: Units, at_rows: Array, at_cols: Array
) -> Factors:
    """About the same predictions, in other places, units and precision. New lines start at zero."""

    def taken(x: Array, at: Array) -> Array:
        return lookup(x.astype(new.scale.dtype), jnp.where(at < 0, len(x), at))

    U, V, rows, cols = map(taken, factors, (at_rows, at_cols) * 2)  # type: ignore[arg-type]
    old = choose(at_cols < 0, new, Units(*(x[at_cols] for x in old)))
    change = ratio(old.scale, new.scale).astype(U.dtype)
    shift = ratio(old.centre - new.centre, new.scale).astype(U.dtype)
    return Factors(U, V * change[:, None], rows * change.mean(), cols * change + shift)
