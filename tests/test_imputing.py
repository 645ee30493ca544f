"""Imputed copies and censored cells. The tables that are sampled share one shape."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxmc
from jaxmc.bayes import censoring
from jaxmc.bayes.copies import imputing
from jaxmc.bayes.copies.chained_equations import ChainedEquations
from jaxmc.bayes.copies.finding_outcomes import find_outcomes
from jaxmc.bayes.copies.limits import HostLimits
from jaxmc.bayes.copies.linear_draw import Clusters, LinearDraw
from jaxmc.bayes.copies.predictors import Predictors
from jaxmc.bayes.links import table_links, to_cells
from jaxmc.data.matrix import to_triplets

DOSES = np.log([2, 3, 7, 50])


def assays(seed=0, n=300):
    """A third of `lead` is below one of two limits, and the highest `zinc` is a gap."""
    rng = np.random.default_rng(seed)
    z = 0.8 * rng.normal(size=(n, 1)) + 0.6 * rng.normal(size=(n, 4))
    truth = pd.DataFrame({"lead": np.exp(z[:, 0]), "zinc": z[:, 1], "x": z[:, 2]})
    truth["dose"] = DOSES[np.digitize(z[:, 3], [-0.7, 0, 0.7])]
    limits = rng.choice([0.5, 0.8], n)
    lead = [f"<{at}" if x < at else f"{x:.3f}" for x, at in zip(truth.lead, limits, strict=True)]
    given = truth.assign(lead=lead, zinc=truth.zinc.where(truth.zinc < 1))
    return given.mask((rng.random((n, 4)) < 0.2) & [False, False, True, True]), truth, limits


GIVEN, TRUTH, LIMITS = assays()
BELOW, ABOVE = TRUTH.lead < LIMITS, TRUTH.zinc >= 1
CENSORED = {"lead": True, "zinc": (1, None)}


@pytest.fixture(scope="module")
def posterior():
    return jaxmc.sample(GIVEN, censored=CENSORED)


def assert_valid(filled):
    assert filled.lead.astype(float).between(0, LIMITS, "neither")[BELOW].all()
    assert (filled.zinc[ABOVE] >= 1).all() and filled.dose.isin(DOSES).all()
    assert filled.lead[~BELOW].equals(GIVEN.lead[~BELOW]) and filled.dtypes.equals(GIVEN.dtypes)


def test_fills_and_draws_lie_in_their_ranges_and_invent_no_dose(posterior):
    filled = posterior.complete(GIVEN)
    for copy in filled, *posterior.impute(GIVEN, 3):
        assert_valid(copy)
    errors = (filled.lead.astype(float) - TRUTH.lead)[BELOW]
    assert np.mean(errors**2) < np.mean((LIMITS / 2 - TRUTH.lead)[BELOW] ** 2)


def test_intervals_of_censored_cells_cover(posterior):
    lines = posterior.intervals(GIVEN).query("column in ['lead', 'zinc']")
    truth = TRUTH.to_numpy()[lines.row, TRUTH.columns.get_indexer(lines.column)]
    assert len(lines) == BELOW.sum() + ABOVE.sum()
    assert 0.83 < np.mean((lines.low <= truth) & (truth <= lines.high)) < 0.96
    assert (posterior.std(np.flatnonzero(BELOW), "lead") < LIMITS[BELOW] / 3).all()


def test_a_file_keeps_the_ranges_and_the_copies(posterior, tmp_path):
    posterior.save(tmp_path / "posterior.npz")
    loaded = jaxmc.load(tmp_path / "posterior.npz")
    pd.testing.assert_frame_equal(loaded.intervals(GIVEN), posterior.intervals(GIVEN))
    pd.testing.assert_frame_equal(loaded.impute(GIVEN, 1)[0], posterior.impute(GIVEN, 1)[0])
    assert loaded.diagnostics.mc_error == posterior.diagnostics.mc_error > 0


def test_some_rows_in_another_order_get_their_own_ranges(posterior):
    labelled = posterior.impute(GIVEN.iloc[::-2], 1)[0]
    assert labelled.lead.astype(float).lt(LIMITS[::-2])[BELOW].all()
    assert np.corrcoef(labelled.x, TRUTH.x.iloc[::-2])[0, 1] > 0.8


@pytest.mark.thorough
def test_new_rows_are_drawn_as_well_as_fitted_ones(posterior):
    def error(copies):
        return np.mean([np.mean((copy.x - TRUTH.x) ** 2) for copy in copies])

    new = [posterior._impute_new(GIVEN, None, seed) for seed in range(20)]
    assert error(new) == pytest.approx(error(posterior.impute(GIVEN, 20)), rel=0.12)
    assert_valid(new[0])


@pytest.mark.thorough
def test_the_seed_and_the_start_leave_the_model_alone(posterior):
    other = jaxmc.sample(GIVEN, censored=CENSORED, seed=1, init=posterior)
    np.testing.assert_array_equal(other.stack.prior.scatter, posterior.stack.prior.scatter)
    np.testing.assert_array_equal(other.links.curves, posterior.links.curves)
    assert other.validation[:2] == posterior.validation[:2]
    apart = (other.complete(GIVEN).x - posterior.complete(GIVEN).x)[GIVEN.x.isna()]
    assert 0.5 < apart.std() / 2**0.5 / posterior.diagnostics.mc_error < 2


def test_a_sparse_matrix_has_no_censored_columns():
    with pytest.raises(TypeError, match="censored is for a table"):
        jaxmc.sample(jaxmc.observe(np.eye(3)), censored={0: (None, 1)})


@pytest.mark.parametrize("ends", [(-np.inf, 0.3), (1.5, 2), (25, np.inf), (-np.inf, np.inf)])
def test_a_normal_is_cut_to_a_range_however_far_out(ends):
    chances = np.random.default_rng(0).random(5000)
    found = censoring.within(np.ones(1), np.full(1, 2), *np.array(ends), chances)
    assert stats.kstest(found, stats.truncnorm(*(np.array(ends) - 1) / 2, 1, 2).cdf).pvalue > 1e-3


@pytest.mark.parametrize("law", [stats.lognorm(1.2), stats.norm(10, 2)], ids=["log", "normal"])
def test_the_map_of_a_column_goes_on_past_its_limit(law):
    values, limit = law.ppf((np.arange(600) + 0.5) / 600), law.ppf(0.6)
    ends = np.tile([[0], [limit]], 360)
    shape = censoring.likeliest_shape(values[360:], ends, np.array([0, np.inf]))
    np.testing.assert_allclose(
        shape.at(np.arange(-2, 3)), law.ppf(stats.norm.cdf(range(-2, 3))), 0.06
    )


def under_unrelated_columns(table, correct, copies=8):
    """Copies from a draw that has shrunk every slope to zero."""
    (n, m), one = table.shape, np.ones((1, 1))
    bounds, no = np.tile([[-np.inf], [np.inf]], m), np.zeros(m, int)
    links, entries = table_links(table, bounds, no > 0, no, False, None), to_triplets(table)
    given, rng = HostLimits.of(to_cells(entries, links, np.float64)[0]), np.random.default_rng(0)
    clusters = Clusters(0 * one, 100 * one[None], zeros := np.zeros((n, 1)))
    model = LinearDraw(zeros, np.zeros((m, 1)), np.zeros((m, n)), np.ones((m, n)), zeros, clusters)
    start = partial(ChainedEquations, model, given, Predictors.of(links, entries), zeros + 1)
    outcomes = find_outcomes(start([], rng)) if correct else []
    for _ in range(copies):
        found = start(outcomes, rng)
        if correct:
            found.run()
        yield np.where(np.isnan(table), imputing._calibrated(found, entries, None), table)


def pooled_slopes(copies):
    return np.mean([np.linalg.lstsq(x[:, :-1] - x[:, :-1].mean(0), x[:, -1])[0] for x in copies], 0)


def test_copies_get_back_the_slopes_that_a_draw_has_shrunk():
    rng = np.random.default_rng(0)
    X = np.column_stack(
        [rng.normal(size=(3000, 2)) + rng.normal(size=(3000, 1)), rng.random(3000) < 0.4]
    )
    truth = np.column_stack([X, X @ [1, -1, 1] + rng.normal(size=3000)])
    chances = np.where(truth[:, 1:2] > 0, 0.45, 0.15) * [1, 0, 1, 1]
    given = np.where(rng.random(truth.shape) < chances, np.nan, truth)
    assert pooled_slopes(under_unrelated_columns(given, False)).max() < 0.6
    found = pooled_slopes(under_unrelated_columns(given, True))
    assert (np.abs(found - pooled_slopes([truth])) < [0.04, 0.04, 0.12]).all()


@pytest.mark.parametrize("baseline", [40, 200], ids=["every slope", "the clear ones"])
def test_a_treatment_keeps_its_effect_among_many_columns(baseline):
    rng = np.random.default_rng(1)
    treated = np.arange(400) % 2
    outcome = np.where(np.arange(400) < 240, 2 * treated + rng.normal(size=400), np.nan)
    given = np.column_stack([rng.normal(size=(400, baseline)), treated, outcome])
    found = pooled_slopes(x[240:, -2:] for x in under_unrelated_columns(given, True))
    assert found == pytest.approx(2, abs=0.4)


def test_copies_take_a_shape_that_the_model_misses():
    rng = np.random.default_rng(0)
    peaks = rng.choice([-1, 1], 1000) + 0.1 * rng.normal(size=1000)
    given = np.column_stack([rng.normal(size=1000), np.where(np.arange(1000) < 700, peaks, np.nan)])
    copy = next(under_unrelated_columns(given, True))
    assert np.mean(np.abs(copy[700:, 1]) < 0.5) < 0.02
