"""Makes a table's fills, or a draw of them, keep its rules."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from jaxmc.tables.schema import Rule

Chances = Callable[[int], NDArray | None]
"""The model's [rows, levels] for a column, or None if it holds numbers."""


def keep_rules(
    rules: Sequence[Rule],
    values: NDArray,
    known: NDArray,
    chances: Chances,
    rng: np.random.Generator | None,
) -> tuple[NDArray, NDArray]:
    """The values, and which of them can no longer change.

    `known` has the cells that cannot change, and NaN elsewhere. A gate that is a gap takes a level
    that suits those, and is known from then on.
    """
    values, known = np.where(np.isfinite(known), known, values), known.copy()
    implied = [rule for rule in rules if rule.value is not None]

    def imply(some: Sequence[Rule]) -> None:
        for rule in some:
            rows = rule.holds_at(known[:, rule.gate]) & np.isnan(known[:, rule.column])
            values[rows, rule.column] = known[rows, rule.column] = rule.value

    imply(implied)
    for gate in dict.fromkeys(rule.gate for rule in rules):
        own = [rule for rule in rules if rule.gate == gate]
        if len(rows := np.flatnonzero(np.isnan(known[:, gate]))):
            values[rows, gate] = _suitable(own, values, known, rows, chances, rng)
            known[rows, gate] = values[rows, gate]
            imply([rule for rule in own if rule.value is not None])
    for rule in implied:
        if rule.otherwise is not None:
            rows = np.isnan(known[:, rule.column]) & (values[:, rule.column] == rule.value)
            values[rows, rule.column] = rule.otherwise
    return values, ~np.isnan(known)


def emptied(rules: Sequence[Rule], values: NDArray, is_gap: NDArray) -> NDArray:
    """With NaN in the gaps where a column does not apply, or one that it depends on does not."""
    values, count = values.copy(), -1
    while count < (count := np.isnan(values).sum()):
        for rule in rules:
            if rule.value is None:
                rows = rule.holds_at(gate := values[:, rule.gate]) | np.isnan(gate)
                values[rows & is_gap[:, rule.column], rule.column] = np.nan
    return values


def _suitable(
    rules: list[Rule],
    values: NDArray,
    known: NDArray,
    rows: NDArray,
    chances: Chances,
    rng: np.random.Generator | None,
) -> NDArray:
    """The gate's levels in these rows, weighed by the columns that depend on it.

    The model does not know that a gap says something. A drawn level stays as often as it can.
    """
    gate = rules[0].gate
    now = values[rows, gate]
    levels, counts = np.unique(np.append(values[:, gate], rules[0].levels), return_counts=True)
    prior = chances(gate) if any(rule.value is None for rule in rules) else None
    if prior is not None:
        levels, prior = np.arange(prior.shape[1]), prior[rows] + 1e-6
    else:
        prior = counts / counts.sum() + (rng is None) * (levels == now[:, None])
    weights = np.min([_likelihood(rule, known[rows, rule.column], levels) for rule in rules], 0)
    is_now = levels == now[:, None]
    prior, weighed = (x / x.sum(axis=-1, keepdims=True) for x in (prior, prior * (weights + 1e-12)))
    if rng is None:
        stays, others = np.ptp(weights, axis=1) == 0, weighed
    else:
        stays = rng.random(len(rows)) < np.sum(is_now * weighed / prior, axis=1)
        others = np.maximum(weighed - prior, 0) / rng.exponential(size=weighed.shape)
    return np.where(stays, now, levels[others.argmax(axis=1)])


def _likelihood(rule: Rule, cells: NDArray, levels: NDArray) -> NDArray:
    """[rows, levels]: of the column's cells under each level of the gate, with a largest of one."""
    is_ruled, is_gap = rule.holds_at(levels), np.isnan(cells)[:, None]
    if rule.value is None:
        rates = np.where(is_ruled, *rule.gap_rates[::-1])
        found = np.where(is_gap, rates, 1 - rates)
        return found / np.maximum(found.max(axis=1, keepdims=True), 1e-12)
    is_implied = (cells == rule.value)[:, None]
    return 1.0 * (is_gap | np.where(is_ruled, is_implied, ~is_implied | (rule.otherwise is None)))
