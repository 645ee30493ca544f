"""Speed beside cmfrec at 10,000 × 10,000, 10% observed, d = 150, and the cost of a first fit.

python benchmarks/speed.py [iteration] [progress] [solve] [first]

jaxmc runs on JAX's default device, and cmfrec on the CPU.
"""

import json
import os
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from common import (
    GAMMA,
    LAM,
    PEERS,
    Peer,
    fastest_peer,
    in_new_process,
    our_iteration,
    ours,
    seconds,
    show,
)

SIZE, D, CLOSE, TURNS = 10_000, 150, 1.001, 5


def iteration() -> None:
    """The two sides take turns, since a shared machine's speed drifts."""
    from jaxmc.experiments import synthetic

    show("rank", "jaxmc, s", "cmfrec, s", "its setting", "times faster", "least", "most")
    for rank in (5, 10, 32, 64):
        A, Y, *_ = synthetic(SIZE, SIZE, rank, D)
        entries, extra = A.tocoo(), 60 if rank < 32 else 12  # about as long as the peer's
        peer = fastest_peer(entries, Y, rank, [peer for peer in PEERS if peer.cg or rank < 32])
        turns = [
            (our_iteration(A, Y, rank, extra), peer.iteration(entries, Y, rank))
            for _ in range(TURNS)
        ]
        mine, theirs = np.transpose(turns)
        ratios = np.quantile(theirs / mine, [0.5, 0, 1])
        show(rank, np.median(mine), np.median(theirs), peer, *ratios)


def progress() -> None:
    """Our objective over cmfrec's after four iterations. In float32 it stalls, so it has 64."""
    import jaxmc
    from jaxmc.experiments import synthetic

    starts = "each from its own start", "als from cmfrec's first iterate", "admm from there"
    show("rank", *starts, "admm over als after six", "ADMM's own steps")
    for rank in (5, 10, 32, 64):
        A, Y, *_ = synthetic(SIZE, SIZE, rank, D)
        first, fourth = (Peer(rank >= 32, False).fit(A.tocoo(), Y, rank, n) for n in (1, 4))
        A = jaxmc.observe(A)
        theirs = jaxmc.objective(fourth.A_, fourth.B_, A, Y, lam=LAM, gamma=GAMMA)
        own = ours(A, Y, rank, 4)
        start = replace(own, U=first.A_, V=first.B_)
        shared = (ours(A, Y, rank, 3, init=start, method=name) for name in ("als", "admm"))
        als, admm = (ours(A, Y, rank, 6, init=start, method=name) for name in ("als", "admm"))
        later = float(admm.objective / als.objective), int(admm.history.admm_step.sum())
        show(rank, *(float(model.objective / theirs) for model in (own, *shared)), *later)


def solve() -> None:
    """Each side gets the fewest iterations that come within 0.1% of the best objective."""
    import jaxmc
    from jaxmc.experiments import synthetic

    problem = synthetic(SIZE, SIZE, 5, D)
    A, Y, observed = problem.A.tocoo(), problem.Y, jaxmc.observe(problem.A)
    history = np.asarray(ours(observed, Y, 5, 60).history.objective)
    best = float(history[-1])
    needed = 1 + int(np.argmax(history <= CLOSE * best))
    assert ours(A, Y, 5, needed).objective <= CLOSE * best

    def peer_needs(peer: Peer) -> int | None:
        for count in (*range(1, 11), 12, 15, 20, 30):
            model = peer.fit(A, Y, 5, count)
            if not np.isfinite(model.A_).all():
                return None
            if (
                jaxmc.objective(model.A_, model.B_, observed, Y, lam=LAM, gamma=GAMMA)
                <= CLOSE * best
            ):
                return count
        return None

    show("solver", "iterations", "seconds")
    mine = seconds(lambda: ours(A, Y, 5, needed), 3)
    show("jaxmc", needed, mine)
    show(
        "jaxmc, to its default tolerance",
        "",
        seconds(lambda: jaxmc.fit(A, Y, rank=5, lam=LAM, gamma=GAMMA), 2),
    )
    reached = []
    for peer in PEERS:
        if (count := peer_needs(peer)) is None:
            show(f"cmfrec, {peer}", "over 30", "")
            continue
        reached.append(
            (seconds(lambda peer=peer, count=count: peer.fit(A, Y, 5, count), 3), count, peer)
        )
        show(f"cmfrec, {peer}", count, reached[-1][0])
    theirs, count, peer = min(reached)
    show("times faster, once compiled", "", theirs / mine)

    with tempfile.TemporaryDirectory() as folder:
        scipy.sparse.save_npz(Path(folder, "A.npz"), A, compressed=False)
        np.save(Path(folder, "Y.npy"), Y)

        def new_process(cache: str, *run: Any) -> float:
            os.environ["JAXMC_CACHE"] = cache
            return seconds(lambda: in_new_process("child", folder, *run), 4)

        theirs = new_process("", count, json.dumps(peer))
        show("a new process with its imports", "seconds", "over cmfrec's")
        show("cmfrec", theirs, "")
        for name, cache in {"warm": str(Path(folder, "cache")), "empty": ""}.items():
            mine = new_process(cache, needed, "null")
            show(f"jaxmc, {name} cache", mine, mine / theirs)


def child(folder: str, count: str, peer: str) -> Any:
    A, Y = scipy.sparse.load_npz(Path(folder, "A.npz")), np.load(Path(folder, "Y.npy"))
    fit = ours if peer == "null" else Peer(*json.loads(peer)).fit
    return seconds(lambda: fit(A, Y, 5, int(count)))


def first() -> None:
    os.environ["JAXMC_CACHE"] = ""
    show("first fit at 1000 × 100, s", *sorted(in_new_process("first-child") for _ in range(3)))


def first_child() -> float:
    import jaxmc
    from jaxmc.experiments import synthetic

    problem = synthetic(1000, 100, 5, D)
    return seconds(lambda: jaxmc.fit(problem.A, problem.Y, rank=5, lam=LAM, gamma=GAMMA))


if __name__ == "__main__":
    if sys.argv[1:2] == ["child"]:
        print(child(*sys.argv[2:]))
    elif sys.argv[1:2] == ["first-child"]:
        print(first_child())
    else:
        import jax

        print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}")
        parts = {part.__name__: part for part in (iteration, progress, solve, first)}
        for name in sys.argv[1:] or parts:
            parts[name]()
