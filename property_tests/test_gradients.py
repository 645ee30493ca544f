"""The implicit derivative agrees with central differences of the fit itself."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import jaxmc
from jaxmc.linalg import entries
from property_tests.precision import on_the_cpu_in_float64
from tests.helpers import D, K, M, N, sample

# The method, offsets, standardize and the number of columns of Y.
PLAIN, FULL = ("admm", "none", "none", D), ("als", "both", "both", D)
MORE = [("als", "none", "none", 0), ("admm", "columns", "side", 2), ("als", "none", "both", D)]
KINDS = ["regular", "tied", "empty lines", "gaps in Y", "narrow Y"]
KINDS += ["generous rank", "spare rank", "no Y"]  # with singular values at the floor
LOSSES = ["predict_at", "to_dense", "objective", "predict_side"]
TIGHT = 1e-10  # about the least stationarity with a singular value at the floor
COUNT = 21 * M  # the same in every case, since another count would compile again

seeds = st.integers(0, 2**16)


def make_case(kind, seed, variant):
    """The entries, and everything that a fit can be differentiated in."""
    rng, (_, offsets, _, d) = np.random.default_rng(seed + 1), variant
    generous = kind in ("generous rank", "spare rank", "no Y")
    A, Y, _ = sample(seed, rank=2 if generous else K, noise=0.1, seen=1, d=d or 1)
    order = rng.random((N, M))
    lam, gamma = rng.uniform(0.1, 1), rng.uniform(3, 5) if generous else rng.uniform(0.5, 2)
    if kind == "empty lines":
        order[:2], order[:, 3] = 1, 1
    elif kind == "gaps in Y":
        Y[rng.random(Y.shape) < 0.1], Y[0] = np.nan, np.nan
    elif kind == "narrow Y":  # as good as d = 2 < k
        Y[:, 2:] = np.nan
    elif kind == "spare rank":  # one of the two idle directions fits Y, and the other is free
        Y[:, 1:] = np.nan
    elif kind == "no Y":
        Y[:] = np.nan
    elif kind == "tied":  # a full block of rows, whose singular values are all equal
        rows, order[:] = COUNT // M, np.arange(N)[:, None]
        left, right = (np.linalg.qr(rng.standard_normal((size, D)))[0] for size in (rows, M))
        A[:rows], Y[:] = 10 * left[:, :K] @ right[:, :K].T, 0
        Y[:rows] = (left * [3, 3, 3, 3, 1])[:, : Y.shape[1]]
    A[order > np.sort(order, None)[COUNT - 1]] = np.nan
    with pytest.MonkeyPatch.context() as patch:
        if offsets != "none":  # so that both kernels are differentiated
            patch.setattr(entries, "_DENSE_FROM", {"cpu": 2, "accelerator": 2})
        observed = jaxmc.observe(A)
    weights = np.ones(len(observed)) if kind == "tied" else rng.uniform(0.7, 1.3, len(observed))
    inputs = {"lam": lam, "gamma": gamma, "shrinkage": 3.0, "Y": Y, "weights": weights}
    return observed, inputs | {"values": A[~np.isnan(A)]}


def loss(inputs, observed, mix, tol, variant, settled=False):
    method, offsets, standardize, d = variant
    fit = partial(
        jaxmc.fit,
        observed.replace(values=inputs["values"], weights=inputs["weights"]),
        inputs["Y"] if d else None,
        rank=K,
        **{name: inputs[name] for name in ("lam", "gamma", "shrinkage")},
        method=method,
        offsets=offsets,
        standardize=standardize,
    )
    model = first = fit(tol=tol, max_iter=20_000)  # a singular value near zero settles slowly
    if settled:  # the step of a difference divides the error of its fits
        model = fit(tol=0, max_iter=60, init=first)
    rng = np.random.default_rng(0)
    rows, cols = rng.integers(N, size=50), rng.integers(M, size=50)
    losses = [
        jnp.sum((model.predict_at(rows, cols) - 1) ** 2),
        jnp.sum(model.to_dense() * rng.standard_normal((N, M))),
        model.objective,
        jnp.sum(model.predict_side() * rng.standard_normal((N, d))) if d else 0.0,
    ]
    value = jnp.sum(jnp.stack(losses) * mix)
    return jnp.where(first.converged, value, np.nan) if settled else value


gradient_of = jax.jit(jax.grad(loss), static_argnames="variant")
value_only = jax.jit(partial(loss, settled=True), static_argnames="variant")


def only(name):
    return np.float32([name == other for other in LOSSES])


@cache
def differences(kind, seed, name, variant, step=1e-4):
    """For each input: a direction, and the central difference along it in float64."""
    rng, found, reference = np.random.default_rng(seed), {}, ("als", *variant[1:])
    with on_the_cpu_in_float64():
        observed, inputs = make_case(kind, seed, variant)
        for key, value in inputs.items():
            direction = rng.standard_normal(np.shape(value)) if np.ndim(value) else value
            up, down = (
                value_only(inputs | {key: x}, observed, only(name), TIGHT, reference)
                for x in (float_or_array(value + h * direction) for h in (step, -step))
            )
            found[key] = direction, float(up - down) / (2 * step)
    return found


def float_or_array(x):
    return x if np.ndim(x) else float(x)


def assert_agrees(gradient, expected, tolerance):
    """A random direction can cancel by chance, so errors count against the gradient's norm too."""
    assert np.isfinite([difference for _, difference in expected.values()]).all(), "no reference"
    gradient = {key: np.asarray(value, np.float64) for key, value in gradient.items()}
    sizes = {
        key: max(abs(difference), np.linalg.norm(gradient[key]) * (np.ndim(direction) > 0))
        for key, (direction, difference) in expected.items()
    }
    least = max(1e-2 * max(sizes.values()), 1e-3)  # for derivatives that are next to zero
    for key, (direction, difference) in expected.items():
        found = np.sum(gradient[key] * direction)
        assert abs(found - difference) <= tolerance * max(sizes[key], least), key


