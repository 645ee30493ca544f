"""The few sizes that a small table is padded to."""

from dataclasses import replace
from typing import TypeVar

import numpy as np
from jax.sharding import Mesh

from jaxmc.bayes.chains.padding import Padding
from jaxmc.bayes.chains.sizes import RANK, cluster_count
from jaxmc.bayes.conditionals.extent import Extent
from jaxmc.bayes.conditionals.features import Features
from jaxmc.bayes.effects.layout import factor_count
from jaxmc.bayes.effects.terms import Term
from jaxmc.bayes.table.data import MOST_SIDE, TableData
from jaxmc.linalg.plan import round_up
from jaxmc.runtime.array_types import leaf

Data = TypeVar("Data", bound=TableData)

# With more rows, spare columns and factors would cost more than compiling does.
_ROWS, _LEAST_COLUMNS, _LEAST_FEATURES = (256, 1024, 2048, 4096), 8, 4


def is_padded(rows: int, features: tuple[Features, Features], mesh: Mesh | None) -> bool:
    """Sparse features and those of the columns have many sizes, which few tables share."""
    is_plain = features[0].sparse is None and len(features[1].group) == 1
    return is_plain and mesh is None and rows <= _ROWS[-1]


def padded_model(model: Data, k: int, clusters: int) -> tuple[Data, Padding]:
    """For states with so many factors and clusters."""
    (n, m), d, e = model.cells.low.shape, len(model.features[0].group), model.side.shape[1]
    if not is_padded(n, model.features, model.mesh):
        return model, Padding({}, {})
    is_plain = d == 1 and not model.terms  # Then spare rows cost next to nothing.
    rows = _ROWS[-1] if is_plain else next(size for size in _ROWS if size >= n)
    cols = round_up(max(m, _LEAST_COLUMNS), 64)
    features = d if d == 1 else round_up(max(d, _LEAST_FEATURES), 64)
    side = min(features - 1, MOST_SIDE)
    sizes = {
        "n": (n, rows),
        "m": (m, cols),
        "c": (clusters, cluster_count(rows)),
        "d": (d, features),
        "t": (d - 1, features - 1),
        "e": (e, side),
        "g": (int(np.max(model.features[0].group)) + 1, features),
    }
    for i, term in enumerate(model.terms):
        own = _term_sizes(term, rows) | {"r": (factor_count(m + e), factor_count(cols + side))}
        sizes |= {f"{axis}{i}": pair for axis, pair in own.items()}
    places = {axis: slice(size) for axis, (size, _) in sizes.items()}
    padding = Padding(
        places | {"k": slice(-k, None), "w": np.r_[:m, cols : cols + e]},
        {axis: room for axis, (_, room) in sizes.items()}
        | {"k": max(min(cols, RANK + 1), k), "w": cols + side},
    )
    return with_padding(model, padding, k, clusters), padding


def with_padding(model: Data, padding: Padding, k: int, clusters: int) -> Data:
    """Its arrays padded, beside the sizes that are in use."""
    (n, m), cells, dtype = model.cells.low.shape, model.cells, model.side.dtype
    if cells.chosen is None:
        cells = cells._replace(chosen=leaf(np.zeros((n, m), bool)))
    found, terms = padding.padded(replace(model, cells=cells)), []
    found.cells.variable[m:] = np.arange(padding.room["m"])[m:]
    for i, term in enumerate(found.terms):
        mask = np.zeros((padding.room[f"r{i}"], padding.room["w"]), dtype)
        mask[padding.own[f"r{i}"], padding.own["w"]] = 1
        series = np.int32(padding.own[f"s{i}"].stop)
        terms.append(term._replace(used=(leaf(mask), leaf(series))))
    sizes = (n, k, clusters, len(model.features[0].group)), (m, k, 0, 1)
    rows, cols = (Extent._make(np.array(own, np.int32)) for own in sizes)
    return replace(found, terms=tuple(terms), used=(rows, cols))


def _term_sizes(term: Term, rows: int) -> dict[str, tuple[int, int]]:
    """It has one step or one lane, so its nodes keep their numbers. Each series with times has two
    more nodes than times, and most have several times."""
    (steps, lanes), series = term.nodes.kind.shape, int(np.max(term.series)) + 1
    least = rows // 2 if steps == 1 else rows * 3 // 2
    nodes = least * round_up(-(-steps * lanes // least), 64)
    shape = (1, nodes) if steps == 1 else (nodes, 1)
    own = {"y": (steps, shape[0]), "l": (lanes, shape[1])}
    return own | {"v": (steps * lanes, nodes), "s": (series, nodes // 3)}
