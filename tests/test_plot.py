import sys
from dataclasses import replace
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxmc
from jaxmc.lowrank.model.records import Trial, Validation

rng = np.random.default_rng(0)
TRUTH = pd.DataFrame(
    rng.standard_normal((60, 2)) @ rng.standard_normal((2, 8)), [f"r{i}" for i in range(60)]
).add_prefix("c")
HELD = rng.random(TRUTH.shape) < 0.2
PATH = tuple(
    Trial(loss, rank, 1.0, gamma, "none", "none", 5.0)
    for loss, rank, gamma in [(3.0, 1, 4.0), (1.0, 2, 0.5), (np.inf, 2, 1.0), (2.0, 3, 2.0)]
)


@pytest.fixture(scope="module")
def model():
    yield jaxmc.fit(TRUTH.mask(HELD), rank=2, gamma=0.05)
    plt.close("all")


def test_convergence_draws_the_valid_history_and_no_line_of_zeros(model):
    ax = plt.subplots()[1]
    assert jaxmc.plot.convergence(model, ax=ax) is ax
    lines = {line.get_label(): line.get_ydata() for line in ax.lines}
    np.testing.assert_allclose(
        lines["stationarity"], model.history.stationarity[: model.iterations]
    )
    assert "copy residual" not in lines


def test_the_tuning_path_comes_from_a_model_or_a_result(model):
    about = replace(model.description, validation=Validation(1.0, 2.0, 10, 1, PATH))
    for result in (replace(model, description=about), SimpleNamespace(path=PATH)):
        ax = jaxmc.plot.tuning_path(result)
        np.testing.assert_array_equal(ax.lines[0].get_ydata(), [3, 1, 1, 1])
        assert "rank 2" in ax.get_title() and "γ = 0.5" in ax.get_title()
    with pytest.raises(ValueError, match="no tuning path"):
        jaxmc.plot.tuning_path(model)


def test_held_out_entries_are_matched_by_label_or_else_by_position(model):
    held = TRUTH.where(HELD)
    expected = np.column_stack([TRUTH.to_numpy()[HELD], model.to_dense().to_numpy()[HELD]])
    for given in (held.iloc[::-1, ::-1], held.to_numpy()):
        points = np.asarray(jaxmc.plot.held_out(model, given).collections[0].get_offsets())
        np.testing.assert_allclose(
            points[points[:, 0].argsort()], expected[expected[:, 0].argsort()], atol=1e-5
        )
    with pytest.raises(ValueError, match="held_out has 59 rows"):
        jaxmc.plot.held_out(model, held.to_numpy()[1:])


def test_without_matplotlib_the_error_names_the_package(model, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        jaxmc.plot.convergence(model)
