"""`sample`: read, set up, start, run the chains, and package their draws."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product
from math import prod
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from numpy.typing import DTypeLike

from jaxmc.bayes.chains.diagnostics import JUDGED
from jaxmc.bayes.chains.jobs import Job, Watched, compile_ahead, make_job, run_chains
from jaxmc.bayes.chains.sizes import MOST_RANK, Sizes, choose_sizes
from jaxmc.bayes.chains.start import (
    Start,
    effects_first,
    factors_first,
    first_state,
    fitted_start,
    result_start,
    with_telling_traits,
)
from jaxmc.bayes.chains.targets import Setup, matrix_setup, table_setups
from jaxmc.bayes.effects.layout import in_order
from jaxmc.bayes.effects.structure import Structure, find_structure
from jaxmc.bayes.effects.warmup import zero_effects
from jaxmc.bayes.feature_map import ROUNDING, is_wide
from jaxmc.bayes.inputs import SampleData, read_sides, read_source, table_source
from jaxmc.bayes.posterior.fields import HeldOut
from jaxmc.bayes.posterior.forgetting import without_given
from jaxmc.bayes.posterior.packaging import package
from jaxmc.bayes.posterior.posterior import Posterior
from jaxmc.bayes.table import pilot
from jaxmc.data.types import Bounds, Censored, Codes, Groups, Json, Kinds, Matrix, StrPath, Time
from jaxmc.files.atomic import check_target
from jaxmc.lowrank.inputs import check_rank
from jaxmc.lowrank.model.model import Model
from jaxmc.observed import Input, check_magnitude, float_type
from jaxmc.runtime.arguments import check_count
from jaxmc.runtime.array_types import PyTree
from jaxmc.runtime.call_context import choose_device, is_eager, own_call
from jaxmc.runtime.checkpoints import Checkpoint, digest, saved_identity
from jaxmc.runtime.chunks import Monitor
from jaxmc.runtime.devices import core_count, for_thread
from jaxmc.runtime.meshes import flat_mesh
from jaxmc.tables import Table, warn_about

_KEYS = "groups or time"  # in a checkpoint's identity
_NEWER = _KEYS, "leg", "pilot"  # what an earlier release's checkpoint need not agree in
# Cells. Starting with the factors fails in rows that have few values, which fewer would not show.
_ENOUGH_HELD_OUT = 200


class SampleOptions(NamedTuple):
    col_side: Matrix | None = None
    rank: int | None = None
    draws: int | None = None
    chains: int | None = None
    init: Model | Posterior | None = None
    seed: int = 0
    dtype: DTypeLike | None = None
    mesh: Mesh | None = None
    checkpoint: StrPath | None = None
    progress: bool | None = None
    earlier: bool = False  # to go on as jaxmc 0.1 would, from its checkpoint

    @property
    def model_seed(self) -> int:
        """For all that shapes the model, which must follow from the data alone."""
        return self.seed if self.earlier else 0

    def checked(self) -> "SampleOptions":
        if not is_eager():
            raise TypeError("sample runs its chains from the host, so not under jit, vmap or grad.")
        rank, draws, chains = (
            None if getattr(self, name) is None else check_count(name, getattr(self, name))
            for name in ("rank", "draws", "chains")
        )
        if rank is not None and rank > MOST_RANK:
            raise ValueError(f"rank is {self.rank}, but sample takes at most {MOST_RANK}. Use fit.")
        if not isinstance(self.init, Model | Posterior | None):
            raise TypeError(
                f"init must be a Model or a Posterior, but is a {type(self.init).__name__}."
            )
        mesh = None if self.mesh is None else flat_mesh(self.mesh)
        if mesh is not None and mesh.is_multi_process:
            raise ValueError("sample runs on the devices of one process. Pass a mesh of those.")
        if self.checkpoint is not None:
            check_target(self.checkpoint)
        seed = check_count("seed", self.seed, 0)
        dtype = float_type(self.dtype)
        return self._replace(
            rank=rank, draws=draws, chains=chains, seed=seed, dtype=dtype, mesh=mesh
        )


@own_call()
def sample(
    A: Input,
    Y: Matrix | None = None,
    *,
    col_side: Matrix | None = None,
    rank: int | None = None,
    kinds: Kinds = None,
    bounds: Bounds = None,
    missing_values: Codes = None,
    groups: Groups = None,
    time: Time = None,
    censored: Censored = None,
    duplicates: str = "error",
    draws: int | None = None,
    chains: int | None = None,
    init: Model | Posterior | None = None,
    seed: int = 0,
    dtype: DTypeLike | None = None,
    mesh: Mesh | None = None,
    checkpoint: StrPath | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Sample a Bayesian low-rank model of A: the most accurate answer, with its uncertainty.

    Args:
        A: Anything that `fit` takes, or a table of numbers and text as `complete` takes.
        Y: Side information on the rows, as in `fit`. A sparse matrix is never made dense.
        col_side: The same for the columns, with a row for each column of A.
        rank: An upper limit, since the prior switches off what is not needed. None picks one.
        kinds: "number", "integer", "ordinal", "category" or "skip", for all columns or as
            {column: kind}, where the guess is wrong.
        bounds: (low, high) or {column: (low, high)}. None is no limit on that side.
        missing_values: Codes that mean a gap, such as `[-999]`, or `{column: codes}`.
        groups, time: For a table, which rows belong together and their order, as in `complete`.
        censored: For a table, as in `complete`. Cells such as "<0.5" always count as ranges; this
            says whether the posterior's `complete` and `impute` put numbers in their place.
        duplicates: For a pair that a sparse A stores twice: "error", "mean", "sum" or "last".
        draws: The sweeps of each chain after its warm-up.
        chains: The number of chains.
        init: A `Model` or a `Posterior` for the chains to start from. It does not change the model.
        seed: Fixes every draw.
        dtype: float32 or float64. None follows JAX's x64 setting.
        mesh: Devices of this process to split the row and column solves over.
        checkpoint: A file to save progress in. The same call resumes from it.
        progress: Show a bar. None shows one on a terminal or in a notebook.
    """
    options = SampleOptions(
        col_side, rank, draws, chains, init, seed, dtype, mesh, checkpoint, progress
    )
    options = options.checked()
    saved = checkpoint and saved_identity(checkpoint)
    if saved and groups is time is None and _KEYS not in saved:
        groups, time, options = False, False, options._replace(earlier=True)
    source = read_source(A, Y, kinds, bounds, missing_values, duplicates, groups, time, censored)
    source = source._replace(ranges=None) if options.earlier else source
    return without_given(_sample(source, Y, options, extend=True, placed=A), source.entries)


