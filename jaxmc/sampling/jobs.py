"""Several chains, side by side, a chunk of sweeps at a time."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxmc.core.axes import PyTree, Tree, leaf
from jaxmc.core.chunks import Run, Watch, run_in_chunks
from jaxmc.core.compiling import ahead
from jaxmc.core.devices import core_count, for_thread
from jaxmc.sampling.chain import GUIDANCE, Chain, Draw, Schedule, State, Target, advance
from jaxmc.sampling.sizes import Sizes

MOST_BYTES = 300e6  # of the stack, over all chains
MOST_DRAWS, MOST_MEANS = 200, 24  # in the stack, likewise
_LEAST_DRAWS = 4  # whatever their size: fewer would give no spread
_MANY_LINES = 200_000  # of a matrix; each has a kilobyte in a chain's table of products

Watched = tuple[NDArray, NDArray]  # the rows and the columns of some cells


class Job(NamedTuple):
    """The arguments of one chain."""

    target: Target
    schedule: Schedule
    chain: Chain
    one_thread: bool  # whether the chains keep all cores busy between them
    alone: bool  # whether it has a mesh, or is too large to run beside another

    @property
    def kept(self) -> NDArray:
        """The sweeps whose draws are in the stack at the end."""
        return np.flatnonzero(np.diff(self.schedule.slots, append=-1))[: len(self.chain.stack.rows)]

    def plain(self) -> "Job":
        """The same program, with no regrouping and with clusters proposed by their prior."""
        never, none = (
            leaf(np.zeros_like(x)) for x in (self.schedule.regroups, self.schedule.guidance)
        )
        return self._replace(schedule=self.schedule._replace(regroups=never, guidance=none))

    def arguments(self, chain: Chain, start: int, until: int) -> tuple[PyTree, ...]:
        return self.target, self.schedule, chain, np.int32(start), np.int32(until), self.one_thread


def make_job(target: Target, state: State, sizes: Sizes, watched: Watched, seed: list[int]) -> Job:
    dtype = target.features[0].dense.dtype
    state = jax.tree.map(lambda x: np.asarray(x, dtype) if x.dtype.kind == "f" else x, state)
    draw = Draw.of(state)
    room = MOST_BYTES / (dtype.itemsize * sum(np.size(x) for x in jax.tree.leaves(draw)))

    def share(most: float) -> int:
        return int(np.clip(most / sizes.chains, 1, sizes.draws))

    def slots(tree: Tree, count: int) -> Tree:
        return jax.tree.map(lambda x: np.zeros((count, *np.shape(x)), dtype), tree)

    sums, alone = None, target.mesh is not None
    if target.cells is None:  # a matrix gives a quarter of the room to its means
        sums = slots((draw.rows, draw.cols), share(min(room / 4, MOST_MEANS)))
        room *= 3 / 4
        alone |= len(draw.rows) + len(draw.cols) > _MANY_LINES
    kept = sizes.kept(share(max(min(room, MOST_DRAWS), _LEAST_DRAWS)))
    trace = np.zeros((sizes.warm_up + sizes.draws, len(watched[0])), dtype)
    schedule = Schedule(
        key=leaf(np.random.SeedSequence(seed).generate_state(2)),
        warm_up=leaf(np.int32(sizes.warm_up)),
        draws=leaf(np.int32(sizes.draws)),
        watched=(leaf(watched[0]), leaf(watched[1])),
        slots=leaf(np.searchsorted(kept, np.arange(len(trace))).astype(np.int32)),
        regroups=leaf(sizes.regroups()),
        guidance=leaf(dtype.type(GUIDANCE)),
    )
    return Job(
        jax.device_put(target) if target.mesh is None else target,
        schedule,
        Chain(state, slots(draw, len(kept)), sums, leaf(trace)),
        one_thread=not alone and sizes.chains >= core_count(),
        alone=alone,
    )


def compile_ahead(job: Job) -> None:
    ahead(advance, *job.arguments(job.chain, 0, 0))


def run_chains(jobs: list[Job], total: int, watch: Watch) -> list[Chain]:
    """XLA keeps one core busy with a small sweep, so the chains get a thread each."""
    threads = 1 if jobs[0].alone else min(len(jobs), core_count())

    @for_thread
    def sweeps(job: Job, chain: Chain, start: int, until: int) -> Chain:
        return jax.block_until_ready(advance(*job.arguments(chain, start, until)))

    def chunk(run: Run, until: int) -> Run:
        chains = pool.map(partial(sweeps, start=int(run.iterations), until=until), jobs, run.state)
        return run._replace(state=list(chains), iterations=leaf(np.int32(until)))

    # Chains have no error to stop at, and no history.
    never, empty = leaf(np.float32(np.inf)), leaf(np.zeros((total, 0)))
    run = Run([job.chain for job in jobs], leaf(0), error=never, history=empty)
    with ThreadPoolExecutor(threads) as pool:
        return run_in_chunks(chunk, run, total, 0.0, watch).state
