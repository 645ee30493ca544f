"""Times of whole fits and of Algorithm 1's subproblems, with compiling left out."""

import time
import warnings
from collections.abc import Callable
from statistics import median
from typing import Any

import jax
import jax.numpy as jnp

import jaxmc
from jaxmc.data.types import Matrix
from jaxmc.lowrank.model.model import Model
from jaxmc.lowrank.solvers.updates import leading_eigenvectors
from jaxmc.observed import Input
from jaxmc.runtime.array_types import PyTree, Tree
from jaxmc.solvers import PaperADMM, update_u, update_v, update_z

SUBPROBLEMS = ("U", "V", "P", "Z")

_MET_AT_ONCE = 1e30
_UPDATES = [jax.jit(f) for f in (update_u, update_v, leading_eigenvectors, update_z)]
_svd = jax.jit(lambda Y: jnp.linalg.svd(Y, full_matrices=False)[:2])


def timed_fit(A: Input, Y: Matrix | None = None, **settings: Any) -> tuple[Model, float]:
    """`jaxmc.fit` and its seconds. Give it `rank`, `lam` and `gamma`.

    A first call, with a tolerance that one iteration meets, compiles the same code. A fit that
    does not converge says so in `converged`, without a warning.
    """
    warm_up: dict[str, Any] = settings | {"tol": _MET_AT_ONCE}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxmc.ConvergenceWarning)
        jax.block_until_ready(jaxmc.fit(A, Y, **warm_up))
        return _timed(lambda: jaxmc.fit(A, Y, **settings))


def subproblem_times(
    model: Model, A: Input, Y: Matrix | None, *, repeats: int = 5
) -> dict[str, float]:
    """The seconds that an `admm_paper` fit spends on U, V, P and Z, over all its iterations.

    The fit is one compiled loop, so each update is compiled and timed apart, at the last iterate;
    its cost is the same at every one. P includes the one SVD of Y, which is an array here.
    """
    solver = model.description.solver
    if not isinstance(solver, PaperADMM) or model.state is None:
        raise ValueError(
            f'model was fitted with method "{solver.name}", but the subproblems are those of '
            'Algorithm 1. Fit with method="admm_paper".'
        )

    def seconds(function: Callable[..., PyTree], *arguments: PyTree) -> float:
        times = [_timed(lambda: function(*arguments))[1] for _ in range(repeats + 1)]
        return median(times[1:])

    (M, Z, Phi, Psi), Y = model.state, jnp.asarray(Y, model.U.dtype)
    rows, cols = jaxmc.observe(A).blocks()
    left, values = _svd(Y)
    arguments = [
        (rows, model.V, Z, Psi, model.gamma, solver.rho2),
        (cols, model.U, model.gamma),
        (left, model.lam * values**2, Z, Phi, solver.rho1),
        (model.U, M, Phi, Psi, solver.rho1, solver.rho2),
    ]
    times = {
        name: int(model.iterations) * seconds(update, *given)
        for name, update, given in zip(SUBPROBLEMS, _UPDATES, arguments, strict=True)
    }
    return times | {"P": times["P"] + seconds(_svd, Y)}


def _timed(work: Callable[[], Tree]) -> tuple[Tree, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return result, time.perf_counter() - start
