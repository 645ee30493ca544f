"""The ridge problem of a line that was not in the fit, with the other factor fixed.

New lines come in batches of any size, so they are solved in NumPy, which compiles nothing. The same
code runs in `jax.numpy` when the model is traced.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxmc.answers.products import module_for
from jaxmc.linalg.dense import solve_each
from jaxmc.lowrank.constraints.base import FoldInSolver
from jaxmc.lowrank.settings import LEAST_SHRINKAGE
from jaxmc.runtime.array_types import Either, leaf
from jaxmc.runtime.precision import precise

_BLOCK = 1 << 19  # numbers gathered at once
# Lines share a group if padding them to its longest wastes little beside a call's fixed cost.
_SIMILAR, _FREE_PADDING = 0.7, 4
_REWEIGHTINGS, _SETTLED = 100, 1e-4  # under Huber's loss: the most, and a change that ends them


class FixedFactor(NamedTuple):
    """The other side of the matrix, and the penalties."""

    factor: Either  # others k
    offsets: Either  # others
    gamma: Either
    shrinkage: Either
    has_offset: bool  # whether the new lines have one
    unobserved: Either | None


class NewLines(NamedTuple):
    """Entries sorted by line. Their values are scaled, and their weights are positive or
    traced."""

    size: int
    line: np.ndarray
    other: np.ndarray
    values: Either
    weights: Either | None
    delta: Either | None = None  # for each entry, under Huber's loss

    @property
    def counts(self) -> np.ndarray:
        return np.bincount(self.line, minlength=self.size)


class SideTerm(NamedTuple):
    """‖present · (values − u · loadings)‖² for each line, with √λ already taken in."""

    loadings: Either  # k d
    values: Either  # lines d
    present: Either | None  # lines d, or None


@precise
def fold(
    fixed: FixedFactor,
    lines: NewLines,
    side: SideTerm | None = None,
    centre: Either | None = None,
    solver: FoldInSolver | None = None,
) -> Either:
    """Each line's factor with its offset last, [lines, k + 1], shrunk towards `centre` or zero."""
    found = _fold_squares(fixed, lines, side, centre, solver)
    if lines.delta is None:
        return found
    xp = module_for(found, lines)
    others = xp.column_stack([fixed.factor, xp.full_like(fixed.offsets, fixed.has_offset)])
    X, targets = others[lines.other], lines.values - xp.asarray(fixed.offsets)[lines.other]

    def sizes(found: Either) -> Either:
        return xp.maximum(
            abs(targets - xp.sum(xp.asarray(found)[lines.line] * X, axis=1)) / lines.delta, 1
        )

    def again(found: Either) -> Either:
        weights = (1 if lines.weights is None else lines.weights) / sizes(found)
        return _fold_squares(fixed, lines._replace(weights=weights), side, centre, solver)

    if xp is not np:
        return jax.lax.fori_loop(0, _REWEIGHTINGS, lambda _, x: again(x), found)
    for _ in range(_REWEIGHTINGS):
        before, found = found, again(found)
        if np.allclose(sizes(before), sizes(found), rtol=_SETTLED, atol=0):
            break
    return found


def _fold_squares(
    fixed: FixedFactor,
    lines: NewLines,
    side: SideTerm | None,
    centre: Either | None,
    solver: FoldInSolver | None,
) -> Either:
    xp = module_for(fixed, lines, side)
    k, dtype = fixed.factor.shape[1], fixed.factor.dtype
    wide = np.float64 if xp is np else dtype
    factor, offsets, values = map(xp.asarray, (fixed.factor, fixed.offsets, lines.values))
    ridge = xp.asarray([fixed.gamma / 2] * k + [fixed.shrinkage + LEAST_SHRINKAGE], wide)
    shared, pull, gap = xp.diag(ridge), xp.zeros_like(ridge), xp.zeros((), wide)

    def regressors(index: np.ndarray | slice) -> Either:
        rows = factor[index]
        return xp.concatenate([rows, xp.full((*rows.shape[:-1], 1), fixed.has_offset, wide)], -1)

    if fixed.unobserved is not None:
        gap, every = xp.asarray(fixed.unobserved, wide), regressors(slice(None))
        shared, pull = shared + gap * (every.T @ every), gap * (offsets @ every)
    if side is not None:
        loadings = xp.concatenate([side.loadings, 0 * side.loadings[:1]]).astype(wide)

    def solve(members: np.ndarray, entry: np.ndarray, real: np.ndarray) -> Either:
        index = lines.other[entry]
        X, shift = regressors(index), offsets[index].astype(wide)
        weights = real if lines.weights is None else real * lines.weights[entry]
        excess = (weights - gap * (weights > 0)).astype(wide)
        hessian = shared + (X * excess[..., None]).mT @ X
        start = xp.zeros((len(members), k + 1), wide) if centre is None else centre[members]
        if side is not None:
            present = 1 if side.present is None else side.present[members]
            masked = loadings if side.present is None else loadings * side.present[members, None]
            hessian = hessian + masked @ loadings.T
        x = start
        for _ in range(3 if wide == dtype else 1):  # later passes remove the first one's rounding
            residual = weights * values[entry] - excess * (shift + (X @ x[..., None])[..., 0])
            descent = (residual[:, None, :] @ X)[:, 0] - x @ shared + start * ridge - pull
            if side is not None:
                descent += (present * (side.values[members] - x @ loadings)) @ loadings.T
            if solver is not None:
                damped = hessian * (1 + 1e-15 * np.eye(k + 1))
                hessian = np.broadcast_to(damped, (len(x), k + 1, k + 1))
                return solver(hessian, descent + (hessian @ x[..., None])[..., 0], members)
            x = x + _solve(hessian, descent)
        return x

    width = k + 1 + (0 if side is None or side.present is None else side.values.shape[1])
    groups = [(group[0], solve(*group)) for group in _groups(lines, k + 1, width)]
    if not groups:
        return xp.zeros((0, k + 1), dtype)
    members, solved = zip(*groups, strict=True)
    return xp.concatenate(solved)[np.argsort(np.concatenate(members))].astype(dtype)


def _groups(lines: NewLines, k: int, width: int) -> Iterator[tuple[np.ndarray, ...]]:
    """Lines of similar length: their numbers, their entries padded alike, and which are real."""
    counts = lines.counts
    first, order = np.cumsum(counts) - counts, np.argsort(-counts, kind="stable")
    lengths, start = counts[order], 0
    while start < lines.size:
        longest = int(lengths[start])
        similar = lengths[start : start + max(_BLOCK // (k * (longest + width)), 1)]
        members = order[
            start : start + np.count_nonzero(similar >= _SIMILAR * longest - _FREE_PADDING)
        ]
        real = np.arange(longest) < counts[members, None]
        yield members, real * (first[members, None] + np.arange(longest)), real
        start += len(members)


def _solve(hessians: Either, rhs: Either) -> Either:
    """A little damping keeps a system with a negligible ridge from being singular."""
    damping = 1 + 8 * np.finfo(hessians.dtype).eps * np.eye(rhs.shape[1], dtype=hessians.dtype)
    if isinstance(hessians, jax.Array):
        return solve_each((hessians * damping).transpose(1, 2, 0), leaf(rhs.T[:, None]))[:, 0].T
    return np.linalg.solve(hessians * damping, rhs[..., None])[..., 0]
