"""The methods, each an object that holds its settings, and the ADMM updates."""

from jaxmc.lowrank.baselines.fast_impute import FastImpute
from jaxmc.lowrank.baselines.iterative_svd import IterativeSVD
from jaxmc.lowrank.baselines.scaled_gd import ScaledGD
from jaxmc.lowrank.baselines.soft_impute import SoftImpute
from jaxmc.lowrank.solvers.admm import ADMM
from jaxmc.lowrank.solvers.admm_paper import PaperADMM
from jaxmc.lowrank.solvers.als import ALS
from jaxmc.lowrank.solvers.base import ADMMState, History, Solver
from jaxmc.lowrank.solvers.methods import METHODS
from jaxmc.lowrank.solvers.updates import update_duals, update_p, update_u, update_v, update_z
from jaxmc.migrations import pin_names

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

pin_names(__name__)
