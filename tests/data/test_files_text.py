"""Delimited text, as people save it."""

import gzip

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxmc.files import match_ids, read, unify_ids

pytestmark = pytest.mark.filterwarnings("error")

nan = np.nan
WIDE = "id,a,b\nJosé,1.5,2000.25\n007,,-3\nNA,0.125,4\n"
GERMAN = WIDE.replace(",", ";").replace(".", ",")
LONG = "userId,movieId,rating,day\n1,007,4.5,Mon\n2,NA,3,Tue\n2,12,1.5,Mon\n"
TRIPLE = ("userId", "movieId", "rating")


@pytest.fixture
def load(tmp_path):
    def load(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read(path, **options)

    return load


def assert_is_wide_sample(frame):
    assert list(frame.index) == ["José", "007", "NA"]
    assert list(frame.columns) == ["a", "b"]
    assert_array_equal(frame.to_numpy(), [[1.5, 2000.25], [nan, -3], [0.125, 4]], strict=True)


SAVED = {
    "clean": lambda text: text,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "utf16 unmarked": lambda text: text.encode("utf-16-be"),
    "gzip": lambda text: gzip.compress(text.encode(), mtime=0),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "empty rows": lambda text: "\n" + text.replace("\n", "\n\n  \n,,\n"),
    "title": lambda text: "Results, May\n\n" + text,
    "padded title": lambda text: "Results,,\n,,\n" + text,
    "spaces": lambda text: text.replace(",", " , "),
    "quoted": lambda text: '"' + text.strip().replace(",", '", "').replace("\n", '"\n"') + '"',
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "sep line": lambda text: "sep=;\n" + text.replace(",", ";"),
    "trailing delimiter": lambda text: text.replace("\n", ",\n"),
    "only rows trail": lambda text: text.replace("\n", ",\n").replace(",\n", "\n", 1),
}


@pytest.mark.parametrize("way", SAVED)
def test_the_way_a_file_is_saved_does_not_change_it(load, way):
    assert_is_wide_sample(load(SAVED[way](WIDE)))
    entries = load(SAVED[way](LONG), long=TRIPLE)
    assert entries.to_numpy().tolist() == [[1, "007", 4.5], [2, "NA", 3], [2, "12", 1.5]]


@pytest.mark.parametrize(
    "text",
    [
        *(WIDE.replace(",,", f",{gap},") for gap in ("NA", "n/a", "?", " ", "NaN", "#N/A")),
        WIDE.replace("2000.25", '"2,000.25"'),
        GERMAN.replace("2000", "2.000"),
        GERMAN.replace("2000", "2\u00a0000"),
        WIDE.replace("-3", "−3").replace("é", "e\u0301"),
        WIDE.replace("id,", "", 1),
        "a,b,id\n1.5,2000.25,José\n,-3,007\n0.125,4,NA\n",
        ",id,a,b\n0,José,1.5,2000.25\n1,007,,-3\n2,NA,0.125,4\n",
    ],
)
def test_other_spellings_give_the_same_table(load, text):
    assert_is_wide_sample(load(text))


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", ["José", "España", "Århus", "Crème brûlée", "Gießen"]),
        ("cp1251", ["Москва", "Казань", "Нижний Новгород"]),
        ("cp932", ["東京", "大阪", "さいたま"]),
    ],
)
def test_a_code_page_is_read_with_a_warning(load, encoding, names):
    text = "id,a\n" + "".join(f"{name},1.5\n" for name in names)
    with pytest.warns(UserWarning, match=encoding):
        assert load(text.encode(encoding)).index.tolist() == names


def test_utf8_that_looks_odd_is_still_utf8_and_a_wrong_encoding_is_located(load):
    text = "id,a\n" + "".join(f"Łódź±{i},1.5\n" for i in range(300))
    assert load(text).index[0] == "Łódź±0"
    with pytest.raises(ValueError, match="line 2 is not valid utf-8"):
        load(WIDE.encode("cp1252"), encoding="utf-8")


def test_a_totals_row_is_left_out_with_a_warning(load):
    with pytest.warns(UserWarning, match="line 5 was left out"):
        assert_is_wide_sample(load(WIDE + "Total,1.625,2001.25\n"))


def test_floats_are_parsed_exactly(load):
    values = np.random.default_rng(0).normal(size=(50, 4)) * 10.0 ** np.arange(-20, 20, 10)
    text = "\n".join(" ".join(map(repr, row)) for row in values.tolist())
    assert_array_equal(load(text), values)
    assert_array_equal(load(text.replace(" ", ";").replace(".", ",")), values)


