"""How derivatives combine with JAX, and how they fail. Their accuracy is a property test."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc.lowrank.derivatives import curvature
from tests.helpers import fit, sample

A, Y, TRUTH = sample()
OBSERVED = jaxmc.observe(A)


def error(model):
    return jnp.sum((model.to_dense() - TRUTH) ** 2)


def loss(gamma, tol=1e-4, **more):
    return error(fit(OBSERVED, Y, gamma=gamma, tol=tol, method="als", **more))


def difference(gamma):
    return float(loss(1.05 * gamma, 1e-5) - loss(0.95 * gamma, 1e-5)) / (0.1 * gamma)


@pytest.mark.thorough
def test_plain_grad_matches_differences_at_any_tol_and_is_nan_if_the_fit_is_cut_short():
    for tol in 1e-4, 0.5:
        assert jax.grad(loss)(1.0, tol) == pytest.approx(difference(1.0), rel=1e-2)
    assert np.isnan(jax.grad(loss)(1.0, max_iter=1))


@pytest.mark.thorough
def test_forward_mode_under_jit_and_vmap_matches_differences_and_a_bad_gamma_spoils_only_itself():
    found = jax.jit(jax.vmap(jax.jacfwd(loss)))(np.float32([0.5, 3, -1]))
    np.testing.assert_allclose(found, [difference(0.5), difference(3.0), np.nan], rtol=2e-2)


@pytest.mark.parametrize("outer", [jax.grad, jax.jacfwd])
def test_third_derivatives_are_refused(outer):
    with pytest.raises(NotImplementedError, match="first and second derivatives only"):
        jax.eval_shape(outer(jax.hessian(loss)), 1.0)


@pytest.mark.thorough
@pytest.mark.parametrize("outer", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize("inner", [jax.grad, jax.jacfwd])
def test_each_mode_over_each_gives_a_batch_of_second_derivatives(outer, inner):
    at = np.float32([0.5, 2])
    slope = jax.jit(jax.vmap(jax.grad(loss)))
    expected = (slope(1.02 * at) - slope(0.98 * at)) / (0.04 * at)
    np.testing.assert_allclose(jax.jit(jax.vmap(outer(inner(loss))))(at), expected, rtol=1e-2)


@pytest.mark.thorough
@pytest.mark.parametrize("chosen", [None, error])
def test_check_reports_a_solve_that_converged(chosen):
    check = jaxmc.check_derivative(fit(A, Y), A, Y, chosen)
    assert check.ok is True and 0 < check.residual < 1e-3 and 0 < check.steps < 200


def test_check_names_a_fit_that_has_not_converged():
    check = jaxmc.check_derivative(fit(A, Y, max_iter=1, tol=0), A, Y)
    assert not check.ok and "has not converged" in check.reason and check.steps == 0


def test_check_names_a_loss_without_a_gradient():
    check = jaxmc.check_derivative(fit(A, Y), A, Y, lambda model: jnp.sqrt(0 * error(model)))
    assert not check.ok and "loss" in check.reason


@pytest.mark.thorough
def test_check_names_a_saddle():
    """The second to fifth singular pairs of a full matrix are stationary, but no minimum. They lie
    along the axes here, since rounding would let the sharpening slide off any other such point."""
    full = np.eye(*A.shape) * np.pad([9.0, 7, 6, 5, 4], (0, A.shape[1] - 5))
    start = fit(full, Y, lam=0, tol=1e-6)
    U, V = (
        np.float32(np.eye(size, 4, -1) * np.sqrt(full.diagonal()[1:5] - 0.25)) for size in A.shape
    )
    saddle = fit(full, Y, lam=0, init=replace(start, U=U, V=V), max_iter=1, tol=0)
    assert saddle.history.stationarity[0] < curvature.NEAR_OPTIMUM
    check = jaxmc.check_derivative(saddle, full, Y)
    assert not check.ok and "saddle" in check.reason


@pytest.mark.parametrize("data", [(2 * A, Y), (A, None), (A[1:], Y[1:])])
def test_check_refuses_other_data(data):
    with pytest.raises(ValueError, match="not the data that the model was fitted to"):
        jaxmc.check_derivative(fit(A, Y), *data)
