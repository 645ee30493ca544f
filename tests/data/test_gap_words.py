"""A value or a gap: one rule for frames and files, and advice that works."""

import ast
import re
import shlex

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxmc
from jaxmc.cli import main
from jaxmc.tables import TableSchema, read_table, write_table
from tests.stand_in import Medians, with_medians

pytestmark = pytest.mark.filterwarnings("ignore:Found no gaps")

RNG, N = np.random.default_rng(0), 200
NORMAL, ANSWERS = RNG.normal(size=N).round(2), RNG.integers(1, 6, N)


def beside_gaps(values, *more):
    """The column c, which starts with `more`, beside numbers of which the last is a gap."""
    cells = [*more, *np.resize(np.array(values, object), N - len(more))]
    return pd.DataFrame({"x": [*NORMAL[1:], np.nan], "c": pd.Series(cells).infer_objects()})


@pytest.fixture(params=["pandas", "polars", "csv"])
def complete(request, tmp_path, capsys):
    """Gives the column c as text. `remedy` picks a piece of the last refusal's advice to follow."""

    def on_frame(frame, remedy=None):
        if request.param == "polars":
            frame = pl.from_pandas(frame.astype({"c": str}) if frame.c.dtype == object else frame)
        try:
            return [str(cell) for cell in jaxmc.complete(frame)["c"]]
        except ValueError as error:
            if remedy is None:
                raise
            codes = ast.literal_eval(re.findall(r"missing_values=(\{.*?\})", str(error))[remedy])
        return [str(cell) for cell in jaxmc.complete(frame, missing_values=codes)["c"]]

    def on_file(frame, remedy=None):
        frame.to_csv(tmp_path / "a.csv", index=False)
        command = ["complete", str(tmp_path / "a.csv"), "-q"]
        if main(command):
            message = capsys.readouterr().err
            if remedy is None:
                raise ValueError(message)
            flags = re.findall(r"pass (--na .*?) to (?:fill|keep)", message)[remedy]
            assert main([*command, *shlex.split(flags)]) == 0
        return [line.split(",", 1)[1] for line in capsys.readouterr().out.splitlines()[1:]]

    with with_medians():
        yield on_file if request.param == "csv" else on_frame


@pytest.mark.parametrize(
    ("values", "mark"),
    [
        *((NORMAL, mark) for mark in (":", "***", "..", "NA", "n/a", "missing", "NULL", "?", ".")),
        *((["North", "South"], mark) for mark in (":", "?", "N/A", "NaN", "NA")),
        (["01200", "04401"], "NA"),
    ],
)
def test_a_mark_that_can_be_nothing_else_is_filled(complete, values, mark):
    assert complete(beside_gaps(values, mark))[0] != mark


@pytest.mark.parametrize(
    ("values", "cell"),
    [
        (["EU", "AS"], "NA"),
        (["APAC", "EMEA"], "NA"),
        (["Ca", "Mg", "K"], "Na"),
        (["present", "broken"], "missing"),
        (["wild", "mutant"], "null"),
        (ANSWERS, "none"),
        ([f"${x}.50" for x in ANSWERS], "-"),
        (NORMAL, "–"),
        (NORMAL, -999),
        (NORMAL, -99.9),
        (NORMAL, 9999),
        (np.exp(3 * NORMAL + 8).round(), -999),
        (50 + 5 * NORMAL, -1),
        (ANSWERS, -9),
        (ANSWERS, 99),
        (ANSWERS % 2, -999),
        ([0], -999),
    ],
)
def test_what_could_be_either_stops_the_call_and_both_remedies_work(complete, values, cell):
    table = beside_gaps(values, cell, cell)
    with pytest.raises(ValueError, match=re.escape(f"Column 'c' holds {cell!r}, which could be")):
        complete(table)
    assert complete(table, remedy=0)[0] != str(table.c[0]) == complete(table, remedy=1)[0]


@pytest.mark.parametrize(
    ("values", "cell"),
    [
        (NORMAL, -9.5),
        (RNG.integers(18, 90, N), 99),
        (RNG.integers(0, 1000, N), 999),
        (RNG.integers(0, 30, N), -1),
        (ANSWERS % 2, -1),
        (400 * NORMAL, -999),
        ([92, 95], 99),
        (["some", "much"], "none"),
        (["+", "++"], "-"),
        (["*", "**"], "***"),
        (["1", "2", "3+"], "none"),
    ],
)
def test_an_ordinary_value_stays(complete, values, cell):
    table = beside_gaps(values, cell)
    assert complete(table)[0].lstrip("'") == str(table.c[0])


def test_a_run_of_codes_is_named_at_once_and_so_are_many_columns():
    with pytest.raises(ValueError, match=r"\{'c': \[99, 98, 97\]\}"):
        read_table(beside_gaps(ANSWERS, 97, 98, 99))
    wide = pd.DataFrame(np.where(np.eye(N, 9), -999, NORMAL[:, None]))
    with pytest.raises(ValueError, match=r"and 3 more.*\{None: \[-999\]\}.* 8: \[\]\}"):
        read_table(wide)
    assert len(read_table(wide, missing_values={None: [-999], 0: []}).entries.rows) == 9 * N - 9