@own_call()
def sample_table(table: Table, Y: Matrix | None = None, **options: Any) -> Posterior:
    """`sample` for a table that has been read. Rows that only Y has are left out."""
    checked = SampleOptions(**options).checked()
    warn_about(table)
    return _sample(table_source(table), Y, checked, extend=False)


def _sample(
    source: SampleData,
    Y: Matrix | None,
    options: SampleOptions,
    extend: bool,
    placed: Input | None = None,
) -> Posterior:
    """`placed` is A as it was given, in case the user put it on a device."""
    dtype, mesh, seed = float_type(options.dtype), options.mesh, options.seed
    is_table, given = source.is_table, source.entries
    source, sides = read_sides(source, Y, options.col_side, dtype, extend)
    if sides[0] is not None and is_wide(sides[0].values):  # too slow to solve for under a mixture
        is_table = source.needs_table
    # A table is put in standard units on the host.
    check_magnitude(given.values, np.dtype(float) if is_table else dtype, "A")
    shape = source.entries.shape
    count = prod(shape) if is_table else len(source.entries.rows)
    choose_device(count, sum(shape), options.rank, mesh, placed, Y, options.col_side)
    structure = None
    if source.schema is not None:
        table = Table(given, source.schema, source.dates, source.places)
        structure = find_structure(table, source.entries.shape[0])
    if is_table:
        setups = table_setups(source, sides, structure, dtype, mesh)
    else:
        setups = [matrix_setup(source, sides, dtype, mesh, options.model_seed)]
    check_rank(options.rank or 1, setups[0].shape)
    sparse = sum(len(f.squares) + len(f.sparse.rows) for f in setups[0].target.features if f.sparse)
    asked = options.rank, options.draws, options.chains
    sizes = choose_sizes(
        setups[0].shape,
        len(source.entries.rows),
        sparse,
        is_table,
        *asked,
        effects=bool(setups[0].scopes),
        regroup=not options.earlier,
    )
    if options.earlier and options.checkpoint is not None:  # Its first run had other numbers.
        saved = saved_identity(options.checkpoint)["A"]
        setups = [x for x in setups if _identity(x, sizes, options)["A"] == saved] or setups
    (n, m), k = setups[0].shape, sizes.rank + 1
    blank = Start(np.zeros((n, k)), np.zeros((m, k)), 1.0)
    blank = blank._replace(settled=zero_effects(setups[0])) if setups[0].scopes else blank
    compile_ahead(_job(setups[0], blank, sizes, _some_cells(setups[0], seed), options, 0))
    setup, start, validation = _choose(source, setups, structure, sizes, options)
    setup, watched = with_telling_traits(setup, start), _some_cells(setup, seed)
    if options.init is not None and not options.earlier:
        own = result_start(options.init, source.entries, setup, sizes, seed)
        start = own._replace(prior_variance=start.variance)
    jobs = [_job(setup, start, sizes, watched, options, i) for i in range(sizes.chains)]

    def earlier() -> list[Json]:
        """Earlier releases hashed a matrix's blocks, and 0.1 kept more of its pattern."""
        limits = [] if is_table else [ROUNDING, 0]
        old = (matrix_setup(source, sides, dtype, mesh, options.model_seed, x) for x in limits)
        return [_identity(x, sizes, options) | {"A": _hashed(x.target.entries)} for x in old]

    path = options.checkpoint
    checkpoint = (
        None if path is None else Checkpoint(path, _identity(setup, sizes, options), earlier)
    )
    watch = Monitor("sampling", options.progress, checkpoint, mesh)
    chains = jax.device_get(run_chains(jobs, sizes.warm_up + sizes.draws, watch))
    if structure is not None:
        structure = structure._replace(nodes=tuple(np.asarray(x.node) for x in setup.target.terms))
    return package(source, sides[0], setup, structure, chains, jobs[0], sizes, validation)


