"""The methods, each an object that holds its settings, and the ADMM updates."""

from jaxmc.core.settings import check_choice
from jaxmc.solvers.admm import ADMM
from jaxmc.solvers.admm_paper import PaperADMM
from jaxmc.solvers.als import ALS
from jaxmc.solvers.base import ADMMState, History, Solver
from jaxmc.solvers.fast_impute import FastImpute
from jaxmc.solvers.iterative_svd import IterativeSVD
from jaxmc.solvers.scaled_gd import ScaledGD
from jaxmc.solvers.soft_impute import SoftImpute
from jaxmc.solvers.updates import update_duals, update_p, update_u, update_v, update_z

METHODS: dict[str, Solver] = {
    solver.name: solver
    for solver in (
        ADMM(),
        PaperADMM(),
        ALS(),
        ScaledGD(),
        FastImpute(),
        FastImpute(side=True),
        SoftImpute(),
        IterativeSVD(),
    )
}

__all__ = [
    "ADMM",
    "ALS",
    "METHODS",
    "ADMMState",
    "FastImpute",
    "History",
    "IterativeSVD",
    "PaperADMM",
    "ScaledGD",
    "SoftImpute",
    "Solver",
    "update_duals",
    "update_p",
    "update_u",
    "update_v",
    "update_z",
]


def find_solver(method: str | Solver) -> Solver:
    if isinstance(method, Solver):
        return method
    check_choice("method", "None" if method is None else method, METHODS)
    return METHODS[method]
