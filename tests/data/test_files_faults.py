"""Files that are vast, foreign or odd, lists of columns, codes for gaps, and repeats."""

import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from openpyxl import Workbook
from pyarrow import parquet
from scipy import sparse

from jaxmc.data.labels import Labels
from jaxmc.data.side import encode_side
from jaxmc.files import limits, read, write
from jaxmc.files.archive import read_archive

pytestmark = pytest.mark.filterwarnings("error")

nan = np.nan
MARKET = "%%MatrixMarket matrix coordinate real "


@pytest.fixture
def load(tmp_path):
    def load(content, **options):
        path = tmp_path / "file"
        if callable(content):
            content(buffer := io.BytesIO())
            content = buffer.getvalue()
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read(path, **options)

    return load


def zipped(file, name, content):
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda file: file.write(gzip.compress(b"1," * 2**21)), "line 1.*limit on a line"),
        (lambda file: file.write(gzip.compress(b"1,1\n" * 2**21)), "100 times its size.*gunzip"),
        (lambda file: zipped(file, "xl/sheet.xml", b" " * 2**23), "100 times its size"),
        (lambda file: np.savez_compressed(file, np.zeros((2**10, 2**10))), "100 times its size"),
        (lambda file: file.write(b"1," * 300_000), "300,001 columns.*250,000"),
        (MARKET + "general\n90000000 90000000 2\n1 1 1\n2 2 2\n", "2 entries.*long table"),
        (lambda file: sparse.save_npz(file, sparse.coo_array((10**8, 2))), "limits"),
        (lambda file: parquet.write_table(pa.table({"a": np.zeros(10**6 + 1)}), file), "limit"),
        ("% Iris\n\n@RELATION iris\n@attribute a real\n@data\n1\n", "ARFF"),
        ('[{"a": 1}, {"a": 2}]', "JSON"),
        (b"<stata_dta><header>", "Stata"),
        (lambda file: np.savez(file, a=np.eye(2), b=np.eye(2)), r"several arrays \(a, b\)"),
        (lambda file: np.savez(file, header=np.eye(2), U=np.eye(2)), "model"),
    ],
)
def test_a_vast_or_foreign_file_is_refused_by_name(load, monkeypatch, content, message):
    for name, limit in [("MAX_LINE", 2**21), ("FREE_BYTES", 2**22), ("DENSE_LIMIT", 10**6)]:
        monkeypatch.setattr(limits, name, limit)
    with pytest.raises(ValueError, match=message):
        load(content)


@pytest.mark.parametrize("form", ["coo", "csr", "csc", "bsr"])
def test_a_scipy_archive_keeps_its_stored_zeros(load, form):
    matrix = sparse.coo_array(([0.0, 2.5], ([0, 2], [1, 0])), (3, 5)).asformat(form)
    found = load(lambda file: sparse.save_npz(file, matrix))
    assert found.nnz == 2
    assert_array_equal(found.toarray(), matrix.toarray())


def test_indices_outside_a_scipy_archives_shape_are_refused(load):
    parts = {"format": "csr", "shape": (1, 2), "data": [1.0], "indices": [7], "indptr": [0, 1]}
    with pytest.raises(ValueError, match="file: .*ind"):
        load(lambda file: np.savez(file, **parts))


def test_a_saved_array_that_declares_more_than_it_holds_is_damage(tmp_path):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
    np.lib.format.write_array_header_1_0(member := io.BytesIO(), header)
    zipped(tmp_path / "m.npz", "header.npy", member.getvalue())
    with pytest.raises(ValueError, match="m.npz is truncated or damaged"):
        read_archive(tmp_path / "m.npz", {"model": 1})


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_a_full_disk_names_the_file(tmp_path, monkeypatch, suffix):
    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match=f"No space.*a.{suffix}"):
        write(np.eye(2), tmp_path / f"a.{suffix}")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("far", ["XFD1", "B5000", "AZ2000"])
def test_a_stray_cell_far_from_the_table_is_named_and_left_out(load, far):
    book = Workbook()
    for row in [["id", "a"], ["u", 1.5], ["v", 2.5]]:
        book.active.append(row)
    book.active[far] = "note"
    with pytest.warns(UserWarning, match=f"left out '{far}'"):
        assert load(book.save)["a"].to_dict() == {"u": 1.5, "v": 2.5}


@pytest.mark.parametrize(
    ("text", "group"),
    [
        ('"a" "b" "g"\n"1" 0.5 NA "lot,  \\"x\\""\n"2" 1.5 2 NA\n', 'lot,  "x"'),
        ('"a" "b" "g"\n"1" 0,5 NA "x"\n"2" 1,5 2 NA\n', "x"),
        ("a b g\n1 0.5 NA x\n2 1.5 2 NA\n", "x"),
        ("rownames,a,b,g\n1,0.5,,x\n2,1.5,2,\n", "x"),
    ],
)
def test_tables_from_r_have_their_row_names_as_ids(load, text, group):
    frame = load(text, side=True)
    assert frame.index.tolist() == [1, 2] and frame["g"][1] == group
    assert_array_equal(frame[["a", "b"]], [[0.5, nan], [1.5, 2]])


