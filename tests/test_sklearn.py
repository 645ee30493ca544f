import pickle
from copy import deepcopy
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator, estimator_checks_generator

import jaxmc
from jaxmc.sklearn import LowRankImputer, TableImputer
from tests.mixed import GIVEN

pytestmark = pytest.mark.filterwarnings("ignore:Row 0 has no values")

SETTINGS = {"rank": 2, "lam": 1.0, "gamma": 0.05}
NAMES = list("abcdefgh")
QUICK_CHECKS = {
    "check_complex_data",
    "check_do_not_raise_errors_in_init_or_set_params",
    "check_dont_overwrite_parameters",
    "check_dict_unchanged",
    "check_estimator_cloneable",
    "check_estimator_repr",
    "check_estimator_sparse_array",
    "check_estimator_sparse_tag",
    "check_estimator_tags_renamed",
    "check_estimators_empty_data_messages",
    "check_estimators_unfitted",
    "check_fit1d",
    "check_fit2d_predict1d",
    "check_get_params_invariance",
    "check_methods_sample_order_invariance",
    "check_methods_subset_invariance",
    "check_mixin_order",
    "check_no_attributes_set_in_init",
    "check_parameters_default_constructible",
    "check_set_params",
    "check_transformers_unfitted",
    "check_valid_tag_types",
}

rng = np.random.default_rng(0)
LATENT = rng.standard_normal((60, 2))
TRUTH = LATENT @ rng.standard_normal((2, 8))
GAPS = rng.random(TRUTH.shape) < 0.2
GAPS[0] = True
X = np.where(GAPS, np.nan, TRUTH)
FRAME = pd.DataFrame(X, index=np.arange(60)[::-1] * 3, columns=NAMES)


def gap_error(filled):
    return np.median(np.abs(np.asarray(filled, float) - TRUTH)[GAPS])


def test_the_checks_that_share_one_shape_pass():
    checks = estimator_checks_generator(LowRankImputer(**SETTINGS))
    ran = set()
    for estimator, check in checks:
        if (name := getattr(check, "func", check).__name__) in QUICK_CHECKS:
            check(estimator)
            ran.add(name)
    assert len(ran) >= 15


@pytest.mark.thorough
@pytest.mark.parametrize(
    "imputer",
    [
        pytest.param(LowRankImputer(**SETTINGS), id="explicit"),
        pytest.param(LowRankImputer(), id="automatic", marks=pytest.mark.thorough),
        pytest.param(TableImputer(), id="table", marks=pytest.mark.thorough),
    ],
)
def test_every_estimator_check_passes(imputer, monkeypatch):
    # The chains start at zero, since their ADMM fit would compile for each of some twenty shapes.
    monkeypatch.setattr("jaxmc.bayes.chains.start._FEWEST_ENTRIES", np.inf)
    results = check_estimator(imputer, on_fail=None)
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []


def test_gaps_are_filled_and_nothing_else_changes():
    given, imputer = X.copy(), LowRankImputer(**SETTINGS)
    filled = imputer.fit_transform(given)
    assert gap_error(filled) < 0.02
    np.testing.assert_array_equal(filled[~GAPS], X[~GAPS])
    np.testing.assert_array_equal(given, X)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(imputer)).transform(X), filled)
    assert imputer.transform(X.astype(np.float32)).dtype == np.float32
    assert jaxmc.sklearn.LowRankImputer is LowRankImputer


def test_an_empty_column_or_row_is_filled_with_a_warning():
    emptied = X.copy()
    emptied[:, 3] = np.nan
    with pytest.warns(UserWarning, match="Row 0 has"), pytest.warns(match="Column 3 has"):
        filled = LowRankImputer(**SETTINGS).fit_transform(emptied)
    assert filled.shape == X.shape and np.isfinite(filled).all()


