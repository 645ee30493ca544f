"""Several chains, side by side, a chunk of sweeps at a time."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxmc.bayes.chains.loops import STRETCH, Stretch, Sums, advance
from jaxmc.bayes.chains.padding import Padding
from jaxmc.bayes.chains.sizes import Sizes
from jaxmc.bayes.chains.state import ChainModel, Draw
from jaxmc.runtime.array_types import PyTree, Tree, leaf
from jaxmc.runtime.chunks import Monitor, Run, run_in_chunks
from jaxmc.runtime.compiling import ahead
from jaxmc.runtime.devices import core_count, for_thread

MOST_BYTES = 300e6  # of the stack, over all chains
MOST_DRAWS, MOST_MEANS = 200, 24  # in the stack, likewise
_LEAST_DRAWS = 4  # whatever their size: fewer would give no spread

Watched = tuple[NDArray, NDArray]  # the rows and the columns of some cells


class Chain(NamedTuple):
    """All but the state is on the host."""

    state: Any
    stack: Draw  # each array with a first axis of slots
    sums: PyTree  # of a matrix: the rows' means and the columns, over each slot's sweeps
    trace: NDArray  # for each sweep, the fit at the watched cells


class Runner(NamedTuple):
    """A model as its chains run it."""

    model: ChainModel  # padded, if `padding` pads
    padding: Padding = Padding({}, {})
    in_blocks: bool = False  # whether its kernels are small whatever the size of the data
    alone: bool = False  # whether it has a mesh, or is too large to run beside another
    regrouped: Callable[[Any, np.random.Generator], Any] | None = None


class Job(NamedTuple):
    """One chain, and when to keep what of it."""

    runner: Runner
    first: Stretch
    sizes: Sizes
    kept: NDArray  # the sweeps whose draws go in the stack
    chain: Chain

    def arguments(self, state: Any, start: int, until: int, sums: Sums) -> tuple[PyTree, ...]:
        runner, length = self.runner, leaf(np.int32(until - start))
        one_thread = not runner.alone and self.sizes.chains >= core_count()
        stretch = self.first._replace(start=leaf(np.int32(start)), length=length)
        return runner.model, stretch, state, sums, runner.in_blocks, one_thread

    def first_arguments(self) -> tuple[PyTree, ...]:
        sums = jax.tree.map(itemgetter(0), self.chain.sums)
        return self.arguments(self.runner.padding.padded(self.chain.state), 0, 1, sums)

    def run(self, chain: Chain, start: int, until: int) -> Chain:
        """The sweeps from `start` up to `until`. The chain's records are written in place."""
        chain = Chain(chain.state, *jax.tree.map(partial(np.require, requirements="W"), chain[1:]))
        (model, padding, *_, regrouped), slots = self.runner, self._slots_of_sums(chain)
        state, restarts = padding.padded(chain.state), np.flatnonzero(self.sizes.regroups())
        ends = np.union1d(self.kept, np.flatnonzero(np.diff(slots, append=-2))) + 1
        ends = np.union1d(ends, restarts)
        while start < until:
            if regrouped is not None and start in restarts:
                rng = np.random.default_rng([*self.first.key, start])
                state = padding.padded(regrouped(padding.cut(state), rng))
            end = min(until, start + STRETCH, ends[np.searchsorted(ends, start, "right")])
            sums = jax.tree.map(itemgetter(slots[start]), chain.sums)
            state, sums, trace = advance(*self.arguments(state, start, end, sums))
            chain.trace[start:end] = np.asarray(trace)[: end - start]
            if slots[start] >= 0:
                _put(chain.sums, slots[start], sums)
            for slot in np.flatnonzero(self.kept == end - 1).tolist():
                _put(chain.stack, slot, model.draw(padding.cut(state)))
            start = end
        return chain._replace(state=padding.cut(state))

    def _slots_of_sums(self, chain: Chain) -> NDArray:
        """For each sweep; −1 if it is not summed."""
        count, sizes = len(chain.sums[0]) if chain.sums else 0, self.sizes
        slots = np.arange(sizes.draws) * count // sizes.draws - (not count)
        return np.append(np.full(sizes.warm_up, -1), slots)


def _put(stack: PyTree, slot: int, values: PyTree) -> None:
    for slots, x in zip(jax.tree.leaves(stack), jax.tree.leaves(values), strict=True):
        slots[slot] = x


def make_job(
    runner: Runner,
    init: Callable[[np.random.Generator], Any],
    sizes: Sizes,
    watched: Watched,
    seed: list[int],
) -> Job:
    dtype, state = runner.model.features[0].dense.dtype, init(np.random.default_rng(seed))
    state = jax.tree.map(lambda x: np.asarray(x, dtype) if x.dtype.kind == "f" else x, state)
    draw = runner.model.draw(state)
    room = MOST_BYTES / (dtype.itemsize * sum(np.size(x) for x in jax.tree.leaves(draw)))

    def share(most: float) -> int:
        return int(np.clip(most / sizes.chains, 1, sizes.draws))

    def slots(tree: Tree, count: int) -> Tree:
        return jax.tree.map(lambda x: np.zeros((count, *np.shape(x)), dtype), tree)

    sums = slots(runner.model.averaged(state), share(min(room / 4, MOST_MEANS)))
    room *= 1 if sums is None else 3 / 4
    kept = sizes.kept(share(max(min(room, MOST_DRAWS), _LEAST_DRAWS)))
    trace = np.zeros((sizes.warm_up + sizes.draws, len(watched[0])), dtype)
    key, none = leaf(np.random.SeedSequence(seed).generate_state(2)), leaf(np.int32(0))
    first = Stretch(key, none, none, (leaf(watched[0]), leaf(watched[1])))
    return Job(runner, first, sizes, kept, Chain(state, slots(draw, len(kept)), sums, trace))


def compile_ahead(job: Job) -> None:
    """Not for a large matrix, where the compiler's memory would add to the starting fit's peak."""
    if not job.runner.alone:
        ahead(advance, *job.first_arguments())


def run_chains(jobs: list[Job], total: int, watch: Monitor) -> list[Chain]:
    """XLA keeps one core busy with a small sweep, so the chains get a thread each."""
    threads = 1 if jobs[0].runner.alone else min(len(jobs), core_count())

    def chunk(run: Run, until: int) -> Run:
        sweeps = partial(for_thread(Job.run), start=int(run.iterations), until=until)
        chains = pool.map(sweeps, jobs, run.state)
        return run._replace(state=list(chains), iterations=leaf(np.int32(until)))

    # Chains have no error to stop at, and no history.
    never, empty = leaf(np.float32(np.inf)), leaf(np.zeros((total, 0)))
    run = Run([job.chain for job in jobs], leaf(0), error=never, history=empty)
    with ThreadPoolExecutor(threads) as pool:
        return run_in_chunks(chunk, run, total, 0.0, watch).state
