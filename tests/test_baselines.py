from dataclasses import replace

import jax
import numpy as np
import optax
import pytest

import jaxmc
from jaxmc.solvers import FastImpute, IterativeSVD, ScaledGD, SoftImpute
from tests.paper_data import problem

TRUTH, A, Y = problem(24, 9, 2, 3, seed=0, missing=0.3, noise=0.3)
NOISY = A + 0.1 * np.random.default_rng(1).standard_normal(A.shape)


def fit(method, A=A, Y=Y, **options):
    return jaxmc.fit(A, Y, method=method, **{"rank": 4, "lam": 0.1, "gamma": 0.5} | options)


def error(model, truth):
    return np.sum((model.to_dense() - truth) ** 2) / np.sum(truth**2)


def dense_imputation(shrink, iterations):
    X = np.zeros_like(NOISY)
    for t in range(iterations):
        left, values, right = np.linalg.svd(np.where(np.isnan(NOISY), X, NOISY))
        X = left[:, :4] * shrink(values[:4], t) @ right[:4]
    return X


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("method", "limit"),
    [
        ("scaled_gd", 0.01),
        ("fast_impute", 1.1 * 0.058),
        ("fast_impute_side", 1.1 * 0.005),
        ("soft_impute", 1.1 * 0.049),
        ("iterative_svd", 1.1 * 0.126),
    ],
)
def test_defaults_converge_to_the_error_in_the_paper_or_less(method, limit):
    errors = []
    for seed in range(3):
        truth, A, Y = problem(1000, 100, 5, 150, seed, missing=0.9, noise=2)
        model = fit(method, A, Y, rank=5, lam=0.01, gamma=0.2)
        assert model.converged
        assert model.history.objective[-1] == pytest.approx(float(model.objective), rel=1e-4)
        errors.append(error(model, truth))
    assert np.mean(errors) < limit


def test_soft_impute_solves_its_convex_problem():
    cp = pytest.importorskip("cvxpy")
    X, seen = cp.Variable(A.shape), ~np.isnan(A)
    cost = cp.sum_squares(X[seen] - NOISY[seen]) + 1.5 * cp.normNuc(X)
    cp.Problem(cp.Minimize(cost)).solve(solver="SCS", eps=1e-8)
    assert np.linalg.matrix_rank(X.value, tol=1e-4) < 4
    np.testing.assert_allclose(fit("soft_impute", NOISY, gamma=1.5).to_dense(), X.value, atol=2e-3)


def test_published_soft_impute_is_the_dense_iteration():
    tau = np.linalg.norm(np.nan_to_num(NOISY), 2) / 50
    expected = dense_imputation(lambda values, _: np.maximum(values - tau, 0), 12)
    model = fit(SoftImpute.published(), NOISY, max_iter=12, tol=0)
    np.testing.assert_allclose(model.to_dense(), expected, atol=1e-4)


def test_published_iterative_svd_is_the_dense_iteration_with_a_doubling_rank():
    for iterations in (2, 12):
        expected = dense_imputation(lambda values, t: values * (np.arange(4) < 2**t), iterations)
        model = fit(IterativeSVD.published(), NOISY, max_iter=iterations, tol=0)
        np.testing.assert_allclose(model.to_dense(), expected, atol=1e-4)


def test_published_scaled_gd_takes_the_step_of_the_paper():
    left, values, right = np.linalg.svd(np.nan_to_num(A), full_matrices=False)
    U, V = left[:, :4] * values[:4] ** 0.5, right[:4].T * values[:4] ** 0.5
    pull, B = 2 * np.nan_to_num(A - U @ V.T), np.linalg.lstsq(U, Y)[0]
    in_u, in_v = 0.5 * U - pull @ V - 0.2 * (Y - U @ B) @ B.T, 0.5 * V - pull.T @ U
    step = 0.1 / values[0] / values[:4]
    model = fit(ScaledGD.published(), max_iter=1, tol=0)
    np.testing.assert_allclose(model.to_dense(), (U - step * in_u) @ (V - step * in_v).T, atol=1e-4)


@pytest.mark.thorough
def test_published_fast_impute_learns_from_sampled_gradients():
    model = fit(FastImpute.published(side=True))
    assert model.iterations == 50
    assert not model.converged
    assert error(model, TRUTH) < 0.1


