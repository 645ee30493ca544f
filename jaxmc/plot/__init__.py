"""Plots, with the `plot` extra. Each returns its axes, or an array of them if it has panels."""

from jaxmc.plot.predictions import calibration, held_out
from jaxmc.plot.progress import convergence, tuning_path
from jaxmc.plot.tables import gaps, imputed

__all__ = ["calibration", "convergence", "gaps", "held_out", "imputed", "tuning_path"]
