"""Timing, fresh processes and the cmfrec peer, for the scripts in this folder."""

import json
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

LAM, GAMMA, THREADS = 0.01, 0.2, 2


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
