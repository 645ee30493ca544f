"""From the user's A, Y and settings to a `Problem`."""

import math
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from numpy.typing import DTypeLike

from jaxmc.answers.products import module_for, on_host
from jaxmc.data.labels import Labels
from jaxmc.data.matching import check_row_count
from jaxmc.data.matrix import shared_index
from jaxmc.data.messages import Message, Option
from jaxmc.data.repeats import check_duplicates
from jaxmc.data.side import SideSchema, about_columns, encode_side
from jaxmc.data.side_names import side_name
from jaxmc.data.triplets import Triplets
from jaxmc.data.types import Matrix
from jaxmc.linalg.entries import Entries
from jaxmc.linalg.splitting import split_entries
from jaxmc.linalg.units import Units
from jaxmc.lowrank.axes import Axis
from jaxmc.lowrank.constraints.base import Constraint
from jaxmc.lowrank.constraints.combining import check_constraints, combine
from jaxmc.lowrank.origin import Origin, may_centre, moved_entries, side_origin
from jaxmc.lowrank.problem import Offsets, Problem
from jaxmc.lowrank.scaling import Scaling, matrix_units, scale_side
from jaxmc.lowrank.settings import LEAST_SHRINKAGE, Settings
from jaxmc.lowrank.side_term import Side
from jaxmc.observed import (
    Input,
    Observed,
    check_magnitude,
    checked_triplets,
    float_type,
    from_checked,
    observe,
)
from jaxmc.runtime.arguments import scalar
from jaxmc.runtime.array_types import leaf
from jaxmc.runtime.call_context import choose_device, is_eager, is_traced
from jaxmc.runtime.compiling import compiled
from jaxmc.runtime.devices import platform
from jaxmc.runtime.meshes import flat_mesh, replicated, split_rows
from jaxmc.runtime.padded_shape import PaddedShape, TrueShape, padded_features, widened


class FitData(NamedTuple):
    """A and what is known beside it: checked, in one precision, and matched by label."""

    observed: Observed
    sides: tuple[Side | None, ...] = None, None  # of each axis
    schemas: tuple[SideSchema | None, ...] = None, None
    source: Triplets | None = None  # A as it was read, so that it need not come back from a device
    constraints: tuple[Constraint, ...] = ()
    padded: bool = False  # whether the entries are, to their `PaddedShape`
    origin: Origin = Origin()

    def triplets(self) -> Triplets:
        return self.observed.triplets() if self.source is None else self.source

    @property
    def has_side(self) -> bool:
        return any(self.sides)

    @property
    def constraint(self) -> Constraint:
        return combine(self.constraints)

    @property
    def dtype(self) -> np.dtype:
        return self.observed.entries.values.dtype


def gather(
    A: Input,
    Y: Matrix | None,
    dtype: DTypeLike | None = None,
    mesh: Mesh | None = None,
    duplicates: str = "error",
    col_side: Matrix | None = None,
    constraints: object = None,
    pad: bool = False,
    rank: int | None = None,
    split: bool = True,
    settings: Settings | None = None,
) -> FitData:
    """With `pad`, the entries are padded to their `PaddedShape`, unless they are traced. Without
    `split`, they stay off the mesh. With the `settings` so far, what lies far from zero is moved
    to an `Origin` if they allow it.

    This chooses the device for the rest of the call, by the size of a fit of this `rank`.
    """
    check_duplicates(duplicates)
    dtype = float_type(dtype)
    chosen_mesh, mesh = mesh, flat_mesh(mesh) if mesh is not None and split else None
    A = observe(A) if isinstance(A, jax.core.Tracer) else A
    source: Observed | Triplets
    if isinstance(A, Observed) and mesh is None:
        source = A
    else:
        index, allow_empty = shared_index(A, Y), mesh is not None
        source = checked_triplets(A, index=index, allow_empty=allow_empty, duplicates=duplicates)
    count = len(source if isinstance(source, Observed) else source.rows)
    choose_device(count, sum(source.shape), rank, chosen_mesh, A, Y, col_side)
    if isinstance(source, Observed) and not (is_traced(source) or source.entries.suits(platform())):
        source = source.triplets()
    moves = settings if may_centre(settings) and is_eager() and dtype != np.float64 else None
    moves = None if constraints or (mesh and mesh.is_multi_process) else moves
    moves_sides = moves is not None and moves.standardize != "none"
    given = enumerate(zip((Y, col_side), (source.row_labels, source.col_labels), strict=True))
    sides, (rows, cols), schemas = zip(
        *(_axis_side(axis, *pair, dtype, moves_sides) for axis, pair in given), strict=True
    )
    if (len(rows), len(cols)) != source.shape:  # lines that only the side information has
        source = source.triplets() if isinstance(source, Observed) else source
        source = replace(source, row_labels=rows, col_labels=cols)
    checked = check_constraints(constraints, (rows, cols), dtype)
    values = source.entries.values if isinstance(source, Observed) else source.values
    combine(checked).check_data((rows, cols), values)
    if pad := pad and not is_traced(source, sides):
        source = source.triplets() if isinstance(source, Observed) else source
    origin = Origin()
    if moves is not None:
        entries = source.triplets() if isinstance(source, Observed) else source
        entries, origin = moved_entries(entries, moves, dtype)
        source = source if origin.columns is None else entries
    origin = origin._replace(of_sides=any(x and x.origin for x in schemas))
    observed, kept = _place(source, dtype, mesh, pad)
    return FitData(observed, split_rows(sides, mesh), schemas, kept, checked, pad, origin)


