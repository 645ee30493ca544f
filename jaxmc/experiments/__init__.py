"""The paper's experiments: its synthetic problems, metrics, sweeps and real-data protocol."""

from jaxmc.experiments.figures import real_figures, residual_figure, sweep_figures
from jaxmc.experiments.generator import Synthetic, synthetic
from jaxmc.experiments.metrics import evaluate, fitted_rank, relative_error
from jaxmc.experiments.real import RealProblem, rank_sweep, real_problem
from jaxmc.experiments.sweeps import SWEEPS, residual_curves, sweep
from jaxmc.experiments.timing import subproblem_times, timed_fit

__all__ = [
    "SWEEPS",
    "RealProblem",
    "Synthetic",
    "evaluate",
    "fitted_rank",
    "rank_sweep",
    "real_figures",
    "real_problem",
    "relative_error",
    "residual_curves",
    "residual_figure",
    "subproblem_times",
    "sweep",
    "sweep_figures",
    "synthetic",
    "timed_fit",
]
