"""Where the rows and columns of some data stand in a result."""

from typing import Any

import numpy as np

from jaxmc.core.observed import checked_triplets
from jaxmc.data.frames import is_frame
from jaxmc.data.labels import Labels
from jaxmc.data.triplets import Triplets


def id_column(A: Any, row_labels: Labels) -> Any:
    """The column of a frame that has the name of the model's row ids, if there is one."""
    name = row_labels.name
    return name if name is not None and is_frame(A) and name in list(A.columns) else None


def place_columns(given: Labels, known: Labels) -> np.ndarray:
    """Where the columns of some data stand in the model: by label if both have labels."""
    if not (given.positional or known.positional):
        return known.positions(given.ids, "column")
    if len(given) != len(known):
        raise ValueError(
            f"A has {len(given)} columns but the model has {len(known)}. Without labels to match, "
            "it needs all of them, in the same order."
        )
    return np.arange(len(known), dtype=np.int32)


def read_entries(A: Any, row_labels: Labels) -> Triplets:
    """The entries of data that is shown to a result with these rows. There may be none."""
    return checked_triplets(A, index=id_column(A, row_labels), allow_empty=True)


def place_rows(given: Labels, known: Labels) -> np.ndarray:
    if given.positional and len(given) != len(known):
        raise ValueError(
            f"A has {len(given)} rows but the model has {len(known)}. For rows that were not in "
            "the fit, use transform."
        )
    if given.positional or (known.positional and len(given) == len(known)):
        return np.arange(len(known))
    return known.positions(given.ids, "row")
