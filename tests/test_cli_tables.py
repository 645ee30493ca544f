"""`jaxmc complete` with no fitting flag, and `jaxmc sample`."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmc
from jaxmc.bayes import completing
from jaxmc.cli import main, program
from jaxmc.tables.schema import ROW_ORDER
from tests.stand_in import Medians

TABLE = """\
name,height,year,zip,colour,smokes,day,notes
ann,1.50,2007,00120,red,TRUE,31/01/2024,
bob,,2009,04401,,FALSE,01/02/2024,
cy,1.70,,00120,red,,02/02/2024,
di,-999,2009,,blue,TRUE,03/02/2024,
ed,1.63,2010,04401,red,TRUE,04/02/2024,
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(command, status=0):
        found = main(command.split())
        run.out, run.err = capsys.readouterr()
        assert found == status, run.err
        return run.out

    return run


@pytest.fixture
def complete(run, monkeypatch):
    monkeypatch.setattr(completing, "sample_table", Medians)
    Path("a.csv").write_text(TABLE)
    return lambda flags="", name="a.csv": run(f"complete {name} --na -999 {flags}")


def test_a_mixed_table_keeps_its_cells_and_the_report_says_what_was_done(complete, run):
    assert complete().splitlines() == [
        *TABLE.splitlines()[:2],
        "bob,1.64,2009,04401,red,FALSE,01/02/2024,",
        "cy,1.70,2009,00120,red,TRUE,02/02/2024,",
        "di,1.64,2009,04401,blue,TRUE,03/02/2024,",
        TABLE.splitlines()[-1],
    ]
    for text in ("Row ids: 'name'", "Categories: 'zip', 'colour'", "Dates, not filled: 'day'"):
        assert text in run.err
    assert "Filled 6 gaps" in run.err and "Column 'notes' has no values" in run.err
    assert "Monte Carlo error of a fill: 0.042 standard" in run.err
    assert "RMSE 0.500 standard deviations; column means give 1.000" in run.err


def test_kinds_bounds_and_side_columns_reach_the_sampler(complete):
    out = complete("--kinds y*,zip=skip,colour=red<blue --bounds 2=1:1.9 --side-columns day")
    columns = {column.name: column for column in Medians.schema.columns}
    assert [columns[name].kind for name in ("year", "zip")] == ["skip", "skip"]
    assert (columns["colour"].levels, columns["height"].bounds) == (("red", "blue"), (1, 1.9))
    assert list(Medians.Y) == ["day"] and "cy,1.70,,00120,red,TRUE,02/02/2024," in out


def test_imputations_and_intervals_have_their_own_files(complete):
    complete("-o b.csv.gz --imputations 2 --intervals c.csv --level 0.25")
    assert [pd.read_csv(f"b{end}.csv.gz").height[1] for end in ("", "-1", "-2")] == [
        1.64,
        1.63,
        1.73,
    ]
    lines = pd.read_csv("c.csv")
    assert lines[["row", "column"]].to_numpy().tolist() == [
        ["bob", "height"],
        ["cy", "year"],
        ["di", "height"],
    ]
    assert lines.loc[0, ["low", "high"]].tolist() == pytest.approx([1.38, 1.88])


def test_a_file_with_no_header_or_no_gaps_gets_warnings_in_its_own_terms(complete, run):
    Path("b.csv").write_text("x,-1e-3,NA,2.5\ny,0.5,NA,-999\nz,0.5,NA,2.5\n")
    assert complete("--no-header", "b.csv").splitlines()[:2] == ["x,-1e-3,NA,2.5", "y,0.5,NA,2.5"]
    assert "Column 3 has no values" in run.err
    Path("b.csv").write_text("a,b\n0.5,1.5\n2.5,3.5\n")
    assert complete("", "b.csv") == Path("b.csv").read_text()
    assert "Found no gaps" in run.err and "--na" in run.err and "missing_values" not in run.err


def test_parquet_keeps_its_types_and_a_matrix_stays_one(complete):
    frame = pd.DataFrame(
        {
            "n": pd.array([3, None, 5, 9], "Int32"),
            "x": np.float32([0.5, 0.25, np.nan, 1.5]),
            "kind": ["a", "a", None, "b"],
            "ok": [True, False, True, True],
        },
        pd.MultiIndex.from_product([["p", "q"], [1, 2]], names=["site", "visit"]),
    )
    frame.to_parquet("b.parquet")
    complete("-o c.parquet", "b.parquet")
    expected = frame.fillna({"n": 5, "x": np.float32(0.51), "kind": "a"})
    pd.testing.assert_frame_equal(pd.read_parquet("c.parquet"), expected)
    np.save("b.npy", [[0.5, 1.5], [-999, 2.5], [0.5, 4.5]])
    complete("--kinds 1=number -o c.npy", "b.npy")
    np.testing.assert_allclose(np.load("c.npy"), [[0.5, 1.5], [0.511, 2.5], [0.5, 4.5]])


