from dataclasses import replace

import numpy as np
import pytest

import jaxmc
from jaxmc.solvers import PaperADMM
from tests.paper_data import problem

_, A, Y = problem(30, 12, 2, 5, seed=0, missing=0.4, noise=0.1)
SETTINGS = {"rank": 2, "lam": 0.5, "gamma": 0.2}


@pytest.fixture(scope="module")
def model():
    return jaxmc.fit(A, Y, **SETTINGS)


def test_the_residuals_match_their_dense_definitions():
    model = jaxmc.fit(A, Y, **SETTINGS, method="admm_paper", max_iter=3, tol=0)
    U, V, M, Z, Phi, Psi = (np.asarray(x, float) for x in (model.U, model.V, *model.state))
    outside, P1 = np.eye(30) - M @ M.T, Z @ np.linalg.pinv(Z)
    leading = np.linalg.eigh(0.5 * Y @ Y.T + (Phi @ Z.T + Z @ Phi.T) / 2)[1][:, -2:]
    P2, pull = leading @ leading.T, 2 * np.nan_to_num(A - U @ V.T)
    expected = {
        "projection_residual": outside @ Z,
        "copy_residual": Z - U,
        "dual_residual": P2 - P1 @ P2,
        "u_residual": 0.2 * U - pull @ V - Psi,
        "v_residual": 0.2 * V - pull.T @ U,
        "p_residual": outside @ (Phi + (Y - P1 @ Y) @ (np.linalg.pinv(Z) @ Y).T),
        "z_residual": outside @ Phi + Psi,
    }
    check = jaxmc.check_convergence(model, A, Y)
    for name, matrix in expected.items():
        assert getattr(check, name) == pytest.approx(np.linalg.norm(matrix), rel=1e-3, abs=1e-5)
    assert not check.first_order


def test_a_converged_fit_meets_the_theorem(model):
    check = jaxmc.check_convergence(model, A, Y)
    assert check.first_order is True
    assert check.eigenvector_condition is True


def test_small_primal_residuals_alone_do_not_pass():
    stiff = jaxmc.fit(A, Y, **SETTINGS, method=PaperADMM(rho1=1e5, rho2=1e5), tol=0)
    check = jaxmc.check_convergence(stiff, A, Y)
    assert check.feasibility < 1e-3
    assert not check.first_order


def test_the_eigenvector_condition_can_fail_at_an_optimum():
    unrelated, settings = np.random.default_rng(1).standard_normal(Y.shape), {"lam": 0.01}
    check = jaxmc.check_convergence(jaxmc.fit(A, unrelated, **SETTINGS | settings), A, unrelated)
    assert check.first_order
    assert not check.eigenvector_condition


def test_without_a_side_term_the_eigenvector_condition_is_empty():
    check = jaxmc.check_convergence(jaxmc.fit(A, Y, **SETTINGS | {"lam": 0}), A, Y)
    assert check.first_order
    assert check.dual_residual < 1e-6


@pytest.mark.thorough
def test_offsets_scaling_weights_and_gaps_are_part_of_the_problem():
    rng = np.random.default_rng(2)
    weighted = jaxmc.observe(10 * A + 50, weights=rng.uniform(0.5, 2, A.shape))
    gappy = np.where(rng.random(Y.shape) < 0.2, np.nan, Y)
    model = jaxmc.fit(weighted, gappy, **SETTINGS, offsets="both", standardize="both")
    assert jaxmc.check_convergence(model, weighted, gappy).first_order
    assert not jaxmc.check_convergence(model, 10 * A + 50, gappy).first_order
    shifted = replace(model, row_offsets=model.row_offsets + 0.1)
    assert jaxmc.check_convergence(shifted, weighted, gappy).offset_residual > 1


def test_a_model_without_duals_is_refused(model):
    with pytest.raises(ValueError, match='no dual variables.*method="admm"'):
        jaxmc.check_convergence(replace(model, state=None), A, Y)


@pytest.mark.parametrize(
    ("data", "message"),
    [((A, None), "Y has 0 columns"), ((A, Y[:, :3]), "Y has 3 columns"), ((A[:, :5], Y), "A has")],
)
def test_other_data_is_refused(model, data, message):
    with pytest.raises(ValueError, match=message):
        jaxmc.check_convergence(model, *data)
