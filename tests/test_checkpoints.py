import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

import jaxmc
from jaxmc.lowrank import inputs
from jaxmc.lowrank.solvers import loop
from jaxmc.solvers import PaperADMM, ScaledGD

FIXTURE = Path(__file__).parent / "fixtures" / "checkpoint_v1.npz"
SETUP = """
import numpy as np, jaxmc
i, j = np.ogrid[:40, :15]
A = np.where((3 * i + 5 * j + i * j) % 7 < 3, (i % 5) * (j % 4) / 4 + (i + 2 * j) % 3, np.nan)
Y = (i * np.arange(1, 4)) % 5 / 2
settings = dict(rank=2, lam=0.5, gamma=0.5)
"""
scope = {}
exec(SETUP, scope)
A, Y, SETTINGS = scope["A"], scope["Y"], scope["settings"]


def assert_same(one, other):
    jax.tree.map(np.testing.assert_array_equal, one, other)


def test_after_ctrl_c_the_same_call_ends_at_the_same_result(tmp_path, monkeypatch):
    path, advance, starts = tmp_path / "fit.ckpt", loop.advance, []

    def interrupted_once(solver, problem, layout, run, *limits):
        starts.append(int(run.iterations))
        if len(starts) == 3:
            raise KeyboardInterrupt
        return advance(solver, problem, layout, run, *limits)

    expected = jaxmc.fit(A, Y, **SETTINGS)
    interrupted_once.ahead = advance.ahead
    monkeypatch.setattr(loop, "advance", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        jaxmc.fit(A, Y, **SETTINGS, checkpoint=path)
    assert_same(jaxmc.fit(A, Y, **SETTINGS, checkpoint=path), expected)
    assert 0 < starts[3] < expected.iterations
    calls = len(starts)
    assert_same(jaxmc.fit(A, Y, **SETTINGS, checkpoint=path), expected)
    assert len(starts) == calls


@pytest.mark.thorough
def test_after_a_kill_the_same_call_ends_at_the_same_result(tmp_path):
    path, long = tmp_path / "fit.ckpt", {"max_iter": 4000, "tol": 0}
    program = f"{SETUP}\njaxmc.fit(A, Y, **settings, **{long}, checkpoint={str(path)!r})"
    command = [sys.executable, "-c", "import conftest\n" + program]  # to compile alike, bit for bit
    with subprocess.Popen(command, cwd=Path(__file__).parents[1]) as process:
        while not path.exists() and process.poll() is None:
            time.sleep(0.005)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    resumed = jaxmc.fit(A, Y, **SETTINGS, **long, checkpoint=path)
    assert_same(resumed, jaxmc.fit(A, Y, **SETTINGS, **long))


def test_a_checkpoint_from_other_data_or_settings_is_refused_and_kept(tmp_path):
    path = tmp_path / "fit.ckpt"
    jaxmc.fit(A, Y, **SETTINGS, checkpoint=path)
    saved = path.read_bytes()
    others = {
        "A": (A + 1, Y, {}),
        "Y": (A, 2 * Y, {}),
        "gamma": (A, Y, {"gamma": 2}),
        "seed": (A, Y, {"seed": 1}),
        "standardize": (A, Y, {"standardize": "side"}),
    }
    for name, (other_A, other_Y, changes) in others.items():
        with pytest.raises(ValueError, match=f"differs in {name}"):
            jaxmc.fit(other_A, other_Y, **SETTINGS | changes, checkpoint=path)
    assert path.read_bytes() == saved
    path.write_bytes(saved[:-50])
    with pytest.raises(ValueError, match="truncated"):
        jaxmc.fit(A, Y, **SETTINGS, checkpoint=path)


def test_a_device_that_rounds_differently_resumes_the_checkpoint(tmp_path, monkeypatch):
    options = SETTINGS | {"offsets": "both", "standardize": "both", "checkpoint": tmp_path / "c"}
    options |= {"init": jaxmc.fit(A, Y, **SETTINGS), "tol": 0}
    first, exact = jaxmc.fit(A, Y, **options, max_iter=3), inputs._standardize_as_told

    def rounded(*arguments):
        return jax.tree.map(lambda x: np.nextafter(x, 2 * x), exact(*arguments))

    monkeypatch.setattr(inputs, "_standardize_as_told", rounded)
    resumed = jaxmc.fit(A, Y, **options, max_iter=5)
    assert (resumed.units.scale != first.units.scale).any()
    np.testing.assert_array_equal(resumed.history.objective[:3], first.history.objective)


def test_a_version_1_checkpoint_resumes(tmp_path):
    path = tmp_path / "fit.ckpt"
    path.write_bytes(FIXTURE.read_bytes())
    resumed, fresh = jaxmc.fit(A, Y, **SETTINGS, checkpoint=path), jaxmc.fit(A, Y, **SETTINGS)
    np.testing.assert_array_equal(resumed.history.objective[:3], np.load(FIXTURE)["history"][:, 0])
    assert resumed.converged
    assert float(resumed.objective) == pytest.approx(float(fresh.objective), rel=1e-5)


def test_progress_shows_the_objective_and_changes_nothing(capsys):
    model = jaxmc.fit(A, Y, **SETTINGS, progress=True)
    assert f"objective={model.history.objective[-1]:.6g}" in capsys.readouterr().err
    assert_same(model, jaxmc.fit(A, Y, **SETTINGS))


@pytest.mark.parametrize("option", [{"progress": True}, {"checkpoint": "never written"}])
def test_the_host_cannot_watch_a_traced_fit(option):
    with pytest.raises(TypeError, match="under jit"):
        jax.jit(lambda: jaxmc.fit(A, Y, **SETTINGS, **option))()


def test_a_path_in_the_home_folder_is_read_where_it_was_written(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    model = jaxmc.fit(A, Y, **SETTINGS, checkpoint="~/c")
    with pytest.raises(ValueError, match="differs in A"):
        jaxmc.fit(A + 1, Y, **SETTINGS, checkpoint="~/c")
    model.save("~/m.npz")
    assert_same(jaxmc.load("~/m.npz"), model)


@pytest.mark.thorough
def test_the_paper_method_goes_on_from_a_model_as_if_it_had_not_stopped():
    def run(count, init=None):
        return jaxmc.fit(A, Y, **SETTINGS, method=PaperADMM(), max_iter=count, tol=0, init=init)

    halves, whole = run(3, init=run(3)), run(6)
    for found, expected in zip((halves.U, *halves.state), (whole.U, *whole.state), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "earlier",
    [
        {"offsets": "columns", "standardize": "side", "shrinkage": 5 * 2**-3.25},
        {"offsets": "none", "standardize": "both"},
    ],
)
def test_an_automatic_fit_resumes_what_another_search_chose(earlier, tmp_path):
    path, earlier = tmp_path / "fit.ckpt", earlier | {"cold_rows": False}
    saved = jaxmc.fit(A, Y, **SETTINGS, **earlier, checkpoint=path, max_iter=3, tol=0)
    with pytest.warns(UserWarning, match="resumed with its own"):
        resumed = jaxmc.fit(A, Y, rank=2, checkpoint=path, cold_rows=False)
    whole = jaxmc.fit(A, Y, **SETTINGS, **earlier)
    assert resumed.iterations == whole.iterations > saved.iterations
    np.testing.assert_array_equal(resumed.to_dense(), whole.to_dense())
    with pytest.raises(ValueError, match="differs in .*gamma"):  # what is given still counts
        jaxmc.fit(A, Y, rank=2, gamma=0.7, checkpoint=path)
    with pytest.raises(ValueError, match="differs in A"):
        jaxmc.fit(A + 1, Y, rank=2, checkpoint=path)


@pytest.mark.thorough
def test_a_checkpoint_of_another_kind_of_optimiser_is_refused(tmp_path):
    def run(optimizer):
        method = ScaledGD(optimizer=optimizer)
        jaxmc.fit(A, Y, **SETTINGS, method=method, max_iter=2, tol=0, checkpoint=tmp_path / "c")

    run(optax.sgd(0.05))
    with pytest.raises(ValueError, match="another optimiser"):
        run(optax.adam(0.05))


@pytest.mark.parametrize("damage", ["missing", "cut"])
def test_a_checkpoint_names_its_arrays_and_one_that_does_not_fit_is_refused(damage, tmp_path):
    path, name = tmp_path / "c.npz", "state.iterate.point.factors.V"
    jaxmc.fit(A, Y, **SETTINGS, max_iter=3, tol=0, checkpoint=path)
    arrays = dict(np.load(path))
    V = arrays.pop(name)
    np.savez(path, **arrays, **({name: V[1:]} if damage == "cut" else {}))
    with pytest.raises(ValueError, match=f"damaged.*{name}"):
        jaxmc.fit(A, Y, **SETTINGS, checkpoint=path)
