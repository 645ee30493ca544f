"""Where the chains start: at a short fit, or at an earlier result."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxmc.answers.positions import match_start
from jaxmc.bayes.chains.sizes import Sizes
from jaxmc.bayes.chains.state import ChainState
from jaxmc.bayes.chains.targets import Setup
from jaxmc.bayes.conditionals.features import MEAN_SHRINKAGE, Features
from jaxmc.bayes.conditionals.latent import CATEGORY_PRECISION
from jaxmc.bayes.conditionals.mixture import Mixture
from jaxmc.bayes.conditionals.noise import POOLING, NoisePrecisions
from jaxmc.bayes.conditionals.prior import Prior
from jaxmc.bayes.conditionals.variates import Precision
from jaxmc.bayes.conditionals.vectors import AxisState, product
from jaxmc.bayes.effects.warmup import WarmEffects, warm_up_effects
from jaxmc.bayes.links import WILD, to_cells
from jaxmc.bayes.posterior.posterior import Posterior
from jaxmc.bayes.table.soft_impute import Fit, soft_imputer
from jaxmc.data.matrix import to_triplets
from jaxmc.data.triplets import Triplets, select, with_weight
from jaxmc.lowrank.inputs import FitData
from jaxmc.lowrank.model.model import Model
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
_REFILLS = 20  # rounds; with half of the cells missing, that leaves little of the first fill
_LEAST_KEPT = 0.5  # of a component; Y could not find one that starts at zero
_LEAST_VARIANCE = 1e-5  # of the noise; a start that is surer than that cannot move
_FIRST_SHRINKAGE = 100.0  # features start with about a hundredth of a line's variance
_FIRST_POOLING, _FIRST_DOF = 11.0, 8  # from the middle of the values that they can take


class Start(NamedTuple):
    rows: NDArray  # the factors, and last the offset
    cols: NDArray
    variance: float  # of the noise
    settled: WarmEffects | None = None
    prior_variance: float | None = None  # the scale of the priors, if it is not `variance`


def fitted_start(given: Triplets, rank: int, dtype: np.dtype, seed: int, on_host: bool) -> Start:
    """From entries in standard units.

    Nearly noiseless data mixes slowly unless it starts near its fit. So while the error on a few
    held-out entries is small and keeps falling, γ is lowered.
    """
    (n, m), rng = given.shape, np.random.default_rng(seed)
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
    fit = soft_imputer(kept, iterations) if on_host else _admm(kept, iterations, dtype, seed)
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


def _admm(given: Triplets, iterations: int, dtype: np.dtype, seed: int) -> Fit:
    data = FitData(from_checked(given, dtype), None, None)

    def fit(settings: Settings) -> tuple[NDArray, NDArray]:
        model = run_fit(data, settings, Controls(ADMM(), iterations, tol=1e-3, seed=seed), None)
        U, V, rows, cols, centre = map(np.asarray, (*model.factors, model.units.centre))
        return np.column_stack([U, rows]), np.column_stack([V, cols + centre])

    return fit


def effects_first(setup: Setup, sizes: Sizes, seed: int) -> Start:
    """The effects take all that they can, and the low-rank part starts on what they leave."""
    settled = warm_up_effects(setup, 0.0, sizes.settling, seed)
    given, spread = setup.entries(), settled.noise**-0.5
    left = replace(given, values=given.values - settled.total[given.rows, given.cols])
    has_features = len(setup.target.features[0].group) > 1
    least = _LEAST_KEPT if has_features else 0
    start = _product_start(*_components(left, spread, 1, least), left, sizes.rank)
    return start._replace(variance=float(np.mean(spread**2)) / 2, settled=settled)


def factors_first(setup: Setup, sizes: Sizes, seed: int) -> Start:
    """The other way round, which is better where the columns say more than the neighbours do."""
    given = setup.entries()
    spread = np.ones(given.shape[1], setup.target.side.dtype)
    start = _product_start(*_components(given, spread, _REFILLS, 0), given, sizes.rank)
    left, right = product(start.rows, start.cols)
    return start._replace(settled=warm_up_effects(setup, left @ right.T, sizes.settling, seed))


def _components(
    given: Triplets, spread: NDArray, rounds: int, least: float
) -> tuple[NDArray, NDArray]:
    """Two factors from the principal components, in units of `spread`. The median one is taken
    for noise, but the `least` share of each is kept. Each round fills the gaps from the last."""
    fit = np.zeros(given.shape, spread.dtype)
    for _ in range(rounds):
        fit[given.rows, given.cols] = given.values / spread[given.cols]
        values, vectors = np.linalg.eigh(fit.T @ fit)
        kept = np.maximum(1 - np.median(values) / np.maximum(values, _LEAST_VARIANCE), least)
        scores = fit @ (vectors * kept)
        fit = scores @ vectors.T
    return scores, vectors * spread[:, None]


def result_start(
    init: Model | Posterior, given: Triplets, setup: Setup, sizes: Sizes, seed: int
) -> Start:
    """From an earlier result's predictions. Rows and columns are matched by label."""
    about, links = init.description, setup.links
    settled = warm_up_effects(setup, 0.0, sizes.settling, seed) if setup.scopes else None
    rows = match_start(given.row_labels, about.row_labels, "row")
    cols = match_start(given.col_labels, about.col_labels, "column")
    if links.curves is None:
        left, right = (np.asarray(x, np.float64) for x in init._product())
        inverse = links.standard(links.centre + 1, np.arange(len(cols)))[:, None]
        left = np.column_stack([left[rows], np.ones(len(rows))])
        right = np.column_stack([right[cols], -links.centre]) * inverse
    else:
        guessed = np.array(init._cells(rows[:, None], cols, fall_back=True), np.float64)
        guessed = np.where(links.levels > 0, np.clip(guessed.round(), 0, links.levels - 1), guessed)
        left = np.clip(to_cells(to_triplets(guessed), links, np.float64)[1].values, -WILD, WILD)
        left, right = left if settled is None else left - settled.total, np.eye(left.shape[1])
    return _product_start(left, right, setup.entries(), sizes.rank)._replace(settled=settled)


