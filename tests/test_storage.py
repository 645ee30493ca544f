"""Saved models."""

import copy
import json
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmc
from tests.helpers import fit_frames, frames

TABLE, SIDE = frames()
FIXTURES = Path(__file__).parent / "fixtures"


def answers(model):
    best = model.top_n("film3", n=3, exclude=TABLE)
    return {
        "predict": model.predict(["film0", "film29"], [120, 101]).tolist(),
        "transform": model.transform(TABLE[:1], SIDE[:1]).to_numpy()[0].tolist(),
        "top_ids": best.ids.tolist(),
        "top_scores": best.scores.tolist(),
        "side_r2": model.side_r2().per_column.tolist(),
    }


def assert_same_answers(found, expected):
    assert found.keys() == expected.keys()
    for name in expected:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-4, atol=1e-5, err_msg=name)


@pytest.fixture(scope="module")
def model():
    return fit_frames(TABLE, SIDE)


@pytest.fixture
def path(model, tmp_path):
    model.save(tmp_path / "model")
    return tmp_path / "model"


def rewrite(path, header=None, **changes):
    with np.load(path) as archive:
        arrays = dict(archive) | changes
    text = json.dumps(json.loads(arrays["header"].tobytes()) | (header or {}))
    with path.open("wb") as file:
        np.savez(file, **arrays | {"header": np.frombuffer(text.encode(), np.uint8)})


def test_a_model_is_one_file_without_pickle(model, path):
    assert list(path.parent.iterdir()) == [path]
    with np.load(path, allow_pickle=False) as archive:
        assert all(archive[name].dtype != object for name in archive)
    jax.tree.map(np.testing.assert_array_equal, jaxmc.load(path), model)


def test_a_new_process_gives_the_same_answers(model, path):
    code = (
        "import json, sys, jaxmc; from tests.test_storage import answers;"
        "print(json.dumps(answers(jaxmc.load(sys.argv[1]))))"
    )
    output = subprocess.check_output([sys.executable, "-c", code, path], cwd=FIXTURES.parents[1])
    assert_same_answers(json.loads(output), answers(model))


def test_a_version_1_file_still_gives_its_answers():
    """Both files stay as they are. The model is `fit_frames(*frames())` under version 1."""
    expected = json.loads((FIXTURES / "model_v1.json").read_text())
    assert_same_answers(answers(jaxmc.load(FIXTURES / "model_v1.npz")), expected)


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))]
)
def test_pickle_and_copy_keep_the_answers(model, duplicate):
    assert answers(duplicate(model)) == answers(model)
    assert duplicate(model).settings == model.settings


def test_a_failed_save_leaves_the_old_file(model, path, monkeypatch):
    def fail(file, **_):
        file.write(b"half")
        raise OSError("disk full")

    before = path.read_bytes()
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="disk full"):
        model.save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("share", [0.001, 0.5, 0.999])
def test_a_truncated_file_is_refused(path, share):
    content = path.read_bytes()
    path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(ValueError, match="truncated"):
        jaxmc.load(path)


def test_a_changed_byte_is_refused_or_harmless(model, path):
    content, refused = path.read_bytes(), 0
    for at in np.random.default_rng(0).integers(len(content), size=100):
        path.write_bytes(content[:at] + bytes([content[at] ^ 0x21]) + content[at + 1 :])
        try:
            loaded = jaxmc.load(path)
        except ValueError as error:
            refused += str(path) in str(error)
        else:
            jax.tree.map(np.testing.assert_array_equal, loaded, model)
    assert refused > 50


@pytest.mark.parametrize(
    "write",
    [
        lambda file: None,
        lambda file: file.write(b"film,user\n"),
        lambda file: pickle.dump({}, file),
        lambda file: np.savez(file, U=np.ones(3)),
        lambda file: np.savez(file, header=np.ones(3)),
    ],
)
def test_a_foreign_file_is_refused(tmp_path, write):
    with (tmp_path / "other").open("wb") as file:
        write(file)
    with pytest.raises(ValueError, match="not a jaxmc model"):
        jaxmc.load(tmp_path / "other")


def test_a_newer_file_asks_for_an_upgrade(path):
    rewrite(path, {"version": 1000})
    with pytest.raises(ValueError, match="version 1000.*Upgrade"):
        jaxmc.load(path)


@pytest.mark.parametrize("name", ["U", "col_offsets", "units.scale", "axes.0.side.B"])
def test_arrays_that_do_not_fit_together_are_refused(path, name):
    rewrite(path, **{name: np.ones(1, np.float32)})
    with pytest.raises(ValueError, match="damaged"):
        jaxmc.load(path)


def test_load_keeps_the_precision_or_says_why_it_cannot(model, path):
    with jax.enable_x64(True):
        assert jaxmc.load(path).U.dtype == np.float32
        jax.tree.map(lambda x: np.float64(x) if x.dtype.kind == "f" else x, model).save(path)
        assert jaxmc.load(path).U.dtype == np.float64
    with pytest.raises(ValueError, match="float64.*JAX_ENABLE_X64"):
        jaxmc.load(path)
