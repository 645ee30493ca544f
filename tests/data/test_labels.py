import copy
import datetime as dt
import json
import pickle
import uuid
from decimal import Decimal
from zoneinfo import ZoneInfo

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

from jaxmc.data.labels import Labels

PARIS = ZoneInfo("Europe/Paris")
IDS = {
    "integers": [30, -1, 2**62],
    "unsigned": [2**63 + 1, 2**63, 5],
    "huge": [10**30, 1, 2],
    "text": ["r10", "007", "NA", ""],
    "floats": [0.1, np.inf, -2.0],
    "booleans": [True, False],
    "mixed": [1, "1", 2.5, ("a", 1), b"\xff"],
    "dates": [dt.date(2021, 1, 1), dt.date(1500, 1, 1)],
    "datetimes": [dt.datetime(2021, 1, 1, 3), dt.datetime(2020, 1, 1)],
    "nanoseconds": pd.to_datetime([3, 1, 2], unit="ns"),
    "zoned": pd.date_range("2020-10-25", periods=4, freq="h", tz="Europe/Paris"),
    "zoned datetimes": [dt.datetime(2020, 1, d, tzinfo=PARIS) for d in (2, 1)],
    "durations": pd.to_timedelta([2, 1], unit="D"),
    "periods": pd.period_range("2020-01", periods=3, freq="M"),
    "intervals": pd.interval_range(0, 3),
    "categories": pd.CategoricalIndex(["b", "a"]),
    "nullable": pd.array([2**60 + 1, 1], dtype="Int64"),
    "tuples": pd.MultiIndex.from_product([["a", "b"], pd.date_range("2020", periods=2)]),
    "objects": [Decimal("1.10"), uuid.UUID(int=7), dt.time(3), dt.timedelta(1), dt.date.min],
    "empty": [],
}


@pytest.mark.parametrize("ids", IDS.values(), ids=IDS)
def test_every_id_type_is_found_and_survives_json_and_pickle(ids):
    labels = Labels(ids, ("name", None))
    saved = json.loads(json.dumps(labels.to_json(), allow_nan=False))
    for twin in (
        Labels.from_json(saved),
        pickle.loads(pickle.dumps(labels)),
        copy.deepcopy(labels),
    ):
        assert twin == labels
        assert hash(twin) == hash(labels)
        assert list(map(repr, twin.ids)) == list(map(repr, labels.ids))
        assert twin.positions(ids, "row").tolist() == list(range(len(ids)))
        assert [int(twin.positions(one, "row")) for one in ids] == list(range(len(ids)))


@pytest.mark.parametrize("ids", IDS.values(), ids=IDS)
def test_ranks_do_not_depend_on_order(ids):
    labels = Labels(ids)
    assert sorted(labels.ranks()) == list(range(len(ids)))
    assert Labels(labels.ids[::-1]).ranks().tolist() == labels.ranks()[::-1].tolist()


def test_ranks_are_in_natural_order():
    ordered = [-3, 2.5, 10, "007", "7", "r2", "r10", "r10a", ("a", 2), ("a", 10)]
    assert Labels(ordered).ranks().tolist() == list(range(len(ordered)))


def test_labels_differ_by_order_type_and_name():
    distinct = [[0, 1], [1, 0], [0.0, 1.0], ["0", "1"]]
    assert len({*map(Labels, distinct), Labels([0, 1], "id"), Labels.range(2)}) == 6


def test_labels_cannot_be_changed_through_their_source_or_attributes():
    source = np.array([4, 5])
    labels = Labels(source)
    source[0] = 9
    assert labels.ids.tolist() == [4, 5]
    with pytest.raises(AttributeError):
        labels.name = "other"
    with pytest.raises(ValueError, match="read-only"):
        labels.ids[0] = 1


def test_a_range_is_never_materialised():
    labels = Labels.range(2**31 - 1)
    assert Labels.from_json(labels.to_json()) == pickle.loads(pickle.dumps(labels)) == labels
    assert labels.positions(7, "row") == 7
    assert "ids" not in vars(labels)


@pytest.mark.parametrize("labels", [Labels.range(3), Labels([0, 1, 2])])
@pytest.mark.parametrize(
    "query",
    [
        2,
        np.int8(2),
        jnp.array(2),
        [2, 0],
        (2, 0),
        range(2),
        [[2], [0]],
        [2.0],
        [],
        [jnp.array(1), jnp.array(0)],
        jnp.array([[1, 2]]),
        pd.Series([2, 1], index=[5, 6]),
        pl.Series([2, 1]),
    ],
)
def test_positions_have_the_shape_of_the_query(labels, query):
    found = labels.positions(query, "row")
    assert found.dtype == np.int32
    np.testing.assert_array_equal(found, np.asarray(query).astype(np.int32), strict=True)


@pytest.mark.parametrize(
    ("ids", "message"),
    [
        (["a", "b", "a"], "repeated.*'a'"),
        ([1, None], "missing.*position 1"),
        ([1.0, np.nan], "missing"),
        (pd.to_datetime(["2020", None]), "missing"),
        (pd.array(["a", None]), "missing"),
    ],
)
def test_repeated_and_missing_ids_are_named(ids, message):
    with pytest.raises(ValueError, match=message):
        Labels(ids)


@pytest.mark.parametrize(
    ("labels", "query", "message"),
    [
        (Labels([1, 2]), [1, 9], "Unknown column id 9"),
        (Labels([1, 2]), "1", "'1' was given for 1"),
        (Labels(["1", "2"]), [1], "1 was given for '1'"),
        (Labels([1, 2]), 1.5, "Unknown column id 1.5"),
        (Labels([1, 2]), True, "Unknown column id True"),
        (Labels.range(2), 2, "column index 2 is out of range"),
        (Labels.range(2), [0, -1], "index -1 is out of range"),
        (Labels.range(2), 2**32, "out of range"),
        (Labels.range(2), 10**30, "out of range"),
        (Labels.range(2), 0.5, "must be an integer"),
        (Labels.range(2), "1", "must be an integer"),
        (Labels.range(2), [True, False], "must be an integer"),
    ],
)
def test_unknown_ids_are_named(labels, query, message):
    with pytest.raises(ValueError, match=message):
        labels.positions(query, "column")


def test_unknown_ids_can_be_marked():
    assert Labels(["a", "b"]).positions(["b", 3, None], "row", "mark").tolist() == [1, -1, -1]
    assert Labels.range(2).positions([1, -2, 2**32], "row", "mark").tolist() == [1, -1, -1]


@pytest.mark.parametrize("series", [pd.Series, pl.Series, pd.CategoricalIndex])
def test_a_series_of_text_is_looked_up_like_a_list(series):
    labels = Labels(["a", "b"])
    assert labels.positions(series(["b", None, "z", "b"]), "row", "mark").tolist() == [1, -1, -1, 1]
    with pytest.raises(ValueError, match="Unknown row id 'z'"):
        labels.positions(series(["b", "z"]), "row")


def test_a_date_is_found_however_it_is_written():
    labels = Labels(pd.date_range("2020-01-01", periods=2))
    for day in ("2020-01-02", dt.date(2020, 1, 2), np.datetime64("2020-01-02")):
        assert labels.positions(day, "row") == 1
