"""The paper's convergence theorem, checked after the fact.

Gaps in Y are filled with the model's prediction for the eigenvector condition. Where eigenvalues
tie, as they do without Y, P₂ is the choice nearest to P₁.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxmc.data.types import Matrix, Sparse
from jaxmc.lowrank.bounds.host import HostProblem, double, refuse_tracing, triangle_of
from jaxmc.lowrank.inputs import gather
from jaxmc.lowrank.model.model import Model, as_solved, check_model, settings_of
from jaxmc.lowrank.problem import Problem
from jaxmc.lowrank.run import solver_problem
from jaxmc.observed import Input
from jaxmc.runtime.arguments import check_number
from jaxmc.runtime.call_context import own_call

# Eigenvalues count as equal within these shares of γ ‖Z‖², which is the scale of ΦZᵀ, and of the
# matrix's norm.
_TIE, _ROUNDING = 1e-4, 1e-14


class Convergence(NamedTuple):
    """The residuals are absolute Frobenius norms in the model's scaled units, with P = MMᵀ."""

    projection_residual: float  # ‖Z − PZ‖
    copy_residual: float  # ‖Z − U‖
    dual_residual: float  # ‖P₂ − P₁P₂‖, from 0 to √k
    u_residual: float  # the Lagrangian's gradient in U,
    v_residual: float  # in V,
    p_residual: float  # in P, along the projections of rank k,
    z_residual: float  # in Z,
    offset_residual: float  # and in the offsets
    feasibility: float  # the larger primal residual over ‖U‖
    stationarity: float  # √(what steps along those gradients would gain / the objective)
    first_order: bool  # whether `feasibility` and `stationarity` are within `tol`
    eigenvector_condition: bool  # whether `dual_residual` is within `tol` · √k


@own_call()
def check_convergence(
    model: Model, A: Input, Y: Matrix | None = None, *, tol: float = 1e-3
) -> Convergence:
    """Measure how well an ADMM result meets the first-order conditions.

    P₁ projects on the range of Z, and P₂ on the k leading eigenvectors of λYYᵀ + ½(ΦZᵀ + ZΦᵀ). The
    theorem asks that they agree. That is sufficient only: on real data it usually fails, even at
    an optimum. Judge a fit by `first_order`. No n × n or n × m matrix is formed.

    Args:
        model: A fit by "admm" or "admm_paper".
        A: The matrix that it was fitted to.
        Y: The side information that it was fitted to.
        tol: The relative tolerance of the two verdicts.
    """
    refuse_tracing("check_convergence")
    check_number("tol", tol, zero=True)
    problem = _rebuild(model, A, Y)
    model, host = as_solved(model), HostProblem.of(problem)
    assert model.state is not None
    U, V, M, Z, Phi, Psi = map(double, (model.U, model.V, *model.state))
    weighted = host.descent(*map(double, model.factors.stacked()))
    B, unexplained = host.side_fit(Z)

    in_u = host.gamma * U - weighted @ V - Psi
    in_v = host.gamma * V - weighted.T @ U
    in_p = _outside(M, Phi + 2 * host.lam * unexplained @ B.T)
    in_z = _outside(M, Phi) + Psi
    in_offsets, offset_gain = _offset_gradient(problem, model, host, weighted)
    gain = offset_gain + _gain(host, in_v, U, B[:, :0])
    gain += _gain(host, np.vstack([in_u, in_p, in_z]), V, B)

    primal = _norm(_outside(M, Z)), _norm(Z - U)
    filled = host.Y if host.present is None else np.where(host.present, host.Y, Z @ B)
    dual = _dual_residual(np.sqrt(host.lam) * filled, Z, Phi, _TIE * host.gamma * _norm(Z) ** 2)
    # An exact fit has an objective of next to nothing, and gradients that are only rounding.
    size = float(model.objective) + float(np.finfo(model.U.dtype).eps) * host.energy
    feasibility, stationarity = max(primal) / (_norm(U) or 1), float(np.sqrt(gain / (size or 1)))
    return Convergence(
        projection_residual=primal[0],
        copy_residual=primal[1],
        dual_residual=dual,
        u_residual=_norm(in_u),
        v_residual=_norm(in_v),
        p_residual=_norm(in_p),
        z_residual=_norm(in_z),
        offset_residual=_norm(in_offsets),
        feasibility=feasibility,
        stationarity=stationarity,
        first_order=feasibility <= tol and stationarity <= tol,
        eigenvector_condition=bool(dual <= tol * np.sqrt(host.rank)),
    )


