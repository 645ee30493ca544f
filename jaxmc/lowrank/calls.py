"""`fit`, the main entry point, and `objective`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from numpy.typing import ArrayLike, DTypeLike

from jaxmc.answers.positions import match_start
from jaxmc.answers.row_matching import MOST_ENTRIES, fingerprints
from jaxmc.data.messages import Message, Option, Wording
from jaxmc.data.types import Matrix, StrPath
from jaxmc.lowrank.checkpoints import settings_to_resume
from jaxmc.lowrank.cold_rows import with_priors
from jaxmc.lowrank.constraints.base import Constraint
from jaxmc.lowrank.constraints.combining import check_settings
from jaxmc.lowrank.empty_rows import with_empty_lines, without_empty_lines
from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.inputs import FitData, gather, make_problem
from jaxmc.lowrank.model.model import Model, moved
from jaxmc.lowrank.model.own_loss import judged
from jaxmc.lowrank.problem import Problem
from jaxmc.lowrank.run import Controls, report, run_fit
from jaxmc.lowrank.search.automatic import choose_settings
from jaxmc.lowrank.search.folds import may_pad
from jaxmc.lowrank.search.purchases import RankingTrials
from jaxmc.lowrank.search.robust import with_delta
from jaxmc.lowrank.search.trials import Trials
from jaxmc.lowrank.settings import Settings
from jaxmc.lowrank.solvers.base import Solver
from jaxmc.lowrank.solvers.methods import find_solver, is_built_in
from jaxmc.lowrank.warnings import advise_on_cold_rows, advise_on_data, advise_on_search
from jaxmc.observed import Input
from jaxmc.runtime.blas import one_blas_thread
from jaxmc.runtime.call_context import is_eager, is_traced, own_call
from jaxmc.runtime.compiling import compiled
from jaxmc.runtime.meshes import flat_mesh

_RANKING_TOL = 1e-3  # beyond it, only the weakest factors go on turning
_MANY = 200_000  # entries, from which spare factors would cost more than compiling does


@own_call()
@one_blas_thread()
def fit(
    A: Input,
    Y: Matrix | None = None,
    *,
    rank: int | None = None,
    lam: float | Array | None = None,
    gamma: float | Array | None = None,
    col_side: Matrix | None = None,
    col_lam: float | Array | None = None,
    constraints: Constraint | Sequence[Constraint] | None = None,
    loss: str | None = None,
    delta: float | ArrayLike | None = None,
    method: str | Solver = "admm",
    offsets: str | None = None,
    standardize: str | None = None,
    shrinkage: float | Array | None = None,
    unobserved: float | Array | str | None = None,
    cold_rows: bool | None = None,
    duplicates: str = "error",
    max_iter: int | None = None,
    tol: float | None = None,
    init: Model | None = None,
    seed: int = 0,
    dtype: DTypeLike | None = None,
    mesh: Mesh | None = None,
    checkpoint: StrPath | None = None,
    progress: bool | None = None,
) -> Model:
    """Complete A with the help of side information Y about its rows.

        minimise  Σ_Ω (X − A)² + λ ‖Y − Xα‖² + γ ‖X‖*   over α and X of rank at most k

    With `rank`, `gamma` and the weight of each side information given, this solves exactly that
    problem, plus any `offsets` or `standardize` asked for, and works under `jit`, `vmap` and
    `grad`. With one of them left out, it chooses every setting that was left out on held-out
    entries, and refits on all entries.

    Args:
        A: An array with NaN for gaps, a masked array, a sparse matrix (a stored zero is an
            observed zero), a wide data frame, or an `Observed`.
        Y: An array or a data frame with one row per row of A. Frames are matched by label.
        rank: k, at most min(n, m).
        lam: λ ≥ 0, the weight of the side term.
        gamma: γ > 0, the weight of the nuclear norm.
        col_side: W, like Y but with one row per column of A. It adds `col_lam` · ‖W − Xᵀβ‖².
        col_lam: The weight of that term, at least zero.
        constraints: `NonNegative`, `PSD` or `Linear` from `jaxmc.constraints`, or a list of them.
        loss: "squared", or "huber", which wild entries sway far less. None is squared if the
            settings are given, and otherwise the one that does better on held-out entries.
        delta: The error at which Huber's loss turns linear, in the units of A: one number, or one
            for each column. None takes it from the residuals.
        method: A name from `jaxmc.solvers.METHODS`, or a solver object with its own settings.
        offsets: "none", "columns", or "both" for a mean and row and column offsets.
        standardize: "none", "side" for the columns of Y and W, or "both" for those of A too.
        shrinkage: The ridge penalty on the offsets, in units of entries.
        unobserved: For purchases and clicks: each gap counts as a zero of this weight, beside a
            weight of one for an entry. "auto" chooses it, and the other settings, by ranking.
        cold_rows: Predict rows that have Y and few entries or none from a regression on Y, here and
            in `transform` and `extend`, and such columns from `col_side`. None does so if any
            setting is chosen automatically. With constraints, under `jit`, `vmap` and `grad`, and
            across processes, the result is always the optimum.
        duplicates: For a pair that a sparse A stores twice: "error", "mean", "sum" or "last".
        max_iter: The most iterations; each method has its own default.
        tol: The relative tolerance. Zero runs all `max_iter` iterations.
        init: An earlier model to start from.
        seed: Fixes the start and the held-out entries.
        dtype: float32 or float64. None follows JAX's x64 setting.
        mesh: Devices to split the entries, the rows of Y and the row solves over.
        checkpoint: A file to save progress in. The same call resumes from it.
        progress: Show a bar. None shows one for automatic fits, on a terminal or in a notebook.
    """
    settings = Settings(
        rank, lam, gamma, offsets, standardize, shrinkage, unobserved, col_lam, loss, delta
    )
    controls = Controls.checked(find_solver(method), max_iter, tol, seed, checkpoint, progress)
    _check_cold_rows(cold_rows, controls.solver)
    automatic = rank is None or gamma is None or (lam is None and Y is not None)
    automatic |= isinstance(unobserved, str) or (col_lam is None and col_side is not None)
    on = partial(gather, A, Y, dtype, mesh, duplicates, col_side, constraints, rank=settings.rank)
    on = partial(on, settings=settings if automatic else settings.with_defaults())
    zeros = settings.unobserved is not None
    pad = automatic and init is None and checkpoint is None and mesh is None and is_eager()
    pad = pad and may_pad(controls.solver, constraints)
    data, validation, width = on(pad=pad, split=not automatic), None, None
    _check_combination(data, settings, cold_rows)
    if tol is None and isinstance(method, str) and data.constraints:
        controls = replace(controls, tol=data.constraint.traits.tol or controls.tol)
    elif tol is None and isinstance(method, str) and automatic and zeros:
        controls = replace(controls, tol=_RANKING_TOL)
    spans_processes = mesh is not None and flat_mesh(mesh).is_multi_process
    advise_on_data(A, data, settings, controls.solver)
    part, given, origin = data, settings, data.origin.columns
    if origin is not None and isinstance(init, Model):
        cols = match_start(init.description.col_labels, data.observed.col_labels, "column")
        init = moved(init, -origin[cols])
    if automatic:
        if spans_processes:
            raise ValueError(
                "Settings cannot be chosen across processes. Choose them on one part of the "
                "data, and pass that model's settings."
            )
        if not is_eager():
            raise TypeError(
                "Settings cannot be chosen under jit, vmap or grad. Give rank, lam and gamma, "
                "and numbers for col_lam and unobserved if you use them."
            )
        if rank is None and isinstance(init, Model):
            given = replace(given, rank=init.rank)
        if zeros and not data.constraints and offsets in (None, "none"):
            part = without_empty_lines(data, given.rank or RankingTrials.widths[-1])
        settings, validation = choose_settings(part, given, controls)
        advise_on_search(validation, settings.loss)
        if data.padded and data.observed.count < _MANY:
            trials = RankingTrials if zeros else Trials
            width = settings.rank if rank else trials.room(settings.rank)
    split = data if mesh is None or not automatic else on()
    if settings.loss == "huber" and settings.delta is None:
        if not is_eager() or spans_processes:
            raise TypeError(
                "delta cannot be chosen under jit, vmap or grad, or across processes. Give it: a "
                'fit with loss="huber" has its own in model.settings.'
            )
        whole = data if mesh is None and not data.padded else on(split=False)
        settings = with_delta(whole, settings.with_defaults(), controls, init)
    if settings is not given and checkpoint is not None:
        settings = settings_to_resume(split, given, settings, checkpoint)
    solved = part if part.padded and settings.offsets == "none" else split
    model = run_fit(solved, settings.with_defaults(), controls, init, width)
    model = with_empty_lines(model, data.observed)
    report(model, controls)
    is_known = is_eager() and mesh is None and data.observed.count <= MOST_ENTRIES
    prints = fingerprints(data.triplets() if is_known else None, model.shape[0])
    prints = prints if data.origin.fingerprints is None else data.origin.fingerprints
    about = replace(model.description, validation=validation, is_far=origin is not None)
    model = replace(model, description=about, fingerprints=jax.device_put(prints))
    is_host = is_eager() and not spans_processes
    if is_host and mesh is None and not is_built_in(controls.solver):
        model = judged(model, data)
    if is_host and data.has_side and controls.solver.general and not data.constraints:
        if cold_rows or (cold_rows is None and automatic):
            model = with_priors(model, data if automatic or mesh is None else on(split=False))
        elif cold_rows is None and mesh is None:
            advise_on_cold_rows(model, data)
    return model if origin is None else moved(model, origin)


def _check_cold_rows(cold_rows: object, solver: Solver) -> None:
    if not isinstance(cold_rows, bool | np.bool_ | None):
        raise TypeError(f"cold_rows must be True, False or None, but is {cold_rows!r}.")
    if cold_rows and not solver.general:
        raise ValueError(
            Message(
                f'method "{solver.name}" does not support ',
                Option("cold_rows"),
                '. Use "admm" or "als".',
            )
        )


def _check_combination(data: FitData, settings: Settings, cold_rows: bool | None) -> None:
    if data.sides[1] is None and not is_traced(settings.col_lam) and settings.col_lam:
        raise ValueError(
            Message(
                Option("col_lam"),
                " weighs side information on the columns, but ",
                Wording("col_side is None", "there is none"),
                ".",
            )
        )
    check_settings(data.constraints, settings, cold_rows, data.sides)


@own_call()
def objective(
    U: ArrayLike,
    V: ArrayLike,
    A: Input,
    Y: Matrix | None = None,
    *,
    lam: float | Array | None = None,
    gamma: float | Array,
    unobserved: float | Array | None = None,
    col_side: Matrix | None = None,
    col_lam: float | Array | None = None,
) -> Array:
    """Σ_Ω w (UVᵀ − A)² + λ ‖Y − PY‖² + γ ‖UVᵀ‖*, with P the projection on U's numerical range.

    This is the objective of `fit` with α minimised out, and with the term for `col_side` if that
    is given. It forms no n × m or n × n matrix, and `jax.grad` applies to it.
    """
    if lam is None and Y is not None:
        raise TypeError("lam is needed when there is a Y.")
    if col_lam is None and col_side is not None:
        raise TypeError("col_lam is needed when there is a col_side.")
    if isinstance(unobserved, str):
        raise TypeError(f"unobserved must be a number here, but is {unobserved!r}.")
    data = gather(A, Y, col_side=col_side, rank=1)  # one pass, where a fit makes many
    U, V = jnp.asarray(U, data.dtype), jnp.asarray(V, data.dtype)
    n, m = data.observed.shape
    if U.ndim != 2 or U.shape[0] != n or V.shape != (m, U.shape[1]):
        raise ValueError(
            f"U has shape {U.shape} and V has {V.shape}, but A is {n} × {m}, so they must be "
            f"({n}, k) and ({m}, k)."
        )
    settings = Settings(1, lam, gamma, unobserved=unobserved, col_lam=col_lam).with_defaults()
    return _objective(make_problem(data, settings)[0], Factors(U, V))


_objective = compiled()(Problem.objective)
