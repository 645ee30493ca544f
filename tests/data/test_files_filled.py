"""Fills written into a file: their style, their marks, and all that stays around them."""

import datetime as dt
import zipfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from openpyxl.chart import LineChart, Reference

import jaxmc
from jaxmc.cli import main
from jaxmc.data.columns.numbers import spell_like
from jaxmc.files import write
from jaxmc.files.options import ReadOptions
from jaxmc.files.reader import read_table
from tests.stand_in import Medians, with_medians


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(arguments, text=None, status=0):
        if text is not None:
            Path("a.csv").write_text(text, encoding="utf-8", newline="")
        with with_medians():
            found = main(["complete", *arguments.split()])
        out, run.err = capsys.readouterr()
        assert found == status, run.err
        return out

    return run


@pytest.mark.parametrize(
    ("examples", "number", "expected"),
    [
        ("2007 2009", 2008.0, "2008"),
        ("2007.0 2009.0", 2008.0, "2008.0"),
        ("1.50 2.25", 1.999, "2.00"),
        ("1.5 2.25 3", 1.999, "2"),
        ("1.5 2.25", 1.999, "2.0"),
        ("1.5 -0.5", -0.01, "0.0"),
        ("1.5 2.5", 9999.46, "9999.4"),  # Rounding would pass the upper bound.
        ("1 2", 1.25, "1.25"),
        ("-1e-3 +2", 0.0126, "0.013"),
        ("-1.5e-13 2.25E+02", 0.00012345, "1.23e-04"),
        ("$1,234.50 -$2.25", -2000.0, "-$2,000.00"),
        ("1'234.5 2.5", 2000.0, "2'000.0"),
        ("12% 7%", 9.0, "9%"),
    ],
)
def test_a_fill_has_the_style_of_its_column(examples, number, expected):
    assert spell_like(np.array([number]), examples.split(), (-9999, 9999.47)) == [expected]


