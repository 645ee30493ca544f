"""Lays out the entries for the devices of a mesh, which may belong to several processes."""

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh
from numpy.typing import DTypeLike, NDArray

from jaxmc.data.labels import Labels
from jaxmc.data.triplets import Triplets, sort_entries
from jaxmc.linalg import entries as single
from jaxmc.linalg.entries import Entries, SortedEntries, capacity, padded, plan_lines
from jaxmc.runtime.array_types import PyTree
from jaxmc.runtime.meshes import fingerprint, from_everyone, split_over


def split_entries(
    triplets: Triplets, mesh: Mesh, dtype: DTypeLike, accelerated: bool
) -> tuple[Entries, int, bool]:
    """Entries from this process's part; their number, and whether any process has weights."""
    labels = repr((triplets.row_labels.to_json(), triplets.col_labels.to_json()))
    facts = len(triplets.rows), triplets.weights is not None, fingerprint(labels.encode())
    counts, weighted, labellings = from_everyone(facts, mesh).T
    if len(set(labellings)) > 1:
        raise ValueError(
            f"A is {triplets.shape[0]} × {triplets.shape[1]} here, but has another shape or other "
            "labels in another process. Give each its own entries with the shape of the whole."
        )
    count = int(counts.sum())
    if count == 0:
        raise ValueError("A has no entries in any process.")
    large, weights = count >= single.LARGE, triplets.weights
    if weights is None and (weighted.any() or not large):
        weights = np.ones(len(triplets.rows))
    numbers = [x.astype(dtype, copy=False) for x in (triplets.values, weights) if x is not None]
    rows, cols, names = triplets.rows, triplets.cols, (triplets.row_labels, triplets.col_labels)
    own, by_row = _lines([rows, cols, *numbers], names, mesh, count, accelerated)
    by_col = _lines([cols, rows, *numbers], names[::-1], mesh, count, accelerated)[1]
    return Entries(own, by_row, by_col, triplets.shape, large, mesh), count, bool(weighted.any())


def _lines(
    arrays: list[NDArray], labels: tuple[Labels, Labels], mesh: Mesh, count: int, accelerated: bool
) -> tuple[Array, SortedEntries]:
    """Each entry's line, and the entries, from [line, index, values] and perhaps weights."""
    shape, parts, trouble = (len(labels[0]), len(labels[1])), [], None
    for line, index, values, *weights in _deliver(arrays, mesh).values():
        part = Triplets(line, index, values, weights[0] if weights else None, *labels)
        try:
            part = sort_entries(part)
        except ValueError as error:
            trouble = f"{error} Each process must pass only its own part of the entries."
        parts.append(part)
    counts = [np.bincount(part.rows, minlength=shape[0]) for part in parts]
    longest = from_everyone(max(x.max() for x in counts), mesh).max()
    plans = [
        plan_lines(own, shape[1], count, longest, accelerated, number, mesh.size)
        for own, number in zip(counts, _local_devices(mesh), strict=True)
    ]
    large = count >= single.LARGE
    needs = [(len(x.rows), *plan.room(large)) for x, plan in zip(parts, plans, strict=True)]
    most, *room, failed = from_everyone([*np.max(needs, 0), bool(trouble)], mesh).max(0)
    if failed:  # every process stops, so that none waits for the others
        raise ValueError(trouble or "Another process found an entry that was passed twice.")

    def stacked(name: str, fill: int) -> PyTree:
        pieces = [getattr(part, name) for part in parts]
        if pieces[0] is None:
            return None
        return _assemble([padded(x, capacity(int(most)), fill, x.dtype) for x in pieces], mesh)

    plans = [plan.padded(tuple(map(int, room))) for plan in plans]
    plan = jax.tree.map(lambda *pieces: _assemble(list(pieces), mesh), *plans)
    lines = SortedEntries(
        stacked("cols", shape[1]), stacked("values", 0), stacked("weights", 0), plan
    )
    return stacked("rows", shape[0]), lines


def _local_devices(mesh: Mesh) -> dict[int, jax.Device]:
    return {i: d for i, d in enumerate(mesh.devices) if d.process_index == jax.process_index()}


def _assemble(pieces: list[NDArray], mesh: Mesh) -> Array:
    """One array over the mesh, from an equal piece for each device of this process."""
    devices = _local_devices(mesh).values()
    shape = (mesh.size * len(pieces[0]), *pieces[0].shape[1:])
    shards = [jax.device_put(piece, device) for piece, device in zip(pieces, devices, strict=True)]
    return jax.make_array_from_single_device_arrays(shape, split_over(mesh), shards)


def _deliver(arrays: list[NDArray], mesh: Mesh) -> dict[int, list[NDArray]]:
    """For each device of this process, the entries of its lines, from wherever they are."""
    owner, local = arrays[0] % mesh.size, _local_devices(mesh)
    if not mesh.is_multi_process:
        return {number: [x[owner == number] for x in arrays] for number in local}
    # Each device sends every device a parcel of one size, so the exchange is a transposition.
    parcels = [np.array_split(np.flatnonzero(owner == to), len(local)) for to in range(mesh.size)]
    size = int(from_everyone(max(len(parts[0]) for parts in parcels), mesh).max())
    transpose = jax.jit(lambda x: x.swapaxes(0, 1), out_shardings=split_over(mesh))
    received: dict[int, list[NDArray]] = {number: [] for number in local}
    for x in arrays:
        sent = [
            np.stack([padded(x[parts[sender]], size, -1, x.dtype) for parts in parcels])[None]
            for sender in range(len(local))
        ]
        for shard in transpose(_assemble(sent, mesh)).addressable_shards:
            received[shard.index[0].start].append(np.asarray(shard.data).ravel())
    return {number: [x[got[0] >= 0] for x in got] for number, got in received.items()}
