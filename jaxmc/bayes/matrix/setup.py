"""From a matrix's entries to its model and the start of its chains."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
from jax.sharding import Mesh
from numpy.typing import NDArray

from jaxmc.answers.base import Answers
from jaxmc.bayes.chains.diagnostics import JUDGED
from jaxmc.bayes.chains.jobs import Runner, compile_ahead, make_job
from jaxmc.bayes.chains.setup import Setup
from jaxmc.bayes.chains.sizes import matrix_sizes
from jaxmc.bayes.chains.start import Start, fitted_start, places_in, product_start, typical_weight
from jaxmc.bayes.feature_map import FeatureMap, Sides, make_features, pattern_bases
from jaxmc.bayes.inputs import SampleData
from jaxmc.bayes.links import Links
from jaxmc.bayes.matrix.entries import blocks_of, mask_of, matrix_scales, standard_entries
from jaxmc.bayes.matrix.model import AxisEntries, MatrixModel
from jaxmc.bayes.options import SampleOptions
from jaxmc.data.triplets import Triplets
from jaxmc.linalg.entries import build_entries
from jaxmc.linalg.splitting import split_entries
from jaxmc.lowrank.inputs import check_rank
from jaxmc.observed import check_magnitude, float_type
from jaxmc.runtime.devices import platform

_MANY_LINES = 200_000  # each has a kilobyte in a chain's table of products


def set_up_matrix(source: SampleData, sides: Sides, options: SampleOptions) -> Setup:
    dtype, mesh, (n, m) = float_type(options.dtype), options.mesh, source.entries.shape
    check_magnitude(source.entries.values, dtype, "A")
    check_rank(options.rank or 1, (n, m))
    (centre, scale), (low, high) = matrix_scales(source.entries), source.bounds
    links = Links(centre, scale, low, high, source.whole, source.levels, curves=None)
    given = standard_entries(source.entries, links)
    given = replace(given, values=given.values.astype(dtype))
    model, feature_map = _model(given, sides, source.dates, mesh)
    sizes = matrix_sizes((n, m), len(given.rows), model.features, *options.asked)
    runner = Runner(model, alone=mesh is not None or n + m > _MANY_LINES)
    rng = np.random.default_rng(options.seed)
    watched = rng.integers(0, n, JUDGED, np.int32), rng.integers(0, m, JUDGED, np.int32)

    start = Start(np.zeros((n, sizes.rank + 1)), np.zeros((m, sizes.rank + 1)), 1.0)
    compile_ahead(make_job(runner, partial(model.init, start), sizes, watched, [0]))
    start = fitted_start(given, sizes.rank, dtype, on_host=False)
    if options.init is not None:
        own = _result_start(options.init, given, links, sizes.rank)
        start = own._replace(prior_variance=start.variance)
    init = partial(model.init, start._replace(weight=typical_weight(given.weights)))
    data = given.rows, given.cols, given.values, given.weights
    return Setup(runner, init, sizes, watched, {"A": data}, links, feature_map)


def _model(
    given: Triplets, sides: Sides, dates: NDArray | None, mesh: Mesh | None
) -> tuple[MatrixModel, FeatureMap]:
    dtype, mask, accelerated = given.values.dtype, mask_of(given), platform(mesh) != "cpu"
    bases = pattern_bases(mask)
    feature_map, rows = make_features(sides[0], given.shape[0], dates, mask, bases[0], dtype)
    cols = make_features(sides[1], given.shape[1], None, mask.T, bases[1], dtype)[1]
    if mesh is None:
        entries = build_entries(given, dtype, accelerated)[0]
    else:
        entries = split_entries(given, mesh, dtype, accelerated)[0]
    counts = (mask.sum(axis=axis).astype(dtype) for axis in (1, 0))
    by_row, by_col = map(AxisEntries, blocks_of(entries), counts)
    return MatrixModel((by_row, by_col), jax.device_put((rows, cols)), mesh), feature_map


def _result_start(init: Answers, given: Triplets, links: Links, rank: int) -> Start:
    """From an earlier result's predictions."""
    rows, cols = places_in(init, given)
    left, right = (np.asarray(x, np.float64) for x in init._product())
    inverse = links.standard(links.centre + 1, np.arange(len(cols)))[:, None]
    left = np.column_stack([left[rows], np.ones(len(rows))])
    return product_start(left, np.column_stack([right[cols], -links.centre]) * inverse, given, rank)
