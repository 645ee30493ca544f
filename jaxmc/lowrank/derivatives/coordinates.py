"""Coordinates around an optimum: for free factors, and for factors with some cells held."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.linalg.decompositions import eigh, svd
from jaxmc.linalg.dense import dot, epsilon, gram_of, project_out, ratio
from jaxmc.linalg.inverses import exact_inverses
from jaxmc.linalg.ridge import inverse_hessians, line_hessians
from jaxmc.lowrank.derivatives.curvature import Curvature, Outcome
from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.layout import Layout
from jaxmc.lowrank.problem import Problem
from jaxmc.lowrank.side_term import regress
from jaxmc.lowrank.steps.point import Point

_DEPENDENT = 2e-2  # of a factor's largest singular value, with columns of one length
_IDLE = 1e-5  # of the data's norm: a singular value that has gone to zero


class BalancedCoordinates(Curvature):
    """Coordinates that leave no flat direction.

    (U, V) has k² directions that do not change UVᵀ, and B is singular along a value held at the
    floor. So x, an (n + m) × k array with one more column for offsets, moves U and V outside their
    own ranges, and its part inside the range of V moves the k × k core, shared between U and V so
    that they stay balanced. No step divides by a difference of singular values: ties are harmless.
    """

    def __init__(self, problem: Problem, layout: Layout, point: Point) -> None:
        super().__init__(problem, layout, point)
        self.root = jnp.sqrt(point.values)
        self.basis, self.right = point.basis, ratio(point.factors.V, self.root)
        self.share, self.pin = self._share(), self._pin()
        (right, rows), (left, cols) = self.line_penalty(True), self.line_penalty(False)
        rows = rows._replace(shared=rows.shared.at[: problem.rank, : problem.rank].add(self.pin))
        self.origin = jnp.zeros_like(jnp.concatenate([left, right]))
        self.inverses = jnp.concatenate(
            [
                inverse_hessians(layout.weighted(by_row=True), right, rows),
                inverse_hessians(layout.weighted(by_row=False), left, cols),
            ],
            axis=2,
        )

    def factors(self, x: Array, problem: Problem) -> Factors:
        (U, V, row_offsets, col_offsets), (n, k) = self.point.factors, self.basis.shape
        outward, across = self._outward(x)
        core = self.share * dot(self.right.T, x[n:, :k]).T
        U = U + outward + dot(self.basis + ratio(outward, self.root), core * self.root)
        V = V + across + dot(self.right + ratio(across, self.root), core.T * self.root)
        if self.problem.offsets is None or row_offsets is None or col_offsets is None:
            return Factors(U, V)
        _, rows, cols = self.problem.offsets
        return Factors(U, V, row_offsets + rows * x[:n, k], col_offsets + cols * x[n:, k])

    def answer(self, x: Array, problem: Problem) -> Factors:
        """Balanced to the second order too, which changes UVᵀ only in the fourth."""
        factors, values = self.factors(x, problem), self.point.values
        outward, across = self._outward(x)
        core = self.share * dot(self.right.T, x[len(outward) :, : len(values)]).T
        apart = gram_of(outward) - gram_of(across)
        apart += self.root[:, None] * (core.T @ core - core @ core.T) * self.root
        turn = ratio(apart, 2 * (values[:, None] + values))
        U, V = self.point.factors[:2]
        return factors._replace(U=factors.U - dot(U, turn), V=factors.V + dot(V, turn))

    def side_gradient(self, x: Array, problem: Problem) -> Array:
        def gradient(problem: Problem, basis: Array, outward: Array) -> Array:
            found = _side_gradient(problem, basis + ratio(outward, self.root))
            return ratio(project_out(basis, found), self.root)

        parts = map(gradient, problem.both_ways, (self.basis, self.right), self._outward(x))
        return self.origin.at[:, : problem.rank].set(jnp.concatenate(list(parts)))

    def times(self, x: Array) -> Array:
        n, k = self.basis.shape
        return super().times(x).at[:n, :k].add(dot(self._outward(x)[0], self.pin))

    def precondition(self, x: Array) -> Array:
        (n, k), stiff = self.basis.shape, self.problem.axes[1].side is not None

        def projected(x: Array) -> Array:
            outward, across = self._outward(x)
            return x.at[:, :k].set(jnp.concatenate([outward, across if stiff else x[n:, :k]]))

        smooth = projected(jnp.sum(self.inverses * projected(x).T, axis=1).T)
        if not stiff:
            return smooth
        # W holds only the range of V, so the core is spared its curvature.
        curvature = 2 * self.layout.density * self.point.values + self.problem.gamma
        return smooth.at[n:, :k].add(dot(self.right, dot(self.right.T, x[n:, :k]) / curvature))

    def _share(self) -> Array:
        """Scales the core's coordinates to the curvature that the preconditioner expects of V."""
        slope, gamma = 2 * self.layout.density, self.problem.gamma
        own, both = self.point.values[:, None], self.point.values[:, None] + self.point.values
        active = jnp.outer(self.problem.active, self.problem.active)
        return active * ratio(jnp.sqrt((slope * own + gamma) / (slope * both + gamma)), both**0.5)

    def _pin(self) -> Array:
        """A k × k curvature for those directions of U that neither A nor Y holds in place.

        Their values have gone to zero and Y has no use for them, so they move no prediction.
        """
        problem, size, side = self.problem, self.layout.norm, self.point.side
        idle = (self.point.values <= _IDLE * size) * problem.active
        fit = problem.misfit(self.point.factors) + problem.gamma * self.point.values.sum()
        finest = 1e-5 if size.dtype == jnp.float32 else 1e-7
        strength = 0.1 * jnp.maximum(self.point.stationarity, finest) * fit
        scale = ratio(idle, self.root)
        if side is None:
            return jnp.diag(strength * scale**2)
        loadings = (idle * self.root)[:, None] * side.B
        uses, directions = eigh(2 * problem.lam * loadings @ loadings.T)
        rounding = 10 * epsilon(uses) * uses[0]
        free = scale[:, None] * directions * (uses <= jnp.maximum(strength / 10, rounding))
        return strength * free @ free.T

    def _outward(self, x: Array) -> tuple[Array, Array]:
        n, k = self.basis.shape
        return project_out(self.basis, x[:n, :k]), project_out(self.right, x[n:, :k])


