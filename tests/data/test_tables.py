"""Reading a mixed table, and writing it back."""

import datetime as dt
import json
from decimal import Decimal
from math import inf

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse

import jaxmc
from jaxmc.tables import TableSchema, read_table, write_table
from jaxmc.tables import series as source

N = 40
RNG = np.random.default_rng(0)
X = RNG.normal(size=N)
COUNTS = RNG.poisson(1.5, N) + 9 * (np.arange(N) == 5)
DAYS = pd.date_range("2024-01-01", periods=N)
BIG = 2**62 + 1


def cycle(*values):
    return [values[i % len(values)] for i in range(N)]


def arrow(values, dtype=None):
    return pd.arrays.ArrowExtensionArray(pa.array(values, dtype))


def objects(values):
    return pd.Series(list(values), dtype=object)


def beside_a_number(values, name="c"):
    return pd.DataFrame({"x": X, name: values})


def with_gap(values):
    frame = beside_a_number(values)
    frame["c"] = frame["c"].mask(np.arange(N) == 3)
    return frame


def filled(table, value, **options):
    read = read_table(table, **options)
    return write_table(table, read.schema, np.full(read.entries.shape, value))


# The values of a column, its kind, and what 1.26 becomes in it.
FILLED = {
    "floats": (X, "number", 1.26),
    "float32": (X.astype(np.float32), "number", np.float32(1.26)),
    "Float64": (pd.array(X, "Float64"), "number", 1.26),
    "sparse": (pd.arrays.SparseArray(X), "number", 1.26),
    "whole floats": (COUNTS * 1.0, "integer", 1.0),
    "Int8": (pd.array(COUNTS, "Int8"), "integer", 1),
    "Arrow integers": (arrow(COUNTS), "integer", 1),
    "huge integers": (pd.array(BIG + np.arange(N) * 3, "Int64"), "integer", 1),
    "constant": (np.full(N, 2.5), "number", 1.26),
    "zero or one": (cycle(0.0, 1.0), "boolean", 1.0),
    "two values": (cycle(2.5, 10.0), "ordinal", 10.0),
    "boolean": (pd.array(cycle(True, False), "boolean"), "boolean", True),
    "Arrow booleans": (arrow(cycle(True, False)), "boolean", True),
    "object booleans": (objects(cycle(True, False)), "boolean", True),
    "yes or no": (cycle("Yes", "No"), "boolean", "Yes"),
    "object numbers": (objects(X), "number", 1.26),
    "object integers": (objects(COUNTS.tolist()), "integer", 1),
    "decimals": (objects(Decimal(f"{x:.1f}") for x in X), "number", Decimal("1.3")),
    "Arrow decimals": (arrow([Decimal(f"{x:.1f}") for x in X]), "number", Decimal("1.3")),
    "numbers as text": ([f"{x:.3f}" for x in X], "number", "1.260"),
    "integers as text": (list(map(str, COUNTS)), "integer", "1"),
    "prices": ([f"${1000 * x * x:,.1f}" for x in X], "number", "$1.3"),
    "percentages": ([f"{20 * x:.0f}%" for x in X], "integer", "1%"),
    "thousands": ([f"{5000 + i // 5:,}" for i in range(N)][::-1], "integer", "5,000"),
    "postcodes": (cycle("00120", "04401", "90210"), "category", "04401"),
    "a top class": (cycle("0", "1", "2", "3+"), "category", "1"),
    "text": (cycle("r10", "r2", "r1"), "category", "r2"),
    "object text": (objects(cycle("a", "b", "c")), "category", "b"),
    "Arrow text": (arrow(cycle("a", "b", "c")), "category", "b"),
    "category of codes": (pd.Categorical(cycle(30, 10, 20)), "category", 20),
    "ordered": (pd.Categorical(cycle(*"SML"), list("SMLX"), ordered=True), "ordinal", "M"),
    "intervals": (pd.cut(np.arange(N), [-1, 9, 19, 99]), "ordinal", pd.Interval(9, 19)),
}


