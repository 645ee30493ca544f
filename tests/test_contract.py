"""What every method in `jaxmc.solvers.METHODS` promises."""

import jax
import numpy as np
import pytest

import jaxmc
from jaxmc.solvers import METHODS
from tests.helpers import K, M, N, compilations, dense_objective, distance, fit, sample

A, Y, TRUTH = sample()
pytestmark = pytest.mark.filterwarnings("ignore::jaxmc.ConvergenceWarning")  # the paper's stops
COSTLY = [name for name in METHODS if name not in ("admm", "soft_impute")]


@pytest.fixture(params=METHODS)
def method(request):
    return request.param


def test_it_completes_the_matrix_and_reports_the_shared_objective(method):
    model = fit(A, Y, method=method)
    assert (model.U.shape, model.V.shape, model.U.dtype) == ((N, K), (M, K), np.float32)
    assert model.converged or method == "admm_paper"
    assert distance(model.to_dense(), TRUTH) < (0.5 if method == "admm_paper" else 0.2)
    expected = dense_objective(model.U, model.V, A, Y, 0.1, 0.5)
    assert model.objective == pytest.approx(expected, rel=1e-4)
    assert model.objective >= fit(A, Y).objective * (1 - 1e-4)


def test_history_holds_each_iteration_and_zero_tol_runs_them_all(method):
    short, long = (fit(A, Y, method=method, max_iter=count, tol=0) for count in (4, 60))
    assert (short.iterations, long.iterations) == (4, 60)
    for early, late in zip(short.history, long.history, strict=True):
        assert late.shape == (60,) and np.isfinite(late).all()
        np.testing.assert_array_equal(early, np.asarray(late)[:4])
    assert short.history.objective[-1] == pytest.approx(float(short.objective), rel=1e-3)


def test_a_fit_that_stops_short_warns(method):
    with pytest.warns(jaxmc.ConvergenceWarning, match="max_iter"):
        assert not fit(A, Y, method=method, max_iter=4, tol=1e-12).converged


def test_the_same_seed_and_the_models_settings_repeat_the_fit(method):
    model = fit(A, Y, method=method, seed=3)
    again = jaxmc.fit(A, Y, **model.settings)
    jax.tree.map(np.testing.assert_array_equal, model, again)


def test_new_penalties_and_values_compile_nothing(method):
    first = fit(A, Y, method=method)
    with compilations() as compiled:
        second = fit(2 * A, Y + 1, method=method, lam=1, gamma=np.float64(2), tol=1e-3, seed=1)
    assert not compiled
    assert second.objective > first.objective
    with compilations() as compiled:  # the counter does count
        jax.jit(lambda: 0)()
    assert compiled


@pytest.mark.parametrize(
    "method", [pytest.param(x, marks=[pytest.mark.thorough] * (x in COSTLY)) for x in METHODS]
)
def test_jit_and_vmap_give_the_plain_fits(method):
    def dense(observed, Y, lam, gamma):
        return fit(observed, Y, method=method, lam=lam, gamma=gamma).to_dense()

    lams, gammas = np.float32([0.1, 0.3]), np.float32([0.5, 2])
    batch = jax.jit(jax.vmap(dense, (None, None, 0, 0)))(jaxmc.observe(A), Y, lams, gammas)
    for found, lam, gamma in zip(np.asarray(batch), lams, gammas, strict=True):
        assert distance(found, dense(A, Y, lam, gamma)) < 5e-3


def test_it_survives_saving(method, tmp_path):
    model = fit(A, Y, method=method)
    model.save(tmp_path / "model.npz")
    loaded = jaxmc.load(tmp_path / "model.npz")
    assert loaded.settings == model.settings
    jax.tree.map(np.testing.assert_array_equal, loaded, model)


def test_it_has_a_derivative_or_says_that_it_has_none(method):
    check = jaxmc.check_derivative(fit(A, Y, method=method), A, Y)
    assert check.ok == (method in ("admm", "als"))
    if not check.ok:
        assert method in check.reason and "no derivative" in check.reason
        with pytest.raises(NotImplementedError, match="no derivative"):
            jax.grad(lambda gamma: fit(A, Y, method=method, gamma=gamma).objective)(0.5)
