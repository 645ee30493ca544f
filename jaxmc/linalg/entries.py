"""The observed entries on the device: once in row order and once in column order."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax
from jax.sharding import Mesh
from numpy.typing import DTypeLike, NDArray

from jaxmc.data.triplets import Triplets
from jaxmc.linalg.pieces import Pieces, cut_lines
from jaxmc.linalg.plan import Plan, make_plan, round_up
from jaxmc.linalg.segments import segment_sum
from jaxmc.runtime.array_types import PyTree, leaf
from jaxmc.runtime.padded_shape import FEW_CELLS, LARGE, PaddedShape

# The density from which products with the whole mask beat gathers. The mask then takes a fixed
# multiple of the memory of the entries.
_DENSE_FROM = {"cpu": 1 / 4, "accelerator": 1 / 16}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SortedEntries:
    """Entries grouped by row, or by column, and padded with zeros that point past the end."""

    index: Array  # each entry's position along its line
    values: Array
    weights: Array | None  # None stands for ones
    plan: Plan | Pieces | None  # None for the dense kernel


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Entries:
    rows: Array  # the row of each entry of `by_row`
    by_row: SortedEntries
    by_col: SortedEntries | None  # None for the dense kernel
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

    def suits(self, platform: str) -> bool:
        """Whether they are planned for this kind of device. On another they run, but slowly."""
        plan = self.by_row.plan
        return plan is None or isinstance(plan, Pieces) == (platform != "cpu")

    def at_cols(self, per_column: Array) -> Array:
        """Each entry's element of a vector over the columns; zero on the padding."""
        return lookup(per_column, self.cols)

    def column_sums(self, per_entry: Array) -> Array:
        return segment_sum(per_entry, self.cols, self.shape[1], self.mesh)

    def product(self, U: Array, V: Array) -> Array:
        """UVᵀ at the entries."""
        if self.by_col is None:  # one product is quicker than a gather for each column
            return (U @ V.T).at[self.rows, self.cols].get(mode="fill", fill_value=0)
        return product_at(U, V, self.rows, self.cols)

    def with_data(self, order: Array | None, **data: Array) -> "Entries":
        """New `values` or `weights`, given in row order; `order` takes that to column order."""
        by_row: dict[str, PyTree] = {
            name: jnp.pad(new, (0, len(self.rows) - len(new))) for name, new in data.items()
        }
        entries = replace(self, by_row=replace(self.by_row, **by_row))
        if self.by_col is None or order is None:
            return entries
        by_col: dict[str, PyTree] = {name: lookup(new, order) for name, new in by_row.items()}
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
    return (2000, 6) if large else (250, 4)


def capacity(count: int) -> int:
    return round_up(max(count, 64), small=1 << 10)


def padded(
    array: NDArray, size: int, fill: float, dtype: DTypeLike, order: NDArray | None = None
) -> NDArray:
    """array[order], filled up to `size`. It is aligned, so that a CPU device needs no copy."""
    length = size * np.dtype(dtype).itemsize
    memory = np.empty(length + 64, np.uint8)
    result = memory[-memory.ctypes.data % 64 :][:length].view(dtype)
    count = len(array if order is None else order)
    if order is None:
        result[:count] = array
    else:
        for start in range(0, count, 1 << 16):  # NumPy widens the indices, so a piece at a time
            piece = order[start : start + (1 << 16)]
            result[start : start + len(piece)] = array.take(piece)
    result[count:] = fill
    return result


def plan_lines(
    counts: NDArray,
    others: int,
    total: int,
    longest: int,
    accelerated: bool,
    device: int = 0,
    devices: int = 1,
) -> Plan | Pieces:
    """For one device's share of lines with these counts. `total` and `longest` are of all lines."""
    lines, shape = np.arange(device, len(counts), devices), (len(counts), others)
    if accelerated:
        return cut_lines(counts, lines, total, longest, devices)
    return make_plan(counts, lines, shape, *block_shape(total >= LARGE))


def build_entries(
    triplets: Triplets, dtype: DTypeLike, accelerated: bool, room: PaddedShape | None = None
) -> tuple[Entries, Array | None]:
    """Entries from triplets sorted by row, and the permutation that puts them in column order."""
    rows, cols, values, weights = triplets.rows, triplets.cols, triplets.values, triplets.weights
    count, large = len(rows), len(rows) >= LARGE
    n, m, size = room or (*triplets.shape, capacity(count))
    shape = n, m
    if weights is None and not large:
        weights = np.ones(count, dtype)  # so that weighted and plain fits share compiled code

    def plan(starts: NDArray, others: int) -> Plan | Pieces:
        counts = np.diff(starts).astype(np.int64)
        exact = plan_lines(counts, others, count, counts.max(), accelerated)
        needed = exact.room(large)
        if room is not None and isinstance(exact, Plan) and not large:  # ample for most patterns
            lanes, unroll = block_shape(large)
            ample = 16 + 2 * len(starts) // lanes, 64 + 3 * size // (2 * lanes * unroll)
            needed = tuple(map(max, needed, ample))
        return exact.padded(needed)

    def in_row_order() -> tuple[Array, SortedEntries]:
        index, numbers = padded(cols, size, m, np.int32), padded(values, size, 0, dtype)
        own_weights = None if weights is None else leaf(padded(weights, size, 0, dtype))
        return leaf(padded(rows, size, n, np.int32)), SortedEntries(
            leaf(index), leaf(numbers), own_weights, None
        )

    def reordered(numbers: Array | None, order: NDArray) -> PyTree:
        return None if numbers is None else padded(np.asarray(numbers), size, 0, dtype, order)

    is_dense = count >= _DENSE_FROM["accelerator" if accelerated else "cpu"] * np.prod(
        triplets.shape, dtype=float
    )
    if is_dense or (room is not None and n * m <= FEW_CELLS):
        return jax.device_put(Entries(*in_row_order(), None, shape, large)), None

    starts = np.searchsorted(rows, np.arange(n + 1, dtype=rows.dtype)).astype(np.int32)
    with ThreadPoolExecutor(1) as beside:  # NumPy and SciPy let go of the interpreter lock
        pending = beside.submit(in_row_order)
        positions = np.arange(count, dtype=np.int32)
        flipped = scipy.sparse.csr_array((positions, cols, starts), shape).tocsc()
        del positions
        owners, by_row = pending.result()
        col_values = beside.submit(reordered, by_row.values, flipped.data)
        col_weights = beside.submit(reordered, by_row.weights, flipped.data)
        index = leaf(padded(flipped.indices, size, n, np.int32))
        order = padded(flipped.data, size, size, np.int32)
        by_row = replace(by_row, plan=plan(starts, m))
        col_plan = plan(flipped.indptr, n)
        by_col = SortedEntries(index, col_values.result(), col_weights.result(), col_plan)
    return jax.device_put((Entries(owners, by_row, by_col, shape, large), order))
