"""The timings of `on_device.py`. Each part compiles, and gives a function that then measures.

A row has the seconds on the device and on the host's CPU, those of the baseline in `alx.py` on the
device, and those that the device takes to copy the entries and the factors once.
"""

import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import alx
import jax
import jax.numpy as jnp
import numpy as np
from common import (
    GAMMA,
    LAM,
    NETFLIX,
    first_sweeps,
    on_host,
    per_iteration,
    scattered_cells,
    seconds,
)
from device_checks import table
from scipy.sparse import csr_array

import jaxmc

SHAPES = {"1000x100": (1000, 100, 10_000), "10000x10000": (10_000, 10_000, 10**7)}
SHAPES |= {"netflix-even": NETFLIX, "netflix-skewed": NETFLIX}
SMALL = 1500, 1000, 75_000
PATIENCE, MOST_ITERATIONS = 8.0, 50  # a whole fit that would take more seconds is not timed
Measure = Callable[[], dict[str, Any]]


class Case(NamedTuple):
    A: csr_array
    Y: np.ndarray
    rank: int

    @classmethod
    def of(cls, shape: str, rank: int, options: Namespace) -> "Case":
        """Five factors and some noise, with 20 columns of Y."""
        warnings.simplefilter("ignore")
        n, m, count = min(SHAPES[shape], SMALL) if options.small else SHAPES[shape]
        rows, cols = scattered_cells(n, m, count, skewed=shape.endswith("skewed"))
        normal = partial(np.random.default_rng(1).standard_normal, dtype=np.float32)
        U, V, values = normal((5, n)), normal((5, m)), normal(len(rows)) / 2
        for u, v in zip(U, V, strict=True):
            values += u[rows] * v[cols]
        starts = np.searchsorted(rows, np.arange(n + 1)).astype(np.int32)
        A = csr_array((values, cols.astype(np.int32), starts), (n, m))
        return cls(A, U.T @ normal((5, 20)) + normal((n, 20)), rank)

    @property
    def settings(self) -> dict[str, Any]:
        """With a γ that keeps most of the noise out, as a search would choose."""
        gamma = sum((self.A.nnz / size) ** 0.5 for size in self.A.shape)
        return {"rank": self.rank, "lam": LAM, "gamma": gamma, "max_iter": MOST_ITERATIONS}

    def baseline(self) -> Callable[[int], Any]:
        """So many iterations of it, compiled."""
        batches = [alx.cut(x, self.rank) for x in (self.A, self.A.T.tocsr())]
        rng = np.random.default_rng(0)
        start = [jnp.asarray(rng.standard_normal((size, self.rank)) / 10) for size in self.A.shape]
        run, some = partial(alx.als, *batches, *start, GAMMA / 2), self.A[-1000:].tocoo()
        U, V = map(np.asarray, run(4))
        left = some.data - np.sum(U[-1000:][some.row] * V[some.col], axis=1)
        assert left.std() < 0.7 * some.data.std(), "the baseline does not fit the entries"
        return run

    def copy_seconds(self) -> float:
        """Once, at the rate at which the device reads and writes a large array."""
        array, copy = jnp.zeros(1 << 26, np.float32), jax.jit(lambda x: x + 1, donate_argnums=0)

        def copies() -> jax.Array:
            nonlocal array
            for _ in range(10):
                array = copy(array)
            return array

        rate = 20 * array.nbytes / seconds(copies, 3)
        return (8 * self.A.nnz + 4 * self.rank * sum(self.A.shape)) / rate

    def yardsticks(self, baseline: Callable[[int], Any]) -> dict[str, float]:
        return {"baseline": step_seconds(baseline), "copy": self.copy_seconds()}


def step_seconds(run: Callable[[int], Any]) -> float:
    """Of an iteration: from 2 of them if they are slow, and from 40 if not."""
    is_slow = seconds(lambda: run(3)) > 1
    if not is_slow:
        run(41)  # its history has a shape of its own
    return per_iteration(run, *((2, 1) if is_slow else (40, 2)))