def _axis_side(
    axis: int, Y: Matrix | None, labels: Labels, dtype: np.dtype, moves: bool
) -> tuple[Side | None, Labels, SideSchema | None]:
    with about_columns() if axis else nullcontext():
        return (None, labels, None) if Y is None else match_side(Y, labels, dtype, None, moves)


def _place(
    source: Observed | Triplets, dtype: np.dtype, mesh: Mesh | None, pad: bool
) -> tuple[Observed, Triplets | None]:
    """The entries on their devices, and the host's copy where one is worth keeping."""
    if isinstance(source, Observed):
        if source.entries.values.dtype != dtype:
            source = jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, source)
        return source, None
    if mesh is None:
        # Nobody can call `replace` on these entries, which is all that their order is kept for.
        room = PaddedShape.of(source.shape, len(source.rows)) if pad else None
        observed = replace(from_checked(source, dtype, room), column_order=None)
        # A CPU's arrays are the host's own, so there a second copy would only take memory.
        return observed, None if platform() == "cpu" else _as_type(source, dtype)
    check_magnitude(source.values, dtype, "A")
    with jax.ensure_compile_time_eval():
        entries, count, weighted = split_entries(source, mesh, dtype, platform(mesh) != "cpu")
    labels = source.row_labels, source.col_labels
    return Observed(entries, None, count, weighted, *labels, source.backend), None


def _as_type(entries: Triplets, dtype: np.dtype) -> Triplets:
    weights = None if entries.weights is None else entries.weights.astype(dtype, copy=False)
    return replace(entries, values=entries.values.astype(dtype, copy=False), weights=weights)


def match_side(
    Y: Matrix | None,
    labels: Labels,
    dtype: np.dtype,
    schema: SideSchema | None = None,
    moves: bool = False,
) -> tuple[Side, Labels, SideSchema]:
    """Y as numbers in the order of `labels`. A traced Y may have gaps, for all we know.

    With the `schema` of a fit, rows that only Y has are left out. If it `moves`, a new schema
    gets an origin for what lies far from zero.
    """
    if isinstance(Y, jax.core.Tracer):
        if Y.ndim in (1, 2):
            check_row_count(len(Y), labels)
        schema = encode_side(np.broadcast_to(np.float32(0), Y.shape), labels, schema=schema).schema
        traced = jnp.asarray(Y, dtype).reshape(len(labels), -1)
        traced -= np.array(schema.origin or 0, dtype)
        present = ~jnp.isnan(traced)
        return Side(jnp.where(present, traced, 0), present), labels, schema
    values, labels, schema = encode_side(Y, labels, schema=schema, extend=schema is None)
    schema = replace(schema, origin=side_origin(values)) if moves else schema
    values = values - np.array(schema.origin) if schema.origin else values
    check_magnitude(values, dtype, side_name())
    values = values.astype(dtype)
    gaps = np.isnan(values)
    if not gaps.any():
        return Side(leaf(values), None), labels, schema
    values[gaps] = 0
    return Side(leaf(values), leaf(~gaps)), labels, schema


def check_rank(rank: int, shape: tuple[int, int]) -> None:
    if rank > min(shape):
        raise ValueError(
            Message(
                Option("rank"),
                f" is {rank}, but A is {shape[0]} × {shape[1]}, so it can be at most {min(shape)}.",
            )
        )


SideUnits = tuple[Units | None, ...]  # of each axis's side information


