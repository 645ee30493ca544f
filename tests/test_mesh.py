"""Four devices, in one process and in two, against a single device."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxmc
from tests import mesh_worker


@pytest.mark.parametrize("processes", [1, 2])
@pytest.mark.thorough
def test_a_mesh_gives_the_single_device_result(tmp_path, processes):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(4 // processes), "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, mesh_worker.__file__, tmp_path / "result"]
    tails = [[address, str(processes), str(i)] for i in range(processes)] if processes > 1 else [[]]
    workers = [subprocess.Popen(command + tail, env=environment) for tail in tails]
    try:
        expected = jaxmc.fit(*mesh_worker.problem(), **mesh_worker.SETTINGS)
        assert [worker.wait(timeout=300) for worker in workers] == [0] * processes
    finally:
        for worker in workers:
            worker.kill()
    for number in range(processes):
        result = np.load(tmp_path / f"result{number}.npz")
        np.testing.assert_allclose(result["dense"], expected.to_dense(), atol=1e-3)
        assert float(result["objective"]) == pytest.approx(float(expected.objective), rel=1e-5)
        assert result["share"] == 1 / 4
        assert processes == 1 or "only its own part" in str(result["repeated"])


def test_a_mesh_must_be_a_mesh():
    with pytest.raises(TypeError, match="jax.sharding.Mesh"):
        jaxmc.fit(np.eye(3), rank=1, gamma=1.0, mesh=4)


SAMPLING = """
import sys, warnings, jax, jaxmc, numpy as np
from jaxmc.bayes.table import padding
from tests.helpers import sample
warnings.simplefilter("ignore")
A, Y, _ = sample(n=41, m=int(sys.argv[1]), seen=0.2)
mesh, options = jax.make_mesh((4,), ("a",)), dict(rank=2, draws=4, chains=1)
if is_series := sys.argv[2] == "True":
    jax.config.update("jax_enable_x64", True)  # the paths amplify float32's rounding past 0.02
    A, options = A + np.arange(41)[:, None], options | {"time": True}
padding._ROWS = (0,)  # Padding has its own random numbers, and a mesh none.
plain = jaxmc.sample(A, Y, **options)
assert bool(plain.effects) == is_series
expected = plain.to_dense(), plain.std(0, 0), plain.transform(A[:2], Y[:2])
with jax.set_mesh(mesh):
    split = jaxmc.sample(A, Y, **options, mesh=mesh)
    found = split.to_dense(), split.std(0, 0), split.transform(A[:2], Y[:2])
for pair in zip(found, expected):
    np.testing.assert_allclose(*pair, atol=1e-6 if is_series else 0.02)
"""


@pytest.mark.thorough
@pytest.mark.parametrize(("columns", "is_series"), [(261, False), (21, True)])
def test_sampling_a_matrix_or_a_table_on_a_mesh_gives_the_same_draws(columns, is_series):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", SAMPLING, str(columns), str(is_series)]
    subprocess.run(command, check=True, env=environment, cwd=Path(__file__).parents[1])


CONSTRAINED = """
import jax, jaxmc, numpy as np
from tests.constrained import CASES, W, Y, observed
mesh = jax.make_mesh((3,), ("a",))
for name, more in ("correlation", {}), ("signs and totals", dict(col_side=W, col_lam=0.1)):
    A, settings = observed(CASES[name][0]), dict(rank=3, lam=0.1, gamma=0.3, tol=1e-4, **more)
    if name == "correlation":  # the dense kernel merges the halves, so only then do starts agree
        A = np.triu(A) + np.triu(A, 1).T
    plain, split = (
        jaxmc.fit(A, Y, constraints=CASES[name][1], mesh=x, **settings) for x in (None, mesh)
    )
    np.testing.assert_allclose(split.to_dense(), plain.to_dense(), atol=5e-3)
A = observed(CASES["signs and totals"][0])
settings = dict(rank=3, lam=0.1, gamma=0.3, loss="huber")
plain, split = (jaxmc.fit(A, Y, mesh=x, **settings) for x in (None, mesh))
np.testing.assert_allclose(split.to_dense(), plain.to_dense(), atol=5e-3)
"""


@pytest.mark.thorough
def test_constraints_col_side_and_hubers_loss_on_a_mesh_give_the_same_fits():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", CONSTRAINED]
    subprocess.run(command, check=True, env=environment, cwd=Path(__file__).parents[1])
