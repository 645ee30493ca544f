"""The methods, each an object that holds its settings, and the ADMM updates."""

from jaxmc.lowrank.baselines.descent import svd_start
from jaxmc.lowrank.baselines.fast_impute import FastImpute
from jaxmc.lowrank.baselines.iterative_svd import IterativeSVD
from jaxmc.lowrank.baselines.scaled_gd import ScaledGD
from jaxmc.lowrank.baselines.soft_impute import SoftImpute
from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.layout import Layout
from jaxmc.lowrank.problem import Problem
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
    "Factors",
    "FastImpute",
    "History",
    "IterativeSVD",
    "Layout",
    "PaperADMM",
    "Problem",
    "ScaledGD",
    "SoftImpute",
    "Solver",
    "svd_start",
    "update_duals",
    "update_p",
    "update_u",
    "update_v",
    "update_z",
]

pin_names(__name__)
