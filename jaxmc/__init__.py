"""Matrix completion with side information, in JAX.

`fit` solves the paper's problem, `complete` fills a table, and `sample` also gives uncertainty.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxmc import _moved, solvers
from jaxmc.bounds import check_convergence, lower_bound
from jaxmc.core.observed import Observed, observe
from jaxmc.data.files import read
from jaxmc.fitting import fit, objective
from jaxmc.fitting.derivatives import check_derivative
from jaxmc.fitting.tuning.gradient import tune
from jaxmc.results.evaluation import evaluate
from jaxmc.results.loading import load
from jaxmc.results.model import Model
from jaxmc.running import ConvergenceWarning

if TYPE_CHECKING:
    from jaxmc.completing import complete
    from jaxmc.results.posterior import Posterior
    from jaxmc.sampling import sample

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Model",
    "Observed",
    "Posterior",
    "check_convergence",
    "check_derivative",
    "complete",
    "evaluate",
    "fit",
    "load",
    "lower_bound",
    "objective",
    "observe",
    "read",
    "sample",
    "solvers",
    "tune",
]

_SAMPLER = {"complete": "completing", "sample": "sampling", "Posterior": "results.posterior"}


def __getattr__(name: str) -> Any:
    """Load the sampler or a front end, and the libraries behind it, on first use."""
    if name in _SAMPLER:
        return getattr(import_module(f"jaxmc.{_SAMPLER[name]}"), name)
    if name in ("experiments", "plot", "sklearn", *_moved.MOVED):
        return import_module(f"jaxmc.{name}")
    raise AttributeError(f"module 'jaxmc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
