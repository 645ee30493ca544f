"""`jaxmc.pool`."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxmc

Q, U = np.array([1.21, 0.87, 1.05, 1.4, 0.98]), np.array([0.041, 0.052, 0.047, 0.039, 0.06])
# From pool.scalar in R's mice 3.19.0, in the order of the fields.
MICE = [
    (Q, None, [1.102, 0.3152205577, 14.853367423, 0.4295451292, 1.7744548708, 0.5728305233]),
    (Q, 27, [1.102, 0.3152205577, 6.6749136371, 0.3491992437, 1.8548007563, 0.6183851813]),
    (Q**0, 27, [1, 0.2186321111, 25.2, 0.5498998738, 1.4501001262, 0.0709219858]),
]


@pytest.mark.parametrize(("estimates", "df", "expected"), MICE)
def test_it_agrees_with_mice(estimates, df, expected):
    np.testing.assert_allclose(jaxmc.pool(estimates, U, df=df), expected, rtol=1e-8)


def test_copies_that_agree_give_the_normal_interval():
    found = jaxmc.pool([2, 2], [1, 1], level=0.9)
    assert found == pytest.approx((2, 1, np.inf, 2 - 1.644854, 2 + 1.644854, 0), abs=1e-6)
    assert jaxmc.pool([2, 2], [0, 0], df=5)[3:5] == (2, 2)


def test_arrays_keep_their_shape_and_covariances_give_their_diagonal():
    both, squares = np.column_stack([Q, 2 * Q]), np.column_stack([U, 4 * U])
    found = jaxmc.pool(both, squares)
    np.testing.assert_allclose(found.low, np.array([1, 2]) * jaxmc.pool(Q, U).low)
    np.testing.assert_array_equal(jaxmc.pool(both, squares[:, None] * np.eye(2)), found)
    assert jaxmc.pool(both[..., None], squares[..., None]).df.shape == (2, 1)


def test_names_are_kept_and_matched():
    estimates, variances = pd.DataFrame({"a": Q, "b": 2 * Q}), pd.DataFrame({"b": 4 * U, "a": U})
    found = jaxmc.pool(estimates, variances).to_frame()
    np.testing.assert_allclose(found.loc["a"][:6], MICE[0][2])
    series = [line[:: (-1) ** i] for i, line in estimates.iterrows()]
    pd.testing.assert_frame_equal(jaxmc.pool(series, variances).to_frame(), found)
    with pytest.raises(ValueError, match="some lack 'b'"):
        jaxmc.pool([*series[:4], series[4][["a"]]], variances)


def test_results_give_their_names_variances_and_degrees_of_freedom():
    formula = pytest.importorskip("statsmodels.formula.api")
    tables = np.random.default_rng(0).normal(size=(4, 30, 2))
    fits = [formula.ols("y ~ x", pd.DataFrame(x, columns=["x", "y"])).fit() for x in tables]
    found = jaxmc.pool(fits).to_frame()
    expected = jaxmc.pool([x.params["x"] for x in fits], [x.bse["x"] ** 2 for x in fits], df=28)
    assert list(found.index) == ["Intercept", "x"]
    np.testing.assert_allclose(found.loc["x"], [*expected, expected.p_value])


def test_polars_frames_and_dicts_are_matched_by_name():
    estimates, variances = {"a": Q, "b": 2 * Q}, {"b": 4 * U, "a": U}
    expected = jaxmc.pool(pd.DataFrame(estimates), pd.DataFrame(variances)).to_frame()
    estimates, variances = pl.DataFrame(estimates), pl.DataFrame(variances)
    covariances = [pl.DataFrame({"b": [4 * u, 0.0], "a": [0.0, u]}) for u in U]
    for pair in [
        (estimates, variances),
        (estimates.to_dicts(), variances.to_dicts()),
        (estimates.iter_slices(1), variances.iter_slices(1)),
        (estimates, covariances),
    ]:
        pd.testing.assert_frame_equal(jaxmc.pool(*pair).to_frame(), expected)


@pytest.mark.parametrize("df", [None, 27])
@pytest.mark.parametrize("lost", [np.nan, np.inf])
def test_a_term_with_no_standard_error_does_not_stop_the_rest(lost, df):
    variances = pd.DataFrame({"a": U, "b": np.where(Q < 1, lost, U)})
    with pytest.warns(UserWarning, match="variance for 'b'"):
        found = jaxmc.pool(pd.DataFrame({"a": Q, "b": Q}), variances, df=df).to_frame()
    np.testing.assert_allclose(found.loc["a"], jaxmc.pool(Q, U, df=df).to_frame().iloc[0])
    assert found.estimate["b"] == Q.mean() and found.loc["b"][1:].isna().all()


def test_the_p_value_is_the_level_at_which_the_interval_reaches_zero():
    p_value = jaxmc.pool(Q, U, df=27).p_value
    assert jaxmc.pool(Q, U, df=27, level=1 - p_value).low == pytest.approx(0, abs=1e-8)
    assert jaxmc.pool(-Q, U, df=27).p_value == p_value
    assert jaxmc.pool([2, 2], [0, 0]).p_value == 0
    assert jaxmc.pool([1, 2], [0, 0], df=5).p_value == pytest.approx(1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"variances": None}, "Pass the squared standard errors"),
        ({"estimates": Q[:1], "variances": U[:1]}, "at least two copies"),
        ({"estimates": [], "variances": []}, "at least two copies"),
        ({"variances": U[1:]}, r"shape \(5,\) and variances \(4,\)"),
        ({"variances": -U}, "Copy 0 has .* variance -0.041"),
        ({"estimates": np.where(Q < 1, np.nan, Q)}, "Copy 1 has the estimate nan"),
        ({"estimates": list("abcde")}, "must hold numbers"),
        ({"df": 0}, "df is 0"),
        ({"level": 95}, "probability"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxmc.pool(**{"estimates": Q, "variances": U} | arguments)