@pytest.mark.thorough
def test_a_saved_posterior_serves_every_command(run):
    rng = np.random.default_rng(0)
    x = rng.normal(size=60)
    truth = pd.DataFrame({f"v{j}": (j + 1) * x + 0.1 * rng.normal(size=60) for j in range(4)})
    truth = truth.round(2).assign(sign=np.where(x > 0, "up", "7")).rename_axis("id")
    gaps = rng.random(truth.shape) < 0.15
    truth.mask(gaps).to_csv("a.csv")
    Path("cols.csv").write_text("name,size\nv3,4\nv2,3\nv1,2\nv0,1\n")
    run("sample a.csv --draws 40 --chains 1 --col-side cols.csv -o p.npz")
    assert "40 draws in 1 chain" in run.err
    truth.drop(columns="sign").rename_axis(columns="v").stack().rename("value").to_csv("pairs.csv")
    found = pd.read_csv(io.StringIO(run("predict p.npz pairs.csv --long 1,2,3 --interval 0.8")))
    low, high = jaxmc.load("p.npz").interval(found.iloc[:, 0], found.iloc[:, 1], 0.8)
    np.testing.assert_allclose(found[["low", "high"]].T, [low, high], rtol=1e-5)
    assert "The intervals cover" in run.err
    filled = pd.read_csv(io.StringIO(run("complete a.csv --model p.npz")), index_col=0)
    assert (filled["sign"] == truth["sign"]).mean() > 0.9
    assert np.abs(filled["v3"] - truth["v3"]).mean() < 0.2
    assert len(run("recommend p.npz --cols v0 -n 3").splitlines()) == 4
    run("extend p.npz a.csv -o q.npz", 1)


def test_a_stray_word_stays_with_a_warning_and_prices_keep_their_style(complete, run):
    lines = ["rain,price", "T,$3.50", "0.5,missing", ",$1.25", "1.5,$2.00", "2.5,$2.00"]
    Path("b.csv").write_text("\n".join(lines))
    assert complete("", "b.csv").splitlines() == [*lines[:2], "0.5,$2.01", "1.5,$1.25", *lines[4:]]
    assert "holds numbers, but also 'T'" in run.err and "pass --na 'T'" in run.err


@pytest.mark.parametrize("mark", [".", ","])
def test_censored_cells_are_filled_within_their_ranges_when_asked(complete, run, mark):
    lines = [
        "lead;zinc",
        "<0.5;1.25",
        "2.5;",
        "<1.5;3.75",
        "1.5;2.50",
        "3.5;4.25",
        *[">9.5;1.75"] * 3,
    ]
    Path("b.csv").write_text("\n".join(lines).replace(".", mark))

    def fills(flags):
        return complete(flags, "b.csv").replace(mark, ".").splitlines()

    assert fills("")[1:3] == ["<0.5;1.25", "2.5;1.76"]
    assert "To fill them with numbers in their ranges, pass --censored." in run.err
    for flags in "--censored", "--censored lead":
        found = pd.read_csv(io.StringIO(complete(flags, "b.csv")), sep=";", decimal=mark)
        assert found.lead.tolist() == [0.4, 2.5, 1.4, 1.5, 3.5, 9.6, 9.6, 9.6]
    assert fills("--censored 1 --censored zinc=:0.127")[1:3] == ["0.4;1.25", "2.5;0.12"]


def test_it_says_which_model_it_runs(complete, run):
    complete("--draws 7")
    assert "Model: the sampler" in run.err and Medians.options["draws"] == 7
    complete("--dtype float64 --checkpoint c.npz")
    assert "Model: the sampler" in run.err
    assert (Medians.options["dtype"], Medians.options["checkpoint"]) == ("float64", "c.npz")
    run("complete a.csv --rank 2", 1)  # a fit takes no text
    assert "Model: a low-rank fit, as in `jaxmc fit`, because of --rank" in run.err


@pytest.mark.parametrize("command", ["complete", "fit", "sample", "predict", "recommend"])
def test_help_starts_with_a_few_flags_and_lists_them_all(run, command):
    text = run(f"{command} --help")
    first = text.split("Common flags:\n")[1].split("\n\n")[0]
    assert "--output" in first and len(re.findall(r"^  -", first, re.MULTILINE)) <= 11
    flags = (x for p in program.commands[command].params for x in p.opts if x.startswith("-"))
    assert all(flag in text for flag in flags)


def test_groups_and_time_are_named_by_flags(complete, run):
    complete("--groups colour,4 --time day")
    assert [key.name for key in Medians.schema.keys] == ["colour", "zip", "day"]
    complete("--groups name --row-order")
    assert Medians.schema.groups[0].column is None and Medians.schema.time == ROW_ORDER
    run("complete a.csv --na -999 --time colour", 1)
    assert "--time names 'colour', which cannot be ordered" in run.err
    run("complete a.csv --groups ward", 1)
    assert "--groups names" in run.err
    run("complete a.csv --time day --no-time", 2)
    run("complete a.csv --groups colour --rank 2", 2)
