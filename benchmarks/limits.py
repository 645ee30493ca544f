"""The time for an entry beside this machine's limits from memory traffic and from arithmetic."""

import jax
import jax.numpy as jnp
from common import our_iteration, seconds, show

from jaxmc.experiments import synthetic


def memory_bandwidth() -> float:
    """Bytes a second, read and written by an addition in place."""
    arrays, add = [jnp.ones(1 << 27, jnp.float32)], jax.jit(lambda x: x + 1, donate_argnums=0)

    def stream() -> jax.Array:
        arrays.append(add(arrays.pop()))
        return arrays[0]

    return 2 * arrays[0].nbytes / seconds(stream, 6)


bandwidth, square = memory_bandwidth(), jnp.ones((4096, 4096), jnp.float32)
flops = 2 * 4096**3 / seconds(lambda: square @ square, 4)
print(f"{bandwidth / 1e9:.0f} GB/s from memory, {flops / 1e9:.0f} GFLOP/s in float32")

show("rank", "measured, ns", "memory limit, ns", "arithmetic limit, ns")
for rank in (5, 10, 32, 64):
    problem = synthetic(10_000, 10_000, rank, 150)
    iteration = our_iteration(problem.A, problem.Y, rank, 20 if rank < 32 else 5)
    # An iteration visits each entry by row and by column. A direct solve adds one row of the table
    # of products; conjugate gradients make three passes, each with a dot product and a sum.
    passes, operations = (1, rank * (rank + 1) / 2 + 2 * rank) if rank < 32 else (3, 4 * rank)
    limits = 2 * passes * 8 / bandwidth, 2 * passes * operations / flops
    show(rank, *(1e9 * x for x in (iteration / problem.A.nnz, *limits)))
