"""Rows with Y and few entries or none: a regression on Y says what to expect of their factors.

Held-out entries never fall in an empty row, so the best λ for them can leave such rows at zero.
"""

import math
from dataclasses import replace

import jax
import numpy as np
from numpy.typing import NDArray

from jaxmc.answers.ranking import in_label_order
from jaxmc.data.triplets import Triplets, select, sort_entries, with_weight
from jaxmc.lowrank.inputs import FitData
from jaxmc.lowrank.model.fold_in import NewLines
from jaxmc.lowrank.model.model import Model, with_lines_of
from jaxmc.lowrank.model.new_rows import (
    expected_lines,
    has_side,
    mirrored,
    row_entries,
    scaled,
    solve_rows,
)
from jaxmc.lowrank.model.records import RowPrior
from jaxmc.lowrank.side_term import Side
from jaxmc.runtime.array_types import Either

_SAMPLE = 10_000  # rows for the regression, or ten for each column of Y if that is more
_CHECKED = 200_000  # entries
_LEAST_KEPT = 0.05  # a factor that is shrunk further than this is not scaled back up in full
_RIDGES = np.logspace(-6, 2, 17)  # in units of the largest eigenvalue
# A warning is due if Y tells this share of the rows' variation, and the fit misses so much of it.
_TELLING, _MISSED = 0.1, 0.5


def with_priors(model: Model, data: FitData) -> Model:
    """With a regression for each axis that has side information, and with its thinly observed
    lines solved again under that."""
    for axis in 1, 0:
        if (side := data.sides[axis]) is None:
            continue
        if (found := _thin_rows(*_as_rows(model, data, axis), side)) is not None:
            prior, solved = found
            axes = list(model.axes)
            axes[axis] = axes[axis]._replace(prior=prior)
            model = with_lines_of(replace(model, axes=tuple(axes)), axis, prior.rows, solved)
    return model


def uninformed(model: Model, data: FitData, axis: int) -> NDArray:
    """The lines with side information and no entries, if the fit leaves them without most of what
    it says."""
    side = data.sides[axis]
    return np.arange(0) if side is None else _uninformed(*_as_rows(model, data, axis), side)


def _as_rows(model: Model, data: FitData, axis: int) -> tuple[Model, Triplets]:
    """The model and the entries of A or, for the columns, of the scaled Aᵀ."""
    given = with_weight(data.triplets())
    if not axis:
        return model, given
    values, labels = scaled(model.units, given.values, given.cols), given.row_labels
    turned = Triplets(
        given.cols, given.rows, np.asarray(values), given.weights, given.col_labels, labels
    )
    return mirrored(model), sort_entries(turned)


