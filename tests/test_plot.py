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


def survey():
    rng = np.random.default_rng(1)
    age = rng.integers(20, 80, 200)
    town = rng.choice(["$a^$", "b", "c"], 200)
    whole = pd.DataFrame({"age": age, "pay $": 500 * age + rng.normal(0, 2e3, 200), "town": town})
    hidden = rng.random(whole.shape) < [0.1, 0.3, 0.2]
    return whole.mask(hidden), whole.where(hidden), hidden


SURVEY, UNSEEN, HIDDEN = survey()


@pytest.fixture(scope="module")
def posterior():
    yield jaxmc.sample(SURVEY)
    plt.close("all")


def test_gaps_shows_each_pattern_with_its_rows_and_reads_codes():
    ax = jaxmc.plot.gaps(SURVEY.fillna({"age": -999}), missing_values=[-999])
    ax.figure.canvas.draw()
    patterns, counts = ax.collections[0].get_array(), ax.get_yticklabels()
    for pattern, count in zip(patterns, counts, strict=True):
        assert (HIDDEN[:, [1, 2, 0]] == pattern).all(axis=1).sum() == int(count.get_text())
    assert sum(int(count.get_text()) for count in counts) == 200
    assert "60 of 60 rows have none" in jaxmc.plot.gaps(TRUTH).get_title()


def test_imputed_sets_the_gaps_of_each_copy_beside_the_observed_values(posterior):
    pay, town, _ = jaxmc.plot.imputed(posterior, SURVEY)
    pay.figure.canvas.draw()  # It fails if a dollar sign starts a formula.
    assert f"{HIDDEN[:, 1].sum()} gaps" in pay.get_title()
    heights = [bar.get_height() for bar in town.patches]
    np.testing.assert_allclose(heights, SURVEY.town.value_counts(normalize=True).sort_index())
    for line, copy in zip(town.lines, posterior.impute(SURVEY), strict=True):
        shares = copy.town[HIDDEN[:, 2]].value_counts(normalize=True).sort_index()
        np.testing.assert_allclose(line.get_ydata(), shares)
    assert len(jaxmc.plot.imputed(posterior, SURVEY, columns=["age"])) == 1
    with pytest.raises(ValueError, match="Did you mean 'town'"):
        jaxmc.plot.imputed(posterior, SURVEY, columns=["towns"])


def test_a_chain_that_stands_apart_is_one_line_that_does(posterior):
    chains, count = posterior.diagnostics.chains, len(posterior.stack.rows)
    settled = posterior.description.settled
    owner = np.repeat(
        np.tile(range(chains), 2), np.repeat([settled, count - settled], chains) // chains
    )
    cols = np.array(posterior.stack.cols)
    cols[owner == 1, :, -1] += 100
    moved = replace(posterior, stack=posterior.stack._replace(cols=cols))
    lines = np.reshape(
        [x.get_ydata() for x in jaxmc.plot.convergence(moved).lines], (chains, 3, -1)
    )
    assert (lines[1].min(axis=1) > np.delete(lines, 1, 0).max(axis=(0, 2))).all()


def test_unlike_columns_get_a_panel_each_or_share_given_axes_in_standard_units(posterior):
    _, pay, town = jaxmc.plot.held_out(posterior, UNSEEN)
    np.testing.assert_allclose(pay.collections[0].get_offsets()[:, 0], UNSEEN["pay $"].dropna())
    assert town.collections[0].get_array().sum() == HIDDEN[:, 2].sum()
    ax = plt.subplots()[1]
    assert jaxmc.plot.held_out(posterior, UNSEEN, ax=ax) is ax
    points = ax.collections[0].get_offsets()[:, 0]
    assert len(points) == HIDDEN[:, :2].sum() and points.std() == pytest.approx(1)


def test_without_matplotlib_the_error_names_the_package(model, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        jaxmc.plot.convergence(model)
