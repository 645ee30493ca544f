"""Where the chains of either model start: a short fit, and the state that follows from it."""

from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxmc.answers.base import Answers
from jaxmc.answers.positions import match_start
from jaxmc.bayes.chains.soft_impute import Fit, soft_imputer
from jaxmc.bayes.conditionals.features import MEAN_SHRINKAGE, Features
from jaxmc.bayes.conditionals.mixture import Mixture
from jaxmc.bayes.conditionals.noise import NoisePrecisions
from jaxmc.bayes.conditionals.prior import Prior
from jaxmc.bayes.conditionals.variates import Precision
from jaxmc.bayes.conditionals.vectors import AxisState, product
from jaxmc.data.triplets import Triplets, select, with_weight
from jaxmc.lowrank.inputs import FitData
from jaxmc.lowrank.run import Controls, run_fit
from jaxmc.lowrank.settings import DEFAULT_SHRINKAGE, Settings
from jaxmc.lowrank.solvers.admm import ADMM
from jaxmc.observed import from_checked
from jaxmc.runtime.array_types import leaf

ITERATIONS = 60
PENALTY = 0.2  # of the γ that would shrink pure noise to zero
MOST_HELD_OUT = 3000
_FEWEST_ENTRIES = 20  # to fit to; with fewer the chains start at zero
_MANY_ENTRIES, _FEW_ITERATIONS = 5e4, 8  # so many entries settle in so few iterations
_SHARES = 8.0 ** -np.arange(5)  # of PENALTY, in turn: from noisy data down to float32's rounding
_MEAN_TO_SPREAD = 1.25  # a normal's spread over its mean absolute value, which outliers move less
_WORSE = 1.05  # an error this much above the last is no chance, so the last fit is kept
_NOISY = 0.5  # standard deviations of error, at which the chains mix well from any fit
_PROGRESS = 0.8  # of the last error, which a fit must beat for a lower γ to be worth trying
LEAST_VARIANCE = 1e-5  # of the noise; a start that is surer than that cannot move
_FIRST_SHRINKAGE = 100.0  # features start with about a hundredth of a line's variance
_FIRST_POOLING, _FIRST_DOF = 11.0, 8  # from the middle of the values that they can take


class Start(NamedTuple):
    rows: NDArray  # the factors, and last the offset
    cols: NDArray
    variance: float  # of the noise
    weight: float = 1.0  # of a typical entry
    prior_variance: float | None = None  # the scale of the priors, if it is not `variance`


