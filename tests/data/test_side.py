import datetime as dt
import json
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from jaxmc.data.labels import Labels
from jaxmc.data.side import SideSchema, encode_side

pytestmark = pytest.mark.filterwarnings("error")

nan = np.nan
MOVIES = Labels([1, 2, 3, 4], "movieId")
COLUMNS = {
    "movieId": [1, 2, 3, 4],
    "studio": ["s10", "s2", None, "s2"],
    "year": [1990, None, 2000, 2010],
    "colour": [True, False, None, True],
    "release": [dt.date(1970, 1, 2), None, dt.date(1970, 1, 11), dt.date(1969, 12, 31)],
    "genres": ["Comedy|Drama", "Drama", "", "Drama | Comedy"],
    "tags": [["x"], [], None, ["y", "x"]],
}
NAMES = "studio=s2 studio=s10 year colour release genres=Comedy genres=Drama tags=x tags=y"
ENCODED = np.array(
    [
        [0, 1, 1990, 1, 1, 1, 1, 1, 0],
        [1, 0, nan, 0, nan, 0, 1, 0, 0],
        [nan, nan, 2000, nan, 10, nan, nan, nan, nan],
        [1, 0, 2010, 1, -1, 1, 1, 1, 1],
    ]
)
FRAMES = pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])


@pytest.mark.parametrize(
    "Y",
    [
        pd.DataFrame(COLUMNS),
        pd.DataFrame(COLUMNS)[::-1],
        pd.DataFrame(COLUMNS).set_index("movieId")[::-1],
        pd.DataFrame(COLUMNS).rename(columns={"movieId": "id"})[::-1],
        pd.DataFrame(COLUMNS).astype({"studio": "category", "release": "datetime64[ns]"}),
        pd.DataFrame(COLUMNS).astype({"year": "string", "release": "string", "colour": "boolean"}),
        pl.DataFrame(COLUMNS).reverse(),
        pl.DataFrame(COLUMNS).cast({"studio": pl.Categorical}),
    ],
)
def test_every_form_and_order_is_encoded_alike(Y):
    values, labels, schema = encode_side(Y, MOVIES)
    assert schema.names == tuple(NAMES.split())
    assert labels == MOVIES
    assert_array_equal(values, ENCODED)


@FRAMES
@pytest.mark.parametrize("row", range(4))
def test_a_row_alone_is_encoded_as_in_the_batch(frame, row):
    schema = encode_side(frame(COLUMNS), MOVIES).schema
    saved = SideSchema.from_json(json.loads(json.dumps(schema.to_json())))
    assert {saved, pickle.loads(pickle.dumps(schema))} == {schema}
    alone = {name: [cells[row]] for name, cells in COLUMNS.items()}
    backwards = frame(dict(reversed(alone.items())))
    side = encode_side(backwards, Labels([row + 1], "movieId"), schema=saved)
    assert_array_equal(side.values, ENCODED[[row]])
    del alone["movieId"]  # The category that now comes first must not pass for ids.
    side = encode_side(frame(alone), Labels.range(1), schema=saved)
    assert_array_equal(side.values, ENCODED[[row]])


def test_new_rows_need_every_column_but_may_hold_new_categories():
    Y = pd.DataFrame(COLUMNS)
    schema = encode_side(Y, MOVIES).schema
    with pytest.raises(ValueError, match="lacks the column 'year'"):
        encode_side(Y.drop(columns="year"), MOVIES, schema=schema)
    with pytest.raises(ValueError, match="2 columns but the fit had 9"):
        encode_side(np.ones((4, 2)), MOVIES, schema=schema)
    with pytest.warns(UserWarning, match="'studio'.*'new'"):
        assert not encode_side(Y.assign(studio="new"), MOVIES, schema=schema).values[:, :2].any()


def test_integer_categories_are_the_same_levels_beside_a_gap():
    schema = encode_side(pd.Series([10, 2, 2], dtype="category"), Labels.range(3)).schema
    side = encode_side(pd.Series([10, None]), Labels.range(2), schema=schema)
    assert_array_equal(side.values, [[0, 1], [nan, nan]])


def test_rows_only_in_y_are_new_and_rows_only_in_a_are_gaps():
    Y = pd.Series([10.0, 9.0, 1.0], index=["r10", "r9", "b"])
    values, labels, _ = encode_side(Y, Labels(["z", "b"]))
    assert labels.ids.tolist() == ["z", "b", "r9", "r10"]
    assert_array_equal(values[:, 0], [nan, 1, 9, 10])
    assert_array_equal(encode_side(Y, Labels(["z", "b"]), extend=False).values[:, 0], [nan, 1])