@pytest.mark.parametrize("name", FILLED)
def test_a_column_gets_its_kind_and_a_valid_value_in_its_own_dtype(name):
    values, kind, expected = FILLED[name]
    frame = with_gap(values).set_axis(cycle("a", "b"))
    before, schema = frame.copy(), read_table(frame).schema
    result = filled(frame, 1.26)
    assert schema.columns[1].kind == kind
    assert result["c"].iloc[3] == expected
    others = np.arange(N) != 3
    pd.testing.assert_frame_equal(result[others], frame[others], check_exact=True)
    pd.testing.assert_frame_equal(frame, before)
    assert TableSchema.from_json(json.loads(json.dumps(schema.to_json(), allow_nan=False))) in {
        schema
    }


SKIPPED = {
    "names": ([f"site {i}" for i in range(N)], "text", None),
    "lists": ([[i % 2, 1] for i in range(N)], "text", None),
    "Arrow lists": (arrow([[i % 2] for i in range(N)]), "text", None),
    "datetimes": (DAYS, "date", 1),
    "in a zone": (DAYS.tz_localize("Asia/Tokyo"), "date", 1),
    "Arrow dates": (arrow(DAYS.date), "date", 1),
    "Arrow timestamps": (arrow(DAYS.tz_localize("UTC")), "date", 1),
    "dates": (DAYS.date, "date", 1),
    "periods": (DAYS.to_period("D"), "date", 1),
    "durations": (DAYS - DAYS[0], "date", 1),
    "times": ([dt.time(i % 24) for i in range(N)], "date", 1 / 24),
    "clock": ([f"{i % 24:02}:30" for i in range(N)], "date", 1 / 24),
    "ISO text": (DAYS.strftime("%Y-%m-%d"), "date", 1),
    "day first": (DAYS.strftime("%d/%m/%Y"), "date", 1),
    "month first": (DAYS.strftime("%m/%d/%y %H:%M"), "date", 1),
}


@pytest.mark.parametrize("name", SKIPPED)
def test_text_and_dates_pass_through_and_say_that_they_keep_their_gaps(name):
    values, reason, step = SKIPPED[name]
    frame = beside_a_number(pd.Series(values).drop(3).reindex(range(N)))
    with pytest.warns(UserWarning, match="'c' keeps its 1 gap"):
        table = read_table(frame)
    assert table.schema.columns[1].reason == reason and table.entries.shape == (N, 1)
    if step:
        assert table.dates[1, 0] - table.dates[0, 0] == pytest.approx(step)
        assert np.flatnonzero(np.isnan(table.dates)).tolist() == [3]
        again = read_table(frame[:2], schema=table.schema)
        np.testing.assert_array_equal(again.dates, table.dates[:2])


@pytest.mark.parametrize(
    "name, ids", [("sample_id", np.arange(N)[::-1] * 7), ("site", [f"s{i}" for i in range(N)])]
)
def test_ids_label_the_rows_as_in_observe(name, ids):
    frame = pd.DataFrame({name: ids, "x": X, "y": X**2})
    for table in (frame, pl.from_pandas(frame), frame.set_index(name)):
        entries, observed = read_table(table).entries, jaxmc.observe(table)
        assert entries.row_labels == observed.row_labels
        assert entries.col_labels == observed.col_labels
    assert read_table(pd.concat([frame, frame]), kinds={name: "skip"}).entries.row_labels.positional


def test_a_row_counter_is_skipped_in_a_frame_but_no_number_in_an_array():
    array = np.column_stack([np.arange(N), X, np.full(N, np.nan)])
    assert read_table(pd.DataFrame(array)).schema.positions == (1, 2)
    assert read_table(array).schema.positions == (0, 1, 2)


@pytest.mark.parametrize(
    "values, bounds",
    [
        (X, (-inf, inf)),
        (COUNTS, (0, inf)),
        (np.exp(X), (0, inf)),
        (cycle(1, 2, 3, 4, 5), (1, 5)),
        (np.linspace(0.01, 0.97, N), (0, 1)),
    ],
)
def test_evident_limits_are_guessed_and_fills_stay_within_them(values, bounds):
    frame = with_gap(values)
    assert read_table(frame).schema.columns[1].bounds == bounds
    assert [filled(frame, x)["c"][3] for x in (-99, 99)] == list(np.clip([-99, 99], *bounds))


def test_rounding_stays_within_given_bounds_and_the_dtype():
    assert filled(with_gap(COUNTS), 99, bounds={"c": (None, 20.7)})["c"][3] == 20
    assert filled(with_gap(pd.array(COUNTS, "Int8")), 999)["c"][3] == 127
    assert 2**62 < filled(with_gap(pd.array(COUNTS, "Int64")), 1e30)["c"][3] < 2**63