def fitted_start(given: Triplets, rank: int, dtype: np.dtype, on_host: bool) -> Start:
    """From entries in standard units. It shapes the priors, so no seed has a part in it.

    Nearly noiseless data mixes slowly unless it starts near its fit. So while the error on a few
    held-out entries is small and keeps falling, γ is lowered.
    """
    (n, m), rng = given.shape, np.random.default_rng(0)
    best = Start(np.zeros((n, rank + 1)), np.zeros((m, rank + 1)), 1.0)
    given = with_weight(given)
    if (count := len(given.rows)) < _FEWEST_ENTRIES:
        return best
    is_held = np.zeros(count, bool)
    is_held[rng.choice(count, min(count // 16, MOST_HELD_OUT), replace=False)] = True
    held, kept = select(given, is_held), select(given, ~is_held)
    weights = np.ones(1) if given.weights is None else given.weights.astype(np.float64)
    gamma = PENALTY * 2 * (count * np.mean(weights**2)) ** 0.5 * (n**-0.5 + m**-0.5)
    iterations = ITERATIONS if count < _MANY_ENTRIES else _FEW_ITERATIONS
    fit = soft_imputer(kept, iterations) if on_host else _admm(kept, iterations, dtype)
    least = np.inf
    for share in _SHARES:
        shrinkage = DEFAULT_SHRINKAGE * share**2 * weights.mean()
        rows, cols = fit(Settings(rank, 0.0, gamma * share, "both", "none", shrinkage))
        fitted = np.einsum("ek,ek->e", *product(rows[held.rows], cols[held.cols]))
        error = _MEAN_TO_SPREAD * float(np.mean(np.abs(fitted - held.values)))
        if not error < _WORSE * least:
            break
        best = Start(rows, cols, min(error**2 / 2, share**2) * weights.mean())
        if error > _NOISY or error > _PROGRESS * least:
            break
        least = error
    return best


def _admm(given: Triplets, iterations: int, dtype: np.dtype) -> Fit:
    data = FitData(from_checked(given, dtype))

    def fit(settings: Settings) -> tuple[NDArray, NDArray]:
        model = run_fit(data, settings, Controls(ADMM(), iterations, tol=1e-3), None)
        U, V, rows, cols, centre = map(np.asarray, (*model.factors, model.units.centre))
        return np.column_stack([U, rows]), np.column_stack([V, cols + centre])

    return fit


def product_start(left: NDArray, right: NDArray, given: Triplets, rank: int) -> Start:
    """From the best approximation of left · rightᵀ, in standard units, at this rank."""
    offsets = right @ left.mean(axis=0)
    (Q, R), (P, S) = np.linalg.qr(left - left.mean(axis=0)), np.linalg.qr(right)
    first, values, second = np.linalg.svd(R @ S.T, full_matrices=False)
    more = (0, 0), (0, rank + 1 - len(values[:rank]))
    root = np.sqrt(values[:rank])
    rows, cols = np.pad(Q @ first[:, :rank] * root, more), np.pad(P @ second[:rank].T * root, more)
    cols[:, -1] = offsets
    some = select(given, np.arange(0, len(given.rows), 1 + len(given.rows) // MOST_HELD_OUT))
    errors = np.einsum("ek,ek->e", *product(rows[some.rows], cols[some.cols])) - some.values
    return Start(rows, cols, float(np.sum(errors**2) / max(len(errors), 1)))


def first_axes(
    start: Start, features: tuple[Features, Features], clusters: int, rng: np.random.Generator
) -> tuple[AxisState, AxisState]:
    (rows, cols, variance, weight, of_prior), features = start, jax.device_get(features)
    # The priors expect both sides' factors to be of about the same size.
    gauge = np.append(np.full(rows.shape[1] - 1, (len(rows) / len(cols)) ** 0.25), 1)
    variance = max(variance, LEAST_VARIANCE)
    scatter = min(max(of_prior or variance, LEAST_VARIANCE) / weight, 1.0)
    first = _lines(rows * gauge, features[0], 1.0, scatter, clusters, rng)
    return first, _lines(cols / gauge, features[1], variance, scatter, 0, rng)


def nearest(points: NDArray, picked: NDArray) -> NDArray:
    """For each point, which of the picked ones is nearest."""
    nearness = points @ points[picked].T - np.sum(points[picked] ** 2, axis=1) / 2
    return np.argmax(nearness, axis=1).astype(np.int32)


def typical_weight(weights: NDArray | None) -> float:
    return 1.0 if weights is None or not weights.any() else float(weights[weights > 0].mean())


def places_in(init: Answers, given: Triplets) -> tuple[NDArray, NDArray]:
    """Of the rows and of the columns, in an earlier result. They are matched by label."""
    about = init.description
    rows = match_start(given.row_labels, about.row_labels, "row")
    return rows, match_start(given.col_labels, about.col_labels, "column")


def _lines(
    X: NDArray,
    features: Features,
    variance: float,
    scatter: float,
    clusters: int,
    rng: np.random.Generator,
) -> AxisState:
    """The precisions are placeholders, since a sweep draws them first."""
    (count, k), dense, group = X.shape, features.dense, features.group
    shrinkage = np.append(MEAN_SHRINKAGE, np.full(group.max(), _FIRST_SHRINKAGE))
    beta, d = np.zeros((len(group), k)), dense.shape[1]
    # Sparse groups start with a small part in a line's variance, and with a β that agrees.
    shrinkage += _FIRST_SHRINKAGE * np.bincount(group[d:], features.squares, len(shrinkage)) / count
    beta[d:] = rng.standard_normal(beta[d:].shape) / np.sqrt(shrinkage[group[d:], None])
    if not (clusters and len(group) == 1):
        gram = features.gram * (1 + 1e-5 * np.eye(d)) + np.diag(shrinkage[group[:d]]) / 10
        beta[:d] = np.linalg.solve(gram, dense.T @ X.astype(dense.dtype))
    mixture, members = None, np.zeros(count, np.int32)
    if clusters:
        apart = X - np.asarray(dense) @ beta[:d]
        mixture, members = _mixture(apart, np.asarray(features.traits), clusters, rng)
    prior = Prior(
        beta=leaf(beta),
        shrinkage=leaf(shrinkage),
        precision=Precision(root=leaf(np.eye(k)), log_det=leaf(np.float64(0))),
        scatter=leaf(np.float64(scatter)),
        mixture=mixture,
    )
    noise = NoisePrecisions(
        values=leaf(np.full(count, 1 / variance)),
        pooling=leaf(np.float64(_FIRST_POOLING)),
        variance=leaf(np.float64(variance)),
    )
    return AxisState(leaf(X), leaf(members), noise, prior)


def _mixture(
    X: NDArray, traits: NDArray, count: int, rng: np.random.Generator
) -> tuple[Mixture, NDArray]:
    """Each row joins the nearest of some random rows."""
    both, picked, k = np.hstack([X, traits]), rng.choice(len(X), count), X.shape[1]
    members = nearest(both, picked)
    within = X - X[picked][members]
    mixture = Mixture(
        log_shares=leaf(np.full(count, -np.log(count))),
        centres=leaf(X[picked]),
        precisions=Precision(leaf(np.tile(np.eye(k), (count, 1, 1))), leaf(np.zeros(count))),
        typical=leaf(within.T @ within / len(X) + 1e-2 * np.eye(k)),
        dof=leaf(np.float64(k + _FIRST_DOF)),
        profiles=leaf(traits[picked]),
    )
    return mixture, members
