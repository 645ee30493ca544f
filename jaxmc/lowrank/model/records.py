"""The small records that a `Model` is made of."""

from dataclasses import dataclass
from typing import NamedTuple

from jax import Array

from jaxmc.answers.description import DataDescription
from jaxmc.data.side import SideSchema
from jaxmc.linalg.units import Units
from jaxmc.lowrank.solvers.base import Solver
from jaxmc.runtime.array_types import D, Either, KxD, PyTree


class Trial(NamedTuple):
    """One setting that a search tried, and its held-out loss."""

    loss: float
    rank: int
    lam: float
    gamma: float
    offsets: str
    standardize: str
    shrinkage: float


class Validation(NamedTuple):
    """How the automatic settings did on held-out entries, in the units of A."""

    rmse: float
    baseline_rmse: float  # of predicting column means
    held_out: int  # entries, over all folds
    folds: int
    path: tuple[Trial, ...]

    def summary(self) -> str:
        baseline = f"{self.baseline_rmse:.4g} for column means"
        return f"RMSE {self.rmse:.4g} in the units of A against {baseline}"

    def __repr__(self) -> str:
        return f"Validation({self.summary()}, {_extent(self)})"


class RankingTrial(NamedTuple):
    """A `Trial` with `unobserved`. Its loss is minus the held-out nDCG."""

    loss: float
    rank: int
    lam: float
    gamma: float
    offsets: str
    standardize: str
    shrinkage: float
    unobserved: float


class RankingValidation(NamedTuple):
    """A `Validation` with `unobserved`, for which the settings are chosen by ranking."""

    rmse: float
    baseline_rmse: float
    held_out: int
    folds: int
    path: tuple[RankingTrial, ...]
    ndcg: float
    baseline_ndcg: float  # of recommending what is most popular

    def summary(self) -> str:
        return f"nDCG {self.ndcg:.4g} out of 1 against {self.baseline_ndcg:.4g} for popularity"

    def __repr__(self) -> str:
        errors = f"RMSE {self.rmse:.4g} in the units of A"
        return f"RankingValidation({self.summary()}, {errors}, {_extent(self)})"


def _extent(found: Validation | RankingValidation) -> str:
    return f"{found.held_out:,} entries in {found.folds} folds, {len(found.path)} trials"


class SideModel(NamedTuple):
    """Y ≈ centre + scale · UB."""

    B: KxD
    units: Units
    unexplained: D  # squared errors, in scaled units
    variation: D  # squared deviations from the column's mean


class RowPrior(NamedTuple):
    """What Y says of a row's factor and offset: (Y − mean) · slopes + intercept, in Y's own units.

    A row with Y and at most `few` entries is shrunk towards that, in place of zero.
    """

    mean: Either  # d
    slopes: Either  # d k+1
    intercept: Either  # k+1
    few: PyTree = None
    rows: PyTree = None  # those of the fit that it applied to,
    solved: PyTree = None  # and their factors and offsets at the optimum


class FittedAxis(NamedTuple):
    """What a model knows of its rows, or of its columns, beside their factors."""

    side: SideModel | None
    weight: Array  # of the side term
    prior: RowPrior | None = None


class SideR2(NamedTuple):
    overall: Array
    per_column: Array  # in the order of `Model.side_names`


@dataclass(frozen=True)
class ModelDescription(DataDescription):
    """The part of a model that is not numbers to compute with."""

    solver: Solver
    offsets: str
    standardize: str
    max_iter: int
    seed: int
    validation: Validation | RankingValidation | None = None
    col_schema: SideSchema | None = None
    is_far: bool = False  # from zero, so that its answers need float64
    has_own_loss: bool = False  # so that new rows cannot be solved as its own were

    @property
    def schemas(self) -> tuple[SideSchema | None, SideSchema | None]:
        return self.schema, self.col_schema
