"""Side information on the columns."""

import numpy as np
import pandas as pd
import pytest

import jaxmc
from tests.helpers import SETTINGS, K, dense_objective, distance, fit, sample, unexplained

A, Y, TRUTH = sample()
W = np.linalg.svd(TRUTH)[2][:K].T @ np.random.default_rng(1).normal(0, 3, (K, 6))
W += np.random.default_rng(2).normal(0, 0.05, W.shape)


def both(A=A, W=W, **settings):
    return fit(A, Y, col_side=W, **{"col_lam": 0.3} | settings)


@pytest.mark.thorough
def test_alone_it_gives_the_fit_of_the_transpose():
    mirror = jaxmc.fit(A.T, col_side=Y, rank=K, col_lam=SETTINGS["lam"], gamma=SETTINGS["gamma"])
    model = fit(A, Y)
    assert distance(mirror.to_dense().T, model.to_dense()) < 1e-4
    np.testing.assert_allclose(mirror.history.objective[:5], model.history.objective[:5], 1e-4)


def test_the_objective_has_both_terms_and_no_nearby_point_is_lower():
    def objective(U, V):
        return dense_objective(U, V, A, Y, 0.1, 0.5) + 0.3 * unexplained(V, W).sum()

    model, rng = both(), np.random.default_rng(0)
    U, V = np.asarray(model.U, float), np.asarray(model.V, float)
    public = jaxmc.objective(U, V, A, Y, lam=0.1, gamma=0.5, col_side=W, col_lam=0.3)
    found = model.objective, model.history.objective[-1], public
    np.testing.assert_allclose(found, objective(U, V), rtol=1e-4)
    for _ in range(5):
        move = 1e-3 * rng.standard_normal(V.shape)
        up, down = (objective(U, V + sign * move) - objective(U, V) for sign in (1, -1))
        assert abs(up - down) < 0.1 * (up + down)


def test_columns_with_no_entries_are_predicted_and_saved(tmp_path):
    names = pd.Index([f"c{j}" for j in range(A.shape[1] + 1)], name="item")
    side = pd.DataFrame(np.vstack([W, W[0]]), names).add_prefix("w")
    table = pd.DataFrame(A[:, :-2], columns=names[:-3])  # two columns are in W alone
    model = both(table, side[-2::-1], cold_rows=True)
    assert distance(model.to_dense().to_numpy()[:, -2:], TRUTH[:, -2:]) < 0.2
    model.save(tmp_path / "model.npz")
    loaded = jaxmc.load(tmp_path / "model.npz")
    assert loaded.settings == model.settings and loaded.settings["col_lam"] == 0.3
    larger = loaded.extend(None, col_side=side[-1:])
    assert distance(larger.to_dense()[names[-1]], TRUTH[:, 0]) < 0.2


@pytest.mark.thorough
@pytest.mark.parametrize("helps", [True, False])
def test_its_weight_is_chosen_and_is_zero_for_noise(helps):
    A, Y, truth = sample(n=200, m=30, seen=0.12, noise=0.1, rank=3, d=8)
    A[:5] = np.nan
    side = Y if helps else np.random.default_rng(0).standard_normal(Y.shape)
    model = jaxmc.fit(A.T, col_side=side)
    assert (model.col_lam > 0) == helps
    assert (distance(model.to_dense()[:, :5], truth[:5].T) < 0.2) == helps


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"col_side": W[1:], "col_lam": 1}, "col_side has 19 rows but A has 20 columns"),
        ({"col_side": W, "col_lam": -1}, "col_lam must be finite and zero or positive"),
        ({"col_lam": 1}, "col_side is None"),
        ({"col_side": W, "col_lam": 1, "method": "admm_paper"}, "does not support col_side"),
    ],
)
def test_an_error_names_its_cause(settings, message):
    with pytest.raises(ValueError, match=message):
        fit(A, Y, **settings)
