"""The paper's statements about the objective, each held against `jaxmc.objective`."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmc
from jaxmc.linalg.decompositions import balance
from jaxmc.runtime.precision import precise
from property_tests.precision import limit, widened
from tests.helpers import D, K, M, N, sample

pytestmark = pytest.mark.usefixtures("widest")


def nearly(value):
    return pytest.approx(value, rel=limit(1e-6, 2e-5))


class Point:
    """A random problem, and a random X = UVᵀ of the given rank."""

    def __init__(self, seed, rank, lam, gamma):
        self.rng, self.rank, self.lam, self.gamma = np.random.default_rng(seed), rank, lam, gamma
        self.A, self.Y, _ = sample(seed + 1)
        self.U = self.normal(N, rank) @ self.normal(rank, K)
        self.V = self.normal(M, K)
        self.X = self.U @ self.V.T
        self.misfit = np.nansum((self.X - self.A) ** 2)
        left, values, right = np.linalg.svd(self.X)
        self.left, self.values, self.right = left[:, :rank], values[:rank], right[:rank].T

    def normal(self, *shape):
        return self.rng.standard_normal(shape)

    def objective(self, U=None, V=None):
        U, V = (self.U, self.V) if U is None else (U, V)
        return float(jaxmc.objective(U, V, self.A, self.Y, lam=self.lam, gamma=self.gamma))

    def with_alpha(self, alpha):
        """The objective before α is minimised out, without the norm."""
        return self.misfit + self.lam * np.sum((self.Y - self.X @ alpha) ** 2)

    def with_projection(self, P):
        return self.misfit + self.lam * np.trace(self.Y.T @ (np.eye(N) - P) @ self.Y)

    @property
    def alpha(self):
        return np.linalg.pinv(self.X.T @ self.X, rcond=1e-13) @ self.X.T @ self.Y

    @property
    def norm(self):
        return self.gamma * self.values.sum()


balanced = jax.jit(precise(balance))
weights = st.floats(0.01, 10)
points = st.builds(Point, st.integers(0, 2**16), st.integers(1, K), weights, weights)


@given(points)
def test_the_norm_is_the_worst_perturbation_of_bounded_spectral_norm(p):
    worst = p.gamma * p.left @ p.right.T
    assert p.with_alpha(p.alpha) + np.vdot(p.X, worst) == nearly(p.objective())
    for reach in (0.01, 1, 100):
        other = worst + reach * p.normal(N, M)
        other *= p.gamma / np.linalg.norm(other, 2)
        assert p.with_alpha(p.alpha) + np.vdot(p.X, other) < p.objective()


@given(points)
def test_the_least_squares_alpha_attains_the_objective_and_no_other_beats_it(p):
    assert p.with_alpha(p.alpha) + p.norm == nearly(p.objective())
    for reach in (limit(1e-3, 1e-2), 1):
        assert p.with_alpha(p.alpha + reach * p.normal(M, D)) + p.norm > p.objective()


def on_the_line(t):
    """The paper's example has no entries, so the one given here is fitted exactly."""
    x, A = np.array([[t], [t + 1.0]]), np.array([[t], [np.nan]])
    return float(jaxmc.objective(x, np.ones((1, 1)), A, np.ones((2, 1)), lam=1, gamma=1))


@given(st.floats(-10, 10))
def test_the_example_follows_the_papers_formula(t):
    square = 2 * t**2 + 2 * t + 1
    assert on_the_line(t) == nearly(2 - (2 * t + 1) ** 2 / square + square**0.5)


def test_the_example_is_neither_convex_nor_concave():
    f = on_the_line
    assert f(-0.5) > (f(-1) + f(0)) / 2
    assert f(-1) < f(-4) / 7 + 6 * f(-0.5) / 7


@given(points)
def test_the_objective_has_its_svd_form(p):
    assert p.with_projection(p.left @ p.left.T) + p.norm == nearly(p.objective())


@given(points)
def test_the_projection_reformulation_has_the_same_value(p):
    P = p.X @ np.linalg.pinv(p.X, rcond=1e-10)
    np.testing.assert_allclose(P @ P, P, atol=1e-8)
    np.testing.assert_allclose(P @ p.X, p.X, atol=1e-8)
    assert np.trace(P) == nearly(p.rank)
    assert p.with_projection(P) + p.norm == nearly(p.objective())


@given(points)
def test_the_factored_reformulation_is_an_upper_bound_that_balanced_factors_attain(p):
    def factored(U, V):
        return p.with_projection(p.left @ p.left.T) + p.gamma / 2 * (np.sum(U**2) + np.sum(V**2))

    root = np.sqrt(p.values)
    assert factored(p.left * root, p.right * root) == nearly(p.objective())
    assert factored(p.U, p.V) > p.objective()


@given(points)
def test_the_nuclear_norm_is_the_least_mean_square_of_the_factors(p):
    U, V = widened(balanced(p.U, p.V))
    np.testing.assert_allclose(U @ V.T, p.X, atol=limit(1e-9, 1e-5 * p.values[0]))
    assert (np.sum(U**2) + np.sum(V**2)) / 2 == nearly(p.values.sum())
    for reach in (0.01, 1):
        T = np.eye(K) + reach * p.normal(K, K)
        assert (np.sum((U @ T) ** 2) + np.sum(np.linalg.solve(T, V.T) ** 2)) / 2 > p.values.sum()


@given(points)
def test_the_objective_does_not_depend_on_the_basis_of_the_factors(p):
    T = np.linalg.qr(p.normal(K, K))[0] * np.logspace(-2, 2, K)
    assert p.objective(p.U @ T, p.V @ np.linalg.inv(T).T) == nearly(p.objective())
