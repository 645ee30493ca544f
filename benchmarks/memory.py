"""Each device's share of memory under a mesh, and whether repeated fits grow the process."""

import os

os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=4"

import jax
import numpy as np
from common import GAMMA, LAM, peak_gigabytes, show

import jaxmc
from jaxmc.experiments import synthetic
from jaxmc.lowrank.inputs import gather
from jaxmc.lowrank.run import Controls, run_fit
from jaxmc.lowrank.settings import Settings


def repeated() -> None:
    problem = synthetic(300, 60, 3, 20)
    observed, peaks = jaxmc.observe(problem.A), []
    for i in range(500):
        jaxmc.fit(problem.A, problem.Y, rank=3, lam=LAM * (1 + i / 500), gamma=GAMMA)
        peaks.append(1000 * peak_gigabytes())
    show("peak MB after 20 and 500 fits", round(peaks[19]), round(peaks[-1]))
    batch = jax.jit(jax.vmap(lambda g: jaxmc.fit(observed, problem.Y, rank=3, lam=LAM, gamma=g)))
    for _ in range(20):
        assert batch(np.geomspace(0.1, 10, 64)).converged.all()
        peaks.append(1000 * peak_gigabytes())
    show("peak MB after 2 and 20 batches of 64", round(peaks[501]), round(peaks[-1]))


def shares() -> None:
    """XLA's own account of a whole fit on one device of the mesh: arguments and temporaries."""
    problem = synthetic(10_001, 10_003, 10, 150)
    settings, controls = (
        Settings(10, LAM, GAMMA).with_defaults(),
        Controls(jaxmc.solvers.ADMM(), 20, 0),
    )
    show("devices", "MB on each")
    for count in (1, 2, 4):
        data = gather(problem.A, problem.Y, mesh=jax.sharding.Mesh(jax.devices()[:count], "x"))

        def fit(observed: jaxmc.Observed, side: object, data: object = data) -> jax.Array:
            return run_fit(data._replace(observed=observed, sides=side), settings, controls, None).U

        account = jax.jit(fit).lower(data.observed, data.sides).compile().memory_analysis()
        show(count, round((account.argument_size_in_bytes + account.temp_size_in_bytes) / 1e6))


repeated()
shares()
