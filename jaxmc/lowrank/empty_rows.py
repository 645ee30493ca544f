"""Where gaps are zeros, a row or column without entries costs as much as any other.

Its factor is zero unless there are offsets or it has side information, so it can be left out.
"""

from dataclasses import replace

import jax
import numpy as np
from numpy.typing import NDArray

from jaxmc.data.labels import Labels
from jaxmc.linalg.units import Units
from jaxmc.lowrank.inputs import FitData
from jaxmc.lowrank.model.model import Model
from jaxmc.observed import Observed, from_checked
from jaxmc.runtime.array_types import Tree
from jaxmc.runtime.padded_shape import PaddedShape

_WORTHWHILE = 0.9  # the largest share of the lines with entries for which a copy is made


def without_empty_lines(data: FitData, least: int) -> FitData:
    """`data` itself if few lines can go. Each axis keeps at least `least`."""
    whole = data.triplets()
    rows, row_labels = _occupied(whole.rows, whole.row_labels, least, data.sides[0] is None)
    cols, col_labels = _occupied(whole.cols, whole.col_labels, least, data.sides[1] is None)
    part = replace(whole, rows=rows, cols=cols, row_labels=row_labels, col_labels=col_labels)
    if part.shape == whole.shape:
        return data
    room = PaddedShape.of(part.shape, len(rows)) if data.padded else None
    return data._replace(observed=from_checked(part, data.dtype, room), source=part)


def with_empty_lines(model: Model, whole: Observed) -> Model:
    """With zeros for the lines of `whole` that the model lacks, if any."""
    about, (n, m) = model.description, whole.shape
    if (len(about.row_labels), len(about.col_labels)) == (n, m):
        return model
    rows = whole.row_labels.positions(about.row_labels.ids, "row")
    cols = whole.col_labels.positions(about.col_labels.ids, "column")

    def spread(tree: Tree, places: NDArray, size: int, blank: float = 0) -> Tree:
        def filled(x: NDArray) -> NDArray:
            full = np.full((size, *x.shape[1:]), blank, x.dtype)
            full[places] = x
            return full

        return jax.device_put(jax.tree.map(filled, jax.device_get(tree)))

    by_row = {"U": model.U, "row_offsets": model.row_offsets, "state": model.state}
    by_col = {"V": model.V, "col_offsets": model.col_offsets}
    return replace(
        model,
        **spread(by_row, rows, n) | spread(by_col, cols, m),  # type: ignore[arg-type]
        units=Units(spread(model.units.centre, cols, m), spread(model.units.scale, cols, m, 1)),
        description=replace(about, row_labels=whole.row_labels, col_labels=whole.col_labels),
    )


def _occupied(lines: NDArray, labels: Labels, least: int, may_drop: bool) -> tuple[NDArray, Labels]:
    """The entries' new positions along an axis, and its new labels."""
    kept = np.bincount(lines, minlength=len(labels)) > 0
    if not may_drop or not least <= kept.sum() <= _WORTHWHILE * len(labels):
        return lines, labels
    return np.cumsum(kept, dtype=np.int32)[lines] - 1, Labels(labels.ids[kept], labels.name)