NAMED = 'id,q1,q2,"size, cm",a-b,2001,2002,2003\nu,1,2,3,4,5,6,7\n'


@pytest.mark.parametrize(
    ("columns", "values"),
    [
        ("q*", [1, 2]),
        ("3-5", [2, 3, 4]),
        ("q2:a-b,q1", [2, 3, 4, 1]),
        ("2001-2002", [5, 6]),
        ("7-", [6, 7]),
        ("a-b", [4]),
        ("q1,size, cm,2003", [1, 3, 7]),
        ('"size, cm",q1', [3, 1]),
    ],
)
def test_a_list_of_columns_takes_ranges_patterns_and_names_with_commas(load, columns, values):
    assert load(NAMED, columns=columns).loc["u"].tolist() == values


def test_the_advice_to_drop_text_columns_can_be_followed(load):
    text = "id,x," + ",".join(f'"t, {j}"' for j in range(15)) + "\nu,1" + ",word" * 15
    with pytest.raises(ValueError) as error:
        load(text)
    assert list(load(text, drop=str(error.value).split("drop='")[1].split("'")[0])) == ["x"]
    with pytest.raises(ValueError, match="'z\\*'.*no such column"):
        load(text, drop="z*")


def test_codes_are_gaps_in_all_columns_or_in_some_but_never_among_ids(load):
    text = "id;a;b\n-999;-999,0;0\n0;0;.\n"
    frame = load(text, missing_values=[-999, "."])
    assert frame.index.tolist() == [-999, 0]
    assert_array_equal(frame, [[nan, 0], [0, nan]])
    assert_array_equal(load(text, missing_values={"b": [0, "."]}), [[-999, nan], [0, nan]])
    assert load("9,1,9\n", long=(1, 2, 3), missing_values=9).iloc[0].isna().tolist() == [0, 0, 1]
    matrix = np.array([[-9.9, 1]], "f4")
    assert_array_equal(load(lambda file: np.save(file, matrix), missing_values=-9.9), [[nan, 1]])


@pytest.mark.parametrize(("how", "merged"), [("mean", 2), ("sum", 4), ("last", 3)])
def test_repeats_in_a_file_are_located_or_merged(load, how, merged):
    log, long = "u,i,r\n1,2,1\n\n2,2,9\n1,2,3\n", ("u", "i", "r")
    assert len(load(log, long=long)) == 3
    with pytest.raises(ValueError, match=r"\(1, 2\) is on line 2 and again on line 5.*duplicates="):
        load(log, long=long, duplicates="error")
    assert load(log, long=long, duplicates=how).to_numpy().tolist() == [[2, 2, 9], [1, 2, merged]]
    matrix = MARKET + "skew-symmetric\n% note\n2 2 2\n2 1 1\n\n1 2 -3\n"
    with pytest.raises(ValueError, match="row 2, column 1.*lines 4 and 6.*duplicates="):
        load(matrix)
    assert_array_equal(load(matrix, duplicates=how).toarray(), [[0, -merged], [merged, 0]])


@pytest.mark.parametrize("odd", ["A/5 21", "1002"])
def test_a_column_that_is_read_as_categories_is_encoded_as_categories(load, odd):
    Y = load(f"id,ticket\nu,1000\nv,1001\nw,{odd}\n", side=True, categories="ticket")
    names = encode_side(Y, Labels(["u", "v", "w"], "id")).schema.names
    assert names == ("ticket=1000", "ticket=1001", f"ticket={odd}")


@pytest.mark.parametrize(
    "form", ["%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y %H:%M", "%Y/%m/%d", "%b %d, %Y"]
)
def test_dates_are_read_as_they_are_written_also_for_new_rows(form):
    days = pd.Series(pd.to_datetime(["2024-01-02", None, "2024-01-31"]))
    Y = pd.DataFrame({"day": days.dt.strftime(form)})
    side = encode_side(Y, Labels.range(3))
    assert_array_equal(side.values[:, 0], [19724, nan, 19753])
    assert encode_side(Y[:1], Labels.range(1), schema=side.schema).values.item() == 19724


@pytest.mark.parametrize(("later", "first"), [("02/01/2024", "day"), ("01/02/2024", "month")])
def test_ambiguous_dates_say_how_they_were_read(later, first):
    with pytest.warns(UserWarning, match=f"read with the {first} first"):
        side = encode_side(pd.DataFrame({"day": ["01/01/2024", later]}), Labels.range(2))
    assert side.values[:, 0].tolist() == [19723, 19724]
