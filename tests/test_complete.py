"""`jaxmc.complete`: what it fills, what it leaves, and what it says."""

import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse

import jaxmc
from jaxmc.bayes import completing
from jaxmc.data.side import encode_side
from tests.mixed import GIVEN, TRUTH

NUMBERS = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 3)), columns=list("abc"))


@pytest.fixture(scope="module")
def posterior():
    with warnings.catch_warnings(action="error"):
        return jaxmc.sample(GIVEN)


@pytest.fixture
def sampled(monkeypatch):
    """Stands in for the sampler: it fills with Y's first column, or with 7."""
    runs = []

    def sample_table(table, Y, **options):
        labels = table.entries.row_labels
        fills = 7.0 if Y is None else encode_side(Y, labels, extend=False).values[:, :1]
        runs.append(table)
        return SimpleNamespace(
            validation=None,
            description=SimpleNamespace(table=table.schema),
            _filled=lambda given, ranges: fills + np.zeros(table.entries.shape),
        )

    monkeypatch.setattr(completing, "sample_table", sample_table)
    return runs


def assert_valid(filled):
    assert filled.dtypes.equals(GIVEN.dtypes) and not filled.isna().any(axis=None)
    pd.testing.assert_frame_equal(filled.mask(GIVEN.isna()), GIVEN, check_exact=True)
    assert set(filled["colour"]) == set(TRUTH["colour"]) and filled["visits"].min() >= 0


def test_a_mixed_frame_gets_valid_values_that_beat_the_means(posterior):
    filled, gaps = posterior.complete(GIVEN), GIVEN.isna()
    assert_valid(filled)
    assert posterior.gaps(GIVEN).sum() == gaps.sum().sum()
    errors = (filled["height"] - TRUTH["height"])[gaps["height"]]
    assert np.sqrt(np.mean(errors**2)) < 0.6 * TRUTH["height"].std()
    assert (filled["colour"] == TRUTH["colour"])[gaps["colour"]].mean() > 0.6
    assert posterior.validation.rmse < 0.8 * posterior.validation.baseline_rmse


def test_imputations_are_valid_and_differ(posterior):
    first, second = posterior.impute(GIVEN, 2)
    assert_valid(first)
    assert (first["height"] != second["height"]).equals(GIVEN["height"].isna())


def test_intervals_list_the_ordered_cells_and_cover_them(posterior):
    found, filled = posterior.intervals(GIVEN, 0.9), posterior.complete(GIVEN)
    assert found.groupby("column").size().to_dict() == (
        GIVEN[["height", "weight", "age", "visits", "size"]].isna().sum().to_dict()
    )
    assert all(filled[line.column].iloc[line.row] == line.value for line in found.itertuples())
    found = found[found["column"] != "size"]
    truth = [TRUTH[line.column].iloc[line.row] for line in found.itertuples()]
    assert 0.8 < ((found.low <= truth) & (truth <= found.high)).mean() < 0.99
    with pytest.raises(ValueError, match="between 0 and 1"):
        posterior.intervals(GIVEN, 90)


def test_the_posterior_gives_all_that_complete_does(posterior):
    pd.testing.assert_frame_equal(posterior.complete(GIVEN), jaxmc.complete(GIVEN))
    np.testing.assert_array_equal(posterior.gaps(GIVEN), GIVEN.iloc[:, 1:].isna())
    assert posterior.columns[0].reason == "id"
    assert posterior.is_table and "200 × 7 table" in repr(posterior)
    assert "standard deviations" in repr(posterior.validation)


@pytest.mark.thorough
def test_sample_takes_codes_and_complete_takes_draws():
    coded, options = GIVEN.fillna({"height": -999}), {"missing_values": -999, "draws": 200}
    posterior = jaxmc.sample(coded, **options)
    pd.testing.assert_frame_equal(posterior.complete(coded), jaxmc.complete(GIVEN, draws=200))
    with pytest.raises(ValueError, match="draws must be at least 1"):
        jaxmc.complete(GIVEN, draws=0)


