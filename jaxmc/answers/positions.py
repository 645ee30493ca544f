"""Where the rows and columns of some data stand in a result."""

import numpy as np

from jaxmc.data.frames import is_frame
from jaxmc.data.ids import as_ids, object_array
from jaxmc.data.labels import Labels
from jaxmc.data.triplets import Triplets
from jaxmc.data.types import Id
from jaxmc.observed import Input, checked_triplets


def id_column(A: Input, row_labels: Labels) -> Id:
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


def read_entries(A: Input, row_labels: Labels) -> Triplets:
    """The entries of data that is shown to a result with these rows. There may be none."""
    return checked_triplets(A, index=id_column(A, row_labels), allow_empty=True)


def locate(given: Labels, known: Labels, axis: str, name: str) -> np.ndarray:
    """Where the rows or columns of the data called `name` stand in a result; −1 if nowhere."""
    if given.positional and len(given) == len(known):
        return np.arange(len(known), dtype=np.int32)
    if given.positional and not (known.positional and len(given) < len(known)):
        raise ValueError(f"{name} has {len(given)} {axis}s but the model has {len(known)}.")
    found = known.positions(given.ids, axis, "mark")
    if len(found) and (found < 0).all():
        raise ValueError(
            f"{name} has no {axis} id in common with the model.{known.type_hint(given.ids)}"
        )
    return found


def match_start(wanted: Labels, earlier: Labels, axis: str) -> np.ndarray:
    """Where each row or column of a new run stands in its `init`; −1 for one that is new.

    Labels that have nothing in common, or are missing, go by position if there are as many.
    """
    if wanted != earlier and not (wanted.positional or earlier.positional):
        found = earlier.positions(wanted.ids, axis, "mark")
        if (found >= 0).any():
            return found
    if len(wanted) == len(earlier):
        return np.arange(len(wanted), dtype=np.int32)
    raise ValueError(
        f"init has {len(earlier)} {axis}s and A has {len(wanted)}, with no {axis} id in common to "
        f"match them by.{earlier.type_hint(wanted.ids)} Give both fits data with labels, or add "
        "the new rows and columns to the earlier model first, with extend."
    )


def grow(known: Labels, given: Labels, axis: str) -> tuple[Labels, np.ndarray]:
    """`known` followed by the ids of `given` that it lacks, and where `given` stands in that."""
    if given.positional:
        if len(given) < len(known) or (len(given) > len(known) and not known.positional):
            raise ValueError(
                f"A_new has {len(given)} {axis}s without ids, and the model has {len(known)}. Give "
                f"it ids. Or, if the model has none, put the new {axis}s after the old ones, which "
                "may be left empty."
            )
        return given if known.positional else known, np.arange(len(given), dtype=np.int32)
    named = Labels(known.ids) if known.positional else known
    found = named.positions(given.ids, axis, "mark")
    new = given.ids[found < 0]
    if not len(new):
        return known, found
    if hint := named.type_hint(new):
        raise ValueError(f"A_new has {axis} ids that differ from the model's only in type.{hint}")
    found[found < 0] = len(known) + np.arange(len(new))
    alike = new.dtype.kind == known.ids.dtype.kind
    ids = np.concatenate([known.ids, new]) if alike else as_ids(object_array([*known.ids, *new]))
    if known.positional and np.array_equal(ids, np.arange(len(ids))):
        return Labels.range(len(ids)), found
    return Labels(ids, known.name), found
