"""What a release saved still opens, and what is pickled today names no private module."""

import copy
import inspect
import pickle
import pickletools
import shutil
import subprocess
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmc
from jaxmc.migrations import pickles
from jaxmc.sklearn import LowRankImputer, TableImputer
from tests import released
from tests.helpers import SETTINGS

ROOT = Path(__file__).parents[1]
FOLDERS = sorted((ROOT / "tests" / "fixtures").glob("release_*"))
each_release = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
since_the_sampler = pytest.mark.parametrize("folder", FOLDERS[1:], ids=lambda folder: folder.name)
since_the_groups = pytest.mark.parametrize("folder", FOLDERS[2:], ids=lambda folder: folder.name)

# Each file is opened in a fork of its own, from before jaxmc was imported.
OPEN_EACH = """
import os, pickle, sys
import jax, numpy, pandas, scipy.sparse, sklearn.base
assert "jaxmc" not in sys.modules
for path in sys.argv[1:]:
    if not os.fork():
        if path.endswith(".npz"):
            found = __import__("jaxmc").load(path)
        else:
            found = pickle.load(open(path, "rb"))
        print(type(pickle.loads(pickle.dumps(found))).__name__, flush=True)
        os._exit(0)
    os.wait()
"""


def expected(folder, name):
    with np.load(folder / "answers.npz") as answers:
        return answers[name]


def opened(folder, name):
    return pickle.loads((folder / f"{name}.pickle").read_bytes())


def assert_same_answers(folder, answers):
    """Also after they have been pickled again."""
    found = {name: opened(folder, name) for name in inspect.signature(answers).parameters}
    for each in found, pickle.loads(pickle.dumps(found)):
        for name, answer in answers(**each).items():
            np.testing.assert_allclose(answer, expected(folder, name), 1e-3, 1e-4, err_msg=name)
    return found


@pytest.mark.parametrize("folder", [FOLDERS[0].parent, *FOLDERS], ids=lambda folder: folder.name)
@pytest.mark.thorough
def test_each_file_opens_in_a_process_that_has_not_imported_jaxmc(folder):
    kinds = {"model": "Model", "posterior": "Posterior", "imputer": "LowRankImputer"}
    kinds |= {"observed": "Observed", "pieces": "Observed", "completion": "SimpleNamespace"}
    kinds |= {"table": "TableImputer", "panel": "TableImputer"}
    paths = [*folder.glob("*.pickle"), *folder.glob("model*.npz"), *folder.glob("posterior*.npz")]
    found = subprocess.check_output([sys.executable, "-c", OPEN_EACH, *paths], cwd=ROOT, text=True)
    assert paths and found.split() == [kinds[path.stem.split("_")[0]] for path in paths]


def test_every_class_that_an_older_pickle_may_name_is_found():
    names = [entry.partition(":")[0] for own in pickles._CLASSES.values() for entry in own.split()]
    assert all(isinstance(getattr(sys.modules["jaxmc.model"], name), type) for name in names)
    with pytest.raises(ImportError):
        exec("from jaxmc.sampling.completing import prepare")


@each_release
def test_pickles_give_the_same_answers(folder):
    found = assert_same_answers(folder, released.answers)
    assert repr(found["imputer"]).startswith("LowRankImputer(")
    assert len(tuple(found["model"].history)) == 4 and type(found["model"]) is jaxmc.Model


@since_the_sampler
def test_the_pickles_of_the_sampler_give_the_same_answers(folder):
    found = assert_same_answers(folder, released.sampled_answers)
    assert not found["table_imputer"].transform(released.NARROW).isna().any(axis=None)


@since_the_sampler
def test_a_pickled_completion_opens_as_its_table_and_its_posterior(folder):
    old = opened(folder, "completion")
    filled, intervals = old.posterior.complete(old.table), old.posterior.intervals(old.table)
    np.testing.assert_allclose(filled.iloc[:, :2], expected(folder, "filled"), 1e-3, 1e-4)
    np.testing.assert_allclose(
        intervals[["low", "high"]], expected(folder, "intervals"), 1e-3, 1e-4
    )


