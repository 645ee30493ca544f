"""`sample`: draws from the posterior of a Bayesian low-rank model, with nothing to tune."""

from jaxmc.sampling.calls import sample, sample_table

__all__ = ["sample", "sample_table"]
