"""Matrix completion with side information, in JAX.

`fit` solves the paper's problem, `complete` fills a table, and `sample` also gives uncertainty.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxmc import constraints, solvers
from jaxmc.answers.evaluation import evaluate
from jaxmc.data.messages import ConvergenceWarning
from jaxmc.files import read
from jaxmc.loading import load
from jaxmc.lowrank.bounds import check_convergence, lower_bound
from jaxmc.lowrank.calls import fit, objective
from jaxmc.lowrank.derivatives.check import check_derivative
from jaxmc.lowrank.derivatives.tune import tune
from jaxmc.lowrank.model.model import Model
from jaxmc.migrations.pickles import register_old_modules
from jaxmc.observed import Observed, observe

if TYPE_CHECKING:
    from jaxmc.bayes import Posterior, complete, pool, sample

__version__ = "0.2.0"

__all__ = [
    "ConvergenceWarning",
    "Model",
    "Observed",
    "Posterior",
    "check_convergence",
    "check_derivative",
    "complete",
    "constraints",
    "evaluate",
    "fit",
    "load",
    "lower_bound",
    "objective",
    "observe",
    "pool",
    "read",
    "sample",
    "solvers",
    "tune",
]

register_old_modules()


def __getattr__(name: str) -> Any:
    """Load the sampler or a front end, and the libraries behind it, on first use."""
    if name in ("Posterior", "complete", "pool", "sample"):
        return getattr(import_module("jaxmc.bayes"), name)
    if name in ("experiments", "plot", "sklearn"):
        return import_module(f"jaxmc.{name}")
    raise AttributeError(f"module 'jaxmc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
