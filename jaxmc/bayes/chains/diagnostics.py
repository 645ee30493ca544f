"""How far the answers depend on the seed. Factors rotate between draws, so only predictions are
judged."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from jaxmc.bayes.chains.jobs import Chain, Job
from jaxmc.bayes.chains.sizes import Sizes
from jaxmc.bayes.conditionals.vectors import product
from jaxmc.bayes.effects.sums import summands
from jaxmc.bayes.links import NODES, Links
from jaxmc.bayes.posterior.fields import Diagnostics
from jaxmc.data.messages import ConvergenceWarning, Message, Option, warn

JUDGED = 256  # cells
POOR_ERROR, NEGLIGIBLE = 0.15, 0.02  # Monte Carlo errors, in standard deviations of a column
POOR_SHARE = 0.25  # of the posterior's own doubt; such an error adds 3% to the RMSE
_FEWEST_DRAWS, _JUDGED_DRAWS = 4, 50  # of each chain
_JUDGED_ROWS = 16
_MARGIN, _LEAST_ADVICE = 4, 200


def rhat_and_ess(traces: NDArray) -> tuple[NDArray, NDArray]:
    """R̂ and the effective sample size for each cell of [chains, draws, cells].

    These are the split, rank-normalised and folded R̂ of Vehtari et al. (2021), and their bulk size.
    """
    half = traces.shape[1] // 2
    halves = np.concatenate([traces[:, :half], traces[:, -half:]]).astype(np.float64)
    folded = np.abs(halves - np.median(halves, axis=(0, 1)))
    (bulk, ess), (tails, _) = (_of_halves(_normal_scores(x)) for x in (halves, folded))
    return np.maximum(bulk, tails), ess


def _normal_scores(halves: NDArray) -> NDArray:
    pooled = halves.reshape(-1, halves.shape[2])
    ranks = 1 + np.argsort(np.argsort(pooled, axis=0), axis=0)
    return ndtri((ranks - 3 / 8) / (len(pooled) + 1 / 4)).reshape(halves.shape)


def _of_halves(halves: NDArray) -> tuple[NDArray, NDArray]:
    half = halves.shape[1]
    within = np.maximum(halves.var(axis=1, ddof=1).mean(axis=0), 1e-300)
    total = (half - 1) / half * within + halves.mean(axis=1).var(axis=0, ddof=1)
    spectra = np.fft.rfft(halves - halves.mean(axis=1, keepdims=True), 2 * half, axis=1)
    covariances = np.fft.irfft(np.abs(spectra) ** 2, axis=1)[:, : half // 2 * 2].mean(axis=0) / half
    correlations = 1 - (within * (half - 1) / half - covariances) / total
    pairs = np.minimum.accumulate(np.maximum(correlations[::2] + correlations[1::2], 0))
    return np.sqrt(total / within), len(halves) * half / np.maximum(2 * pairs.sum(axis=0) - 1, 0.5)


def column_rhats(chains: list[Chain], nodes: tuple[NDArray, ...], links: Links) -> NDArray:
    """For each of a table's columns, the median R̂ over some rows and any levels."""
    draws, n = chains[0].stack.row_noise.shape
    if draws < _FEWEST_DRAWS:
        return np.full(len(links.first), np.nan)
    rows, fits = np.random.default_rng(0).permutation(n)[:_JUDGED_ROWS], []
    for stack in (chain.stack for chain in chains):
        left, right = product(stack.rows[:, rows], stack.cols)
        fits.append(left @ right.mT)
        for values, node in summands(stack.effects, tuple(x[rows] for x in nodes)):
            fits[-1] += values[:, node, : right.shape[1]]
    rhats = rhat_and_ess(np.reshape(fits, (len(chains), draws, -1)))[0].reshape(len(rows), -1)
    found = [np.median(own) for own in np.split(rhats, links.first[1:], axis=1)]
    return np.where(links.scale != 0, found, np.nan)


def mc_error(traces: NDArray) -> float:
    """Of the mean of [chains, draws, cells]: by how the chains differ or, if that is more, their
    two halves do. The root mean square over the cells."""
    chains, half = len(traces), traces.shape[1] // 2
    drift = (traces[:, :half].mean(axis=(0, 1)) - traces[:, half:].mean(axis=(0, 1))) / 2
    apart = traces.mean(axis=1).var(axis=0, ddof=1).mean() / chains if chains > 1 else 0
    return float(max(np.mean(drift**2), apart) ** 0.5)


def diagnose(chains: list[Chain], job: Job, links: Links, sizes: Sizes) -> Diagnostics:
    """With a warning if more sweeps are needed."""
    found = Diagnostics(np.nan, np.nan, sizes.draws, sizes.chains, sizes.rank)
    latent, (rows, cols) = np.stack([chain.trace for chain in chains]), job.first.watched
    if sizes.draws < _FEWEST_DRAWS:
        _advise(f"{sizes.draws} draws are too few to judge", sizes.draws)
        return found
    sweeps = sizes.kept(_JUDGED_DRAWS) if sizes.leg else slice(sizes.warm_up, None)
    rhat, ess = map(np.median, rhat_and_ess(latent[:, sweeps, :JUDGED]))
    owners = links.variable[cols]

    def standard(latent: NDArray) -> NDArray:
        if links.curves is None:
            return latent
        is_latent = links.levels[owners] > 0
        return np.where(is_latent, latent, links.standard(links.values(latent, owners), owners))

    def expected(latent: NDArray) -> NDArray:
        """A discrete column's fill is its mean under the noise."""
        if links.curves is None or not links.discrete[owners].any():
            return standard(latent)
        spread = np.mean(noise, axis=0) ** -0.5 * (
            links.discrete[owners] & (links.levels[owners] == 0)
        )
        return np.mean([standard(latent + z * spread) for z in NODES[2::4]], axis=0)

    some = latent[:, sizes.kept(_JUDGED_DRAWS)].astype(np.float64)
    noise = [
        chain.state.rows.noise.values[rows] * chain.state.cols.noise.values[cols]
        for chain in chains
    ]
    noisy = some + np.random.default_rng(0).normal(size=some.shape) / np.sqrt(noise)[:, None]
    error, spread = mc_error(expected(some)), float(standard(noisy).var(axis=(0, 1)).mean() ** 0.5)
    limit = float(np.clip(POOR_SHARE * spread, NEGLIGIBLE, POOR_ERROR))
    if not error <= limit:
        _advise(
            f"the Monte Carlo error of a fill is {error:.2g} standard deviations, where at most "
            f"{limit:.2g} is wanted",
            int(sizes.draws * np.nan_to_num(error / limit) ** 2),
        )
    if sizes.kept(_JUDGED_DRAWS).size > len(job.kept) > 1 and links.curves is not None:
        error = mc_error(expected(latent[:, job.kept].astype(np.float64)))  # Its stack is short.
    return found._replace(rhat=float(rhat), ess=float(ess)).with_errors(error, spread)


def _advise(reason: str, needed: int) -> None:
    """The warm-up grows with `draws`, and errors fall more slowly than by their root."""
    draws = max(100 * math.ceil(_MARGIN * needed / 100), _LEAST_ADVICE)
    warn(
        Message(
            f"The chains have not mixed: {reason}. Another seed would give other answers. Pass ",
            Option("draws", draws),
            ".",
        ),
        ConvergenceWarning,
    )
