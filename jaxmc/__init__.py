"""Matrix completion with side information, in JAX. Start with `jaxmc.fit`."""

from importlib import import_module
from typing import Any

from jaxmc import _moved, solvers
from jaxmc.bounds import check_convergence, lower_bound
from jaxmc.core.observed import Observed, observe
from jaxmc.data.files import read
from jaxmc.fitting import fit, objective
from jaxmc.fitting.derivatives import check_derivative
from jaxmc.fitting.tuning.gradient import tune
from jaxmc.results.loading import load
from jaxmc.results.model import Model
from jaxmc.running import ConvergenceWarning

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Model",
    "Observed",
    "check_convergence",
    "check_derivative",
    "fit",
    "load",
    "lower_bound",
    "objective",
    "observe",
    "read",
    "solvers",
    "tune",
]


_LATER = dict(
    complete="completing",
    evaluate="results.evaluation",
    sample="sampling",
    Posterior="results.posterior",
)


def __getattr__(name: str) -> Any:
    """Load a front end, and the libraries behind it, on first use."""
    if name in ("experiments", "plot", "sklearn", *_moved.MOVED):
        return import_module(f"jaxmc.{name}")
    if name in _LATER:
        return getattr(import_module(f"jaxmc.{_LATER[name]}"), name)
    raise AttributeError(f"module 'jaxmc' has no attribute {name!r}")
