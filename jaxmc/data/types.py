"""Names for what users pass. pandas and Polars are imported only by a type checker."""

import os
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy.typing
from scipy.sparse import sparray, spmatrix

if TYPE_CHECKING:
    from pandas import DataFrame, Index, Series
    from polars import DataFrame as PolarsFrame
    from polars import Series as PolarsSeries
else:
    DataFrame = Index = Series = PolarsFrame = PolarsSeries = object

Id: TypeAlias = Hashable  # of a row or a column, or a level of a category
Ids: TypeAlias = Id | numpy.typing.ArrayLike | Sequence[Id] | Series | PolarsSeries
Frame: TypeAlias = DataFrame | PolarsFrame
Sparse: TypeAlias = sparray | spmatrix  # JAX's BCOO and BCSR are taken too
Matrix: TypeAlias = numpy.typing.ArrayLike | Frame | Sparse
StrPath: TypeAlias = str | os.PathLike[str]
Json: TypeAlias = dict[str, Any]

Limits: TypeAlias = tuple[float | None, float | None]
Kinds: TypeAlias = str | Mapping[Any, str | Sequence[Id]] | None
Bounds: TypeAlias = Limits | Mapping[Any, Limits] | None
Codes: TypeAlias = Id | Sequence[Id] | Mapping[Any, Id | Sequence[Id]]
Censored: TypeAlias = bool | Id | Sequence[Id] | Mapping[Any, Limits | bool]
Where: TypeAlias = bool | Mapping[Any, bool | Mapping[Any, Id | Sequence[Id]]] | None
Groups: TypeAlias = Id | Sequence[Id]  # None guesses, and False is none
Time: TypeAlias = Id  # likewise, and True is the order of the rows
Among: TypeAlias = Ids | Sequence[Ids] | Mapping[Any, Ids]
