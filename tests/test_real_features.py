"""Offsets, standardising, weights and gaps in Y, each against its dense formula."""

import numpy as np
import pytest

import jaxmc
from tests.helpers import D, M, N, as_float64, dense_objective, distance, fit, sample, unexplained

A, Y, TRUTH = sample()
RNG = np.random.default_rng(1)
SHIFT = 10 + 2 * RNG.standard_normal((N, 1)) + 2 * RNG.standard_normal(M)
WEIGHTS = RNG.uniform(0.2, 3, A.shape)
GAPPY = np.where(RNG.random(Y.shape) < 0.2, np.nan, Y)
methods = pytest.mark.parametrize("method", ["admm", "als"])


def assert_optimal(model, A, Y, weights=1.0):
    """The objective is the dense one in the scaled units, and each block's gradient vanishes."""
    U, V, rows, cols, centre, scale = as_float64(*model.factors, *model.units)
    lam, gamma, shrinkage = map(float, (model.lam, model.gamma, model.shrinkage))
    side_centre, side_scale = as_float64(*model.side.units)
    target, Y = (A - centre) / scale - rows[:, None] - cols, (Y - side_centre) / side_scale
    expected = dense_objective(U, V, target, Y, lam, gamma, weights)
    expected += shrinkage * (rows @ rows + cols @ cols)
    assert model.converged
    assert model.objective == pytest.approx(expected, rel=1e-4)

    pull, B = np.nan_to_num(weights * (target - U @ V.T)), np.asarray(model.side.B)
    assert distance(2 * pull @ V + 2 * lam * np.nan_to_num(Y - U @ B) @ B.T, gamma * U) < 2e-2
    assert distance(2 * pull.T @ U, gamma * V) < 2e-2
    offsets = model.settings["offsets"]
    for used, found, axis in ((offsets == "both", rows, 1), (offsets != "none", cols, 0)):
        np.testing.assert_allclose(found, used * pull.sum(axis) / shrinkage, atol=2e-3)


@methods
def test_weights_multiply_the_squared_errors(method):
    assert_optimal(fit(jaxmc.observe(A, WEIGHTS), Y, method=method), A, Y, WEIGHTS)


@pytest.mark.parametrize("options", [{}, {"offsets": "both", "standardize": "both"}])
def test_an_entry_of_weight_zero_is_a_gap(options):
    ignored = WEIGHTS < 0.4
    spoilt = jaxmc.observe(A + 100 * ignored, ~ignored)
    expected = fit(np.where(ignored, np.nan, A), Y, **options).to_dense()
    assert distance(fit(spoilt, Y, **options).to_dense(), expected) < 2e-3


def test_gaps_in_y_are_left_out_of_the_side_term():
    model = fit(A, GAPPY)
    assert_optimal(model, A, GAPPY)
    left = unexplained(np.asarray(model.U, np.float64), GAPPY)
    total = np.nansum((GAPPY - np.nanmean(GAPPY, axis=0)) ** 2, axis=0)
    np.testing.assert_allclose(model.side_r2().per_column, 1 - left / total, atol=1e-4)
    assert distance(np.asarray(model.predict_side())[np.isnan(GAPPY)], Y[np.isnan(GAPPY)]) < 0.2


def test_a_y_of_gaps_only_is_no_y():
    assert distance(fit(A, np.nan * Y).to_dense(), fit(A, Y, lam=0).to_dense()) < 2e-3


@pytest.mark.parametrize("standardize", ["none", "side", "both"])
@pytest.mark.parametrize("offsets", ["none", "columns", "both"])
def test_every_mix_of_offsets_and_scaling_reaches_its_optimum(offsets, standardize):
    shifted = A + SHIFT * (offsets != "none")
    model = fit(jaxmc.observe(shifted, WEIGHTS), Y, offsets=offsets, standardize=standardize)
    assert_optimal(model, shifted, Y, WEIGHTS)
    U, V, rows, cols, centre, scale = as_float64(*model.factors, *model.units)
    expected = centre + scale * (U @ V.T + rows[:, None] + cols)
    assert distance(model.to_dense(), expected) < 1e-5
    assert distance(model.predict(np.arange(N)[:, None], np.arange(M)), expected) < 1e-5
    centred = np.any(model.side.units.centre)
    assert centred == (offsets != "none" and standardize != "none")


def test_offsets_take_up_row_and_column_effects():
    with_offsets = fit(A + SHIFT, Y, offsets="both", shrinkage=0.01)
    assert np.std(with_offsets.to_dense() - TRUTH - SHIFT) < 0.3
    assert distance(with_offsets.transform(A + SHIFT, Y), with_offsets.complete(A + SHIFT)) < 1e-3


def test_standardizing_makes_the_units_of_each_column_irrelevant():
    options = {"offsets": "columns", "standardize": "both"}
    units, side_units = np.logspace(-3, 6, M), np.logspace(4, -4, D)
    plain, model = fit(A, Y, **options), fit((A + 7) * units, (Y - 3) * side_units, **options)
    assert distance(model.to_dense() / units - 7, plain.to_dense()) < 2e-3
    assert distance(model.predict_side() / side_units + 3, plain.predict_side()) < 2e-3
    new = model.transform((A + 7) * units, (Y - 3) * side_units)
    assert distance(new / units - 7, plain.complete(A)) < 2e-3


@pytest.mark.parametrize("offsets", ["columns", "both"])
def test_standardizing_copes_with_constant_and_empty_columns(offsets):
    odd, side = A.copy(), Y.copy()
    odd[:, 0], odd[:, 1], side[:, 0] = 0 * A[:, 0] + 0.1, np.nan, 1e3
    model = fit(odd, side, offsets=offsets, standardize="both")
    for filled in (model.complete(odd), model.transform(odd, side)):
        np.testing.assert_allclose(filled[:, 0], 0.1, rtol=1e-5)
        np.testing.assert_allclose(filled[:, 1], np.nanmean(odd), atol=1e-4)
        assert distance(filled[:, 2:], TRUTH[:, 2:]) < 0.3
    np.testing.assert_allclose(np.asarray(model.predict_side())[:, 0], 1e3)
