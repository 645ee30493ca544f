import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmc
from jaxmc import stretches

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
    path, advance, starts = tmp_path / "fit.ckpt", stretches.loop.advance, []

    def interrupted_once(solver, problem, layout, run, *limits):
        starts.append(int(run.iterations))
        if len(starts) == 3:
            raise KeyboardInterrupt
        return advance(solver, problem, layout, run, *limits)

    expected = jaxmc.fit(A, Y, **SETTINGS)
    monkeypatch.setattr(stretches.loop, "advance", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        jaxmc.fit(A, Y, **SETTINGS, checkpoint=path)
    assert_same(jaxmc.fit(A, Y, **SETTINGS, checkpoint=path), expected)
    assert 0 < starts[3] < expected.iterations
    calls = len(starts)
    assert_same(jaxmc.fit(A, Y, **SETTINGS, checkpoint=path), expected)
    assert len(starts) == calls


def test_after_a_kill_the_same_call_ends_at_the_same_result(tmp_path):
    path, long = tmp_path / "fit.ckpt", {"max_iter": 4000, "tol": 0}
    program = f"{SETUP}\njaxmc.fit(A, Y, **settings, **{long}, checkpoint={str(path)!r})"
    with subprocess.Popen([sys.executable, "-c", program]) as process:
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
    }
    for name, (other_A, other_Y, changes) in others.items():
        with pytest.raises(ValueError, match=f"differs in {name}"):
            jaxmc.fit(other_A, other_Y, **SETTINGS | changes, checkpoint=path)
    assert path.read_bytes() == saved
    path.write_bytes(saved[:-50])
    with pytest.raises(ValueError, match="truncated"):
        jaxmc.fit(A, Y, **SETTINGS, checkpoint=path)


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
