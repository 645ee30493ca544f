"""Several chains, side by side, a chunk of sweeps at a time."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxmc.core.chunks import Run, Watch, run_in_chunks
from jaxmc.core.compiling import ahead
from jaxmc.core.devices import core_count, for_thread
from jaxmc.sampling.chain import Chain, Draw, Schedule, State, Target, advance
from jaxmc.sampling.sizes import Sizes

MOST_BYTES = 300e6  # of the stack, over all chains
MOST_DRAWS, MOST_MEANS = 200, 24  # in the stack, likewise
_MANY_LINES = 200_000  # of a matrix; each has a kilobyte in a chain's table of products


class Job(NamedTuple):
    """The arguments of one chain."""

    target: Target
    schedule: Schedule
    chain: Chain
    one_thread: bool  # whether the chains keep all cores busy between them
    alone: bool  # whether it has a mesh, or is too large to run beside another

    def arguments(self, chain: Chain, start: int, until: int) -> tuple[Any, ...]:
        return self.target, self.schedule, chain, np.int32(start), np.int32(until), self.one_thread


def make_job(
    target: Target, state: State, sizes: Sizes, watched: tuple[NDArray, NDArray], seed: Any
) -> Job:
    dtype, rows, cols = target.features[0].dense.dtype, state.rows, state.cols
    state = jax.tree.map(lambda x: np.asarray(x, dtype) if x.dtype.kind == "f" else x, state)
    draw = Draw(rows.vectors, cols.vectors, rows.noise.values, cols.noise.values, rows.prior)
    room = MOST_BYTES / (dtype.itemsize * sum(np.size(x) for x in jax.tree.leaves(draw)))

    def slots(tree: Any, most: float) -> Any:
        count = int(np.clip(most / sizes.chains, 1, sizes.draws))
        return jax.tree.map(lambda x: np.zeros((count, *np.shape(x)), dtype), tree)

    sums = None
    if target.cells is None:
        sums, room = slots(draw[:2], min(room / 4, MOST_MEANS)), room * 3 / 4
    stack = slots(draw, max(min(room, MOST_DRAWS), 4))
    trace = np.zeros((sizes.warm_up + sizes.draws, len(watched[0])), dtype)
    key = np.random.SeedSequence(seed).generate_state(2)
    schedule = Schedule._make([key, np.int32(sizes.warm_up), np.int32(sizes.draws), watched])
    alone = target.mesh is not None or (sums is not None and sum(map(len, draw[:2])) > _MANY_LINES)
    return Job(
        jax.device_put(target) if target.mesh is None else target,
        schedule,
        Chain._make([state, stack, sums, trace]),
        not alone and sizes.chains >= core_count(),
        alone,
    )


def compile_ahead(job: Job) -> None:
    ahead(advance, *job.arguments(job.chain, 0, 0))


def run_chains(jobs: list[Job], total: int, watch: Watch) -> list[Chain]:
    """XLA keeps one core busy with a small sweep, so the chains get a thread each."""
    threads = 1 if jobs[0].alone else min(len(jobs), core_count())

    @for_thread
    def sweeps(job: Job, chain: Chain, counts: Any) -> Chain:
        return jax.block_until_ready(advance(*job.arguments(chain, *counts)))

    def chunk(run: Run, until: int) -> Run:
        counts: Any = np.int32(run.iterations), np.int32(until)
        chains = pool.map(partial(sweeps, counts=counts), jobs, run.state)
        return run._replace(state=list(chains), iterations=counts[1])

    run = Run._make([[job.chain for job in jobs], 0, np.float32(np.inf), np.zeros((total, 0))])
    with ThreadPoolExecutor(threads) as pool:
        return run_in_chunks(chunk, run, total, 0.0, watch).state
