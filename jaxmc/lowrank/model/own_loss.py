"""A user's own solver may lower another loss than the one by which new rows are solved."""

from dataclasses import replace

import jax
import numpy as np

from jaxmc.data.triplets import select, with_weight
from jaxmc.lowrank.inputs import FitData
from jaxmc.lowrank.model.model import Model
from jaxmc.lowrank.model.new_rows import row_entries, solve_rows

_ROWS = 500
_APART = 0.15  # of the predictions' size


def judged(model: Model, data: FitData) -> Model:
    """Marked, if its own rows come out otherwise when they are solved as new ones."""
    given = with_weight(data.triplets())
    rows = np.unique(given.rows)
    rows = rows[:: 1 + len(rows) // _ROWS]
    own = select(given, np.isin(given.rows, rows))
    lines = row_entries(model, len(rows), np.searchsorted(rows, own.rows), own.cols, own)
    side = jax.tree.map(lambda x: np.asarray(x)[rows], data.sides[0])
    again = np.asarray(solve_rows(model, model.V, model.col_offsets, lines, side))[:, :-1]
    U, root = np.asarray(model.U)[rows], np.linalg.qr(np.asarray(model.V)).R
    apart, size = (np.linalg.norm(x @ root.T) for x in (again - U, U))
    return replace(
        model, description=replace(model.description, has_own_loss=bool(apart > _APART * size))
    )
