"""Skewed problems of Netflix's shape beside cmfrec, and how time and memory grow with size.

python benchmarks/scale.py [netflix] [start] [growth]
"""

import json
import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.sparse
from common import (
    GAMMA,
    LAM,
    PEERS,
    in_new_process,
    our_iteration,
    ours,
    peak_gigabytes,
    per_iteration,
    seconds,
    show,
)


def power_law(
    n: int, m: int, entries: float, rank: int
) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """Noisy low-rank ratings. The counts of the rows and of the columns fall off as powers."""
    rng = np.random.default_rng(0)
    rows = rng.permutation((np.arange(n) + n / 100) ** -1.0)
    cols = rng.permutation((np.arange(m) + m / 1000) ** -0.6)
    levels, scale = np.quantile(cols, np.linspace(0, 1, 2001)[1::2]), 1.0
    for _ in range(20):  # a chance cannot exceed one, so scale up until the total is right
        scale *= entries / (np.minimum(scale * np.outer(rows, levels), 1).mean() * n * m)
    U, V = (rng.standard_normal((size, rank), np.float32) / rank**0.25 for size in (n, m))
    chances = (scale * cols).astype(np.float32)
    indices = [
        np.flatnonzero(rng.random(m, np.float32) < np.float32(row) * chances).astype(np.int32)
        for row in rows
    ]
    values = np.concatenate([V[index] @ u for index, u in zip(indices, U, strict=True)])
    values += 0.8 * rng.standard_normal(len(values), np.float32)
    starts = np.cumsum([0, *map(len, indices)], dtype=np.int32)
    Y = U @ rng.standard_normal((rank, 4)) + rng.standard_normal((n, 4))
    return scipy.sparse.csr_array((values, np.concatenate(indices), starts), (n, m)), Y


def measure(folder: str, rank: str, peer: str) -> dict[str, float]:
    """In a process of its own, so that the peak memory is this fit's, with its input."""
    A, Y, k = (
        scipy.sparse.load_npz(Path(folder, "A.npz")),
        np.load(Path(folder, "Y.npy")),
        int(rank),
    )
    if peer != "ours":
        A = A.tocoo()
        fit = PEERS[int(peer)].fit
        return {"iteration": per_iteration(lambda count: fit(A, Y, k, count), 2, repeats=1)}
    import jaxmc

    before, began = peak_gigabytes(), time.perf_counter()
    ours(A, Y, k, 20).objective.block_until_ready()
    result = {"first": time.perf_counter() - began, "gigabytes": peak_gigabytes()}
    result["beyond"], observed = result["gigabytes"] - before, jaxmc.observe(A)
    result["again"] = seconds(lambda: ours(observed, Y, k, 20))
    result["iteration"] = our_iteration(observed, Y, k, 10)
    return result


def run(
    A: scipy.sparse.csr_array, Y: np.ndarray, rank: int, peers: list[int | str]
) -> list[dict[str, float]]:
    with tempfile.TemporaryDirectory() as folder:
        scipy.sparse.save_npz(Path(folder, "A.npz"), A, compressed=False)
        np.save(Path(folder, "Y.npy"), Y)
        return [in_new_process("child", folder, rank, peer) for peer in peers]


def netflix() -> None:
    A, Y = power_law(10_574, 470_706, 80e6, 10)
    counts = np.diff(A.indptr)
    print(f"{A.nnz:,} entries; rows hold {counts.min():,} to {counts.max():,}")
    mine, *theirs = run(A, Y, 10, ["ours", *range(len(PEERS))])
    show("solver", "iteration, s", "against jaxmc")
    show("jaxmc", mine["iteration"], "")
    for peer, result in zip(PEERS, theirs, strict=True):
        show(f"cmfrec, {peer}", result["iteration"], result["iteration"] / mine["iteration"])
    show("20 iterations with set-up and compiling, s", "peak GB", "beyond the input and imports")
    show(mine["first"], mine["gigabytes"], mine["beyond"])


def start() -> None:
    """From a SciPy matrix, so the layout and the start count. jaxmc's code is compiled."""
    import jaxmc

    A, Y = power_law(10_574, 470_706, 16e6, 10)
    objective, entries = float(ours(A, Y, 10, 2).objective), A.tocoo()
    show("two iterations on 16 million entries", "seconds", "objective")
    show("jaxmc", seconds(lambda: ours(A, Y, 10, 2), 2), objective)
    for peer in PEERS:
        took, model = seconds(lambda p=peer: p.fit(entries, Y, 10, 2)), peer.fit(entries, Y, 10, 2)
        objective = float(jaxmc.objective(model.A_, model.B_, A, Y, lam=LAM, gamma=GAMMA))
        show(f"cmfrec, {peer}", took, objective)


def growth() -> None:
    from jaxmc.experiments import synthetic

    cases = {
        "base": (10_000, 10_000, 0.02),
        "10× the entries": (10_000, 10_000, 0.2),
        "10× the rows (and entries)": (100_000, 10_000, 0.02),
        "10× the columns (and entries)": (10_000, 100_000, 0.02),
    }
    show("problem", "iteration, s", "ratio", "20-iteration fit, s", "ratio", "peak GB", "ratio")
    base: dict[str, float] = {}
    for name, (n, m, density) in cases.items():
        problem = synthetic(n, m, 10, 20, missing=1 - density)
        (result,) = run(problem.A, problem.Y, 10, ["ours"])
        base = base or result
        show(
            name,
            *(
                x
                for key in ("iteration", "again", "gigabytes")
                for x in (result[key], result[key] / base[key])
            ),
        )


if __name__ == "__main__":
    os.environ["JAXMC_CACHE"] = ""
    if sys.argv[1:2] == ["child"]:
        print(json.dumps(measure(*sys.argv[2:])))
    else:
        for part in sys.argv[1:] or ["netflix", "start", "growth"]:
            {"netflix": netflix, "start": start, "growth": growth}[part]()
