"""Hypothesis profiles: quick and seeded by default; `--hypothesis-profile=thorough` digs deeper."""

import pytest
from hypothesis import HealthCheck, settings

# A first example compiles, so nothing may depend on how long it takes.
_UNTIMED = {"deadline": None, "suppress_health_check": list(HealthCheck), "database": None}
settings.register_profile("quick", max_examples=10, derandomize=True, **_UNTIMED)
settings.register_profile("thorough", max_examples=100, derandomize=False, **_UNTIMED)


def pytest_configure(config):
    config.addinivalue_line("markers", "thorough: a costly variant, run in the thorough profile")
    settings.load_profile(config.getoption("--hypothesis-profile", None) or "quick")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--hypothesis-profile", None) != "thorough":
        for item in items:
            if item.get_closest_marker("thorough"):
                item.add_marker(pytest.mark.skip(reason="needs --hypothesis-profile=thorough"))
