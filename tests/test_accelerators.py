"""Every method, the gradient and the sampler, lowered for GPU and TPU, and run on neither."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import jaxmc
from jaxmc.core import entries, ridge
from jaxmc.experiments import synthetic
from jaxmc.sampling import calls, chains, inputs
from jaxmc.solvers import METHODS

PROBLEM = synthetic(200, 90, 3, 7, missing=0.95)


def check_lowering(function, platforms=("cuda", "tpu")):
    function = jax.jit(function)
    text = jax.export.export(function, platforms=platforms)(np.float32(0.2)).mlir_module()
    lengths = re.findall(r"length=(\d+)", str(function.trace(np.float32(0.2)).jaxpr))
    assert not {"200", "90"} & set(lengths), "a loop visits the rows or columns one by one"
    assert "stablehlo.while" in text
    assert "callback" not in text
    assert not re.search(r"[<x]f64>", text)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line] == []


def predictions(gamma, A=PROBLEM.A, **options):
    model = jaxmc.fit(A, PROBLEM.Y, rank=3, lam=0.01, gamma=gamma, dtype="float32", **options)
    return jnp.sum(model.to_dense()) + jnp.sum(model.predict_side()) + model.objective


@pytest.mark.parametrize("method", METHODS)
def test_each_method_lowers_cleanly(method):
    check_lowering(lambda gamma: predictions(gamma, method=method))


def test_the_gradient_lowers_cleanly():
    check_lowering(jax.grad(lambda gamma: predictions(gamma, offsets="both", standardize="both")))


def test_a_loop_over_single_rows_would_be_noticed():
    with pytest.raises(AssertionError, match="one by one"):
        check_lowering(lambda gamma: jax.lax.map(jnp.sum, gamma * jnp.ones((200, 3))))


@pytest.mark.parametrize("kind", ["matrix", "table"])
def test_the_sampler_lowers_cleanly(kind, monkeypatch):
    def lower(job):
        check_lowering(lambda x: chains.advance(*job.arguments(job.chain, 0, 5)).trace * x)
        raise InterruptedError

    monkeypatch.setattr(calls, "compile_ahead", lower)
    monkeypatch.setattr(inputs, "TABLE_COLUMNS", 0)
    A, Y = PROBLEM.A, scipy.sparse.random(200, 500, 0.02, random_state=0)
    if kind == "table":
        A = pd.DataFrame(PROBLEM.U).assign(level=np.array(list("abcd")).repeat(50))
    with pytest.raises(InterruptedError):
        jaxmc.sample(A, Y, rank=2)


def test_a_float32_fit_has_no_float64_even_in_64_bit_mode(x64):
    """In that mode JAX's own SVD for TPUs has float64 scalars, so this holds for CUDA alone."""
    function = jax.value_and_grad(lambda gamma: predictions(gamma, A=PROBLEM.A.toarray()))
    check_lowering(function, platforms=("cuda",))


def test_the_kernels_for_large_problems_lower_cleanly(monkeypatch):
    monkeypatch.setattr(entries, "LARGE", 0)
    check_lowering(predictions)
    monkeypatch.setattr(ridge, "_DIRECT_RANK", 0)
    monkeypatch.setattr(ridge, "_SMALL_WORK", 0)
    check_lowering(lambda gamma: predictions(gamma, method="als"))


def test_memory_follows_the_entries_even_when_a_few_rows_hold_most_of_them():
    n, m, rng = 200_000, 150_000, np.random.default_rng(0)
    cells = np.union1d(np.arange(2 * m), rng.integers(n * m, size=100_000))
    observed = jaxmc.Observed.from_triplets(*np.divmod(cells, m), rng.random(len(cells)), (n, m))

    def fit(observed, Y):
        return jaxmc.fit(observed, Y, rank=4, lam=0.1, gamma=1.0).U

    account = jax.jit(fit).lower(observed, jnp.ones((n, 3))).compile().memory_analysis()
    floats = len(cells) + (n + m) * 4 + n * 3
    assert account.temp_size_in_bytes + account.argument_size_in_bytes < 4 * 30 * floats
