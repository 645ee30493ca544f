"""What a model's constraints ask of a line that was not in the fit, and the solve that gives it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxmc.constraints import PSD, Constraint, Linear, NonNegative
from jaxmc.linalg.units import Units
from jaxmc.lowrank.constraints.constraining import stacked

_HEAVY = 1e9  # the weight of a total, over a line's other curvature; this is all in float64


class Limits(NamedTuple):
    """On each line x: a factor, with its offset last."""

    non_negative: bool
    length: float | None  # of the factor
    G: NDArray  # k+1 c, for x · G = b
    b: NDArray  # lines c

    def solve(self, hessians: NDArray, rhs: NDArray, members: NDArray) -> NDArray:
        """The x within the limits that minimises ½ x · hessian · x − rhs · x, for these lines."""
        if self.length is not None:
            on_sphere = _on_sphere(hessians[:, :-1, :-1], rhs[:, :-1], self.length)
            return np.pad(on_sphere, ((0, 0), (0, 1)))
        sizes = np.sum(self.G**2, axis=0)
        weights = _HEAVY * np.trace(hessians, axis1=1, axis2=2)[:, None] / np.where(sizes, sizes, 1)
        hessians = hessians + (self.G * weights[:, None]) @ self.G.T
        rhs = rhs + (weights * self.b[members]) @ self.G.T
        hessians *= 1 + 1e-15 * np.eye(len(self.G))
        if not self.non_negative:
            return np.linalg.solve(hessians, rhs[..., None])[..., 0]
        from scipy.optimize import nnls

        roots = np.linalg.cholesky(hessians)
        targets = np.linalg.solve(roots, rhs[..., None])[..., 0]
        steps = 100 * len(self.G)
        return np.array(
            [nnls(L.T, z, maxiter=steps)[0] for L, z in zip(roots, targets, strict=True)]
        )


def limits_of(
    given: tuple[Constraint, ...], axis: int, others: NDArray, units: Units, count: int
) -> Limits:
    """For `count` new rows (axis 1) or columns. Only what holds for every line holds for them.

    Args:
        others: The regressors of a line, and then the other axis's offsets: [others, k + 2].
        units: Of all columns, new ones last.
    """
    shared = tuple(x for x in given if isinstance(x, Linear) and x.B.shape[1 - x.axis] == 1)
    C, B = stacked(shared, axis, (1, len(others)) if axis else (len(others), 1))
    C, B = C[:, ~np.isnan(B[0])], B[:, ~np.isnan(B[0])]
    centre, scale = (np.asarray(x, np.float64)[:, None] for x in units)
    if axis:
        C, B = scale * C, np.broadcast_to(B - np.sum(centre * C, axis=0), (count, C.shape[1]))
    else:
        B = (B - centre[-count:] * C.sum(axis=0)) / scale[-count:]
    diagonals = [x.diagonal for x in given if isinstance(x, PSD) and x.diagonal is not None]
    fixed = diagonals and np.ndim(diagonals[0]) == 0 and not np.isnan(diagonals[0])
    length = float(diagonals[0]) ** 0.5 if fixed else None
    return Limits(NonNegative() in given, length, others[:, :-1].T @ C, B - others[:, -1] @ C)


def grown(given: tuple[Constraint, ...], more: tuple[int, int]) -> tuple[Constraint, ...]:
    """For a model with more rows and columns. These count in no total, and their own are free."""

    def longer(x: Constraint) -> Constraint:
        if isinstance(x, PSD) and np.ndim(x.diagonal):
            return PSD(np.pad(x.diagonal, (0, more[0]), constant_values=np.nan))
        if not isinstance(x, Linear):
            return x
        own, room = 1 - x.axis, [(0, 0), (0, 0)]
        room[own] = 0, more[own] * (x.B.shape[own] > 1)
        C = np.pad(x.C, ((0, more[x.axis]), (0, 0)))
        return Linear(C, np.pad(x.B, room, constant_values=np.nan), x.axis)

    return tuple(map(longer, given))


def _on_sphere(hessians: NDArray, rhs: NDArray, length: float) -> NDArray:
    """x = (hessian + ν)⁻¹ rhs, by bisection on ν. The weakest direction makes up any shortfall."""
    values, vectors = np.linalg.eigh(hessians)
    gaps, along = values - values[:, :1], np.einsum("lab,la->lb", vectors, rhs)
    low, high = np.zeros(len(rhs)), np.linalg.norm(rhs, axis=1) / (length or 1e-100) + 1e-100
    for _ in range(60):
        middle = (low + high) / 2
        too_long = np.linalg.norm(along / (gaps + middle[:, None]), axis=1) > length
        low, high = np.where(too_long, middle, low), np.where(too_long, high, middle)
    x = along / (gaps + high[:, None])
    x[:, 0] = np.copysign(np.maximum(length**2 - np.sum(x[:, 1:] ** 2, axis=1), 0) ** 0.5, x[:, 0])
    return np.einsum("lab,lb->la", vectors, x)
