"""What holds for whole fits, whatever the data."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import K, M, N, dense_objective, distance, fit, sample

seeds = st.integers(0, 2**16)
exponents = st.floats(-2, 1)


@given(seed=seeds, rank=st.integers(1, 2 * K), lam=exponents, gamma=exponents)
def test_als_never_goes_up(seed, rank, lam, gamma):
    (A, Y, _), lam, gamma = sample(seed, rank=rank, noise=0.3), 10**lam, 10**gamma
    model = fit(A, Y, lam=lam, gamma=gamma, method="als", max_iter=60, tol=0)
    path = np.asarray(model.history.objective)
    assert (np.diff(path) <= 1e-5 * path[:-1]).all()
    assert path[-1] == pytest.approx(dense_objective(model.U, model.V, A, Y, lam, gamma), rel=1e-4)


@pytest.mark.parametrize("method", ["admm", "als", "admm_paper"])
@given(seed=seeds)
def test_permuting_the_data_and_the_start_permutes_the_answer(method, seed):
    (A, Y, _), rng = sample(seed), np.random.default_rng(seed)
    rows, cols = rng.permutation(N), rng.permutation(M)
    start = fit(A, Y, method="als", gamma=3, max_iter=60, tol=0)
    moved = replace(start, U=np.asarray(start.U)[rows], V=np.asarray(start.V)[cols])
    options = {"method": method, "max_iter": 60 if method != "admm_paper" else 5, "tol": 0}
    plain = np.asarray(fit(A, Y, init=start, **options).to_dense())
    permuted = fit(A[rows][:, cols], Y[rows], init=moved, **options).to_dense()
    assert distance(permuted, plain[rows][:, cols]) < 1e-3


@given(seed=seeds, exponent=st.floats(-6, 6))
def test_a_change_of_units_changes_only_the_units_of_the_answer(seed, exponent):
    (A, Y, _), unit = sample(seed), 10**exponent
    scaled = fit(unit * A, unit * Y, gamma=0.5 * unit)
    assert distance(scaled.to_dense() / unit, fit(A, Y).to_dense()) < 2e-3