def _rebuild(model: Model, A: Input, Y: Matrix | None) -> Problem:
    """The problem that the model solved."""
    check_model(model)
    about = model.description
    if model.constraints or model.axes[1].side is not None or model.delta is not None:
        raise ValueError(
            "The theorem is for the paper's problem, and model has constraints or col_side, or "
            "Huber's loss. Judge it by model.converged and model.history.stationarity."
        )
    if model.state is None:
        name = about.solver.name
        origin = "made by extend" if name.startswith("admm") else f'fitted by "{name}"'
        raise ValueError(
            f"model was {origin}, which has no dual variables to check. Fit "
            'with method="admm"; init=model starts it from this answer.'
        )
    if not np.isfinite(model.objective):
        raise ValueError(f"model has an objective of {model.objective}: the fit broke down.")
    data = gather(A, Y, model.U.dtype, rank=model.rank)
    given = 0 if data.sides[0] is None else data.sides[0].values.shape[1]
    fitted = 0 if model.side is None else model.side.B.shape[1]
    if given != fitted:
        raise ValueError(
            f"Y has {given} columns, but the model was fitted to {fitted}. Pass the Y of the fit."
        )
    observed = data.observed
    if (observed.row_labels, observed.col_labels) != (about.row_labels, about.col_labels):
        raise ValueError(
            f"A has shape {observed.shape} and the model {model.shape}, and their rows and "
            "columns must be the same, in the same order. Pass the A of the fit."
        )
    return solver_problem(data, settings_of(model), about.solver)[0]


def _norm(X: NDArray) -> float:
    return float(np.linalg.norm(X))


def _outside(basis: NDArray, X: NDArray) -> NDArray:
    return X - basis @ (basis.T @ X)


def _gain(host: HostProblem, gradient: NDArray, other: NDArray, B: NDArray) -> float:
    """What a Newton step would gain if every row had the typical curvature."""
    n, m = host.shape
    density = host.unobserved + np.sum(host.weights - host.unobserved) / n / m
    ridge = np.sqrt(host.gamma) * np.eye(host.rank)
    root = np.vstack([np.sqrt(2 * density) * other, np.sqrt(2 * host.lam) * B.T, ridge])
    return _norm(np.linalg.solve(triangle_of(root).T, gradient.T)) ** 2 / 2


def _offset_gradient(
    problem: Problem, model: Model, host: HostProblem, weighted: Sparse
) -> tuple[NDArray, float]:
    """The gradient in the row and column offsets, and what a step along it would gain."""
    if problem.offsets is None:
        return np.zeros(0), 0.0
    shrinkage, rows, cols = map(float, problem.offsets)
    weights, (n, m) = host.sparse(host.weights - host.unobserved), host.shape
    gradient = 2 * shrinkage * double(np.concatenate([model.row_offsets, model.col_offsets]))
    gradient -= np.concatenate([rows * (weighted @ np.ones(m)), cols * (weighted.T @ np.ones(n))])
    totals = weights.sum(axis=1) + host.unobserved * m, weights.sum(axis=0) + host.unobserved * n
    curvature = 2 * (shrinkage + np.concatenate(totals))
    return gradient, float(np.sum(gradient**2 / curvature) / 2)


def _dual_residual(Y: NDArray, Z: NDArray, Phi: NDArray, tie: float) -> float:
    """‖P₂ − P₁P₂‖ for YYᵀ + ½(ΦZᵀ + ZΦᵀ), in a basis whose first k vectors span Z."""
    k = Z.shape[1]
    z, phi, y = np.split(triangle_of(np.hstack([Z, Phi, Y])), [k, 2 * k], axis=1)
    core = y @ y.T + (phi @ z.T + z @ phi.T) / 2
    values, vectors = np.linalg.eigh(core)
    tie = max(tie, _ROUNDING * _norm(core))
    # Tied eigenvalues, as without Y, leave P₂ open. This takes the choice nearest to P₁.
    above, tied = values > values[-k] + tie, np.abs(values - values[-k]) <= tie
    away = vectors[k:, tied]
    nearest = np.linalg.eigh(away.T @ away)[1][:, : k - above.sum()]
    return _norm(np.hstack([vectors[k:, above], away @ nearest]))
