"""Speed beside cmfrec at 10,000 × 10,000, 10% observed, d = 150, and the cost of a first fit.

python benchmarks/speed.py [iteration] [solve] [first]
"""

import json
import sys
import tempfile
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

SIZE, D, CLOSE = 10_000, 150, 1.001


def iteration() -> None:
    from jaxmc.experiments import synthetic

    show("rank", "jaxmc, s", "cmfrec, s", "its setting", "times faster")
    for rank in (5, 10, 32, 64):
        problem = synthetic(SIZE, SIZE, rank, D)
        mine = our_iteration(problem.A, problem.Y, rank, 20 if rank < 32 else 5)
        peers = [peer for peer in PEERS if peer.cg or rank < 32]
        theirs, peer = fastest_peer(problem.A.tocoo(), problem.Y, rank, peers)
        show(rank, mine, theirs, peer, theirs / mine)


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
        runs = (needed, "null"), (count, json.dumps(peer))
        whole = [seconds(lambda run=run: in_new_process("child", folder, *run), 2) for run in runs]
    show("a new process with its imports: jaxmc, cmfrec, ratio", *whole, whole[0] / whole[1])


def child(folder: str, count: str, peer: str) -> Any:
    A, Y = scipy.sparse.load_npz(Path(folder, "A.npz")), np.load(Path(folder, "Y.npy"))
    fit = ours if peer == "null" else Peer(*json.loads(peer)).fit
    return seconds(lambda: fit(A, Y, 5, int(count)))


def first() -> None:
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
        for part in sys.argv[1:] or ["iteration", "solve", "first"]:
            {"iteration": iteration, "solve": solve, "first": first}[part]()
