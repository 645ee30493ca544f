"""Compiled programs: kept between processes, shared by threads, and refused after a fork."""

import dataclasses
import os
import shutil
import subprocess
import sys
import time
import weakref
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

from jaxmc.linalg.decompositions import nuclear_norm
from jaxmc.linalg.dense import squared_norm
from jaxmc.runtime import cache, compiling
from jaxmc.runtime.compiling import ahead, compiled
from jaxmc.solvers import ADMM, ScaledGD
from tests.helpers import compilations

X = np.arange(6, dtype=np.float32).reshape(3, 2)
posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and file modes")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """With new names for the programs, which JAX's own cache may know from other tests."""
    monkeypatch.setenv("JAXMC_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(cache, "program_name", lambda name: f"{name}_{os.urandom(8).hex()}")
    return tmp_path / "cache"


def traced_again(x=X):
    """Whether a function that has forgotten its programs must trace to give the right answer."""
    with compilations() as found:
        assert compiled()(squared_norm)(x) == np.sum(x**2)
    return any("squared_norm" in details["fun_name"] for details in found)


def python(code):
    command = [sys.executable, "-W", "ignore", "-c", code]
    return subprocess.run(command, check=True, capture_output=True, text=True, timeout=120)


def test_a_program_is_kept_for_its_own_types_and_settings(folder):
    settings = dict(jax.config.values)
    assert [traced_again(), traced_again(), traced_again(X.T)] == [True, False, True]
    with jax.enable_x64(True):
        assert traced_again()
    assert dict(jax.config.values) == settings


def test_a_new_process_runs_kept_code_that_calls_lapack(folder):
    expected = compiled()(nuclear_norm)(X, X)
    done = python(
        "import numpy as np; from jaxmc.runtime import compiling\n"
        "from jaxmc.linalg import decompositions, dense as linalg\n"
        "decompositions.factored_svd = None\n"  # tracing would fail
        "X = np.arange(6, dtype=np.float32).reshape(3, 2)\n"
        "print(compiling.compiled()(decompositions.nuclear_norm)(X, X))"
    )
    assert (np.float32(done.stdout), done.stderr) == (expected, "")


def test_jaxs_own_cache_answers_again_and_its_code_is_not_kept(folder, tmp_path, monkeypatch):
    """Such code would serialise without its kernels, and fail in the process that loads it."""
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "jax"))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    code = (
        "import numpy as np; from jaxmc.runtime import compiling\n"
        "from jaxmc.linalg import decompositions, dense as linalg\n"
        "print(compiling.compiled()(linalg.squared_norm)(np.arange(3.0)))"
    )
    for kept in 1, 0:
        shutil.rmtree(folder, ignore_errors=True)
        assert python(code).stdout == "5.0\n" and len(list(folder.iterdir())) == kept
        assert len(list((tmp_path / "jax").glob("*squared_norm*-cache"))) == 1


def test_a_program_is_kept_under_a_default_device_and_runs_there(folder):
    with jax.default_device("cpu"):
        assert [traced_again(), traced_again()] == [True, False]
    code = (
        "import jax; jax.config.update('jax_num_cpu_devices', 2)\n"
        "import numpy as np; from jaxmc.runtime import compiling\n"
        "from jaxmc.linalg import decompositions, dense as linalg\n"
        "{}\n"
        "for device in jax.devices('cpu'):\n"
        "    with jax.default_device(device):\n"
        "        found = compiling.compiled()(linalg.squared_norm)(np.arange(3.0))\n"
        "        print(found, found.device.id)"
    )
    for before in "", "linalg.jnp = None":  # the second time, tracing would fail
        assert python(code.format(before)).stdout.split() == ["5.0", "0", "5.0", "1"]


def test_other_source_code_has_other_programs(folder, monkeypatch):
    traced_again()
    monkeypatch.setattr(cache, "_SOURCE", "another release")
    assert traced_again()


