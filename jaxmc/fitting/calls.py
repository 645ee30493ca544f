"""`fit`, the main entry point, and `objective`."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from numpy.typing import ArrayLike, DTypeLike

from jaxmc.answers.model import Model
from jaxmc.core.compiling import compiled, is_eager, own_mesh
from jaxmc.core.inputs import gather, make_problem
from jaxmc.core.observed import Input
from jaxmc.core.problem import Factors, Problem
from jaxmc.core.settings import Settings
from jaxmc.core.sharding import flat_mesh
from jaxmc.data.types import Matrix, StrPath
from jaxmc.fitting.advice import advise_on_cold_rows, advise_on_data, advise_on_search
from jaxmc.fitting.automatic import choose_settings
from jaxmc.fitting.cold_rows import with_prior
from jaxmc.fitting.run import Controls, report, run_fit
from jaxmc.solvers import Solver, find_solver


@own_mesh()
def fit(
    A: Input,
    Y: Matrix | None = None,
    *,
    rank: int | None = None,
    lam: float | Array | None = None,
    gamma: float | Array | None = None,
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

    With `rank`, `gamma` and (if there is a Y) `lam` given, this solves exactly that problem, plus
    any `offsets` or `standardize` asked for; on an `Observed` it then works under `jit`, `vmap`
    and `grad`. With one of them left out, it chooses every setting that was left out on held-out
    entries, and refits on all entries.

    Args:
        A: An array with NaN for gaps, a masked array, a sparse matrix (a stored zero is an
            observed zero), a wide data frame, or an `Observed`.
        Y: An array or a data frame with one row per row of A. Frames are matched by label.
        rank: k, at most min(n, m).
        lam: λ ≥ 0, the weight of the side term.
        gamma: γ > 0, the weight of the nuclear norm.
        method: A name from `jaxmc.solvers.METHODS`, or a solver object with its own settings.
        offsets: "none", "columns", or "both" for a mean and row and column offsets.
        standardize: "none", "side" for the columns of Y, or "both" for those of A too.
        shrinkage: The ridge penalty on the offsets, in units of entries.
        unobserved: For purchases and clicks: each gap counts as a zero of this weight, beside a
            weight of one for an entry. "auto" chooses it, and the other settings, by ranking.
        cold_rows: Predict rows that have Y and few entries or none from a regression on Y, here and
            in `transform` and `extend`. None does so if any setting is chosen automatically. Under
            `jit`, `vmap` and `grad`, and across processes, the result is always the optimum.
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
    settings = Settings(rank, lam, gamma, offsets, standardize, shrinkage, unobserved)
    controls = Controls.checked(find_solver(method), max_iter, tol, seed, checkpoint, progress)
    _check_cold_rows(cold_rows, controls.solver)
    automatic = rank is None or gamma is None or (lam is None and Y is not None)
    automatic |= isinstance(unobserved, str)
    data, validation = gather(A, Y, dtype, None if automatic else mesh, duplicates), None
    spans_processes = mesh is not None and flat_mesh(mesh).is_multi_process
    advise_on_data(A, data, settings, controls.solver)
    if automatic:
        if spans_processes:
            raise ValueError(
                "Settings cannot be chosen across processes. Choose them on one part of the "
                "data, and pass that model's settings."
            )
        if not is_eager():
            raise TypeError(
                "Settings cannot be chosen under jit, vmap or grad. Give rank, lam and gamma, "
                "and a number for unobserved if you use it."
            )
        if rank is None and isinstance(init, Model):
            settings = replace(settings, rank=init.rank)
        settings, validation = choose_settings(data, settings, controls)
        advise_on_search(validation)
    split = data if mesh is None or not automatic else gather(A, Y, dtype, mesh, duplicates)
    model = run_fit(split, settings.with_defaults(), controls, init)
    report(model, controls)
    model = replace(model, description=replace(model.description, validation=validation))
    if Y is None or not is_eager() or not controls.solver.general or spans_processes:
        return model
    if cold_rows or (cold_rows is None and automatic):
        whole = data if automatic or mesh is None else gather(A, Y, dtype, None, duplicates)
        return with_prior(model, whole)
    if cold_rows is None and mesh is None:
        advise_on_cold_rows(model, data)
    return model


def _check_cold_rows(cold_rows: object, solver: Solver) -> None:
    if not isinstance(cold_rows, bool | np.bool_ | None):
        raise TypeError(f"cold_rows must be True, False or None, but is {cold_rows!r}.")
    if cold_rows and not solver.general:
        raise ValueError(f'method "{solver.name}" does not support cold_rows. Use "admm" or "als".')


@own_mesh()
def objective(
    U: ArrayLike,
    V: ArrayLike,
    A: Input,
    Y: Matrix | None = None,
    *,
    lam: float | Array | None = None,
    gamma: float | Array,
    unobserved: float | Array | None = None,
) -> Array:
    """Σ_Ω w (UVᵀ − A)² + λ ‖Y − PY‖² + γ ‖UVᵀ‖*, with P the projection on U's numerical range.

    This is the objective of `fit` with α minimised out. It forms no n × m or n × n matrix, and
    `jax.grad` applies to it.
    """
    if lam is None and Y is not None:
        raise TypeError("lam is needed when there is a Y.")
    if isinstance(unobserved, str):
        raise TypeError(f"unobserved must be a number here, but is {unobserved!r}.")
    data = gather(A, Y)
    U, V = jnp.asarray(U, data.dtype), jnp.asarray(V, data.dtype)
    n, m = data.observed.shape
    if U.ndim != 2 or U.shape[0] != n or V.shape != (m, U.shape[1]):
        raise ValueError(
            f"U has shape {U.shape} and V has {V.shape}, but A is {n} × {m}, so they must be "
            f"({n}, k) and ({m}, k)."
        )
    settings = Settings(1, lam, gamma, unobserved=unobserved).with_defaults()
    return _objective(make_problem(data, settings)[0], Factors(U, V))


_objective = compiled()(Problem.objective)
