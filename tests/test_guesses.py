"""A guessed bound, relation, map or time may sharpen an answer, but rules nothing out."""

import pickle

import numpy as np
import pandas as pd
import pytest

import jaxmc
from jaxmc.bayes.links import table_links
from jaxmc.bayes.table.outliers import scattered_outliers
from jaxmc.sklearn import LowRankImputer, TableImputer
from jaxmc.tables import read_table

pytestmark = pytest.mark.filterwarnings("ignore::jaxmc.ConvergenceWarning")


def related(rng, rows=200, mean=0.0):
    z = rng.normal(size=(rows, 1))
    return pd.DataFrame(mean + z + 0.15 * rng.normal(size=(rows, 3)), columns=list("abc"))


def covered(posterior, given, truth, column):
    found = posterior.intervals(given).query("column == @column").set_index("row")
    return truth[column][found.index].between(found["low"], found["high"])


def rms(errors):
    return np.sqrt(np.nanmean(np.asarray(errors, float) ** 2))


@pytest.fixture(scope="module")
def accounts():
    """A price with its rounded logarithm, a timestamp, and a profit never seen negative."""
    rng = np.random.default_rng(0)
    truth = related(rng)
    truth["price"] = np.exp(12 + 0.4 * truth.a + 0.1 * rng.normal(size=200)).round()
    truth["log_price"] = np.log(truth.price).round(2)
    truth["seconds"] = 1.7e9 + 30 * truth.b + rng.normal(size=200)
    truth["sales"], truth["costs"] = (rng.normal(x, 100, 200).round() for x in (900, 700))
    truth["profit"] = truth.sales - truth.costs
    given = truth.assign(profit=truth.profit.where(truth.profit > 0))
    given.loc[:59, "price"] = given.loc[:29, "log_price"] = given.loc[100:159, "seconds"] = np.nan
    return truth, given, jaxmc.sample(given)


def test_two_gaps_do_not_settle_each_other_and_a_rounded_cell_settles_one_only_so_far(accounts):
    truth, given, posterior = accounts
    is_inside = covered(posterior, given, truth, "price")
    assert is_inside[:30].mean() > 0.7 and is_inside[30:].mean() > 0.95
    assert rms(np.log(posterior.complete(given).price / truth.price)[:30]) < 0.2
    for result in posterior, pickle.loads(pickle.dumps(posterior)):
        low, high = result.interval(np.arange(30, 60), "price")
        assert ((high / low > 1.01) & (high / low < 1.013)).all()


def test_arithmetic_refutes_a_guessed_bound_but_not_a_given_one(accounts):
    truth, given, posterior = accounts
    assert truth.profit.min() < -50
    assert posterior.complete(given).profit.equals(truth.profit)
    assert jaxmc.complete(given).profit.equals(truth.profit)
    assert jaxmc.complete(given, bounds={"profit": (0, None)}).profit.min() == 0


def test_every_answer_keeps_the_digits_of_a_timestamp(accounts):
    truth, given, posterior = accounts
    rows, true = np.arange(100, 160), truth.seconds[100:160]
    assert true.between(*posterior.interval(rows, "seconds")).mean() > 0.75
    assert rms(posterior.predict(rows, "seconds") - true) < 5
    assert rms(posterior.to_dense().seconds[rows] - true) < 5


def test_each_column_has_an_rhat(accounts):
    truth, _, posterior = accounts
    found = pickle.loads(pickle.dumps(posterior)).diagnostics.column_rhat
    assert list(found) == list(truth) and all(0.95 < x < 3 for x in found.values())


def test_fills_pass_the_extremes_of_a_column_that_spans_many_powers_of_ten():
    rng = np.random.default_rng(1)
    truth = np.geomspace(2e3, 9e7, 80)[:, None] * rng.lognormal(0, 0.01, (80, 6))
    given = truth.copy()
    given[0, 2] = given[-1, 4] = np.nan
    np.testing.assert_allclose(jaxmc.complete(given), truth, rtol=0.06)


def test_a_heap_of_small_amounts_does_not_stretch_the_large_ones():
    rng, no = np.random.default_rng(0), np.zeros(8, int)
    faint, bright = rng.lognormal(1, 0.6, (400, 8)), rng.gamma(3, 80, (1200, 8))
    amounts, bounds = np.vstack([faint, bright]), np.outer([0, np.inf], np.ones(8))
    links = table_links(amounts, bounds, no > 0, no, True, None)
    found = links.values(np.full(8, 2.0), np.arange(8))  # 97.7% of a normal lies below 2.
    np.testing.assert_allclose(found, np.quantile(amounts, 0.977, axis=0), rtol=0.5)


