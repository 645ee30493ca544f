"""Parquet, xlsx, .npy and Matrix Market."""

import gzip
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from openpyxl import Workbook
from pyarrow import parquet

from jaxmc.data.labels import Labels
from jaxmc.data.side import encode_side
from jaxmc.files import read, write


def workbook(path, **sheets):
    book = Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_the_table_is_found_among_notes_titles_and_margins(tmp_path):
    rows = [[], [None, "Results"], [], [None, "id", "a", "b"], [None, 7, 1.5, "n/a"]]
    rows += [[None, "007", " 2 ", 3]]
    frame = read(workbook(tmp_path / "a.xlsx", notes=[["Read me"]], data=rows))
    assert frame.index.tolist() == ["7", "007"]
    assert_array_equal(frame, [[1.5, np.nan], [2, 3]])


def test_one_of_several_tables_must_be_chosen(tmp_path):
    path = workbook(tmp_path / "a.xlsx", A=[["id", "a"], [1, 2]], Y=[["id", "y"], [1, 3]])
    with pytest.raises(ValueError, match="'A', 'Y'.*sheet"):
        read(path)
    assert read(path, sheet="Y").loc[1, "y"] == read(path, sheet=3).loc[1, "y"] == 3


@pytest.mark.parametrize(("cell", "message"), [("=1+1", "B3.*formula"), ("x", "row 3, column 2")])
def test_a_cell_without_a_number_is_located(tmp_path, cell, message):
    with pytest.raises(ValueError, match=message):
        read(workbook(tmp_path / "a.xlsx", A=[["id", "a"], [1, 2], [2, cell]]))


def test_a_decimal_comma_applies_only_to_text_cells(tmp_path):
    path = workbook(tmp_path / "a.xlsx", A=[["id", "a"], [1, 1.234], [2, "2,5"]])
    assert read(path, decimal=",")["a"].tolist() == [1.234, 2.5]


def test_parquet_is_typed_as_the_same_csv_would_be(tmp_path):
    frame = pd.DataFrame(
        {"id": ["1", "2"], "ok": [True, False], "kind": pd.Categorical(["a", None])}
    )
    frame.to_csv(tmp_path / "y.csv", index=False)
    frame.to_parquet(tmp_path / "y.parquet")
    expected = read(tmp_path / "y.csv", side=True)
    assert expected["ok"].to_dict() == {1: 1, 2: 0}
    pd.testing.assert_frame_equal(read(tmp_path / "y.parquet", side=True), expected)


def test_parquet_keeps_a_stored_index_and_lists(tmp_path):
    frame = pd.DataFrame({"tags": [["a", "b"], ["c"]]}, pd.RangeIndex(5, 7, name="thing"))
    frame.to_parquet(tmp_path / "y.parquet")
    assert read(tmp_path / "y.parquet", side=True)["tags"].to_dict() == {5: "a|b", 6: "c"}


@pytest.mark.parametrize("suffix", ["parquet", "xlsx", "npy"])
def test_a_truncated_file_is_reported(tmp_path, suffix):
    path, frame = tmp_path / f"a.{suffix}", pd.DataFrame({"a": np.arange(50.0)})
    {"parquet": frame.to_parquet, "xlsx": frame.to_excel}.get(suffix, lambda p: np.save(p, frame))(
        path
    )
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ValueError, match="damaged|cut short"):
        read(path)


def test_npy_keeps_its_values_in_any_order_and_endianness(tmp_path):
    matrix = np.asfortranarray([[1, np.nan, 3], [4, 5, 6]], dtype=">f4")
    np.save(tmp_path / "a.npy", matrix)
    assert_array_equal(read(tmp_path / "a.npy"), matrix.astype("f4"), strict=True)


def test_npy_refuses_objects_and_huge_sizes(tmp_path):
    path = tmp_path / "a.npy"
    np.save(path, np.array([[{}]]))
    with pytest.raises(ValueError, match="dtype object"):
        read(path)
    with path.open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(ValueError, match="limit.*long table"):
        read(path)


def test_npy_refuses_a_header_that_declares_too_few_values(tmp_path):
    path = tmp_path / "a.npy"
    np.save(path, np.arange(12.0).reshape(3, 4))
    path.write_bytes(path.read_bytes().replace(b"(3, 4)", b"(3, 3)"))
    with pytest.raises(ValueError, match="72 bytes of data, but 96 follow"):
        read(path)


def market(tmp_path, text):
    path = tmp_path / "a.mtx.gz"
    path.write_bytes(gzip.compress(f"%%MatrixMarket matrix {text}".encode()))
    return read(path)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "coordinate real general\n% note\n\n2 2 2\n1 1 0\n 2 1  +1.5e+0",
            {(0, 0): 0, (1, 0): 1.5},
        ),
        ("coordinate pattern symmetric\r\n2 2 1\r\n2 1\r\n", {(0, 1): 1, (1, 0): 1}),
        ("coordinate integer skew-symmetric\n2 2 1\n2 1 3\n", {(0, 1): -3, (1, 0): 3}),
    ],
)
def test_matrix_market_keeps_every_stored_entry(tmp_path, text, expected):
    matrix = market(tmp_path, text)
    assert dict(zip(zip(*matrix.coords, strict=True), matrix.data, strict=True)) == expected


