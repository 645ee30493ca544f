"""The accelerators' form of the kernels, run on the CPU and held to the CPU's own."""

import contextlib
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc.experiments import synthetic
from jaxmc.linalg import decompositions, entries, pieces, ridge
from jaxmc.linalg.kernels import BatchedBlocks, SparseBlocks, batched
from jaxmc.lowrank.inputs import gather
from jaxmc.lowrank.run import Controls
from jaxmc.lowrank.search import automatic
from jaxmc.lowrank.settings import Settings
from jaxmc.runtime import call_context as calling
from jaxmc.runtime import compiling, devices
from tests.helpers import distance, sample

pytestmark = pytest.mark.filterwarnings("ignore::jaxmc.ConvergenceWarning")

# Sparse on any device and too wide for a table, with a full row, a full column and an empty row.
N, M = 150, 300
A, Y, TRUTH = sample(rank=2, seen=0.045, n=N, m=M)
A[3], A[:, 5], A[9] = TRUTH[3], TRUTH[:, 5], np.nan
WEIGHTS = np.random.default_rng(1).uniform(0.5, 2, A.shape)
SETTINGS = {"rank": 2, "lam": 0.1, "gamma": 1.0}


@contextlib.contextmanager
def as_on(backend):
    """With lower limits, so that there are several blocks and steps, and U and V are tall."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: backend)
        patch.setattr(pieces, "_BLOCK_PIECES", 256)
        patch.setattr(batched, "_NUMBERS", 1 << 14)
        patch.setattr(decompositions, "_TALL", N)
        yield


def on_both(work):
    """A TPU takes the path of a GPU, with its own tall products and QR besides."""
    expected = work()
    with as_on("tpu"):
        return work(), expected


def test_the_mesh_decides_and_else_the_default_device_and_else_the_backend():
    cpu = jax.devices("cpu")[0]
    mesh = SimpleNamespace(devices=np.array([SimpleNamespace(platform="tpu")]))
    with as_on("gpu"):
        assert devices.platform() == "gpu"
        rows, _ = jax.eval_shape(jaxmc.observe(A).blocks)
        assert isinstance(rows, BatchedBlocks) and len(rows.index) == 4
        for default in cpu, "cpu":
            with jax.default_device(default):
                assert (devices.platform(), devices.platform(mesh)) == ("cpu", "tpu")
                assert isinstance(jax.eval_shape(jaxmc.observe(A).blocks)[0], SparseBlocks)


def test_entries_that_were_observed_on_another_device_are_laid_out_again():
    observed = jaxmc.observe(A, WEIGHTS)
    with as_on("gpu"):
        moved = gather(observed, None).observed
    assert moved.entries.suits("gpu") and not observed.entries.suits("gpu")
    np.testing.assert_array_equal(moved.weights, observed.weights)


@pytest.fixture
def places(monkeypatch):
    """On a machine with a GPU: the platforms that a call's programs are made for."""
    found, find = [], compiling._Compiled._find

    def noted(*arguments):
        found.append(devices.platform())
        return find(*arguments)

    def of(work):
        found.clear()
        work()
        assert devices.platform() == "gpu"
        return set(found)

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(calling, "SMALL_WORK", 1 << 25)
    monkeypatch.setattr(compiling._Compiled, "_find", noted)
    return of


def test_a_small_fit_runs_on_the_host_unless_it_is_traced_or_has_a_mesh(places):
    fit, observed = partial(jaxmc.fit, **SETTINGS, cold_rows=False), jaxmc.observe(A)
    assert places(lambda: fit(A, Y)) == places(lambda: fit(observed, Y)) == {"cpu"}
    assert places(lambda: jax.eval_shape(fit, observed, Y)) == {"gpu"}
    with calling.own_call():
        gather(A, Y, mesh=jax.make_mesh((1,), "x"), split=False)
        assert devices.platform() == "gpu"


@pytest.mark.parametrize(("rank", "platform"), [(2, "cpu"), (300, "gpu")])
def test_the_work_that_counts_as_small_depends_on_the_rank(places, rank, platform):
    with calling.own_call():
        gather(A, Y, rank=rank)
        assert devices.platform() == platform


def test_work_follows_arrays_that_the_user_put_on_a_device():
    device = jax.devices()[0]
    with calling.own_call():
        gather(jax.device_put(A, device), Y)
        assert jax.default_device.value == device
    assert jax.default_device.value is None


@pytest.mark.thorough
def test_small_searches_and_chains_run_on_the_host(places):
    table, made = sample().A, []
    assert places(lambda: jaxmc.fit(table)) == {"cpu"}
    assert places(lambda: made.append(jaxmc.sample(table, draws=4))) == {"cpu"}
    assert places(lambda: (made[0].interval([0], [1]), made[0].transform(table[:3]))) == {"cpu"}


@pytest.mark.thorough
def test_a_large_fit_searches_its_sample_on_the_host(places, monkeypatch):
    data, given = gather(A, None), Settings(2, None, None)
    controls = Controls.checked(jaxmc.solvers.ADMM(), None, None, 0)
    monkeypatch.setattr(automatic, "SAMPLE", 1000)
    assert places(lambda: automatic.choose_settings(data, given, controls)) == {"cpu", "gpu"}


