"""`admm_paper` beside a dense Algorithm 1, and which steps of `admm` are ADMM's own."""

from dataclasses import replace

import numpy as np
import pytest

from jaxmc.solvers import PaperADMM
from tests.helpers import SETTINGS, K, M, N, distance, fit, sample

A, Y, _ = sample()


def algorithm_1(lam, gamma, rank, rho1, rho2):
    """Yields U, V, P, Z, Φ and Ψ after each iteration."""
    W, filled, eye = ~np.isnan(A), np.nan_to_num(A), np.eye(N)

    def ridge(W, A, other, penalty, linear):
        grams = 2 * np.einsum("ij,ja,jb->iab", W, other, other) + penalty * np.eye(rank)
        return np.linalg.solve(grams, (2 * A @ other + linear)[..., None])[..., 0]

    L, values, R = np.linalg.svd(filled)
    root = np.sqrt(values[:rank]) * np.sign(L[:, :rank].sum(axis=0))
    Z, V = L[:, :rank] * root, R[:rank].T * root
    Phi = Psi = np.ones((N, rank))
    while True:
        U = ridge(W, filled, V, gamma + rho2, Psi + rho2 * Z)
        C = lam * Y @ Y.T + rho1 / 2 * Z @ Z.T + (Phi @ Z.T + Z @ Phi.T) / 2
        leading = np.linalg.eigh(C)[1][:, -rank:]
        P = leading @ leading.T
        V = ridge(W.T, filled.T, U, gamma, np.zeros((M, rank)))
        Z = np.linalg.solve(rho1 * (eye - P) + rho2 * eye, rho2 * U - (eye - P) @ Phi - Psi)
        Phi, Psi = Phi + rho1 * (eye - P) @ Z, Psi + rho2 * (Z - U)
        yield U, V, P, Z, Phi, Psi


@pytest.mark.parametrize(
    "rho", [(10.0, 10.0), pytest.param((3.0, 7.0), marks=pytest.mark.thorough)]
)
def test_each_iterate_is_that_of_algorithm_1(rho):
    """The first depends on every part of the start."""
    method, dense = (
        PaperADMM(rho1=rho[0], rho2=rho[1]),
        algorithm_1(**SETTINGS, rho1=rho[0], rho2=rho[1]),
    )
    for count in range(1, 9):
        model = fit(A, Y, method=method, max_iter=count, tol=0)
        basis, *others = map(np.asarray, model.state)
        for found, expected in zip(
            (model.U, model.V, basis @ basis.T, *others), next(dense), strict=True
        ):
            assert distance(found, expected) < 1e-3
    assert model.U.shape == (N, K) and model.history.admm_step.all()


@pytest.mark.thorough
def test_history_tells_admm_steps_from_plain_ones():
    gaps = np.where(np.eye(*Y.shape), np.nan, Y)
    assert fit(A, Y, max_iter=4, tol=0).history.admm_step.all()
    for plain in (fit(A, gaps), fit(A), fit(A, Y, method="als")):
        assert plain.history.admm_step.shape == (3000,) and not plain.history.admm_step.any()


@pytest.mark.parametrize("size", [0.01, 1, 10])
def test_from_a_poor_start_admm_keeps_up_with_als_by_its_own_steps(size):
    rng, steps = np.random.default_rng(0), {"max_iter": 6, "tol": 0, "lam": 10.0}
    U, V = (rng.normal(0, size, (lines, K)).astype(np.float32) for lines in (N, M))
    init = replace(fit(A, Y, method="als"), U=U, V=V)
    admm, als = (fit(A, Y, init=init, method=name, **steps) for name in ("admm", "als"))
    assert admm.objective < 1.5 * als.objective and admm.history.admm_step.sum() >= 5
