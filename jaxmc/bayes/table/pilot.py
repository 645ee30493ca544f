"""A table's short first run on nine tenths of its cells. It chooses between straight and curved
maps, measures the error, and checks the width of the intervals."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from jaxmc.bayes.chains.jobs import Chain
from jaxmc.bayes.inputs import SampleData
from jaxmc.bayes.links import NODES, WILD, Links
from jaxmc.bayes.posterior.fields import HeldOut
from jaxmc.bayes.table.mapped import MappedTable
from jaxmc.data.triplets import Triplets, select
from jaxmc.runtime.array_types import leaf

WATCHED = 2048  # latent cells
_LEAST = 20  # held-out cells; fewer would say nothing
_HELD_OUT = 10  # one cell in this many
_SURE = 3.5  # standard errors by which errors must be smaller than expected, to narrow intervals
_MOST_SCORE = 2.5  # where a curved value is cut off, so that no single cell decides
# Errors in standard deviations are what users measure, so they count thrice beside curved ones.
_STRAIGHT_POWER = 3


class HeldOutCells(NamedTuple):
    """The cells that are held out, and the latent cells behind them, padded to WATCHED."""

    held: Triplets
    watched: tuple[NDArray, NDArray]


def hold_out(
    given: Triplets, table: MappedTable, spared: list[int], in_order: NDArray | None
) -> HeldOutCells | None:
    """The chains do not fill the `spared` columns. `in_order` lists the rows of a table with
    effects, series by series."""
    links, rng = table.links, np.random.default_rng(0)
    standard = links.standard(given.values, given.cols)
    usable = (links.scale[given.cols] != 0) & (np.abs(standard) < 4 * WILD)
    usable &= ~np.isin(given.cols, spared) & ~table.outliers[given.rows, given.cols]
    usable &= True if given.weights is None else given.weights > 0
    order = rng.permutation(np.flatnonzero(usable))
    if in_order is not None:
        order = order[np.argsort(_like_the_gaps(given, in_order, rng)[order], kind="stable")]
    order = order[: usable.sum() // _HELD_OUT]
    widths = np.maximum(links.levels, 1)[given.cols[order]]
    fits = np.cumsum(widths) <= WATCHED
    if fits.sum() < _LEAST:
        return None
    held, widths = select(given, order[fits]), widths[fits]
    cols = np.repeat(links.first[held.cols] - np.cumsum(widths) + widths, widths)
    cells = np.repeat(held.rows, widths), cols + np.arange(len(cols))
    rows, cols = (np.resize(x, WATCHED).astype(np.int32) for x in cells)
    return HeldOutCells(held, (rows, cols))


def _like_the_gaps(given: Triplets, in_order: NDArray, rng: np.random.Generator) -> NDArray:
    """When to hold out each entry. First come runs and whole rows where the gaps would lie if they
    were moved along, since a single cell says little about a gap of three days."""
    (n, m), places = given.shape, np.argsort(in_order)[given.rows]
    gaps = np.ones((m + 1, n), bool)  # The last line is for the rows with no value.
    gaps[given.cols, places] = False
    gaps[m] = gaps[:m].sum(axis=0) >= np.count_nonzero(gaps[:m].any(axis=1))
    gaps = np.roll(gaps, rng.integers(n // 4, n // 2 + 1), axis=1)
    runs = np.cumsum(np.diff(gaps.ravel(), prepend=False)).reshape(gaps.shape)
    turns = np.where(gaps, rng.random(runs.max() + 1)[runs], 1)
    return turns[np.where(gaps[m, places], m, given.cols), places]


def hiding(table: MappedTable, trial: HeldOutCells) -> MappedTable:
    """Its clusters are proposed by their prior, since others would blur the choice of maps."""
    model, weights = table.model, np.array(table.model.cells.weights)
    weights[trial.watched] = 0
    cells = model.cells._replace(weights=leaf(weights))
    return table._replace(model=replace(model, cells=cells, guidance=0 * model.guidance))


def guesses(trial: HeldOutCells, links: Links, chain: Chain, sweeps: int) -> NDArray:
    """For each held-out cell, from the second half of the run."""
    cols, trace = trial.held.cols, np.asarray(chain.trace, np.float64)[sweeps // 2 : sweeps]
    widths = np.maximum(links.levels, 1)[cols]
    first, noise = np.cumsum(widths) - widths, np.asarray(chain.state.cols.noise.values)
    spread = noise[links.first[cols]] ** -0.5
    values = np.mean(
        [links.values(trace[:, first] + z * spread, cols) for z in NODES[1::3]], (0, 1)
    )
    means = trace.mean(axis=0)
    for i in np.flatnonzero(links.levels[cols]):
        values[i] = means[first[i] : first[i] + widths[i]].argmax()
    return values


def best(trial: HeldOutCells, straight: Links, curved: Links, found: list[NDArray]) -> int:
    """Errors count both in standard deviations and on the curved scale, which heavy tails need."""
    held, losses = trial.held, np.ones(len(found))
    numbers = straight.levels[held.cols] == 0
    cols, table = held.cols[numbers], np.array([held.values, *found])[:, numbers]
    scores = np.empty_like(table)
    for j in np.unique(cols):
        limits = curved.limits(table[:, cols == j], j) if curved.scale[j] else (0, 0)
        scores[:, cols == j] = np.mean(np.clip(limits, -_MOST_SCORE, _MOST_SCORE), axis=0)
    for (truth, *guessed), power in (straight.standard(table, cols), _STRAIGHT_POWER), (scores, 1):
        losses *= (np.sum((guessed - truth) ** 2, axis=1) + 1e-12) ** power
    return int(np.nan_to_num(losses, nan=np.inf).argmin())


def narrowing(trial: HeldOutCells, table: MappedTable, chain: Chain, sweeps: int) -> float:
    """The factor by which 90% intervals for continuous columns were clearly too wide, or one.

    That happens where the data is smoother than the prior expects, as spectra are. A short run
    understates the spread, so it is no evidence for widening them.
    """
    cells, count = table.model.cells, np.maximum(table.links.levels, 1)[trial.held.cols].sum()
    rows, cols = (x[:count] for x in trial.watched)
    exact = (cells.low[rows, cols] == cells.high[rows, cols]) & ~cells.is_level[cols]
    if exact.sum() < 5 * _LEAST:
        return 1.0
    trace = np.asarray(chain.trace, np.float64)[sweeps // 2 : sweeps, :count]
    row_noise, col_noise = (np.asarray(side.noise.values) for side in chain.state[:2])
    noise = 1 / (row_noise[rows] * col_noise[cols] * cells.weights[rows, cols])
    scores = (cells.low[rows, cols] - trace.mean(axis=0)) / np.sqrt(trace.var(axis=0) + noise)
    return narrowing_for(np.abs(scores[exact]))


def narrowing_for(sizes: NDArray) -> float:
    """From the absolute values of scores that should be standard normal. Their mean must be far
    too small, and the narrowed intervals still hold a standard error more than their share."""
    mean, root = (2 / np.pi) ** 0.5, len(sizes) ** 0.5
    levels = 0.9 + np.array([1, 2]) * 0.3 / root
    factor, at_most = np.quantile(sizes, levels) / ndtri(0.95)
    is_clear = np.minimum(sizes, _MOST_SCORE).mean() < mean - _SURE * (1 - mean**2) ** 0.5 / root
    return float(factor) if is_clear and at_most < 1 else 1.0


def report(
    trial: HeldOutCells, source: SampleData, links: Links, guessed: NDArray, narrowing: float
) -> HeldOut:
    given, held, m = source.entries, trial.held, source.entries.shape[1]
    named = np.zeros(m, bool)
    if source.schema is not None:
        named = np.array(
            [column.kind in ("category", "boolean") for column in source.schema.modelled]
        )
    baseline = links.centre.copy()
    for j in np.flatnonzero(named):
        baseline[j] = np.bincount(given.values[given.cols == j].astype(int), minlength=1).argmax()
    is_named = named[held.cols]

    def rmse(values: NDArray) -> float:
        errors = (values - held.values) / links.scale[held.cols]
        return _mean(errors[~is_named] ** 2) ** 0.5

    def missed(values: NDArray) -> float:
        return _mean((np.round(values) != held.values)[is_named])

    plain = baseline[held.cols]
    return HeldOut(
        rmse(guessed), rmse(plain), missed(guessed), missed(plain), len(held.rows), narrowing
    )


def _mean(values: NDArray) -> float:
    return float(np.mean(values)) if len(values) else np.nan
