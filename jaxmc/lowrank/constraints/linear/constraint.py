"""The constraint as users give it. A fit takes all of them together, as `Totals`."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxmc.data.frames import is_pandas
from jaxmc.data.labels import Labels
from jaxmc.lowrank.axes import NAMES
from jaxmc.lowrank.constraints.arrays import labelled_numbers
from jaxmc.lowrank.constraints.base import Constraint, Traits


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Linear(Constraint):
    """XC = B, or CᵀX = B with `axis=0`, in the units of A. Vectors give totals.

    `Linear(np.ones(m), totals)` fixes the sum of each row. If A has labels, a pandas C or B is
    matched to them.

    Args:
        C: The coefficients: m or m × c, and with `axis=0`, n or n × c.
        B: The totals: n or n × c, and with `axis=0`, m or c × m. A NaN is free. One number, or one
            for each column of C, holds for every row (or column), new ones too.
        axis: The axis that is summed over, as in NumPy.
    """

    traits: ClassVar = Traits(offsets=True, scaling=True)

    C: Any
    B: Any
    axis: int = field(default=1, metadata={"static": True})

    def __post_init__(self) -> None:
        if isinstance(self.axis, bool) or self.axis not in (0, 1):
            raise ValueError(
                f"axis must be 1 for the totals of rows or 0 for those of columns, but is "
                f"{self.axis!r}."
            )

    def checked(self, labels: tuple[Labels, Labels], dtype: np.dtype) -> "Linear":
        """C and B come out as matrices."""
        axis, own = int(self.axis), 1 - self.axis
        others, lines = len(labels[axis]), len(labels[own])
        other, line = NAMES[axis].line, NAMES[own].line
        C = labelled_numbers(self.C, "Linear's C", labels[axis], other, 0, dtype)
        if C.ndim not in (1, 2) or len(C) != others or not C.size:
            raise ValueError(
                f"Linear's C has shape {C.shape}, but with axis={axis} it needs a row for each of "
                f"the {others} {other}s of A. For the totals of {other}s, pass axis={own}."
            )
        C = C.reshape(others, -1)
        c, turned = C.shape[1], axis == 0 and np.ndim(self.B) == 2
        B = (self.B if hasattr(self.B, "T") else jnp.asarray(self.B)).T if turned else self.B
        if is_pandas(B) and is_pandas(self.C) and self.C.ndim == 2:  # the totals have names
            names = B.columns if B.ndim == 2 else B.index
            if set(names) == set(self.C.columns):
                B = B[self.C.columns] if B.ndim == 2 else B[self.C.columns].to_numpy()
        B = labelled_numbers(B, "Linear's B", labels[own], line, np.nan, dtype)
        B = B.reshape(-1, 1) if c == 1 and B.ndim == 1 else B
        if B.shape not in ((lines, c), (1, c), (c,), ()):
            raise ValueError(
                f"Linear's B has shape {np.shape(self.B)}, but C has {c} column{'s' * (c > 1)} "
                f"and A has {lines} {line}s, so it must be {(lines, c) if axis else (c, lines)}."
            )
        B = B + np.zeros((1, c), dtype)
        return Linear(C, B if axis else B.T, axis)

    @property
    def is_shared(self) -> bool:
        """Whether one set of totals holds for every line, and so for new ones."""
        return self.B.shape[1 - self.axis] == 1

    def grown(self, more: tuple[int, int]) -> "Linear":
        """New lines count in no total, and their own are free."""
        own, room = 1 - self.axis, [(0, 0), (0, 0)]
        room[own] = 0, 0 if self.is_shared else more[own]
        C = np.pad(self.C, ((0, more[self.axis]), (0, 0)))
        return Linear(C, np.pad(self.B, room, constant_values=np.nan), self.axis)


def stacked(given: tuple[Linear, ...], axis: int, shape: tuple[int, int]) -> list[NDArray]:
    """All of C [others, c] and B [lines, c] along one axis, on the host. c may be zero."""
    linear = [x for x in given if x.axis == axis]
    others, lines = shape[axis], shape[1 - axis]
    totals = (np.broadcast_to(x.B if axis else x.B.T, (lines, x.C.shape[1])) for x in linear)
    return [
        np.hstack([np.zeros((others, 0)), *(x.C for x in linear)]),
        np.hstack([np.zeros((lines, 0)), *totals]),
    ]