@since_the_groups
def test_saved_files_give_the_same_answers(folder):
    names = inspect.signature(released.saved_answers).parameters
    found = {name: jaxmc.load(folder / f"{name}.npz") for name in names}
    for name, answer in released.saved_answers(**found).items():
        np.testing.assert_allclose(answer, expected(folder, name), 1e-3, 1e-4, err_msg=name)
    assert len(found["model_3"].constraints) == 2 and found["model_3"].col_lam == np.float32(0.1)
    assert found["model_2"].settings["cold_rows"]


@pytest.mark.thorough
@since_the_groups
def test_the_later_pickles_give_the_same_answers(folder):
    found = assert_same_answers(folder, released.later_answers)
    assert not found["panel_imputer"].transform(released.panel()).isna().any(axis=None)


@each_release
@pytest.mark.parametrize("name", released.CHECKPOINTS)
def test_a_checkpoint_resumes_to_the_same_iterates(folder, name, tmp_path):
    path = shutil.copy(folder / f"{name}.ckpt", tmp_path)
    with warnings.catch_warnings(action="error"):
        found = np.asarray(released.resume(released.CHECKPOINTS[name], path, 8).history.objective)
    np.testing.assert_array_equal(found[:3], np.load(folder / f"{name}.ckpt")["history"][:, 0])
    np.testing.assert_allclose(found, expected(folder, name), rtol=1e-3)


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
    assert not Path(f"{path}.old").exists()


def test_an_older_checkpoint_of_other_data_is_refused(tmp_path):
    path = shutil.copy(FOLDERS[-1] / "admm.ckpt", tmp_path)
    with pytest.raises(ValueError, match="differs in A"):
        jaxmc.fit(released.A + 1, released.Y, **SETTINGS, checkpoint=path)


@pytest.mark.filterwarnings("ignore::jaxmc.ConvergenceWarning")
@pytest.mark.parametrize(
    ("saved", "run"),
    [
        (FOLDERS[2] / "als.ckpt", lambda path: released.resume("admm", path, 8)),
        pytest.param(
            FOLDERS[1] / "sample.ckpt", released.sample_narrow, marks=pytest.mark.thorough
        ),
        pytest.param(FOLDERS[2] / "panel.ckpt", released.sample_panel, marks=pytest.mark.thorough),
    ],
    ids=["other settings", "table", "panel"],
)
def test_an_older_checkpoint_that_cannot_resume_says_so_and_is_kept(saved, run, tmp_path):
    path = shutil.copy(saved, tmp_path)
    with pytest.warns(UserWarning, match="earlier release.*starts again"):
        found = run(path)
    assert Path(f"{path}.old").read_bytes() == saved.read_bytes()
    assert np.array_equal(found.to_dense(), run(None).to_dense())
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert np.array_equal(found.to_dense(), run(path).to_dense())
    assert not any("earlier release" in str(x.message) for x in caught)


def modules_named(value):
    texts = (text for _, text, _ in pickletools.genops(pickle.dumps(value, 2)))
    return {x.split()[0] for x in texts if isinstance(x, str) and x.startswith(("jax.", "jaxmc."))}


def test_new_pickles_name_only_modules_that_stay():
    results = [
        opened(FOLDERS[-1], name) for name in ("model_2", "model_3", "posterior_2", "pieces")
    ]
    assert modules_named(results) == {"jaxmc.migrations"} | {"jaxmc.solvers"}
    imputers = [opened(FOLDERS[-1], name) for name in ("imputer", "panel_imputer")]
    imputers += [LowRankImputer(method=jaxmc.solvers.ALS()), TableImputer()]
    public = {"jaxmc.migrations", "jaxmc.solvers", "jaxmc.sklearn", "jaxmc.constraints"}
    assert modules_named([*imputers, jaxmc.constraints.PSD(1.0)]) == public


@dataclass(frozen=True)
class Name:
    number: int


def test_what_no_file_can_hold_is_still_pickled_and_copied(tmp_path):
    frame = pd.DataFrame(released.A, [Name(i) for i in range(len(released.A))])
    model, observed = jaxmc.fit(frame, released.Y, **SETTINGS), jaxmc.observe(frame)
    with pytest.raises(TypeError, match="is a Name, which cannot be saved"):
        model.save(tmp_path / "model.npz")
    batches = jax.tree.map(lambda x: np.stack([x, x]), (model, observed))
    for value in model, observed, *batches:
        for found in pickle.loads(pickle.dumps(value)), copy.copy(value), copy.deepcopy(value):
            jax.tree.map(np.testing.assert_array_equal, found, value)
