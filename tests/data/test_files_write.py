"""Writing tables, and writing atomically."""

import csv
import os

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from openpyxl import load_workbook
from scipy import sparse

from jaxmc.files import check_writable, read, write
from jaxmc.files.atomic import atomic_write

TABLES = ["csv", "tsv", "csv.gz", "parquet", "xlsx"]
FORMULAS = ["=1+1", "+a", "-a", "@a", "\ta", "\ra", "'=b"]


@pytest.fixture
def values():
    values = np.random.default_rng(0).normal(size=(6, 3)) * [1e-30, 1, 1e30]
    values[0, 0] = values[-1] = np.nan
    return values


@pytest.mark.parametrize("suffix", TABLES)
@pytest.mark.parametrize("ids", [["007", "NA", 'a,"b"', "é", "-5", "=1"], [9, -3, 10**17, 1, 2, 0]])
def test_a_frame_comes_back_exactly(tmp_path, values, suffix, ids):
    frame = pd.DataFrame(values, ids, ["a", "=b", "c;d"])
    write(frame, tmp_path / f"a.{suffix}")
    pd.testing.assert_frame_equal(read(tmp_path / f"a.{suffix}"), frame, check_exact=True)


@pytest.mark.parametrize("suffix", [*TABLES, "npy", "mtx", "mtx.gz"])
def test_an_array_comes_back_exactly(tmp_path, values, suffix):
    write(values, tmp_path / f"a.{suffix}")
    assert_array_equal(read(tmp_path / f"a.{suffix}"), values)


def test_a_sparse_array_keeps_its_stored_zeros(tmp_path):
    write(sparse.coo_array(([0.0, 0.1], ([0, 1], [1, 2]))), tmp_path / "a.mtx")
    assert read(tmp_path / "a.mtx").data.tolist() == [0, 0.1]


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_formulas_stay_text_and_come_back(tmp_path, suffix):
    frame = pd.DataFrame({"=x": -1.5, "@y": FORMULAS}, pd.Index(FORMULAS, name="+id"))
    write(frame, path := tmp_path / f"a.{suffix}")
    pd.testing.assert_frame_equal(read(path, side=True), frame)
    if suffix == "csv":
        with path.open(newline="") as file:
            header, *rows = csv.reader(file)
        assert header == ["'+id", "'=x", "'@y"]
        assert rows == [[f"'{text}", "-1.5", f"'{text}"] for text in FORMULAS]
    else:
        rows = list(load_workbook(path).active.rows)
        assert [[cell.data_type for cell in row] for row in rows[1:]] == [["s", "n", "s"]] * 7
        assert {cell.data_type for cell in rows[0]} == {"s"}


def test_without_a_path_csv_goes_to_stdout(capsys):
    write(pd.DataFrame({"user": [1], "score": [-0.5]}), None)
    assert capsys.readouterr().out == "user,score\n1,-0.5\n"


@pytest.mark.parametrize(
    ("name", "message"),
    [("no/a.csv", "does not exist"), ("", "folder"), ("a.doc", "end in"), ("a.xlsx", "worksheet")],
)
def test_a_bad_target_is_refused_in_advance(tmp_path, name, message):
    with pytest.raises(ValueError, match=message):
        check_writable(tmp_path / name, shape=(10, 20_000))


def test_an_interrupt_leaves_the_old_file_and_nothing_else(tmp_path):
    (path := tmp_path / "a").write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (b"old", [path])


@pytest.mark.skipif(os.name != "posix", reason="needs links and named pipes")
def test_links_permissions_and_pipes_survive(tmp_path):
    (real := tmp_path / "real").touch(0o600)
    (link := tmp_path / "link").symlink_to(real)
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as listener:
        for path in (link, pipe):
            with atomic_write(path) as file:
                file.write(b"new")
        assert listener.read() == real.read_bytes() == b"new"
    assert link.is_symlink() and pipe.is_fifo() and real.stat().st_mode & 0o777 == 0o600
