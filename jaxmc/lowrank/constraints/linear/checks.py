"""Refuses totals that are too many to solve for, or that no matrix could meet."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from jaxmc.data.ids import show
from jaxmc.data.labels import Labels
from jaxmc.lowrank.axes import NAMES
from jaxmc.lowrank.constraints.linear.constraint import Linear, stacked
from jaxmc.runtime.array_types import Either
from jaxmc.runtime.call_context import is_traced

_ROUNDING = 1e-5  # of the largest total: a disagreement that is no contradiction
_MOST_UNKNOWNS, _MOST_PAIRS = 4096, 2.5e8


def check_size(given: tuple[Linear, ...], rank: int) -> None:
    """The totals of one axis make a dense system of rank · c unknowns, from all pairs in C."""
    for axis in 0, 1:
        shapes = [x.C.shape for x in given if x.axis == axis]
        c = sum(shape[1] for shape in shapes)
        most = min(_MOST_UNKNOWNS // rank, int((_MOST_PAIRS / shapes[0][0]) ** 0.5)) if c else 0
        if c > most:
            raise ValueError(
                f"Linear has {c} columns of C with axis={axis}, but at rank {rank} and this size "
                f"the limit is {most}. Merge some totals, or give single cells as entries of A."
            )


def refuse_contradictions(
    given: tuple[Linear, ...], labels: tuple[Labels, Labels], values: Either, non_negative: bool
) -> None:
    """The `values` of A say what is rounding in totals that are near zero.

    XC = B and DᵀX = Eᵀ can be met if, for some values of the free totals, B and E share each linear
    relation among the columns of C and of D, and DᵀB = EᵀC.
    """
    if is_traced(given):
        return
    from scipy.sparse.linalg import lsqr

    n, m = shape = len(labels[0]), len(labels[1])
    (C, B), (D, E) = (stacked(given, axis, shape) for axis in (1, 0))
    for weights, totals, own in (C, B, 0), (D, E, 1):
        negative = (totals < 0) & (weights >= 0).all(axis=0)
        if non_negative and negative.any():
            raise ValueError(
                f"The totals contradict NonNegative: that of {NAMES[own].line} "
                f"{show(labels[own].ids[negative.any(axis=1)], 3)} is below zero."
            )
    sizes = [np.abs(x).sum(axis=0) + ~x.any(axis=0) for x in (C, D)]  # to compare weighted means
    C, B, D, E = C / sizes[0], B / sizes[0], D / sizes[1], E / sizes[1]
    kron, eye = scipy.sparse.kron, scipy.sparse.eye_array
    triangles = (np.linalg.qr(x).R for x in (C, D))  # An SVD of C itself would be square in n.
    null = [scipy.linalg.null_space(x, 1e-6).T if x.size else np.zeros((0, 0)) for x in triangles]
    relations = scipy.sparse.block_array(
        [
            [kron(eye(n), null[0]), None],
            [None, kron(eye(m), null[1])],
            [kron(D.T, eye(C.shape[1])), -_turned(kron(C.T, eye(D.shape[1])), C.shape[1])],
        ],
        format="csc",
    )
    totals = np.concatenate([B.ravel(), E.ravel()])
    free = np.isnan(totals)
    misses = relations[:, ~free] @ totals[~free]
    if free.any() and misses.any():
        misses -= relations[:, free] @ lsqr(relations[:, free], misses, atol=1e-10, btol=1e-10)[0]
    cells = np.zeros(0) if is_traced(values) else np.abs(np.asarray(values)[..., :10_000])
    size = max(np.abs(totals[~free]).max(initial=0), cells.sum() / (cells.size or 1) / 10)
    if np.abs(misses).max(initial=0) <= _ROUNDING * size:
        return
    worst, within = int(np.abs(misses).argmax()), [n * len(null[0]), m * len(null[1])]
    if worst < sum(within):
        own = int(worst >= within[0])
        line = labels[own].ids[[(worst - own * within[0]) // len(null[own])]]
        cause = f"those of {NAMES[own].line} {show(line)} do not add up as the columns of C do"
    else:
        d, c = divmod(worst - sum(within), C.shape[1])
        gap = abs(misses[worst]) * sizes[0][c] * sizes[1][d]
        cause = f"those of the rows and those of the columns give grand totals {gap:.4g} apart"
    raise ValueError(
        f"The totals contradict each other: {cause}. Correct them, or free one with NaN."
    )


def _turned(pairs: Any, count: int) -> Any:
    """The rows of a sparse matrix, from the order (a, b) with `count` values of a, to (b, a)."""
    return pairs.tocsr()[np.arange(pairs.shape[0]).reshape(count or 1, -1).T.ravel()]