def make_problem(data: FitData, settings: Settings) -> tuple[Problem, SideUnits]:
    """The problem that complete settings define, and the units of its side information."""
    observed, entries, dtype = data.observed, data.observed.entries, data.dtype
    check_rank(settings.rank, observed.shape)
    (given := data.constraint).check_rank(settings.rank)
    unobserved = None if settings.unobserved is None else scalar(settings.unobserved, dtype)
    # If the gaps are zeros then A keeps its origin, and offsets are shrunk towards that.
    scaling = Scaling.of(settings.offsets, settings.standardize, unobserved is not None)
    sides, standardize = data.sides, _standardize_as_told
    used: tuple[TrueShape | None, ...] = None, None
    if data.padded:
        used = tuple(map(_true_shape, sides, observed.shape))
        sides = tuple(_padded(side, entries, axis) for axis, side in enumerate(sides))
        standardize = _standardize_as_told if entries.large else _standardize_any_way
    units, scaled, side_units, constraint = standardize(entries, sides, given, used, scaling)
    offsets = None
    if settings.offsets != "none":
        rows = scalar(settings.offsets == "both", dtype)
        shrinkage = scalar(settings.shrinkage + LEAST_SHRINKAGE, dtype)
        offsets = Offsets(shrinkage, rows, scalar(1, dtype))
    gamma = scalar(settings.gamma, dtype)
    weights = [scalar(0 if weight is None else weight, dtype) for weight in settings.weights]
    delta = scaled_delta(settings.delta, units, observed.shape[1])
    # Under tracing, a bad setting shows as NaN and no convergence.
    if is_traced(weights, gamma, offsets, unobserved, delta):
        valid = (weights[0] >= 0) & (weights[1] >= 0) & (gamma > 0)
        valid &= unobserved is None or unobserved >= 0
        valid &= offsets is None or offsets.shrinkage > 0
        valid &= delta is None or (delta > 0).all()
        gamma = jnp.where(valid, gamma, np.float32(np.nan))
    active = jax.device_put(np.ones(settings.rank, dtype))
    # Small problems all take the general path, and so share compiled code.
    rescaled = not entries.large or bool(scaling.centred or scaling.scaled)
    full = bool(given) and not observed.weighted and observed.count == math.prod(entries.shape)
    by_row, by_col = map(Axis, scaled, weights, used)
    parts = gamma, offsets, active, rescaled, unobserved, full and delta is None, delta
    return Problem(entries, units, (by_row, by_col), constraint, *parts), side_units


def scaled_delta(delta: Any, units: Units, columns: int) -> Array | None:
    """For each column of the `units`, which may be padded."""
    if delta is None:
        return None
    if np.shape(delta) not in ((), (columns,)):
        raise ValueError(
            f"delta has shape {np.shape(delta)}, but must be one number, or one for each of the "
            f"{columns} columns of A."
        )
    xp, scale = module_for(delta, units), on_host(units.scale)
    delta = xp.broadcast_to(xp.asarray(delta, scale.dtype), columns)
    return leaf(xp.pad(delta, (0, len(scale) - columns), "edge") / (scale + (scale == 0)))


def _true_shape(side: Side | None, lines: int) -> TrueShape:
    features = 0 if side is None else side.values.shape[1]
    return TrueShape(leaf(np.int32(lines)), leaf(np.int32(features)))


def _padded(side: Side | None, entries: Entries, axis: int) -> Side | None:
    if side is None:
        return None
    shape = entries.shape[axis], padded_features(side.values.shape[1], entries.large)
    present = None if side.present is None else leaf(widened(side.present, *shape, fill=True))
    return Side(leaf(widened(side.values, *shape)), present)


def make_probe(
    data: FitData, rank: int, seed: int, by_row: bool = True, width: int | None = None
) -> Array:
    """The start's random draws. They follow the labels, so the order of the rows plays no part.

    Zeros pad them, like the entries and to factors of this `width`.
    """
    observed, room = data.observed, data.observed.entries.shape
    labels = observed.row_labels if by_row else observed.col_labels
    size = len(labels), min(rank + 5, *observed.shape)
    draws = np.random.default_rng(seed).standard_normal(size)[labels.ranks()].astype(data.dtype)
    return jax.device_put(widened(draws, room[not by_row], min((width or rank) + 5, *room)))


def _standardize(
    entries: Entries,
    sides: tuple[Side | None, ...],
    given: Constraint,
    used: tuple[TrueShape | None, ...],
    scaling: Scaling,
) -> tuple[Units, list[Side | None], SideUnits, Constraint]:
    units = matrix_units(entries, scaling, movable=sides[1] is not None or bool(given))
    found = [
        (None, None) if side is None else scale_side(side, scaling, sizes and sizes.lines)
        for side, sizes in zip(sides, used, strict=True)
    ]
    whole = units, tuple(x[1] for x in found), given.scaled(entries.shape, units)
    units, side_units, constraint = replicated(whole, entries.mesh)
    return units, split_rows([x[0] for x in found], entries.mesh), side_units, constraint


_standardize_as_told = compiled(static=("scaling",))(_standardize)
_standardize_any_way = compiled()(_standardize)
