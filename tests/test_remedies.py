"""An error holds its option and value, and Python and the command each word it."""

import copy
import pickle
import re
import shlex
from pathlib import Path

import click
import numpy as np
import pandas as pd
import pytest

import jaxmc
from jaxmc.cli import main, program
from jaxmc.cli.messages import worded
from jaxmc.data.labels import Labels
from jaxmc.data.messages import Message, Option, SideColumn, Wording, warn
from jaxmc.data.side import about_columns, encode_side
from tests.stand_in import with_medians

ADVICE = Message("Pass ", Option("kinds", {"a": "category"}), Wording(" or A.T", " or swap"), ".")
NUMBERS = [f"{1 + i / 8}" for i in range(30)]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command as a shell would split it; return its status and stderr."""
    monkeypatch.chdir(tmp_path)

    def run(command):
        with with_medians():
            return main(shlex.split(command)), capsys.readouterr().err

    return run


def write(name, cells, header=True):
    """a.csv: a column with a gap, and one of this name that starts with these cells."""
    columns = {"x": ["", *NUMBERS[1:]], name: [*cells, *NUMBERS[len(cells) :]]}
    pd.DataFrame(columns).to_csv("a.csv", index=False, header=header)


def test_a_message_is_its_python_wording():
    assert ADVICE == "Pass kinds={'a': 'category'} or A.T." == str(ValueError(ADVICE))
    assert (
        Message(Option("offsets", "both"), Option("decimal", ",")) == "offsets=\"both\"decimal=','"
    )


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_a_message_survives_pickle_and_copying(clone):
    message = Message(SideColumn("2"), Wording("this", ADVICE), ADVICE)
    for found in clone(message), clone(ValueError(message)).args[0]:
        assert found == message and found.parts == message.parts
        assert found.parts[1].command.parts == ADVICE.parts


def test_warnings_and_wrapped_errors_keep_their_parts(tmp_path):
    with pytest.warns(UserWarning, match="Pass kinds=") as caught:
        warn(ADVICE)
    assert Message("a.csv: ", caught[0].message).parts == ("a.csv: ", *ADVICE.parts)
    (tmp_path / "a.csv").write_text("a,b\n5,1.5\n9,2.5\n7,3.5\n")
    with pytest.raises(ValueError, match=r"a\.csv: .*index=False") as error:
        jaxmc.read(tmp_path / "a.csv")
    assert Option("index", False) in error.value.args[0].parts


@pytest.mark.parametrize(
    ("command", "prefix", "option", "text"),
    [
        ("fit", "", Option("max_iter"), "--max-iter"),
        ("fit", "", Option("lam", 0.5), "--lam 0.5"),
        ("fit", "", Option("cold_rows", False), "--no-cold-rows"),
        ("fit", "col-side-", Option("header", False), "--no-col-side-header"),
        (
            "fit",
            "side-",
            Option("missing_values", {"a": [-9], None: [0]}),
            "--side-na 'a=-9' --side-na '0'",
        ),
        ("sample", "", Option("kinds", {"a b": ["S", "M"]}), "--kinds 'a b=S<M'"),
        ("sample", "", Option("bounds", {"a": (0, None)}), "--bounds 'a=0:'"),
        ("fit", "", Option("kinds", {"a": "number"}), "kinds={'a': 'number'}"),
        ("fit", "side-", Option("duplicates"), "duplicates"),
        ("predict", "", Option("index", False), "index=False"),
    ],
)
def test_an_option_is_a_flag_only_if_the_command_has_it(command, prefix, option, text):
    with click.Context(program.commands[command]):
        assert worded(option, prefix) == text


@pytest.mark.parametrize("name", ["max_iter", "rank=3", "pass A.T", "missing_values", "index=True"])
def test_a_users_text_that_looks_like_an_option_stays_as_it_is(run, name):
    write(name, [name])
    status, error = run("fit a.csv --no-index -o m.npz")
    assert status == 1 and f"column 2 ({name!r}): {name!r} is not a number" in error
    status, warning = run("complete a.csv --no-index")
    assert status == 0 and f"Column {name!r} holds numbers, but also {name!r}" in warning


def test_a_column_named_Y_keeps_its_name_in_col_side():
    side = pd.DataFrame({"Y": [1.0, np.inf]})
    with pytest.raises(ValueError, match=r"^col_side holds .* column Y\."), about_columns():
        encode_side(side, Labels.range(2))


@pytest.mark.parametrize("name", ["lead", "max_iter", 'it\'s $5, or "so"'])
@pytest.mark.parametrize(
    ("cells", "flags", "remedy"),
    [
        (["-999"], "", "pass (--na .*) to fill"),
        (["-999"], "", "value, pass (--na .*) to keep"),
        (["-"], "", "gap, pass (--na .*) to fill"),
        (["a, b"], "", r"pass (--na .*)\.$"),
        (["<0.5"], "", r"pass (--censored)\.$"),
        (["<0.5", "ND", "x"] * 8, "--censored", r"pass (--censored .*)\.$"),
    ],
)
def test_a_remedy_for_a_column_works_as_it_is_printed(run, name, cells, flags, remedy):
    write(name, cells)
    command = f"complete a.csv --no-index -q {flags}"
    advice = re.search(remedy, run(command)[1], re.M)[1]
    status, error = run(f"{command} {advice}")
    assert status == 0 and advice not in error


@pytest.mark.parametrize(
    ("text", "command", "remedy"),
    [
        ("a,b\n5,1.5\n9,\n7,3.5\n", "fit b.csv", "Pass (--index 1) if"),
        ("a,b\n5,1.5\n9,\n7,3.5\n", "fit b.csv", "or (--no-index) if"),
        ("a,b\n5,1.5\n9,2.5\n7,3.5\n", "fit a.csv --side b.csv --lam 1", "or (--no-side-index) if"),
        ("a;b\n1,500;2,500\n3,500;\n", "fit b.csv --no-index", r"or (--decimal .*)\.$"),
        ('a,"b, c"\n0.5,x\n1.5,y\n', "fit b.csv", "with (--drop .*), pass"),
        ('a,"b, c"\n0.5,x\n1.5,y\n', "fit b.csv --lam 1", r"with (--side-columns .*)\.$"),
        ("u,i,r\n1,2,3\n1,3,3\n1,2,4\n", "fit b.csv --long 1,2,3", "pass (--duplicates mean),"),
        (
            "a;s\n5;1,500\n9;2,500\n7;3,500\n",
            "fit b.csv --no-index --side-columns s --lam 1",
            r"or (--\S*decimal .*)\.$",
        ),
    ],
)
def test_a_remedy_for_a_file_works_as_it_is_printed(run, text, command, remedy):
    Path("a.csv").write_text("p,q\n0.5,1.5\n1.5,\n2.5,3.5\n")
    Path("b.csv").write_text(text)
    command += " --rank 1 --gamma 1 -o m.npz"
    status, error = run(command)
    assert status == 1
    status, error = run(f"{command} {re.search(remedy, error, re.M)[1]}")
    assert status == 0, error


def test_advice_counts_the_columns_of_a_file_with_no_header_from_one(run):
    write("y", ["-999"], header=False)
    for command in "complete", "sample -o p.npz":
        assert "pass --na '2=-999' to fill" in run(f"{command} a.csv --no-header --no-index")[1]


def test_advice_about_col_side_names_its_own_flags(run):
    Path("a.csv").write_text("p,q,r\n0.5,1.5,1\n1.5,,2\n2.5,3.5,3\n")
    Path("b.csv").write_text("id,kind\np,red\nq,Red\nr,blue\n")
    command = "fit a.csv --col-side b.csv --col-lam 1 --rank 1 --gamma 1 -o m.npz"
    assert "name it in --col-side-categories." in run(command)[1]
    assert "spells a level" not in run(f"{command} --col-side-categories kind")[1]
