"""Copies keep interactions, squares and hazard ratios. Large tables leave little to chance."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxmc
from jaxmc.bayes.copies.cox import Risks
from jaxmc.bayes.copies.regression import Formula, Regression

smf = pytest.importorskip("statsmodels.formula.api")
N = 3000


def study(kind, gaps_in):
    """The whole table, and one in which 40% of some columns are missing at random."""
    rng = np.random.default_rng(0)
    a, b, w = 0.5 * rng.normal(size=N) + 0.87 * rng.normal(size=(3, N))
    table = pd.DataFrame({"a": 10 + a, "b": b, "arm": np.digitize(w, [-0.4, 0.4])})
    table["arm"] = np.array(list("pqr"))[table.arm]
    term = {"square": a**2, "logistic": a**2, "levels": 2 * a * (table.arm == "r")}.get(kind, a * b)
    score = 0.5 * (a + b + term)
    event, end = rng.exponential(np.exp(-score)), rng.exponential(1.5, N)
    table["y"] = {
        "logistic": 1 * (rng.random(N) < expit(score)),
        "cox": np.minimum(event, end),
    }.get(kind, score + rng.normal(size=N))
    table["died"] = 1 * (event < end) if kind == "cox" else rng.integers(0, 2, N)
    by = b if "y" in gaps_in or kind in ("logistic", "cox") else (table.y - table.y.mean()) / 1.5
    chances = expit(np.asarray(by) - 0.5)[:, None] * table.columns.isin(gaps_in)
    return table, table.mask(rng.random(table.shape) < chances)


ANALYSES = {
    "product": (lambda t: smf.ols("y ~ a * b", t).fit(), "a:b"),
    "square": (lambda t: smf.ols("y ~ a + b + I(a**2)", t).fit(), "I(a ** 2)"),
    "levels": (lambda t: smf.ols("y ~ a * arm + b", t).fit(), "a:arm[T.r]"),
    "logistic": (lambda t: smf.logit("y ~ a + b + I(a**2)", t).fit(disp=0), "I(a ** 2)"),
    "cox": (lambda t: smf.phreg("y ~ I(a - 10) * b", t, status=t.died).fit(), "I(a - 10):b"),
}


@pytest.mark.parametrize(
    ("kind", "gaps_in"),
    [
        ("product", ["a"]),
        ("cox", ["a"]),
        *(
            pytest.param(*case, marks=pytest.mark.thorough)
            for case in [
                ("product", ["y"]),
                ("square", ["a"]),
                ("levels", ["a"]),
                ("levels", ["arm"]),
                ("logistic", ["a"]),
                ("logistic", ["a", "y"]),
                ("cox", ["y"]),
                ("cox", ["a", "died"]),
            ]
        ),
    ],
)
def test_a_pooled_term_is_that_of_the_complete_data(kind, gaps_in):
    (whole, given), (analyse, term) = study(kind, gaps_in), ANALYSES[kind]
    copies = jaxmc.sample(given, draws=100).impute(given, 5)
    found, expected = (jaxmc.pool(map(analyse, x)).estimate[term] for x in (copies, [whole] * 2))
    assert found == pytest.approx(expected, rel=0.15)


@pytest.mark.thorough
def test_a_matrix_keeps_a_slope_that_its_factors_do_not_hold():
    rng = np.random.default_rng(0)
    whole = rng.normal(size=(600, 3)) @ rng.normal(size=(3, 257)) + rng.normal(size=(600, 257))
    whole[:, :2] = rng.normal(size=(600, 2)) @ [[1, 0.7], [0, 0.7]]
    given = np.where((rng.random(whole.shape) < 0.3) & (np.arange(257) < 2), np.nan, whole)
    posterior = jaxmc.sample(given)
    copies = np.array(posterior.impute(given, 10))
    assert (copies[:, ~np.isnan(given)] == given[~np.isnan(given)]).all()
    slopes = [np.polyfit(x[:, 0], x[:, 1], 1)[0] for x in (whole, *copies)]
    assert not posterior.is_table and np.mean(slopes[1:]) == pytest.approx(slopes[0], rel=0.1)


def test_a_table_that_cannot_bear_a_regression_is_refused():
    given = np.where(np.eye(8, 3), np.nan, np.random.default_rng(0).normal(size=(8, 3)))
    with pytest.raises(ValueError, match="and has 5.*needs more rows"):
        jaxmc.sample(given).impute(given)


def test_coxs_slopes_and_their_information_are_those_of_statsmodels():
    table = study("cox", [])[0].round(2).sort_values("y")  # with ties
    expected = smf.phreg("y ~ a + b", table, status=table.died).fit()
    risks = Risks(table[["a", "b"]].to_numpy().T, table.y.to_numpy(), table.died.to_numpy() > 0)
    slopes, information = risks.likeliest()
    np.testing.assert_allclose(slopes, expected.params, rtol=2e-3)
    np.testing.assert_allclose(np.linalg.inv(information), expected.cov_params(), rtol=1e-2)


@pytest.mark.parametrize("own", [[0], [1, 2], [4]])
def test_a_moved_score_is_that_of_the_moved_predictors(own):
    rng, rows = np.random.default_rng(0), np.array([1, 3])
    formula = Formula(np.array([3, 0, 1, 2]), np.array([[0, 0], [0, 1], [3, 2], [3, 0]]))
    predictors, slopes = rng.normal(size=(5, 6)), rng.normal(size=8)
    regression = Regression(formula, slopes, slopes @ formula.design(predictors), None)
    values, moved = rng.normal(size=(len(own), 1, 2)), predictors.copy()
    moved[np.ix_(own, rows)] = values[:, 0]
    found = regression.moved(predictors, np.array(own), rows, values)
    np.testing.assert_allclose(found[0], (slopes @ formula.design(moved))[rows])
