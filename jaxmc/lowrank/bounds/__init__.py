"""Certificates: lower bounds on the objective, and the convergence theorem's check."""

from jaxmc.lowrank.bounds.convergence import Convergence, check_convergence
from jaxmc.lowrank.bounds.lower import LowerBound, lower_bound

__all__ = ["Convergence", "LowerBound", "check_convergence", "lower_bound"]
