"""Gaps as zeros of a small weight, against the same problem with every zero stored."""

import jax
import numpy as np
import pytest

import jaxmc
from tests.helpers import SETTINGS, M, N, distance, fit, sample

_, Y, TRUTH = sample()
BOUGHT = np.quantile(TRUTH, 0.8) < TRUTH
A = np.where(BOUGHT, 1.0, np.nan)
WEIGHTS = np.random.default_rng(0).uniform(0.5, 3, (N, M))
OBSERVED = jaxmc.observe(A, WEIGHTS)


def stored(unobserved):
    return jaxmc.observe(BOUGHT * 1.0, np.where(BOUGHT, WEIGHTS, unobserved))


@pytest.fixture(scope="module")
def model():
    return fit(OBSERVED, Y, unobserved=0.2)


@pytest.mark.parametrize("unobserved", [0.2, 1.0, 4.0])
def test_the_fit_is_that_of_the_matrix_with_its_zeros_stored(unobserved):
    found = fit(OBSERVED, Y, unobserved=unobserved, tol=1e-5)
    expected = fit(stored(unobserved), Y, init=found)
    assert found.converged
    assert found.objective == pytest.approx(float(expected.objective), rel=1e-5)
    assert found.history.objective[-1] == pytest.approx(float(found.objective), rel=1e-4)
    assert distance(found.to_dense(), expected.to_dense()) < 2e-3


def test_the_rows_of_the_fit_transform_to_themselves(model):
    assert distance(model.transform(OBSERVED, Y), model.complete(OBSERVED)) < 1e-3


def test_the_weight_is_kept_in_the_settings_and_the_file(model, tmp_path):
    model.save(tmp_path / "model")
    loaded = jaxmc.load(tmp_path / "model")
    assert loaded.settings["unobserved"] == 0.2 and "unobserved=0.2" in repr(loaded)
    np.testing.assert_array_equal(fit(OBSERVED, Y, **loaded.settings).U, model.U)


def test_the_conditions_of_an_optimum_count_the_gaps(model):
    assert jaxmc.check_convergence(model, OBSERVED, Y).first_order


@pytest.mark.filterwarnings("ignore:Every entry")
def test_a_checkpoint_knows_the_weight(tmp_path):
    fit(OBSERVED, Y, unobserved=0.2, checkpoint=tmp_path / "run")
    for other in (0.3, None):
        with pytest.raises(ValueError, match="differs in unobserved"):
            fit(OBSERVED, Y, unobserved=other, checkpoint=tmp_path / "run")


@pytest.mark.parametrize(
    ("method", "offsets"),
    [pytest.param("admm", "none", marks=pytest.mark.thorough), ("als", "both")],
)
def test_derivatives_in_the_weight_match_differences(method, offsets, x64):
    observed, options = jaxmc.observe(A, WEIGHTS), {"method": method, "offsets": offsets}

    def loss(unobserved):
        found = fit(observed, Y, unobserved=unobserved, tol=1e-9, **options)
        return (found.to_dense() * TRUTH).sum() + found.predict_side(observed).sum()

    expected = (loss(0.2001) - loss(0.1999)) / 0.0002
    assert jax.grad(loss)(0.2) == pytest.approx(float(expected), rel=1e-4)
    found = fit(observed, Y, unobserved=0.2, **options)
    assert jaxmc.check_derivative(found, observed, Y).ok


@pytest.mark.thorough
def test_offsets_are_fitted_to_the_gaps_too():
    found = fit(OBSERVED, Y, unobserved=0.2, offsets="both")
    assert jaxmc.check_convergence(found, OBSERVED, Y).first_order
    assert distance(found.transform(OBSERVED, Y), found.complete(OBSERVED)) < 1e-3


@pytest.mark.thorough
def test_a_mesh_and_the_objective_agree_with_the_fit(model):
    split = fit(OBSERVED, Y, unobserved=0.2, mesh=jax.make_mesh((1,), ("a",)))
    assert distance(split.to_dense(), model.to_dense()) < 2e-3
    value = jaxmc.objective(model.U, model.V, OBSERVED, Y, lam=0.1, gamma=0.5, unobserved=0.2)
    assert value == pytest.approx(float(model.objective), rel=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"unobserved": -1}, "zero or positive"),
        ({"unobserved": "yes"}, 'a weight or "auto"'),
        ({"unobserved": 0.1, "standardize": "both"}, 'standardize="side"'),
        ({"unobserved": 0.1, "method": "soft_impute"}, "does not support unobserved"),
    ],
)
def test_what_cannot_go_with_it_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jaxmc.fit(A, Y, **SETTINGS | options)


def test_a_plain_fit_to_equal_values_names_the_option():
    with pytest.warns(UserWarning, match='nothing to rank by.*unobserved="auto"'):
        fit(np.where(np.isnan(sample().A), np.nan, 1), Y)