def check(kind, seed, name, variant, tol, tolerance):
    observed, inputs = make_case(kind, seed, variant)
    gradient = gradient_of(inputs, observed, only(name), tol, variant)
    assert_agrees(gradient, differences(kind, seed, name, variant), tolerance)


costly = [pytest.param(variant, marks=pytest.mark.thorough) for variant in (FULL, *MORE)]
variants = pytest.mark.parametrize("variant", [PLAIN, *costly], ids=str)
cases = {"seed": seeds, "name": st.sampled_from(LOSSES)}
kinds = pytest.mark.parametrize("kind", KINDS)
# A smaller seed is no simpler a case, so nothing is shrunk.
fewer = settings(max_examples=settings().max_examples // 3, phases=[Phase.generate])


@kinds
@variants
@fewer
@given(**cases)
def test_gradient_matches_differences_in_float64(x64, variant, kind, seed, name):
    check(kind, seed, name, variant, TIGHT, 1e-4)


@fewer
@given(kind=st.sampled_from(["regular", "empty lines", "gaps in Y"]), **cases)
def test_gradient_matches_differences_with_offsets_and_scaling(x64, kind, seed, name):
    check(kind, seed, name, FULL, TIGHT, 1e-4)


@kinds
@variants
@fewer
@given(**cases)
def test_gradient_matches_differences_in_float32(variant, kind, seed, name):
    check(kind, seed, name, variant, 1e-6, 2e-2)


@kinds
@fewer
@given(**cases)
def test_the_default_tol_is_enough_for_a_gradient(kind, seed, name):
    check(kind, seed, name, PLAIN, 1e-4, 1e-2)


def test_directions_that_serve_only_y_settle_before_the_fit_stops():
    for seed in (2, 5, 6, 7):
        check("generous rank", seed, "predict_at", PLAIN, 1e-4, 2e-2)


@pytest.mark.parametrize("seed", [37, 123, 139, 147, 195, 207, 251])
def test_admm_does_not_go_round_in_circles_at_the_floor_in_float32(seed):
    check("generous rank", seed, LOSSES[seed % 4], PLAIN, 1e-6, 2e-2)


@pytest.mark.parametrize(
    ("kind", "seed"), [("generous rank", 113), ("generous rank", 149), ("no Y", 13)]
)
def test_the_reference_settles_where_a_singular_value_is_at_or_near_zero(x64, kind, seed):
    check(kind, seed, "to_dense", PLAIN, TIGHT, 1e-4)


@partial(jax.jit, static_argnums=(0, 1))
def gradients_of(mode, variant, inputs, observed, mix):
    gradient = mode(partial(loss, mix=mix, tol=1e-6, variant=variant))
    return jax.vmap(gradient)(inputs, observed)


@pytest.mark.thorough
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
@fewer
@given(pair=st.tuples(*[st.sampled_from(KINDS)] * 2), **cases)
def test_each_gradient_of_a_batch_matches_differences(mode, pair, seed, name):
    variant = ("als", *PLAIN[1:])
    batch = [make_case(kind, seed, variant) for kind in pair]
    observed, inputs = jax.tree.map(lambda *leaves: np.stack(leaves), *batch)
    found = jax.device_get(gradients_of(mode, variant, inputs, observed, only(name)))
    for i, kind in enumerate(pair):
        gradient = {key: value[i] for key, value in found.items()}
        assert_agrees(gradient, differences(kind, seed, name, variant), 2e-2)
