"""What a chain asks of a model, and the draws that are kept of its states."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxmc.bayes.conditionals.features import Features
from jaxmc.bayes.conditionals.prior import Prior
from jaxmc.bayes.conditionals.vectors import AxisState
from jaxmc.bayes.effects.terms import Effects


class Draw(NamedTuple):
    """What the answers need of a state."""

    rows: Array
    cols: Array
    row_noise: Array
    col_noise: Array
    prior: Prior  # of the rows
    effects: Effects | None = None  # with only their values and laws

    @classmethod
    def of(cls, rows: AxisState, cols: AxisState, effects: Effects | None = None) -> "Draw":
        noise = rows.noise.values, cols.noise.values
        return cls(rows.vectors, cols.vectors, *noise, rows.prior, effects)

    def around(self, rows: AxisState, cols: AxisState) -> tuple[AxisState, AxisState]:
        """Other rows under this draw's prior, and its columns."""
        return rows._replace(prior=self.prior), cols.moved(self.cols, cols.clusters, self.col_noise)


class ChainModel(Protocol):
    """A pytree that holds the data. Its state is a record with `rows` and `cols`, among others."""

    @property
    def mesh(self) -> Mesh | None: ...

    @property
    def features(self) -> tuple[Features, Features]: ...

    def init(self, start: Any, rng: np.random.Generator) -> Any:
        """The first state, on the host."""

    def step(self, key: Array, state: Any) -> Any:
        """A sweep over the conditionals. It leaves the posterior unchanged."""

    def step_new_rows(self, key: Array, state: Any, draw: Draw, numbers: Array) -> Any:
        """A sweep over the rows alone, under a draw of all else."""

    def draw(self, state: Any) -> Draw: ...

    def added(self, state: Any) -> Array | None:
        """What each cell has beside the product of its row and its column."""

    def averaged(self, state: Any) -> tuple[Array, Array] | None:
        """Vectors whose averages over the sweeps give the predictions, if any do."""
