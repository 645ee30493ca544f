"""Programs written against a release keep working, and what it saved still opens."""

import json
import pickle
import shutil
import warnings
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from tests import released

FOLDER = Path(__file__).parent / "fixtures" / "release_0_1"
EXPECTED = dict(np.load(FOLDER / "answers.npz"))


def assert_still_offered(old, new, where):
    """Parameters may be added, after the positional ones and with a default."""
    before, after = old.get("parameters", []), new.get("parameters", [])
    positional = [p for p in before if "POSITIONAL" in p[1]]
    assert after[: len(positional)] == positional, where
    assert all(p in after for p in before), where
    if "parameters" in old:
        assert all(p[2] or p[1].startswith("VAR") for p in after if p not in before), where
    for name, member in old.get("members", {}).items():
        assert_still_offered(member, new["members"][name], f"{where}.{name}")


def test_every_name_keeps_its_place_and_its_arguments():
    now = released.names()
    for module, names in json.loads((FOLDER / "names.json").read_text()).items():
        for name, old in names.items():
            assert_still_offered(old, now[module][name], f"{module}.{name}")


def test_every_flag_is_still_there():
    now = released.flags()
    for command, flags in json.loads((FOLDER / "flags.json").read_text()).items():
        spelled = {flag for spellings in now[command].values() for flag in spellings}
        assert {flag for spellings in flags.values() for flag in spellings} <= spelled, command


@pytest.mark.parametrize(
    "path",
    ["model.Model", "ranking.TopN", "storage.load", "running.ConvergenceWarning", "fitting.fit"]
    + ["derivatives.DerivativeCheck", "model.Validation", "model.SideR2", "settings.Settings"],
)
def test_a_module_that_moved_answers_to_its_old_name(path):
    module, name = path.split(".")
    assert getattr(import_module(f"jaxmc.{module}"), name).__name__ == name


def test_pickles_give_the_same_answers():
    opened = {path.stem: pickle.loads(path.read_bytes()) for path in FOLDER.glob("*.pickle")}
    for name, found in released.answers(**opened).items():
        np.testing.assert_allclose(found, EXPECTED[name], rtol=1e-3, atol=1e-4, err_msg=name)
    assert repr(opened["imputer"]).startswith("LowRankImputer(")
    assert len(tuple(opened["model"].history)) == 4


@pytest.mark.parametrize("name", released.CHECKPOINTS)
def test_a_checkpoint_resumes_to_the_same_iterates(name, tmp_path):
    path = shutil.copy(FOLDER / f"{name}.ckpt", tmp_path)
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = np.asarray(released.resume(released.CHECKPOINTS[name], path, 8).history.objective)
    assert any("does not say which" in str(w.message) for w in caught) == (name == "adam")
    np.testing.assert_array_equal(found[:3], np.load(FOLDER / f"{name}.ckpt")["history"][:, 0])
    np.testing.assert_allclose(found, EXPECTED[name], rtol=1e-3)