def test_codes_blanks_and_usual_words_are_gaps():
    frame = pd.DataFrame(
        {
            "int": [-999, *COUNTS[1:]],
            "single": np.float32([-99.9, *X[1:]]),
            "text": [" ", *cycle("a", "b")[1:]],
            "spelled": ["N/A", *map(str, COUNTS[1:])],
            "coded": ["-999.0", *cycle("a", "b")[1:]],
        }
    )
    result = filled(frame, 1, missing_values=[-999, -99.9])
    assert result.iloc[0].tolist() == [1, 1, "b", "1", "b"]
    assert result.dtypes.equals(frame.dtypes)
    assert filled(frame, 1, missing_values={"single": -99.9, "int": []}).iloc[0, :2].tolist() == [
        -999,
        1,
    ]
    assert filled(frame, np.nan, missing_values=[-999, -99.9]).equals(frame)


def test_a_stray_word_among_numbers_stays_and_is_named():
    frame = beside_a_number(["trace", None, *(f"{x:.1f}" for x in X[2:])])
    with pytest.warns(UserWarning, match=r"missing_values=\['trace'\]"):
        assert filled(frame, 1)["c"][:2].tolist() == ["trace", "1.0"]
    assert filled(frame, 1, missing_values=["trace"])["c"][0] == "1.0"


def test_kinds_override_the_guess():
    frame = with_gap(cycle(30, 10, 20)).assign(size=cycle("low", "high", "mid"))
    columns = read_table(frame, kinds={"c": "category", 2: ["low", "mid", "high"]}).schema.columns
    assert [c.levels for c in columns] == [(), (10, 20, 30), ("low", "mid", "high")]
    assert filled(frame, 12.5, kinds={"c": "number"})["c"][3] == 12.5
    assert np.isnan(filled(frame, 1, kinds={"c": "skip"})["c"][3])
    with pytest.warns(UserWarning, match="in the order 'high', 'low', 'mid'"):
        read_table(frame, kinds={"size": "ordinal"})
    dated = beside_a_number(DAYS).assign(n=COUNTS)
    assert [c.kind for c in read_table(dated, kinds="number").schema.modelled] == ["number"] * 2


def test_polars_keeps_its_dtypes_and_large_integers():
    columns = [
        pl.Series("int", [BIG + 2 * i for i in range(N)]),
        pl.Series("byte", COUNTS, pl.UInt8),
        pl.Series("single", X, pl.Float32),
        pl.Series("flag", cycle(True, False)),
        pl.Series("text", cycle(*"abc")),
        pl.Series("category", cycle(*"abc"), pl.Categorical),
        pl.Series("enum", cycle(*"abc"), pl.Enum(list("cba"))),
        pl.Series("decimal", [Decimal(f"{x:.2f}") for x in X], pl.Decimal(6, 2)),
    ]
    frame = pl.DataFrame(columns).shift(1).with_columns(day=pl.Series(DAYS.date), list=[1, 2])
    result = filled(frame, 1)
    assert result.schema == frame.schema and result[1:].rows() == frame[1:].rows()
    assert result.row(0)[:8] == (1, 1, 1, True, "b", "b", "b", 1)


def test_arrays_and_lists_come_back_as_they_came():
    numbers = with_gap(X).to_numpy()
    for table in (numbers, numbers.astype(np.float16), jnp.asarray(numbers), numbers.tolist()):
        result = filled(table, 0.5)
        assert type(result) is type(table) and result[3][1] == 0.5
        assert np.asarray(result).dtype == np.asarray(table).dtype
    masked = np.ma.masked_equal(np.column_stack([COUNTS, COUNTS[::-1]]), 0)
    result = filled(masked, 2.2)
    assert result.dtype == masked.dtype and not result.mask.any() and masked.mask.any()
    np.testing.assert_array_equal(result, masked.filled(2))
    mixed = with_gap(cycle("a", "bb")).to_numpy()
    assert filled(mixed, 1)[3].tolist() == [X[3], "bb"]
    assert filled(np.array([["1", "a"], ["", "a"], ["5", ""]]), 120)[1:, :].tolist() == [
        ["120", "a"],
        ["5", "a"],
    ]


