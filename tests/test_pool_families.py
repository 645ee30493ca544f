"""`pool` on each family of statsmodels, against R's mice."""

import numpy as np
import pandas as pd
import pytest

import jaxmc

sm = pytest.importorskip("statsmodels.api")
smf = sm.formula
ordinal = pytest.importorskip("statsmodels.miscmodels.ordinal_model")


def copies():
    """Five tables that differ in a third of x."""
    rng, site = np.random.default_rng(0), np.arange(180) // 30
    x, z, noise = rng.normal(size=(3, 180))
    y = 0.4 * x + 0.3 * z + 2 * rng.normal(size=6)[site] + 2 * noise
    table = pd.DataFrame({"x": x, "z": z, "y": y, "site": site, "w": 1 + site % 2})
    table["event"] = 1 * (x + rng.logistic(size=180) > 1)
    table["time"] = rng.exponential(np.exp(-0.4 * x))
    table["count"] = rng.poisson(np.exp(0.3 * x + 0.5 * noise))
    table["level"] = np.digitize(x + rng.logistic(size=180), [-1, 1])
    return [table.assign(x=x + (np.arange(180) % 3 == 0) * rng.normal(size=180)) for _ in range(5)]


def glm(outcome, family):
    return lambda table: smf.glm(f"{outcome} ~ x + z", table, family=family).fit()


def cox(table, **options):
    return smf.phreg("time ~ x + z", table, status=table.event).fit(**options)


def by_site(table):
    return {"cov_type": "cluster", "cov_kwds": {"groups": table.site}}


FITS = {
    "lm": lambda t: smf.ols("y ~ x + z", t).fit(),
    "weighted": lambda t: smf.wls("y ~ x + z", t, weights=t.w).fit(),
    "logit": lambda t: smf.logit("event ~ x + z", t).fit(disp=0),
    "binomial": glm("event", sm.families.Binomial()),
    "probit": glm("event", sm.families.Binomial(sm.families.links.Probit())),
    "poisson": lambda t: smf.poisson("count ~ x + z", t).fit(disp=0),
    "gamma": glm("time", sm.families.Gamma(sm.families.links.Log())),
    "negative binomial": lambda t: smf.negativebinomial("count ~ x + z", t).fit(disp=0),
    "cox": cox,
    "multinomial": lambda t: smf.mnlogit("level ~ x + z", t).fit(disp=0),
    "ordinal": lambda t: ordinal.OrderedModel(t.level, t[["x", "z"]], distr="logit").fit(
        method="newton", disp=0
    ),
    "mixed": lambda t: smf.mixedlm("y ~ x + z", t, groups="site").fit(),
}
# The slope of x from summary(pool(...)) in mice 3.19.0, over lm, glm, glm.nb, coxph, multinom, polr
# and lmer: its estimate, standard error, degrees of freedom and p value.
MICE = {
    "lm": (0.420118, 0.202673, 58.4096, 0.0426047),
    "weighted": (0.437819, 0.204731, 49.5765, 0.0374276),
    "logit": (0.625264, 0.230869, 15.8956, 0.0155724),
    "binomial": (0.625264, 0.230869, 15.8956, 0.0155724),
    "probit": (0.370255, 0.136609, 14.5504, 0.016461),
    "poisson": (0.270288, 0.0821376, 20.2733, 0.00360553),
    "gamma": (-0.251911, 0.0780489, 66.5956, 0.00193814),
    "negative binomial": (0.282915, 0.0895777, 29.4544, 0.00365065),
    "cox": (0.601883, 0.182387, 9.19342, 0.00896695),
    "multinomial": (0.813847, 0.295413, 11.1965, 0.0184516),
    "ordinal": (0.577481, 0.193633, 13.4519, 0.0102602),
    "mixed": (0.292874, 0.154091, 68.8783, 0.0615334),
}


@pytest.mark.parametrize("family", FITS)
def test_it_agrees_with_mice(family):
    found = jaxmc.pool(map(FITS[family], copies())).to_frame()
    slope = found.loc[("2", "x") if family == "multinomial" else "x"]
    # R's standard errors take the dispersion and the variances as known, and statsmodels' do not.
    limit = 0.06 if family in ("negative binomial", "mixed") else 2e-3
    np.testing.assert_allclose(slope[["estimate", "std_error", "df"]], MICE[family][:3], rtol=limit)
    assert np.log(slope.p_value) == pytest.approx(np.log(MICE[family][3]), rel=limit)


CLUSTERED = {
    "ols": lambda t: smf.ols("y ~ x + z", t).fit(**by_site(t)),
    "afterwards": lambda t: FITS["lm"](t).get_robustcov_results("cluster", groups=t.site),
    "logit": lambda t: smf.logit("event ~ x + z", t).fit(disp=0, **by_site(t)),
    "gee": lambda t: smf.gee("y ~ x + z", "site", t).fit(),
    # statsmodels gives NaN here if a row is censored before the first event.
    "cox": lambda t: cox(t.assign(event=1), groups=t.site),
}


@pytest.mark.parametrize("family", CLUSTERED)
def test_errors_by_cluster_have_the_clusters_degrees_of_freedom(family):
    fits = [CLUSTERED[family](table) for table in copies()]
    found = jaxmc.pool(fits).to_frame()
    assert list(found.index[-2:]) == ["x", "z"]
    pd.testing.assert_frame_equal(found, jaxmc.pool(fits, df=5).to_frame())


def test_a_mixed_models_variance_is_in_the_outcomes_units():
    fits = [FITS["mixed"](table) for table in copies()]
    expected = np.mean([fit.cov_re.iloc[0, 0] for fit in fits])
    assert jaxmc.pool(fits).estimate["site Var"] == pytest.approx(expected)


def test_a_fit_to_arrays_gives_arrays():
    fits = [sm.OLS(t.y.to_numpy(), t[["x", "z"]].to_numpy()).fit() for t in copies()]
    assert type(jaxmc.pool(fits).p_value) is np.ndarray
