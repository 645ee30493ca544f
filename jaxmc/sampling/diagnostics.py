"""Whether the chains mixed. Factors rotate between draws, so only predictions are judged."""

import numpy as np
from numpy.typing import NDArray

from jaxmc.data.messages import ConvergenceWarning, warn
from jaxmc.sampling.parts import Diagnostics

JUDGED = 256  # cells
POOR_RHAT, POOR_ESS = 1.2, 12


def rhat_and_ess(traces: NDArray) -> tuple[NDArray, NDArray]:
    """Split R̂ and effective sample size for each cell of [chains, draws, cells].

    These are the estimates of Gelman et al., Bayesian Data Analysis, 3rd edition, section 11.4.
    """
    half = traces.shape[1] // 2
    halves = np.concatenate([traces[:, :half], traces[:, -half:]]).astype(np.float64)
    within = np.maximum(halves.var(axis=1, ddof=1).mean(axis=0), 1e-300)
    total = (half - 1) / half * within + halves.mean(axis=1).var(axis=0, ddof=1)
    spectra = np.fft.rfft(halves - halves.mean(axis=1, keepdims=True), 2 * half, axis=1)
    covariances = np.fft.irfft(np.abs(spectra) ** 2, axis=1)[:, : half // 2 * 2].mean(axis=0) / half
    correlations = 1 - (within * (half - 1) / half - covariances) / total
    pairs = np.minimum.accumulate(np.maximum(correlations[::2] + correlations[1::2], 0))
    return np.sqrt(total / within), len(halves) * half / np.maximum(2 * pairs.sum(axis=0) - 1, 0.5)


def diagnose(traces: NDArray, rank: int) -> Diagnostics:
    chains, draws, _ = traces.shape
    rhat, ess = map(np.median, rhat_and_ess(traces)) if draws >= 4 else (np.nan, np.nan)
    return Diagnostics(float(rhat), float(ess), draws, chains, rank)


def warn_if_poor(found: Diagnostics) -> None:
    if not (found.rhat <= POOR_RHAT and found.ess >= POOR_ESS):
        warn(
            f"The chains have not mixed: R-hat is {found.rhat:.3g} and the effective sample size "
            f"{found.ess:.0f}, where at most {POOR_RHAT} and at least {POOR_ESS} are wanted. "
            f"Intervals may be off. Pass draws={max(4 * found.draws, 100)} to sample or complete.",
            ConvergenceWarning,
        )
