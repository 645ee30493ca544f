"""A column means the same in a table and in Y, from a frame and from a file."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

import jaxmc
from jaxmc.data.labels import Labels
from jaxmc.data.side import encode_side
from jaxmc.files.options import ReadOptions
from jaxmc.files.reader import read_table as read_file
from jaxmc.tables import read_table, write_table

pytestmark = pytest.mark.filterwarnings("error")

N = 30
X = np.random.default_rng(0).gamma(2, 2, N).round(2)
SPELLED = [f"{x:.2f}" for x in X]
WITH_GAP = [np.nan, *X[1:]]


def cycle(*values):
    return [values[i % len(values)] for i in range(N)]


# A column, the numbers that it stands for, and a part of the warning that it gets.
NUMBERS = {
    "a word for a gap": (["missing", *SPELLED[1:]], WITH_GAP, None),
    "a mark for a gap": ([":", *SPELLED[1:]], WITH_GAP, None),
    "prices": ([f"${x}" for x in SPELLED], X, None),
    "percentages": ([f"{x}%" for x in SPELLED], X, None),
    "prices with a gap": (["NA", *(f"€{x}" for x in SPELLED[1:])], WITH_GAP, None),
    "a trace": (["T", *SPELLED[1:]], WITH_GAP, "holds numbers, but also 'T'"),
    "a formula's error": (["#DIV/0!", *SPELLED[1:]], WITH_GAP, "but also '#DIV/0!'"),
}


@pytest.fixture(params=["pandas", "polars", "csv", "xlsx", "parquet"])
def stored(request, tmp_path):
    """A frame as `complete` and as Y would get it from such a source."""

    def store(frame):
        if request.param in ("pandas", "polars"):
            return (frame if request.param == "pandas" else pl.from_pandas(frame),) * 2
        path = tmp_path / f"table.{request.param}"
        getattr(frame, "to_" + request.param.replace("xlsx", "excel"))(path, index=False)
        return read_file(str(path), ReadOptions(mixed=True))[0], jaxmc.read(path, side=True)

    return store


def expecting(message):
    return pytest.warns(UserWarning, match=message) if message else warnings.catch_warnings()


@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize("name", NUMBERS)
def test_text_that_spells_numbers_is_those_numbers(stored, name, first):
    cells, numbers, message = NUMBERS[name]
    table, Y = stored(pd.DataFrame({"x": X, "c": cells})[["c", "x"] if first else ["x", "c"]])
    with expecting(message):
        entries = read_table(table).entries
    with expecting(message):
        side = encode_side(Y, Labels.range(N))
    assert_array_equal(side.values[:, 1 - first], numbers)
    assert_array_equal(entries.values[entries.cols == 1 - first], pd.Series(numbers).dropna())


@pytest.mark.parametrize("name", NUMBERS)
def test_a_matrix_takes_the_same_numbers_and_refuses_a_stray_word(tmp_path, name):
    cells, numbers, message = NUMBERS[name]
    (frame := pd.DataFrame({"x": X, "c": cells})).to_csv(tmp_path / "a.csv", index=False)
    for read in (lambda: frame), (lambda: jaxmc.read(tmp_path / "a.csv")):
        if message:
            with pytest.raises(ValueError, match=repr(cells[0])):
                jaxmc.observe(read())
        else:
            entries = jaxmc.observe(read()).triplets()
            np.testing.assert_allclose(
                entries.values[entries.cols == 1], pd.Series(numbers).dropna()
            )


def test_a_first_column_of_patients_holds_ids(stored):
    ids = 1000 + 7 * np.arange(N)[::-1]
    table, Y = stored(pd.DataFrame({"patient": ids, "x": X, "y": X**2}))
    for entries in read_table(table).entries, jaxmc.observe(table).triplets():
        assert entries.row_labels == Labels(ids, "patient") and entries.shape == (N, 2)
    side = encode_side(Y, Labels(ids[::-1], "patient"))
    assert side.schema.names == ("x", "y") and side.values[0, 0] == X[-1]


def test_a_count_with_such_a_name_is_a_count(stored):
    table, Y = stored(pd.DataFrame({"x": X, "sample": cycle(10, 25, 40)}))
    assert read_table(table).schema.columns[1].kind == "integer"
    assert encode_side(Y, Labels.range(N)).schema.names == ("x", "sample")


@pytest.mark.parametrize("levels", [("01", "02", "11"), ("0", "1", "2", "3+"), ("a", "missing")])
def test_levels_are_levels(stored, levels):
    table, Y = stored(pd.DataFrame({"x": X, "c": cycle(*levels)}))
    assert read_table(table).schema.columns[1].levels == levels
    assert encode_side(Y, Labels.range(N)).schema.names[1:] == tuple(f"c={x}" for x in levels)


TYPED = cycle("North", "NORTH", "North", " north ", "Ｎｏｒｔｈ", "South", "South", "south", None)


def test_spellings_of_a_level_are_one_level(stored):
    table, Y = stored(pd.DataFrame({"x": X, "c": TYPED}))
    with pytest.warns(UserWarning, match="'c' spells a level in several ways: 'NORTH'.*'North'"):
        read = read_table(table)
    assert read.schema.columns[1].levels == ("North", "South")
    assert read.entries.values[read.entries.cols == 1][:8].tolist() == [0] * 5 + [1] * 3
    filled = list(write_table(table, read.schema, np.zeros((N, 2)))["c"])
    assert filled[:9] == [*list(table["c"])[:8], "North"]
    with pytest.warns(UserWarning, match="'c' of Y spells a level in several ways"):
        side = encode_side(Y, Labels.range(N))
    assert side.schema.names == ("x", "c=North", "c=South")
    assert side.values[:8, 2].tolist() == [0] * 5 + [1] * 3
    new = pd.DataFrame({"x": [1.0], "c": ["SOUTH "]})
    assert read_table(new, schema=read.schema).entries.values.tolist() == [1, 1]
    assert encode_side(new, Labels.range(1), schema=side.schema).values.tolist() == [[1, 0, 1]]


def test_a_dtype_or_kinds_keeps_levels_apart():
    frame = pd.DataFrame({"x": X, "c": cycle("aa", "Aa", "AA")})
    declared = frame.astype({"c": "category"})
    for read in read_table(declared), read_table(frame, kinds={"c": ["AA", "Aa", "aa"]}):
        assert read.entries.values[read.entries.cols == 1][:3].tolist() == [2, 1, 0]
    assert encode_side(declared, Labels.range(N)).values[:3, 1:].sum(axis=0).tolist() == [1, 1, 1]
    with pytest.warns(UserWarning, match="several ways"):
        read = read_table(frame.assign(c=cycle("low", "High")), kinds={"c": ["low", "high"]})
    assert read.entries.values[read.entries.cols == 1][:2].tolist() == [0, 1]


def test_a_warning_points_at_the_line_of_the_call():
    table = pd.DataFrame({"x": X, "c": ["T", *SPELLED[1:]]})
    with pytest.warns(UserWarning) as caught:
        jaxmc.complete(table)
    assert len(caught) == 2 and {warning.filename for warning in caught} == {__file__}
