"""The caller's JAX is not ours: its version, its settings and its devices may be any."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxmc
from jaxmc.linalg import decompositions
from jaxmc.runtime import cache, compiling, devices
from tests.helpers import SETTINGS, fit, sample

A, Y, _ = sample()


def python(code, **environment):
    command, root = [sys.executable, "-W", "ignore", "-c", code], Path(__file__).parents[1]
    subprocess.run(command, check=True, env=os.environ | environment, cwd=root, timeout=500)


def test_nothing_is_imported_from_the_private_modules_of_jax():
    paths = Path(jaxmc.__file__).parent.rglob("*.py")
    nodes = (node for path in paths for node in ast.walk(ast.parse(path.read_bytes())))
    imports = [ast.unparse(x) for x in nodes if isinstance(x, ast.Import | ast.ImportFrom)]
    assert imports and [line for line in imports if "_src" in line] == []


def test_an_option_that_the_compiler_lacks_costs_only_itself(monkeypatch):
    gone, kept = ("xla_cpu_no_such_option", True), ("xla_backend_optimization_level", 0)
    assert compiling.known_options((gone, kept)) == (kept,)
    monkeypatch.setattr(compiling, "QUICKEST", (gone, kept))
    assert compiling.compiled()(lambda x: x + 1)(1) == 2
    with jax.default_device(jax.devices()[0]):  # which leaves the call to `jax.jit`
        assert compiling.compiled()(lambda x: x + 1)(1) == 2


def test_a_first_call_without_jit_does_not_fool_the_probe_of_the_options(monkeypatch):
    monkeypatch.setattr(compiling, "QUICKEST", (("xla_cpu_nor_this_one", True),))
    function = compiling.compiled()(lambda x: x + 1)
    with jax.disable_jit():
        assert function(1) == 2
    assert function(1) == 2


@pytest.mark.thorough
def test_a_batch_of_fits_keeps_full_precision_on_every_product(monkeypatch):
    monkeypatch.setattr(decompositions, "_LAPACK_QR", 0)
    A, Y, _ = sample(n=33)  # a shape that has not been traced with the usual limit
    batch = jax.jit(jax.vmap(jax.grad(lambda gamma: fit(A, Y, gamma=gamma).objective)))
    text = batch.lower(np.float32([1, 2])).as_text()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert "potrf" in text and products
    assert [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line] == []


@pytest.fixture
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def test_a_fit_and_its_answers_work_under_strict_promotion(strict):
    model = fit(A, Y, offsets="both", standardize="both")
    answers = model.to_dense(), model.complete(A), model.transform(A, Y), model.predict_side()
    assert all(np.isfinite(x).all() for x in (*answers, model.side_r2().overall))
    assert np.isfinite(jaxmc.objective(model.U, model.V, A, Y, lam=1, gamma=1))
    with pytest.raises(ValueError, match="rank_promotion"):  # the caller's own code stays strict
        jnp.ones((2, 2)) + jnp.ones(2)


def test_transformations_trace_under_strict_promotion(strict):
    observed, some = jaxmc.observe(A), np.arange(3)

    def loss(gamma, Y, values):
        model = fit(observed.replace(values=values), Y, gamma=gamma, offsets="both")
        answers = model.predict_at(some, some), model.to_dense(), model.predict_side()
        return sum(map(jnp.sum, answers)) + model.objective + model.side_r2().overall

    batch = jax.vmap(jax.grad(loss, (0, 1, 2)), (0, None, None))
    found = jax.eval_shape(batch, np.float32([1, 2]), np.float32(Y), observed.values)
    assert [x.shape for x in found] == [(2,), (2, *Y.shape), (2, len(observed))]


@pytest.mark.parametrize("method", jaxmc.solvers.METHODS)
def test_each_method_traces_under_strict_promotion(strict, method):
    model = jax.eval_shape(lambda gamma: fit(A, Y, gamma=gamma, method=method), np.float32(1))
    assert model.U.shape == (len(A), SETTINGS["rank"])


@pytest.mark.thorough
def test_every_call_works_when_strict_promotion_is_set_for_the_process():
    python(
        "import jaxmc, numpy as np; from tests.helpers import sample; A, Y, _ = sample()\n"
        "model = jaxmc.fit(A, Y); jaxmc.tune(A, Y, rank=2); jaxmc.check_derivative(model, A, Y)\n"
        "posterior = jaxmc.sample(A, Y, rank=2, draws=4)\n"
        "assert np.isfinite(posterior.transform(A, Y)).all()\n"
        "B = np.where(np.eye(*A.shape), np.nan, sample()[2])\n"
        "assert np.isfinite(jaxmc.sample(B, Y, rank=2, draws=4).impute(B, n=1)[0]).all()\n"
        "assert jaxmc.lower_bound(A, Y, rank=2, lam=1, gamma=1).value > 0",
        JAX_NUMPY_RANK_PROMOTION="raise",
        JAX_NUMPY_DTYPE_PROMOTION="strict",
    )


ON_THE_SECOND_DEVICE = """
import jax, jaxmc
from jaxmc.bayes.chains import jobs
from tests.helpers import sample

second, advance, used = jax.devices()[1], jobs.advance, set()

def watched(*arguments):
    found = advance(*arguments)
    used.update(found[-1].devices())
    return found

jobs.advance, jobs.ahead = watched, lambda *arguments: None
with jax.default_device(second):
    jaxmc.sample(sample(m=260).A, rank=1, draws=4)
assert used == {second}, used
"""


@pytest.mark.thorough
def test_the_chains_run_on_the_default_device():
    python(ON_THE_SECOND_DEVICE, JAX_NUM_CPU_DEVICES="2", JAX_PLATFORMS="cpu")


def test_a_thread_gets_the_settings_of_its_caller():
    def settings():
        return jax.default_device.value, jax.enable_x64.value, jax.config.jax_disable_jit

    device = jax.devices()[0]
    with jax.default_device(device), jax.enable_x64(True), jax.disable_jit():
        later = devices.for_thread(settings)
    assert later() == (device, True, True) != settings()


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_only_the_cores_that_the_process_may_use_are_counted():
    cores = os.sched_getaffinity(0)
    try:
        os.sched_setaffinity(0, [min(cores)])
        assert devices.core_count() == 1
    finally:
        os.sched_setaffinity(0, cores)
    assert devices.core_count() == len(cores)


def test_another_version_of_optax_has_other_programs(monkeypatch, tmp_path):
    before, source = cache._source_digest(), Path(optax.__file__).read_text()
    (other := tmp_path / "optax.py").write_text(source)
    monkeypatch.setattr(optax.__spec__, "origin", str(other))
    assert cache._source_digest() == before
    other.write_text(source.replace(optax.__version__, "0.0"))
    assert cache._source_digest() != before
