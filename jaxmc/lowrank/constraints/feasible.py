"""Constraints as the solvers take them: merged, and in the scaled units."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.constraints import PSD, Constraint, Linear, NonNegative
from jaxmc.linalg.dense import dot, ratio, squared_norm
from jaxmc.linalg.units import Units


class Totals(NamedTuple):
    """own · otherᵀ · C = B, where `own` is the factor of the lines that have these totals."""

    C: Array  # others c
    B: Array  # lines c, zero where it is free
    known: Array  # lines c: ones, and zeros where B is free

    def residual(self, own: Array, other: Array) -> Array:
        return self.known * (dot(own, dot(other.T, self.C)) - self.B)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Constraints:
    rows: Totals | None = None
    cols: Totals | None = None
    diagonal: Array | None = None  # n, NaN where it is free
    non_negative: bool = field(default=False, metadata={"static": True})
    symmetric: bool = field(default=False, metadata={"static": True})
    all_known: bool = field(default=False, metadata={"static": True})  # no total is free

    def __bool__(self) -> bool:
        return self.non_negative or self.symmetric or self.has_totals

    @property
    def has_totals(self) -> bool:
        return self.rows is not None or self.cols is not None

    @property
    def mirrored(self) -> "Constraints":
        return replace(self, rows=self.cols, cols=self.rows)

    def residuals(self, left: Array, right: Array) -> tuple[Array | None, Array | None]:
        """By how much left · rightᵀ misses the totals of the rows, and those of the columns."""
        return (
            self.rows and self.rows.residual(left, right),
            self.cols and self.cols.residual(right, left),
        )

    def penalty(self, left: Array, right: Array) -> Array:
        squares = map(squared_norm, jax.tree.leaves(self.residuals(left, right)))
        return sum(squares, jnp.zeros((), left.dtype))

    def on_diagonal(self, U: Array) -> Array:
        """The nearest U for which UUᵀ has the diagonal. A row of zeros takes the first axis."""
        if self.diagonal is None:
            return U
        free = jnp.isnan(self.diagonal)
        direction = U.at[:, 0].add(~U.any(axis=1))
        direction /= jnp.linalg.norm(direction, axis=1, keepdims=True)
        length = jnp.sqrt(jnp.where(free, 1, self.diagonal))
        return jnp.where(free[:, None], U, length[:, None] * direction)


def merge(
    given: tuple[Constraint, ...], shape: tuple[int, int], units: Units, all_known: bool
) -> Constraints:
    """From constraints that `check_constraints` has passed."""
    diagonals = [x.diagonal for x in given if isinstance(x, PSD) and x.diagonal is not None]
    return Constraints(
        _totals(given, 1, shape[0], units),
        _totals(given, 0, shape[1], units),
        diagonal=jnp.broadcast_to(diagonals[0], shape[:1]) if diagonals else None,
        non_negative=any(isinstance(x, NonNegative) for x in given),
        symmetric=any(isinstance(x, PSD) for x in given),
        all_known=all_known,
    )


def _totals(given: tuple[Constraint, ...], axis: int, lines: int, units: Units) -> Totals | None:
    """The columns of C come out with length one."""
    linear = [x for x in given if isinstance(x, Linear) and x.axis == axis]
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
    return Totals(ratio(C, size), known * ratio(B, size), known.astype(C.dtype))
