"""Constraints for `fit`, given alone or in a list. Each is a pytree, and may hold traced arrays."""

from jaxmc.lowrank.constraints.linear.constraint import Linear
from jaxmc.lowrank.constraints.nonnegative.constraint import NonNegative
from jaxmc.lowrank.constraints.psd.constraint import PSD
from jaxmc.migrations import pin_names

__all__ = ["PSD", "Linear", "NonNegative"]

pin_names(__name__)
