"""Fills the withheld cells of a table of sales, whose totals by region and product are known."""

import numpy as np
import pandas as pd

import jaxmc
from jaxmc.constraints import Linear, NonNegative

rng = np.random.default_rng(0)
sales = rng.poisson(40 * rng.gamma(2, size=(30, 3)) @ rng.gamma(1, size=(3, 12)))
truth = pd.DataFrame(sales).add_prefix("region ", axis=0).add_prefix("product ")
given = truth.mask(rng.random(truth.shape) < 0.3)

constraints = [
    Linear(np.ones(12), truth.sum(axis=1)),  # each region's total
    Linear(np.ones(30), truth.sum(axis=0), axis=0),  # each product's
    NonNegative(),
]
filled = jaxmc.fit(given, rank=4, gamma=10, constraints=constraints).complete(given)
plain = jaxmc.fit(given, rank=4, gamma=10).complete(given)

for name, table in {"without the totals": plain, "with them": filled}.items():
    errors = table - truth
    rmse = np.sqrt(np.mean(errors.to_numpy()[given.isna()] ** 2))
    print(
        f"{name}: RMSE {rmse:.1f}, a total is off by {errors.sum(axis=1).abs().max():.1f} at most"
    )
print(filled.iloc[:5, :5].round())