def test_the_rest_of_the_row_refutes_a_bound_that_only_the_signs_spoke_for():
    truth = related(np.random.default_rng(2), mean=3.5)
    truth[:12] -= 6
    given = truth.assign(a=truth.a.where(truth.a > 0))
    assert rms((jaxmc.complete(given).a - truth.a)[given.a.isna()]) < 0.5


def test_an_imputer_follows_rows_that_are_unlike_any_that_it_saw():
    rng = np.random.default_rng(3)
    imputer, truth = TableImputer().fit(related(rng, mean=4)), related(rng, 16, mean=-2)
    given = truth.assign(a=truth.a.where(truth.index >= 8))
    assert rms((imputer.transform(given).a - truth.a)[:8]) < 0.35
    assert imputer.transform(given[:1]).a[0] == pytest.approx(truth.a[0], abs=0.7)
    assert imputer.schema_.columns[0].bounds[0] == 0


@pytest.mark.parametrize("imputer", [TableImputer(), LowRankImputer(1, lam=0, gamma=0.1)])
def test_a_column_that_was_empty_in_the_fit_is_filled_from_its_new_values(imputer):
    table = related(np.random.default_rng(4), mean=120)
    with pytest.warns(UserWarning, match="'c' has no values"):
        imputer.set_output(transform="pandas").fit(table.assign(c=np.nan))
    assert imputer.transform(table.assign(c=table.c[1:])[:16]).c[0] == table.c[1:16].median()