@pytest.mark.parametrize(
    ("text", "options", "index", "columns", "values"),
    [
        ("sample,x\n5,1.5\n9,2\n", {}, [5, 9], ["x"], [[1.5], [2]]),
        ("id,x\n5.0,1.5\n9.0,2\n", {}, [5, 9], ["x"], [[1.5], [2]]),
        ("id,x\n1.1,1\n1.10,2\n", {}, ["1.1", "1.10"], ["x"], [[1], [2]]),
        ("lipid,x\n5,1.5\n5,2\n", {}, [0, 1], ["lipid", "x"], [[5, 1.5], [5, 2]]),
        ("age,x\n5,1.5\n9,2\n", {"index": False}, [0, 1], ["age", "x"], [[5, 1.5], [9, 2]]),
        ("age,x\n5,1.5\n9,2\n", {"index": "age"}, [5, 9], ["x"], [[1.5], [2]]),
        (",0.5\n1.5,2\n", {}, [0, 1], [0, 1], [[nan, 0.5], [1.5, 2]]),
        ("u,0.5\nv,2\n", {}, ["u", "v"], [0], [[0.5], [2]]),
        (",0,1\n7,1.5,2\n", {}, [7], [0, 1], [[1.5, 2]]),
        ("user,30,10\nann,1,2\n", {}, ["ann"], [30, 10], [[1, 2]]),
        ("cpi,inf\n0.5,2\n", {}, [0], ["cpi", "inf"], [[0.5, 2]]),
        (
            "area,2001,2002,2003,2004,2005\nx,1,2,3,4,5\n",
            {},
            ["x"],
            [*range(2001, 2006)],
            [[*range(1, 6)]],
        ),
        ("0,1\n0.5,2\n", {"header": True}, [0], [0, 1], [[0.5, 2]]),
        ("id;x\nu;1.234\n", {"decimal": ","}, ["u"], ["x"], [[1234]]),
        ("id\tx\ty\nu\t1.234\t2,5\n", {}, ["u"], ["x", "y"], [[1234, 2.5]]),
        ("G,,H\nid,x,y\nu,1,2\n", {"skip": 1}, ["u"], ["x", "y"], [[1, 2]]),
        ("id,x,y,g\nu,1,2,ko\n", {"drop": ["g", 2]}, ["u"], ["y"], [[2]]),
        ("id,x,y,g\nu,1,2,ko\n", {"columns": "y,x"}, ["u"], ["y", "x"], [[2, 1]]),
        ("id,x\nИван,1\n".encode("cp1251"), {"encoding": "cp1251"}, ["Иван"], ["x"], [[1]]),
    ],
)
def test_header_and_ids_are_found_or_given(load, text, options, index, columns, values):
    frame = load(text, **options)
    assert (frame.index.tolist(), frame.columns.tolist()) == (index, columns)
    assert_array_equal(frame, values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Title\n\nid,a\nu,1\n\nv,2\nw,two\n", r"line 7, column 2 \('a'\): 'two'"),
        ('id,a\n"u\nv",1\nw,two\n', "line 4, column 2"),
        ("a,b\n1.5,1\nx,2\n2.5,3\n", "line 3, column 1"),
        ("id,a\nu,inf\n", "line 2, column 2.*(infinite|'inf' is not)"),
        ("id,a,g,h\nu,1,ko,x\n", "'g', 'h'.*drop='g,h'"),
        ("age,x\n5,1.5\n9,2\n", "index=True"),
        ("2001,2002\n0.5,2\n", "header=True"),
        ("1.5,two,3\n0.5,2,1\n", "header=True"),
        ("id;x\nu;1,234\n", "line 2, column 2.*decimal="),
        ("id;x\nu;1.234\n", "line 2, column 2.*decimal="),
        ("id;x\nu;1,5\nv;2,5\nw;3.5\n", "line 4.*decimal"),
        ("x\n1,5\n2,5\n", "line 1 has 1 cell"),
        ("id,a,b\nu,1,2\nv,1\nw,1,2\n", "line 3 has 2 cells"),
        ('id,a,b\nu,1,"2\nv,1,2\nw,1,2\n', "line 2 has a quote"),
        ("id,a\nu,1\nu,2\n", "line 3.*also on line 2.*long="),
        ("".join(f"{i // 5}\t{i % 5}\t3\n" for i in range(30)), "long="),
        ("1::10::5::99\n1::11::4::99\n", "long="),
        ("id,a,a\nu,1,2\n", "same name"),
        ("id,a\n,1\n", "line 2.*id is empty"),
        (bytes(range(256)) * 9, "not text"),
        (gzip.compress(WIDE.encode(), mtime=0)[:-9], "cut short"),
        ("", "no rows"),
        ("id,a\n", "no rows"),
    ],
)
def test_a_faulty_or_ambiguous_file_names_the_cause(load, text, message):
    with pytest.raises(ValueError, match=rf"table\.csv: .*{message}"):
        load(text)


def test_a_row_of_gaps_keeps_its_position_when_there_are_no_ids(load):
    with pytest.warns(UserWarning, match="line 3 has no values"):
        assert_array_equal(load("a,b\n0.5,1\n,\n1.5,2\n"), [[0.5, 1], [nan, nan], [1.5, 2]])


