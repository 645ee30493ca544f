"""What a fit asks of a constraint. No other code asks which kind it is."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxmc.data.ids import show
from jaxmc.data.labels import Labels
from jaxmc.data.messages import warn
from jaxmc.data.triplets import Triplets
from jaxmc.linalg.ridge import LineProblem, Move, Penalty
from jaxmc.linalg.units import Units
from jaxmc.lowrank.axes import NAMES
from jaxmc.lowrank.factors import Factors
from jaxmc.runtime.array_types import Either

FoldInSolver = Callable[[NDArray, NDArray, NDArray], NDArray]


def report_contradiction(what: str, axis: int, ids: NDArray) -> None:
    if len(ids):
        warn(
            f"The given cells of {len(ids):,} {NAMES[axis].line}{'s' * (len(ids) > 1)} "
            f"({show(ids, 3)}) contradict {what}. They are kept as they are. Correct them, or use "
            "to_dense, which changes them too."
        )


class Traits(NamedTuple):
    """What a constraint leaves a fit free to do. The defaults are the safe answers."""

    tol: float | None = 5e-4  # beyond it, idle columns go on fading to little effect on UVᵀ
    rotates: bool = False  # the factors may change basis; else columns are only scaled and sorted
    offsets: bool = False
    scaling: bool = False  # of the columns of A
    subsets: bool = False  # the search may run on some of the rows and columns
    totals: bool = False  # `Linear` may go with it
    symmetric: bool = False  # the columns are the rows


class Constraint:
    """A set that the factors stay in. A subclass is a frozen dataclass and a pytree.

    It needs `project` and `solve_axis`. Until it has `coordinates`, derivatives are refused, and
    until it has `fold_in_solver`, new rows are. An axis is 0 for the rows and 1 for the columns.
    """

    traits: ClassVar[Traits] = Traits()

    # Checks, on the host

    def checked(self, labels: tuple[Labels, Labels], dtype: np.dtype) -> "Constraint":
        """With arrays of this type in the order of the labels, or an error."""
        return self

    def check_data(self, labels: tuple[Labels, Labels], values: Either) -> None:
        """Raise if no matrix could meet it. `values` are the entries of A."""

    def check_rank(self, rank: int) -> None:
        """Raise if it cannot be solved at this rank."""

    def least_rank(self, shape: tuple[int, int]) -> int:
        return 1

    def check_result(self, objective: float, rank: int, iterations: int) -> None:
        """Raise if a finished fit does not meet it."""

    # The problem

    def scaled(self, shape: tuple[int, int], units: Units) -> "Constraint":
        """As the solver takes it: for A in these units."""
        return self

    @property
    def mirrored(self) -> Self:
        """The same for Aᵀ."""
        return self

    def laid_out(self, layout: Any) -> Any:
        return layout

    # The iterations

    def first_factors(self, problem: Any, layout: Any, probe: Array, room: int) -> Factors | None:
        """A start of its own, in place of the SVD."""
        return None

    def entered(self, start: Factors) -> Factors:
        """A start inside the set, which stays as it is if it was inside.

        An SVD's signs are arbitrary, so each pair of columns takes the one that keeps more of it,
        as in NNDSVD.
        """

        def signed(sign: Array | int) -> Factors:
            return self.project(start._replace(U=sign * start.U, V=sign * start.V))

        positive, negative = (
            jnp.linalg.norm(x.U, axis=0) * jnp.linalg.norm(x.V, axis=0)
            for x in map(signed, (1, -1))
        )
        return signed(jnp.where(positive >= negative, 1, -1))

    def project(self, factors: Factors) -> Factors:
        """The nearest factors in the set."""
        raise NotImplementedError(f"{type(self).__name__} has no project.")

    def solve_axis(self, problem: Any, at: Factors, axis: int, system: LineProblem) -> Move:
        """The best move of the rows or the columns that stays in the set."""
        raise NotImplementedError(f"{type(self).__name__} has no solve_axis.")

    def step(self, alternate: Callable[..., Any], problem: Any, layout: Any, old: Any) -> Any:
        """An iteration and its measures. `alternate` moves the rows and then the columns."""
        return alternate(problem, layout, old)

    def first_duals(self) -> tuple[Array | None, Array | None]:
        return None, None

    def penalty(self, factors: Factors) -> Array | float:
        """What the steps lower beside the objective."""
        return 0.0

    def with_curvature(self, penalty: Penalty, other: Array, axis: int) -> Penalty:
        """Adds that of `penalty` in each line of this axis."""
        return penalty

    def fixed_norm(self) -> Array | None:
        """The part of the nuclear norm that no step can change."""
        return None

    def restored(self, problem: Any, factors: Factors) -> tuple[Factors, Array | bool]:
        """The last iterate, made to meet it to rounding, and whether that could be done."""
        return factors, True

    # The derivative

    def coordinates(self, problem: Any, layout: Any, point: Any) -> Any:
        """A `Curvature`: the objective around an optimum, within the set."""
        raise NotImplementedError(f"A fit under {type(self).__name__} has no derivative.")

    # The answers, on the host

    def fold_in_solver(self, axis: int, others: NDArray, units: Units, count: int) -> FoldInSolver:
        """For `count` new lines: from (H, b, their numbers) to each x that minimises ½ xᵀHx − bᵀx.

        Args:
            others: The regressors of a line, and then the other axis's offsets: [others, k + 2].
            units: Of all columns, new ones last.
        """
        raise NotImplementedError(f"A model under {type(self).__name__} takes no new rows.")

    def grown(self, more: tuple[int, int]) -> "Constraint":
        """For a model with so many more rows and columns."""
        return self

    def reconciled(
        self, fills: Either, given: Triplets, rows: NDArray | None, model: Any
    ) -> Either:
        """The fills of these rows of the model, or of new ones, adjusted to the given cells."""
        return fills
