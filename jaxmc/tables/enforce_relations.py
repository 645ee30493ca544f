"""Moves a table's fills, as little as it can, until they keep the relations among its columns."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from jaxmc.data.columns.kinds import Column
from jaxmc.tables.relation_forms import FORMS, evaluate
from jaxmc.tables.schema import Relation, TableSchema

_BLOCK = 4096  # rows at a time
_STEPS = 40  # of Newton's method; a logarithm moves by at most one in each
_RIDGE = 1e-10  # for equations that have no gap left, or that say the same


def related_columns(schema: TableSchema) -> list[int]:
    return sorted({j for relation in schema.relations for j in relation.columns})


def keep_relations(
    schema: TableSchema, values: NDArray, free: NDArray, spreads: NDArray, odds: NDArray
) -> NDArray:
    """The values with their `free` cells moved, each in proportion to its column's variance.

    Of a set of dummies, the gap that is set is that with the highest `odds`.
    """
    values, free = values.copy(), free.copy()
    for relation in schema.relations:
        if not relation.units:
            own, gaps = values[:, relation.columns], free[:, relation.columns]
            best = np.where(gaps, odds[:, relation.columns], -np.inf).argmax(axis=1)
            is_set = np.arange(own.shape[1]) == best[:, None]
            is_set &= (own >= 0.5) | (not relation.at_most)
            is_set &= ~((own == 1) & ~gaps).any(axis=1, keepdims=True)
            values[:, relation.columns] = np.where(gaps, is_set, own)
            free[:, relation.columns] = False
    if equations := [relation for relation in schema.relations if relation.units]:
        system = Equations(equations, schema.modelled, spreads)
        for at in system.blocks(len(values)):
            values[at] = system.solved(values[at], free[at])
    return values


class Equations:
    """All the equations, over the columns that are in one."""

    def __init__(
        self, equations: list[Relation], columns: Sequence[Column], spreads: NDArray
    ) -> None:
        self.equations = equations
        units = {j: unit for x in equations for j, unit in zip(x.columns, x.units, strict=True)}
        self.columns = sorted(units)
        self.places = [np.searchsorted(self.columns, x.columns) for x in equations]
        self.units = np.array([units[j] for j in self.columns])
        self.spreads = np.where(spreads > 0, spreads, 1)[self.columns]
        own = [columns[j] for j in self.columns]
        self.low, self.high = np.transpose([(0, 1) if c.levels else c.bounds for c in own])
        self.guessed = np.array([column.guessed for column in own])
        self.floors = np.full(len(own), -np.inf)  # below which a form has no value
        for equation, places in zip(equations, self.places, strict=True):
            for at, name in zip(places, equation.forms, strict=True):
                self.floors[at] = max(self.floors[at], FORMS[name].least)

    def blocks(self, rows: int) -> list[tuple[slice, list[int]]]:
        return [(slice(start, start + _BLOCK), self.columns) for start in range(0, rows, _BLOCK)]

    def solved(self, values: NDArray, free: NDArray) -> NDArray:
        """One cell of each row is made valid at a time, and the others make up for that.

        First comes one that is past a bound, and then the one whose rounding moves the equations
        most, so that finer ones can make up for it.
        """
        values, free = self._above_floors(values, free), free.copy()
        while len(rows := np.flatnonzero(free.any(axis=1))):
            found = values[rows] = self._projected(values[rows], free[rows])
            is_outside = (found < self.low) | (found > self.high)
            slopes = np.abs(self._at(found, free[rows])[1]).sum(axis=1)
            urgency = np.where(is_outside, np.inf, slopes * self.units / self.spreads)
            first = np.where(free[rows], urgency, -1).argmax(axis=1)
            valid = self.rounded(found.clip(self.low, self.high))
            values[rows, first] = valid[np.arange(len(rows)), first]
            free[rows, first] = False
        return values

    def rounded(self, values: NDArray) -> NDArray:
        """As each column is."""
        scale = np.rint(1 / np.where(self.units, self.units, 1))
        rounded = np.rint(values * scale) / scale
        return np.where((self.units > 0) & (rounded > self.floors), rounded, values)

    def _above_floors(self, values: NDArray, free: NDArray) -> NDArray:
        return np.where(free, np.maximum(values, self.floors + 1e-6 * self.spreads), values)

    def _projected(self, values: NDArray, free: NDArray) -> NDArray:
        rows, has_floor = np.arange(len(values)), np.isfinite(self.floors)
        for _ in range(_STEPS):
            errors, slopes = self._at(now := values[rows], free[rows])
            gram = slopes @ slopes.mT + _RIDGE * np.eye(len(self.equations))
            pulls = np.linalg.solve(gram, errors[..., None])
            step = -self.spreads * np.sum(slopes * pulls, axis=1)
            room = np.where(has_floor, now - self.floors, 1)
            step = np.where(has_floor, room * np.expm1(np.clip(step / room, -1, 1)), step)
            values[rows] += step
            rows = rows[(np.abs(step) > 1e-12 * (np.abs(now) + self.spreads)).any(axis=1)]
            if not len(rows):
                break
        return values

    def _at(self, values: NDArray, free: NDArray) -> tuple[NDArray, NDArray]:
        """The equations' errors, and their slopes in the free cells, scaled to a length of one."""
        errors = np.tile([-equation.constant for equation in self.equations], (len(values), 1))
        slopes = np.zeros((*errors.shape, len(self.columns)))
        with np.errstate(all="ignore"):  # A new row may hold what a form does not take.
            for i, (equation, at) in enumerate(zip(self.equations, self.places, strict=True)):
                terms, rates = evaluate(equation.forms, values[:, at])
                errors[:, i] += terms @ equation.coefficients
                slopes[:, i, at] = rates * equation.coefficients
            slopes = np.where(free[:, None], slopes * self.spreads, 0)
            lengths = np.linalg.norm(slopes, axis=2)
            holds = np.isfinite(errors) & (lengths > 0)
            slopes = np.where(holds[..., None], slopes / lengths[..., None], 0)
            return np.where(holds, errors / lengths, 0), slopes
