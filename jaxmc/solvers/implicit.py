"""The one derivative rule: differentiate the optimum, not the iterations.

With f(x; θ) the objective, ∇f = 0 at the optimum, so H dx = −∂θ∇f · dθ. Conjugate gradients
solve this from products with H, and `custom_linear_solve` gives both modes.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxmc.core.axes import PyTree
from jaxmc.core.kernels import residual_product
from jaxmc.core.linalg import dot, eigh, epsilon, precise, project_out, ratio, squared_norm
from jaxmc.core.problem import Factors, Problem, lay_out
from jaxmc.core.ridge import inverse_hessians
from jaxmc.core.side_term import regress
from jaxmc.solvers.lines import gap_term, line_system
from jaxmc.solvers.point import SideFit, fit_side, side_term

# Beyond this stationarity the point is too far from an optimum for the rule to hold.
NEAR_OPTIMUM = 2e-3
MAX_STEPS = 2000


class Outcome(NamedTuple):
    """How a solve with the Hessian went."""

    solved: Array
    residual: Array  # relative, in the preconditioner's norm
    steps: Array
    convex: Array  # whether all the curvature it met was positive


class Curvature:
    """The objective around a balanced optimum, in coordinates that leave no flat direction.

    (U, V) has k² directions that do not change UVᵀ, and B is singular along a value held at the
    floor. So x, an (n + m) × k array with one more column for offsets, moves U and V outside their
    own ranges, and its part inside the range of V moves the k × k core, shared between U and V so
    that they stay balanced. No step divides by a difference of singular values: ties are harmless.
    """

    def __init__(self, problem: Problem, optimum: Factors, stationarity: Array) -> None:
        self.problem, self.optimum, self.stationarity = problem, optimum, stationarity
        self.layout = lay_out(problem)
        self.values = jnp.sum(optimum.U**2, axis=0)
        self.root = jnp.sqrt(self.values)
        self.basis, self.right = ratio(optimum.U, self.root), ratio(optimum.V, self.root)
        side = fit_side(problem, optimum.U, self.values)
        self.share, self.pin = self._share(), self._pin(side)
        penalty = side_term(problem, side)[0]
        penalty = penalty._replace(shared=penalty.shared + self.pin)
        rows, cols = (
            line_system(problem, optimum, True, penalty),
            line_system(problem, optimum, False),
        )
        self.origin = jnp.zeros_like(jnp.concatenate([rows[0], cols[0]]))
        self.inverses = jnp.concatenate(
            [
                inverse_hessians(self.layout.weighted(by_row=True), *rows[1:3]),
                inverse_hessians(self.layout.weighted(by_row=False), *cols[1:3]),
            ],
            axis=2,
        )

    def factors(self, x: Array) -> Factors:
        (U, V, row_offsets, col_offsets), (n, k) = self.optimum, self.optimum.U.shape
        inside = dot(self.right.T, x[n:, :k])
        core, outward = self.share * inside.T, self._outward(x)
        U = U + outward + dot(self.basis + ratio(outward, self.root), core * self.root)
        V = V + x[n:, :k] + dot(self.right, core.T * self.root - inside)
        if self.problem.offsets is None or row_offsets is None or col_offsets is None:
            return Factors(U, V)
        _, rows, cols = self.problem.offsets
        return Factors(U, V, row_offsets + rows * x[:n, k], col_offsets + cols * x[n:, k])

    def gradient(self, x: Array, problem: Problem, misfit: Callable[[Factors], Factors]) -> Array:
        """∇f, given a function for the gradient of the misfit."""

        def penalties(x: Array) -> Array:
            factors = self.factors(x)
            value = problem.gamma / 2 * (squared_norm(factors.U) + squared_norm(factors.V))
            return value + problem.offset_penalty(factors)

        factors, transposed = jax.vjp(self.factors, x)
        gradient = transposed(misfit(factors))[0] + jax.grad(penalties)(x)
        if problem.side is None:
            return gradient
        basis = self.basis + ratio(self._outward(x), self.root)
        coefficients, residual = regress(problem.side, basis)
        side = ratio(project_out(self.basis, dot(residual, coefficients.T)), self.root)
        return gradient.at[: len(side), : problem.rank].add(-2 * problem.lam * side)

    def times(self, x: Array) -> Array:
        """Hx, on the tuned kernels."""
        gradient = partial(self.gradient, problem=self.problem, misfit=self._misfit_gradient)
        (n, k), image = self.basis.shape, jax.jvp(gradient, (self.origin,), (x,))[1]
        return image.at[:n, :k].add(dot(self._outward(x), self.pin))

    def solve(self, rhs: Array) -> tuple[Array, Outcome]:
        """H⁻¹ rhs, about as accurately as the optimum itself is known."""
        # Rounding can end the solve short of the finest residual, but not of the acceptable one.
        finest, acceptable = (1e-5, 3e-3) if rhs.dtype == jnp.float32 else (1e-9, 1e-6)
        target = jnp.maximum(jnp.minimum(self.stationarity, 1e-4), finest)
        size = jnp.max(jnp.abs(rhs))
        rhs = ratio(rhs, size)
        smooth = self._precondition(rhs)
        first = jnp.vdot(rhs, smooth)

        def unfinished(state: tuple[Array, ...]) -> Array:
            *_, left, steps, convex = state
            return (left > target**2 * first) & convex & (steps < MAX_STEPS)

        def iterate(state: tuple[Array, ...]) -> tuple[Array, ...]:
            x, residual, direction, left, steps, _ = state
            image = self.times(direction)
            curvature = jnp.vdot(direction, image)
            length = jnp.where(curvature > 0, left / curvature, 0)
            x, residual = x + length * direction, residual - length * image
            smooth = self._precondition(residual)
            after = jnp.vdot(residual, smooth)
            return x, residual, smooth + after / left * direction, after, steps + 1, curvature > 0

        start: PyTree = (self.origin, rhs, smooth, first, jnp.int32(0), jnp.bool_(True))
        x, _, _, left, steps, convex = lax.while_loop(unfinished, iterate, start)
        residual = jnp.sqrt(jnp.abs(ratio(left, first)))
        solved = residual <= jnp.maximum(10 * target, acceptable)
        solved &= self.stationarity <= NEAR_OPTIMUM
        return x * size, Outcome(solved, residual, steps, convex)

    def _share(self) -> Array:
        """Scales the core's coordinates to the curvature that the preconditioner expects of V."""
        slope, gamma = 2 * self.layout.density, self.problem.gamma
        own, both = self.values[:, None], self.values[:, None] + self.values
        active = jnp.outer(self.problem.active, self.problem.active)
        return active * ratio(jnp.sqrt((slope * own + gamma) / (slope * both + gamma)), both**0.5)

    def _pin(self, side: SideFit | None) -> Array:
        """A k × k curvature for those directions of U that neither A nor Y holds in place.

        Their values have gone to zero and Y has no use for them, so they move no prediction.
        """
        problem, size = self.problem, self.layout.norm
        idle = (self.values <= 1e-5 * size) * problem.active
        fit = problem.misfit(self.optimum) + problem.gamma * self.values.sum()
        finest = 1e-5 if size.dtype == jnp.float32 else 1e-7
        strength = 0.1 * jnp.maximum(self.stationarity, finest) * fit
        scale = ratio(idle, self.root)
        if side is None:
            return jnp.diag(strength * scale**2)
        loadings = (idle * self.root)[:, None] * side.B
        uses, directions = eigh(2 * problem.lam * loadings @ loadings.T)
        rounding = 10 * epsilon(uses) * uses[0]
        free = scale[:, None] * directions * (uses <= jnp.maximum(strength / 10, rounding))
        return strength * free @ free.T

    def _outward(self, x: Array) -> Array:
        n, k = self.basis.shape
        return project_out(self.basis, x[:n, :k])

    def _precondition(self, x: Array) -> Array:
        n, k = self.basis.shape
        x = jnp.sum(self.inverses * x.at[:n, :k].set(self._outward(x)).T, axis=1).T
        return x.at[:n, :k].set(self._outward(x))

    def _misfit_gradient(self, factors: Factors) -> Factors:
        (left, right), k = factors.stacked(), self.problem.rank

        def gradient(own: Array, other: Array, by_row: bool) -> Array:
            descent = 2 * residual_product(self.layout.weighted(by_row), own, other, other)
            if self.problem.unobserved is not None:
                descent += gap_term(self.problem, self.layout, own, other, by_row)[1]
            return -descent

        rows, cols = gradient(left, right, True), gradient(right, left, False)
        if factors.row_offsets is None:
            return Factors(rows, cols)
        return Factors(rows[:, :k], cols[:, :k], rows[:, k], cols[:, k + 1])


