"""Constraints for `fit`, given alone or in a list. Each is a pytree, and may hold traced arrays."""

from dataclasses import dataclass, field
from typing import Any

import jax

__all__ = ["PSD", "Linear", "NonNegative"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NonNegative:
    """U ≥ 0 and V ≥ 0, so that X is a sum of parts with no negative cell."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class PSD:
    """A is square, and X = UUᵀ is symmetric and positive semidefinite.

    Args:
        diagonal: X's diagonal: one number, or one for each row with NaN where it is free. With 1,
            X is a correlation matrix.
    """

    diagonal: Any = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Linear:
    """XC = B, or CᵀX = B with `axis=0`, in the units of A. Vectors give totals.

    `Linear(np.ones(m), totals)` fixes the sum of each row. If A has labels, a pandas C or B is
    matched to them.

    Args:
        C: The coefficients: m or m × c, and with `axis=0`, n or n × c.
        B: The totals: n or n × c, and with `axis=0`, m or c × m. A NaN is free. One number, or one
            for each column of C, holds for every row (or column), new ones too.
        axis: The axis that is summed over, as in NumPy.
    """

    C: Any
    B: Any
    axis: int = field(default=1, metadata={"static": True})

    def __post_init__(self) -> None:
        if isinstance(self.axis, bool) or self.axis not in (0, 1):
            raise ValueError(
                f"axis must be 1 for the totals of rows or 0 for those of columns, but is "
                f"{self.axis!r}."
            )


Constraint = NonNegative | PSD | Linear
