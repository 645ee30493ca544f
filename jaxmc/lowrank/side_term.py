"""The side term: the least-squares fit of Y on the range of U."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmc.linalg.dense import dot, epsilon, outer_products, solve_each, solve_positive, unpack


class Side(NamedTuple):
    """The arrays stay NumPy's until a problem is made of them."""

    values: Array  # n d, zero in the gaps
    present: Array | None  # n d, boolean; None when Y is known to have no gaps

    def has_gaps(self) -> Array | bool:
        return self.present is not None and ~self.present.all()

    def masked(self, X: Array) -> Array:
        return X if self.present is None else jnp.where(self.present, X, 0)

    def within(self, rows: Array | None) -> "Side":
        """With all but so many rows as gaps, for sums that padding must not count in."""
        if rows is None:
            return self
        present = jnp.arange(len(self.values))[:, None] < rows
        return self._replace(present=present if self.present is None else present & self.present)


def regress(side: Side, basis: Array, *, orthonormal: bool = False) -> tuple[Array, Array]:
    """The k × d coefficients of Y on a nearly orthonormal basis, and the n × d residual.

    The residual is formed, since ‖Y‖² − ‖basisᵀY‖² cancels badly in float32.
    """
    k = basis.shape[1]
    coefficients = dot(basis.T, side.values)
    if side.present is not None or not orthonormal:
        # The ridge is for columns of the basis that are zero, or zero where Y is present.
        ridge = 4 * epsilon(basis) * jnp.eye(k, dtype=basis.dtype)
        if side.present is None:
            gram = dot(basis.T, basis) + ridge

            def solve(rhs: Array) -> Array:
                return solve_positive(gram, rhs)
        else:
            grams = _grams(side.present, basis)

            def solve(rhs: Array) -> Array:
                return solve_each(grams + ridge[..., None], rhs[:, None, :])[:, 0]

        coefficients = solve(coefficients)
        coefficients += solve(dot(basis.T, side.masked(side.values - dot(basis, coefficients))))
    return coefficients, side.masked(side.values - dot(basis, coefficients))


def _grams(present: Array, basis: Array) -> Array:
    """[k, k, d]: the basis's Gram matrix over the rows where each column of Y is present."""
    k = basis.shape[1]
    if 2 * present.shape[1] < k:  # then the n × k²/2 products would be the larger work
        return lax.map(lambda rows: dot(basis.T, basis * rows[:, None]), present.T).T
    return unpack(dot(present.T.astype(basis.dtype), outer_products(basis)), k)