def _choose(
    source: SampleData,
    setups: list[Setup],
    structure: Structure | None,
    sizes: Sizes,
    options: SampleOptions,
) -> tuple[Setup, Start, HeldOut | None]:
    """The maps to use, where to start under them and, for a table, the held-out error."""
    seed, links, main = options.model_seed, setups[0].links, setups[0].target.terms[-1:]
    spared = structure.spared(source.schema) if structure and source.schema else []
    order = in_order(main[0]) if main else None
    trial = pilot.hold_out(source.entries, links, spared, order, seed) if sizes.pilot else None
    starters = _starters(source, setups[0], trial, sizes, options)
    if trial is None:
        return setups[0], starters[0](setups[0]), None
    tried = list(product(starters, [pilot.hiding(setup, trial) for setup in setups]))
    with ThreadPoolExecutor(core_count()) as pool:  # An ADMM fit uses all the cores itself.
        each = pool.map if main else map
        starts = list(each(for_thread(lambda pair: pair[0](pair[1])), tried))
    fixed, number = options._replace(seed=seed), sizes.chains
    jobs = [  # Plain, since clusters that keep forming anew would blur the choice of maps.
        _job(with_telling_traits(hidden, start), start, sizes, trial.watched, fixed, number).plain()
        for (_, hidden), start in zip(tried, starts, strict=True)
    ]
    chains = run_chains(
        jobs, sizes.pilot, Monitor("first run", options.progress, None, options.mesh)
    )
    setups, curved = setups * len(starters), setups[-1].links
    found = [
        pilot.guesses(trial, x.links, c, sizes.pilot) for x, c in zip(setups, chains, strict=True)
    ]
    best = pilot.best(trial, links, curved, found)
    # The cells of a run err together, and those that a relation settles do not err at all.
    # Held-out cells are never censored, so they would lack a tail.
    is_fair = not main and source.ranges is None and not (source.schema and source.schema.relations)
    narrowing = pilot.narrowing(trial, setups[best], chains[best], sizes.pilot) if is_fair else 1.0
    return setups[best], starts[best], pilot.report(trial, source, links, found[best], narrowing)


