"""The paper's problem at 1000 × 100, k = 5, d = 150, in float32."""

import numpy as np
import pytest

import jaxmc
from jaxmc.experiments import relative_error, synthetic
from tests.helpers import dense_objective

PAPER = {"rank": 5, "lam": 0.01, "gamma": 0.2}
PROBLEMS = [synthetic(1000, 100, 5, 150, seed) for seed in range(5)]


def dense_als(problem, lam, gamma, iterations=40):
    """Plain block descent in float64, from the true factors."""
    entries = problem.A.tocoo()
    A = np.full(entries.shape, np.nan)
    A[entries.coords] = entries.data
    seen, known, Y, U, V = 1.0 - np.isnan(A), np.nan_to_num(A), problem.Y, problem.U, problem.V

    def ridge(seen, other, penalty, rhs):
        grams = np.tensordot(seen, other[:, :, None] * other[:, None, :], 1)
        return np.linalg.solve(grams + penalty + gamma / 2 * np.eye(5), rhs[..., None])[..., 0]

    for _ in range(iterations):
        B = np.linalg.pinv(U) @ Y
        U = ridge(seen, V, lam * B @ B.T, known @ V + lam * Y @ B.T)
        V = ridge(seen.T, U, 0, known.T @ U)
        basis, triangle = np.linalg.qr(U)
        left, values, right = np.linalg.svd(triangle @ V.T, full_matrices=False)
        U, V = basis @ left * np.sqrt(values), right.T * np.sqrt(values)
    return dense_objective(U, V, A, Y, lam, gamma)


@pytest.mark.filterwarnings("ignore::jaxmc.ConvergenceWarning")
def test_algorithm_1_reproduces_the_papers_table():
    models = [jaxmc.fit(p.A, p.Y, method="admm_paper", **PAPER) for p in PROBLEMS]
    assert np.mean([model.objective for model in models]) == pytest.approx(6046, rel=0.04)
    assert np.mean(list(map(relative_error, models, PROBLEMS))) == pytest.approx(0.003, rel=0.3)


@pytest.mark.thorough
@pytest.mark.parametrize("problem", PROBLEMS)
def test_the_default_converges_to_the_optimum(problem):
    model = jaxmc.fit(problem.A, problem.Y, **PAPER)
    assert model.converged
    assert model.objective == pytest.approx(dense_als(problem, 0.01, 0.2), rel=2e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("problem", PROBLEMS)
def test_small_penalties_recover_the_matrix(problem):
    model = jaxmc.fit(problem.A, problem.Y, rank=5, lam=1e-5, gamma=2e-4)
    assert relative_error(model, problem) < 3e-4


@pytest.mark.thorough
def test_the_start_misses_no_direction_of_a_wide_matrix():
    problem = synthetic(300, 2000, 5, 150, seed=0, missing=0.7)
    model = jaxmc.fit(problem.A, problem.Y, **PAPER)
    assert model.history.objective[1] < 1.05 * model.objective