@pytest.mark.thorough
@pytest.mark.parametrize("hours", [5, 20])
def test_a_rising_count_passes_its_largest_value(hours):
    hour, rng = np.arange(240), np.random.default_rng(5)
    truth = pd.DataFrame({"when": pd.date_range("2024-01-01", periods=240, freq="h")})
    truth = truth.assign(meter=50 + hour // hours, load=rng.normal(size=240).cumsum())
    given = truth.assign(meter=truth.meter.where(hour < 180))
    assert covered(jaxmc.sample(given), given, truth, "meter").mean() > 0.7


def test_a_few_measured_amounts_are_enough_for_none_to_be_negative():
    frame = pd.DataFrame(
        {"lead": ["<1.2", "1.7", "2.9", "<1.2", "1.4", "5.1"], "b": np.arange(6.0)}
    )
    assert read_table(frame, censored=True).ranges.low.tolist() == [0, 0]


def test_how_long_a_patient_was_followed_is_no_time_axis_but_an_uneven_clock_is():
    rng = np.random.default_rng(6)
    z = rng.normal(size=1000)
    frame = pd.DataFrame({"time": 365 * rng.exponential(np.exp(-z)), "z": z})
    assert read_table(frame, time=None).schema.time is None
    frame = frame.sort_values("time").assign(z=z.cumsum()).sample(frac=1, random_state=0)
    assert read_table(frame, time=None).schema.time.name == "time"


def low_rank(rng):
    return rng.normal(size=(120, 2)) @ rng.normal(size=(2, 24)) / 2**0.5


@pytest.mark.thorough
def test_the_chances_of_yes_are_calibrated():
    rng = np.random.default_rng(7)
    chance = 1 / (1 + np.exp(-2.5 * low_rank(rng)))
    truth, gaps = rng.random(chance.shape) < chance, rng.random(chance.shape) < 0.4
    posterior = jaxmc.sample(np.where(gaps, np.nan, truth))
    yes = np.column_stack([posterior.probabilities(j)[:, 1] for j in range(24)])
    right = np.where(truth, yes, 1 - yes)[gaps]
    assert -np.log(right).mean() < 0.6
    assert np.maximum(right, 1 - right).mean() == pytest.approx(np.mean(right > 0.5), abs=0.04)


@pytest.mark.parametrize("levels", [2, 3])
def test_columns_of_few_values_that_agree_by_chance_have_no_relation(levels):
    found = []
    for rng in map(np.random.default_rng, range(20)):
        scores = 2.5 * low_rank(rng) + rng.logistic(size=(120, 24))
        table = np.digitize(scores, np.arange(levels - 1)).astype(float)
        table[rng.random(table.shape) < 0.5] = np.nan
        found += read_table(table).schema.relations
    assert found == []
    flags = rng.integers(2, size=(200, 24))
    flags[:, 0] = flags[:, 1] * flags[:, 2]
    assert [sorted(x.columns) for x in read_table(flags).schema.relations] == [[0, 1, 2]]


@pytest.mark.thorough
def test_one_wild_cell_in_twenty_does_little_harm():
    rng = np.random.default_rng(8)
    truth, gaps = low_rank(rng), rng.random((120, 24)) < 0.3
    wild = (rng.random(truth.shape) < 0.05) * rng.choice([-15, -9, 9, 15], truth.shape)
    given = np.where(gaps, np.nan, rng.normal(truth + wild, 0.2))
    assert rms((jaxmc.complete(given) - truth)[gaps]) < 0.2


def test_tails_that_go_with_their_rows_are_no_outliers():
    rng, every = np.random.default_rng(9), np.ones(3, bool)
    table, is_wild = related(rng, 600).to_numpy(), rng.random((600, 3)) < 0.05
    assert not scattered_outliers(np.exp(1.5 * table), every).any()
    np.testing.assert_array_equal(scattered_outliers(table + 20 * is_wild, every), is_wild)


@pytest.mark.thorough
def test_a_hidden_block_follows_what_the_other_series_did_in_those_years():
    """Their common steps are too small beside the noise to be seen one by one."""
    rng, (state, year) = np.random.default_rng(5), np.divmod(np.arange(600), 20)
    common = 0.08 * rng.normal(size=20).cumsum() + 0.15 * np.maximum(np.arange(20) - 13, 0)
    y = pd.Series(rng.normal(size=30)[state] + common[year] + 0.5 * rng.normal(size=600))
    block = (state < 8) & (year >= 14)
    table = pd.DataFrame({"state": state, "year": year, "y": y.mask(block)})
    errors = (jaxmc.complete(table, groups="state", time="year").y - y)[block]
    assert abs(errors.mean()) < 0.2 and rms(errors) < 0.62


@pytest.fixture(scope="module")
def crossed():
    """Each state follows a trend and a noisy factor to its own degree. The noise is 0.3."""
    rng, (state, year) = np.random.default_rng(3), np.divmod(np.arange(900), 18)
    factors = np.array([np.linspace(-1, 2, 18), rng.normal(size=18)])
    y = rng.normal(size=(50, 1)) + rng.normal(size=(50, 2)) @ factors
    truth = pd.DataFrame({"state": state, "year": year, "y": rng.normal(y.ravel(), 0.3)})
    given = truth.assign(y=truth.y.mask((state % 5 == 0) & (year >= 13)))
    fitted = given[state < 45]
    return truth, given, fitted, jaxmc.sample(fitted, groups="state", time="year")


def test_a_long_panel_has_the_factors_of_the_wide_one(crossed, tmp_path):
    truth, _, fitted, posterior = crossed
    filled = posterior.complete(fitted)
    assert rms((filled.y - truth.y)[:810][fitted.y.isna()]) < 0.5
    assert covered(posterior, fitted, truth, "y").mean() > 0.75
    posterior.save(tmp_path / "panel")
    pd.testing.assert_frame_equal(jaxmc.load(tmp_path / "panel").complete(fitted), filled)


@pytest.mark.thorough
def test_a_new_series_follows_a_panels_factors(crossed):
    truth, given, fitted, posterior = crossed
    new = truth[810:].assign(y=truth.y.mask(truth.year % 3 == 1))
    imputer = TableImputer(groups="state", time="year").set_output(transform="pandas").fit(fitted)
    for filled in posterior.transform(new), imputer.transform(new):
        assert rms((filled.y - truth.y[810:])[new.y.isna()]) < 0.5


def test_a_value_past_the_range_of_float32_is_only_a_wild_cell():
    truth = related(np.random.default_rng(6))
    truth.loc[199, "a"] = 1e50
    given = truth.assign(a=truth.a[30:])
    posterior = jaxmc.sample(given)
    filled = posterior.complete(given)
    assert filled.a[199] == 1e50 and rms((filled.a - truth.a)[:30]) < 0.3
    assert covered(posterior, given, truth, "a").mean() > 0.7
