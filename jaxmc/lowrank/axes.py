"""The rows and the columns as one notion. Axis 0 is the rows, and axis 1 the columns."""

from typing import NamedTuple

from jax import Array

from jaxmc.lowrank.side_term import Side
from jaxmc.runtime.padded_shape import TrueShape


class AxisNames(NamedTuple):
    """As users know them."""

    line: str
    side: str
    weight: str


NAMES = AxisNames("row", "Y", "lam"), AxisNames("column", "col_side", "col_lam")


class Axis(NamedTuple):
    """What a problem knows of its rows, or of its columns, beside their entries."""

    side: Side | None  # already scaled
    weight: Array  # of the side term
    used: TrueShape | None = None  # if the arrays are padded
