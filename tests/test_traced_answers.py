"""`fit` as a layer: dense arrays with NaN, and its answers, under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxmc
from jaxmc.constraints import PSD, Linear
from tests.helpers import M, distance, fit, fit_frames, frames, sample

A, Y, TRUTH = sample()
MASKS = np.random.default_rng(0).random((3, *A.shape)) < 0.35


def layer(values, gaps):
    given = jnp.where(gaps, np.nan, values)
    return fit(given, Y, offsets="both").complete(given)


def test_a_batch_of_masks_is_filled_as_each_one_is():
    found = jax.jit(jax.vmap(layer, (None, 0)))(TRUTH, MASKS)
    for filled, gaps in zip(found, MASKS, strict=True):
        assert distance(filled, layer(TRUTH, gaps)) < 1e-3
        np.testing.assert_array_equal(filled[~gaps], np.float32(TRUTH)[~gaps])


@pytest.mark.thorough
def test_a_layer_has_the_gradient_of_its_differences_and_none_in_its_gaps():
    def loss(values):
        return jnp.sum(jnp.sin(layer(values, MASKS[0])))

    slope = np.asarray(jax.jit(jax.grad(loss))(TRUTH))
    step = 0.02 * slope / np.abs(slope).max()
    assert not slope[MASKS[0]].any()
    change = float(loss(TRUTH + step) - loss(TRUTH - step)) / 2
    assert np.vdot(slope, step) == pytest.approx(change, rel=1e-2)


@pytest.mark.parametrize("more", [{}, {"cold_rows": True}, {"unobserved": 0.1}, {"delta": 0.1}])
def test_traced_rows_are_transformed_as_others_are(more):
    model, new = fit(A, Y, **more), A[:6].copy()
    new[0], new[1, 2:] = np.nan, np.nan
    assert distance(jax.jit(model.transform)(new, Y[:6]), model.transform(new, Y[:6])) < 1e-3


def test_a_traced_model_fills_frames_by_label_and_traced_entries_too():
    table, side = frames()
    model, some = fit_frames(table, side), table.iloc[::-2, ::-1]
    assert distance(jax.jit(lambda m: m.complete(some))(model), model.complete(some)) < 1e-5
    found = jax.jit(lambda m, entries: m.complete(entries))(model, jaxmc.observe(some))
    assert distance(found, model.complete(some)) < 1e-5


@pytest.mark.thorough
@pytest.mark.parametrize("step", [-1, -2])
def test_traced_entries_take_their_mirror_images_whichever_rows_they_hold(step):
    names = [f"v{i}" for i in range(M)]
    table = pd.DataFrame(TRUTH.T @ TRUTH / len(TRUTH), names, names).mask(MASKS[0, :M])
    model, some = fit(table, constraints=PSD()), table.iloc[::step, ::-1]
    found = jax.jit(lambda m, entries: m.complete(entries))(model, jaxmc.observe(some))
    assert distance(found, model.complete(some)) < 1e-6


@pytest.mark.thorough
def test_fills_that_must_meet_totals_say_that_they_need_the_host():
    model = fit(A, constraints=Linear(np.ones(M), TRUTH.sum(axis=1)))
    with pytest.raises(TypeError, match="on the host"):
        jax.jit(lambda m: m.complete(A))(model)
