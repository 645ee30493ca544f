"""`Observed`: the known entries of a matrix, checked and laid out once."""

import dataclasses
from dataclasses import dataclass, field
from numbers import Integral, Real
from operator import itemgetter
from typing import Any, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, DTypeLike, NDArray

from jaxmc.data.arrays import as_floats
from jaxmc.data.labels import Labels
from jaxmc.data.matrix import entry_weights, long_to_triplets, to_triplets
from jaxmc.data.messages import Message, Option, Wording
from jaxmc.data.repeats import check_duplicates
from jaxmc.data.triplets import Triplets, check_triplets, select
from jaxmc.data.types import Frame, Id, Json, Matrix
from jaxmc.files.archive import Arrays, stamped
from jaxmc.linalg.entries import Entries, build_entries
from jaxmc.linalg.kernels import Blocks, make_blocks
from jaxmc.migrations import restore
from jaxmc.runtime.array_types import PyTree
from jaxmc.runtime.call_context import is_traced, own_call
from jaxmc.runtime.devices import platform
from jaxmc.runtime.padded_shape import PaddedShape


def float_type(dtype: DTypeLike | None = None) -> np.dtype:
    """The precision to compute in; None follows JAX's x64 setting."""
    widest = np.dtype(jax.dtypes.canonicalize_dtype(np.float64))
    if dtype is None:
        return widest
    try:
        chosen = np.dtype(dtype)
    except TypeError:
        chosen = np.dtype(object)
    if chosen not in (np.float32, np.float64):
        raise ValueError(
            Message(Option("dtype"), f" must be float32, float64 or None, but is {dtype!r}.")
        )
    if chosen.itemsize > widest.itemsize:
        raise ValueError(
            "dtype is float64, but JAX is in 32-bit mode. Set JAX_ENABLE_X64=1, or call "
            'jax.config.update("jax_enable_x64", True) first.'
        )
    return chosen


