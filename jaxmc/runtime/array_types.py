"""Arrays named by their axes: A is n × m, Y is n × d, and the rank is k."""

from typing import Annotated, Any, TypeAlias, TypeVar, cast

import numpy as np
from jax import Array
from jax.typing import ArrayLike

PyTree: TypeAlias = Any  # JAX has no type for one
Tree = TypeVar("Tree")  # a pytree that comes back with the same structure
Either: TypeAlias = Array | np.ndarray  # for code that runs in NumPy unless it is traced

Scalar = Annotated[Array, ""]
N = Annotated[Array, "n"]
M = Annotated[Array, "m"]
K = Annotated[Array, "k"]
D = Annotated[Array, "d"]
NxK = Annotated[Array, "n k"]
MxK = Annotated[Array, "m k"]
NxD = Annotated[Array, "n d"]
KxK = Annotated[Array, "k k"]
KxD = Annotated[Array, "k d"]


def leaf(value: ArrayLike) -> Array:
    """A NumPy value as the leaf of a pytree. It becomes an array once the tree reaches JAX."""
    return cast(Array, value)