def without_derivative(tree: PyTree, message: str) -> PyTree:
    """The same values; differentiating through them raises NotImplementedError(message)."""

    @jax.custom_jvp
    def identity(tree: PyTree) -> PyTree:
        return tree

    @identity.defjvp
    def refuse(*_: object) -> PyTree:
        raise NotImplementedError(message)

    return identity(tree)


@jax.custom_jvp
def at_optimum(problem: Problem, optimum: Factors, stationarity: Array) -> Factors:
    """`optimum`, as a differentiable function of the problem that it solves."""
    return optimum


@partial(at_optimum.defjvp, symbolic_zeros=True)
@precise
def _follow(primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> tuple[Factors, Factors]:
    problem, optimum, stationarity = without_derivative(
        primals, "jaxmc.fit has first derivatives only. Take differences of jax.grad for more."
    )
    leaves = jax.tree.leaves(problem)
    tree: PyTree = jax.tree.structure(problem)
    changes = {
        i: tangent
        for i, tangent in enumerate(tree.flatten_up_to(tangents[0]))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }
    curvature = Curvature(problem, optimum, stationarity)

    def gradient(changed: dict[int, Array]) -> Array:
        moved = tree.unflatten([changed.get(i, leaf) for i, leaf in enumerate(leaves)])
        # The plain formula, because reverse mode must transpose it.
        return curvature.gradient(curvature.origin, moved, jax.grad(moved.misfit))

    @precise
    def solve(_: object, rhs: Array) -> Array:
        x, outcome = curvature.solve(rhs)
        return jnp.where(outcome.solved, x, np.float32(np.nan))

    drift = jax.jvp(gradient, ({i: leaves[i] for i in changes},), (changes,))[1]
    x = lax.custom_linear_solve(curvature.times, -drift, solve, symmetric=True)
    return optimum, jax.jvp(curvature.factors, (curvature.origin,), (x,))[1]
