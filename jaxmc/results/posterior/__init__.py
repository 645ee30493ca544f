"""`Posterior`: the result of `sample`, and the parts that it is made of."""

from jaxmc.results.posterior.posterior import Posterior

__all__ = ["Posterior"]