@pytest.mark.thorough
def test_polars_and_codes_give_the_same_fills(posterior):
    coded = GIVEN.fillna({"height": -999})
    assert jaxmc.complete(coded, missing_values=[-999]).equals(posterior.complete(GIVEN))
    frame = pl.from_pandas(GIVEN)
    filled = jaxmc.complete(frame)
    assert filled.schema == frame.schema and filled.null_count().sum_horizontal().item() == 0


def test_with_no_gaps_nothing_is_sampled_and_a_code_is_named(sampled):
    coded = NUMBERS.mask(NUMBERS > 1, -999)
    with pytest.raises(ValueError, match="-999, which could be a value"):
        jaxmc.complete(coded)
    with pytest.warns(UserWarning, match="no gaps"):
        found = jaxmc.complete(coded, missing_values=dict.fromkeys(coded, []))
    assert not sampled and found.equals(coded)
    assert jaxmc.complete(coded, missing_values=-999).equals(coded.replace(-999, 7))


def test_empty_rows_and_columns_stay_empty_unless_y_describes_the_row(sampled):
    table = NUMBERS.assign(d=np.nan, notes=None).reindex(range(14))
    with pytest.warns(UserWarning) as caught:
        assert jaxmc.complete(table).equals(table) and not sampled
    assert [str(warning.message).partition(" have")[0] for warning in caught] == [
        "2 rows (12, 13)",
        "2 columns ('d', 'notes')",
    ]
    with pytest.warns(UserWarning, match="Row 13 has no values"):
        filled = jaxmc.complete(table[list("abc")], np.array([5.0] * 13 + [np.nan]))
    assert (filled.iloc[12] == 5).all() and filled.iloc[13].isna().all()


@pytest.mark.parametrize(
    "table, index",
    [
        (NUMBERS.set_axis([0, 1, 2] * 4), [0, 1, 2] * 4),
        (NUMBERS.set_axis([0, 1, 2] * 4), np.arange(12)[::-1]),
        (pd.concat([pd.Series(list("mnopqrstuvwx"), name="name"), NUMBERS], axis=1)[::-1], None),
    ],
)
def test_y_goes_by_position_where_ids_cannot_match_it(sampled, table, index):
    table = table.assign(c=[0.5] + [np.nan] * 11)
    Y = pd.DataFrame({"y": np.arange(12) + 0.5}, table.index if index is None else index)
    filled = jaxmc.complete(table, Y)
    assert filled.index.equals(table.index) and filled["c"].tolist() == Y["y"].tolist()


def test_y_goes_by_label_where_it_can(sampled):
    table = NUMBERS.assign(c=[0.5] + [np.nan] * 11).set_axis(list("mnopqrstuvwx"))
    Y = pd.DataFrame({"y": np.arange(12) + 0.5}, table.index)
    assert jaxmc.complete(table, Y[::-1])["c"].equals(Y["y"])


@pytest.mark.parametrize(
    "rmse, missed, warns",
    [(1.01, np.nan, True), (0.99, 0.48, True), (0.8, 0.5, False), (1.0, 0.3, False)],
)
def test_an_answer_no_better_than_column_means_says_so(rmse, missed, warns):
    baselines = {"baseline_rmse": 1.0, "baseline_missed": 0.5 + 0 * missed}
    with warnings.catch_warnings(record=True, action="always") as caught:
        completing.warn_if_no_better(SimpleNamespace(rmse=rmse, missed=missed, **baselines))
    assert ["no better than column means" in str(w.message) for w in caught] == [True] * warns


def test_what_is_not_a_table_is_sent_to_sample():
    matrix = scipy.sparse.eye_array(3)
    for given in (matrix, jaxmc.observe(matrix)):
        with pytest.raises(TypeError, match=r"jaxmc\.sample\("):
            jaxmc.complete(given)
