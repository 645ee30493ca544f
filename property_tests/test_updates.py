"""Each ADMM update does to the augmented Lagrangian what its proposition says."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmc
from jaxmc import solvers
from property_tests.precision import limit, reference
from tests.helpers import D, K, M, N, sample

pytestmark = pytest.mark.usefixtures("widest")

update_u, update_v, update_p, update_z, update_duals = (
    jax.jit(getattr(solvers, f"update_{name}")) for name in ("u", "v", "p", "z", "duals")
)
seeds = st.integers(0, 2**16)
scales = st.floats(0.01, 100)
penalties = pytest.mark.parametrize("matrix", [False, True], ids=["scalar", "matrix"])
rhos = st.tuples(scales, scales).filter(lambda pair: pair[0] != pair[1])


def draw(seed, rho, matrix, d=D):
    """The entries, and a random value for all else in the Lagrangian."""
    rng = np.random.default_rng(seed)
    A, Y, _ = sample(seed, d=d)
    weights = rng.uniform(0.2, 3, A.shape)
    x = {name: rng.standard_normal((N, K)) for name in ("U", "Z", "Phi", "Psi")}
    x |= {"V": rng.standard_normal((M, K)), "M": random_basis(rng), "Y": Y}
    x |= {"A": np.nan_to_num(A), "W": weights * ~np.isnan(A)}
    x |= {"lam": rng.uniform(0.01, 2), "gamma": rng.uniform(0.01, 2)}
    for name, size in zip(("rho1", "rho2"), rho, strict=True):
        root = rng.standard_normal((K, K))
        x[name] = size * (root @ root.T + 0.1 * np.eye(K)) if matrix else size
    return jaxmc.observe(A, weights), x


def random_basis(rng):
    return np.linalg.qr(rng.standard_normal((N, K)))[0]


def _lagrangian(x):
    outside = jnp.eye(N) - x["M"] @ x["M"].T
    off, apart = outside @ x["Z"], x["Z"] - x["U"]
    return (
        jnp.sum(x["W"] * (x["U"] @ x["V"].T - x["A"]) ** 2)
        + x["lam"] * jnp.trace(x["Y"].T @ outside @ x["Y"])
        + x["gamma"] / 2 * (jnp.sum(x["U"] ** 2) + jnp.sum(x["V"] ** 2))
        + jnp.sum(off * (x["Phi"] + jnp.dot(off, x["rho1"]) / 2))
        + jnp.sum(apart * (x["Psi"] + jnp.dot(apart, x["rho2"]) / 2))
    )


lagrangian, gradient = reference(jax.jit(_lagrangian)), reference(jax.jit(jax.grad(_lagrangian)))


def assert_close(found, expected, in_float64=1e-9, in_float32=1e-4):
    """float32 counts its errors against the largest element."""
    tolerance = limit(in_float64, in_float32 * np.abs(expected).max())
    np.testing.assert_allclose(found, expected, atol=tolerance)


def assert_stationary(x, name, value):
    before, after = (np.linalg.norm(gradient(point)[name]) for point in (x, x | {name: value}))
    assert after < limit(1e-9, 1e-4) * before


def pick(x, names):
    return [x[name] for name in names.split()]


@penalties
@given(seed=seeds, rho=rhos)
def test_u_update_zeroes_the_gradient(matrix, seed, rho):
    A, x = draw(seed, rho, matrix)
    assert_stationary(x, "U", update_u(A, *pick(x, "V Z Psi gamma rho2")))


@given(seed=seeds, rho=rhos)
def test_v_update_zeroes_the_gradient(seed, rho):
    A, x = draw(seed, rho, False)
    assert_stationary(x, "V", update_v(A, *pick(x, "U gamma")))


@penalties
@given(seed=seeds, rho=rhos)
def test_z_update_zeroes_the_gradient(matrix, seed, rho):
    _, x = draw(seed, rho, matrix)
    assert_stationary(x, "Z", update_z(*pick(x, "U M Phi Psi rho1 rho2")))


@penalties
@given(seed=seeds, rho=rhos)
def test_duals_climb_their_gradient_by_the_penalty(matrix, seed, rho):
    _, x = draw(seed, rho, matrix)
    Phi, Psi = update_duals(*pick(x, "U M Z Phi Psi rho1 rho2"))
    slope = gradient(x)
    assert_close(Phi, x["Phi"] + np.dot(slope["Phi"], x["rho1"]))
    assert_close(Psi, x["Psi"] + np.dot(slope["Psi"], x["rho2"]))


@given(seed=seeds, rho=rhos)
def test_z_update_is_the_dense_solve_and_its_woodbury_form(seed, rho):
    _, x = draw(seed, rho, False)
    (rho1, rho2), P, eye = rho, x["M"] @ x["M"].T, np.eye(N)
    inverse = (eye + rho1 / rho2 * P) / (rho1 + rho2)
    np.testing.assert_allclose(inverse @ (rho1 * (eye - P) + rho2 * eye), eye, atol=1e-9)
    expected = inverse @ (rho2 * x["U"] - (eye - P) @ x["Phi"] - x["Psi"])
    assert_close(update_z(*pick(x, "U M Phi Psi rho1 rho2")), expected)


def optimal_basis(x):
    return np.asarray(update_p(*pick(x, "Y Z Phi lam rho1")), np.float64)


def p_matrix(x):
    Y, Z, Phi = pick(x, "Y Z Phi")
    return x["lam"] * Y @ Y.T + (np.dot(Z, x["rho1"]) @ Z.T + Phi @ Z.T + Z @ Phi.T) / 2


@penalties
@given(seed=seeds, rho=rhos)
def test_p_update_beats_random_projections_near_and_far(matrix, seed, rho):
    _, x = draw(seed, rho, matrix)
    best, rng = np.linalg.qr(optimal_basis(x))[0], np.random.default_rng(seed)
    for reach in np.logspace(-3, 2, 20):
        rival = np.linalg.qr(best + reach * rng.standard_normal((N, K)))[0]
        assert lagrangian(x | {"M": best}) < lagrangian(x | {"M": rival})


@pytest.mark.parametrize(("d", "matrix"), [(D, False), (D, True), (N, False)])
@given(seed=seeds, rho=rhos, indefinite=st.booleans())
def test_p_update_matches_a_dense_eigh(d, matrix, seed, rho, indefinite):
    _, x = draw(seed, rho, matrix, d)
    if indefinite:  # the largest singular value then belongs to a negative eigenvalue
        x["Phi"][:, 0] -= 2 * np.linalg.norm(p_matrix(x), 2) * x["Z"][:, 0]
    values, vectors = np.linalg.eigh(p_matrix(x))
    assert not indefinite or -values[0] > values[-1]
    found, expected = optimal_basis(x), vectors[:, -K:]
    condition = np.abs(values).max() / (values[-K] - values[-K - 1])  # of the eigenvectors' span
    assert_close(found @ found.T, expected @ expected.T, 1e-7, 1e-5 * condition)


@given(seed=seeds, rho=rhos, pull=st.floats(-200, 0))
def test_p_update_is_optimal_when_z_and_phi_are_dependent(seed, rho, pull):
    _, x = draw(seed, rho, False)
    x["Y"][:, 1:], x["Phi"] = 0, pull * x["Z"]  # there may be fewer than k positive eigenvalues
    found, C = optimal_basis(x), p_matrix(x)
    assert_close(found.T @ found, np.eye(K), 1e-10, 1e-5)
    values = np.linalg.eigvalsh(C)
    rounding = limit(1e-12, 1e-5 * np.abs(values).max())
    assert np.trace(found.T @ C @ found) == pytest.approx(values[-K:].sum(), 1e-6, rounding)
