"""`sample`: read, set up, start, run the chains, and package their draws."""

from math import prod
from typing import Any

import jax
from jax.sharding import Mesh
from numpy.typing import DTypeLike

from jaxmc.bayes.chains.jobs import make_job, run_chains
from jaxmc.bayes.chains.setup import Setup
from jaxmc.bayes.feature_map import is_wide
from jaxmc.bayes.inputs import SampleData, read_sides, read_source, table_source
from jaxmc.bayes.matrix.setup import set_up_matrix
from jaxmc.bayes.options import SampleOptions
from jaxmc.bayes.posterior.forgetting import without_given
from jaxmc.bayes.posterior.packaging import package
from jaxmc.bayes.posterior.posterior import Posterior
from jaxmc.bayes.table.setup import set_up_table
from jaxmc.data.types import (
    Bounds,
    Censored,
    Codes,
    Groups,
    Json,
    Kinds,
    Matrix,
    StrPath,
    Time,
    Where,
)
from jaxmc.lowrank.axes import NAMES
from jaxmc.lowrank.model.model import Model
from jaxmc.migrations.checkpoints import restart
from jaxmc.observed import Input, float_type
from jaxmc.runtime.call_context import choose_device, own_call
from jaxmc.runtime.checkpoints import Checkpoint, digest
from jaxmc.runtime.chunks import Monitor
from jaxmc.tables import Table, warn_about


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
    where: Where = None,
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
        where: For a table, the rows in which a column applies, as in `complete`.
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
    options = SampleOptions(rank, draws, chains, init, seed, dtype, mesh, checkpoint, progress)
    options = options.checked()
    source = read_source(
        A, Y, kinds, bounds, missing_values, duplicates, groups, time, censored, where
    )
    posterior = _sample(source, (Y, col_side), options, extend=True, placed=A)
    return without_given(posterior, source.entries)


@own_call()
def sample_table(table: Table, Y: Matrix | None = None, **options: Any) -> Posterior:
    """`sample` for a table that has been read. Rows that only Y has are left out."""
    checked = SampleOptions(**options).checked()
    warn_about(table)
    return _sample(table_source(table), (Y, None), checked, extend=False)


def _sample(
    source: SampleData,
    given: tuple[Matrix | None, Matrix | None],
    options: SampleOptions,
    extend: bool,
    placed: Input | None = None,
) -> Posterior:
    """`given` is each axis's side information, and `placed` is A as the user put it on a device."""
    is_table = source.is_table
    source, sides = read_sides(source, *given, float_type(options.dtype), extend)
    if sides[0] is not None and is_wide(sides[0].values):  # too slow to solve for under a mixture
        is_table = source.needs_table
    shape = source.entries.shape
    count = prod(shape) if is_table else len(source.entries.rows)
    choose_device(count, sum(shape), options.rank, options.mesh, placed, *given)
    setup = (set_up_table if is_table else set_up_matrix)(source, sides, options)

    runner, init, sizes, watched = setup[:4]
    jobs = [make_job(runner, init, sizes, watched, [options.seed, i]) for i in range(sizes.chains)]
    path = options.checkpoint
    checkpoint = None if path is None else Checkpoint(path, _identity(setup, options.seed), restart)
    monitor = Monitor("sampling", options.progress, checkpoint, options.mesh)
    chains = jax.device_get(run_chains(jobs, sizes.warm_up + sizes.draws, monitor))
    return package(source, sides[0], setup, chains, jobs[0])


def _identity(setup: Setup, seed: int) -> Json:
    features = setup.runner.model.features
    data = setup.data | {names.side: own for names, own in zip(NAMES, features, strict=True)}
    hashes = {name: digest(None, jax.device_get(x)) for name, x in data.items()}
    how = {"method": ["sample", {}], "dtype": features[0].dense.dtype.name, "seed": seed}
    return how | hashes | setup.sizes._asdict()
