"""From a table with gaps to a pooled regression. It needs `pip install statsmodels`."""

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf

import jaxmc

whole = sm.datasets.statecrime.load_pandas().data[["murder", "poverty", "single", "urban"]]
table = whole.mask(np.random.default_rng(0).random(whole.shape) < 0.15)

copies = jaxmc.sample(table).impute(table, n=20)
pooled = jaxmc.pool([smf.ols("murder ~ poverty + single", copy).fit() for copy in copies])
print(pooled.to_frame().round(2))
