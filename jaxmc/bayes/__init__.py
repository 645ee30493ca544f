"""`sample` and `complete`: draws from the posterior of a Bayesian low-rank model.

    zᵢⱼ ~ N(uᵢ · vⱼ + aᵢ + bⱼ, 1 / (wᵢⱼ ωᵢ τⱼ))        xᵢ = (uᵢ, aᵢ) ~ N(βᵀfᵢ, Λ⁻¹)

The columns have a prior of the same form. For a table, z is a latent value behind each cell, and
the rows' prior is a mixture; its groups and time add effects to z's mean. In the conditionals,
k counts a line's offset with its factors.

    calls, completing, pooling     the public functions
    inputs, links, feature_map     from their arguments to latent values and features
    matrix/, table/                the two models: each has `init` and `step(key, state)`
    conditionals/, effects/        what those steps draw from
    chains/                        runs either model
    posterior/                     the result and its answers
"""

from jaxmc.bayes.calls import sample, sample_table
from jaxmc.bayes.completing import complete
from jaxmc.bayes.pooling import pool
from jaxmc.bayes.posterior.posterior import Posterior

__all__ = ["Posterior", "complete", "pool", "sample", "sample_table"]
