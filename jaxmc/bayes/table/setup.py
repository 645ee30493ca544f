"""From a table to its model and the start of its chains, by way of a short first run."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product
from math import prod

import jax
import numpy as np

from jaxmc.bayes.chains.jobs import Job, Runner, Watched, compile_ahead, make_job, run_chains
from jaxmc.bayes.chains.setup import Setup
from jaxmc.bayes.chains.sizes import Sizes, table_sizes
from jaxmc.bayes.effects.layout import in_order
from jaxmc.bayes.effects.structure import Structure, find_structure
from jaxmc.bayes.feature_map import Sides
from jaxmc.bayes.inputs import SampleData
from jaxmc.bayes.options import SampleOptions
from jaxmc.bayes.posterior.fields import HeldOut
from jaxmc.bayes.table import pilot
from jaxmc.bayes.table.mapped import MappedTable, mapped_tables
from jaxmc.bayes.table.model import TableModel, TableStart
from jaxmc.bayes.table.padding import padded_model
from jaxmc.bayes.table.start import (
    blank_start,
    effects_first,
    factors_alone,
    factors_first,
    result_start,
    start_at,
    with_telling_traits,
)
from jaxmc.lowrank.inputs import check_rank
from jaxmc.observed import check_magnitude, float_type
from jaxmc.runtime.chunks import Monitor
from jaxmc.runtime.devices import core_count, for_thread
from jaxmc.tables import Table

# Cells. Starting with the factors fails in rows that have few values, which fewer would not show.
_ENOUGH_HELD_OUT = 200


def set_up_table(source: SampleData, sides: Sides, options: SampleOptions) -> Setup:
    dtype, given, structure = float_type(options.dtype), source.entries, None
    check_magnitude(given.values, np.dtype(float), "A")  # It is put in standard units on the host.
    if source.schema is not None:
        read = Table(given, source.schema, source.dates, source.places)
        structure = find_structure(read, given.shape[0])
    tables = mapped_tables(source, sides, structure, dtype, options.mesh)
    table, effects = tables[0], bool(tables[0].scopes)
    check_rank(options.rank or 1, table.shape)
    sizes = table_sizes(table.shape, len(given.rows), table.model.features, *options.asked, effects)

    compile_ahead(_job(table, blank_start(table, sizes), sizes, _some_cells(table, 0)))
    table, start, validation = _choose(source, tables, structure, sizes, options)
    table = with_telling_traits(table, start.factors)
    if options.init is not None:
        start = result_start(options.init, given, table, sizes, start.factors.variance)
    model, watched = table.model, _some_cells(table, options.seed)
    if structure is not None:
        structure = structure._replace(nodes=tuple(np.asarray(x.node) for x in model.terms))
    data = {"A": model.cells, "groups or time": model.terms}
    maps = table.links, table.feature_map, model.features[0]
    init = partial(model.init, start)
    return Setup(_runner(model, sizes), init, sizes, watched, data, *maps, structure, validation)


def _runner(model: TableModel, sizes: Sizes) -> Runner:
    padded, padding = padded_model(model, sizes.rank + 1, sizes.clusters)
    has_mesh = model.mesh is not None
    padded = padded if has_mesh else jax.device_put(padded)
    return Runner(padded, padding, in_blocks=True, alone=has_mesh, regrouped=model.regrouped)


def _job(table: MappedTable, start: TableStart, sizes: Sizes, watched: Watched) -> Job:
    """For a run before the chains. It shapes the model, so no seed has a part in it."""
    model, seed = with_telling_traits(table, start.factors).model, [0, sizes.chains]
    init = partial(model.init, start)
    return make_job(_runner(model, sizes), init, sizes._replace(leg=0), watched, seed)


def _choose(
    source: SampleData,
    tables: list[MappedTable],
    structure: Structure | None,
    sizes: Sizes,
    options: SampleOptions,
) -> tuple[MappedTable, TableStart, HeldOut | None]:
    """The maps to use, where to start under them, and the held-out error."""
    links, main = tables[0].links, tables[0].model.terms[-1:]
    spared = structure.spared(source.schema) if structure and source.schema else []
    held = pilot.hold_out(source.entries, tables[0], spared, in_order(main[0]) if main else None)
    starters = _starters(source, bool(main), held)
    if held is None:
        return tables[0], starters[0](tables[0], sizes), None
    tried = list(product(starters, [pilot.hiding(table, held) for table in tables]))
    with ThreadPoolExecutor(core_count()) as pool:  # An ADMM fit uses all the cores itself.
        each = pool.map if main else map
        starts = list(each(for_thread(lambda pair: pair[0](pair[1], sizes)), tried))
    jobs = [
        _job(x, start, sizes, held.watched) for (_, x), start in zip(tried, starts, strict=True)
    ]
    monitor = Monitor("first run", options.progress, None, options.mesh)
    runs = list(zip(tables * len(starters), run_chains(jobs, sizes.pilot, monitor), strict=True))
    found = [pilot.guesses(held, table.links, chain, sizes.pilot) for table, chain in runs]
    best = pilot.best(held, links, tables[-1].links, found)
    # The cells of a run err together, and those that a relation settles do not err at all.
    # Held-out cells are never censored, so they would lack a tail.
    is_fair = not main and source.ranges is None and not (source.schema and source.schema.relations)
    narrowing = pilot.narrowing(held, *runs[best], sizes.pilot) if is_fair else 1.0
    table, factors = runs[best][0], starts[best].factors
    report = pilot.report(held, source, links, found[best], narrowing)
    return table, start_at(table, factors, sizes, starts[best].warm), report


def _starters(
    source: SampleData, effects: bool, held: pilot.HeldOutCells | None
) -> list[Callable[[MappedTable, Sizes], TableStart]]:
    if effects:
        is_telling = held is not None and len(held.held.rows) >= _ENOUGH_HELD_OUT
        return [effects_first, factors_first] if is_telling else [effects_first]
    # With more gaps than values, the host's method is slow to converge.
    is_full = 2 * len(source.entries.rows) >= prod(source.entries.shape)
    return [partial(factors_alone, on_host=is_full)]


def _some_cells(table: MappedTable, seed: int) -> Watched:
    """Cells to judge the chains on: gaps among the numbers, if there are any."""
    rng, cells, links = np.random.default_rng(seed), table.model.cells, table.links
    rows = rng.permutation(len(cells.weights))[: pilot.WATCHED]
    varies = links.scale[links.variable] != 0
    # Above all a column that varies, then one of numbers, then a gap.
    worth = 4 * varies + 2 * ~cells.is_level + (cells.weights[rows] == 0)
    i, j = np.divmod(rng.choice(np.flatnonzero(worth == worth.max()), pilot.WATCHED), len(varies))
    return rows[i].astype(np.int32), j.astype(np.int32)