def test_the_rank_is_lowered_to_the_columns_to_fill_and_the_rest_stays_automatic(monkeypatch):
    def record(A, Y, **settings):
        raise RuntimeError(A.shape, Y.shape, settings["rank"], settings["gamma"])

    monkeypatch.setattr(jaxmc, "fit", record)
    imputer = LowRankImputer(50, side_columns=[0, -1])
    with pytest.raises(RuntimeError) as call:
        imputer.fit(X)
    assert call.value.args == ((60, 6), (60, 2), 6, None)
    assert imputer.rank == 50


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_set_output_keeps_the_names(library):
    imputer = LowRankImputer(**SETTINGS).set_output(transform=library)
    filled = imputer.fit_transform(FRAME if library == "pandas" else pl.from_pandas(FRAME))
    assert list(filled.columns) == list(imputer.get_feature_names_out()) == NAMES
    assert gap_error(filled.to_numpy()) < 0.02
    assert library == "polars" or filled.index.equals(FRAME.index)


def test_side_columns_pass_through_and_fill_a_row_with_no_entries():
    frame = FRAME.copy()
    frame.insert(2, "s", LATENT[:, 0])
    frame["t"] = LATENT[:, 1]
    imputer = LowRankImputer(**SETTINGS, side_columns=["s", "t"]).set_output(transform="pandas")
    imputer.fit(frame)
    frame.iloc[5, 2] = np.nan
    filled = imputer.transform(frame)
    pd.testing.assert_frame_equal(filled[["s", "t"]], frame[["s", "t"]])
    np.testing.assert_allclose(filled[NAMES].iloc[0], TRUTH[0], atol=0.05)


def test_side_columns_may_hold_categories():
    frame = FRAME.assign(group=np.where(LATENT[:, 0] > 0, "high", "low"))
    imputer = LowRankImputer(2, lam=0.01, gamma=0.05, side_columns="group")
    filled = imputer.fit_transform(frame)
    pd.testing.assert_series_equal(filled["group"], frame["group"])
    assert gap_error(filled[NAMES]) < 0.05


def test_y_shapes_the_fit_only_on_request_and_never_reaches_a_row():
    imputer = LowRankImputer(**SETTINGS, side_from_y=True)
    filled = imputer.fit_transform(X, LATENT)
    assert imputer.model_.side_r2().overall > 0.99
    np.testing.assert_array_equal(filled, imputer.transform(X))
    np.testing.assert_array_equal(filled[0], 0)
    assert LowRankImputer(**SETTINGS).fit(X, LATENT).model_.side is None


def test_y_and_side_columns_combine():
    both = np.column_stack([X, LATENT[:, 0]])
    imputer = LowRankImputer(**SETTINGS, side_columns=-1, side_from_y=True)
    filled = imputer.fit_transform(both, LATENT[:, 1])
    assert len(imputer.model_.side_names) == 2
    assert gap_error(filled[:, :-1]) < 0.05


def test_a_grid_search_over_a_pipeline_prefers_the_better_penalty():
    pipeline = make_pipeline(LowRankImputer(**SETTINGS), Ridge())
    split = [(np.arange(60), np.arange(60, 120))]
    search = GridSearchCV(pipeline, {"lowrankimputer__gamma": [100, 0.05]}, cv=split, refit=False)
    search.fit(np.vstack([X, X]), np.tile(LATENT[:, 0], 2))
    assert search.best_params_ == {"lowrankimputer__gamma": 0.05}


@pytest.mark.parametrize(
    ("settings", "y", "message"),
    [
        ({"side_columns": ["z"]}, None, "side_columns has 'z'"),
        ({"side_columns": [8]}, None, "side_columns has 8"),
        ({"side_columns": NAMES}, None, "none to fill"),
        ({"side_from_y": True}, None, "requires y"),
        ({"side_from_y": True}, [1, 2], "y has 2 rows"),
        ({"rank": 0}, None, "rank must be at least 1"),
        ({"rank": 20.5}, None, "rank must be an integer"),
    ],
)
def test_mistakes_are_named_and_leave_the_imputer_unfitted(settings, y, message):
    imputer = clone(LowRankImputer(**SETTINGS | settings))
    with pytest.raises((ValueError, TypeError), match=message):
        imputer.fit(FRAME, y)
    with pytest.raises(NotFittedError):
        imputer.transform(FRAME)


