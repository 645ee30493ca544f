"""Huber's loss as a weighted square, which touches it at some factors and lies above it elsewhere.

ρ(r) is r² up to |r| = δ, and 2δ|r| − δ² beyond. So ρ(r) ≤ min(1, δ / |r₀|) r² + δ (|r₀| − δ)₊.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxmc.linalg.entries import lookup, product_at
from jaxmc.linalg.kernels import BatchedBlocks, Blocks, DenseBlocks, SparseBlocks, batched, sparse
from jaxmc.linalg.kernels.terms import take, with_zero_row
from jaxmc.runtime.array_types import PyTree
from jaxmc.runtime.devices import on_each_device


def huber(residuals: Array, delta: Array) -> Array:
    size = jnp.abs(residuals)
    return jnp.where(size > delta, delta * (2 * size - delta), residuals**2)


def majorant(residuals: Array, weights: Array | None, delta: Array) -> tuple[Array, Array]:
    """The weights of the square, and the sum of the constants."""
    size, given = jnp.abs(residuals), 1 if weights is None else weights
    share = jnp.where(size > delta, delta / size, 1)
    return given * share, jnp.sum(given * delta * jnp.maximum(size - delta, 0))


def reweighted(
    blocks: Blocks, own: Array, other: Array, delta: Array, by_row: bool
) -> tuple[Blocks, Array]:
    """The `majorant` at own · otherᵀ. `delta` has a number for each column of the matrix."""
    other, delta = with_zero_row(other), with_zero_row(delta)
    if isinstance(blocks, DenseBlocks):
        limits = delta if by_row else delta[:-1, None]
        weights, constant = majorant(blocks.values - own @ other.T, blocks.weights, limits)
        return replace(blocks, weights=weights), constant

    def local(blocks: SparseBlocks | BatchedBlocks, shared: PyTree) -> tuple[Array, Array]:
        own, other, delta = shared

        def of_entries(
            index: Array, line: Array, residuals: Array, weights: Array | None
        ) -> PyTree:
            return majorant(residuals, weights, lookup(delta, index if by_row else line))

        if isinstance(blocks, BatchedBlocks):
            line = jnp.broadcast_to(batched.positions(blocks.plan)[2], blocks.index.shape)
            residuals = blocks.values - product_at(own, other, line, blocks.index)
            weights, constant = of_entries(blocks.index, line, residuals, blocks.weights)
            return weights, constant[None]

        def step(part: PyTree) -> tuple[Array, Array]:
            block, index, values, weights = part
            line = take(blocks.plan.line, block)
            residuals = values - sparse.dots(other, index, lookup(own, line))
            return of_entries(index, line[:, None], residuals, weights)

        return lax.map(step, (blocks.plan.block, blocks.index, blocks.values, blocks.weights))

    weights, constants = on_each_device(local, blocks, (own, other, delta), blocks.mesh, add=False)
    if isinstance(blocks, SparseBlocks):
        blocks = replace(blocks, squares=None)
    return replace(blocks, weights=weights), constants.sum()
