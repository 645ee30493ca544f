"""Shared by `tests` and `property_tests`. Nearly all of their time goes into compiling.

The default profile is quick and seeded; `--hypothesis-profile=thorough` digs deeper.
"""

import itertools
import os
from pathlib import Path

# Set before JAX loads, and inherited by the programs that the tests start.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parent / ".cache" / "jax"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
# Tests patch constants and count lowerings, and jaxmc's own cache would see neither.
os.environ["JAXMC_CACHE"] = ""
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault(
    "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=0"
)

import jax
import pytest
from hypothesis import HealthCheck, settings

_MAPS, _TESTS = Path("/proc/self/maps"), itertools.count()

# A first example compiles, so nothing may depend on how long it takes.
_UNTIMED = {"deadline": None, "suppress_health_check": list(HealthCheck), "database": None}
settings.register_profile("quick", max_examples=10, derandomize=True, **_UNTIMED)
settings.register_profile("thorough", max_examples=100, derandomize=False, **_UNTIMED)


def pytest_configure(config):
    config.addinivalue_line("markers", "thorough: a costly variant, run by `make test-all`")
    settings.load_profile(config.getoption("--hypothesis-profile", None) or "quick")


_QUICK = "a costly variant; needs --hypothesis-profile=thorough"


def _is_thorough(config):
    return config.getoption("--hypothesis-profile", None) == "thorough"


def pytest_collection_modifyitems(config, items):
    for item in items:
        if item.get_closest_marker("thorough") and not _is_thorough(config):
            item.add_marker(pytest.mark.skip(reason=_QUICK))


@pytest.fixture
def thorough(request):
    """As the mark, for a test that decides for itself."""
    if not _is_thorough(request.config):
        pytest.skip(_QUICK)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True)
def _within_the_limit_on_memory_maps():
    """JAX keeps the code of every `jit`, and crashes once Linux refuses it more maps."""
    if _MAPS.exists() and next(_TESTS) % 20 == 0 and _MAPS.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