class FactorCoordinates(Curvature):
    """For coordinates that move the factors' own cells."""

    def side_gradient(self, x: Array, problem: Problem) -> Array:
        root = jnp.sqrt(self.point.values)
        (U, V, *_), transposed = jax.vjp(lambda x: self.factors(x, problem), x)
        rows = _side_gradient(problem, ratio(U, root))
        cols = _side_gradient(problem.mirrored, ratio(V, root))
        return transposed(Factors(ratio(rows, root), ratio(cols, root)))[0]


def _side_gradient(problem: Problem, basis: Array) -> Array:
    """Of λ ‖Y − PY‖², in a basis for P whose columns have about length one."""
    if problem.side is None:
        return jnp.zeros_like(basis)
    coefficients, residual = regress(problem.side, basis)
    return -2 * problem.lam * dot(residual, coefficients.T)


class ActiveSet(FactorCoordinates):
    """The cells of U and V that are zero stay so, as do idle columns.

    Some rotations may keep the zeros. They are flat, and change no prediction.
    """

    def __init__(self, problem: Problem, layout: Layout, point: Point) -> None:
        super().__init__(problem, layout, point)
        live = point.values > _IDLE * layout.norm
        is_used = (live | (x.side is not None) & (x.weight > 0) for x in problem.axes)
        free = [(X != 0) * used for X, used in zip(point.factors[:2], is_used, strict=True)]
        self.free = jnp.concatenate(free).astype(point.values.dtype)
        self.origin = jnp.zeros_like(self.free)
        hessians = [line_hessians(layout.weighted(x), *self.line_penalty(x)) for x in (True, False)]
        self.inverses = exact_inverses(jnp.concatenate(hessians, axis=2), self.free)

    def solve(self, rhs: Array) -> tuple[Array, Outcome]:
        """A factor can lose rank while Y still uses the lost direction. The steps then cannot turn
        it, and if more cells are zero than rotations account for, they stop at no optimum."""
        (x, outcome), factors, k = super().solve(rhs), self.point.factors[:2], self.problem.rank
        stalled = jnp.bool_(False)
        for axis, X in zip(self.problem.axes, factors, strict=True):
            if axis.side is not None:
                values = svd(ratio(X, jnp.linalg.norm(X, axis=0)))[1]
                stalled |= (axis.weight > 0) & (values[-1] < _DEPENDENT * values[0])
        stalled &= sum(jnp.sum(X == 0) for X in factors) > k * (k - 1) // 2
        return x, outcome._replace(solved=outcome.solved & ~stalled, stalled=stalled)

    def factors(self, x: Array, problem: Problem) -> Factors:
        (U, V, *_), move = self.point.factors, self.free * x
        return Factors(U + move[: len(U)], V + move[len(U) :])

    def precondition(self, x: Array) -> Array:
        return self.inverses.times(x)
