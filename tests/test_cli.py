import io
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.io import mmwrite
from scipy.sparse import coo_array

import jaxmc
from jaxmc.cli import main
from jaxmc.data.labels import Labels
from jaxmc.data.messages import Message, Option
from jaxmc.data.side import encode_side
from jaxmc.lowrank.model.records import Validation

FIT = "--rank 2 --gamma 0.05"
SIDE = f"{FIT} --lam 1 --side Y.csv"
LONG = "--long item,user,rating"

rng = np.random.default_rng(0)
LATENT = rng.standard_normal((60, 2))
IDS = pd.Index(np.arange(60) + 101, name="item")
TRUTH = pd.DataFrame(LATENT @ rng.standard_normal((2, 8)), IDS, [f"u{j}" for j in range(8)])
A = TRUTH.mask(rng.random(TRUTH.shape) < 0.2)
Y = pd.DataFrame(LATENT, IDS, ["s", "t"])
RATINGS = A.rename_axis(columns="user").stack().dropna().rename("rating").reset_index()


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cli")
    A.to_csv(folder / "A.csv")
    Y[::-1].to_csv(folder / "Y.csv")
    RATINGS[["user", "item", "rating"]].to_csv(folder / "ratings.csv", index=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert main(f"fit ratings.csv {LONG} {SIDE} -o model.npz".split()) == 0
    return folder


@pytest.fixture
def run(saved, tmp_path, monkeypatch, capsys):
    """Run a command beside copies of the files; return stdout, or stderr if it is to fail."""
    for path in saved.iterdir():
        (tmp_path / path.name).write_bytes(path.read_bytes())
    monkeypatch.chdir(tmp_path)

    def run(command, status=0):
        capsys.readouterr()
        found = main(command.split())
        run.out, run.err = capsys.readouterr()
        assert found == status, run.err
        return run.err if status else run.out

    return run


def table(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


def assert_completed(filled):
    filled, known = np.asarray(filled), A.notna().to_numpy()
    np.testing.assert_allclose(filled[known], A.to_numpy()[known], 0, 1e-15)
    assert np.median(np.abs(filled - TRUTH.to_numpy())[~known]) < 0.02


def test_complete_keeps_ids_header_and_observed_cells(run):
    filled = table(run(f"complete A.csv {SIDE}"), index_col=0)
    assert filled.index.equals(IDS) and [filled.index.name, *filled] == ["item", *A]
    assert_completed(filled)
    assert "--rank 2 --lam 1.0 --gamma 0.05" in run.err
    assert run(f"complete A.csv {SIDE} -q -o out.parquet") == run.err == ""
    assert_completed(pd.read_parquet("out.parquet"))


def test_ids_and_side_columns_of_the_same_file_keep_their_places(run):
    order = ["u0", "t", "item", *A.columns[1:], "s"]
    A.join(Y).reset_index()[order].to_csv("both.csv", sep=";", decimal=",", index=False)
    out = run(f"complete both.csv --index item --side-columns s,t {FIT} --lam 1")
    filled = table(out, sep=";", decimal=",")
    assert list(filled) == order
    assert_completed(filled[A.columns])
    np.testing.assert_allclose(filled[["item", "s", "t"]], Y.reset_index(), 0, 1e-15)


def test_a_file_with_no_header_or_ids_gets_none(run):
    both = A.join(Y)[["u0", "s", *A.columns[1:], "t"]]
    both.to_csv("bare.csv", header=False, index=False, na_rep="NA")
    filled = table(run(f"complete bare.csv --side-columns 10,2 {FIT} --lam 1"), header=None)
    assert_completed(filled.drop(columns=[1, 9]))
    np.testing.assert_allclose(filled[[1, 9]], Y, 0, 1e-15)


def test_long_input_gives_every_pair_or_a_table(run):
    filled = table(run(f"complete ratings.csv {LONG} {SIDE}"))
    assert list(filled) == ["item", "user", "rating"]
    assert_completed(filled.pivot(index="item", columns="user", values="rating"))
    assert_completed(table(run(f"complete ratings.csv --long 2,1,3 {SIDE} --wide"), index_col=0))


def test_a_sparse_matrix_is_completed(run):
    rows, cols = np.nonzero(A.notna().to_numpy())
    mmwrite("A.mtx", coo_array((A.to_numpy()[rows, cols], (rows, cols))))
    np.save("Y.npy", LATENT)
    run(f"complete A.mtx {FIT} --lam 1 --side Y.npy -o out.npy")
    assert_completed(np.load("out.npy"))


@pytest.mark.parametrize("data", ["A.csv", f"ratings.csv {LONG} --wide"])
def test_a_saved_model_completes_new_rows_whose_ids_are_text_only_in_the_side_file(run, data):
    Path("Y.csv").write_text(Path("Y.csv").read_text() + "extra,1,2\n")
    filled = table(run(f"complete {data} --model model.npz --side Y.csv"), index_col=0)
    assert_completed(filled.loc[IDS])


def test_fit_writes_to_standard_output_without_a_name(saved, tmp_path, monkeypatch, capsysbinary):
    monkeypatch.chdir(saved)
    assert main(f"fit A.csv {SIDE}".split()) == 0
    (tmp_path / "piped.npz").write_bytes(capsysbinary.readouterr().out)
    assert list(jaxmc.load(tmp_path / "piped.npz").row_labels) == list(IDS)


def test_the_held_out_error_goes_to_stderr(run, monkeypatch):
    monkeypatch.setattr(jaxmc.Model, "validation", Validation(0.25, 1.5, 1200, 1, ()))
    assert "RMSE" not in run(f"complete A.csv {SIDE}")
    assert "RMSE 0.25 in the units of A against 1.5 for column means, on 1,200 entries." in run.err


def test_predict_finds_the_columns_of_the_fit_and_scores_given_values(run):
    found = table(run("predict model.npz ratings.csv"))
    assert list(found) == ["item", "user", "prediction"]
    expected = jaxmc.load("model.npz").predict(RATINGS["item"], RATINGS["user"])
    np.testing.assert_allclose(found["prediction"], expected, rtol=1e-6)
    run(f"predict model.npz ratings.csv {LONG}")
    assert f"RMSE {np.sqrt(np.mean((RATINGS['rating'] - np.array(expected)) ** 2)):.4g}" in run.err


def test_an_unknown_id_is_named_unless_offsets_are_asked_for(run):
    Path("pairs.csv").write_text("item,user\n101,u1\n=new,u1\n")
    assert "=new" in run("predict model.npz pairs.csv", 1)
    found = table(run("predict model.npz pairs.csv --unknown offsets"))
    assert list(found["item"]) == ["101", "'=new"]
    assert list(found["prediction"]) == pytest.approx([TRUTH.loc[101, "u1"], 0], abs=0.05)


@pytest.mark.parametrize("exclude", ["ratings.csv", "A.csv --index item"])
def test_recommend_ranks_only_what_is_not_excluded(run, exclude):
    found = table(run(f"recommend model.npz --cols u1,u2 -n 3 --exclude {exclude}"))
    assert list(found) == ["user", "item", "rank", "score"]
    scores = jaxmc.load("model.npz").to_dense().where(A.isna())
    assert list(found["item"]) == [i for u in ("u1", "u2") for i in scores[u].nlargest(3).index]


def test_candidates_come_from_a_list_or_a_file(run):
    Path("ids.csv").write_text("user\nu3\nu5\n")
    for among in ("u3,u5", "ids.csv"):
        assert set(table(run(f"recommend model.npz --rows 101 --among {among}")).user) == {
            "u3",
            "u5",
        }
    Path("own.csv").write_text("user,item\nu1,101\nu2,102\nu2,103\n")
    for flag in ("", "--all-cols"):
        found = table(run(f"recommend model.npz {flag} --among own.csv"))
        assert sorted(zip(found.user, found.item, strict=True)) == [
            ("u1", 101),
            ("u2", 102),
            ("u2", 103),
        ]


def test_similar_and_evaluate_give_the_librarys_answers(run):
    model = jaxmc.load("model.npz")
    found = table(run("similar model.npz --rows 101 -n 3"))
    assert list(found) == ["item", "similar", "rank", "score"]
    assert list(found["similar"]) == list(model.similar(101, n=3).ids)
    TRUTH.where(A.isna()).stack().dropna().rename_axis(["item", "user"]).to_csv("held.csv")
    found = table(run("evaluate model.npz held.csv --exclude ratings.csv -n 2 --by cols"))
    expected = jaxmc.evaluate(model, TRUTH.where(A.isna()), n=2, by="cols", exclude=A)
    assert dict(found.to_numpy()) == pytest.approx(dict(expected))


def test_extend_adds_a_new_user(run):
    RATINGS[RATINGS.user == "u1"].assign(user=7).to_csv("new.csv", index=False)
    run("extend model.npz new.csv -o larger.npz")
    assert "Added 0 rows and 1 column." in run.err
    found = table(run("predict larger.npz new.csv"))
    np.testing.assert_allclose(found["prediction"], A["u1"].dropna(), atol=0.1)


@pytest.mark.parametrize(
    ("flags", "values"),
    [
        ("--long u,i,r --duplicates mean --na 9", [2]),
        ("--long u,i --duplicates sum --unobserved 0.1", [2, 1]),
    ],
)
def test_repeats_codes_and_bare_pairs_reach_the_fit(run, monkeypatch, flags, values):
    def stop(A, *_, **settings):
        raise ValueError(f"{A.values.tolist()} {settings.get('unobserved')}")

    monkeypatch.setattr(jaxmc, "fit", stop)
    Path("log.csv").write_text("u,i,r\n1,1,1\n1,2,9\n1,1,3\n")
    weight = 0.1 if "unobserved" in flags else None
    assert f"{list(map(float, values))} {weight}" in run(f"fit log.csv {flags} -o m.npz", 1)


def test_a_warning_about_a_file_with_no_header_names_the_files_column(run, monkeypatch):
    def encode(A, Y, **_):
        encode_side(Y, Labels.range(len(Y)))
        raise ValueError

    monkeypatch.setattr(jaxmc, "fit", encode)
    Path("bare.csv").write_text("".join(f"0.5,1.5,{i}.5,note {i}\n" for i in range(30)))
    assert "Column 4 of Y" in run("fit bare.csv --no-header --side-columns 3-4 -o m.npz", 1)


def test_recommend_serves_given_rows_all_rows_or_all_columns(run):
    flags = ["--rows 101 --rows 102", "", "--all-cols"]
    assert [len(table(run(f"recommend model.npz -n 1 {flag}"))) for flag in flags] == [2, 60, 8]


@pytest.mark.parametrize(
    ("command", "status", "message"),
    [
        ("complete nothing.csv", 1, "nothing.csv: there is no such file"),
        ("complete A.csv --rank 0", 1, "--rank must be at least 1"),
        ("complete A.csv --max-iter 0", 1, "--max-iter must be"),
        ("complete A.csv --rank two", 2, "--rank"),
        ("complete A.csv --lam 1", 2, "Give --side"),
        ("complete A.csv --side-skip 1", 2, "--side-skip needs a --side file"),
        ("complete A.csv --side Y.csv --side-drop z", 1, "--side-drop names 'z'"),
        ("complete A.csv --model model.npz --rank 2", 2, "leave out --rank"),
        ("complete ratings.csv", 1, "--long ROW,COL,VALUE"),
        ("complete ratings.csv --long item,user", 1, "pairs with no values"),
        ("complete ratings.csv --long 1,2,3 --kinds integer", 2, "jaxmc sample"),
        ("complete A.csv --rank 2 --imputations 2", 2, "--imputations cannot be used with --rank"),
        ("complete A.csv --kinds u1=text", 2, "not one of number"),
        ("complete A.csv --kinds z=number", 1, "--kinds names 'z'"),
        ("complete A.csv --bounds u1=3", 2, "LOW:HIGH"),
        ("complete A.csv --na z=3", 1, "--na names 'z'"),
        ("complete A.csv --intervals out.csv", 2, "a file of its own"),
        ("complete A.csv --intervals A.csv", 1, "would replace the input"),
        ("fit twice.csv --long 1,2,3", 1, "line 2 and again on line 4. Keep one value for each"),
        ("fit twice.csv --long 1,2,3", 1, "--duplicates mean, sum or last"),
        ("predict model.npz ratings.csv --interval", 1, "jaxmc sample"),
        ("sample A.csv --col-side-skip 1", 2, "needs a --col-side file"),
        ("fit unsure.csv", 1, "--index 1 if they are ids, or --no-index if"),
        (
            "complete A.csv --side unsure.csv",
            1,
            "--side-index 1 if they are ids, or --no-side-index",
        ),
        ("complete words.csv --rank 1", 1, "--drop 'b'"),
        ("complete huge.mtx", 1, "jaxmc predict"),
        ("fit A.csv --checkpoint A.csv", 1, "would replace the input"),
        ("predict A.csv ratings.csv", 1, "A.csv"),
        ("predict model.npz words.csv", 1, "--long ROW,COL"),
        ("recommend model.npz --rows 101 --all-cols", 2, "only one of"),
        ("recommend model.npz --rows 7", 1, "7"),
    ],
)
def test_a_mistake_gives_one_message_and_leaves_the_output_alone(run, command, status, message):
    Path("out.csv").write_text("precious")
    Path("unsure.csv").write_text("a,b\n5,1.5\n9,2.5\n7,3.5\n")
    Path("words.csv").write_text("a,b\n0.5,x\n1.5,y\n")
    Path("twice.csv").write_text("a,b,c\n1,2,3\n1,3,3\n1,2,4\n")
    header = "%%MatrixMarket matrix coordinate real general"
    Path("huge.mtx").write_text(f"{header}\n100000 100000 1\n1 1 1\n")
    error = run(f"{command} -o out.csv", status)
    assert message in error.splitlines()[-1] and error.count("Error:") == 1
    assert Path("out.csv").read_text() == "precious"


def test_an_input_is_replaced_only_by_force(run):
    os.symlink("A.csv", "link.csv")
    assert "--force" in run(f"complete A.csv {SIDE} -o link.csv", 1)
    run(f"complete A.csv {SIDE} -o A.csv --force")
    assert_completed(table(Path("A.csv").read_text(), index_col=0))


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (KeyboardInterrupt(), 130, "Interrupted."),
        (MemoryError(), 1, "not enough memory"),
        (OSError(28, "No space left on device"), 1, "Error: No space left on device."),
        (
            FloatingPointError(Message("Try ", Option("standardize", "both"), ".")),
            1,
            "Try --standardize both.",
        ),
        (ModuleNotFoundError("pip install"), 1, "pip install"),
    ],
)
def test_trouble_during_the_fit_is_one_line(run, monkeypatch, error, status, message):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(jaxmc, "fit", fail)
    (line,) = run("complete A.csv --rank 2 -q", status).splitlines()
    assert message in line
    assert "does not exist" in run("complete A.csv -o nowhere/out.csv", 1)


