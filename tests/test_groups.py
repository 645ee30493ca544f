"""Groups and time in the sampler: the fills, their intervals, new rows and saving."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import jaxmc
from jaxmc.sklearn import TableImputer
from tests.panel import EVERYONE, GIVEN, TRUTH, Y

OFF = {"groups": False, "time": False}


@pytest.fixture(scope="module")
def posterior():
    with pytest.warns(UserWarning, match="'date' keeps its 1 gap") as warned:
        posterior = jaxmc.sample(GIVEN, Y.loc[GIVEN.index])
    assert len(warned) == 1
    return posterior


def error(filled, given, name, truth=EVERYONE):
    gaps = given.index[given[name].isna()]
    return np.sqrt(np.mean((filled.loc[gaps, name] - truth.loc[gaps, name]) ** 2))


def test_the_result_says_what_it_took(posterior):
    assert (posterior.groups, posterior.time) == (("patient",), "date")
    assert posterior.relations == ("log_weight = log(weight)", "height is fixed within patient")
    assert "groups=('patient',), time='date'" in repr(posterior)


def test_fills_are_level_with_interpolation_and_use_y(posterior):
    filled = posterior.complete(GIVEN)
    pd.testing.assert_frame_equal(filled.mask(GIVEN.isna()), GIVEN, check_exact=True)
    assert not filled.drop(columns="date").isna().any(axis=None)
    series = GIVEN["waist"].sort_index().groupby(TRUTH["patient"])
    by_hand = series.transform(lambda x: x.interpolate(limit_direction="both")).to_frame()
    known = GIVEN.dropna(subset=["patient", "date"])
    assert error(filled, known, "waist") < 1.2 * error(by_hand, known, "waist")
    assert error(filled, GIVEN, "pulse") < 0.4 * TRUTH["pulse"].std()
    assert (filled["ward"] == TRUTH["ward"])[GIVEN["ward"].isna()].mean() > 0.8


def test_a_row_with_no_values_no_group_or_no_time_is_filled_well(posterior):
    filled, rows = posterior.complete(GIVEN), [0, 13, 27]
    assert (filled.loc[rows, "waist"] - TRUTH.loc[rows, "waist"]).abs().max() < TRUTH["waist"].std()
    assert filled.loc[13, "patient"] == "p1" == posterior.predict(13, "patient")
    assert posterior.probabilities("patient").loc[13, "p1"] > 0.9


def test_traits_and_relations_hold_in_fills_draws_and_intervals(posterior):
    settled = GIVEN["log_weight"].notna()
    for filled in posterior.complete(GIVEN), *posterior.impute(GIVEN, 2):
        assert filled["height"].equals(TRUTH["height"])
        assert filled["weight"][settled].equals(TRUTH["weight"][settled])
        np.testing.assert_allclose(np.log(filled["weight"]), filled["log_weight"], atol=1e-6)
    heights = posterior.intervals(GIVEN).query("column == 'height'")
    assert heights["low"].equals(heights["high"]) and posterior.std(0, "height") == 0


def test_intervals_cover_and_widen_toward_the_middle_of_a_run(posterior):
    found = posterior.intervals(GIVEN).query("column in ('waist', 'pulse')")
    truth = [TRUTH[line.column].iloc[line.row] for line in found.itertuples()]
    assert 0.8 < ((found.low <= truth) & (truth <= found.high)).mean() < 0.99
    first, middle, last = posterior.std([38, 41, 44], "waist")
    assert middle > max(first, last) and middle > 1.15 * min(first, last)


def test_similar_rows_are_those_of_the_same_patient(posterior):
    nearest = posterior.similar(rows=[50, 100, 150], n=20).ids
    assert all(
        np.sum(ids // 12 == row // 12) >= 3
        for row, ids in zip([50, 100, 150], nearest, strict=True)
    )


@pytest.mark.thorough
def test_new_rows_use_known_groups_later_times_and_each_other(posterior):
    new = EVERYONE.drop(TRUTH.index).iloc[::-1]
    is_known = new["patient"].isin(TRUTH["patient"])
    given = new.assign(waist=np.nan, height=new["height"].where(~is_known & (new.index % 12 == 0)))
    given.loc[is_known, ["weight", "log_weight", "ward"]] = None
    with warnings.catch_warnings(action="error"):
        filled = posterior.transform(given, Y.loc[new.index])
    assert filled["height"].equals(new["height"])
    last = TRUTH.sort_index().groupby("patient")["waist"].last()
    carried = new.assign(waist=new["patient"].map(last))
    assert error(filled, given[is_known], "waist") < 1.3 * error(carried, given[is_known], "waist")
    # A new patient has no waist at all, and only the weight says how large they are.
    assert error(filled, given[~is_known], "waist") < 0.6 * TRUTH["waist"].std()
    with pytest.warns(UserWarning, match="lack 'date'"):
        assert posterior.transform(given.drop(columns="date"))["waist"].notna().all()


@pytest.mark.thorough
def test_a_saved_posterior_keeps_it_all(posterior, tmp_path):
    posterior.save(tmp_path / "panel.npz")
    new = EVERYONE.drop(TRUTH.index).iloc[::-1].assign(waist=np.nan, height=np.nan)
    for loaded in jaxmc.load(tmp_path / "panel.npz"), pickle.loads(pickle.dumps(posterior)):
        assert repr(loaded) == repr(posterior)
        for answer in (
            lambda x: x.impute(GIVEN, 1)[0],
            lambda x: x.intervals(GIVEN),
            lambda x: x.transform(new),
        ):
            pd.testing.assert_frame_equal(answer(loaded), answer(posterior), check_exact=True)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:Column 'date' keeps")
def test_a_checkpoint_knows_its_groups(posterior, tmp_path):
    how = {"Y": Y.loc[GIVEN.index], "checkpoint": tmp_path / "panel.ckpt"}
    for _ in range(2):
        assert jaxmc.sample(GIVEN, **how).complete(GIVEN).equals(posterior.complete(GIVEN))
    with pytest.raises(ValueError, match="differs in groups or time"):
        jaxmc.sample(GIVEN.assign(date=GIVEN["date"].to_numpy()[::-1]), time="date", **how)


@pytest.mark.thorough
def test_groups_and_a_time_that_mean_nothing_change_nothing():
    rng = np.random.default_rng(1)
    X = pd.DataFrame(rng.normal(size=(300, 1)) + rng.normal(size=(300, 3))).add_prefix("x")
    given = X.mask(rng.random(X.shape) < 0.2).set_axis(pd.Index(rng.integers(0, 30, 300), name="g"))
    filled = jaxmc.complete(given, groups="g", time=True)
    assert filled.notna().all(axis=None)
    has_values = given.notna().any(axis=1)
    assert filled[has_values].equals(jaxmc.sample(given, **OFF).complete(given)[has_values])


@pytest.mark.thorough
def test_a_cycle_carries_a_fill_across_a_long_gap_and_a_counter_keeps_rising():
    rng, time = np.random.default_rng(0), pd.date_range("2024-03-01", periods=504, freq="h")
    load = 50 + 10 * np.sin(time.hour.to_numpy() / 24 * 2 * np.pi) + 2 * rng.normal(size=504)
    truth = pd.DataFrame({"load": load, "total": rng.uniform(0.9, 1.1, 504).cumsum()}, time)
    given = truth.drop(time[200:272]).reindex(time)
    filled = jaxmc.complete(given)
    assert error(filled, given, "load", truth) < 2.5
    assert filled["total"].is_monotonic_increasing and error(filled, given, "total", truth) < 1.2


@pytest.mark.thorough
def test_the_imputer_takes_crossed_groups():
    rng, (subject, rater) = np.random.default_rng(0), np.divmod(np.arange(360), 12)
    scores = rng.normal(size=(30, 2))[subject] + rng.normal(size=(12, 2))[rater]
    scores += 0.1 * rng.normal(size=scores.shape)
    truth = pd.DataFrame(scores, columns=["a", "b"]).assign(subject=subject, rater=rater)
    given = truth.mask((rng.random(truth.shape) < 0.2) & truth.columns.isin(["a", "b"]))
    imputer = clone(TableImputer(groups=["subject", "rater"]))
    filled = imputer.fit_transform(given)
    assert imputer.posterior_.groups == ("subject", "rater")
    assert error(filled, given, "a", truth) < 0.16
    assert error(imputer.transform(given[:40]), given[:40], "a", truth) < 0.25


@pytest.mark.thorough
def test_a_category_of_many_levels_is_used_and_filled():
    rng, town = np.random.default_rng(0), np.arange(1800) % 300
    place = 100 * rng.random((300, 2))[town] + 0.2 * rng.normal(size=(1800, 2))
    truth = pd.DataFrame(place, columns=["east", "north"]).assign(town=[f"t{i}" for i in town])
    given = truth.mask(rng.integers(0, 10, (1800, 1)) == np.arange(3))
    posterior = jaxmc.sample(given)
    assert posterior.stack.cols.shape[1] == 3
    for filled in posterior.complete(given), posterior.impute(given, 1)[0]:
        assert (filled["town"] == truth["town"])[given["town"].isna()].mean() > 0.9
        assert (filled["east"] - truth["east"])[given["east"].isna()].abs().median() < 0.3
