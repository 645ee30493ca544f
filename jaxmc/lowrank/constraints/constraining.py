"""Reads the constraints that a user gives, and refuses those that no matrix could meet."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import NDArray

from jaxmc.constraints import PSD, Constraint, Linear, NonNegative
from jaxmc.data.arrays import as_floats
from jaxmc.data.frames import is_pandas
from jaxmc.data.ids import show
from jaxmc.data.labels import Labels
from jaxmc.data.sparse import is_sparse
from jaxmc.observed import check_magnitude
from jaxmc.runtime.array_types import Either
from jaxmc.runtime.call_context import is_traced

_AXES = "row", "column"
_ROUNDING = 1e-5  # of the largest total: a disagreement that is no contradiction
_MOST_UNKNOWNS, _MOST_PAIRS = 4096, 2.5e8


def check_constraints(
    given: Any, labels: tuple[Labels, Labels], dtype: np.dtype
) -> tuple[Constraint, ...]:
    """With arrays of this type, in the order of the labels. C and B come out as matrices."""
    listed = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    for x in listed:
        if not isinstance(x, Constraint):
            raise TypeError(
                "constraints takes NonNegative(), PSD() and Linear(C, B) from jaxmc.constraints, "
                f"alone or in a list, but was given {x!r}."
            )
    if len(listed) > 1 and any(isinstance(x, PSD) for x in listed):
        names = " and ".join(type(x).__name__ for x in listed)
        raise ValueError(f"PSD cannot be combined with another constraint, but was given {names}.")

    def checked(x: Constraint) -> Constraint:
        if isinstance(x, Linear):
            return _linear(x, labels, dtype)
        return _psd(x, labels, dtype) if isinstance(x, PSD) else x

    return tuple(map(checked, listed))


def stacked(given: tuple[Constraint, ...], axis: int, shape: tuple[int, int]) -> list[NDArray]:
    """All of C [others, c] and B [lines, c] along one axis, on the host. c may be zero."""
    linear = [x for x in given if isinstance(x, Linear) and x.axis == axis]
    others, lines = shape[axis], shape[1 - axis]
    totals = (np.broadcast_to(x.B if axis else x.B.T, (lines, x.C.shape[1])) for x in linear)
    return [
        np.hstack([np.zeros((others, 0)), *(x.C for x in linear)]),
        np.hstack([np.zeros((lines, 0)), *totals]),
    ]


def least_rank(given: tuple[Constraint, ...], shape: tuple[int, int]) -> int:
    """A rank that leaves room for any totals: one for each independent column of C."""
    sides = (stacked(given, axis, shape)[0] for axis in (0, 1))
    return min(max(sum(int(np.linalg.matrix_rank(C)) for C in sides if C.size), 1), *shape)


def check_size(given: tuple[Constraint, ...], rank: int) -> None:
    """The totals of one axis make a dense system of rank · c unknowns, from all pairs in C."""
    for axis in 0, 1:
        shapes = [x.C.shape for x in given if isinstance(x, Linear) and x.axis == axis]
        c = sum(shape[1] for shape in shapes)
        most = min(_MOST_UNKNOWNS // rank, int((_MOST_PAIRS / shapes[0][0]) ** 0.5)) if c else 0
        if c > most:
            raise ValueError(
                f"Linear has {c} columns of C with axis={axis}, but at rank {rank} and this size "
                f"the limit is {most}. Merge some totals, or give single cells as entries of A."
            )


def _numbers(
    x: Any, name: str, labels: Labels, axis: str, absent: float, dtype: np.dtype
) -> Either:
    """Along its first axis a pandas object goes by label. Labels that it lacks get `absent`."""
    if is_traced(x):
        return jnp.asarray(x, dtype)
    values = as_floats(x.toarray() if is_sparse(x) else x, name)
    if np.isinf(values).any() or (absent == 0 and np.isnan(values).any()):
        raise ValueError(f"{name} must be finite{', or NaN where it is free' * (absent != 0)}.")
    check_magnitude(values, dtype, name)
    if is_pandas(x) and not labels.positional:
        places = labels.positions(Labels(x.index).ids, axis, "mark")
        is_unnamed = x.index.name is None and x.index.tolist() == list(range(len(labels)))
        if (places >= 0).all():
            given, values = values, np.full((len(labels), *values.shape[1:]), absent)
            values[places] = given
        elif not is_unnamed:
            raise ValueError(
                f"{name} has ids that are no {axis} of A: {show(x.index[places < 0])}."
            )
    return values.astype(dtype)


def _linear(given: Linear, labels: tuple[Labels, Labels], dtype: np.dtype) -> Linear:
    axis, own = int(given.axis), 1 - given.axis
    others, lines = len(labels[axis]), len(labels[own])
    C = _numbers(given.C, "Linear's C", labels[axis], _AXES[axis], 0, dtype)
    if C.ndim not in (1, 2) or len(C) != others or not C.size:
        raise ValueError(
            f"Linear's C has shape {C.shape}, but with axis={axis} it needs a row for each of the "
            f"{others} {_AXES[axis]}s of A. For the totals of {_AXES[axis]}s, pass axis={own}."
        )
    C = C.reshape(others, -1)
    c, turned = C.shape[1], axis == 0 and np.ndim(given.B) == 2
    B = (given.B if hasattr(given.B, "T") else jnp.asarray(given.B)).T if turned else given.B
    if is_pandas(B) and is_pandas(given.C) and given.C.ndim == 2:  # the totals have names
        names = B.columns if B.ndim == 2 else B.index
        if set(names) == set(given.C.columns):
            B = B[given.C.columns] if B.ndim == 2 else B[given.C.columns].to_numpy()
    B = _numbers(B, "Linear's B", labels[own], _AXES[own], np.nan, dtype)
    B = B.reshape(-1, 1) if c == 1 and B.ndim == 1 else B
    if B.shape not in ((lines, c), (1, c), (c,), ()):
        raise ValueError(
            f"Linear's B has shape {np.shape(given.B)}, but C has {c} column{'s' * (c > 1)} and A "
            f"has {lines} {_AXES[own]}s, so it must be {(lines, c) if axis else (c, lines)}."
        )
    B = B + np.zeros((1, c), dtype)
    return Linear(C, B if axis else B.T, axis)


def _psd(given: PSD, labels: tuple[Labels, Labels], dtype: np.dtype) -> PSD:
    rows, cols = labels
    if len(rows) != len(cols):
        raise ValueError(f"PSD needs a square matrix, but A is {len(rows)} × {len(cols)}.")
    names = [list(map(str, x.ids)) for x in labels if not x.positional]
    if len(names) == 2 and names[0] != names[1] and set(names[0]) & set(names[1]):
        raise ValueError(
            f"PSD needs the same ids in the same order on both axes, but A has the rows "
            f"{show(rows.ids, 3)} and the columns {show(cols.ids, 3)}. Reindex it."
        )
    if given.diagonal is None:
        return given
    diagonal = _numbers(given.diagonal, "PSD's diagonal", rows, "row", np.nan, dtype)
    if diagonal.shape not in ((), (len(rows),)):
        raise ValueError(
            f"PSD's diagonal has shape {diagonal.shape}, but must be one number, or one for each "
            f"of the {len(rows)} rows."
        )
    if not is_traced(diagonal) and (diagonal < 0).any():
        raise ValueError(f"PSD's diagonal cannot be negative, but has {np.nanmin(diagonal):g}.")
    return PSD(diagonal)


def refuse_contradictions(
    given: tuple[Constraint, ...], labels: tuple[Labels, Labels], values: Either
) -> None:
    """The `values` of A say what is rounding in totals that are near zero.

    XC = B and DᵀX = Eᵀ can be met if, for some values of the free totals, B and E share each linear
    relation among the columns of C and of D, and DᵀB = EᵀC.
    """
    if is_traced(given) or not any(isinstance(x, Linear) for x in given):
        return
    from scipy.sparse.linalg import lsqr

    n, m = shape = len(labels[0]), len(labels[1])
    (C, B), (D, E) = (stacked(given, axis, shape) for axis in (1, 0))
    for weights, totals, own in (C, B, 0), (D, E, 1):
        negative = (totals < 0) & (weights >= 0).all(axis=0)
        if NonNegative() in given and negative.any():
            raise ValueError(
                f"The totals contradict NonNegative: that of {_AXES[own]} "
                f"{show(labels[own].ids[negative.any(axis=1)], 3)} is below zero."
            )
    sizes = [np.abs(x).sum(axis=0) + ~x.any(axis=0) for x in (C, D)]  # to compare weighted means
    C, B, D, E = C / sizes[0], B / sizes[0], D / sizes[1], E / sizes[1]
    kron, eye = scipy.sparse.kron, scipy.sparse.eye_array
    null = [scipy.linalg.null_space(x, 1e-6).T if x.size else np.zeros((0, 0)) for x in (C, D)]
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
        cause = f"those of {_AXES[own]} {show(line)} do not add up as the columns of C do"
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
