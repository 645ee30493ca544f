"""SciPy and JAX sparse matrices: reading their stored entries, and writing full ones."""

import sys
from typing import TypeGuard

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxmc.data import triplets
from jaxmc.data.arrays import as_array, as_floats
from jaxmc.data.messages import warn
from jaxmc.data.types import Sparse

Stored = tuple[np.ndarray, np.ndarray, np.ndarray]


def is_sparse(data: object) -> TypeGuard[Sparse]:
    """Whether `data` is a SciPy sparse matrix, or a JAX BCOO or BCSR."""
    jax_sparse = sys.modules.get("jax.experimental.sparse")
    is_jax = jax_sparse is not None and isinstance(data, jax_sparse.BCOO | jax_sparse.BCSR)
    return is_jax or scipy.sparse.issparse(data)


def sparse_entries(matrix: Sparse, name: str, duplicates: str = "error") -> triplets.Triplets:
    """The stored entries of a sparse matrix, zeros included and NaN left out.

    They may share memory with it: a large matrix is not copied twice on its way to the device.
    """
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be two-dimensional, but has shape {matrix.shape}.")
    triplets.check_shape(matrix.shape)
    read = _scipy_stored if scipy.sparse.issparse(matrix) else _jax_stored
    rows, cols, values = read(matrix, name)
    entries = triplets.by_position(rows, cols, as_floats(values, name), matrix.shape)
    return triplets.drop_gaps(triplets.sort_entries(entries, duplicates))


def _scipy_stored(matrix: Sparse, name: str) -> Stored:
    if matrix.format == "csr" or (matrix.format == "csc" and matrix.has_canonical_format):
        csr = matrix.tocsr()
        return triplets.expand_rows(csr.indptr), csr.indices[: csr.nnz], csr.data[: csr.nnz]
    coo = matrix.tocoo(copy=False)
    if matrix.format == "dia" and coo.nnz < matrix.nnz:
        warn(
            f"{name} is in DIA format, which pads its diagonals with zeros, so its zeros are read "
            "as gaps. Build it as COO or CSR if some are observed."
        )
    return coo.row, coo.col, coo.data


def _jax_stored(matrix: Sparse, name: str) -> Stored:
    if hasattr(matrix, "indptr"):
        rows = triplets.expand_rows(as_array(matrix.indptr, name))
        cols = as_array(matrix.indices, name)[: len(rows)]
    else:
        if matrix.n_batch or matrix.n_dense:
            matrix = matrix.update_layout(n_batch=0, n_dense=0)
        rows, cols = as_array(matrix.indices, name).T
    real = (rows < matrix.shape[0]) & (cols < matrix.shape[1])  # The rest is padding.
    return rows[real], cols[real], as_array(matrix.data, name)[: len(rows)][real]


def store_all(values: np.ndarray, like: Sparse) -> Sparse:
    """A sparse matrix of the class of `like` that stores every cell of `values`, zeros too."""
    n, m = values.shape
    indptr = np.arange(n + 1, dtype=np.int32) * np.int32(m)
    cols = np.tile(np.arange(m, dtype=np.int32), n)
    if scipy.sparse.issparse(like):
        return type(like)(scipy.sparse.csr_array((values.ravel(), cols, indptr), shape=(n, m)))
    if hasattr(like, "indptr"):
        indices = [cols, indptr]
    else:
        indices = [np.c_[triplets.expand_rows(indptr), cols]]
    parts = tuple(map(jnp.asarray, (values.ravel(), *indices)))
    return type(like)(parts, shape=(n, m), indices_sorted=True, unique_indices=True)