def test_side_information_may_hold_text(load):
    text = 'movieId,title,year,zip,area\n3,"A, The",1995,02460,NA\n1,1984,?,10001,EU\n2,B,2001,,\n'
    frame = load(text, side=True, categories=["area"])
    assert frame.index.tolist() == [3, 1, 2]
    assert frame["title"].tolist() == ["A, The", "1984", "B"]
    assert frame["zip"].fillna("gap").tolist() == ["02460", "10001", "gap"]
    assert frame["area"].fillna("gap").tolist() == ["NA", "EU", "gap"]
    assert_array_equal(frame["year"], [1995, nan, 2001])
    assert load(text.replace("?", "soon"), side=True)["year"].tolist() == ["1995", "soon", "2001"]


@pytest.mark.parametrize("delimiter", ["::", "\t"])
@pytest.mark.parametrize("long", [("movieId", "userId", "rating"), (2, 1, 3), ("2", "1", "3")])
def test_movielens_ratings_need_no_header(load, delimiter, long):
    frame = load("1 10 5 99\n2 11 3.5 99\n".replace(" ", delimiter), long=long)
    assert tuple(frame.columns) == long
    assert frame.to_numpy().tolist() == [[10, 1, 5], [11, 2, 3.5]]


def test_movielens_titles_may_hold_commas_quotes_and_latin1(load):
    text = '1::"Cité, La (1995)::Drama|War\n2::Up: Two, The::Comedy\n'
    frame = load(text.encode("latin-1"), side=True, encoding="latin-1")
    assert frame.loc[1].to_dict() == {"title": '"Cité, La (1995)', "genres": "Drama|War"}


def test_pairs_are_read_by_loose_name_or_position(load):
    assert load(LONG, long="Movie ID,userid").iloc[0].tolist() == ["007", 1]
    assert load(LONG, long=(1, 2)).iloc[0].tolist() == [1, "007"]
    assert load("1,2\n3,4\n", long=("1", "2")).to_numpy().tolist() == [[1, 2], [3, 4]]
    with pytest.raises(ValueError, match="'item'.*'userId', 'movieId'"):
        load(LONG, long=("userId", "item"))


def test_netflix_files_and_folders_give_the_same_entries(load, tmp_path):
    parts = ["1:\n7,3,2005-09-06\n8,5,2005-05-13\n", "2:\r\n\r\n7,4,2004-01-01\r\n"]
    folder = tmp_path / "set"
    folder.mkdir()
    for number, part in enumerate(parts):
        (folder / f"mv_{number}.txt").write_text(part)
    (folder / "qualifying.txt").write_text("1:\n9,2005-01-01\n")
    for frame in (load("".join(parts)), read(folder)):
        assert frame.to_dict("list") == {"movie": [1, 1, 2], "user": [7, 8, 7], "rating": [3, 5, 4]}
        assert frame.attrs["long"] == ("movie", "user", "rating")
    assert read(folder, long=TRIPLE).iloc[1].tolist() == [8, 1, 5]
    assert read(folder / "qualifying.txt").to_dict("list") == {"movie": [1], "user": [9]}
    (folder / "mv_3.txt").write_text("3:\n7,1,2005-01-01\n\n8,x,2005-01-01\n")
    with pytest.raises(ValueError, match="mv_3.txt, line 4.*'x'"):
        read(folder)


def test_ids_of_two_files_can_be_matched(load):
    plain, mixed = load("id,x\n7,1\n12,2\n").index, load("id,x\n007,1\n12,2\nNA,3\n").index
    assert [ids.tolist() for ids in unify_ids(plain, mixed)] == [["7", "12"], ["007", "12", "NA"]]
    assert unify_ids(mixed, plain)[1].name == "id"
    assert unify_ids(plain, plain)[0].tolist() == [7, 12]
    assert match_ids(mixed, plain).tolist() == ["007", 12, "NA"]
    assert match_ids(pd.Series([12, 7, 12]), mixed).tolist() == ["12", 7, "12"]


def test_only_local_files_are_read(tmp_path):
    with pytest.raises(ValueError, match="no such file"):
        read(tmp_path / "absent.csv")
    with pytest.raises(ValueError, match="only local files"):
        read(f"file://{tmp_path}/absent.csv")


@pytest.mark.parametrize("delimiter", [",", ", "], ids=["regular", "irregular"])
def test_a_file_of_many_blocks_keeps_its_ids_and_line_numbers(load, delimiter):
    users = [f"{'u' * 200}{i % 7001}" for i in range(25_000)]
    text = "".join(f'{i}{delimiter}"{user}",{i % 5}\n' for i, user in enumerate(users)) + ",\n"
    assert load(text, long=(1, 2, 3))[2].tolist() == users
    with pytest.raises(ValueError, match="line 25002, column 3"):
        load(text + "1,u,x\n", long=(1, 2, 3))
