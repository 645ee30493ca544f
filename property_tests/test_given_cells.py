"""What was given stays: through every dialect of CSV, every file format and every dtype."""

import csv
import datetime as dt
import gzip
import re
import tempfile
import uuid
import warnings
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmc
from jaxmc.cli import main
from tests.stand_in import with_medians

ROWS = 24
pytestmark = pytest.mark.filterwarnings("ignore")
many = settings(max_examples=max(40, settings.default.max_examples))


def completed(content, name, target, *flags):
    """The bytes that `jaxmc complete` writes for a file, given as bytes or as its writer."""
    with tempfile.TemporaryDirectory() as folder, with_medians(), warnings.catch_warnings():
        source, result = Path(folder, name), Path(folder, f"filled.{target}")
        content(source) if callable(content) else source.write_bytes(content)
        assert main(["complete", str(source), "-o", str(result), "-q", *flags]) == 0
        return READERS[target](result) if callable(content) else result.read_bytes()


@st.composite
def gaps_and_draws(draw):
    """Which rows are gaps, and a whole number for each row from which to make its value."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    gaps = np.arange(ROWS) == -1
    gaps[list(draw(st.sets(st.integers(0, ROWS - 1), max_size=6)))] = True
    return gaps, rng.permutation(np.arange(100, 100 + 37 * ROWS, 37)).tolist()


# How a cell is written with decimal points, and the form of a fill; None where gaps stay.
SPELLINGS = {
    "two decimals": (lambda x: f"{x / 70 - 7:.2f}", r"-?\d+\.\d\d"),
    "counts": (str, r"\d+"),
    "thousands": (lambda x: f"{x * 31.7:,.1f}", r"\d+,\d{3}\.\d"),
    "percent": (lambda x: f"{x / 90 - 6:.1f}%", r"-?\d\.\d%"),
    "money": (lambda x: f"{'-' * (x % 3 == 0)}${x / 9:.2f}", r"-?\$\d+\.\d\d"),
    "exponents": (lambda x: f"{x * 1.7e-9:.3e}", r"\d\.\d+(e-\d+)?"),
    "long numbers": (lambda x: str(1541815603606036481 + x), r"\d{19}"),
    "postcodes": (lambda x: f"0{x % 3}120", r"0\d120"),
    "truths": (lambda x: ["TRUE", "FALSE"][x % 2], "TRUE|FALSE"),
    "towns": (lambda x: ["Köln", "Gießen", "São Paulo"][x % 3], "Köln|Gießen|São Paulo"),
    "awkward": (lambda x: ['a;b,c|"d"', "two\nlines", "x\ty"][x % 3], r"(?s)a.*|two\n.*|x\ty"),
    "genotypes": (lambda x: ["AA", "Aa", "aa"][x % 3], "AA|Aa|aa"),
    "notes": (lambda x: f"note {x}", None),
    "dates": (lambda x: f"{x % 28 + 1:02}/{x % 12 + 1:02}/2024", None),
}
NUMERIC = list(SPELLINGS)[:7]


@many
@given(
    st.dictionaries(st.sampled_from(list(SPELLINGS)), gaps_and_draws(), min_size=1, max_size=5),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), ("|", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16-le", "utf-16-be", "utf-32-be", "cp1252"]),
    st.lists(st.sampled_from(["\n", "\r\n"]), min_size=1, max_size=2) | st.just(["\r"]),
    st.sampled_from(["", "NA", ":", "n/a", "***"]),
    st.sets(st.sampled_from(["title", "quotes", "spaces", "blank", "open end", "gzip", "units"])),
)
def test_a_csv_changes_only_in_its_gaps(columns, marks, encoding, ends, gap, quirks):
    delimiter, swap = marks[0], str.maketrans(".,", ",.") if marks[1] == "," else {}

    def cell(text, is_number=False):
        text = text.translate(swap) if is_number else text
        is_quoted = re.search(f'["\n{re.escape(delimiter)}]', text) or ("quotes" in quirks and text)
        return " " * ("spaces" in quirks) + (
            '"{}"'.format(text.replace('"', '""')) if is_quoted else text
        )

    def line(cells):
        return [part for own in cells for part in (delimiter, own)][1:]

    lines = [["Results of 2024"], []] * ("title" in quirks)
    lines.append(line(map(cell, ["id", "x", "y", *columns])))
    if "units" in quirks:
        lines.append(line(map(cell, ["", "cm", "kg", *[""] * len(columns)])))
    for i in range(ROWS):
        cells = [cell(f"r{i}"), cell(f"{i / 7:.2f}", True), cell(str(i % 5))]
        for name, (gaps, draws) in columns.items():
            spell, form = SPELLINGS[name]
            own = cell(gap) if gaps[i] else cell(spell(draws[i]), name in NUMERIC)
            cells.append(name if gaps[i] and form else own)  # A name stands for a gap to fill.
        lines += [line(cells), *[[]] * ("blank" in quirks and i % 9 == 4)]
    parts = [x for i, own in enumerate(lines) for x in (*own, ends[i % len(ends)])]
    parts = parts[: -1 if "open end" in quirks else None]
    header = parts.index(ends[2 * ("title" in quirks) % len(ends)], 4 * ("title" in quirks))
    is_gap = [i > header and part in columns for i, part in enumerate(parts)]
    text = "".join(cell(gap) if own else part for part, own in zip(parts, is_gap, strict=True))
    mark = "\ufeff" * encoding.endswith(("le", "be"))
    data, zipped = (mark + text).encode(encoding), ".gz" * ("gzip" in quirks)
    found = completed(gzip.compress(data) if zipped else data, f"a.csv{zipped}", f"csv{zipped}")
    found = gzip.decompress(found) if zipped else found
    assert found[:3] == data[:3]
    hole = rf'( ?(?:"(?:[^"]|"")*"|[^"\r\n{re.escape(delimiter)}]+))'
    form = "".join(hole if own else re.escape(x) for x, own in zip(parts, is_gap, strict=True))
    match = re.fullmatch(mark + form, found.decode(encoding))
    assert match
    names = [part for part, own in zip(parts, is_gap, strict=True) if own]
    for name, fill in zip(names, match.groups(), strict=True):
        fill = fill.strip().strip('"').translate(swap if name in NUMERIC else {})
        assert re.fullmatch(SPELLINGS[name][1], fill), (name, fill)


DAY = dt.datetime(2024, 1, 1)
# Arrow's type, the value for a number, and whether its gaps are filled.
TYPES = {
    "int8": (pa.int8(), lambda x: x % 100 - 50, True),
    "int64": (pa.int64(), lambda x: 1541815603606036481 + x, True),
    "uint64": (pa.uint64(), lambda x: 2**64 - 1 - x * 10**15, True),
    "order_id": (pa.int64(), lambda x: 1541815603606036481 + x, False),
    "float32": (pa.float32(), lambda x: round(x / 70, 1), True),
    "float64": (pa.float64(), lambda x: x / 7e3, True),
    "cents": (pa.decimal128(9, 2), lambda x: Decimal(x * 7) / 100, True),
    "decimal": (pa.decimal128(30, 10), lambda x: Decimal(f"{x}12345678901.0123456789"), True),
    "truth": (pa.bool_(), lambda x: x % 2 == 0, True),
    "text": (pa.string(), lambda x: ["=1+1", "007", 'é, "x"'][x % 3], True),
    "large_text": (pa.large_string(), lambda x: ["red", "green"][x % 2], True),
    "levels": (pa.dictionary(pa.int8(), pa.string()), lambda x: ["low", "high"][x % 2], True),
    "day": (pa.date32(), lambda x: DAY.date() + dt.timedelta(x), False),
    "moment": (pa.timestamp("ms"), lambda x: DAY + dt.timedelta(seconds=4001 * x), False),
    "nanos": (pa.timestamp("ns"), lambda x: pd.Timestamp(DAY) + pd.Timedelta(x * 10**9 + 1), False),
    "zoned": (
        pa.timestamp("us", "UTC"),
        lambda x: DAY.replace(tzinfo=dt.UTC) + dt.timedelta(x),
        False,
    ),
    "took": (pa.duration("us"), lambda x: dt.timedelta(minutes=x), False),
    "clock": (pa.time64("us"), lambda x: dt.time(x % 24, x % 60), False),
}
if hasattr(pa, "uuid"):
    TYPES["token"] = pa.uuid(), lambda x: uuid.UUID(int=x**12), False
typed_columns = st.dictionaries(
    st.sampled_from(list(TYPES)), gaps_and_draws(), min_size=1, max_size=5
)


NULLABLE = {
    pa.int8(): pd.Int8Dtype(),
    pa.int64(): pd.Int64Dtype(),
    pa.uint64(): pd.UInt64Dtype(),
    pa.float32(): pd.Float32Dtype(),
    pa.bool_(): pd.BooleanDtype(),
    pa.string(): pd.StringDtype(),
}


def arrow_table(columns):
    table = {"x": pa.array([None, *np.arange(1, ROWS) / 4]), "y": pa.array(np.arange(ROWS) % 5 / 2)}
    for name, (gaps, draws) in columns.items():
        kind, make, _ = TYPES[name]
        values = [None if gap else make(x) for gap, x in zip(gaps, draws, strict=True)]
        table[name] = pa.array([x and x.bytes for x in values] if name == "token" else values, kind)
    return pa.table(table)


def read_text(path, delimiter):
    with path.open(newline="", encoding="utf-8") as file:
        names, *rows = csv.reader(file, delimiter=delimiter)
    cells = ([None if x in ("", "NA") else x.removeprefix("'") for x in row] for row in rows)
    return dict(zip(names, zip(*cells, strict=True), strict=True))


def read_sheet(path):
    columns = openpyxl.load_workbook(path).active.iter_cols(values_only=True)
    return {name: [None if x == "NA" else x for x in cells] for name, *cells in columns}


def read_labelled(read):
    return lambda path: {
        name: [None if pd.isna(x) or x == "" else x for x in cells]
        for name, cells in read(str(path))[0].items()
    }


READERS = {
    "parquet": lambda path: pq.read_table(path).to_pydict(),
    "csv": lambda path: read_text(path, ","),
    "tsv": lambda path: read_text(path, "\t"),
    "xlsx": read_sheet,
    "dta": read_labelled(pyreadstat.read_dta),
    "sav": read_labelled(pyreadstat.read_sav),
}


def is_same(found, value):
    """Whether a cell in any format holds all of a value."""
    if isinstance(value, bool):
        return found in (value, str(value), str(int(value)), str(float(value)))
    if isinstance(value, float):
        return float(found) == value
    if isinstance(value, int | Decimal):
        return Decimal(str(found)) == value
    if isinstance(value, dt.date | dt.timedelta):
        kind = pd.Timestamp if isinstance(value, dt.date) else pd.Timedelta
        return kind(found) == kind(value)
    return (
        dt.time.fromisoformat(str(found)) == value
        if type(value) is dt.time
        else str(found) == str(value)
    )


def assert_given_stays(columns, found, gaps_are_filled=True):
    assert list(found) == ["x", "y", *columns]
    for name, (gaps, draws) in columns.items():
        _, make, is_filled = TYPES[name]
        for gap, x, cell in zip(gaps, draws, found[name], strict=True):
            if not gap:
                assert is_same(cell, make(x)), (name, cell, make(x))
            elif gaps_are_filled:
                assert (cell is not None) == is_filled, (name, cell)


@many
@given(typed_columns, st.sampled_from(list(READERS)))
def test_parquet_keeps_every_value_in_any_format(columns, target):
    table = arrow_table(columns)
    found = completed(lambda path: pq.write_table(table, path), "a.parquet", target)
    if "float32" in columns and target == "parquet":
        found["float32"] = [float(str(np.float32(x))) for x in found["float32"]]
    assert_given_stays(columns, found)


@many
@given(typed_columns)
def test_parquet_keeps_its_types(columns):
    pq.write_table(arrow_table(columns), sink := pa.BufferOutputStream())
    data = sink.getvalue().to_pybytes()
    before, after = (
        pq.read_schema(pa.BufferReader(x)) for x in (data, completed(data, "a", "parquet"))
    )
    assert after.equals(before)


@many
@given(typed_columns, st.sampled_from(list(READERS)[1:]), st.sampled_from(list(READERS)))
def test_no_value_is_rounded_or_cut_between_two_formats(columns, source, target):
    pq.write_table(arrow_table(columns), sink := pa.BufferOutputStream())
    first = completed(
        sink.getvalue().to_pybytes(), "a", source, "--kinds", "2-=skip", "--na", "x=1"
    )
    found = completed(lambda path: path.write_bytes(first), f"a.{source}", target, "--na", "x=2")
    assert found["x"][8] not in (None, 2, "2", "2.0")
    assert_given_stays(columns, found, gaps_are_filled=False)


@many
@given(typed_columns, st.sampled_from(["numpy", "arrow", "nullable", "polars"]))
def test_a_frame_keeps_its_dtypes_and_its_cells(columns, library):
    table = arrow_table({name: own for name, own in columns.items() if name != "token"})
    frame = {
        "numpy": lambda: table.to_pandas(integer_object_nulls=True),
        "arrow": lambda: table.to_pandas(types_mapper=pd.ArrowDtype),
        "nullable": lambda: table.to_pandas(types_mapper=NULLABLE.get),
        "polars": lambda: pl.from_arrow(table),
    }[library]()
    with with_medians():
        filled = jaxmc.complete(frame)
    assert list(filled.dtypes) == list(frame.dtypes)
    for name in frame.columns:
        for before, after in zip(frame[name].to_list(), filled[name].to_list(), strict=True):
            if pd.isna(before):
                assert pd.isna(after) != (name == "x" or TYPES[name][2]), name
            else:
                assert (after, type(after)) == (before, type(before))