def fitting(case: Case) -> Callable[[], tuple[float, float | None, int | None]]:
    """Compiles for this device. Then gives an iteration's seconds, a fit's, and its count."""
    observed = jaxmc.observe(case.A)
    fit = partial(jaxmc.fit, observed, case.Y, **case.settings)
    start = fit(max_iter=1)

    def run(count: int) -> jaxmc.Model:
        return fit(init=start, max_iter=count, tol=0)

    jax.block_until_ready([run(1), run(3)])

    def measure() -> tuple[float, float | None, int | None]:
        if (each := step_seconds(run)) * MOST_ITERATIONS > PATIENCE:
            return each, None, None
        count = int(fit().iterations)
        return each, seconds(fit), count

    return measure


def fits(shape: str, rank: int, options: Namespace) -> Measure:
    case = Case.of(shape, rank, options)
    device = fitting(case)
    peak = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    host, baseline = on_host(on_host(fitting)(case)), case.baseline()

    def measure() -> dict[str, Any]:
        (each, whole, count), (host_each, host_whole, _) = device(), host()
        iteration = {"device": each, "host": host_each, "bytes": peak} | case.yardsticks(baseline)
        iteration["note"] = f"{peak / 1e9:.1f} GB at the peak" if peak else ""
        fit = {"device": whole, "host": host_whole, "iterations": count, "note": "too slow to time"}
        if count is not None:
            note = f"{count} iterations" + ", the limit" * (count == MOST_ITERATIONS)
            fit |= {"note": note, "copy": count * iteration["copy"]}
            if iteration["baseline"] * count < PATIENCE:
                fit["baseline"] = seconds(lambda: baseline(count))
        return {"rows": {"iteration": iteration, "fit": fit}}

    return measure


def beside_an_iteration(case: Case, prepare: Callable[[], Callable[[], float]]) -> Measure:
    device, host, baseline = prepare(), on_host(on_host(prepare)()), case.baseline()
    note = {"note": "the baseline and the copy are of one iteration"}
    return lambda: {"device": device(), "host": host()} | case.yardsticks(baseline) | note


def gradient(options: Namespace) -> Measure:
    case, some = Case.of("10000x10000", 5, options), np.arange(100)

    def loss(gamma: jax.Array, observed: jaxmc.Observed) -> jax.Array:
        model = jaxmc.fit(observed, case.Y, rank=case.rank, lam=LAM, gamma=gamma)
        return (model.predict_at(some, some) ** 2).sum()

    def prepare() -> Callable[[], float]:
        slope = partial(jax.jit(jax.grad(loss)), np.float32(GAMMA), jaxmc.observe(case.A))
        assert np.isfinite(slope()), "the gradient is not finite"
        return partial(seconds, slope)

    return beside_an_iteration(case, prepare)


def sweep(options: Namespace) -> Measure:
    case = Case.of("10000x10000", 10, options)

    def prepare() -> Callable[[], float]:
        advance, (target, stretch, *rest) = first_sweeps(case.A, case.Y, rank=case.rank)
        target, rest = jax.device_put((target, rest))

        def run(count: int) -> Any:
            return advance(target, stretch._replace(length=np.int32(count)), *rest)

        jax.block_until_ready(run(1))
        return partial(per_iteration, run, 8, 2)

    return beside_an_iteration(case, prepare)


def small_table(options: Namespace) -> Measure:
    fill = partial(jaxmc.complete, table()[1], draws=20 if options.small else None)
    for work in fill, on_host(fill):
        work()
    note = "500 × 20, which by default runs on the host"
    return lambda: {"device": seconds(fill), "host": seconds(on_host(fill)), "note": note}


PARTS: dict[str, Callable[[Namespace], Measure]] = {
    **{f"{x}/{rank}": partial(fits, x, rank) for x in reversed(SHAPES) for rank in (10, 64)},
    **{part.__name__: part for part in (gradient, sweep, small_table)},
}
