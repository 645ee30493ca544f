"""From labelled tables to labelled answers."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxmc
from tests.helpers import N, distance, fit_frames, frames

TABLE, SIDE = frames()
LONG = TABLE.stack().dropna().rename("rating").reset_index()


def from_long(frame):
    return jaxmc.Observed.from_long(frame, row="film", col="user", value="rating")


def shuffled(frame, axis=0):
    return frame.sample(frac=1, random_state=axis, axis=axis)


def polars(frame):
    return pl.from_pandas(frame.rename(columns=str).reset_index())


@pytest.fixture(scope="module")
def model():
    return fit_frames(TABLE, SIDE)


@pytest.mark.thorough
def test_categories_and_lists_become_indicators(model):
    expected = {"year", "kind=long", "kind=short", "genres=Comedy", "genres=Drama"}
    assert set(model.side_names) == expected
    predicted = model.predict_side()
    assert predicted.index.equals(TABLE.index) and set(predicted.columns) == expected
    assert np.corrcoef(predicted["year"], SIDE["year"])[0, 1] > 0.9


def test_free_text_is_left_out_with_a_message(model):
    side = SIDE.assign(plot=[f"The story of number {i}, told at length" for i in range(N)])
    with pytest.warns(UserWarning, match="plot"):
        np.testing.assert_array_equal(fit_frames(TABLE, side).U, model.U)


FORMS = {
    "shuffled Y": lambda: (TABLE, shuffled(SIDE)),
    "shuffled A": lambda: (shuffled(shuffled(TABLE), 1), SIDE),
    "ids in a column": lambda: (TABLE.reset_index(), shuffled(SIDE).reset_index()),
    "long": lambda: (from_long(shuffled(LONG)), SIDE),
    "long polars": lambda: (from_long(pl.from_pandas(LONG)), polars(shuffled(SIDE))),
    "wide polars": lambda: (polars(shuffled(TABLE)), polars(SIDE)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_and_order_gives_the_same_answer(model, form):
    users = TABLE.columns.astype(str) if form == "wide polars" else TABLE.columns
    found = fit_frames(*FORMS[form]()).predict(TABLE.index.to_numpy()[:, None], users)
    assert distance(found, model.to_dense()) < 1e-3


def test_a_row_only_in_y_is_a_new_row():
    model = fit_frames(TABLE.drop("film4"), SIDE)
    blank = TABLE.copy()
    blank.loc["film4"] = np.nan
    assert distance(model.to_dense().loc[TABLE.index], fit_frames(blank, SIDE).to_dense()) < 1e-3
    assert model.complete(TABLE.drop("film4")).index.equals(TABLE.index.drop("film4"))


@pytest.mark.thorough
def test_a_row_only_in_a_has_a_gap_in_y():
    side = SIDE.drop("film4")
    found, expected = (fit_frames(TABLE, Y).to_dense() for Y in (side, side.reindex(SIDE.index)))
    pd.testing.assert_frame_equal(found, expected)


def test_complete_keeps_the_labels_and_their_order(model):
    part = shuffled(shuffled(TABLE), 1)
    expected = part.fillna(model.to_dense().astype(float))
    pd.testing.assert_frame_equal(model.complete(part), expected, atol=1e-5)


def test_polars_comes_back_as_polars(model):
    table = polars(TABLE)
    fitted = fit_frames(table, polars(SIDE))
    for result in (
        fitted.complete(table),
        fitted.transform(table, polars(SIDE)),
        fitted.to_dense(),
    ):
        assert result.columns == table.columns and result["film"].equals(table["film"])
    assert distance(fitted.complete(table).drop("film"), model.complete(TABLE)) < 1e-3


def test_transform_matches_new_rows_and_columns_by_label(model):
    new = shuffled(TABLE, 1).rename(index=str.upper)
    found = model.transform(new, shuffled(shuffled(SIDE), 1).rename(index=str.upper))
    assert found.index.equals(new.index) and found.columns.equals(new.columns)
    assert distance(found[TABLE.columns], model.complete(TABLE)) < 1e-3


def test_top_n_speaks_in_labels(model):
    scores = model.to_dense().where(TABLE.isna())
    best = model.top_n(cols=[105, 101], n=3, exclude=from_long(LONG)).to_frame(("user", "film"))
    assert list(best["user"]) == [105] * 3 + [101] * 3
    assert list(best["film"]) == [*scores[105].nlargest(3).index, *scores[101].nlargest(3).index]
    found = model.top_n("film7", n=2, exclude=shuffled(TABLE))
    assert list(found.ids) == list(scores.loc["film7"].nlargest(2).index)


def test_an_unknown_id_is_named_with_a_hint_about_its_type(model):
    with pytest.raises(ValueError, match="Unknown row id 'nope'"):
        model.top_n(["film1", "nope"])
    with pytest.raises(ValueError, match="'101' was given for 101"):
        model.predict("film1", "101")


def test_on_request_an_unknown_id_falls_back_to_the_offsets(model):
    mean = np.nanmean(TABLE)
    found = model.predict(["nope", "film2", "nope"], [103, 7, 7], unknown="offsets")
    expected = [mean + model.col_offsets[2], mean + model.row_offsets[2], mean]
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    best = model.top_n("nope", n=1, unknown="offsets").ids
    assert list(best) == [TABLE.columns[np.argmax(np.asarray(model.col_offsets))]]
