"""What a `Model` holds, for the modules that it is built on."""

from dataclasses import dataclass, field

from jax import Array

from jaxmc.answers.base import Answers
from jaxmc.constraints import Constraint
from jaxmc.linalg.units import Units
from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.model.records import ModelDescription, RowPrior, SideModel
from jaxmc.lowrank.solvers.base import ADMMState, History
from jaxmc.runtime.array_types import M, MxK, N, NxK


@dataclass(frozen=True, eq=False, repr=False)
class ModelFields(Answers):
    U: NxK
    V: MxK
    row_offsets: N
    col_offsets: M
    units: Units
    side: SideModel | None
    lam: Array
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
    prior: RowPrior | None = None
    col_side: SideModel | None = None
    col_lam: Array | None = None
    col_prior: RowPrior | None = None
    constraints: tuple[Constraint, ...] = ()
    fingerprints: Array | None = None  # of the rows' entries

    @property
    def rank(self) -> int:
        return self.U.shape[-1]

    @property
    def factors(self) -> Factors:
        return Factors(self.U, self.V, self.row_offsets, self.col_offsets)

    @property
    def side_names(self) -> tuple[str, ...]:
        """The columns of Y as they were encoded, such as "age" or "genres=Drama"."""
        return () if self.description.schema is None else self.description.schema.names
