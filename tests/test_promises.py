"""Programs written against a release keep working, and what it saved still opens."""

import inspect
import json
import pickle
import shutil
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmc
from tests import released

FOLDERS = sorted((Path(__file__).parent / "fixtures").glob("release_*"))
each_release = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
since_the_groups = pytest.mark.parametrize("folder", FOLDERS[2:], ids=lambda folder: folder.name)
since_the_sampler = pytest.mark.parametrize("folder", FOLDERS[1:], ids=lambda folder: folder.name)


def expected(folder, name):
    with np.load(folder / "answers.npz") as answers:
        return answers[name]


def assert_same_answers(folder, answers):
    names = inspect.signature(answers).parameters
    opened = {name: pickle.loads((folder / f"{name}.pickle").read_bytes()) for name in names}
    for name, found in answers(**opened).items():
        np.testing.assert_allclose(found, expected(folder, name), 1e-3, 1e-4, err_msg=name)
    return opened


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


@each_release
def test_every_name_keeps_its_place_and_its_arguments(folder):
    now = released.names()
    for module, names in json.loads((folder / "names.json").read_text()).items():
        for name, old in names.items():
            assert_still_offered(old, now[module][name], f"{module}.{name}")


@each_release
def test_every_flag_is_still_there(folder):
    now = released.flags()
    for command, flags in json.loads((folder / "flags.json").read_text()).items():
        spelled = {flag for spellings in now[command].values() for flag in spellings}
        assert {flag for spellings in flags.values() for flag in spellings} <= spelled, command


@each_release
def test_pickles_give_the_same_answers(folder):
    opened = assert_same_answers(folder, released.answers)
    assert repr(opened["imputer"]).startswith("LowRankImputer(")
    assert len(tuple(opened["model"].history)) == 4


@since_the_sampler
def test_the_pickles_of_the_sampler_give_the_same_answers(folder):
    opened = assert_same_answers(folder, released.sampled_answers)
    assert not opened["table_imputer"].transform(released.NARROW).isna().any(axis=None)


@each_release
@pytest.mark.parametrize("name", released.CHECKPOINTS)
def test_a_checkpoint_resumes_to_the_same_iterates(folder, name, tmp_path):
    path = shutil.copy(folder / f"{name}.ckpt", tmp_path)
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = np.asarray(released.resume(released.CHECKPOINTS[name], path, 8).history.objective)
    is_vague = name == "adam" and folder == FOLDERS[0]
    assert any("does not say which" in str(w.message) for w in caught) == is_vague
    np.testing.assert_array_equal(found[:3], np.load(folder / f"{name}.ckpt")["history"][:, 0])
    np.testing.assert_allclose(found, expected(folder, name), rtol=1e-3)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::jaxmc.ConvergenceWarning")
def test_a_chain_of_the_first_sampler_keeps_its_draws_and_goes_on_from_its_state(tmp_path):
    """Four of six draws were made. The other two get this release's random numbers."""
    folder = FOLDERS[1]
    found = released.sample_narrow(shutil.copy(folder / "sample.ckpt", tmp_path))
    saved = np.load(folder / "sample.ckpt")
    for i, draws in enumerate(jax.tree.leaves(found.stack), 29):
        np.testing.assert_array_equal(draws[:4], saved[f"state.{i}"][:4])
    assert (found.stack.prior.scatter == saved["state.9"]).all() and found.stack.rows[4:].all()
    apart = np.asarray(found.to_dense().iloc[:, :2]) - expected(folder, "sample")
    np.testing.assert_allclose(
        np.sqrt(np.mean(apart**2)), 0, atol=0.3 * np.std(expected(folder, "sample"))
    )


@since_the_groups
def test_saved_files_give_the_same_answers(folder):
    names = inspect.signature(released.saved_answers).parameters
    opened = {name: jaxmc.load(folder / f"{name}.npz") for name in names}
    for name, found in released.saved_answers(**opened).items():
        np.testing.assert_allclose(found, expected(folder, name), 1e-3, 1e-4, err_msg=name)
    assert len(opened["model_3"].constraints) == 2 and opened["model_2"].prior is not None


@pytest.mark.thorough
@since_the_groups
def test_the_later_pickles_give_the_same_answers(folder):
    opened = assert_same_answers(folder, released.later_answers)
    assert not opened["panel_imputer"].transform(released.panel()).isna().any(axis=None)


@pytest.mark.thorough
@since_the_groups
@pytest.mark.parametrize("run", [released.constrained, released.centred])
def test_checkpoints_with_constraints_or_offsets_resume(folder, run, tmp_path):
    path = shutil.copy(folder / f"{run.__name__}.ckpt", tmp_path)
    saved = np.load(path)["history"][:, 0]
    for _ in range(2):  # the second time, from the file as this release has rewritten it
        found = np.asarray(run(max_iter=40, checkpoint=path).history.objective)
        np.testing.assert_array_equal(found[:3], saved)
        np.testing.assert_allclose(found, expected(folder, run.__name__), rtol=1e-3)


@pytest.mark.thorough
@since_the_groups
def test_an_automatic_fit_finds_the_settings_that_an_older_checkpoint_has_hashed(folder, tmp_path):
    path = shutil.copy(folder / "centred.ckpt", tmp_path)
    with pytest.warns(UserWarning, match="resumed with its own"):
        model = jaxmc.fit(released.SPARSE, released.Y, checkpoint=path)
    assert model.settings["shrinkage"] == pytest.approx(5 * 2**-1.25)
    np.testing.assert_allclose(model.history.objective[:3], expected(folder, "centred")[:3])


@pytest.mark.thorough
@since_the_groups
@pytest.mark.filterwarnings("ignore::jaxmc.ConvergenceWarning")
def test_chains_with_groups_resume_to_the_same_draws(folder, tmp_path):
    found = released.sample_panel(shutil.copy(folder / "panel.ckpt", tmp_path)).stack.rows
    np.testing.assert_array_equal(found[:4], expected(folder, "panel")[:4])
    np.testing.assert_allclose(found, expected(folder, "panel"), atol=0.1)
