"""The centre and the scale of each column."""

from typing import NamedTuple

from jax import Array

from jaxmc.linalg.dense import ratio
from jaxmc.linalg.entries import lookup


class Units(NamedTuple):
    """Per column: value = centre + scale · scaled value. A constant column has a scale of zero."""

    centre: Array
    scale: Array

    def scaled(self, values: Array, cols: Array | None = None) -> Array:
        """Scale whole rows, or else entries whose columns are `cols`."""
        centre, inverse = self.centre, ratio(1.0, self.scale)
        if cols is not None:
            centre, inverse = lookup(centre, cols), lookup(inverse, cols)
        return (values - centre) * inverse
