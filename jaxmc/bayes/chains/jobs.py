"""Several chains, side by side, a chunk of sweeps at a time."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxmc.bayes.chains.loops import Stretch, Sums, advance
from jaxmc.bayes.chains.sizes import Sizes
from jaxmc.bayes.chains.state import ChainState, Draw, Target
from jaxmc.bayes.chains.sweeps import GUIDANCE
from jaxmc.bayes.table.padding import Padding
from jaxmc.runtime.array_types import PyTree, Tree, leaf
from jaxmc.runtime.chunks import Monitor, Run, run_in_chunks
from jaxmc.runtime.compiling import ahead
from jaxmc.runtime.devices import core_count, for_thread

MOST_BYTES = 300e6  # of the stack, over all chains
MOST_DRAWS, MOST_MEANS = 200, 24  # in the stack, likewise
_LEAST_DRAWS = 4  # whatever their size: fewer would give no spread
_STRETCH = 16  # the most sweeps in a call
_MANY_LINES = 200_000  # of a matrix; each has a kilobyte in a chain's table of products

Watched = tuple[NDArray, NDArray]  # the rows and the columns of some cells


class Chain(NamedTuple):
    """All but the state is on the host."""

    state: ChainState
    stack: Draw  # each array with a first axis of slots
    sums: PyTree  # of a matrix: the rows' means and the columns, over each slot's sweeps
    trace: NDArray  # for each sweep, the fit at the watched cells


class Job(NamedTuple):
    """One chain, and when to keep what of it."""

    target: Target  # padded
    padding: Padding
    first: Stretch  # with `regroups` for the whole chain
    sizes: Sizes
    kept: NDArray  # the sweeps whose draws go in the stack
    chain: Chain
    one_thread: bool  # whether the chains keep all cores busy between them
    alone: bool  # whether it has a mesh, or is too large to run beside another

    def plain(self) -> "Job":
        """The same program, with no regrouping and with clusters proposed by their prior."""
        never, none = (leaf(np.zeros_like(x)) for x in (self.first.regroups, self.first.guidance))
        return self._replace(first=self.first._replace(regroups=never, guidance=none))

    def arguments(
        self, state: ChainState, start: int, until: int, sums: Sums
    ) -> tuple[PyTree, ...]:
        stretch = self.first._replace(
            start=leaf(np.int32(start)),
            length=leaf(np.int32(until - start)),
            regroups=leaf(np.resize(self.first.regroups[start:until], _STRETCH)),
        )
        return self.target, stretch, state, sums, self.target.cells is not None, self.one_thread

    def first_arguments(self) -> tuple[PyTree, ...]:
        sums = jax.tree.map(itemgetter(0), self.chain.sums)
        return self.arguments(self.padding.padded(self.chain.state), 0, 1, sums)

    def run(self, chain: Chain, start: int, until: int) -> Chain:
        """The sweeps from `start` up to `until`. The chain's records are written in place."""
        chain = Chain(chain.state, *jax.tree.map(partial(np.require, requirements="W"), chain[1:]))
        state, slots = self.padding.padded(chain.state), self._slots_of_sums(chain)
        ends = np.union1d(self.kept, np.flatnonzero(np.diff(slots, append=-2))) + 1
        while start < until:
            end = min(until, start + _STRETCH, ends[np.searchsorted(ends, start, "right")])
            sums = jax.tree.map(itemgetter(slots[start]), chain.sums)
            state, sums, trace = advance(*self.arguments(state, start, end, sums))
            chain.trace[start:end] = np.asarray(trace)[: end - start]
            if slots[start] >= 0:
                _put(chain.sums, slots[start], sums)
            for slot in np.flatnonzero(self.kept == end - 1).tolist():
                _put(chain.stack, slot, Draw.of(self.padding.cut(state)))
            start = end
        return chain._replace(state=self.padding.cut(state))

    def _slots_of_sums(self, chain: Chain) -> NDArray:
        """For each sweep; −1 if it is not summed."""
        count, sizes = len(chain.sums[0]) if chain.sums else 0, self.sizes
        slots = np.arange(sizes.draws) * count // sizes.draws - (not count)
        return np.append(np.full(sizes.warm_up, -1), slots)


def _put(stack: PyTree, slot: int, values: PyTree) -> None:
    for slots, x in zip(jax.tree.leaves(stack), jax.tree.leaves(values), strict=True):
        slots[slot] = x


def make_job(
    target: Target, state: ChainState, sizes: Sizes, watched: Watched, seed: list[int]
) -> Job:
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
    first = Stretch(
        key=leaf(np.random.SeedSequence(seed).generate_state(2)),
        start=leaf(np.int32(0)),
        length=leaf(np.int32(len(trace))),
        regroups=leaf(sizes.regroups()),
        watched=(leaf(watched[0]), leaf(watched[1])),
        guidance=leaf(dtype.type(GUIDANCE)),
    )
    padding = Padding.of(target, state)
    return Job(
        jax.device_put(padding.target(target)) if target.mesh is None else target,
        padding,
        first,
        sizes,
        kept,
        Chain(state, slots(draw, len(kept)), sums, trace),
        one_thread=not alone and sizes.chains >= core_count(),
        alone=alone,
    )


def compile_ahead(job: Job) -> None:
    """Not for a large matrix, where the compiler's memory would add to the starting fit's peak."""
    if not job.alone:
        ahead(advance, *job.first_arguments())


def run_chains(jobs: list[Job], total: int, watch: Monitor) -> list[Chain]:
    """XLA keeps one core busy with a small sweep, so the chains get a thread each."""
    threads = 1 if jobs[0].alone else min(len(jobs), core_count())

    def chunk(run: Run, until: int) -> Run:
        sweeps = partial(for_thread(Job.run), start=int(run.iterations), until=until)
        chains = pool.map(sweeps, jobs, run.state)
        return run._replace(state=list(chains), iterations=leaf(np.int32(until)))

    # Chains have no error to stop at, and no history.
    never, empty = leaf(np.float32(np.inf)), leaf(np.zeros((total, 0)))
    run = Run([job.chain for job in jobs], leaf(0), error=never, history=empty)
    with ThreadPoolExecutor(threads) as pool:
        return run_in_chunks(chunk, run, total, 0.0, watch).state
