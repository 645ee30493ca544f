"""The bound from weak duality, which works at any size.

For any D supported on Ω with ‖D‖₂ ≤ γ, the misfit plus γ ‖X‖* is at least ⟨D, A⟩ − Σ D² / 4w.

This lets A and Y each choose their own subspace, and does not limit the rank of X.
"""

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import NDArray

from jaxmc.lowrank.bounds.host import EPSILON, HostProblem

EXACT_UP_TO = 1500  # the shorter side of A up to which ‖D‖₂ comes from all eigenvalues of DᵀD
FAILURE_PROBABILITY = 1e-12
_LANCZOS_STEPS = 200


def dual_bound(host: HostProblem, U: NDArray, V: NDArray, seed: int) -> tuple[float, float]:
    """A bound without the side term, and the chance that it fails. D follows UVᵀ's residuals."""
    D = 2 * host.weights * host.residuals(U, V)
    linear, quadratic = host.conjugate(D)
    if linear <= 0:
        return 0.0, 0.0
    norm, chance = spectral_norm_bound(host.sparse(D), seed)
    scale = min(linear / (2 * quadratic), host.gamma / norm)
    return scale * linear - scale**2 * quadratic, chance


def spectral_norm_bound(D: scipy.sparse.csr_array, seed: int) -> tuple[float, float]:
    """A number that is at least ‖D‖₂, and the chance over the seed that it is not."""
    tall = D if D.shape[0] >= D.shape[1] else D.T
    size, rounding = tall.shape[1], 8 * EPSILON * D.shape[0] * D.shape[1]
    if size <= EXACT_UP_TO:
        top = np.linalg.eigvalsh((tall.T @ tall).toarray())[-1]
        return float(np.sqrt(top * (1 + rounding))), 0.0
    # Kuczyński and Woźniakowski (1992): whatever the spectrum, q Lanczos steps from a random
    # start fall short by a share of more than ε with probability at most 1.648 √n e^(−√ε (2q − 1)).
    shortfall = (np.log(1.648 * size**0.5 / FAILURE_PROBABILITY) / (2 * _LANCZOS_STEPS - 1)) ** 2
    top = _lanczos(tall, np.random.default_rng([seed, size]).standard_normal(size))
    return float(np.sqrt(top * (1 + rounding) / (1 - shortfall))), FAILURE_PROBABILITY


def _lanczos(D: scipy.sparse.sparray, vector: NDArray) -> float:
    """The largest Ritz value of DᵀD. ARPACK restarts, so the guarantee would not hold for it."""
    basis, diagonal, beside = np.empty((_LANCZOS_STEPS, len(vector))), [], []
    for step in range(_LANCZOS_STEPS):
        beside.append(np.linalg.norm(vector))
        basis[step] = vector / beside[-1]
        vector = D.T @ (D @ basis[step])
        diagonal.append(vector @ basis[step])
        for _ in range(2):
            vector -= basis[: step + 1] @ vector @ basis[: step + 1]
        if np.linalg.norm(vector) <= EPSILON * max(diagonal):  # the Krylov space is complete
            break
    return float(scipy.linalg.eigvalsh_tridiagonal(diagonal, beside[1:])[-1])
