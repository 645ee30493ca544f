"""Arrays named by their axes: A is n × m, Y is n × d, and the rank is k."""

from typing import Annotated

from jax import Array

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