@pytest.mark.thorough
@pytest.mark.parametrize("gamma", [0.5, 2.0, 1000.0])
def test_scaled_gd_descends_and_converges_when_singular_values_vanish(gamma):
    model = fit("scaled_gd", NOISY, gamma=gamma)
    assert model.converged
    assert np.diff(model.history.objective).max() <= 1e-5 * model.objective
    if gamma == 1000:
        assert model.objective == pytest.approx(np.nansum(NOISY**2), rel=1e-4)


@pytest.mark.thorough
def test_fast_impute_side_stays_in_the_range_of_a_narrow_y():
    X = np.asarray(fit("fast_impute_side").to_dense(), float)
    np.testing.assert_allclose(Y @ np.linalg.lstsq(Y, X)[0], X, atol=1e-4)


@pytest.mark.parametrize("method", ["scaled_gd", "fast_impute_side", "soft_impute"])
class TestDefaults:
    @pytest.mark.parametrize("scale", [1e-6, 1e6])
    def test_the_answer_scales_with_the_data(self, method, scale):
        scaled = fit(method, scale * A, scale * Y, gamma=0.5 * scale)
        assert scaled.converged
        np.testing.assert_allclose(scaled.to_dense() / scale, fit(method).to_dense(), atol=0.02)

    @pytest.mark.parametrize("value", [0.0, 3.0])
    def test_equal_values_are_recovered(self, method, value):
        model = fit(method, 0 * A + value, np.ones_like(Y))
        assert model.converged
        np.testing.assert_allclose(model.to_dense(), value, atol=0.15)

    def test_a_start_at_the_answer_stops_at_once(self, method):
        cold = fit(method, NOISY)
        warm = fit(method, NOISY, init=cold)
        assert warm.iterations < cold.iterations / 2
        np.testing.assert_allclose(warm.to_dense(), cold.to_dense(), atol=0.01)


@pytest.mark.thorough
def test_another_optimizer_takes_another_path_to_the_same_objective():
    default, other = fit("scaled_gd"), fit(ScaledGD(optimizer=optax.adam(0.05)))
    assert other.objective == pytest.approx(float(default.objective), rel=1e-3)
    assert abs(other.history.objective[1] / default.history.objective[1] - 1) > 1e-3


@pytest.mark.parametrize("solver", [ScaledGD(), FastImpute(), SoftImpute()])
def test_no_array_has_the_size_of_the_matrix(solver):
    n, m = 3001, 2003
    A = jaxmc.Observed.from_triplets(np.arange(n), np.arange(n) % m, np.ones(n), (n, m))
    program = str(jax.make_jaxpr(lambda A: fit(solver, A, np.ones((n, 2))).U)(A))
    assert f"[{n},4]" in program
    assert not any(f"[{a},{b}]" in program for a in (n, m) for b in (n, m, n + 1, m + 1))


def test_solvers_say_what_shapes_their_answer():
    assert (FastImpute().name, FastImpute().uses_side) == ("fast_impute", False)
    assert FastImpute.published(side=True).name == "fast_impute_side"
    assert SoftImpute().penalties == ("gamma",)
    assert SoftImpute.published().penalties == IterativeSVD().penalties == ()


def test_fast_impute_side_needs_y():
    with pytest.raises(ValueError, match="Y is None"):
        fit("fast_impute_side", Y=None)


@pytest.mark.parametrize(
    ("solver", "name", "value"),
    [
        (ScaledGD(), "step_size", 0),
        (ScaledGD(), "optimizer", optax.adam),
        (FastImpute(), "angle", -1),
        (FastImpute(), "ridge", 0),
        (FastImpute(), "sample", True),
        (SoftImpute(), "threshold", float("nan")),
        (IterativeSVD(), "power_steps", 0),
    ],
)
def test_a_bad_setting_is_named(solver, name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        replace(solver, **{name: value})


@pytest.mark.thorough
@pytest.mark.parametrize("kind", [ScaledGD, FastImpute])
def test_an_optimizer_with_its_own_line_search_is_accepted(kind):
    assert jax.eval_shape(lambda: fit(kind(optimizer=optax.lbfgs())).U).shape == (24, 4)
