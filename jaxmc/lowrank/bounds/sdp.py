"""The paper's semidefinite relaxation.

    minimise    Σ_Ω w (X − A)² + λ tr Yᵀ(I − P)Y + γ/2 (tr W₁ + tr W₂)
    subject to  I ⪰ P,  tr P ≤ k,  [[P, X/M], [Xᵀ/M, I]] ⪰ 0,  [[W₁, X], [Xᵀ, W₂]] ⪰ 0

A solver's optimal value can lie on either side of the true one. The bound is therefore the dual
function at the solver's multipliers, which holds however inexact they are.

The limit M on ‖X‖₂ is (a fit's objective − the least side term) / γ, which is below the paper's.
"""

import warnings

import numpy as np
from numpy.typing import NDArray

from jaxmc.lowrank.bounds.host import EPSILON, HostProblem

MAX_SIZE = 100  # of n + m
ACCURACY = 1e-3  # how far the proven value may lie below the solver's, relative to it
# An interior-point solver is the more reliable, but its work grows as (n + m)⁶.
_INTERIOR_UP_TO = 40
_ATTEMPTS: list[dict[str, object]] = [
    {"solver": "CLARABEL"},
    {"solver": "SCS", "eps": 1e-6, "max_iters": 10_000},
    {"solver": "SCS", "eps": 1e-7, "max_iters": 10_000},
]
_ADVICE = 'Use method="dual", which works at any size and needs no solver.'


def check_available(shape: tuple[int, int]) -> None:
    if sum(shape) > MAX_SIZE:
        raise ValueError(
            f'method="sdp" takes n + m up to {MAX_SIZE}, but A is {shape[0]:,} × {shape[1]:,}. '
            + _ADVICE
        )
    try:
        import cvxpy  # noqa: F401
    except ImportError as error:
        raise ImportError(f'method="sdp" needs CVXPY: pip install cvxpy. {_ADVICE}') from error


def sdp_bound(host: HostProblem, U: NDArray, V: NDArray) -> float:
    """The relaxation's value. The objective at U and V limits the norm of an optimal X."""
    known = min(host.completion_cost(U, V) + host.side_cost(U), host.energy)
    if known == 0:
        return 0.0
    radius = ((1 + 1e-6) * known - host.side_tail()) / host.gamma
    # In these units the objective is about one and every block is at most one, which SCS needs.
    unit = max(radius, float(np.sqrt(np.mean(host.values**2))))
    host = host._replace(
        values=host.values / unit,
        weights=host.weights * unit**2 / known,
        lam=host.lam / known,
        gamma=host.gamma * unit / known,
    )
    for options in _ATTEMPTS if sum(host.shape) <= _INTERIOR_UP_TO else _ATTEMPTS[1:]:
        try:
            return known * _proven(host, radius / unit, options)
        except RuntimeError as error:
            failure = error
    raise RuntimeError(f"The SDP solver {failure}. {_ADVICE}") from failure


def _proven(host: HostProblem, radius: float, options: dict[str, object]) -> float:
    claimed, *multipliers = _solve(host, radius, options)
    proven = _dual_function(host, radius, *multipliers)
    if not claimed - proven <= ACCURACY * max(claimed, ACCURACY):
        share = (claimed - proven) / max(claimed, ACCURACY)
        raise RuntimeError(f"was inaccurate: it claims {share:.2%} more than its multipliers prove")
    return proven


def _solve(
    host: HostProblem, radius: float, options: dict[str, object]
) -> tuple[float, NDArray, NDArray]:
    """The optimal value, and the multipliers of the two block constraints."""
    import cvxpy as cp

    n, m = host.shape
    W, P = cp.Variable((n + m, n + m), symmetric=True), cp.Variable((n, n), symmetric=True)
    X, rest = W[:n, n:], np.eye(n) - P
    misfit = cp.multiply(np.sqrt(host.weights), X[host.rows, host.cols] - host.values)
    side = cp.sum(cp.multiply(host.lam * host.Y @ host.Y.T, rest))
    blocks = [cp.bmat([[P, X / radius], [X.T / radius, np.eye(m)]]) >> 0, W >> 0]
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(misfit) + side + host.gamma / 2 * cp.trace(W)),
        [*blocks, rest >> 0, cp.trace(P) <= host.rank],
    )
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # the status says it
            problem.solve(**options)
    except cp.SolverError as error:
        raise RuntimeError(f"failed ({error})") from error
    if problem.status != cp.OPTIMAL:
        raise RuntimeError(f'ended with status "{problem.status}"')
    return float(np.asarray(problem.value)), blocks[0].dual_value, blocks[1].dual_value


def _dual_function(host: HostProblem, radius: float, S: NDArray, T: NDArray) -> float:
    """The least value of the Lagrangian, after making the multipliers feasible.

    For S ⪰ 0, H = −2S₁₂ / M and D on Ω with ‖D − H‖₂ ≤ γ, that is
    ⟨D, A⟩ − Σ D² / 4w + λ ‖Y‖² − tr S₂₂ − the k largest eigenvalues of λYYᵀ + S₁₁.
    """
    n, rounding = host.shape[0], 8 * EPSILON * len(S)
    values, vectors = np.linalg.eigh((S + S.T) / 2)
    S = vectors * (np.maximum(values, 0) + rounding * np.abs(values).max()) @ vectors.T
    H = -2 * S[:n, n:] / radius
    D = (H - T[:n, n:] - T[n:, :n].T)[host.rows, host.cols]
    norm = np.linalg.norm(host.sparse(D).toarray() - H, 2) + rounding * np.linalg.norm(H)
    scale = host.gamma / max(host.gamma, norm * (1 + rounding))
    linear, quadratic = host.conjugate(scale * D)
    spectrum = np.linalg.eigvalsh(host.lam * host.Y @ host.Y.T + scale * S[:n, :n])
    side = spectrum[: n - host.rank].sum() - scale * np.trace(S) - rounding * spectrum.sum()
    return float(linear - quadratic + side)
