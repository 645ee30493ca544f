"""Learns a weight for each column of Y by differentiating the held-out error through the fit.

Three columns describe the rows and three are noise. The noise ends up with the small weights.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxmc

rng = np.random.default_rng(0)
U, V = rng.standard_normal((300, 3)), rng.standard_normal((60, 3))
A = U @ V.T + 0.5 * rng.standard_normal((300, 60))
A[rng.random(A.shape) < 0.88] = np.nan
Y = np.hstack([U + 0.2 * rng.standard_normal(U.shape), rng.standard_normal((300, 3))])
kept, held_out = jaxmc.observe(A).split(0.25, seed=0)


@jax.jit
@jax.value_and_grad
def error(log_weights: jax.Array) -> jax.Array:
    model = jaxmc.fit(kept, Y * jnp.exp(log_weights), rank=3, lam=1.0, gamma=2.0)
    guesses = model.predict_at(held_out.rows, held_out.cols)
    return jnp.sqrt(jnp.mean((guesses - held_out.values) ** 2))


optimizer, log_weights = optax.adam(0.2), jnp.full(6, -1.0)
state = optimizer.init(log_weights)
for step in range(21):
    value, gradient = error(log_weights)
    if step % 5 == 0:
        print(f"step {step:2d}: held-out RMSE {value:.3f}")
    updates, state = optimizer.update(gradient, state)
    log_weights = optax.apply_updates(log_weights, updates)
print("weights:", *(f"{weight:.2f}" for weight in jnp.exp(log_weights)))
