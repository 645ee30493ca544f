"""One process of a fit over a mesh, for test_mesh.py: OUTPUT [ADDRESS COUNT NUMBER]."""

import sys
from unittest import mock

import jax
import numpy as np

import jaxmc
from jaxmc.experiments import synthetic
from jaxmc.lowrank.inputs import gather

SETTINGS = {"rank": 3, "lam": 0.1, "gamma": 0.5, "offsets": "both", "standardize": "both"}


def problem():
    """Neither side divides by two or four, one row is full, and Y has a gap."""
    made = synthetic(203, 47, 3, 5, missing=0.8, noise=0.2)
    A = np.where(made.A.toarray() == 0, np.nan, made.A.toarray())
    A[7], made.Y[4, 2] = made.V @ made.U[7], np.nan
    return A, made.Y


def main(output, address=None, count=1, number=0):
    count, number = int(count), int(number)
    if address is not None:
        jax.config.update("jax_enable_compilation_cache", False)  # see docs/scale.md
        jax.distributed.initialize(address, count, number, coordinator_bind_address=address)
    mesh, (A, Y) = jax.make_mesh((2, 2), ("a", "b")), problem()
    part = np.where(np.random.default_rng(0).integers(count, size=A.shape) == number, A, np.nan)
    model = jaxmc.fit(part, Y, **SETTINGS, mesh=mesh, checkpoint=f"{output}.ckpt")
    for kind in jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit:
        with jax.set_mesh(ambient := jax.make_mesh((2, 2), ("a", "b"), (kind, kind))):
            inside = jaxmc.fit(part, Y, **SETTINGS, mesh=ambient)
            np.testing.assert_array_equal(inside.U, model.U)
            np.testing.assert_array_equal(inside.complete(A)[:3], model.complete(A)[:3])
            assert count > 1 or np.isfinite(inside.side_r2().overall + inside.top_n(0).scores[0])
            assert jax.sharding.get_mesh() == ambient
    data = gather(part, Y, mesh=mesh)
    if count > 1:  # only the costly variant has time for the accelerators' form
        with mock.patch("jaxmc.lowrank.inputs.platform", return_value="gpu"):
            batched = jaxmc.fit(part, Y, **SETTINGS, mesh=mesh)
            assert not gather(part, Y, mesh=mesh).observed.entries.suits("cpu")
        np.testing.assert_allclose(batched.to_dense(), model.to_dense(), atol=1e-3)
    shares = [x.addressable_shards[0].data.size / x.size for x in jax.tree.leaves(data[:2])]
    repeated = ""
    if count > 1:
        try:
            jaxmc.fit(A, Y, **SETTINGS, mesh=mesh)
        except ValueError as error:
            repeated = str(error)
    np.savez(
        f"{output}{number}",
        dense=model.to_dense(),
        objective=model.objective,
        share=max(shares),
        repeated=repeated,
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