@pytest.mark.parametrize(
    ("rows", "index", "expected"),
    [
        (Labels([0, 1, 2]), [2, 0, 1], [20, 30, 10]),
        (Labels([0, 1, 2]), [2, 0], [20, nan, 10]),
        (Labels([0, 1]), [2, 0, 1], [20, 30, 10]),
        (Labels([2, 0, 1]), [0, 1, 2], [30, 10, 20]),
        (Labels([0, 1, 2]), [1, 2, 3], [10, 20, 30]),
        (Labels([0, 1, 2]), ["c", "b", "a"], [10, 20, 30]),
        (Labels.range(3), [70, 5, 9], [10, 20, 30]),
        (Labels.range(3), [0, 1, 0], [10, 20, 30]),
    ],
)
def test_a_default_index_counts_as_labels_only_beside_ids_drawn_from_it(rows, index, expected):
    Y = pd.DataFrame({"y": [10, 20, 30][: len(index)]}, index=index)
    assert_array_equal(encode_side(Y, rows).values[:, 0], expected)


def test_frames_cut_from_one_frame_match_by_their_shared_index():
    Y = pd.DataFrame({"id": [1, 2, 3], "y": [10, 20, 30]})
    with pytest.warns(UserWarning, match="'id' of Y is left out as ids"):
        assert_array_equal(encode_side(Y, Labels([2, 0, 1])).values, [[30], [10], [20]])


@FRAMES
def test_a_frame_without_ids_goes_by_position_with_a_warning(frame):
    with pytest.warns(UserWarning, match="Y has no ids"):
        side = encode_side(frame({"y": [5, 6, 7, 8]}), MOVIES)
    assert side.values[:, 0].tolist() == [5, 6, 7, 8]


def test_arrays_go_by_position_and_float32_is_not_copied():
    Y = np.eye(4, dtype=np.float32)
    assert encode_side(Y, MOVIES).values is Y
    assert encode_side(pd.DataFrame(Y), Labels.range(4)).values.dtype == np.float32
    for form in (Y.astype(bool), Y.astype(int).tolist(), sp.csr_matrix(Y)):
        assert_array_equal(encode_side(form, MOVIES).values, Y)
    masked = np.ma.masked_equal([1, 0, 3, 4], 0)
    assert_array_equal(encode_side(masked, MOVIES).values, [[1], [nan], [3], [4]])


@FRAMES
def test_free_text_is_left_out_with_a_warning(frame):
    titles = ["Up", "1917", "Heat", "Alien"]
    with pytest.warns(UserWarning, match="'title' of Y is left out"):
        assert_array_equal(encode_side(frame({**COLUMNS, "title": titles}), MOVIES).values, ENCODED)
    with pytest.warns(UserWarning), pytest.raises(ValueError, match="no usable column"):
        encode_side(frame({"movieId": [1, 2, 3, 4], "title": titles}), MOVIES)


def test_digits_with_leading_zeros_are_categories():
    Y = pd.Series(["007", "120", "007", "120"], name="zip")
    assert encode_side(Y, Labels.range(4)).schema.names == ("zip=007", "zip=120")


@pytest.mark.parametrize(
    ("Y", "rows", "message"),
    [
        (np.ones((3, 2)), MOVIES, "Y has 3 rows but A has 4.*pass A.T"),
        (pd.DataFrame({"y": [1, 2, 3]}), Labels([0, 1, 2, 3]), "Y has 3 rows but A has 4"),
        (np.ones((4, 0)), MOVIES, "at least one column"),
        ([1, 2, np.inf, 4], MOVIES, "infinite value in row 3"),
        (pd.Series([1, 2], ["1", "2"]), MOVIES, "no row id in common.*'1' was given for 1"),
        (pl.DataFrame({"who": ["a", "b"], "y": [1, 2]}), MOVIES, "Y has 'a', 'b' and A has 1"),
        (pd.Series([1, 2], [1, 1]), MOVIES, "rows of Y.*repeated"),
        (pd.Series([1, 2, 3], [2, 0, 1]), Labels.range(3), "shuffled positions"),
        (pd.Series([1j, 2j]), Labels.range(2), "complex numbers"),
    ],
)
def test_bad_side_information_gets_an_error_that_names_the_cause(Y, rows, message):
    with pytest.raises((ValueError, TypeError), match=message):
        encode_side(Y, rows)
