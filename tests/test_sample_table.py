"""`jaxmc.sample` on a table of mixed kinds."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmc
from jaxmc.bayes import feature_map, links
from jaxmc.bayes.chains.start import Start
from jaxmc.bayes.inputs import SampleData
from jaxmc.bayes.table import start
from jaxmc.bayes.table.mapped import mapped_tables
from jaxmc.data.matrix import to_triplets
from tests.helpers import programs_for_batches, sample

pytestmark = pytest.mark.filterwarnings("ignore::jaxmc.ConvergenceWarning")
thorough = pytest.mark.thorough


@pytest.mark.thorough
@pytest.mark.parametrize(
    "given", [[[1.0, np.nan, 3.0]], [[1.0], [np.nan]], [[2.0, 2], [2, np.nan]]]
)
def test_the_smallest_tables_give_finite_answers(given):
    found = jaxmc.sample(np.array(given), draws=10, chains=1)
    assert (
        np.isfinite(found.complete(np.array(given))).all()
        and np.isfinite(found.interval(0, 0)).all()
    )


def mixed_table(n=200):
    """A curve, a skewed column, a count, a category, a boolean, a constant and a wild value."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, n)
    columns = {
        "x": x,
        "square": x**2 + 0.1 * rng.standard_normal(n),
        "skewed": np.exp(x + 0.1 * rng.standard_normal(n)),
        "count": rng.poisson(np.exp(x / 2)).astype(float),
        "zone": np.array(["mid", "low", "high"])[(x < -0.7) + 2 * (x > 0.7)],
        "up": pd.array(x + 0.2 * rng.standard_normal(n) > 0, "boolean"),
        "one": np.full(n, 1.5),
    }
    truth = pd.DataFrame(columns)
    given = truth.mask(rng.random(truth.shape) < 0.2)
    given.loc[0, "square"] = 3000.0
    return given, truth


GIVEN, WHOLE = mixed_table()


@pytest.fixture(scope="module")
def table():
    with warnings.catch_warnings(action="ignore"):
        return jaxmc.sample(GIVEN, rank=3, draws=100, chains=2)


@thorough
@pytest.mark.parametrize("name", ["square", "skewed"])
def test_a_table_follows_curves_past_a_wild_value(table, name):
    rows = np.flatnonzero(GIVEN[name].isna() & GIVEN["x"].notna())
    truth = WHOLE[name].to_numpy()[rows]
    for filled in table.complete(GIVEN), table.transform(GIVEN):
        assert np.std(filled[name].to_numpy()[rows] - truth) < 0.35 * truth.std()
    low, high = table.interval(rows, name)
    assert (
        np.mean((low <= truth) & (truth <= high)) > 0.75 and np.mean(high - low) < 1.5 * truth.std()
    )
    assert table.validation.rmse < 0.8 * table.validation.baseline_rmse


def test_every_kind_gets_valid_values(table):
    for filled in table.complete(GIVEN), *table.impute(GIVEN, 2):
        assert filled.dtypes.equals(GIVEN.dtypes) and not filled.isna().any(axis=None)
        assert (filled["count"] % 1 == 0).all() and filled["count"].min() == 0
        assert (filled["one"] == 1.5).all() and (filled["zone"] == WHOLE["zone"]).mean() > 0.93
    low, high = table.interval(np.arange(200), "count")
    assert (low % 1 == 0).all() and 0.85 < np.mean(
        (low <= WHOLE["count"].to_numpy()) & (WHOLE["count"].to_numpy() <= high)
    ) < 0.98


@pytest.mark.parametrize("name", ["zone", "up"])
def test_probabilities_favour_the_true_level(table, name):
    chances, gaps = table.probabilities(name), GIVEN[name].isna()
    np.testing.assert_allclose(chances.sum(axis=1), 1)
    assert np.mean([chances.loc[i, WHOLE.loc[i, name]] for i in GIVEN.index[gaps]]) > 0.7
    assert set(table.predict(np.flatnonzero(gaps), name)) == set(WHOLE[name])