@pytest.mark.parametrize("skew", [0, 1, 3])
def test_the_pieces_read_each_entry_once_and_pad_little(skew):
    counts = np.ceil(40 * (1 - np.random.default_rng(0).random(300_000)) ** (-skew / 4))
    counts = np.minimum(counts, 20_000).astype(np.int64)
    plan = pieces.cut_lines(counts, np.arange(len(counts)), counts.sum(), counts.max(), 1)
    plan = plan.padded(plan.room(large=True))
    lines = np.take_along_axis(plan.line, plan.place, axis=1).ravel()
    np.testing.assert_array_equal(np.bincount(lines, plan.count.ravel())[: len(counts)], counts)
    first, count = plan.first[plan.count > 0], plan.count[plan.count > 0]
    np.testing.assert_array_equal(np.sort(first), np.append(0, np.sort(first + count)[:-1]))
    assert (np.diff(plan.place) >= 0).all() and plan.count.max() <= plan.length
    assert plan.count.size * plan.length < 1.1 * counts.sum()
    assert len(plan.line) >= 64 and plan.line.size < 1.2 * len(counts)


CASES = {
    "admm": {},
    "offsets and units": {"method": "als", "offsets": "both", "standardize": "both"},
    "gaps as zeros": {"method": "als", "unobserved": 0.1},
    "huber": {"delta": 0.2, "offsets": "both"},
    "admm_paper": {"method": "admm_paper"},
    "soft_impute": {"method": "soft_impute"},
}


@pytest.mark.thorough
@pytest.mark.parametrize("case", CASES)
def test_the_fits_agree(case):
    weights = None if case in ("admm_paper", "soft_impute") else WEIGHTS

    def work():
        return jaxmc.fit(
            jaxmc.observe(A, weights), Y, **SETTINGS, **CASES[case], max_iter=12, tol=0
        )

    found, expected = on_both(work)
    np.testing.assert_allclose(found.history.objective, expected.history.objective, rtol=1e-3)
    assert distance(found.to_dense(), expected.to_dense()) < 1e-3


@pytest.mark.thorough
def test_the_fits_of_many_entries_at_a_high_rank_agree(monkeypatch):
    monkeypatch.setattr(entries, "LARGE", 0)
    monkeypatch.setattr(ridge, "_DIRECT_RANK", 0)
    monkeypatch.setattr(ridge, "_SMALL_WORK", 0)
    found, expected = on_both(lambda: jaxmc.fit(A, Y, **SETTINGS, max_iter=12, tol=0))
    assert distance(found.to_dense(), expected.to_dense()) < 1e-3


@pytest.mark.thorough
@pytest.mark.parametrize("values", ["spare rank", "tied", "constant"])
def test_the_fits_agree_where_singular_values_vanish_or_tie(values):
    blocks = np.kron(np.eye(3), np.ones((N // 3, M // 3)))
    full = {"spare rank": TRUTH, "tied": blocks, "constant": np.ones((N, M))}[values]
    found, expected = on_both(lambda: jaxmc.fit(full, rank=6, gamma=1.0))
    assert found.converged and distance(found.to_dense(), expected.to_dense()) < 1e-3


@pytest.mark.thorough
def test_float32_converges_as_far_as_in_the_cpus_form():
    """One singular value is ten times the others, so a bias of a few roundings in it shows."""
    A, Y, *_ = synthetic(600, 400, 3, 7, missing=0.94)
    found, expected = on_both(lambda: jaxmc.fit(A, Y, rank=3, lam=0.01, gamma=0.5, tol=2e-5))
    assert found.converged and found.iterations <= expected.iterations + 5


@pytest.mark.thorough
def test_the_gradients_agree():
    def loss(lam, gamma, Y, values, observed):
        model = jaxmc.fit(
            observed.replace(values=values), Y, rank=2, lam=lam, gamma=gamma, tol=1e-5
        )
        return jnp.mean((model.to_dense() - TRUTH) ** 2)

    def work():
        observed = jaxmc.observe(A, WEIGHTS)
        return jax.jit(jax.grad(loss, (0, 1, 2, 3)))(0.1, 1.0, Y, observed.values, observed)

    for found, expected in zip(*on_both(work), strict=True):
        assert distance(found, expected) < 5e-3


@pytest.mark.thorough
def test_the_draws_agree_and_a_checkpoint_of_the_cpu_form_resumes(tmp_path):
    def work(A=A, **options):
        return jaxmc.sample(A, Y, rank=2, draws=4, chains=1, init=start, **options)

    start = jaxmc.fit(jaxmc.observe(A, WEIGHTS), Y, **SETTINGS)
    found, expected = on_both(work)
    assert distance(found.stack.rows, expected.stack.rows) < 1e-2
    assert distance(found.to_dense(), expected.to_dense()) < 1e-2
    work(checkpoint=tmp_path / "chains")
    with as_on("tpu"):
        resumed = work(checkpoint=tmp_path / "chains")
        with pytest.raises(ValueError, match="differs in A"):
            work(A**3, checkpoint=tmp_path / "chains")
    np.testing.assert_array_equal(resumed.stack.rows, expected.stack.rows)


@pytest.mark.thorough
@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_memory_follows_the_entries_even_when_a_few_rows_hold_most_of_them(backend, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    n, m, rng = 200_000, 150_000, np.random.default_rng(0)
    cells = np.union1d(np.arange(2 * m), rng.integers(n * m, size=100_000))
    observed = jaxmc.Observed.from_triplets(*np.divmod(cells, m), rng.random(len(cells)), (n, m))

    def fit(observed, Y):
        return jaxmc.fit(observed, Y, rank=4, lam=0.1, gamma=1.0).U

    account = jax.jit(fit).lower(observed, jnp.ones((n, 3))).compile().memory_analysis()
    floats = len(cells) + (n + m) * 4 + n * 3
    assert account.temp_size_in_bytes + account.argument_size_in_bytes < 4 * 30 * floats
