"""Censored cells: how they are read, and what is written in their place."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from jaxmc.tables import TableSchema, read_table, write_table

NUMBERS = [f"{x:.2f}" for x in np.linspace(1.1, 9.1, 24)]


def table(*cells, numbers=NUMBERS):
    column = [*cells, *numbers]
    return pd.DataFrame({"x": np.linspace(-1, 1, len(column)), "lead": column})


def written(frame, value, **options):
    schema = read_table(frame, **options).schema
    return list(write_table(frame, schema, np.full(frame.shape, float(value)))["lead"])


@pytest.mark.parametrize(
    ("cell", "ends"),
    [
        ("<0.5", (0, 0.5)),
        (" < .25", (0, 0.25)),
        ("<=1e-2", (0, 0.01)),
        ("≤3", (0, 3)),
        ("＜2", (0, 2)),
        ("<-1", (-np.inf, -1)),
        (">100", (100, np.inf)),
        ("≥ $1,200", (1200, np.inf)),
    ],
)
def test_each_cell_has_its_own_range(cell, ends):
    read = read_table(table("<1", cell, None), censored=True)
    assert read.ranges.rows.tolist() == [0, 1] and len(read.entries.rows) == 27 + 24
    np.testing.assert_allclose([read.ranges.low[1], read.ranges.high[1]], ends, rtol=1e-5)


def test_a_column_holds_numbers_however_many_cells_are_censored():
    frame = table(*(f"<{1 + i / 100}" for i in range(80)))
    for options in {}, {"kinds": {"lead": "number"}}:
        read = read_table(frame, censored=False, **options)
        assert read.schema.columns[1].kind == "number" and len(read.ranges.rows) == 80


def test_bands_stay_levels_unless_the_column_is_named():
    frame = table(numbers=["1", "2", "3", ">3"] * 6)
    with pytest.warns(UserWarning, match=r"'>3' is not filled.*censored=\['lead'\]"):
        assert read_table(frame, censored=True).schema.columns[1].kind == "category"
    assert written(frame, 0, censored="lead")[3] == "4"
    assert written(frame.astype({"lead": "category"}), 0, censored=["lead"])[3] == "4"


def test_they_are_filled_only_when_asked():
    frame = table("<0.5", ">100", None)
    with pytest.warns(UserWarning, match="'<0.5', '>100'.*pass censored=True"):
        assert written(frame, 5)[:3] == ["<0.5", ">100", "5.00"]
    assert written(frame, 5, censored=False)[:3] == ["<0.5", ">100", "5.00"]
    assert written(frame, 5, censored=False, missing_values=["<0.5"])[:2] == ["5.00", ">100"]
    for asked in True, "lead", ["lead"], 1, {"lead": True}:
        assert written(frame, 5, censored=asked)[:3] == ["0.49", "100.01", "5.00"]
    assert written(pl.from_pandas(frame), -5, censored=True)[:3] == ["0.00", "100.01", "0.00"]


def test_a_fill_stays_inside_its_range_whatever_the_column_is_rounded_to():
    assert written(table("<0.004"), 1, censored=True)[0] == "0.003"
    counts = [str(i) for i in range(5, 40)]
    assert written(table("<5", "<=5", numbers=counts), 9, censored=True)[:2] == ["4", "5"]
    assert 0.4 < float(written(table("<0.5", numbers=counts), 9, censored=True)[0]) < 0.5


def test_a_range_for_the_gaps_overrides_guessed_bounds():
    frame = table(np.nan, numbers=[1.0] * 6 + list(np.linspace(1.1, 9, 24)))
    assert read_table(frame).schema.columns[1].bounds[0] == 1
    assert written(frame, -3, censored={"lead": (None, 1)})[0] == -3
    assert written(frame, -3, censored={"lead": (0.25, 1)})[0] == 0.25
    assert written(frame, 3, censored={"lead": (20, None)})[0] == 20


def test_a_schema_keeps_what_was_said_for_new_rows():
    schema = read_table(table("<1"), censored={"lead": (None, 2), "x": False}).schema
    assert TableSchema.from_json(schema.to_json()) == schema
    ranges = read_table(table(None, ">7", numbers=[]), schema=schema).ranges
    np.testing.assert_allclose(ranges[2:], [[-np.inf, 7], [2, np.inf]], rtol=1e-5)


def test_naming_a_column_that_has_no_such_cell_says_how_to_place_its_gaps():
    with pytest.warns(UserWarning, match=r"censored=\{'lead': \(low, high\)\}"):
        read_table(table(None), censored=["lead"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"censored": "led"}, "Did you mean 'lead'"),
        ({"censored": (None, 1)}, "a list of columns or a dict"),
        ({"censored": {"lead": (2, 1)}}, "low limit must be below"),
        ({"censored": {"lead": 1}}, r"must be \(low, high\)"),
        ({"censored": "lead", "kinds": {"lead": "category"}}, "Only numbers lie in a range"),
        ({"censored": True, "bounds": {"lead": (1, 10)}}, "'<0.5', which holds no number within"),
        ({"censored": "lead", "missing_values": NUMBERS}, "Two different measured numbers"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        read_table(table("<0.5"), **options)
