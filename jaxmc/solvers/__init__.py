"""The methods, each an object that holds its settings, and the ADMM updates."""

from jaxmc.solvers.admm import ADMM
from jaxmc.solvers.admm_paper import PaperADMM
from jaxmc.solvers.als import ALS
from jaxmc.solvers.base import ADMMState, History, Solver
from jaxmc.solvers.updates import update_duals, update_p, update_u, update_v, update_z

METHODS: dict[str, Solver] = {solver.name: solver for solver in (ADMM(), PaperADMM(), ALS())}

__all__ = [
    "ADMM",
    "ALS",
    "METHODS",
    "ADMMState",
    "History",
    "PaperADMM",
    "Solver",
    "update_duals",
    "update_p",
    "update_u",
    "update_v",
    "update_z",
]
