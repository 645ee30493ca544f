"""By default, two derivatives agree with differences, whatever the rank and the constraint."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st

import jaxmc
from jaxmc.constraints import PSD, Linear, NonNegative
from property_tests.precision import on_the_cpu_in_float64

N, RANK, STEP = 24, 3, 2e-3
SEEN = np.random.default_rng(0).random((N, N)) < 0.7
CASES = {
    "free": {"offsets": "both"},
    "huber": {"delta": 0.4},
    "signs": {"constraints": NonNegative()},
    "symmetric": {"constraints": PSD()},
    "totals": {"constraints": Linear(np.ones(N), 2.0 * N)},
}


def loss(x, data, case, **more):
    """Of log λ, log γ and a change in Y."""
    A, Y, change, truth, gamma = data
    lam, gamma = 0.3 * jnp.exp(x[0]), gamma * jnp.exp(x[1])
    model = jaxmc.fit(A, Y + x[2] * change, rank=RANK, lam=lam, gamma=gamma, **CASES[case], **more)
    value = jnp.mean((model.to_dense() - truth) ** 2)
    return value + 1e-3 * (model.objective + jnp.sum(model.U**2)), model


@partial(jax.jit, static_argnums=1)
def derivatives(data, case):
    slope = jax.grad(loss, has_aux=True)
    return *slope(jnp.zeros(3), data, case), jax.jacfwd(slope, has_aux=True)(
        jnp.zeros(3), data, case
    )[0]


@partial(jax.jit, static_argnums=2)
def exact(x, data, case, start):
    return loss(x, data, case, init=start, tol=1e-10, max_iter=4000)


def differences(data, case, model, direction, step):
    up, here, down = (float(exact(h * direction, data, case, model)[0]) for h in (step, 0, -step))
    return np.array([(up - down) / (2 * step), (up - 2 * here + down) / step**2])


@pytest.mark.parametrize(
    "case", ["free", *(pytest.param(x, marks=pytest.mark.thorough) for x in list(CASES)[1:])]
)
@settings(max_examples=settings().max_examples // 2, phases=[Phase.generate])
@given(seed=st.integers(0, 2**16), true_rank=st.sampled_from([RANK - 1, RANK, RANK + 2]))
def test_the_gradient_and_the_hessian_match_differences(case, seed, true_rank):
    rng = np.random.default_rng(seed)
    U, V = rng.gamma(0.6, 1.5, (2, N, true_rank))
    truth = U @ (U if case == "symmetric" else V).T
    A, Y = np.where(SEEN, rng.normal(truth, 0.3), np.nan), rng.normal(truth[:, :4], 0.5)
    data = A, Y, 0.3 * rng.normal(size=Y.shape), truth, rng.uniform(1, 6)
    slope, model, hessian = jax.device_get(derivatives(data, case))
    if case == "signs" and np.isnan(slope).any():
        assert "dependent" in jaxmc.check_derivative(model, A, Y).reason
        return
    direction = rng.normal(size=3)
    with on_the_cpu_in_float64():
        model = exact(np.zeros(3), data, case, model)[1]
        expected, wider = (differences(data, case, model, direction, h) for h in (STEP, 2 * STEP))
    sizes = np.linalg.norm(direction) ** np.array([1, 2]) * [
        np.linalg.norm(x) for x in (slope, hessian)
    ]
    assert np.isfinite(sizes).all()
    # Across a kink, where a cell meets δ or zero, the differences themselves disagree.
    assume((np.abs(wider - expected) < 2e-3 * sizes).all())
    found = np.array([slope @ direction, direction @ hessian @ direction])
    assert (np.abs(found - expected) < 1e-2 * sizes).all()
