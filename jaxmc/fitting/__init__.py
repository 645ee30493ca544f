"""`fit`: the paper's problem solved, with its settings given or chosen, and its derivatives."""

from jaxmc.fitting.calls import fit, objective

__all__ = ["fit", "objective"]