def test_repeated_and_nested_names_are_kept():
    frame = with_gap(COUNTS)
    nested = pd.MultiIndex.from_product([range(N // 2), ["a", "b"]])
    for table in (
        frame.set_axis(["a", "a"], axis=1),
        frame.set_axis(nested).set_axis(nested[:2], axis=1),
    ):
        result = filled(table, 2)
        assert result.iloc[3, 1] == 2
        assert result.index.equals(table.index) and result.columns.equals(table.columns)


def test_new_rows_go_by_name_and_an_unseen_level_stays():
    schema = read_table(beside_a_number(cycle("a", "b"))).schema
    new = pd.DataFrame({"c": ["z", None, "b"], "extra": np.nan, "x": [1.0, 2.0, np.nan]})
    with pytest.warns(UserWarning, match="'z', which the fit did not see"):
        entries = read_table(new, schema=schema).entries
    assert (entries.cols.tolist(), entries.values.tolist()) == ([0, 0, 1], [1, 2, 1])
    result = write_table(new, schema, np.zeros((3, 2)))
    assert result["c"].tolist() == ["z", "a", "b"] and result["extra"].isna().all()
    with pytest.raises(ValueError, match="lacks the column 'x'"):
        read_table(new[["c"]], schema=schema)


@pytest.mark.parametrize(
    "row",
    [
        pd.DataFrame({"x": [1.0], "c": [np.nan]}),
        pd.DataFrame({"x": [1.0], "c": pd.Categorical([None], ["z"])}),
        pl.DataFrame({"x": [1.0], "c": [None]}),
        np.array([[1.0, np.nan]]),
    ],
)
def test_a_new_row_takes_a_level_that_its_dtype_could_not_hold(row):
    schema = read_table(beside_a_number(cycle("a", "b"))).schema
    assert np.asarray(write_table(row, schema, [[0, 1]])).tolist() == [[1.0, "b"]]


@pytest.mark.parametrize(
    "options, message",
    [
        ({"kinds": {"colur": "skip"}}, "Did you mean 'colour'"),
        ({"kinds": "text"}, "must be one of 'number'"),
        ({"kinds": ["number"]}, "or a dict"),
        ({"kinds": {"colour": "number"}}, "it holds 'red'"),
        ({"kinds": {"x": "integer"}}, "Round those"),
        ({"kinds": {"x": "boolean"}}, "at most 2"),
        ({"kinds": {"colour": ["red"]}}, "'blue', which its levels in kinds lack"),
        ({"kinds": "skip"}, "no observed numbers or categories"),
        ({"bounds": 0}, r"must be \(low, high\)"),
        ({"bounds": (1, 0)}, "below its high"),
        ({"bounds": (0, None)}, "outside its bounds"),
        ({"bounds": {"colour": (0, 1)}}, "Only numbers have bounds"),
        ({"missing_values": [[1]]}, "must list the values"),
        ({"missing_values": {"y": [1]}}, "not one of the columns"),
    ],
)
def test_wrong_options_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        read_table(beside_a_number(cycle("red", "blue"), "colour"), **options)


@pytest.mark.parametrize(
    "table, message",
    [
        (scipy.sparse.eye_array(3), r"jaxmc.sample\(A\)"),
        ("table.csv", "Read or convert"),
        (pd.Series(X), "a Series"),
        ([[1, 2], [3]], "equal length"),
        (np.empty((0, 3)), "is empty"),
        (beside_a_number([inf, *X[1:]]), "infinite value, inf, at position 0"),
        (beside_a_number(X * 1j), "complex"),
        (np.broadcast_to(1.0, (10**6, 10**6)), "past the limit"),
    ],
)
def test_what_is_no_usable_table_is_refused(table, message):
    with pytest.raises((TypeError, ValueError), match=message):
        read_table(table)


def test_levels_count_towards_the_limits(monkeypatch):
    frame = pd.DataFrame({"x": np.arange(700.0) / 3, "c": [f"t{i % 70}" for i in range(700)]})
    assert read_table(frame).schema.columns[1].reason == "text"
    assert len(read_table(frame.astype({"c": "category"})).schema.columns[1].levels) == 70
    monkeypatch.setattr(source, "MAX_CELLS", 10_000)
    with pytest.raises(ValueError, match="700 rows × 71 columns"):
        read_table(frame, kinds={"c": "category"})
