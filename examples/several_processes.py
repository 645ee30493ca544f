"""One fit across several processes, each of which loads only its own part of the entries.

Run it with no arguments to start two processes on this machine. On a cluster, start it once on
each machine as `python several_processes.py HOST:PORT COUNT NUMBER`, with the first one's address.
"""

import os
import socket
import subprocess
import sys

import jax
import numpy as np

import jaxmc

N, M, RANK = 301, 83, 3


def load_part(number: int, count: int) -> tuple[jaxmc.Observed, np.ndarray]:
    """Stands in for reading one file of many. Any split will do, if no entry is in two parts."""
    shared = np.random.default_rng(0)
    U, V = shared.random((N, RANK)), shared.random((M, RANK))
    Y = U @ shared.random((RANK, 7)) + 0.05 * shared.standard_normal((N, 7))
    cells = np.arange(number, N * M, count)
    rows, cols = np.divmod(cells[np.random.default_rng(number).random(len(cells)) < 0.2], M)
    values = np.sum(U[rows] * V[cols], axis=1)
    return jaxmc.Observed.from_triplets(rows, cols, values, shape=(N, M)), Y


def work(address: str, count: int, number: int) -> None:
    # On CPUs, JAX 0.12 can hang when one process finds a program in its cache and another compiles.
    jax.config.update("jax_enable_compilation_cache", False)
    jax.distributed.initialize(address, count, number, coordinator_bind_address=address)
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("devices",))
    part, Y = load_part(number, count)
    model = jaxmc.fit(part, Y, rank=RANK, lam=0.1, gamma=0.2, mesh=mesh)
    # The line and its end go out in one write, so that two processes' lines cannot mix.
    print(f"process {number} loaded {len(part)} entries and has {model}\n", end="", flush=True)


def launch(count: int) -> None:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, __file__, address, str(count)]
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # or each claims most of a shared GPU
    workers = [subprocess.Popen([*command, str(number)]) for number in range(count)]
    sys.exit(max(abs(worker.wait()) for worker in workers))


if __name__ == "__main__":
    if len(sys.argv) == 1:
        launch(2)
    work(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