def test_a_side_column_named_like_an_id_is_still_a_feature():
    frame = FRAME.assign(id=pd.array(np.arange(60)[::-1]), group=LATENT[:, 0] > 0)
    imputer = LowRankImputer(**SETTINGS, side_columns=["id", "group"]).fit(frame)
    assert imputer.model_.side_names == ("[id]", "[group]")


@pytest.mark.parametrize("code", [-999, np.inf, "?"])
def test_a_code_is_filled_as_nan_is(code):
    coded = FRAME.astype(object if code == "?" else float).fillna(code)
    filled = LowRankImputer(**SETTINGS, missing_values=code).fit_transform(coded)
    np.testing.assert_array_equal(filled, LowRankImputer(**SETTINGS).fit_transform(X), strict=True)


def test_indicators_mark_the_columns_that_had_gaps_and_a_repeated_index_is_kept():
    frame = FRAME.fillna(-999).assign(a=TRUTH[:, 0]).set_axis(np.arange(60) % 30)
    imputer = LowRankImputer(**SETTINGS, missing_values=[-999], add_indicator=True)
    filled = imputer.set_output(transform="pandas").fit_transform(frame)
    assert list(filled) == NAMES + [f"missingindicator_{name}" for name in NAMES[1:]]
    assert filled.index.equals(frame.index) and gap_error(filled[NAMES]) < 0.02
    np.testing.assert_array_equal(filled.iloc[:, 8:], GAPS[:, 1:])


def test_a_pickle_from_before_these_parameters_has_their_defaults():
    imputer = pickle.loads(
        (Path(__file__).parent / "fixtures/release_0_1/imputer.pickle").read_bytes()
    )
    assert clone(imputer).get_params()["add_indicator"] is False
    assert "missing_values" not in repr(imputer)
    assert len(imputer.get_feature_names_out()) == imputer.n_features_in_


@pytest.fixture(scope="module")
def table_imputer():
    return TableImputer(add_indicator=True).fit(GIVEN)


@pytest.mark.thorough
def test_a_mixed_frame_keeps_its_dtypes_and_gains_indicators(table_imputer):
    filled = table_imputer.transform(GIVEN)
    assert list(filled) == list(table_imputer.get_feature_names_out())
    assert not filled.isna().any(axis=None)
    pd.testing.assert_frame_equal(filled[list(GIVEN)].mask(GIVEN.isna()), GIVEN)
    np.testing.assert_array_equal(filled.iloc[:, 8:], GIVEN.isna().iloc[:, 1:])
    copy = pickle.loads(pickle.dumps(table_imputer))
    pd.testing.assert_frame_equal(copy.transform(GIVEN[::-1])[::-1], filled)
    assert copy.set_output(transform="polars").transform(GIVEN).columns == list(filled)


@pytest.mark.thorough
def test_each_transform_makes_a_new_draw_on_request(table_imputer):
    imputer, twin = (deepcopy(table_imputer).set_params(sample_posterior=True) for _ in range(2))
    first, second = imputer.transform(GIVEN), imputer.transform(GIVEN)
    assert (first["height"] != second["height"]).equals(GIVEN["height"].isna())
    assert twin.transform(GIVEN).equals(first)


@pytest.mark.thorough
def test_an_array_with_an_empty_column_comes_out_with_no_gap():
    emptied = np.where(np.arange(8) == 3, -999, X).astype(np.float32)
    with pytest.warns(UserWarning, match="Column 3 has no values"):
        filled = TableImputer(missing_values=-999).fit_transform(emptied)
    assert filled.dtype == np.float32 and np.isfinite(filled).all() and not filled[:, 3].any()
