"""`lower_bound`: a value that no feasible X can beat."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxmc.data.types import Matrix
from jaxmc.lowrank.bounds import sdp
from jaxmc.lowrank.bounds.dual import dual_bound
from jaxmc.lowrank.bounds.host import EPSILON, HostProblem, double, refuse_tracing
from jaxmc.lowrank.inputs import FitData, gather, make_problem
from jaxmc.lowrank.run import Controls, run_fit
from jaxmc.lowrank.settings import Settings
from jaxmc.lowrank.solvers.als import ALS
from jaxmc.observed import Input
from jaxmc.runtime.arguments import check_choice
from jaxmc.runtime.call_context import own_call

_WORTH = 0.005  # of the bound: the least possible gain for which a second fit is made
_WORK = 5e8  # limits that fit's entries times its rank squared
_RANK_FACTOR, _LEAST_RANK = 4, 32  # of that fit: over the given rank, and at the least
_ITERATIONS = 300  # of that fit; an unfinished one only loosens the bound


class LowerBound(NamedTuple):
    value: float
    method: str
    side_term: float  # λ Σ σᵢ(Y)² over i > k: the part that Y alone accounts for
    failure_probability: float  # zero, unless a spectral norm had to be found at random

    def gap(self, objective: float | Array) -> float:
        """The largest share of `objective` that a better X could save."""
        return 1 - self.value / float(objective) if objective else 0.0


@own_call()
def lower_bound(
    A: Input,
    Y: Matrix | None = None,
    *,
    rank: int,
    lam: float | None = None,
    gamma: float,
    method: str = "dual",
    seed: int = 0,
) -> LowerBound:
    """Bound Σ_Ω w (X − A)² + λ ‖Y − Xα‖² + γ ‖X‖* from below, over α and X of rank at most k.

    This is the problem of `fit` without offsets or standardizing. The bound is computed in float64
    and lowered to cover rounding. A poor inner fit can loosen it, but not make it wrong. It
    holds for a fit with constraints or `col_side` too, since these only raise the optimum.

    Args:
        A: The matrix, in any form that `fit` takes.
        Y: Side information, without gaps.
        rank: k.
        lam: λ ≥ 0, needed if there is a Y.
        gamma: γ > 0.
        method: "dual" works at any size. "sdp" is the paper's relaxation, for n + m up to 100;
            it needs CVXPY, and raises a RuntimeError if the solver fails or is inaccurate.
        seed: Fixes the inner fit's start, and that of the search for a spectral norm.
    """
    refuse_tracing("lower_bound")
    check_choice("method", "None" if method is None else method, ("dual", "sdp"))
    for name, value in {"rank": rank, "gamma": gamma, "lam": 0 if Y is None else lam}.items():
        if value is None:
            raise TypeError(f"{name} is None, but a bound is for one problem. Give a number.")
    settings = Settings(rank, lam, gamma).with_defaults()
    controls = Controls.checked(ALS(), None, None, seed)
    data = gather(A, Y, rank=settings.rank)
    if (side := data.sides[0]) is not None and side.present is not None:
        raise ValueError(
            f"Y has {np.sum(~side.present):,} gaps, but a lower bound needs a Y without any. "
            "A bound from the complete columns of Y holds for all of Y too."
        )
    if method == "sdp":
        sdp.check_available(data.observed.shape)
    host = HostProblem.of(make_problem(data, settings)[0])
    tail = host.side_tail()
    if method == "sdp":
        value, chance = sdp.sdp_bound(host, *_fitted(data, settings, controls)), 0.0
    else:
        value, chance = _without_side(host, data, settings, controls, tail)
        value += tail
    return LowerBound(_lowered(value, host, data.dtype), method, tail, chance)


def _without_side(
    host: HostProblem, data: FitData, settings: Settings, controls: Controls, tail: float
) -> tuple[float, float]:
    """The dual bound on the misfit plus γ ‖X‖*, and the chance that it fails.

    The best D comes from the optimum with no limit on the rank. If the fit of rank k leaves much
    to gain, one of a higher rank is tried too.
    """
    data, settings = FitData(data.observed), replace(settings, lam=0.0)
    factors = _fitted(data, settings, controls)
    value, chance = dual_bound(host, *factors, controls.seed)
    wanted, affordable = max(_RANK_FACTOR * host.rank, _LEAST_RANK), (_WORK / len(host.rows)) ** 0.5
    rank = min(*host.shape, wanted, int(affordable))
    if rank > host.rank and host.completion_cost(*factors) - value > _WORTH * (value + tail):
        shorter = replace(controls, max_iter=_ITERATIONS)
        factors = _fitted(data, replace(settings, rank=rank), shorter)
        other, other_chance = dual_bound(host, *factors, controls.seed)
        return max(value, other), chance + other_chance
    return value, chance


def _fitted(data: FitData, settings: Settings, controls: Controls) -> tuple[NDArray, NDArray]:
    model = run_fit(data, settings, controls, None)
    if not np.isfinite(model.objective):
        raise FloatingPointError(
            "The fit behind the bound overflowed. Try penalties nearer the scale of the data, "
            "or float64."
        )
    return double(model.U), double(model.V)


def _lowered(value: float, host: HostProblem, dtype: np.dtype) -> float:
    """Cover the rounding of the inputs to `dtype`, and that of the float64 sums and SVD.

    The objective's square root moves by no more than the norm of a change in A and √λ Y.
    """
    share = float(np.finfo(dtype).eps) + 8 * EPSILON * (sum(host.shape) + host.Y.shape[1])
    root = max(value, 0) ** 0.5 - share * host.energy**0.5
    return (1 - 2 * share) * max(root, 0) ** 2
