"""No feasible point beats a lower bound."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmc
from tests.helpers import dense_objective

N, M, D, RANK = 8, 6, 3, 2


@pytest.mark.parametrize("method", ["dual", "sdp"])
@given(
    seed=st.integers(0, 2**32 - 1),
    lam=st.sampled_from([0.0, 0.01, 1.0, 10.0]),
    gamma=st.sampled_from([0.05, 0.5, 5.0, 100.0]),
    noise=st.sampled_from([0.0, 0.1, 1.0]),
    gaps=st.integers(0, 14),
)
def test_no_feasible_point_beats_the_bound(method, seed, lam, gamma, noise, gaps):
    if method == "sdp":
        pytest.importorskip("cvxpy")
    rng = np.random.default_rng(seed)
    truth = rng.standard_normal((N, RANK)), rng.standard_normal((M, RANK))
    A = truth[0] @ truth[1].T + noise * rng.standard_normal((N, M))
    Y = A @ rng.standard_normal((M, D)) + noise * rng.standard_normal((N, D))
    A.flat[rng.permutation(N * M)[:gaps]] = np.nan
    weights = rng.uniform(0.2, 3, A.shape)
    observed, settings = jaxmc.observe(A, weights), {"rank": RANK, "lam": lam, "gamma": gamma}

    bound = jaxmc.lower_bound(observed, Y, **settings, method=method)

    # The fit is the hard case: where the relaxation is tight, it meets the bound to five digits.
    model = jaxmc.fit(observed, Y, **settings, method="als")
    U, V = np.asarray(model.U, float), np.asarray(model.V, float)
    nearby = U + 1e-3 * rng.standard_normal(U.shape)
    for point in [(U, V), (nearby, V), (U, 0 * V), truth]:
        assert bound.value <= dense_objective(*point, A, Y, lam, gamma, weights)
    assert bound.value >= 0.99 * bound.side_term - 1e-6