def test_what_a_kind_cannot_answer_is_refused(table):
    with pytest.raises(ValueError, match="Use probabilities"):
        table.interval(0, "zone")
    with pytest.raises(ValueError, match="no levels"):
        table.probabilities("x")
    with pytest.raises(ValueError, match="probability"):
        table.interval(0, "x", 90)


def test_a_table_survives_saving(table, tmp_path):
    table.save(tmp_path / "table.npz")
    loaded = jaxmc.load(tmp_path / "table.npz")
    pd.testing.assert_frame_equal(loaded.complete(GIVEN), table.complete(GIVEN))
    pd.testing.assert_frame_equal(loaded.to_dense(), table.to_dense())
    assert loaded.validation == table.validation


def test_a_posterior_of_format_1_gives_the_answers_it_gave():
    folder = Path(__file__).parent / "fixtures"
    loaded, expected = (
        jaxmc.load(folder / "posterior_v1.npz"),
        pd.read_csv(folder / "posterior_v1.csv"),
    )
    found = loaded.to_dense().assign(high=loaded.interval(np.arange(len(expected)), "x")[1])
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, rtol=1e-3, atol=1e-4)


def test_intervals_are_narrowed_only_on_clear_evidence_and_only_for_continuous_columns(table):
    def narrowed(factor):
        about = replace(table.description, validation=table.validation._replace(narrowing=factor))
        return replace(table, description=about)

    assert table.validation.narrowing == 1
    for name, ratio in ("x", 0.5), ("count", 1):
        half, whole = (np.median(narrowed(f).std(np.arange(200), name)) for f in (0.5, 1))
        assert half / whole == pytest.approx(ratio, rel=0.05)


@pytest.mark.thorough
def test_intervals_cover_on_spectra_that_are_smoother_than_the_prior():
    rng = np.random.default_rng(0)
    peaks = np.exp(-((np.linspace(0, 1, 100) - rng.random((12, 1))) ** 2) / 0.08)
    spectra = (rng.normal(size=(200, 12)) * 0.6 ** np.arange(12)) @ peaks
    hidden = rng.random(spectra.shape) < 0.88
    found = jaxmc.sample(np.where(hidden, np.nan, spectra))
    assert 0.85 < jaxmc.evaluate(found, np.where(hidden, spectra, np.nan)).coverage < 0.95


def test_a_few_whole_numbers_are_taken_as_codes():
    codes = np.tile([10.0, 20, 20, 70], 10)[:, None]
    arguments = np.array([[-np.inf], [np.inf]]), np.array([True]), np.zeros(1, int), False, None
    found = links.table_links(codes, *arguments).nearest_codes(np.array([[3.0], [16], [44], [46]]))
    assert found.ravel() == pytest.approx([10, 20, 20, 70])


def test_only_features_that_the_start_predicts_shape_the_clusters():
    rng = np.random.default_rng(0)
    bounds, no = np.tile([[-np.inf], [np.inf]], 9), np.zeros(9, int)
    table = SampleData(to_triplets(sample(n=40, m=9)[0]), bounds, no > 0, no)
    side = feature_map.SideValues(rng.standard_normal((40, 2)), None, None)
    setup = mapped_tables(table, [side, None], None, np.dtype("float32"), None)[0]
    rows = np.column_stack([side.values[:, 0], rng.standard_normal(40)])
    screened = start.with_telling_traits(setup, Start(rows, None, 1.0))
    for found in screened.feature_map, screened.model.features[0]:
        assert np.flatnonzero(found.inverse_spread).tolist() == [0]


@pytest.mark.parametrize(
    "call", ["predict", "top_n", pytest.param("transform", marks=pytest.mark.thorough)]
)
def test_batches_of_any_size_share_compiled_code(table, call):
    assert programs_for_batches(table, call, lambda i: GIVEN.iloc[i].reset_index(drop=True)) <= 8


def test_results_print_on_a_windows_console(table):
    for result in table, table.validation:
        assert str(result).encode("cp1252").decode("cp1252") == repr(result)