def _product_start(left: NDArray, right: NDArray, given: Triplets, rank: int) -> Start:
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


def with_telling_traits(setup: Setup, start: Start) -> Setup:
    """Only features that the starting rows clearly predict help to form a table's clusters.

    Others would split the rows at random. They keep their coefficients β.
    """
    features, others = setup.target.features
    if setup.target.cells is None or not setup.features.inverse_spread.size:
        return setup
    traits = np.asarray(features.dense)[:, 1:] * setup.features.inverse_spread
    X, k = start.rows - start.rows.mean(axis=0), start.rows.shape[1]
    explained = np.sum((X @ np.linalg.lstsq(X, traits)[0]) ** 2, axis=0)  # χ²ₖ by chance
    # Four standard deviations above chance or, with few rows, most of the feature's variance.
    telling = explained > min(k + 4 * (2 * k) ** 0.5, 0.8 * len(X))
    kept = setup.features.inverse_spread * telling
    features = features._replace(inverse_spread=jax.device_put(kept.astype(features.dense.dtype)))
    target = replace(setup.target, features=(features, others))
    return setup._replace(target=target, features=setup.features._replace(inverse_spread=kept))


def first_state(setup: Setup, start: Start, clusters: int, seed: list[int]) -> ChainState:
    (rows, cols, variance, settled, of_prior), rng = start, np.random.default_rng(seed)
    features, cells = jax.device_get(setup.target.features), setup.target.cells
    # The priors expect both sides' factors to be of about the same size.
    gauge = np.append(np.full(rows.shape[1] - 1, (len(rows) / len(cols)) ** 0.25), 1)
    variance = max(variance, _LEAST_VARIANCE)
    scatter = min(max(of_prior or variance, _LEAST_VARIANCE) / setup.weight, 1.0)
    row_lines = _lines(rows * gauge, features[0], 1.0, scatter, clusters, rng)
    col_lines = _lines(cols / gauge, features[1], variance, scatter, 0, rng)
    if settled is not None:  # The columns' noise may differ by any factor.
        pooling, typical = leaf(np.float64(POOLING[0])), leaf(1 / settled.noise.mean())
        noise = NoisePrecisions(leaf(settled.noise.copy()), pooling, typical)
        col_lines = col_lines._replace(noise=noise)
    if cells is not None:
        col_lines.noise.values[cells.is_level] = CATEGORY_PRECISION
    return ChainState(row_lines, col_lines, setup.latent, settled and settled.effects)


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
    members = np.argmax(both @ both[picked].T - np.sum(both[picked] ** 2, axis=1) / 2, axis=1)
    within = X - X[picked][members]
    mixture = Mixture(
        log_shares=leaf(np.full(count, -np.log(count))),
        centres=leaf(X[picked]),
        precisions=Precision(leaf(np.tile(np.eye(k), (count, 1, 1))), leaf(np.zeros(count))),
        typical=leaf(within.T @ within / len(X) + 1e-2 * np.eye(k)),
        dof=leaf(np.float64(k + _FIRST_DOF)),
        profiles=leaf(traits[picked]),
    )
    return mixture, members.astype(np.int32)
