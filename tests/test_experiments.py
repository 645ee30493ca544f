import sys
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmc
from jaxmc import experiments
from jaxmc.cli import main
from jaxmc.experiments import synthetic, timing, trials
from jaxmc.solvers import PaperADMM, ScaledGD

SWEEP = {"methods": "admm_paper", "values": [60], "m": 20, "k": 2, "d": 4, "missing": 0.5}
FLAGS = "--methods admm_paper --values 60 --m 20 --k 2 --d 4 --missing 0.5 --trials 2"


@pytest.fixture(scope="module")
def problem():
    return synthetic(60, 20, 2, 4, missing=0.5)


@pytest.fixture(scope="module")
def model(problem):
    settings = {"rank": 2, "lam": 0.01, "gamma": 0.2, "method": "admm_paper"}
    return experiments.timed_fit(problem.A, problem.Y, **settings)[0]


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    path = tmp_path_factory.mktemp("sweep") / "n.csv"
    return experiments.sweep("n", path, trials=2, **SWEEP), path.read_bytes()


@pytest.mark.parametrize(
    ("n", "m", "missing", "count"),
    [(1000, 100, 0.9, 10_000), (10, 10, 0.29, 71), (7, 3, 0.9, 3), (4, 3, 0, 12)]
    + [(200_000, 100_000, 0.999999, 20_000)],
)
def test_the_generator_reveals_the_papers_number_of_true_entries(n, m, missing, count):
    A, Y, U, V = synthetic(n, m, 2, 3, missing=missing)
    entries = A.tocoo()
    assert (A.nnz, A.shape, Y.shape, A.has_canonical_format) == (count, (n, m), (n, 3), True)
    np.testing.assert_allclose(entries.data, np.sum(U[entries.row] * V[entries.col], axis=1))


def test_every_cell_is_equally_likely_to_be_revealed():
    draws = [synthetic(20, 25, 1, 1, seed).A.toarray() != 0 for seed in range(1000)]
    assert np.abs(np.mean(draws, axis=0) - 0.1).max() < 0.04


def test_y_is_linear_in_the_matrix_up_to_the_noise():
    _, Y, U, _ = synthetic(1000, 30, 3, 20, noise=0.5)
    assert np.std(Y - U @ np.linalg.lstsq(U, Y)[0]) == pytest.approx(0.5, rel=0.03)


def test_the_metrics_equal_their_dense_definitions(model, problem):
    X, truth, Y = np.asarray(model.to_dense(), float), problem.U @ problem.V.T, problem.Y
    found = experiments.evaluate(model, problem)
    basis = np.linalg.svd(X)[0][:, :2]
    r2 = 1 - np.sum((Y - basis @ basis.T @ Y) ** 2) / np.sum((Y - Y.mean(axis=0)) ** 2)
    assert found["error"] == pytest.approx(np.sum((X - truth) ** 2) / np.sum(truth**2), rel=1e-4)
    assert found["side_r2"] == pytest.approx(r2, abs=1e-4)
    assert found["fitted_rank"] == 2


def test_the_metrics_see_tiny_errors_offsets_and_lost_rank(model, problem):
    exact = replace(model, U=problem.U, V=problem.V * (1 + 1e-9))
    assert experiments.relative_error(exact, problem) == pytest.approx(1e-18, rel=1e-3, abs=0)
    shifted = replace(exact, row_offsets=np.ones(60))
    expected = 1200 / np.sum((problem.U @ problem.V.T) ** 2)
    assert experiments.relative_error(shifted, problem) == pytest.approx(expected)
    assert experiments.fitted_rank(replace(model, U=model.U.at[:, 1].set(0))) == 1


def test_a_sweep_records_what_a_direct_fit_gives(recorded, model, problem):
    table = recorded[0]
    assert list(table["trial"]) == [0, 1] and table["error"].nunique() == 2
    assert table["error"][0] == pytest.approx(experiments.relative_error(model, problem))
    assert (table.filter(like="seconds") > 0).sum(axis=1).tolist() == [5, 5]


@pytest.mark.parametrize(("cut", "fits"), [(0, 0), (1, 1), (40, 1), (-10, 2)])
def test_a_sweep_resumes_from_its_last_whole_line(recorded, tmp_path, monkeypatch, cut, fits):
    (table, text), path, calls, fit = recorded, tmp_path / "n.csv", [], trials.timed_fit
    path.write_bytes(text[: -cut or None])
    monkeypatch.setattr(trials, "timed_fit", lambda *a, **k: calls.append(1) or fit(*a, **k))
    again = experiments.sweep("n", path, trials=2, **SWEEP)
    assert len(calls) == fits
    assert list(again["error"]) == list(table["error"])
    assert pd.read_csv(path).shape == table.shape


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gamma": 0.3}, "made with gamma 0.2, but this run has 0.3"),
        ({"m": 21}, "made with m 20"),
        ({"methods": [PaperADMM(rho1=1.0)]}, "made with solver"),
        ({"methods": ["svd"]}, "method must be one of"),
        ({"k": 30}, "k is 30"),
        ({"n": 30}, "this sweep varies"),
    ],
)
def test_other_settings_are_refused_and_the_file_is_left_alone(recorded, tmp_path, change, message):
    (path := tmp_path / "n.csv").write_bytes(recorded[1])
    with pytest.raises(ValueError, match=message):
        experiments.sweep("n", path, **SWEEP | change)
    assert path.read_bytes() == recorded[1]


