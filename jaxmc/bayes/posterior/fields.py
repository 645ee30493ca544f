"""The records of a `Posterior`."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxmc.answers.base import Answers
from jaxmc.answers.description import DataDescription
from jaxmc.bayes.chains.state import Draw
from jaxmc.bayes.conditionals.features import Features
from jaxmc.bayes.effects.missing_keys import TimeGaps
from jaxmc.bayes.effects.structure import Structure
from jaxmc.bayes.effects.sums import Summands, summands
from jaxmc.bayes.feature_map import FeatureMap
from jaxmc.bayes.links import Links
from jaxmc.data.types import Id
from jaxmc.runtime.array_types import Either
from jaxmc.tables import TableSchema
from jaxmc.tables.censored import Ranges


class _Mixing(NamedTuple):
    rhat: float  # the median of the rank-normalised R̂: near 1 if the chains agree
    ess: float  # the median of the effective sample size, over all chains
    draws: int  # sweeps of each chain after its warm-up
    chains: int
    rank: int


class Diagnostics(_Mixing):
    """How steady the answers are, judged on a sample of predictions. NaN if the chains are too
    short. It unpacks into its first five fields."""

    mc_error: float = math.nan
    """The Monte Carlo error of a fill, in standard deviations of its column."""
    spread: float = math.nan
    """The posterior's own uncertainty about a gap, in the same units."""

    column_rhat: dict[Id, float] | None = None
    """R̂ for each of a table's columns, by name. It is NaN for one that is not sampled."""

    def with_errors(
        self, mc_error: float, spread: float, column_rhat: dict[Id, float] | None = None
    ) -> "Diagnostics":
        found = Diagnostics(*self)
        found.mc_error, found.spread, found.column_rhat = mc_error, spread, column_rhat
        return found

    def __repr__(self) -> str:
        found = {"mc_error": self.mc_error, "spread": self.spread} | self._asdict()
        shown = (f"{name}={x:{'.3g' * isinstance(x, float)}}" for name, x in found.items())
        return f"Diagnostics({', '.join(shown)})"


class HeldOut(NamedTuple):
    """How a table's short first run did on cells that it had not seen, beside column means."""

    rmse: float  # of the numbers, in standard deviations; NaN if there are none
    baseline_rmse: float
    missed: float  # the share of wrong categories; NaN if there are none
    baseline_missed: float  # for each column's commonest level
    held_out: int
    narrowing: float  # multiplies `std` and the intervals of continuous columns; at most one

    def __repr__(self) -> str:
        found = [f"{self.held_out:,} cells"]
        if not np.isnan(self.rmse):
            found.append(
                f"RMSE {self.rmse:.3g} standard deviations against {self.baseline_rmse:.3g} for "
                "column means"
            )
        if not np.isnan(self.missed):
            found.append(
                f"{self.missed:.1%} of categories missed against {self.baseline_missed:.1%} for "
                "the commonest"
            )
        return f"HeldOut({', '.join(found)}, narrowing={self.narrowing:.3g})"


@dataclass(frozen=True)
class PosteriorDescription(DataDescription):
    """The part of a posterior that is not arrays."""

    table: TableSchema | None  # None if A was read as `fit` reads it
    side_width: int  # of the encoded Y; zero if there was none
    row_pooling: float  # how alike the rows' noise is
    diagnostics: Diagnostics
    validation: HeldOut | None
    settled: int | None = None  # the stack's first draws, from before any regrouping; None is all
    settled_spread: float = 1.0  # of a gap, as a share of that over the whole stack
    forgotten: int = 0  # the rows of the fit, if it holds none of them


class Means(NamedTuple):
    """The rows' conditional means and the columns, averaged over runs of sweeps."""

    rows: Either
    cols: Either


@dataclass(frozen=True, eq=False, repr=False)
class PosteriorFields(Answers):
    """What a `Posterior` holds, for the modules that it is built on."""

    stack: Draw
    means: Means | None  # None for a table, whose means are not a product
    links: Links
    features: FeatureMap  # of the rows
    description: PosteriorDescription
    structure: Structure | None = None
    row_features: Features | None = None  # of a table
    ranges: Ranges | None = None
    fingerprints: NDArray | None = None  # of the rows' entries

    @property
    def dtype(self) -> np.dtype:
        return self.stack.rows.dtype

    @property
    def effects(self) -> Summands:
        return summands(self.stack.effects, () if self.structure is None else self.structure.nodes)

    @property
    def time_gaps(self) -> TimeGaps | None:
        """With valid values."""
        if not (gaps := self.structure and self.structure.time_gaps):
            return None
        draws = gaps.draws.round() if self.links.whole[gaps.column] else gaps.draws
        return gaps._replace(
            draws=draws.clip(self.links.low[gaps.column], self.links.high[gaps.column])
        )