def _thin_rows(model: Model, entries: Triplets, side: Side) -> tuple[RowPrior, Either] | None:
    """The regression, and the thinly observed rows under it."""
    counts = _counts(entries)
    if (prior := _regress(model, entries, side)) is None:
        return None
    # Rows of a usual length are the ones that the settings were chosen for, so they stay.
    usual = int(np.median(counts[counts > 0]))
    few = min(max(usual // 2, 2), usual - 1, model.rank + 1) if model.unobserved is None else 0
    thin = np.asarray(has_side(side)) & (counts <= few)
    rows, own = np.flatnonzero(thin), select(entries, thin[entries.rows])
    prior = prior._replace(
        few=np.int32(few), rows=rows.astype(np.int32), solved=_lines(model)[rows]
    )
    prior = jax.device_put(prior)
    model = replace(model, axes=(model.axes[0]._replace(prior=prior), model.axes[1]))
    lines = row_entries(model, len(rows), np.searchsorted(rows, own.rows), own.cols, own)
    return prior, solve_rows(model, model.V, model.col_offsets, lines, _at(side, rows))


def _uninformed(model: Model, entries: Triplets, side: Side) -> NDArray:
    cold = np.flatnonzero(has_side(side) & (_counts(entries) == 0))
    if not len(cold) or float(model.lam) == 0:
        return cold
    if model.unobserved is not None or (prior := _regress(model, entries, side)) is None:
        return cold[:0]
    lines, expected = _lines(model), expected_lines(prior, _at(side, cold))
    missed, told, total = (
        np.mean(x**2, axis=0) @ _mean_squares(model, entries)
        for x in (expected - lines[cold], expected - prior.intercept, lines - prior.intercept)
    )
    return cold if missed > _MISSED * told and told > _TELLING * total else cold[:0]


def _counts(entries: Triplets) -> NDArray:
    starts = np.arange(entries.shape[0] + 1, dtype=entries.rows.dtype)
    return np.diff(np.searchsorted(entries.rows, starts))


def _lines(model: Model) -> NDArray:
    return np.column_stack([model.U, model.row_offsets])


def _at(side: Side, rows: NDArray) -> Side:
    return jax.tree.map(lambda x: np.asarray(x)[rows], side)


def _mean_squares(model: Model, entries: Triplets) -> NDArray:
    """Of each regressor of a row, over the entries."""
    totals = np.bincount(entries.cols, entries.weights, entries.shape[1])
    squares = np.average(np.asarray(model.V, np.float64) ** 2, axis=0, weights=totals)
    return np.append(squares, model.description.offsets == "both")


def _regress(model: Model, entries: Triplets, side: Side) -> RowPrior | None:
    """None if too few rows have both entries and Y."""
    totals = np.bincount(entries.rows, entries.weights, entries.shape[0])
    rows = in_label_order(entries.row_labels)
    rows = rows[(has_side(side) & (totals > 0))[rows]]
    if len(rows) < 3:
        return None
    wanted = max(_SAMPLE, 10 * side.values.shape[1])
    rows = rows[:: math.ceil(len(rows) / wanted)]
    some, totals, lines = _at(side, rows), totals[rows], _lines(model)[rows]
    weights = totals / (totals + np.average(totals, weights=totals))

    def regression(targets: NDArray) -> RowPrior:
        return RowPrior(*(x.astype(model.U.dtype) for x in _ridge(some, targets, weights)))

    if model.unobserved is not None:
        return regression(lines)
    # The penalties have shrunk each row already, and the regression must not inherit that. The
    # correction is rough under a large λ, so the entries decide whether it helps.
    origin = _without_entries(model, some)
    kept = _share_kept(model, totals, _mean_squares(model, entries))
    restored = origin + (lines - origin) / np.maximum(kept, _LEAST_KEPT)
    own = select(entries, np.flatnonzero(np.isin(entries.rows, rows))[:_CHECKED])
    priors = map(regression, (restored, lines))
    return min(priors, key=lambda prior: _misfit(model, prior, own, side))


def _misfit(model: Model, prior: RowPrior, entries: Triplets, side: Side) -> float:
    """Of these entries, if their rows were known only by Y."""
    rows, places = np.unique(entries.rows, return_inverse=True)
    lines, cols = expected_lines(prior, _at(side, rows))[places], entries.cols
    V, offsets, centre, scale = map(np.asarray, (model.V, model.col_offsets, *model.units))
    fitted = np.einsum("ek,ek->e", lines[:, :-1], V[cols]) + lines[:, -1] + offsets[cols]
    errors = fitted - (entries.values - centre[cols]) / np.where(scale > 0, scale, np.inf)[cols]
    return float(np.average(errors**2, weights=entries.weights))


def _without_entries(model: Model, side: Side) -> Either | float:
    """Where the fit would put these rows from their Y alone."""
    if float(model.lam) == 0:
        return 0.0
    none = np.zeros(0, np.int32)
    lines = NewLines(len(side.values), none, none, np.zeros(0), None)
    return solve_rows(model, model.V, model.col_offsets, lines, side)


def _share_kept(model: Model, totals: NDArray, squares: NDArray) -> NDArray:
    """The diagonal of (Gram + penalty)⁻¹ Gram for each row, from its total weight.

    This is its expectation over random columns, in which what the entries leave open of the other
    directions acts as noise. So a row with one entry keeps little, however small the penalty.
    """
    assert model.side is not None
    side = float(model.lam) * np.sum(np.asarray(model.side.B, np.float64) ** 2, axis=1)
    penalty = np.append(float(model.gamma) / 2 + side, float(model.shrinkage))
    curvature = np.outer(totals, squares)
    kept = np.ones_like(curvature)
    for _ in range(20):
        noise = 1 + (1 - kept) @ (squares / penalty)
        kept = curvature / (curvature + penalty * noise[:, None])
    return kept


def _ridge(side: Side, targets: NDArray, weights: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Y's means, the slopes and the intercept. Each target has the best ridge by leave-one-out."""
    present = np.ones(side.values.shape, bool) if side.present is None else side.present
    share, root = weights / weights.sum(), np.sqrt(weights)[:, None]
    mean = share @ side.values / np.maximum(share @ present, 1e-300)
    X, intercept = (side.values - mean) * present, share @ targets
    spread = np.sqrt(share @ X**2)
    spread = np.where(spread > 4 * np.finfo(side.values.dtype).eps * np.abs(mean), spread, np.inf)
    left, values, right = np.linalg.svd(root * X / spread, full_matrices=False)
    z, ridges = root * (targets - intercept), _RIDGES * (values[0] ** 2 or 1)
    projected, leverages = left.T @ z, left**2

    def error(ridge: float) -> NDArray:
        fitted = values**2 / (values**2 + ridge)
        residual = z - left @ (fitted[:, None] * projected)
        return (1 - share - leverages @ fitted) ** -2 @ residual**2

    best = ridges[np.argmin([error(ridge) for ridge in ridges], axis=0)]
    slopes = right.T @ (projected * values[:, None] / (values[:, None] ** 2 + best))
    return mean, slopes / spread[:, None], intercept
