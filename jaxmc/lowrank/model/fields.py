"""What a `Model` holds, for the modules that it is built on."""

from dataclasses import dataclass, field

import numpy as np
from jax import Array

from jaxmc.answers.base import Answers
from jaxmc.answers.products import on_host
from jaxmc.linalg.units import Units
from jaxmc.lowrank.constraints.base import Constraint
from jaxmc.lowrank.constraints.combining import combine
from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.model.records import FittedAxis, ModelDescription, SideModel
from jaxmc.lowrank.solvers.base import ADMMState, History
from jaxmc.runtime.array_types import M, MxK, N, NxK
from jaxmc.runtime.call_context import is_traced


@dataclass(frozen=True, eq=False, repr=False)
class ModelFields(Answers):
    U: NxK
    V: MxK
    row_offsets: N
    col_offsets: M
    units: Units
    axes: tuple[FittedAxis, ...]
    gamma: Array
    shrinkage: Array
    tol: Array
    objective: Array
    converged: Array
    iterations: Array
    history: History
    state: ADMMState | None
    description: ModelDescription = field(metadata={"static": True})
    unobserved: Array | None = None
    constraints: tuple[Constraint, ...] = ()
    fingerprints: Array | None = None  # of the rows' entries
    delta: Array | None = None  # of Huber's loss, in the units of A

    @property
    def rank(self) -> int:
        return self.U.shape[-1]

    @property
    def side(self) -> SideModel | None:
        """The regression of Y on U."""
        return self.axes[0].side

    @property
    def lam(self) -> Array:
        return self.axes[0].weight

    @property
    def col_lam(self) -> Array | None:
        return None if self.axes[1].side is None else self.axes[1].weight

    @property
    def method(self) -> str:
        """The method that ran: "als" where "admm" was asked for and took no step of its own."""
        name, took = self.description.solver.name, self.history.projection_residual
        if name != "admm":
            return name
        may_have = any(axis.side for axis in self.axes) and not self.constraints
        return name if may_have and (is_traced(took) or np.any(took)) else "als"

    @property
    def _constraint(self) -> Constraint:
        return combine(on_host(self.constraints))

    @property
    def factors(self) -> Factors:
        return Factors(self.U, self.V, self.row_offsets, self.col_offsets)

    @property
    def side_names(self) -> tuple[str, ...]:
        """The columns of Y as they were encoded, such as "age" or "genres=Drama"."""
        return () if self.description.schema is None else self.description.schema.names
