"""`sample` and `complete`: draws from the posterior of a Bayesian low-rank model.

    zᵢⱼ ~ N(uᵢ · vⱼ + aᵢ + bⱼ, 1 / (wᵢⱼ ωᵢ τⱼ))        xᵢ = (uᵢ, aᵢ) ~ N(βᵀfᵢ, Λ⁻¹)

The columns have a prior of the same form. For a table, z is a latent value behind each cell, and
the rows' prior is a mixture; its groups and time add effects to z's mean. In the conditionals,
k counts a line's offset with its factors.

    The calls          calls, completing, pooling
    Their set-up       inputs, links, censoring, feature_map, targets, sizes, start, soft_impute
    Running chains     pilot, jobs, padding, extent and loops; chain has their records
    The conditionals   cells, lines, noise, prior, features, mixture, variates; sweeps visits them
    Groups and time    structure, scopes, centres, layout and settling; effects and paths draw them
    The result         packaging, parts, diagnostics
    Its answers        posterior, on expected and uncertainty; predictive, intervals, new_rows
    Imputed copies     imputing, redrawing, slopes
"""

from jaxmc.bayes.calls import sample, sample_table
from jaxmc.bayes.completing import complete
from jaxmc.bayes.pooling import pool
from jaxmc.bayes.posterior.posterior import Posterior

__all__ = ["Posterior", "complete", "pool", "sample", "sample_table"]
