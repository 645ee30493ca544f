"""The Gibbs sampler: a file for each part of the model, and the chain that visits them in turn.

    zᵢⱼ ~ N(uᵢ · vⱼ + aᵢ + bⱼ, 1 / (wᵢⱼ ωᵢ τⱼ))        xᵢ = (uᵢ, aᵢ) ~ N(βᵀfᵢ, Λ⁻¹)

The columns have a prior of the same form. For a table, z is a latent value behind each cell, and
the rows' prior is a mixture. Here k counts a line's offset with its factors.
"""
