"""The observed entries on the device: once in row order and once in column order."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax
from jax.sharding import Mesh
from numpy.typing import DTypeLike, NDArray

from jaxmc.core.plan import Plan, make_plan, pad_plan, round_up

# Below this many entries compiling costs more than running, so blocks are small and the solves
# take the slower but more accurate route.
LARGE = 1 << 20

# The density from which products with the whole mask beat gathers. The mask then takes a fixed
# multiple of the memory of the entries.
_DENSE_FROM = {"cpu": 1 / 4, "accelerator": 1 / 16}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lines:
    """Entries grouped by row, or by column, and padded with zeros that point past the end."""

    index: Array  # each entry's position along its line
    values: Array
    weights: Array | None  # None stands for ones
    plan: Plan | None  # None for the dense kernel


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Entries:
    rows: Array  # the row of each entry of `by_row`
    by_row: Lines
    by_col: Lines | None  # None for the dense kernel
    shape: tuple[int, int] = field(metadata={"static": True})
    large: bool = field(metadata={"static": True})
    mesh: Mesh | None = field(default=None, metadata={"static": True})

    @property
    def cols(self) -> Array:
        return self.by_row.index

    @property
    def values(self) -> Array:
        return self.by_row.values

    @property
    def weights(self) -> Array:
        """The weights, with zeros on the padding."""
        if self.by_row.weights is None:
            return (self.rows < self.shape[0]).astype(self.values.dtype)
        return self.by_row.weights

    def at_cols(self, per_column: Array) -> Array:
        """Each entry's element of a vector over the columns; zero on the padding."""
        return lookup(per_column, self.cols)

    def column_sums(self, per_entry: Array) -> Array:
        return jax.ops.segment_sum(per_entry, self.cols, self.shape[1])

    def product(self, U: Array, V: Array) -> Array:
        """UVᵀ at the entries."""
        return product_at(U, V, self.rows, self.cols)

    def with_data(self, order: Array | None, **data: Array) -> "Entries":
        """New `values` or `weights`, given in row order; `order` takes that to column order."""
        by_row: dict[str, Any] = {
            name: jnp.pad(new, (0, len(self.rows) - len(new))) for name, new in data.items()
        }
        entries = replace(self, by_row=replace(self.by_row, **by_row))
        if self.by_col is None or order is None:
            return entries
        by_col: dict[str, Any] = {name: lookup(new, order) for name, new in by_row.items()}
        return replace(entries, by_col=replace(self.by_col, **by_col))


def lookup(table: Array, index: Array) -> Array:
    """table[index], with zeros for an index past the end."""
    return table.at[index].get(mode="fill", fill_value=0, wrap_negative_indices=False)


def product_at(U: Array, V: Array, rows: Array, cols: Array) -> Array:
    """(UVᵀ)[rows, cols], one rank at a time, so that memory does not grow with the rank."""

    @jax.checkpoint
    def add(total: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        return total + lookup(pair[0], rows) * lookup(pair[1], cols), None

    return lax.scan(add, jnp.zeros(rows.shape, U.dtype), (U.T, V.T))[0]


def block_shape(large: bool) -> tuple[int, int]:
    """Lanes in a block, and entries of a lane in one step."""
    return (1024, 8) if large else (256, 4)


def capacity(count: int) -> int:
    return round_up(max(count, 64), small=1 << 10)


def padded(array: NDArray, size: int, fill: float, dtype: DTypeLike) -> NDArray:
    result = np.empty(size, dtype)
    result[: len(array)], result[len(array) :] = array, fill
    return result


def plan_sizes(plan: Plan) -> tuple[int, int]:
    """The rounded numbers of blocks and steps to make room for."""
    return round_up(max(len(plan.line), 8), 64), round_up(max(len(plan.block), 32), 1 << 10)


def build_entries(
    rows: NDArray,
    cols: NDArray,
    values: NDArray,
    weights: NDArray | None,
    shape: tuple[int, int],
    dtype: DTypeLike,
) -> tuple[Entries, Array | None]:
    """Entries from triplets sorted by row, and the permutation that puts them in column order."""
    (n, m), count = shape, len(rows)
    size, large = capacity(count), count >= LARGE
    if weights is None and not large:
        weights = np.ones(count, dtype)  # so that weighted and plain fits share compiled code

    def put(array: NDArray, fill: float, kind: DTypeLike) -> Array:
        return jax.device_put(padded(array, size, fill, kind))

    def lines(index: NDArray, order: Any, starts: NDArray | None, shape: tuple[int, int]) -> Lines:
        plan = None
        if starts is not None:
            counts = np.diff(starts).astype(np.int64)
            plan = make_plan(counts, np.arange(shape[0]), shape, *block_shape(large))
            plan = jax.device_put(pad_plan(plan, *plan_sizes(plan)))
        laid_weights = None if weights is None else put(weights[order], 0, dtype)
        laid_values = put(values[order], 0, dtype)
        return Lines(put(index, shape[1], np.int32), laid_values, laid_weights, plan)

    platform = "cpu" if jax.default_backend() == "cpu" else "accelerator"
    if count >= _DENSE_FROM[platform] * n * m:
        by_row = lines(cols, slice(None), None, shape)
        return Entries(put(rows, n, np.int32), by_row, None, shape, large), None

    starts = np.searchsorted(rows, np.arange(n + 1, dtype=rows.dtype)).astype(np.int32)
    flipped = scipy.sparse.csr_array(
        (np.arange(count, dtype=np.int32), cols, starts), shape
    ).tocsc()
    by_col = lines(flipped.indices, flipped.data, flipped.indptr, (m, n))
    order = put(flipped.data, size, np.int32)
    del flipped
    by_row = lines(cols, slice(None), starts, shape)
    return Entries(put(rows, n, np.int32), by_row, by_col, shape, large), order
