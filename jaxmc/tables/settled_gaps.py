"""The gaps that a row's given cells settle through the relations, and how closely.

Each form of a gap is an unknown of its own, so the equations are linear and which gaps they settle
depends on no guess at the values. What one round settles is given in the next.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from jaxmc.tables.enforce_relations import Equations
from jaxmc.tables.relation_forms import FACTOR, FORMS, evaluate, rounding_errors
from jaxmc.tables.schema import TableSchema

_DEPENDENT = 1e-6  # in a scaled matrix; estimated coefficients are no more exact than this


def settled_gaps(schema: TableSchema, values: NDArray, spreads: NDArray) -> tuple[NDArray, NDArray]:
    """A table with NaN in its gaps, less those that are settled, and how far rounding may have put
    each of these from the truth."""
    values, margins = values.copy(), np.zeros(values.shape)
    dummies = [x for x in schema.relations if not x.units]
    if equations := [x for x in schema.relations if x.units]:
        equations += [replace(x, units=x.coefficients) for x in dummies if not x.at_most]
    for turn in range(2):  # What one kind settles may settle more of the other.
        for relation in dummies:
            own = values[:, relation.columns]
            gaps, is_taken = np.isnan(own), (own == 1).any(axis=1, keepdims=True)
            is_last = (gaps.sum(axis=1, keepdims=True) == 1) & (not relation.at_most)
            values[:, relation.columns] = np.where(gaps & (is_taken | is_last), ~is_taken, own)
        if equations and not turn:
            system = Equations(equations, schema.modelled, spreads)
            with np.errstate(all="ignore"):  # A new row may hold what a form does not take.
                for at in system.blocks(len(values)):
                    values[at], margins[at] = _settled(system, values[at])
    return values, margins


def _settled(system: Equations, values: NDArray) -> tuple[NDArray, NDArray]:
    margins, rows = np.zeros(values.shape), np.arange(len(values))
    while len(rows := rows[np.isnan(values[rows]).any(axis=1)]):
        found, margin = _one_round(system, values[rows], margins[rows])
        is_new = np.isnan(values[rows]) & (margin < system.spreads)
        found, margin = _valid(system, found, margin)
        values[rows] = np.where(is_new, found, values[rows])
        margins[rows] = np.where(is_new, margin, margins[rows])
        rows = rows[is_new.any(axis=1)]
    return values, margins


def _one_round(system: Equations, values: NDArray, margins: NDArray) -> tuple[NDArray, NDArray]:
    """Each gap by the form that settles it most closely. Its margin is infinite if none does."""
    unknowns, matrix, wanted = _linear(system, values)
    weights, is_fixed = _solver(matrix)
    solved, options = np.einsum("rue,re->ru", weights, wanted), []
    for (j, name), own, fixed in zip(unknowns, solved.T, is_fixed.T, strict=True):
        has_two = name == "square" and system.low[j] < 0
        options.append(np.where(fixed & (not has_two), FORMS[name].inverse(own), np.nan))
    known = values.copy()
    for (j, _), option in zip(unknowns, options, strict=True):
        known[:, j] = np.where(np.isnan(known[:, j]), option, known[:, j])
    errors = np.einsum("rue,re->ur", np.abs(weights), _slack(system, known, margins))
    least = np.full(values.shape, np.inf)
    for (j, name), option, error in zip(unknowns, options, errors, strict=True):
        margin = np.where(error > 0, error / np.abs(FORMS[name].slope(option)), 0)
        is_best = np.isfinite(option) & (margin < least[:, j])
        known[is_best, j], least[is_best, j] = option[is_best], margin[is_best]
    return known, least


def _linear(system: Equations, values: NDArray) -> tuple[list[tuple[int, str]], NDArray, NDArray]:
    """The columns' forms, and for each row the equations in those of its gaps.

    An equation is left out where both of its factors are gaps, or a given term has no value.
    """
    forms = [["plain" if x == FACTOR else x for x in each.forms] for each in system.equations]
    keys = [list(zip(*pair, strict=True)) for pair in zip(system.places, forms, strict=True)]
    unknowns = sorted(set().union(*keys))
    matrix = np.zeros((len(values), len(keys), len(unknowns)))
    wanted = np.zeros(matrix.shape[:2])
    for i, (equation, at) in enumerate(zip(system.equations, system.places, strict=True)):
        terms, slopes = evaluate(equation.forms, values[:, at])
        gaps, is_factor = np.isnan(values[:, at]), np.equal(equation.forms, FACTOR)
        row = np.where(gaps, np.where(is_factor, slopes, 1), 0) * equation.coefficients
        is_open = gaps | (is_factor & gaps[:, is_factor].any(axis=1, keepdims=True))
        rest = equation.constant - np.where(is_open, 0, terms) @ equation.coefficients
        holds = np.isfinite(row).all(axis=1) & np.isfinite(rest)
        matrix[:, i, [unknowns.index(key) for key in keys[i]]] = np.where(holds[:, None], row, 0)
        wanted[:, i] = np.where(holds, rest, 0)
    return unknowns, matrix, wanted


def _solver(matrix: NDArray) -> tuple[NDArray, NDArray]:
    """[rows, unknowns, equations] that solves them, and which unknowns they leave no freedom."""
    down = np.abs(matrix).max(axis=2, keepdims=True)
    down = np.where(down > 0, down, np.inf)
    across = np.abs(matrix / down).max(axis=1, keepdims=True)
    across = np.where(across > 0, across, np.inf)
    inverse = np.linalg.pinv(scaled := matrix / down / across, rtol=_DEPENDENT)
    freedom = np.abs(inverse @ scaled - np.eye(matrix.shape[2])).max(axis=2)
    return inverse / across.mT / down.mT, freedom < _DEPENDENT


def _slack(system: Equations, values: NDArray, margins: NDArray) -> NDArray:
    """[rows, equations]: by how much each may fail, from rounding and from earlier margins."""
    found = []
    for equation, at in zip(system.equations, system.places, strict=True):
        errors = equation.slack * rounding_errors(np.nan_to_num(values[:, at]), system.units[at])
        slopes = evaluate(equation.forms, values[:, at])[1] * equation.coefficients
        found.append(
            np.sum(np.abs(slopes) * (errors + margins[:, at]), 1, where=np.isfinite(slopes))
        )
    return np.transpose(found)


def _valid(system: Equations, values: NDArray, margins: NDArray) -> tuple[NDArray, NDArray]:
    """Rounded, with margins that reach the furthest value that the column could hold.

    A guessed bound holds only against what rounding could explain.
    """
    inside = values.clip(system.low, system.high)
    is_past = system.guessed & (np.abs(inside - values) > margins + 1e-9 * system.spreads)
    found = system.rounded(np.where(is_past, values, inside))
    reach = np.minimum(np.abs(found - values), system.units / 2) + margins
    whole = np.floor(reach / system.units + 1e-6) * system.units
    return found, np.where(system.units > 0, whole, margins)
