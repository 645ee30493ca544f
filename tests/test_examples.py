"""The examples and the README's code run, and show what they say they show."""

import copy
import re
import runpy
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxmc
from jaxmc.lowrank.constraints.free import Free
from jaxmc.lowrank.derivatives.coordinates import ActiveSet
from tests.helpers import sample
from tests.mixed import GIVEN, TRUTH

ROOT = Path(__file__).parent.parent


def run(name, *arguments, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    return runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")


@pytest.mark.thorough
def test_the_study_for_users_of_mice_gives_the_table_on_its_page(tmp_path, monkeypatch):
    pytest.importorskip("statsmodels")
    monkeypatch.chdir(tmp_path)
    page, found = (ROOT / "docs" / "mice.md").read_text(), {}
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.S)), found)
    shown = np.array(re.findall(r"^\| `[\w:]+` \| (\S+) \|", page.replace("−", "-"), re.M), float)
    pooled, formula = found["pooled"], found["fits"][0].model.formula
    whole = found["smf"].logit(formula, found["whole"]).fit(disp=0).params
    assert (abs(pooled.estimate - shown) < 0.6 * pooled.std_error).all()
    assert whole.between(pooled.low, pooled.high).all()
    assert {x.name for x in tmp_path.glob("*.png")} == set(re.findall(r"pictures/(.*)\)", page))


def test_every_example_has_a_test():
    tests = Path(__file__).read_text()
    assert [path.name for path in (ROOT / "examples").glob("*.py") if path.name not in tests] == []


@pytest.mark.thorough
def test_the_demo_runs_and_the_labels_help(tmp_path, monkeypatch, capsys):
    run("demo.py", "--output", tmp_path / "demo.png", monkeypatch=monkeypatch)
    means, without, with_labels = map(float, re.findall(r"RMSE, \D+(.*)", capsys.readouterr().out))
    assert with_labels < without < means
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.thorough
def test_the_demo_shows_intervals_that_cover(capsys):
    demo = runpy.run_path(str(ROOT / "examples" / "demo.py"))
    demo["complete_table"](TRUTH, GIVEN, Figure())
    assert 80 <= int(re.findall(r"intervals hold (\d+)%", capsys.readouterr().out)[0]) < 100


@pytest.mark.thorough
def test_tuning_lowers_the_error(monkeypatch):
    tuned = run("tune_by_gradient.py", monkeypatch=monkeypatch)["tuned"]
    assert tuned.loss < 0.9 * tuned.path[0].loss


@pytest.mark.thorough
def test_noisy_side_columns_get_the_small_weights(monkeypatch):
    log_weights = run("weigh_side_columns.py", monkeypatch=monkeypatch)["log_weights"]
    assert log_weights[3:].max() < log_weights[:3].min()


@pytest.mark.thorough
def test_a_new_user_and_a_new_film_find_their_matches(monkeypatch, capsys):
    found = run("recommend.py", monkeypatch=monkeypatch)
    assert len(re.findall(r"10[01] +film \d+", capsys.readouterr().out)) == 6
    assert found["figures"].rmse < 0.6
    genres = pd.concat([found["films"], found["release"]]).genres
    assert genres[found["for_new_user"].ids].str.contains("Horror").all()
    fans = [900, *(100 + found["tastes"][2].argsort()[-8:])]
    assert set(found["for_new_film"].ids) <= set(fans)


