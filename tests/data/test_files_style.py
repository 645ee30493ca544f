"""A table read as it is, and its filled columns written in the file's style."""

import pandas as pd
import pytest

from jaxmc.files.options import Options
from jaxmc.files.reader import read_table
from jaxmc.files.style import as_text

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def load(tmp_path):
    def load(text, **options):
        (tmp_path / "a.csv").write_text(text, encoding="utf-8")
        return read_table(str(tmp_path / "a.csv"), Options(mixed=True, **options))

    return load


@pytest.mark.parametrize(
    ("cells", "fill", "expected"),
    [
        ("2007 2009", 2008.0, "2007 2009 2008"),
        ("2007.0 2009.0", 2008.0, "2007.0 2009.0 2008.0"),
        ("1.50 2.25", 1.999, "1.50 2.25 2.00"),
        ("1.5 2.25 3", 1.999, "1.5 2.25 3 2"),
        ("1.5 -0.5", -0.01, "1.5 -0.5 0.0"),
        ("1.5 2.5", 9.46, "1.5 2.5 9.46"),  # Rounding would pass the upper bound.
        ("1 2", 1.25, "1 2 1.25"),
        ("-1e-3 +2", 0.000125, "-1e-3 +2 0.000125"),
        ("1.234,50 2,25", 2.0, "1234.50 2.25 2.00"),
        ("00120 04401", "00120", "00120 04401 00120"),
        ("TRUE FALSE", False, "TRUE FALSE FALSE"),
        ("red green", "red", "red green red"),
        ("1.5 2.5", None, "1.5 2.5 NA"),
    ],
)
def test_observed_cells_keep_their_spelling_and_a_fill_follows_it(load, cells, fill, expected):
    lines = (f"r{i};{cell}" for i, cell in enumerate([*cells.split(), "NA"]))
    frame, layout = load("id;x\n" + "\n".join(lines))
    filled = frame["x"] if fill is None else frame["x"].fillna(fill)
    limits = (-9.0, 9.47 if fill == 9.46 else 1e9)
    assert " ".join(as_text(layout.grid, 1, frame["x"], filled, limits)) == expected


@pytest.mark.parametrize(
    "text",
    [
        "kind,x\na,1.5\na,\n",
        "patient_id,x\n1,1.5\n1,\n",
        "name,x\na,1.5\n,2\n",
        "age,x\n5,1.5\n9,\n",
    ],
)
def test_a_first_column_that_may_not_be_ids_is_data(load, text):
    frame, _ = load(text)
    assert frame.shape == (2, 2) and isinstance(frame.index, pd.RangeIndex)


def test_words_among_numbers_are_left_to_the_reader_of_tables(load):
    assert load("id,x\na,1\nb,2\nc,3+\n")[0]["x"].tolist() == ["1", "2", "3+"]
    assert load("id;x\na;1,5\nb;1.200,25\nc;T\n")[0]["x"].tolist() == ["1.5", "1200.25", "T"]
