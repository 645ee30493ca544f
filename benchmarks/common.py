"""Timing, fresh processes, large problems and the cmfrec peer, for the scripts in this folder."""

import json
import os
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

# Or each process would claim three quarters of a GPU.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

LAM, GAMMA, THREADS = 0.01, 0.2, 2
NETFLIX = 480_189, 17_770, 100_000_000  # rows, columns and entries


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """The least wall time. JAX results are waited for."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        if "jax" in sys.modules:
            sys.modules["jax"].block_until_ready(result)
        times.append(time.perf_counter() - began)
    return min(times)


def per_iteration(fit: Callable[[int], Any], extra: int, repeats: int = 3) -> float:
    """The time of `extra` more iterations, each, which leaves set-up out."""
    few, more = (seconds(lambda count=count: fit(count), repeats) for count in (1, 1 + extra))
    return (more - few) / extra


def peak_gigabytes() -> float:
    if (status := Path("/proc/self/status")).exists():  # `getrusage` starts at the parent's peak
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e9 / 1024
    )


def in_new_process(*arguments: Any, python: str = sys.executable) -> Any:
    """Run this script again with these arguments, and read the JSON on its last line."""
    command = [python, sys.argv[0], *map(str, arguments)]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


def show(*cells: Any) -> None:
    """One row of a Markdown table."""
    print(
        "| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |",
        flush=True,
    )


def first_sweeps(A: Any, Y: Any = None, **options: Any) -> tuple[Callable[..., Any], tuple]:
    """The loop that `jaxmc.sample` would run, and its arguments."""
    import jaxmc
    from jaxmc.bayes.chains.loops import advance

    with ExitStack() as stack:
        ahead = mock.Mock(side_effect=InterruptedError)
        for model in "matrix", "table":
            stack.enter_context(mock.patch(f"jaxmc.bayes.{model}.setup.compile_ahead", ahead))
        with suppress(InterruptedError):
            jaxmc.sample(A, Y, **options)
    (job,) = ahead.call_args.args
    return lambda *arrays: advance(*arrays, False, False), job.first_arguments()[:-2]


def on_host(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, with the host's CPU as JAX's device."""
    import jax

    def call(*args: Any, **kwargs: Any) -> Any:
        with jax.default_device(jax.devices("cpu")[0]):
            return function(*args, **kwargs)

    return call


def scattered_cells(n: int, m: int, count: int, skewed: bool) -> tuple[np.ndarray, np.ndarray]:
    """About so many: evenly, or so that the i-th row and column hold a share of about i^(-1/2)."""
    rng = np.random.default_rng(0)
    if not skewed:
        flat = np.cumsum(rng.integers(1, 2 * n * m // count, size=count))
        return np.divmod(flat[flat < n * m], m)
    draws = int(1.05 * count)  # some repeat
    flat = (n * rng.random(draws) ** 2).astype(np.int64) * m
    flat += (m * rng.random(draws) ** 2).astype(np.int64)
    flat.sort()
    return np.divmod(flat[np.diff(flat, prepend=-1) > 0], m)


def ours(A: Any, Y: Any, rank: int, iterations: int, **options: Any) -> Any:
    import jaxmc

    return jaxmc.fit(A, Y, rank=rank, lam=LAM, gamma=GAMMA, max_iter=iterations, tol=0, **options)


def our_iteration(A: Any, Y: Any, rank: int, extra: int) -> float:
    """Seconds for one iteration of the default method, with its objective and residuals."""
    import jaxmc

    observed = jaxmc.observe(A)
    start = ours(observed, Y, rank, 1)
    return per_iteration(lambda count: ours(observed, Y, rank, count, init=start), extra)


class Peer(NamedTuple):
    """One way to run cmfrec on our objective."""

    cg: bool
    single: bool
    blas_threads: int = 1

    def __str__(self) -> str:
        solver, bits = "CG" if self.cg else "Cholesky", 32 if self.single else 64
        return f"{solver}, float{bits}, {self.blas_threads} BLAS"

    def fit(self, A: Any, Y: np.ndarray, rank: int, iterations: int) -> Any:
        from cmfrec import CMF
        from threadpoolctl import threadpool_limits

        model = CMF(
            k=rank,
            lambda_=[GAMMA / 2] * 4 + [1e-6] * 2,
            w_user=LAM,
            user_bias=False,
            item_bias=False,
            center=False,
            center_U=False,
            use_cg=self.cg,
            finalize_chol=False,
            use_float=self.single,
            niter=iterations,
            nthreads=THREADS,
            precompute_for_predictions=False,
            verbose=False,
        )
        with threadpool_limits(self.blas_threads, "blas"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return model.fit(A, U=Y)

    def iteration(self, A: Any, Y: np.ndarray, rank: int) -> float:
        return per_iteration(lambda count: self.fit(A, Y, rank, count), 2)


PEERS = [Peer(cg, single) for cg in (False, True) for single in (True, False)]


def fastest_peer(A: Any, Y: np.ndarray, rank: int, peers: list[Peer]) -> Peer:
    """The one with the shortest iteration; the winner also gets a try with threaded BLAS."""

    def timed(peer: Peer) -> tuple[float, Peer]:
        return peer.iteration(A, Y, rank), peer

    best = min(map(timed, peers))
    return min(best, timed(best[1]._replace(blas_threads=THREADS)))[1]