def test_a_dash_that_is_kept_counts_as_zero_also_in_new_rows():
    table = beside_gaps([f"${x}.50" for x in ANSWERS], "-")
    read = read_table(table, missing_values={"c": []})
    assert read.entries.values[1] == 0 and read.schema.columns[1].kind == "number"
    schema = TableSchema.from_json(read.schema.to_json())
    assert read_table(table[:1], schema=schema).entries.values[1] == 0
    with pytest.raises(ValueError, match="holds '-'"):
        read_table(table[:1], schema=read_table(table[1:]).schema)


def test_new_rows_may_have_a_mark_that_the_fit_did_not_see():
    schema = read_table(beside_gaps(["North", "South"])).schema
    new = pd.DataFrame({"x": [":", "0.5"], "c": ["South", "?"]})
    filled = write_table(new, schema, np.zeros((2, 2)))
    assert filled.to_dict("list") == {"x": ["0.0", "0.5"], "c": ["South", "North"]}


@pytest.mark.parametrize("level", ["NA", "N/A", "?", "none"])
@pytest.mark.parametrize("others", [["EU", "AS"], ["1", "2"]])
def test_a_level_that_kinds_lists_is_never_a_gap(tmp_path, capsys, level, others):
    table, levels = beside_gaps(others, level, None), [level, *others]
    table.to_csv(tmp_path / "a.csv", index=False)
    with with_medians():
        assert jaxmc.complete(table, kinds={"c": levels}).c[0] == level
        assert main(["complete", str(tmp_path / "a.csv"), "--kinds", "c=" + "<".join(levels)]) == 0
    assert capsys.readouterr().out.splitlines()[1].endswith(f",{level}")
    assert Medians.entries.values[1] == 0


@pytest.mark.parametrize("numbers_have_gaps", [True, False])
def test_the_gaps_of_an_r_file_need_no_setting(tmp_path, capsys, numbers_have_gaps):
    table = beside_gaps(["TX", "CA"] if numbers_have_gaps else ["M", "F"], None)
    table[: None if numbers_have_gaps else -1].to_csv(tmp_path / "a.csv", na_rep="NA")
    with with_medians():
        assert main(["complete", str(tmp_path / "a.csv")]) == 0
    assert "NA" not in capsys.readouterr().out
    assert jaxmc.read(tmp_path / "a.csv", side=True).c.isna().sum() == 1


def test_reading_alone_keeps_a_doubtful_level_and_stops_at_a_dash(tmp_path):
    beside_gaps(["EU", "AS"], "NA").to_csv(path := tmp_path / "a.csv", index=False)
    assert jaxmc.read(path, side=True).c[0] == "NA"
    (table := beside_gaps(ANSWERS, "-")).to_csv(path, index=False)
    with pytest.raises(ValueError, match=r"line 2.*\{'c': \['-'\]\}.*\{'c': \[\]\}"):
        jaxmc.read(path)
    assert jaxmc.read(path, missing_values={"c": []}).c[0] == 0
    assert np.isnan(jaxmc.read(path, missing_values={"c": ["-"]}).c[0])
    with pytest.raises(ValueError, match="could be zero or stand for a gap"):
        jaxmc.observe(table)


@pytest.mark.parametrize(
    ("cells", "levels"),
    [
        (["AA"] * 94 + ["Aa"] * 5 + ["aa"], 3),
        (["AABB", "AaBb", "aabb", "AABb"], 4),
        (["AAA", "Aaa", "BBB"], 3),
        (["A", "a", "B"], 3),
        (["x" * 3000 + "1", "X" * 3000 + "1", "b"], 2),
        (["mg", "Mg", " mg"], 2),
        (["M"] * 9 + ["m", "F"], 2),
        (["Yes", "yes", "No", "no", "NO"], 2),
    ],
)
@pytest.mark.filterwarnings("ignore:.*several ways")
def test_case_parts_levels_unless_it_looks_like_a_slip(cells, levels):
    read = read_table(beside_gaps(cells))
    assert len(read.schema.columns[1].levels) == levels
    assert np.count_nonzero(read.entries.cols == 1) == N


def test_a_frame_with_a_row_of_units_is_refused():
    table = pd.DataFrame({"depth": ["m", 0, 10, 20], "oxygen": [">6 is good", 9, 7, None]})
    with pytest.raises(ValueError, match="'m', '>6 is good'.*units"):
        read_table(table)


@pytest.mark.parametrize("form", ["%d.%m.%y", "%b %Y", "%B %Y", "%b-%y", "%m/%Y", "%YM%m", "%Y/%m"])
def test_common_dates_order_the_rows_and_a_bad_one_is_named(form):
    days = pd.date_range("2020-01-20", periods=30, freq="31D")
    table = pd.DataFrame({"x": NORMAL[:30], "t": days.strftime(form)})
    lapses = np.diff(read_table(table, time="t").places.times)
    assert lapses.min() >= 28 and lapses.max() <= 62
    table.loc[17, "t"] = "soon"
    with pytest.raises(ValueError, match="'t'.*holds 'soon' at position 17"):
        read_table(table, time="t")
