"""Programs written against a release keep working. tests/test_migrations.py has its files."""

import json
from pathlib import Path

import pytest

from tests import released

FOLDERS = sorted((Path(__file__).parent / "fixtures").glob("release_*"))
each_release = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
# No manual has shown these, nor a call to the class of a result.
UNDOCUMENTED = {"jaxmc.bounds", "jaxmc.completing", "jaxmc.data.files"}
UNDOCUMENTED |= {
    "jaxmc.Observed.sheets",
    *(f"jaxmc.Model.{x}" for x in ("prior", "col_prior", "col_side")),
}
RESULTS = "jaxmc.Model", "jaxmc.Posterior"


def assert_still_offered(old, new, where):
    """Parameters may be added, after the positional ones and with a default."""
    old = {"members": old["members"]} if where in RESULTS else old
    before, after = old.get("parameters", []), new.get("parameters", [])
    positional = [p for p in before if "POSITIONAL" in p[1]]
    assert after[: len(positional)] == positional, where
    assert all(p in after for p in before), where
    if "parameters" in old:
        assert all(p[2] or p[1].startswith("VAR") for p in after if p not in before), where
    for name, member in old.get("members", {}).items():
        is_argument = any(name == p[0] for p in after) and name not in new["members"]
        if not is_argument and f"{where}.{name}" not in UNDOCUMENTED:
            assert_still_offered(member, new["members"][name], f"{where}.{name}")


@each_release
def test_every_name_keeps_its_place_and_its_arguments(folder):
    now = released.names()
    for module, names in json.loads((folder / "names.json").read_text()).items():
        for name, old in () if module in UNDOCUMENTED else names.items():
            assert_still_offered(old, now[module][name], f"{module}.{name}")


@each_release
def test_every_flag_is_still_there(folder):
    now = released.flags()
    for command, flags in json.loads((folder / "flags.json").read_text()).items():
        spelled = {flag for spellings in now[command].values() for flag in spellings}
        assert {flag for spellings in flags.values() for flag in spellings} <= spelled, command