def test_only_the_packages_own_code_is_kept(folder):
    @dataclasses.dataclass(frozen=True)
    class Mine(ADMM):
        pass

    path_for = partial(cache.path_for, jax.devices()[0])
    assert path_for(ADMM()) not in (None, path_for(ADMM(caution=2.0)))
    assert path_for(Mine()) is None
    assert path_for(ScaledGD(optimizer=optax.adam(0.1))) is None
    assert compiled()(lambda x: x + 1)(1) == 2
    assert not list(folder.iterdir())


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + bytes([b[99] ^ 1]) + b[100:]]
)
def test_a_damaged_file_is_replaced(folder, damage):
    traced_again()
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [traced_again(), traced_again()] == [True, False]


def test_a_folder_that_cannot_be_made_costs_only_time(folder):
    folder.write_text("a file")
    assert traced_again() and traced_again()


@posix
def test_the_folder_is_private_or_else_unused(folder):
    traced_again()
    assert folder.stat().st_mode & 0o777 == 0o700
    folder.chmod(0o777)
    assert traced_again()


def test_the_oldest_programs_make_room(folder, monkeypatch):
    traced_again()
    (old,) = folder.iterdir()
    os.utime(old, (0, 0))
    (folder / "notes").write_bytes(bytes(100_000))
    monkeypatch.setattr(cache, "MAX_BYTES", 1.5 * old.stat().st_size)
    traced_again(X.T)
    assert not old.exists() and (folder / "notes").exists() and not traced_again(X.T)


def test_the_folder_follows_the_environment(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "jax"))
    assert cache.folder() is None  # JAXMC_CACHE is empty in all tests
    monkeypatch.delenv("JAXMC_CACHE")
    assert cache.folder() == tmp_path / "jax" / "jaxmc"
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    assert cache.folder() is None
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    assert cache.folder() == tmp_path / "jaxmc"
    monkeypatch.delenv("XDG_CACHE_HOME")
    monkeypatch.setattr(Path, "home", lambda: tmp_path)
    assert cache.folder() == tmp_path / ".cache" / "jaxmc"


def test_threads_share_one_compilation():
    function = compiled()(lambda x: x * 3)
    function(X)
    with compilations() as found, ThreadPoolExecutor(4) as pool:
        shape = pool.submit(ahead, function, X.T)
        results = list(pool.map(function, [X.T] * 8))
    assert len(found) == 1 and shape.result().shape == (2, 3)
    np.testing.assert_array_equal(results, [3 * X.T] * 8)


FORKS = """
import os, signal, jax, numpy as np

def in_child():
    if os.fork() == 0:
        signal.alarm(60)
        import jaxmc
        try:
            print(len(jaxmc.observe(np.eye(3))), flush=True)
        except RuntimeError as error:
            print("spawn" in str(error), flush=True)
        os._exit(0)
    os.wait()
"""


@posix
def test_a_forked_child_works_until_jax_has_been_used():
    steps = "import jaxmc; in_child(); jax.numpy.ones(1); in_child()"
    assert python(FORKS + steps).stdout.split() == ["9", "True"]


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_fork_is_noticed_when_only_the_child_imports_jaxmc():
    assert python(FORKS + "jax.numpy.ones(1); in_child()").stdout.split() == ["True"]


@pytest.mark.thorough  # it frees the programs that other tests share
def test_programs_that_were_not_used_lately_are_freed():
    double, room = compiling.compiled()(lambda x: 2 * x), compiling._program.cache_info().maxsize
    first = weakref.ref(double._find((np.zeros(0),), {})[0])
    assert first() is not None and room <= 128
    for size in range(room):
        double._find((np.zeros(size + 1),), {})
    assert first() is None


def test_threads_that_meet_a_new_shape_at_once_share_its_program(monkeypatch):
    monkeypatch.setattr(cache, "path_for", lambda *facts: time.sleep(0.05))  # lets the others in
    function = compiled()(lambda x: x * 5)
    function(X)
    with compilations() as found, ThreadPoolExecutor(4) as pool:
        list(pool.map(function, [X.T] * 4))
    assert len(found) == 1
