"""Totals as the solver takes them: merged, and in the scaled units."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.linalg.dense import dot, ratio, squared_norm
from jaxmc.linalg.units import Units
from jaxmc.lowrank.constraints.base import Constraint
from jaxmc.lowrank.constraints.linear.constraint import Linear
from jaxmc.lowrank.constraints.nonnegative.constraint import NonNegative
from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.problem import Problem


class AxisTotals(NamedTuple):
    """own · otherᵀ · C = B, where `own` is the factor of the lines that have these totals."""

    C: Array  # others c
    B: Array  # lines c, zero where it is free
    known: Array  # lines c: ones, and zeros where B is free

    def residual(self, own: Array, other: Array) -> Array:
        return self.known * (dot(own, dot(other.T, self.C)) - self.B)


@dataclass(frozen=True)
class TotalsFields(Constraint):
    """What `Totals` holds, for the modules that it is built on."""

    inner: Constraint  # `Free` or `NonNegative`
    given: tuple[Linear, ...]  # until it is scaled
    all_known: bool = field(metadata={"static": True})  # no total is free
    axes: tuple[AxisTotals | None, AxisTotals | None] = None, None  # once it is scaled

    @property
    def non_negative(self) -> bool:
        return isinstance(self.inner, NonNegative)

    def residuals(self, factors: Factors) -> tuple[Array | None, Array | None]:
        """By how much they miss the totals of the rows, and those of the columns."""
        (left, right), (rows, cols) = factors.stacked(), self.axes
        return rows and rows.residual(left, right), cols and cols.residual(right, left)

    def penalty(self, factors: Factors) -> Array:
        squares = map(squared_norm, jax.tree.leaves(self.residuals(factors)))
        return sum(squares, jnp.zeros((), factors.U.dtype))


def totals_of(problem: Problem) -> TotalsFields:
    assert isinstance(problem.constraint, TotalsFields)
    return problem.constraint


def scaled_totals(
    given: tuple[Linear, ...], axis: int, lines: int, units: Units
) -> AxisTotals | None:
    """The columns of C come out with length one."""
    linear = [x for x in given if x.axis == axis]
    if not linear:
        return None
    C = jnp.hstack([x.C for x in linear])
    B = jnp.hstack(
        [jnp.broadcast_to(x.B if axis else x.B.T, (lines, x.C.shape[1])) for x in linear]
    )
    known, centre, scale = ~jnp.isnan(B), units.centre[:, None], units.scale[:, None]
    B = jnp.where(known, B, 0)
    if axis:
        C, B = scale * C, B - jnp.sum(centre * C, axis=0)
    else:
        B = (B - centre * C.sum(axis=0)) / scale
    size = jnp.linalg.norm(C, axis=0)
    return AxisTotals(ratio(C, size), known * ratio(B, size), known.astype(C.dtype))