@pytest.mark.parametrize(
    "text",
    [
        "kind,x\na,1.5\na,\n",
        "patient_id,x\n1,1.5\n1,\n",
        "name,x\na,1.5\n,2\n",
        "age,x\n5,1.5\n9,\n",
    ],
)
def test_a_first_column_that_may_not_be_ids_is_data(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    frame, _ = read_table(str(tmp_path / "a.csv"), ReadOptions(mixed=True))
    assert frame.shape == (2, 2) and isinstance(frame.index, pd.RangeIndex)


@pytest.mark.parametrize(
    ("text", "fill"),
    [
        ("id;n;x\na;1;1,5\nb;2;1.200,25\nc;3;T\nd;4;□\ne;5;3,75\nf;6;0,5\n", "3,76"),
        ("id;n;x\na;1;1,50 €\nb;2;2,50 €\nc;3;□\nd;4;3,75 €\n", "2,51 €"),
        ('id,n,x\na,1,"0,5"\nb,2,"2,5"\nc,3,□\nd,4,"3,5"\n', '"2,5"'),
        ('id,n,x\na,1,"1,2"\nb,2,"1,3"\nc,3,□\nd,4,"1,3"\ne,5,2\n', '"1,3"'),
        ("n;x\n" + "1;1,2\n2;1,3\n4;1,3\n5;2\n" * 2 + "3;□\n", "1,3"),
        ('"a" "b"\n"1"  0.5 "x y"\n"2"   1.5 □  \n"3" 2.5 "x y"\n', '"x y"'),
        ("sep=;\r\nid;n;x\r\na;1;1.5\r\nb;2;□\r\nc;4;2.5\r\nTotal;7;4.0\r\n\x1a", "2.5"),
        ('```csv\nid,x,size\na,1.5,5" pipe\nb,□,5" pipe\nc,2.5,2" pipe\n```\n', "2.5"),
        ("id,x,y\na,1.5,1,\nb,□,2,\nc,2.5,4,\n", "2.5"),
        ("a::x::1.5\nb::x::□\nc::y::2.5\n", "2.5"),
    ],
)
def test_odd_text_changes_only_in_its_gap(run, text, fill):
    flags = " --no-header" * ("::" in text)
    assert run("a.csv" + flags, text.replace("□", "NA")) == text.replace("□", fill)
    assert Medians.schema.columns[-1].kind != "number" or "1,3" not in text


def test_only_what_a_spreadsheet_would_run_gains_an_apostrophe(run):
    safe = ["-0.5%", "-$13.21", "+44 20 7946", "-", "-1e-3", "'=a", "-5 kg"]
    risky = ["=1+1", "@SUM(A1)", "-2+3", '"=A1,B1"', "+cmd|x"]
    text = "x,=c\n" + "".join(
        f"{i}.5,{cell}\n" for i, cell in enumerate(safe + risky + risky[:1] * 30)
    )
    cells = [line.split(",", 1)[1] for line in run("a.csv", text + "1.5,\n").splitlines()]
    assert cells[:8] == ["'=c", *safe]
    assert cells[8:13] == ["'=1+1", "'@SUM(A1)", "'-2+3", '"\'=A1,B1"', "'+cmd|x"]
    assert cells[-1] == "'=1+1"


def test_marks_and_dropped_columns_keep_the_table_in_line(run):
    text = "Pilot\r\nx;y;x_filled;secret\r\ncm;kg;;\r\n1,5;;1;ann\r\n;2,0;2;bob\r\n2,5;3,0;4;cy\r\n"
    assert run("a.csv --mark --drop secret", text).split("\r\n") == [
        "Pilot",
        "x;y;x_filled;x_filled1;y_filled",
        "cm;kg;;;",
        "1,5;3,0;1;0;1",
        "2,5;2,0;2;1;0",
        "2,5;3,0;4;0;0",
        "",
    ]
    assert "line 3 holds units" in run.err
    from_r = "x,y,z\nu,1.5,1,2\nv,,2,3\n"
    assert run("a.csv --mark --drop y", from_r) == "x,z,x_filled\nu,1.5,2,0\nv,1.5,3,1\n"
    for suffix, read in (".parquet", pd.read_parquet), (".dta", pd.read_stata):
        run(f"a.csv --mark -o b{suffix}", "x,y\n1.5,1\n,2\n")
        assert read(f"b{suffix}").to_dict("list") == {
            "x": [1.5] * 2,
            "y": [1, 2],
            "x_filled": [0, 1],
        }
    run("a.csv --mark -o b.xlsx")
    cells = openpyxl.load_workbook("b.xlsx").active["A"]
    assert [cell.fill.fill_type for cell in cells] == [None, None, "solid"]
    run("a.csv --mark -o b.npy", status=2)


def study():
    book = openpyxl.Workbook()
    book.create_sheet("Codebook")["A1"] = "=1+1"
    sheet = book.active
    sheet["A1"], sheet["A1"].font = "Pilot", openpyxl.styles.Font(bold=True)
    sheet.append([])
    sheet.append(["id", "share", "zip", "ok", "kind", "visit"])
    for i, row in enumerate([(0.125, 120, True, "a&b"), (None,) * 4, (0.375, 120, True, "a&b")]):
        sheet.append([f"r{i}", *row, dt.datetime(2024, 1, 1 + i)])
    for row in 4, 6:
        sheet.cell(row, 2).number_format, sheet.cell(row, 3).number_format = "0.0%", "00000"
    chart = LineChart()
    chart.add_data(Reference(sheet, 2, 4, 2, 6))
    sheet.add_chart(chart, "H2")
    return book


@pytest.mark.parametrize("mark", ["", "--mark"])
def test_a_workbook_changes_only_in_its_gaps(run, mark):
    study().save("a.xlsx")
    run(f"a.xlsx -o b.xlsx {mark}")
    before, after = zipfile.ZipFile("a.xlsx"), zipfile.ZipFile("b.xlsx")
    changed = {name for name in before.namelist() if before.read(name) != after.read(name)}
    assert changed - {"xl/workbook.xml"} == {
        "xl/worksheets/sheet1.xml",
        *["xl/styles.xml"] * bool(mark),
    }
    old, new = (openpyxl.load_workbook(name).active for name in ("a.xlsx", "b.xlsx"))
    for cell in (cell for row in old for cell in row if cell.value is not None):
        twin = new[cell.coordinate]
        assert (twin.value, twin.number_format) == (cell.value, cell.number_format)
        assert twin.font.b == cell.font.b and twin.fill.fill_type is None
    fills = new[5][1:5]
    assert [cell.value for cell in fills] == [0.386, 120, True, "a&b"]
    assert [cell.number_format for cell in fills[:2]] == ["0.0%", "00000"]
    assert {cell.fill.fill_type for cell in fills} == {"solid" if mark else None}


def test_a_dropped_column_leaves_no_trace_in_a_workbook(run):
    study().save("a.xlsx")
    run("a.xlsx -o b.xlsx --drop kind")
    assert "a new workbook with only the table" in run.err
    archive = zipfile.ZipFile("b.xlsx")
    assert not any(b"a&amp;b" in archive.read(name) for name in archive.namelist())
    assert pd.read_excel("b.xlsx").visit[1] == dt.datetime(2024, 1, 2)


def test_parquet_keeps_its_nested_columns_and_its_order_of_levels(run):
    sizes = pd.Categorical(["S", None, "L", "L"], ["S", "M", "L"], ordered=True)
    table = pa.table(
        {
            "v": pa.array([[0.5, 1.5], None, [2.5], [2.5, 3.5]], pa.list_(pa.float32())),
            "p": [{"x": 1.5, "tag": "a"}, {"x": None, "tag": "a"}, None, {"x": 2.5, "tag": "a"}],
            "size": sizes,
            "price": [Decimal("1.50"), None, Decimal("2.25"), Decimal("3.00")],
            "m": pa.array([[("a", i)] for i in range(4)], pa.map_(pa.string(), pa.int8())),
        }
    )
    pq.write_table(table, "a.parquet")
    run("a.parquet -o b.parquet")
    found = pq.read_table("b.parquet")
    assert found.schema == pq.read_schema("a.parquet") and found["m"] == table["m"]
    assert found["v"].to_pylist()[1:3] == [[2.5, 3.5], [2.5, 3.5]]
    assert found["p"].to_pylist()[1:3] == [{"x": 2.5, "tag": "a"}] * 2
    assert (found["size"][1].as_py(), found["price"][1].as_py()) == ("L", Decimal("2.26"))
    assert {x.name: x.kind for x in Medians.schema.columns}["size"] == "ordinal"


@pytest.mark.parametrize(("kind", "code"), [("sav", -9.0), ("dta", "a")])
def test_stata_and_spss_keep_their_labels_and_their_codes_are_gaps(run, kind, code):
    save, load = (getattr(pyreadstat, f"{verb}_{kind}") for verb in ("write", "read"))
    labels = {"race": {1: "white", 2: "black", 3: "none", code: "refused"}}
    frame = pd.DataFrame(
        {
            "race": [1, 3, code, 3, 2, 3],
            "pay": [1.25, np.nan, 3.5, 2.75, 2.0, 9.0],
            "seen": [dt.date(2024, 1, day) for day in range(1, 7)],
            "left": [np.nan, code, *[np.nan] * 4],
        }
    )
    codes = {
        "missing_ranges" if kind == "sav" else "missing_user_values": {
            "race": [code],
            "left": [code],
        }
    }
    save(frame, f"a.{kind}", "Pilot", {"pay": "Weekly pay"}, variable_value_labels=labels, **codes)
    run(f"a.{kind} -o b.{kind}")
    assert Medians.schema.columns[0].kind == "category"
    (before, old), (after, new) = (load(f"{name}.{kind}", user_missing=True) for name in "ab")
    assert (after.race.tolist(), after.pay[1], after.left[1]) == ([1, 3, 3, 3, 2, 3], 2.76, code)
    assert after.seen.equals(before.seen)
    for name in "file_label", "column_labels", "variable_value_labels", "missing_ranges":
        assert getattr(new, name) == getattr(old, name)
    other = "dta" if kind == "sav" else "sav"
    run(f"a.{kind} -o c.{other}")
    write(side := jaxmc.read(f"a.{kind}", side=True, index=False), f"d.{other}")
    assert side.race.tolist()[:2] == ["white", "none"] and side.race.isna().sum() == 1
    for name in "c", "d":
        found, about = getattr(pyreadstat, f"read_{other}")(f"{name}.{other}")
        assert about.variable_value_labels["race"][found.race[1]] == "none" and found.race[1] == 3
        assert about.column_names_to_labels["pay"] == "Weekly pay"
    np.testing.assert_array_equal(jaxmc.read(f"a.{kind}", columns="race").race[1:3], [3, np.nan])


def test_a_fits_fills_have_their_columns_decimals(run):
    text = "x,y,z\n" + "".join(f"{i / 7:.2f},{i},{i / 3:.1f}\n" for i in range(1, 9)) + ",,3.0\n"
    x, y, _ = run("a.csv --rank 1 --gamma 0.01", text).splitlines()[-1].split(",")
    assert x in ("1.28", "1.29")
    assert float(y) == pytest.approx(9, abs=0.1) and len(y) > 4


def test_odd_names_levels_and_times_survive_another_format(run):
    table = pd.DataFrame([[1.5, 2.5], [None, 3.5], [2.5, 0.5]])
    table.to_parquet("a.parquet")
    run("a.parquet --mark -o b.parquet")
    assert pd.read_parquet("b.parquet")["0_filled"].tolist() == [0, 1, 0]
    table.assign(month=pd.period_range("2020-01", periods=3, freq="M")).rename(
        columns=str
    ).to_parquet("a.parquet")
    assert "2020-03" in run("a.parquet -o -")
    run("a.csv --kinds v=NA<1<2 -o b.parquet", "x,v\n1.5,NA\n,1\n2.5,2\n")
    assert pd.read_parquet("b.parquet").v.tolist() == ["NA", "1", "2"]
    run("a.csv -o b.dta", ",size (cm),2020\nu,1.5,1\nv,,2\n")
    about = pyreadstat.read_dta("b.dta")[1]
    assert about.column_names_to_labels == {"v": None, "size__cm_": "size (cm)", "v2020": "2020"}
    spans = pd.DataFrame({"x": [1.5, None], "y": [1.0, 2.0], "took": [90000.0, 60.0]})
    pyreadstat.write_sav(spans, "a.sav", variable_format={"took": "TIME11.2"})
    assert "1 days 01:00:00" in run("a.sav")
    run("a.csv -o b.xlsx", f"x,y,note\n1.5,1,{'a' * 40_000}\n,2,b\n", status=1)
    assert "32,767" in run.err
