"""The methods by name."""

from jaxmc.lowrank.baselines.fast_impute import FastImpute
from jaxmc.lowrank.baselines.iterative_svd import IterativeSVD
from jaxmc.lowrank.baselines.scaled_gd import ScaledGD
from jaxmc.lowrank.baselines.soft_impute import SoftImpute
from jaxmc.lowrank.solvers.admm import ADMM
from jaxmc.lowrank.solvers.admm_paper import PaperADMM
from jaxmc.lowrank.solvers.als import ALS
from jaxmc.lowrank.solvers.base import Solver
from jaxmc.runtime.arguments import check_choice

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


def is_built_in(solver: Solver) -> bool:
    return type(solver) is type(METHODS.get(solver.name))


def find_solver(method: str | Solver) -> Solver:
    if isinstance(method, Solver):
        return method
    if isinstance(method, type) and issubclass(method, Solver):
        raise TypeError(f"method is a class. Pass an instance: {method.__name__}().")
    check_choice("method", "None" if method is None else method, METHODS)
    return METHODS[method]
