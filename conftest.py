"""Shared by all the tests. Nearly all of their time goes into compiling.

The default profile is quick and seeded. `--thorough` adds the costly tests, and
`--hypothesis-profile=thorough` also takes ten times the examples, new ones each time.
"""

import gc
import itertools
import os
import subprocess
import sys
from pathlib import Path

# An unknown flag aborts the process that reads it, so another one asks which of them XLA has.
_QUICKEST_FLAGS = """
from jaxmc.runtime.compiling import QUICKEST, known_options
from jaxmc.runtime.devices import platform
whole = ("xla_cpu_parallel_codegen_split_count", 1)  # the workers keep the cores busy as it is
known = known_options((*QUICKEST, whole)) if platform() == "cpu" else ()
print(*(f"--{name}={str(value).lower()}" for name, value in known))
"""

# Set before JAX loads, and inherited by the programs that the tests start.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parent / ".cache" / "jax"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
# Tests patch constants and count lowerings, and jaxmc's own cache would see neither.
os.environ["JAXMC_CACHE"] = ""
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # workers and children share a GPU
os.environ.setdefault("MPLBACKEND", "Agg")
if "cpu" not in (os.environ.get("JAX_PLATFORMS") or "cpu"):  # the references are computed there
    os.environ["JAX_PLATFORMS"] += ",cpu"
if "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = subprocess.check_output(
        [sys.executable, "-c", _QUICKEST_FLAGS], cwd=Path(__file__).parent, text=True
    ).strip()

import jax
import pytest
from hypothesis import HealthCheck, settings

from jaxmc.runtime import call_context as calling
from jaxmc.runtime import compiling

_MAPS, _TESTS = Path("/proc/self/maps"), itertools.count()

# Loops on tiny problems are not optimised, since few tests run long enough to repay it. Larger
# problems, and the programs that tests start, keep the options that users get.
_TINY, _usual_options = 1 << 15, compiling._options
compiling._options = lambda size, hot, more=(): _usual_options(size, hot and size > _TINY, more)

# On an accelerator the tests are there to try it, so their small problems do not go to the host.
calling.SMALL_WORK = 0

gc.set_threshold(100_000)  # tracing makes many objects and few cycles

# A first example compiles, so nothing may depend on how long it takes.
_UNTIMED = {"deadline": None, "suppress_health_check": list(HealthCheck), "database": None}
settings.register_profile("quick", max_examples=10, derandomize=True, **_UNTIMED)
settings.register_profile("thorough", max_examples=100, derandomize=False, **_UNTIMED)


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="also run the costly tests")
    parser.addoption("--float32", action="store_true", help="as on a device with no float64")


def pytest_configure(config):
    config.addinivalue_line("markers", "thorough: a costly test, run with --thorough")
    settings.load_profile(config.getoption("--hypothesis-profile", None) or "quick")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--thorough") or config.getoption("--hypothesis-profile") == "thorough":
        return
    for item in items:
        if item.get_closest_marker("thorough"):
            item.add_marker(pytest.mark.skip(reason="a costly test; needs --thorough"))


def _has_float64(config):
    return jax.default_backend() in ("cpu", "gpu") and not config.getoption("--float32")


def pytest_terminal_summary(terminalreporter, config):
    device, bits = jax.devices()[0], 64 if _has_float64(config) else 32
    terminalreporter.write_line(
        f"Ran on {device} ({device.device_kind}), with JAX {jax.__version__}, in up to float{bits}."
    )


@pytest.fixture
def x64(request):
    if not _has_float64(request.config):
        pytest.skip("the device has no float64")
    with jax.enable_x64(True):
        yield


@pytest.fixture
def widest(request):
    """float64 if the device has it, and otherwise float32."""
    with jax.enable_x64(_has_float64(request.config)):
        yield


@pytest.fixture
def full_precision():
    """For a test that calls below the public functions, which ask for this themselves."""
    with jax.default_matmul_precision("highest"):
        yield


@pytest.fixture(autouse=True)
def _within_the_limit_on_memory_maps():
    """JAX keeps the code of every `jit`, and crashes once Linux refuses it more maps."""
    if _MAPS.exists() and next(_TESTS) % 20 == 0 and _MAPS.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
