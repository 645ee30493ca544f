"""From the constraints that a user lists to the one object that a fit asks."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxmc.data.labels import Labels
from jaxmc.data.messages import Message, Option, Wording
from jaxmc.lowrank.axes import NAMES
from jaxmc.lowrank.constraints.base import Constraint
from jaxmc.lowrank.constraints.free import Free
from jaxmc.lowrank.constraints.linear.constraint import Linear
from jaxmc.lowrank.constraints.linear.totals import Totals
from jaxmc.lowrank.constraints.nonnegative.constraint import NonNegative
from jaxmc.lowrank.constraints.psd.constraint import PSD
from jaxmc.lowrank.settings import Settings

KINDS: dict[str, type[Constraint]] = {x.__name__: x for x in (NonNegative, PSD, Linear)}


def check_constraints(
    given: Any, labels: tuple[Labels, Labels], dtype: np.dtype
) -> tuple[Constraint, ...]:
    listed = () if given is None else given if isinstance(given, list | tuple) else (given,)
    for x in listed:
        if not isinstance(x, Constraint):
            raise TypeError(
                "constraints takes NonNegative(), PSD() and Linear(C, B) from jaxmc.constraints, "
                f"alone or in a list, but was given {x!r}."
            )
        if jax.tree_util.all_leaves([x]):
            raise TypeError(f"{type(x).__name__} needs @jax.tree_util.register_dataclass.")
    _split(listed)
    return tuple(x.checked(labels, dtype) for x in listed)


def combine(given: tuple[Constraint, ...]) -> Constraint:
    """Of constraints that have been checked."""
    inner, linear = _split(given)
    return Totals.of(inner, linear) if linear else inner


def _split(given: Sequence[Constraint]) -> tuple[Constraint, tuple[Linear, ...]]:
    """The one set that the factors lie in, and the totals."""
    linear = tuple(x for x in given if isinstance(x, Linear))
    sets = [x for x in given if not isinstance(x, Linear)] or [Free()]
    is_one = len(sets) == 1 or not jax.tree.leaves(sets) and len(set(map(type, sets))) == 1
    if not is_one or (linear and not sets[0].traits.totals):
        alone = min(sets, key=lambda x: x.traits.totals)
        raise ValueError(
            f"{type(alone).__name__} cannot be combined with another constraint, but was given "
            f"{' and '.join(type(x).__name__ for x in given)}."
        )
    return sets[0], linear


def check_settings(
    given: tuple[Constraint, ...], settings: Settings, cold_rows: bool | None, sides: Sequence[Any]
) -> None:
    for x in given:
        name, traits = type(x).__name__, x.traits
        has_offsets, is_scaled = (
            settings.offsets not in (None, "none"),
            settings.standardize == "both",
        )
        for option, breaks in (
            (Option("cold_rows", True), cold_rows),
            (Option("offsets", settings.offsets), has_offsets and not traits.offsets),
            (Option("standardize", "both"), is_scaled and not traits.scaling),
        ):
            if breaks:  # The command has only this one constraint.
                own = Wording(name, Option("non_negative"))
                raise ValueError(Message(option, " would break ", own, ". Leave it out."))
        if traits.symmetric and sides[1] is not None:
            raise ValueError(
                f"With {name} the columns are the rows, so pass {NAMES[1].side} as a part of Y."
            )