def test_a_warning_is_one_line_that_names_flags(run):
    run(f"complete A.csv {SIDE} -q --tol 1e-30 --max-iter 600")
    (line,) = run.err.splitlines()
    assert line.startswith("Warning: ") and "--max-iter" in line


@pytest.mark.thorough
def test_a_new_process_survives_a_closed_pipe(saved):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(
        [sys.executable, "-m", "jaxmc", "recommend", saved / "model.npz"],
        stdout=writer,
        stderr=subprocess.PIPE,
        text=True,
    )
    os.close(writer)
    assert (done.returncode, len(done.stderr.splitlines())) == (141, 1), done.stderr


@pytest.mark.thorough
def test_col_side_and_non_negative_reach_the_fit(run):
    side = pd.DataFrame(TRUTH[:2].T.to_numpy(), TRUTH.columns.rename("user"), ["p", "q"])
    side[::-1].to_csv("W.csv")
    run(f"fit A.csv {FIT} --col-side W.csv --col-lam 0.5 --non-negative -o both.npz")
    settings = {"col_side": side, "col_lam": 0.5, "constraints": jaxmc.constraints.NonNegative()}
    expected = jaxmc.fit(A, rank=2, gamma=0.05, **settings).objective
    np.testing.assert_allclose(jaxmc.load("both.npz").objective, expected, rtol=1e-4)
    run(f"complete A.csv {FIT} --col-side W.csv --col-lam 0.5 --non-negative -o filled.csv")
    assert pd.read_csv("filled.csv", index_col=0).to_numpy()[A.isna()].min() >= 0
