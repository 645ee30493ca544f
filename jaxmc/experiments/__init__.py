"""The paper's experiments: its synthetic problems, metrics, sweeps and real-data protocol."""

from jaxmc.experiments.generator import Synthetic, synthetic
from jaxmc.experiments.metrics import fitted_rank, relative_error

__all__ = ["Synthetic", "fitted_rank", "relative_error", "synthetic"]