def check_magnitude(values: NDArray, dtype: np.dtype, name: str) -> None:
    """Refuse values whose sums of squares would overflow."""
    limit = float(np.finfo(dtype).max) ** 0.5 / 1e4
    extremes = np.fmin.reduce(values, None, initial=0), np.fmax.reduce(values, None, initial=0)
    if (largest := float(np.max(np.abs(extremes)))) > limit:
        raise ValueError(
            Message(
                name,
                f" holds a value of size {largest:.3g}, too large to square and sum in "
                f"{dtype.name}. Rescale it to below {limit:.0e}, or use ",
                Wording("float64", Option("dtype", "float64")),
                ".",
            )
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Observed:
    """The observed entries of a matrix, as a pytree. Make one with `jaxmc.observe`.

    `rows`, `cols`, `values` and `weights` list the entries by row, and by column within a row.
    """

    entries: Entries
    column_order: Array | None
    count: int = field(metadata={"static": True})
    weighted: bool = field(metadata={"static": True})
    row_labels: Labels = field(metadata={"static": True})
    col_labels: Labels = field(metadata={"static": True})
    backend: str | None = field(metadata={"static": True})

    @classmethod
    def from_triplets(
        cls,
        rows: ArrayLike,
        cols: ArrayLike,
        values: ArrayLike,
        shape: tuple[int, int] | None = None,
        weights: Matrix | None = None,
        *,
        duplicates: str = "error",
    ) -> "Observed":
        """Entries by position, in any order. Without `shape`, it ends at the largest indices.

        `duplicates` is as in `observe`.
        """
        _refuse_tracers(rows, cols, values, weights)
        return from_checked(check_triplets(rows, cols, values, shape, weights, duplicates))

    @classmethod
    def from_long(
        cls,
        frame: Frame,
        *,
        row: Id,
        col: Id,
        value: Id,
        weight: Id = None,
        duplicates: str = "error",
    ) -> "Observed":
        """A pandas or Polars frame with one line per entry. The ids are put in natural order.

        `duplicates` is as in `observe`.
        """
        columns = {"row": row, "col": col, "value": value, "weight": weight}
        return from_checked(long_to_triplets(frame, **columns, duplicates=duplicates))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.row_labels), len(self.col_labels)

    @property
    def rows(self) -> Array:
        return self.entries.rows[..., : self.count]

    @property
    def cols(self) -> Array:
        return self.entries.cols[..., : self.count]

    @property
    def values(self) -> Array:
        return self.entries.values[..., : self.count]

    @property
    def weights(self) -> Array:
        return self.entries.weights[..., : self.count]

    @own_call()
    def replace(
        self, *, values: ArrayLike | None = None, weights: Matrix | None = None
    ) -> "Observed":
        """The same pattern with other values or weights, which may be traced."""
        given = {"values": values, "weights": weights}
        data = {name: self._check(name, new) for name, new in given.items() if new is not None}
        return dataclasses.replace(
            self,
            entries=self.entries.with_data(self.column_order, **data),
            weighted=self.weighted or weights is not None,
        )

    @own_call()
    def split(self, fraction: float = 0.2, seed: int = 0) -> tuple["Observed", "Observed"]:
        """(kept, held out), with `fraction` of the entries held out. Both keep the full shape."""
        if not isinstance(fraction, Real):
            raise TypeError(f"fraction must be a number between 0 and 1, but is {fraction!r}.")
        if not isinstance(seed, Integral) or seed < 0:
            raise ValueError(
                Message(Option("seed"), f" must be an integer of at least 0, but is {seed!r}.")
            )
        held = round(fraction * self.count) if 0 < float(fraction) < 1 else 0
        if not 0 < held < self.count:
            raise ValueError(
                f"fraction is {fraction}, which leaves one side of a split of {self.count} entries "
                "empty. It is the share to hold out, between 0 and 1."
            )
        triplets = self.triplets()
        is_held = shuffled_places(triplets, seed) < held
        return from_checked(select(triplets, ~is_held)), from_checked(select(triplets, is_held))

    def triplets(self) -> Triplets:
        """The entries and labels as NumPy arrays."""
        _refuse_tracers(self)
        entries = self.entries
        rows, cols, values = (
            np.asarray(x)[: self.count] for x in (entries.rows, entries.cols, entries.values)
        )
        weights = np.asarray(entries.by_row.weights)[: self.count] if self.weighted else None
        return Triplets(rows, cols, values, weights, self.row_labels, self.col_labels, self.backend)

    def blocks(self) -> tuple[Blocks, Blocks]:
        """The rows and the columns as the kernels read them."""
        return make_blocks(self.entries)

    def _check(self, name: str, new: Matrix) -> Array:
        if np.shape(new) != (self.count,):
            raise ValueError(
                f"{name} has shape {np.shape(new)} but there are {self.count} entries. Give one "
                "for each, in the order of `rows` and `cols`."
            )
        dtype = self.entries.values.dtype
        if is_traced(new):  # it cannot be refused, so a negative weight spoils the fit as NaN
            new = jnp.asarray(new, dtype)
            return jnp.where(new < 0, np.float32(np.nan), new) if name == "weights" else new
        new = as_floats(new, name)
        if not np.isfinite(new).all():
            raise ValueError(f"{name} must be finite. To ignore an entry, give it weight 0.")
        if name == "weights" and (new.min() < 0 or not new.any()):
            raise ValueError("weights must not be negative, and at least one must be positive.")
        check_magnitude(new, dtype, name)
        return jnp.asarray(new, dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        """Only the entries, which are laid out again for the device that opens them."""
        labels = {"rows": self.row_labels.to_json(), "cols": self.col_labels.to_json()}
        named = {"rows": self.rows, "cols": self.cols, "values": self.values}
        arrays = jax.device_get(named | ({"weights": self.weights} if self.weighted else {}))
        return restore, (stamped("observed", 1, labels | {"backend": self.backend}), arrays)

    @classmethod
    def _from_contents(cls, header: Json, arrays: Arrays) -> "Observed":
        if arrays["values"].ndim > 1:  # a batch from `jax.vmap`
            each = range(len(arrays["values"]))
            parts = [cls._from_contents(header, jax.tree.map(itemgetter(i), arrays)) for i in each]
            return jax.tree.map(lambda *x: jnp.stack(x), *parts)
        rows, cols = map(Labels.from_json, (header["rows"], header["cols"]))
        entries: Arrays = {"weights": None} | arrays
        given = Triplets(**entries, row_labels=rows, col_labels=cols, backend=header["backend"])
        return from_checked(given, jax.dtypes.canonicalize_dtype(given.values.dtype))

    def __len__(self) -> int:
        return self.count

    def __repr__(self) -> str:
        n, m = self.shape
        return f"Observed({n:,} × {m:,}, {self.count:,} {'weighted ' * self.weighted}entries)"


Input: TypeAlias = Matrix | Observed  # any A


@own_call()
def observe(
    A: Input, weights: Matrix | None = None, *, index: Id = None, duplicates: str = "error"
) -> Observed:
    """Check and lay out the observed entries of A once, for many fits or for `jit` and `grad`.

    Args:
        A: An array with NaN for gaps, a masked array, a SciPy or JAX sparse matrix (a stored zero
            is an observed zero), a wide data frame, or an `Observed`.
        weights: Multiply the squared errors. They have the shape of A, or broadcast to it, or
            there is one for each entry in row-major order.
        index: The column of a frame that holds the row ids, if it is not the index.
        duplicates: For a pair that is given more than once: "error", or take the "mean", the
            "sum" or the "last" of its values.
    """
    check_duplicates(duplicates)
    if isinstance(A, jax.core.Tracer):
        every: Any = every_cell(A)
        each = 1 if weights is None else jnp.broadcast_to(cast(Array, weights), A.shape).ravel()
        pattern = from_checked(dataclasses.replace(every, values=np.zeros(A.size), weights=None))
        return pattern.replace(values=every.values, weights=jnp.where(every.weights, each, 0))
    if isinstance(A, Observed):
        if weights is None:
            return A
        if is_traced(weights) and np.ndim(weights) == 2:
            weights = jnp.broadcast_to(cast(Array, weights), A.shape)[A.rows, A.cols]
        elif not is_traced(A, weights):
            weights = entry_weights(weights, A.triplets())
        return A.replace(weights=weights)
    return from_checked(checked_triplets(A, weights, index=index, duplicates=duplicates))


def every_cell(A: Any) -> Triplets:
    """Of a traced matrix, whose gaps are not known yet. They are entries with no weight."""
    if len(shape := A.shape) != 2:
        raise ValueError(f"A must be a matrix, but has shape {shape}. Use jax.vmap for a batch.")
    entries: PyTree
    if isinstance(A, Observed):
        blank, labels = jnp.zeros(shape, A.values.dtype), [A.row_labels, A.col_labels]
        entries = [blank.at[A.rows, A.cols].set(x) for x in (A.values, A.weights)]
    else:
        A, labels = A.astype(jnp.result_type(A, float)), list(map(Labels.range, shape))
        entries = jnp.where(jnp.isnan(A), 0, A), (~jnp.isnan(A)).astype(A.dtype)
    rows, cols = np.indices(shape, np.int32).reshape(2, -1)
    return Triplets(rows, cols, entries[0].ravel(), entries[1].ravel(), labels[0], labels[1])


def checked_triplets(
    A: Input,
    weights: Matrix | None = None,
    *,
    index: Id = None,
    allow_empty: bool = False,
    duplicates: str = "error",
) -> Triplets:
    """The entries of anything that `observe` takes. The options are those of `to_triplets`."""
    check_duplicates(duplicates)
    if isinstance(A, Observed):
        return A.triplets()
    if not isinstance(A, list | tuple):
        _refuse_tracers(A, weights)
    return to_triplets(A, weights, index=index, allow_empty=allow_empty, duplicates=duplicates)


@own_call()
def from_checked(
    triplets: Triplets, dtype: DTypeLike | None = None, room: PaddedShape | None = None
) -> Observed:
    dtype = float_type(dtype)
    check_magnitude(triplets.values, dtype, "A")
    with jax.ensure_compile_time_eval():
        entries, order = build_entries(triplets, dtype, platform() != "cpu", room)
    about = triplets.row_labels, triplets.col_labels, triplets.backend
    return Observed(entries, order, len(triplets.rows), triplets.weights is not None, *about)


def shuffled_places(triplets: Triplets, seed: int) -> NDArray:
    """Each entry's place in a random order that follows the labels, not the order of the rows."""
    places = np.arange(len(triplets.rows), dtype=np.int32)
    np.random.default_rng(seed).shuffle(places)
    rows, cols = triplets.row_labels.ranks(), triplets.col_labels.ranks()
    if (np.diff(rows) < 0).any() or (np.diff(cols) < 0).any():
        keys = rows[triplets.rows].astype(np.int64) * len(cols) + cols[triplets.cols]
        places[np.argsort(keys)] = places.copy()
    return places


def _refuse_tracers(*data: object) -> None:
    if is_traced(*(x for x in data if not isinstance(x, list | tuple))):
        raise TypeError(
            "A is traced, but this call needs its entries on the host. Under jit, vmap or grad, "
            "give fit its rank, lam and gamma, and a dense array or observed.replace(values=, "
            "weights=), with jaxmc.observe(A) called outside."
        )
