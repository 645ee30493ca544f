"""Huber's loss: its optimum, its choice, and all that a squared fit can do."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc.constraints import PSD, NonNegative
from jaxmc.linalg import entries
from jaxmc.sklearn import LowRankImputer
from tests.helpers import K, M, N, distance, fit, sample

HUBER = {"gamma": 2.0, "delta": 0.3}


def with_wild_cells(A, share=0.04, size=15):
    rng = np.random.default_rng(1)
    return A + (rng.random(A.shape) < share) * rng.choice([-size, size], A.shape)


CLEAN, Y, TRUTH = sample(seen=0.8)
A = with_wild_cells(CLEAN)


def huber(errors, delta):
    return np.nansum(np.where(abs(errors) > delta, 2 * delta * abs(errors) - delta**2, errors**2))


@pytest.fixture(scope="module")
def model():
    return fit(A, Y, **HUBER)


def test_wild_cells_sway_it_far_less(model):
    assert distance(model.to_dense(), TRUTH) < 0.25 * distance(fit(A, Y).to_dense(), TRUTH)
    assert model.settings["loss"] == "huber" and "loss" not in fit(A, Y).settings


@pytest.mark.thorough
@pytest.mark.parametrize("is_sparse", [False, True])
def test_the_optimum_is_that_of_cvxpy(is_sparse, monkeypatch):
    cp = pytest.importorskip("cvxpy")
    if is_sparse:
        monkeypatch.setattr(entries, "_DENSE_FROM", {"cpu": 2, "accelerator": 2})
    X, seen, weights = cp.Variable((N, M)), ~np.isnan(A), np.linspace(0.5, 2, M) + 0 * TRUTH
    losses = cp.multiply(seen * weights, cp.huber(X - np.nan_to_num(A), 0.3))
    problem = cp.Problem(cp.Minimize(cp.sum(losses) + 3 * cp.normNuc(X)))
    problem.solve(cp.SCS, eps=1e-7)
    found = jaxmc.fit(jaxmc.observe(A, weights), rank=M, gamma=3.0, delta=0.3, tol=1e-5)
    assert found.objective == pytest.approx(problem.value, rel=1e-4)
    assert found.history.objective[-1] == pytest.approx(problem.value, rel=1e-4)
    assert distance(found.to_dense(), X.value) < 2e-3


@pytest.mark.thorough
@pytest.mark.parametrize("case", ["columns", "offsets", "signs", "symmetric"])
def test_a_huge_delta_is_the_square_and_a_small_one_lowers_its_own_loss(case):
    data, more = {
        "columns": (A, {"col_side": TRUTH[:3].T, "col_lam": 0.1}),
        "offsets": (A, {"offsets": "both"}),
        "signs": (
            with_wild_cells(abs(TRUTH[:, :2]) @ abs(TRUTH[:2])),
            {"constraints": NonNegative()},
        ),
        "symmetric": (with_wild_cells(TRUTH.T @ TRUTH / N), {"constraints": PSD()}),
    }[case]
    squared, huge, small = (
        np.asarray(fit(data, gamma=2.0, delta=x, **more).to_dense()) for x in (None, 1e6, 0.3)
    )
    assert distance(huge, squared) < 0.02
    assert huber(small - data, 0.3) < 0.9 * huber(squared - data, 0.3)


def test_its_own_rows_transform_to_themselves(model):
    assert distance(model.transform(A, Y), model.complete(A)) < 1e-3


@pytest.mark.thorough
def test_delta_is_in_the_units_of_a_and_can_come_from_the_residuals():
    units = np.geomspace(1e-3, 1e3, M)
    first, second = (fit(A * x, loss="huber", gamma=0.5, standardize="both") for x in (1, units))
    np.testing.assert_allclose(second.settings["delta"], first.settings["delta"] * units, rtol=1e-3)
    assert distance(second.to_dense() / units, first.to_dense()) < 1e-2
    errors = np.abs(first.to_dense() - A) / first.settings["delta"]
    assert np.nanmedian(errors) == pytest.approx(0.5, rel=0.3)
    wider = second.extend(np.column_stack([np.nan * A, A[:, 0] * units[0]]))
    assert distance(wider.to_dense()[:, -1], second.to_dense()[:, 0]) < 0.02


def test_it_is_saved_and_its_settings_repeat_it(model, tmp_path):
    model.save(tmp_path / "model")
    for again in jaxmc.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        np.testing.assert_array_equal(again.transform(A, Y), model.transform(A, Y))
    np.testing.assert_array_equal(jaxmc.fit(A, Y, **model.settings).U, model.U)


def test_a_checkpoint_resumes_only_under_its_own_loss(model, tmp_path):
    fit(A, Y, **HUBER, checkpoint=tmp_path / "fit", max_iter=3, tol=0)
    with pytest.raises(ValueError, match="delta"):
        fit(A, Y, gamma=2.0, checkpoint=tmp_path / "fit")
    np.testing.assert_array_equal(fit(A, Y, **HUBER, checkpoint=tmp_path / "fit").U, model.U)


@pytest.mark.thorough
def test_the_derivatives_match_differences():
    def loss(x, **more):
        found = fit(A, Y, gamma=2 * jnp.exp(x[0]), delta=0.3 * jnp.exp(x[1]), **more)
        return jnp.mean((found.to_dense() - TRUTH) ** 2 + (found.transform(A, Y) - TRUTH) ** 2)

    found = jax.jit(jax.grad(loss))(jnp.zeros(2))
    with jax.enable_x64():
        value = jax.jit(lambda x: loss(x, tol=1e-10))
        expected = [float(value(h) - value(-h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    assert distance(found, expected) < 1e-2


@pytest.mark.thorough
@pytest.mark.parametrize("size", [15, 1500])
def test_the_search_takes_it_for_wild_cells_but_not_for_normal_or_skew_noise(size):
    clean, _, truth = sample(n=120, m=30, rank=3, noise=0.2)
    wild, gaps = with_wild_cells(clean, size=size), np.isnan(clean)
    imputer = LowRankImputer().fit(wild)
    assert imputer.settings_["loss"] == "huber"
    assert np.sqrt(np.mean((imputer.transform(wild) - truth)[gaps] ** 2)) < 0.2
    skew = clean + 2 * (np.random.default_rng(size).random(clean.shape) < 0.12)
    assert ["loss" in jaxmc.fit(x).settings for x in (clean, skew)] == [False, False]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"loss": "absolute"}, "loss must be one of"),
        ({"loss": "squared", "delta": 1}, "belongs to"),
        ({"delta": 0}, "delta must be .*positive"),
        ({"delta": np.ones(K)}, f"each of the {M} columns"),
        ({"delta": 1, "unobserved": 0.1}, "cannot go with"),
        ({"delta": 1, "method": "soft_impute"}, "does not support"),
    ],
)
def test_a_refusal_names_its_cause(settings, message):
    with pytest.raises(ValueError, match=message):
        fit(A, Y, **settings)


@pytest.mark.thorough
def test_too_few_entries_to_hold_out_still_get_a_delta():
    model = jaxmc.fit(np.array([[1, 2, 3], [2, 4, np.nan], [3, 6, 9]]), loss="huber")
    assert model.validation is None and model.settings["delta"] > 0


def test_a_traced_fit_needs_its_delta():
    with pytest.raises(TypeError, match="delta cannot be chosen"):
        jax.jit(lambda gamma: fit(A, gamma=gamma, loss="huber"))(1.0)