@pytest.mark.thorough
def test_a_cycle_carries_the_fills_across_three_days(tmp_path, monkeypatch):
    found = run("fill_a_series.py", "--output", tmp_path / "series.png", monkeypatch=monkeypatch)
    truth, filled, given = (found[name]["kitchen"] for name in ("truth", "filled", "given"))
    assert (filled - truth).abs().mean() < 0.5 * (given.interpolate() - truth).abs().mean()
    assert truth.between(found["low"], found["high"])[found["gaps"]].mean() > 0.7
    widths = (found["high"] - found["low"])["2024-03-10":"2024-03-12"].to_numpy()
    assert widths[36] > 1.5 * max(widths[0], widths[-1])
    assert (tmp_path / "series.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.thorough
def test_the_repaired_correlations_are_valid_and_nearer_the_truth(tmp_path, monkeypatch):
    found = run("repair_correlations.py", "--output", tmp_path / "c.png", monkeypatch=monkeypatch)
    truth, pairwise, repaired = (found[name] for name in ("truth", "pairwise", "repaired"))
    assert np.linalg.eigvalsh(repaired)[0] > -1e-5 and np.allclose(repaired.diagonal(), 1)
    assert np.mean((repaired - truth)[~np.isnan(pairwise)] ** 2) < np.nanmean(
        (pairwise - truth) ** 2
    )
    assert (tmp_path / "c.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.thorough
def test_the_totals_are_met_and_improve_the_fills(monkeypatch):
    found = run("fill_to_totals.py", monkeypatch=monkeypatch)
    errors, plain = (found[name] - found["truth"] for name in ("filled", "plain"))
    assert max(errors.sum(axis=axis).abs().max() for axis in (0, 1)) < 0.01
    assert np.linalg.norm(errors) < 0.8 * np.linalg.norm(plain) and found["filled"].min().min() >= 0


@pytest.mark.thorough
def test_the_pooled_intervals_hold_the_slopes_of_the_whole_table(monkeypatch):
    pytest.importorskip("statsmodels")
    found = run("pool_a_regression.py", monkeypatch=monkeypatch)
    slopes = found["smf"].ols("murder ~ poverty + single", found["whole"]).fit().params
    assert slopes.between(found["pooled"].low, found["pooled"].high).all()


@pytest.mark.thorough
def test_several_processes_agree():
    command = [sys.executable, ROOT / "examples" / "several_processes.py"]
    output = subprocess.run(command, check=True, capture_output=True, text=True, timeout=300).stdout
    first, second = re.findall(r"Model\(.*", output)
    assert first == second and "not converged" not in first


@pytest.mark.thorough
def test_the_readme_code_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL):
        exec(block, scope)
    assert abs(scope["filled"] - scope["truth"]).mean() < 0.2
    whole, y = scope["whole"], scope["Y"][:, 0]
    assert (whole.loc[1, "kind"] == "dog") == (y[1] > 0) == (whole.loc[1, "kg"] > 20)
    (line,) = scope["intervals"].itertuples()
    assert line.low < whole.loc[line.row, line.column] < line.high
    assert scope["slope"] > 0


def run_opening(page):
    """The names that a page's first block of Python defines."""
    text, scope = (ROOT / "docs" / page).read_text("utf-8"), {}
    exec(re.search(r"```python\n(.*?)```", text, re.DOTALL)[1], scope)
    return scope


def holds_the_truth(found):
    truth = found["truth"][found["rows"], found["cols"]]
    return 0.8 < np.mean((found["low"] < truth) & (truth < found["high"])) < 1


OPENINGS = {
    "api.md": lambda x: abs(x["model"].predict(1, 2) - 6) < 0.1,
    "extending.md": lambda x: x["own"].method == "adam" and x["own"].converged,
    "formats.md": lambda x: x["A"].isna().sum().sum() == 2 and Path("assay.parquet").exists(),
    "method.md": lambda x: 0 < x["bound"].gap(x["model"].objective) < 0.05,
    "scale.md": lambda x: x["model"].converged and Path("fit.ckpt").exists(),
    "frames.md": lambda x: x["filled"].notna().all().all() and x["stars"].shape == (1,),
    "guide.md": lambda x: abs(x["filled"] - x["truth"]).mean() < 0.2,
    "recommend.md": lambda x: list(x["best"].user) == [0] * 5 + [1] * 5,
    "sampling.md": holds_the_truth,
    "tables.md": lambda x: x["filled"].notna().all().all(),
}


@pytest.mark.thorough
@pytest.mark.parametrize("page", OPENINGS)
def test_a_page_opens_with_code_that_does_its_task(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert OPENINGS[page](run_opening(page))


@pytest.mark.thorough
def test_the_constraint_of_the_contributors_page_holds_and_refuses_what_it_cannot_do(tmp_path):
    (A, _, _), held = sample(), np.arange(30) < 4
    zero_rows, settings = run_opening("contributing.md")["ZeroRows"], {"rank": 4, "tol": 1e-5}

    def fit(gamma=0.5):
        return jaxmc.fit(A, gamma=gamma, constraints=zero_rows(held), **settings)

    model, without = copy.deepcopy(fit()), jaxmc.fit(A[~held], gamma=0.5, **settings)
    assert model.converged and not model.U[held].any()
    assert model.objective == pytest.approx(
        float(without.objective) + np.nansum(A[held] ** 2), rel=1e-4
    )
    with pytest.raises(NotImplementedError, match="takes no new rows"):
        model.transform(A)
    with pytest.raises(NotImplementedError, match="has no derivative"):
        jax.grad(lambda gamma: fit(gamma).objective)(0.5)
    with pytest.raises(TypeError, match="not ZeroRows"):
        model.save(tmp_path / "model.npz")


@pytest.mark.thorough
def test_that_constraint_gains_derivatives_and_new_rows_as_the_page_says():
    (A, _, _), held = sample(), np.arange(30) < 4

    @jax.tree_util.register_dataclass
    @dataclass(frozen=True, eq=False)
    class Whole(run_opening("contributing.md")["ZeroRows"]):
        coordinates = staticmethod(ActiveSet)
        fold_in_solver = staticmethod(Free().fold_in_solver)

    def answers(A, **constraint):
        def fit(gamma):
            return jaxmc.fit(A, rank=2, gamma=gamma, tol=1e-6, **constraint)

        slope = jax.grad(lambda gamma: (fit(gamma).to_dense() ** 2).sum())(0.5)
        return float(slope), fit(0.5).transform(A[-5:])

    found, expected = answers(A, constraints=Whole(held)), answers(A[~held])
    assert found[0] == pytest.approx(expected[0], rel=0.01)
    np.testing.assert_allclose(found[1], expected[1], atol=0.01)


def test_every_link_in_the_manual_leads_somewhere():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings}

    for page in ROOT / "README.md", *(ROOT / "docs").glob("*.md"):
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?(.*?)\)", page.read_text("utf-8")):
            target = page.parent / (path or page.name)
            assert target.exists() and (not anchor or anchor in anchors(target)), (
                page,
                path,
                anchor,
            )
