"""Splits a problem over the devices of a mesh, which may belong to several processes.

Of D devices, device d solves the rows i ≡ d and the columns j ≡ d (mod D), and holds their
entries. Y is split by rows. The factors, which are small beside the entries, are on every device.

An iteration exchanges no entries. It sums 2k + 2 numbers for each row and each column over the
devices, and gathers about one n × k matrix.
"""

import hashlib
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.typing import ArrayLike, NDArray

from jaxmc.runtime.array_types import Either, PyTree

_AXIS = "jaxmc"


def flat_mesh(mesh: Mesh) -> Mesh:
    """The same devices along one axis."""
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, but is a {type(mesh).__name__}.")
    if mesh.is_multi_process and mesh.size != jax.device_count():
        raise ValueError(
            f"mesh has {mesh.size} of the {jax.device_count()} devices. Across processes it must "
            "have them all."
        )
    return Mesh(mesh.devices.ravel(), (_AXIS,))


def from_everyone(values: ArrayLike, mesh: Mesh | None) -> NDArray:
    """Small integers from each process of the mesh, stacked."""
    values = np.asarray(values, np.int64)
    if mesh is None or not mesh.is_multi_process:
        return values[None]
    halves = multihost_utils.process_allgather(values.reshape(-1).view(np.uint32))
    return np.array(halves).view(np.int64).reshape(-1, *values.shape)


def fingerprint(*parts: bytes | memoryview) -> int:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return int.from_bytes(digest.digest()[:7])


def replicated(tree: PyTree, mesh: Mesh | None) -> PyTree:
    """Under `jit`: have the whole of each array on every device."""
    if mesh is None:
        return tree
    return lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))


def split_over(mesh: Mesh) -> NamedSharding:
    return NamedSharding(mesh, PartitionSpec(_AXIS))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SplitRows:
    """An array split by rows. Between compiled functions it is padded to divide evenly."""

    array: Array
    rows: int = field(metadata={"static": True})
    mesh: Mesh = field(metadata={"static": True})

    @classmethod
    def of(cls, array: Either, mesh: Mesh) -> "SplitRows":
        rows, padding = len(array), ((0, -len(array) % mesh.size), (0, 0))
        if isinstance(array, np.ndarray):
            whole = np.pad(array, padding)
            parts = jax.make_array_from_callback(whole.shape, split_over(mesh), whole.__getitem__)
            return cls(parts, rows, mesh)
        return cls(
            lax.with_sharding_constraint(jnp.pad(array, padding), split_over(mesh)), rows, mesh
        )

    def unpadded(self) -> Array:
        return lax.with_sharding_constraint(self.array[: self.rows], split_over(self.mesh))


def split_rows(tree: PyTree, mesh: Mesh | None) -> PyTree:
    return tree if mesh is None else jax.tree.map(lambda x: SplitRows.of(x, mesh), tree)
