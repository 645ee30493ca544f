"""Every method, the gradient and the sampler: compiled for a GPU, and lowered for a TPU.

None is run. `make test-devices` installs the GPU's compiler.
"""

import re

from benchmarks import compilers  # isort: split

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import jaxmc
from benchmarks.common import first_sweeps
from jaxmc.constraints import PSD, Linear, NonNegative
from jaxmc.experiments import synthetic
from jaxmc.linalg import decompositions, entries, pieces, ridge
from jaxmc.linalg import dense as linalg
from jaxmc.linalg.kernels import batched
from jaxmc.solvers import METHODS

N, M, GAMMA = 200, 90, np.float32(0.2)
PROBLEM = synthetic(N, M, 3, 7, missing=0.95)


@pytest.fixture(params=["gpu", "tpu"])
def platform(request, monkeypatch):
    """With the limits lowered, so that a small problem takes the paths of a large one."""
    monkeypatch.setattr(decompositions, "_TALL", M)
    monkeypatch.setattr(pieces, "_BLOCK_PIECES", 64)
    monkeypatch.setattr(batched, "_NUMBERS", 1 << 14)
    with compilers.as_backend(request.param):
        yield request.param


def build(platform, function, *arguments):
    lowered = compilers.lower(platform, function, *arguments)
    text = lowered.as_text()
    assert "callback" not in text
    assert not re.search(r"[<x]f64>", text)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line] == []
    if platform == "tpu":
        return None
    program = compilers.finish(lowered)
    trips = re.findall(r'known_trip_count":\{"n":"(\d+)', program.as_text())
    assert not {str(N), str(M)} & set(trips), "a loop visits the rows or columns one by one"
    return program


def assert_never_waits_for_the_host(platform, program):
    if platform == "gpu":
        cost = compilers.iteration_cost(program)
        assert cost.waits == 0 and 20 < cost.launches < 2000


def predictions(gamma, A=PROBLEM.A, **options):
    model = jaxmc.fit(A, PROBLEM.Y, rank=3, lam=0.01, gamma=gamma, dtype="float32", **options)
    return jnp.sum(model.to_dense()) + jnp.sum(model.predict_side()) + model.objective


def on_entries(function, A=PROBLEM.A, **options):
    """A function and its arguments. Entries that it closed over would be folded as constants."""
    return lambda gamma, A: function(gamma, A, **options), GAMMA, jaxmc.observe(A)


@pytest.mark.parametrize("method", METHODS)
def test_each_method_compiles(platform, method):
    program = build(platform, *on_entries(predictions, method=method))
    if METHODS[method].general:
        assert_never_waits_for_the_host(platform, program)


@pytest.mark.parametrize(("rank", "launches"), [(10, 450), (32, 3000)])
def test_an_iteration_gathers_each_entrys_rows_once(rank, launches):
    A, Y, *_ = synthetic(20_000, 5000, 1, 7, missing=0.96)

    def fit(A):
        return jaxmc.fit(A, Y, rank=rank, lam=0.01, gamma=GAMMA).U

    with compilers.as_backend("gpu"):
        cost = compilers.iteration_cost(build("gpu", fit, jaxmc.observe(A)))
    assert 2 * rank < cost.gathered / A.nnz < 3 * rank
    assert cost.waits == 0 and cost.launches < launches


def adds_in_any_order(function, *arguments):
    """Whether it has a scatter that adds at places that can repeat."""
    text = str(jax.make_jaxpr(function)(*arguments))
    return "unique_indices=False" in "".join(re.findall(r"scatter-add\[.*?\n\s*\]", text, re.S))


def test_a_fit_adds_in_a_fixed_order_though_the_cpus_form_does_not():
    for platform in "gpu", "cpu":
        with compilers.as_backend(platform):
            fit = on_entries(predictions, offsets="both", standardize="both")
            assert adds_in_any_order(*fit) == (platform == "cpu")


def test_the_gradient_compiles(platform):
    build(platform, *on_entries(jax.grad(predictions), offsets="both", standardize="both"))


