"""`fit` with settings left out, and `tune`."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxmc
from jaxmc.experiments import relative_error, synthetic
from jaxmc.lowrank.model.records import Trial
from jaxmc.lowrank.search import automatic
from tests.helpers import compilations

N, M, RANK = 150, 30, 3
rng = np.random.default_rng(0)
U = rng.standard_normal((N, RANK))
TRUTH = 5 + U @ rng.standard_normal((RANK, M)) + rng.standard_normal(M)
HIDDEN = rng.random((N, M)) < 0.8
A = np.where(HIDDEN, np.nan, TRUTH + 0.3 * rng.standard_normal((N, M)))
Y = U @ rng.standard_normal((RANK, 6)) + 0.2 * rng.standard_normal((N, 6))


def error(guess, scale=1.0):
    return np.sqrt(np.mean((np.asarray(guess) / scale - TRUTH)[HIDDEN] ** 2))


@pytest.fixture(scope="module")
def model():
    return jaxmc.fit(A, Y, rank=RANK)


@pytest.fixture(scope="module")
def without_side():
    return jaxmc.fit(A, rank=RANK)


@pytest.mark.thorough
def test_it_uses_side_information_that_helps(model, without_side):
    assert error(model.to_dense()) < min(0.3, 0.5 * error(without_side.to_dense()))


def test_it_reports_its_error_beside_that_of_column_means(model):
    report = model.validation
    assert 0.3 < report.rmse < 0.45
    assert report.baseline_rmse == pytest.approx(np.nanstd(A - np.nanmean(A, axis=0)), rel=0.1)
    assert (report.folds, report.held_out) == (5, np.sum(~HIDDEN))
    assert "column means" in repr(model)


def test_its_settings_repeat_the_fit(model):
    again = jaxmc.fit(A, Y, **model.settings)
    np.testing.assert_allclose(again.to_dense(), model.to_dense(), atol=1e-4)  # it is not padded
    assert again.validation is None


def test_units_change_only_the_units_of_the_answer(model):
    scaled = jaxmc.fit(A * 1e4, Y * np.logspace(-4, 5, 6), rank=RANK)
    np.testing.assert_allclose(scaled.to_dense() / 1e4, model.to_dense(), atol=5e-3)


def test_the_order_of_labelled_rows_and_columns_plays_no_part(model):
    frame = pd.DataFrame(A).sample(frac=1, random_state=0).sample(frac=1, axis=1, random_state=1)
    shuffled = jaxmc.fit(frame, pd.DataFrame(Y), rank=RANK).to_dense()
    np.testing.assert_allclose(
        shuffled.sort_index().sort_index(axis=1), model.to_dense(), atol=5e-3
    )


@pytest.mark.thorough
def test_useless_side_information_does_no_harm(without_side):
    shuffled = jaxmc.fit(A, np.random.default_rng(1).permutation(Y), rank=RANK)
    assert error(shuffled.to_dense()) <= 1.01 * error(without_side.to_dense())


@pytest.mark.thorough
def test_columns_in_very_different_units_are_completed_as_well_as_z_scores():
    units, mean, spread = np.logspace(-3, 6, M), np.nanmean(A, axis=0), np.nanstd(A, axis=0)
    z_scored = jaxmc.fit((A - mean) / spread, Y, rank=RANK).to_dense() * spread + mean
    assert error(jaxmc.fit(A * units, Y, rank=RANK).to_dense(), units) <= 1.05 * error(z_scored)


@pytest.mark.thorough
def test_it_finds_the_rank_and_keeps_the_settings_that_are_given(model):
    found = jaxmc.fit(A, Y, offsets="columns", shrinkage=0.5)
    assert (found.settings["offsets"], found.settings["shrinkage"]) == ("columns", 0.5)
    assert found.rank in (3, 4)
    assert error(found.to_dense()) <= 1.1 * error(model.to_dense())


def test_its_path_holds_the_chosen_settings_and_their_loss(model):
    chosen = pytest.approx([model.settings[name] for name in Trial._fields[1:]])
    (trial,) = [trial for trial in model.validation.path if list(trial[1:]) == chosen]
    assert trial.loss == pytest.approx(model.validation.rmse, rel=1e-5)


def test_other_data_of_the_same_shape_is_searched_with_no_compiling(model):
    with compilations() as found:
        jaxmc.fit(A * 2, Y * 3, rank=RANK, seed=1)
    assert not found


@pytest.mark.thorough
def test_it_goes_past_its_first_width_where_the_rank_is_higher():
    rng = np.random.default_rng(0)
    truth = rng.standard_normal((200, 14)) @ rng.standard_normal((14, 60))
    noisy = truth + 0.1 * rng.standard_normal(truth.shape)
    found = jaxmc.fit(np.where(rng.random(truth.shape) < 0.7, noisy, np.nan))
    assert found.rank == 14 and np.std(found.to_dense() - truth) < 0.1


@pytest.mark.thorough
def test_it_recovers_the_papers_matrix():
    problem = synthetic(1000, 100, 5, 150, seed=1)
    assert relative_error(jaxmc.fit(problem.A, problem.Y), problem) < 3e-4


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::jaxmc.ConvergenceWarning")
def test_a_method_with_no_warm_start_is_searched_too():
    found = jaxmc.fit(A, Y, rank=RANK, method="admm_paper")
    assert found.validation.rmse < 0.7 * found.validation.baseline_rmse


def purchases():
    """Each of three groups of rows buys from its own third of the columns."""
    liked = np.arange(N)[:, None] % 3 == np.arange(M) % 3
    return liked, np.where(np.random.default_rng(0).random((N, M)) < 0.5 * liked, 1.0, np.nan)


@pytest.mark.thorough
@pytest.mark.parametrize("given", ["auto", 0.3])
def test_purchases_are_searched_by_ranking(given):
    liked, bought = purchases()
    found = jaxmc.fit(bought, unobserved=given, rank=RANK if given == "auto" else None)
    report, weight = found.validation, found.settings["unobserved"]
    assert 0 < weight <= 1 if given == "auto" else weight == pytest.approx(given)
    assert report.baseline_ndcg < 0.4 and report.ndcg > 0.5
    assert pytest.approx(-report.ndcg) in [trial.loss for trial in report.path]
    scores = np.where(np.isnan(bought), found.to_dense(), -np.inf)
    assert liked[np.arange(N), scores.argmax(axis=1)].mean() > 0.95


@pytest.mark.thorough
def test_a_large_matrix_is_searched_on_a_sample(monkeypatch, model):
    monkeypatch.setattr(automatic, "SAMPLE", 600)
    sampled = jaxmc.fit(A, Y, rank=RANK)
    assert 500 < sampled.validation.held_out < 700
    assert error(sampled.to_dense()) <= 1.25 * error(model.to_dense())


def test_settings_cannot_be_chosen_under_tracing():
    with pytest.raises(TypeError, match="Give rank, lam and gamma"):
        jax.jit(lambda lam: jaxmc.fit(A, Y, rank=RANK, lam=lam).U)(1.0)


@pytest.mark.thorough
def test_tune_matches_a_grid_in_few_steps():
    kept, held = jaxmc.observe(A - 5).split(0.2)
    tuned = jaxmc.tune(kept, Y, rank=RANK, held_out=held, offsets="columns")

    def rmse(lam, gamma):
        model = jaxmc.fit(kept, Y, rank=RANK, lam=lam, gamma=gamma, offsets="columns")
        return np.sqrt(np.mean((model.predict_at(held.rows, held.cols) - held.values) ** 2))

    grid = itertools.product(np.logspace(-2, 2, 5), np.logspace(-1.5, 1, 5))
    assert tuned.loss <= 1.01 * min(rmse(*point) for point in grid)
    assert rmse(tuned.settings["lam"], tuned.settings["gamma"]) == pytest.approx(tuned.loss, 1e-2)
    assert len(tuned.path) <= 15


@pytest.mark.thorough
def test_tune_follows_the_users_own_loss():
    def bowl(model, held_out):
        assert held_out is None
        return (jnp.log(model.gamma) - 1) ** 2 + (jnp.log(model.lam) + 2) ** 2 + 1

    tuned = jaxmc.tune(A, Y, rank=RANK, loss=bowl, held_out=None, offsets="columns")
    found = np.log([tuned.settings["gamma"], tuned.settings["lam"]])
    np.testing.assert_allclose(found, [1, -2], atol=0.1)


def test_tune_refuses_a_method_with_no_derivative():
    with pytest.raises(ValueError, match="no derivative"):
        jaxmc.tune(A, Y, rank=RANK, method="admm_paper")


@pytest.mark.thorough
def test_an_assay_gets_scaled_columns_its_side_information_and_a_rank_past_the_first_width():
    rng, (n, m, rank) = np.random.default_rng(4), (700, 140, 12)
    strengths = 0.85 ** np.arange(rank)
    U = rng.normal(size=(n, rank)) * strengths / np.linalg.norm(strengths)
    X = U @ rng.normal(size=(rank, m)) + 0.4 * rng.normal(size=(n, m))
    X = (X + 3 + rng.normal(size=m)) * np.exp(0.4 * rng.normal(size=m))
    side = U @ rng.normal(size=(rank, 12)) + 0.3 * rng.normal(size=(n, 12))
    found = jaxmc.fit(np.where(rng.random((n, m)) < 0.2, X, np.nan), side).settings
    assert found["standardize"] == "both" and found["lam"] > 0 and 10 < found["rank"] <= 14
