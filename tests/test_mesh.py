"""Four devices, in one process and in two, against a single device."""

import os
import socket
import subprocess
import sys

import numpy as np
import pytest

import jaxmc
from tests import mesh_worker


@pytest.mark.parametrize("processes", [1, 2])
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