def _starters(
    source: SampleData,
    setup: Setup,
    trial: pilot.HeldOutCells | None,
    sizes: Sizes,
    options: SampleOptions,
) -> list[Callable[[Setup], Start]]:
    seed, init = options.model_seed, options.init
    if init is not None and options.earlier:
        return [lambda setup: result_start(init, source.entries, setup, sizes, seed)]
    if setup.scopes:
        is_telling = trial is not None and len(trial.held.rows) >= _ENOUGH_HELD_OUT
        starts = (effects_first, factors_first) if is_telling else (effects_first,)
        return [partial(start, sizes=sizes, seed=seed) for start in starts]
    # With more gaps than values, the host's method is slow to converge.
    is_full = setup.target.cells is not None and 2 * len(source.entries.rows) >= prod(
        source.entries.shape
    )
    how = sizes.rank, float_type(options.dtype), seed, is_full and not options.earlier
    return [lambda setup: fitted_start(setup.entries(), *how)]


def _job(
    setup: Setup, start: Start, sizes: Sizes, watched: Watched, options: SampleOptions, chain: int
) -> Job:
    state = first_state(setup, start, sizes.clusters, seed := [options.seed, chain])
    job = make_job(setup.target, state, sizes, watched, seed)
    return job.plain() if options.earlier else job


def _some_cells(setup: Setup, seed: int) -> Watched:
    """Cells to judge the chains on: in a table, gaps among the numbers if there are any."""
    rng, cells = np.random.default_rng(seed), setup.target.cells
    if cells is None:
        n, m = setup.shape
        return rng.integers(0, n, JUDGED, np.int32), rng.integers(0, m, JUDGED, np.int32)
    rows = rng.permutation(len(cells.weights))[: pilot.WATCHED]
    varies = setup.links.scale[setup.links.variable] != 0
    # Above all a column that varies, then one of numbers, then a gap.
    worth = 4 * varies + 2 * ~cells.is_level + (cells.weights[rows] == 0)
    i, j = np.divmod(rng.choice(np.flatnonzero(worth == worth.max()), pilot.WATCHED), len(varies))
    return rows[i].astype(np.int32), j.astype(np.int32)


def _hashed(tree: PyTree) -> int:
    return digest(None, jax.device_get(tree))[0]


def _identity(setup: Setup, sizes: Sizes, options: SampleOptions) -> Json:
    """Of arrays that the host makes from the user's inputs, and so the same on any device."""
    target, given = setup.target, setup.given
    A = target.cells if given is None else (given.rows, given.cols, given.values, given.weights)
    data = {"A": _hashed(A), "Y": _hashed(target.features[0])}
    data |= {"col_side": _hashed(target.features[1]), "seed": options.seed}
    keys = {_KEYS: _hashed(target.terms) if target.terms else None}
    dtype = target.features[0].dense.dtype
    found = {"method": ["sample", {}], "dtype": dtype.name} | data | keys | sizes._asdict()
    return {key: x for key, x in found.items() if not (options.earlier and key in _NEWER)}