@pytest.mark.parametrize("text", ["a,b\n1,2\n", "notes"])
def test_a_foreign_file_is_refused(tmp_path, text):
    (path := tmp_path / "n.csv").write_text(text)
    with pytest.raises(ValueError, match="other columns"):
        experiments.sweep("n", path, **SWEEP)


def test_a_method_that_diverges_is_recorded_and_the_sweep_goes_on(tmp_path, monkeypatch):
    def diverge(*_, method, **__):
        raise FloatingPointError(f"diverged, {method == ScaledGD.published()}")

    monkeypatch.setattr(trials, "timed_fit", diverge)
    settings = SWEEP | {"methods": ["scaled_gd", "fast_impute_side"], "trials": 1}
    with pytest.warns(UserWarning, match="diverged"):
        table = experiments.sweep("n", tmp_path / "n.csv", published=True, **settings)
    assert list(table["failure"]) == ["diverged, True", "diverged, False"]
    assert "side=True" in table["solver"][1] and table["error"].isna().all()
    assert list(experiments.sweep_figures(table)) == ["panels"]


def test_the_panels_show_means_over_trials(recorded):
    figures = experiments.sweep_figures(recorded[0])
    assert figures["panels"].axes[1].lines[0].get_ydata() == [recorded[0]["error"].mean()]
    assert [line.get_label() for line in figures["subproblems"].axes[0].lines] == list("UVPZ")


def test_the_command_needs_matplotlib_only_to_draw(tmp_path, monkeypatch, capsys):
    curves = experiments.residual_curves
    monkeypatch.setattr(
        experiments, "residual_curves", lambda *a, **k: curves(*a, iterations=3, **k)
    )
    command = ["experiment", "n", *FLAGS.split(), "-o", str(tmp_path)]
    with monkeypatch.context() as plain:
        plain.setitem(sys.modules, "matplotlib.figure", None)
        assert main(command) == 0
    assert "pip install matplotlib" in capsys.readouterr().err and not list(tmp_path.glob("*.png"))
    assert main(command) == 0
    drawn = {path.stem for path in tmp_path.glob("*.png")}
    assert drawn == {"n_panels", "n_subproblems", "residuals"}
    residuals = pd.read_csv(tmp_path / "residuals.csv")
    assert residuals["copy_residual"][2] < residuals["copy_residual"][0]


def test_the_protocol_filters_rows_and_then_columns():
    A = pd.DataFrame({"u": [1, 2, 3, None], "v": [4, None, 5, 6]}, list("abcd"), dtype=float)
    Y = pd.DataFrame({"x": [None, 1, 3, 9, 4], "same": 1.0}, list("cbade"))
    kept = experiments.real_problem(A.assign(v=[4, None, 5, None]), Y, min_entries=2)
    assert (kept.A.shape, list(kept.A.values), kept.features) == ((2, 1), [1, 2], ("x",))
    np.testing.assert_allclose(kept.Y, [[1], [-1]])
    with pytest.raises(ValueError, match="No column has 5 entries"):
        experiments.real_problem(A, Y)


def test_the_protocol_runs_on_the_netflix_layout(tmp_path):
    A, Y, *_ = synthetic(60, 20, 2, 4, missing=0.375)
    lines = []
    for movie, row in enumerate(A.toarray(), 1):
        lines += [f"{movie}:"] + [
            f"{u},{1 + round(2 * x)},2005-09-06" for u, x in enumerate(row) if x
        ]
    (tmp_path / "ratings.txt").write_text("\n".join(lines) + "\n")
    features = pd.DataFrame(Y, pd.RangeIndex(1, 61, name="movieId"), list("wxyz"))
    features.to_csv(tmp_path / "features.csv")
    files = [str(tmp_path / "ratings.txt"), "--side", str(tmp_path / "features.csv")]
    flags = "--ranks 2 --trials 1 --methods admm_paper -o"
    assert main(["experiment", "real", *files, *flags.split(), str(tmp_path)]) == 0
    row = pd.read_csv(tmp_path / "real.csv").iloc[0]
    assert row["entries"] == 750 and row["lam"] == pytest.approx(1 / 600)
    assert row["train_error"] < row["test_error"] < 0.1
    assert row["side_r2"] == pytest.approx(row[["r2:w", "r2:x", "r2:y", "r2:z"]].mean(), abs=1e-4)
    assert (tmp_path / "real_features.png").exists() and jaxmc.experiments is experiments


@pytest.mark.thorough
def test_the_timed_call_compiles_nothing(problem, monkeypatch, caplog):
    timed = timing._timed

    def watched(work):
        with jax.log_compiles():
            return timed(work)

    monkeypatch.setattr(timing, "_timed", watched)
    settings = {"rank": 2, "lam": 0.01, "gamma": 0.2, "method": PaperADMM(rho1=7.0), "tol": 0}
    model, _ = experiments.timed_fit(problem.A, problem.Y, **settings)
    assert model.iterations == 20 and "Compiling" not in caplog.text
