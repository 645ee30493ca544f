"""Matrix completion with side information, in JAX. Start with `jaxmc.fit`."""

from jaxmc import solvers
from jaxmc.core.observed import Observed, observe
from jaxmc.data.files import read
from jaxmc.fitting import fit, objective
from jaxmc.model import Model
from jaxmc.running import ConvergenceWarning
from jaxmc.storage import load

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Model",
    "Observed",
    "fit",
    "load",
    "objective",
    "observe",
    "read",
    "solvers",
]
