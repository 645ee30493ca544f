"""Reads the arrays that a constraint is given."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmc.data.arrays import as_floats
from jaxmc.data.frames import is_pandas
from jaxmc.data.ids import show
from jaxmc.data.labels import Labels
from jaxmc.data.sparse import is_sparse
from jaxmc.observed import check_magnitude
from jaxmc.runtime.array_types import Either
from jaxmc.runtime.call_context import is_traced


def labelled_numbers(
    x: Any, name: str, labels: Labels, axis: str, absent: float, dtype: np.dtype
) -> Either:
    """Along its first axis a pandas object goes by label. Labels that it lacks get `absent`."""
    if is_traced(x):
        return jnp.asarray(x, dtype)
    values = as_floats(x.toarray() if is_sparse(x) else x, name)
    if np.isinf(values).any() or (absent == 0 and np.isnan(values).any()):
        raise ValueError(f"{name} must be finite{', or NaN where it is free' * (absent != 0)}.")
    check_magnitude(values, dtype, name)
    if is_pandas(x) and not labels.positional:
        places, count = labels.positions(Labels(x.index).ids, axis, "mark"), np.arange(len(labels))
        is_unnamed = x.index.name is None and x.index.tolist() == count.tolist()
        may_count = x.index.name is None and set(x.index) == set(count) and (places >= 0).all()
        if may_count and labels.name is not None and not np.array_equal(places, count):
            raise ValueError(
                f"The index of {name} could hold places or the ids in {labels.name!r}, which are "
                f"other {axis}s. For places, pass its to_numpy(). For ids, its "
                f"rename_axis({labels.name!r})."
            )
        if (places >= 0).all():
            given, values = values, np.full((len(labels), *values.shape[1:]), absent)
            values[places] = given
        elif not is_unnamed:
            raise ValueError(
                f"{name} has ids that are no {axis} of A: {show(x.index[places < 0])}."
            )
    return values.astype(dtype)