def test_matrix_market_arrays_are_dense(tmp_path):
    assert_array_equal(market(tmp_path, "array real symmetric\n2 2\n1\n2\n3\n"), [[1, 2], [2, 3]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("coordinate complex general\n1 1 1\n1 1 1 0\n", "complex"),
        ("coordinate real general\n2 2 2\n1 1 1\n2 2 1,5\n", "line 4"),
        ("coordinate real general\n2 2 2\n1 1 1\n", "2 entries"),
        ("coordinate real general\n2 2 1\n3 1 1\n", "Line 3"),
        ("coordinate real symmetric\n2 2 2\n1 2 1\n2 1 1\n", "twice"),
        ("coordinate real general\n2 2 99999999999\n", "limits"),
        ("coordinate real general\n99999999999 2 1\n1 1 1\n", "limits"),
        ("array real general\n100000 100000\n", "limit"),
    ],
)
def test_faulty_matrix_market_files_name_the_cause(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        market(tmp_path, text)


VECTORS = [[0.5, 1.5], None, [2.5, 3.5]]


@pytest.mark.parametrize(
    ("cells", "names"),
    [
        (pa.array(VECTORS), ["v[0]", "v[1]"]),
        (pa.array(VECTORS, pa.large_list(pa.float32())), ["v[0]", "v[1]"]),
        (
            pa.array([[0.5, 1.5], [None] * 2, [2.5, 3.5]], pa.list_(pa.float32(), 2)),
            ["v[0]", "v[1]"],
        ),
        (pa.array([v and {"x": v[0], "y": [v[1]]} for v in VECTORS]), ["v.x", "v.y[0]"]),
    ],
)
def test_lists_of_numbers_and_structs_are_columns_of_numbers(tmp_path, cells, names):
    table, path = pa.table({"id": ["a", "b", "c"], "v": cells, "w": [1.0, 2, 3]}), tmp_path / "y"
    parquet.write_table(table, path)
    expected = [[0.5, 1.5], [np.nan] * 2, [2.5, 3.5]]
    frame = read(path, side=True, columns="v")
    assert list(frame) == names and list(read(path, drop="v")) == ["w"]
    assert_array_equal(frame, expected)
    for Y in (table.to_pandas(), table.to_pandas(types_mapper=pd.ArrowDtype), pl.from_arrow(table)):
        side = encode_side(Y, Labels(["a", "b", "c"], "id"))
        assert side.schema.names == (*names, "w")
        assert_array_equal(side.values[:, :2], expected)
        again = encode_side(Y[1:2], Labels(["b"], "id"), schema=side.schema)
        assert_array_equal(again.values, side.values[1:2])


def test_integer_lists_of_several_lengths_are_tags_and_a_map_is_refused(tmp_path):
    pairs = pa.array([[("a", 1)], []], pa.map_(pa.string(), pa.int8()))
    parquet.write_table(pa.table({"id": [1, 2], "t": [[4, 5], [6]], "m": pairs}), tmp_path / "y")
    assert read(tmp_path / "y", side=True, drop="m")["t"].tolist() == ["4|5", "6"]
    with pytest.raises(ValueError, match="column 3.*map.*drop=3"):
        read(tmp_path / "y", side=True)


@pytest.mark.parametrize("names", [["site", "year"], [None, None]])
def test_every_level_of_a_stored_index_is_part_of_the_ids(tmp_path, names):
    index = pd.MultiIndex.from_product([["a", "b"], [2020, 2021]], names=names)
    frame = pd.DataFrame({"x": [0.5, 1.5, 2.5, 3.5]}, index)
    write(frame, tmp_path / "a.parquet")
    pd.testing.assert_frame_equal(read(tmp_path / "a.parquet"), frame)


@pytest.mark.parametrize("side", [False, True])
def test_stored_decimals_ignore_the_decimal_mark(tmp_path, side):
    cells = {"id": [Decimal(10**30), Decimal(7)], "x": [Decimal("1.234"), None]}
    parquet.write_table(pa.table(cells), tmp_path / "a")
    frame = read(tmp_path / "a", decimal=",", side=side)
    assert frame.index.tolist() == [str(10**30), "7"]
    assert_array_equal(frame["x"], [1.234, np.nan])


def test_a_tilde_means_the_same_to_reading_and_writing(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    for name, place in [("~/a.npy", "a.npy"), ("~$b.npy", "~$b.npy")]:
        write(np.eye(2), name)
        assert_array_equal(read(name), np.load(tmp_path / place))
