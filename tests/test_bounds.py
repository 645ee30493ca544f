import sys

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxmc
from jaxmc.lowrank.bounds import dual, sdp
from tests.paper_data import problem

_, A, Y = problem(12, 8, 2, 4, seed=0, missing=0.3, noise=0.5)
A = A + 0.1 * np.random.default_rng(1).standard_normal(A.shape)
SETTINGS = {"rank": 2, "lam": 0.5, "gamma": 0.2}


@pytest.fixture
def cvxpy():
    return pytest.importorskip("cvxpy")


@pytest.mark.thorough
@pytest.mark.parametrize("m", [100, 1000])
def test_the_dual_bound_is_within_two_percent_on_the_papers_data(m):
    _, A, Y = problem(1000, m, 5, 150, seed=0, missing=0.9, noise=2)
    settings = {"rank": 5, "lam": 0.01, "gamma": 0.2}
    bound = jaxmc.lower_bound(A, Y, **settings)
    model = jaxmc.fit(A, Y, method="als", **settings)
    assert 0 < bound.gap(model.objective) < 0.02
    assert bound.failure_probability == 0


@pytest.mark.parametrize("method", ["dual", "sdp"])
@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_both_bounds_reach_the_known_optimum_of_a_full_matrix(method, scale, cvxpy):
    full = np.nan_to_num(A)[:, :2] @ np.ones((2, 8)) + np.outer(np.arange(12), np.arange(8)) / 20
    values = np.linalg.svdvals(full)
    kept = np.maximum(values - 0.1, 0)
    optimum = (np.sum((values - kept) ** 2) + 0.2 * kept.sum()) * scale**2
    bound = jaxmc.lower_bound(scale * full, rank=2, gamma=0.2 * scale, method=method)
    assert 0.995 * optimum < bound.value <= optimum


def test_the_sdp_lies_between_the_dual_bound_and_the_fit(cvxpy):
    weak, strong = (jaxmc.lower_bound(A, Y, **SETTINGS, method=m) for m in ("dual", "sdp"))
    assert weak.side_term == pytest.approx(0.5 * np.sum(np.linalg.svdvals(Y)[2:] ** 2), rel=1e-5)
    assert weak.side_term < weak.value <= strong.value * (1 + 1e-5)
    assert strong.value < jaxmc.fit(A, Y, method="als", **SETTINGS).objective
    # Only the fit of a higher rank gets this close on noisy data.
    assert weak.value > 0.97 * strong.value


@pytest.mark.parametrize("method", ["dual", "sdp"])
def test_doubling_the_weights_and_penalties_doubles_the_bound(method, cvxpy):
    weighted = jaxmc.observe(A, weights=np.full(A.shape, 2.0))
    doubled = jaxmc.lower_bound(weighted, Y, rank=2, lam=1, gamma=0.4, method=method)
    plain = jaxmc.lower_bound(A, Y, **SETTINGS, method=method)
    assert doubled.value == pytest.approx(2 * plain.value, rel=1e-3)


@pytest.mark.parametrize("method", ["dual", "sdp"])
def test_a_matrix_of_zeros_leaves_the_side_term(method, cvxpy):
    bound = jaxmc.lower_bound(0 * A, Y, **SETTINGS, method=method)
    assert bound.value == pytest.approx(bound.side_term, rel=1e-3)


@pytest.mark.parametrize("diagonal", [np.ones(400), np.linspace(0, 1, 400), np.eye(400)[0]])
def test_the_iterative_spectral_norm_is_just_above_the_true_one(diagonal, monkeypatch):
    monkeypatch.setattr(dual, "EXACT_UP_TO", 10)
    norm, chance = dual.spectral_norm_bound(scipy.sparse.diags_array(3 * diagonal).tocsr(), seed=0)
    assert 3 < norm < 3.02
    assert chance == 1e-12


def test_a_large_sdp_is_refused_with_a_pointer_to_the_dual_bound():
    with pytest.raises(ValueError, match='up to 100, but A is 60 × 41.*method="dual"'):
        jaxmc.lower_bound(np.ones((60, 41)), rank=2, gamma=1, method="sdp")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "SCS", "max_iters": 5}, "status|failed"),
        ({"solver": "OSQP"}, "failed"),
    ],
)
def test_a_failed_solve_is_not_returned(options, message, monkeypatch, cvxpy):
    monkeypatch.setattr(sdp, "_ATTEMPTS", [options])
    with pytest.raises(RuntimeError, match=message):
        jaxmc.lower_bound(A, Y, **SETTINGS, method="sdp")


def test_a_value_that_the_multipliers_do_not_prove_is_not_returned(monkeypatch, cvxpy):
    solve = sdp._solve

    def overclaim(*args):
        value, *multipliers = solve(*args)
        return 1.01 * value, *multipliers

    monkeypatch.setattr(sdp, "_solve", overclaim)
    with pytest.raises(RuntimeError, match="inaccurate"):
        jaxmc.lower_bound(A, Y, **SETTINGS, method="sdp")


def test_without_cvxpy_the_error_names_the_package(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(ImportError, match="pip install cvxpy"):
        jaxmc.lower_bound(A, Y, **SETTINGS, method="sdp")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": "exact"}, "method must be"),
        ({"lam": None}, "lam is None"),
        ({"gamma": 0}, "gamma must be"),
        ({"rank": 9}, "rank is 9"),
        ({"Y": np.where(np.eye(12, 4), np.nan, Y)}, "Y has 4 gaps"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxmc.lower_bound(A, **{"Y": Y} | SETTINGS | change)


def test_tracing_is_refused():
    with pytest.raises(TypeError, match="not under jit"):
        jax.jit(lambda gamma: jaxmc.lower_bound(A, rank=2, gamma=gamma).value)(1.0)