def test_a_gradient_takes_little_more_memory_than_its_fit(monkeypatch):
    monkeypatch.setattr(pieces, "_BLOCK_PIECES", 1 << 12)
    monkeypatch.setattr(batched, "_NUMBERS", 1 << 24)
    A = synthetic(20_000, 5000, 1, 7, missing=0.96).A

    def loss(gamma, A):
        return jnp.sum(jaxmc.fit(A, rank=10, gamma=gamma).predict_at(*np.ones((2, 9), int)))

    with compilers.as_backend("gpu"):
        programs = [build("gpu", x, GAMMA, jaxmc.observe(A)) for x in (loss, jax.grad(loss))]
    fit, gradient = map(compilers.gigabytes, programs)
    assert gradient < 1.5 * fit


SQUARE = synthetic(N, N, 3, 7, missing=0.95).A
TOTALS = [Linear(np.ones(M), 1), Linear(np.ones(N), N / M, axis=0)]
BEYOND = {
    "signs, totals and col_side": {
        "constraints": [NonNegative(), *TOTALS],
        "col_side": PROBLEM.V,
        "col_lam": 0.1,
    },
    "signs": {"constraints": NonNegative()},
    "totals": {"constraints": TOTALS},
    "correlation": {"A": SQUARE, "constraints": PSD(diagonal=1)},
    "col_side": {"col_side": PROBLEM.V, "col_lam": 0.1},
}


@pytest.mark.parametrize("name", ["signs, totals and col_side", "correlation"])
def test_constraints_and_col_side_compile(platform, name):
    build(platform, *on_entries(predictions, **BEYOND[name]))


@pytest.mark.parametrize("name", ["signs", "totals", "correlation", "col_side"])
def test_their_gradients_compile(platform, name):
    build(platform, *on_entries(jax.grad(predictions), **BEYOND[name]))


def test_a_batch_of_dense_fits_compiles(platform):
    def batch(gamma, A):
        return jax.vmap(predictions, (0, None))(gamma * jnp.arange(1, 3), A)

    build(platform, *on_entries(batch, PROBLEM.A.toarray()))


def test_many_entries_at_a_high_rank_compile(platform, monkeypatch):
    monkeypatch.setattr(entries, "LARGE", 0)
    monkeypatch.setattr(ridge, "_DIRECT_RANK", 0)
    monkeypatch.setattr(ridge, "_SMALL_WORK", 0)
    assert_never_waits_for_the_host(platform, build(platform, *on_entries(predictions)))


@pytest.mark.parametrize("kind", ["matrix", "matrix with sparse Y", "table"])
def test_the_sampler_compiles(platform, kind):
    A, Y = synthetic(N, 300, 3, 7, missing=0.95).A, PROBLEM.Y
    if kind == "matrix with sparse Y":
        Y = scipy.sparse.random(N, 500, 0.02, random_state=0)
    elif kind == "table":  # with groups and a time, whose effects are a further step of its sweep
        level, week = np.array(list("abcd")).repeat(N // 4), np.arange(N) % 10
        A = pd.DataFrame(PROBLEM.U.cumsum(axis=0)).add_prefix("x")
        A = A.assign(level=level, patient=np.arange(N) // 10, week=week)
    sweeps, arguments = first_sweeps(A, Y, rank=2)
    assert bool(getattr(arguments[0], "terms", ())) == (kind == "table")
    assert not adds_in_any_order(sweeps, *arguments)
    program = build(platform, sweeps, *arguments)
    if kind == "matrix":
        assert_never_waits_for_the_host(platform, program)


def test_a_float32_fit_has_no_float64_even_in_64_bit_mode(x64):
    """In that mode JAX's own SVD for TPUs has float64 scalars, so this holds for GPUs alone."""
    with compilers.as_backend("gpu"):
        build("gpu", jax.value_and_grad(predictions), GAMMA)


def test_the_loop_of_the_cpu_form_would_be_noticed():
    with compilers.as_backend("cpu"):
        program = build("gpu", *on_entries(predictions, method="als"))
    assert compilers.iteration_cost(program).waits == 7  # its loops, branches and SVDs


def test_a_loop_over_single_rows_would_be_noticed():
    def by_rows(X):
        return jax.lax.map(linalg.precise(lambda x: x @ x), X)

    with pytest.raises(AssertionError, match="one by one"):
        build("gpu", by_rows, np.ones((N, 3), np.float32))


def test_a_product_of_low_precision_would_be_noticed(platform):
    with pytest.raises(AssertionError, match="dot_general"):
        build(platform, lambda X: X.T @ X, np.ones((N, 3), np.float32))
