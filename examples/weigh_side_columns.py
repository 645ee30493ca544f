"""Learns a weight for each column of Y by Newton's method on the held-out error of the fit.

Three columns describe the rows and three are noise. The noise ends up with the small weights.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc

rng = np.random.default_rng(0)
U, V = rng.standard_normal((300, 3)), rng.standard_normal((60, 3))
A = U @ V.T + 0.5 * rng.standard_normal((300, 60))
A[rng.random(A.shape) < 0.88] = np.nan
Y = np.hstack([U + 0.2 * rng.standard_normal(U.shape), rng.standard_normal((300, 3))])
kept, held_out = jaxmc.observe(A).split(0.25, seed=0)


@jax.jit
def error(log_weights: jax.Array) -> jax.Array:
    model = jaxmc.fit(kept, Y * jnp.exp(log_weights), rank=3, lam=1.0, gamma=2.0)
    guesses = model.predict_at(held_out.rows, held_out.cols)
    return jnp.sqrt(jnp.mean((guesses - held_out.values) ** 2))


@jax.jit
def newton_move(log_weights: jax.Array) -> jax.Array:
    """The error is not convex, so a curvature counts by its size, and no step is longer than 1."""
    curvatures, axes = jnp.linalg.eigh(jax.hessian(error)(log_weights))
    slopes = jax.grad(error)(log_weights) @ axes
    return -axes @ (slopes / jnp.maximum(abs(curvatures), abs(slopes)))


log_weights = jnp.full(6, -1.0)
for step in range(4):
    print(f"step {step}: held-out RMSE {error(log_weights):.3f}")
    move = newton_move(log_weights)
    log_weights = min((log_weights + share * move for share in (1, 0.3, 0)), key=error)
print("weights:", *(f"{weight:.2f}" for weight in jnp.exp(log_weights)))
