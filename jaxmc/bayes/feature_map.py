"""The features of a sampler's prior: side information, and the pattern of the entries."""

from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike, NDArray

from jaxmc.bayes.conditionals.features import Features, SparseFeatures
from jaxmc.data.labels import Labels
from jaxmc.data.matching import check_row_count
from jaxmc.data.side import SideSchema, encode_side
from jaxmc.data.side_names import side_name
from jaxmc.data.sparse import is_sparse, sparse_entries
from jaxmc.data.triplets import check_entries
from jaxmc.data.types import Matrix, Sparse
from jaxmc.linalg.entries import capacity, padded
from jaxmc.observed import check_magnitude
from jaxmc.runtime.array_types import leaf

MOST_DENSE = 256  # columns of side information; wider ones are solved for by conjugate gradients
MOST_GROUPS = 64  # more columns than this share their shrinkage
SINGULAR_VECTORS = 24
ROUNDING = 1e-4  # a singular value of the mask, some hundred times its error in float32
_GROUP_WIDTH = 1.5  # doublings of the count over which sparse columns share a shrinkage

SideArray: TypeAlias = NDArray | Sparse  # an array has NaN for gaps


class SideValues(NamedTuple):
    values: SideArray
    labels: Labels
    schema: SideSchema | None  # None for a sparse matrix


Sides = list[SideValues | None]  # of each axis


def read_side(
    Y: Matrix | None,
    labels: Labels,
    dtype: np.dtype,
    *,
    extend: bool,
    schema: SideSchema | None = None,
) -> SideValues:
    """As `encode_side`, but a sparse Y stays sparse."""
    if not is_sparse(Y) or schema:
        side = SideValues(*encode_side(Y, labels, schema=schema, extend=extend))
        check_magnitude(side.values, dtype, side_name())
        return side
    stored = check_entries(sparse_entries(Y, "Y"), "Y", allow_empty=True)
    check_row_count(stored.shape[0], labels)
    check_magnitude(stored.values, dtype, side_name())
    values = scipy.sparse.csr_array((stored.values, (stored.rows, stored.cols)), stored.shape)
    return SideValues(values.astype(np.float64), labels, None)


def is_wide(side: SideArray) -> bool:
    return side.shape[1] > (MOST_GROUPS if scipy.sparse.issparse(side) else MOST_DENSE)


class RawFeatures(NamedTuple):
    """What is known of one side's lines, besides their values."""

    narrow: NDArray  # lines d, with NaN for gaps
    wide: SideArray | None
    pattern: Sparse | None  # the mask of the entries; None where it is not used

    @classmethod
    def of(
        cls, side: SideArray | None, lines: int, dates: NDArray | None, pattern: Sparse | None
    ) -> "RawFeatures":
        narrow, wide = np.zeros((lines, 0)), None
        if side is not None and is_wide(side):
            wide = side
        elif side is not None:
            narrow = side.toarray() if hasattr(side, "toarray") else side.astype(np.float64)
        if dates is not None:
            more = (0, lines - len(dates)), (0, 0)
            narrow = np.hstack([narrow, np.pad(dates, more, constant_values=np.nan)])
        return cls(narrow, wide, pattern)

    def dense(self, flagged: NDArray, basis: NDArray, least: NDArray) -> NDArray:
        parts = [np.ones((len(self.narrow), 1)), self.narrow, np.isnan(self.narrow[:, flagged])]
        if self.pattern is not None and basis.shape[1]:
            counts = np.maximum(self.pattern.sum(axis=1), least)[:, None]
            parts += [self.pattern @ basis / np.sqrt(counts), np.log(counts)]
        return np.hstack(parts)


class FeatureMap(NamedTuple):
    """How one side's features are made, so that new rows get the same ones.

    The dense ones are a constant, the narrow side information, a flag for each of its columns
    that had gaps, and the pattern's singular vectors and log count. A gap counts as the mean.
    """

    flagged: NDArray  # for each narrow column
    basis: NDArray  # the pattern's singular vectors on the other side; no columns if it is unused
    least: NDArray  # the lowest count above zero; nothing is known of what a lower one means
    centre: NDArray  # of each feature, dense and then wide; zero where it is sparse
    scale: NDArray
    inverse_spread: NDArray  # of each dense feature but the constant, once it is scaled
    group: NDArray

    def features(self, raw: RawFeatures, dtype: DTypeLike) -> Features:
        d = len(self.inverse_spread) + 1
        dense = (raw.dense(self.flagged, self.basis, self.least) - self.centre[:d]) / self.scale[:d]
        dense = np.nan_to_num(dense).astype(dtype)
        sparse, squares = None, np.zeros(0)
        if raw.wide is not None:
            sparse, squares = _stored(raw.wide, self.centre[d:], self.scale[d:], dtype)
        return Features(
            dense=leaf(dense),
            gram=leaf((dense.T.astype(np.float64) @ dense).astype(dtype)),
            inverse_spread=leaf(self.inverse_spread.astype(dtype)),
            sparse=sparse,
            squares=leaf(squares.astype(dtype)),
            group=leaf(self.group),
        )


def _stored(
    wide: SideArray, centre: NDArray, scale: NDArray, dtype: DTypeLike
) -> tuple[SparseFeatures, NDArray]:
    """Wide features in their units, and each one's sum of squares."""
    cells = scipy.sparse.coo_array(
        wide if scipy.sparse.issparse(wide) else np.nan_to_num(wide - centre)
    )
    values, size = cells.data / scale[cells.col], capacity(cells.nnz)
    stored = SparseFeatures(
        rows=leaf(padded(cells.row, size, 0, np.int32)),
        cols=leaf(padded(cells.col, size, 0, np.int32)),
        values=leaf(padded(values, size, 0, dtype)),
    )
    return stored, np.bincount(cells.col, values**2, cells.shape[1])


def make_map(raw: RawFeatures, schema: SideSchema | None, basis: NDArray) -> FeatureMap:
    """Each column of Y is a group, with all its indicators. Sparse ones go by their counts."""
    flagged = np.isnan(raw.narrow).any(axis=0)
    counts = np.ones(1) if raw.pattern is None else raw.pattern.sum(axis=1)
    least = np.asarray(counts[counts > 0].min(initial=max(counts.max(), 1)))
    centre, scale, spread = _units(raw.dense(flagged, basis, least))
    centre[0], inverse_spread = 0, np.divide(scale, spread, 0 * spread, where=spread > 0)[1:]
    source = np.arange(raw.narrow.shape[1])
    if schema is not None and raw.wide is None:
        sizes = [len(feature.names) for feature in schema.features]
        source[: sum(sizes)] = np.repeat(np.arange(len(sizes)), sizes)
    if len(set(source)) > MOST_GROUPS:
        source[:] = 0
    # Negative keys keep the other kinds of feature apart from the columns of Y.
    flags, vectors, log_count, wide_ones = -1, -2, -3, -4
    groups = [source, np.full(flagged.sum(), flags)]
    if basis.shape[1]:
        groups += [np.full(basis.shape[1], vectors), np.array([log_count])]
    if raw.wide is not None:
        wide_centre, wide_scale, commonness = _wide_units(raw.wide)
        centre, scale = np.append(centre, wide_centre), np.append(scale, wide_scale)
        groups.append(wide_ones - commonness)
    group = np.append(0, 1 + np.unique(np.concatenate(groups), return_inverse=True)[1])
    return FeatureMap(flagged, basis, least, centre, scale, inverse_spread, group.astype(np.int32))


def _units(X: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Centres, scales and spreads. Indicators keep their scale, or rare ones would count most."""
    known = np.ma.masked_array(X, np.isnan(X))
    centre, spread = known.mean(axis=0).filled(0), known.std(axis=0).filled(0)
    spread *= spread > 1e-12 * np.abs(centre)
    is_indicator = ((X == 0) | (X == 1) | np.isnan(X)).all(axis=0)
    return centre, np.where(is_indicator, 1, np.where(spread > 0, spread, np.inf)), spread


def _wide_units(wide: Sparse) -> tuple[NDArray, NDArray, NDArray]:
    if not scipy.sparse.issparse(wide):
        return *_units(wide)[:2], np.zeros(wide.shape[1])
    counts, squares = (
        np.bincount(wide.indices, x, wide.shape[1]) for x in (wide.data != 0, wide.data**2)
    )
    scale = np.sqrt(np.where(counts > 0, squares / np.maximum(counts, 1), 1))
    return 0 * scale, scale, np.log2(np.maximum(counts, 1)) // _GROUP_WIDTH


def pattern_bases(pattern: Sparse) -> tuple[NDArray, NDArray]:
    """For the rows' features and the columns': the mask's singular vectors, scaled by counts.

    Gaps in blocks or batches give it a low rank. A vector whose singular value is below ROUNDING is
    zero, or its feature would be rounding error, scaled up to a spread of one.
    """
    count = min(SINGULAR_VECTORS, min(pattern.shape) // 4)
    rows, cols = (np.maximum(pattern.sum(axis=axis), 1)[:, None] ** -0.5 for axis in (1, 0))
    right = np.random.default_rng(0).standard_normal((len(cols), count + 8), np.float32)
    for _ in range(6 if pattern.nnz < 2e6 else 2):
        left = _orthonormal(rows * (pattern @ (cols * right)))
        image = cols * (pattern.T @ (rows * left))
        rotation = np.linalg.eigh(image.T @ image)[1][:, ::-1]
        left, image = left @ rotation, image @ rotation
        right = _orthonormal(image)
    wanted = slice(1, count + 1)  # the first pair is constant, with a singular value of one
    is_real = np.linalg.norm(image[:, wanted], axis=0) >= ROUNDING
    return (cols * right)[:, wanted] * is_real, (rows * left)[:, wanted] * is_real


def _orthonormal(X: NDArray) -> NDArray:
    """By Cholesky's factor, which is much the faster, unless the columns are too dependent."""
    gram = (X.T @ X).astype(np.float64)
    gram += 1e-6 * np.diag(gram.diagonal()) + 1e-30 * np.eye(len(gram))
    try:
        return X @ np.linalg.inv(np.linalg.cholesky(gram)).T.astype(X.dtype)
    except np.linalg.LinAlgError:
        return np.linalg.qr(X)[0]


def make_features(
    side: SideValues | None,
    lines: int,
    dates: NDArray | None,
    mask: Sparse | None,
    basis: NDArray,
    dtype: np.dtype,
) -> tuple[FeatureMap, Features]:
    raw = RawFeatures.of(side.values if side else None, lines, dates, mask)
    feature_map = make_map(raw, side.schema if side else None, basis)
    return feature_map, feature_map.features(raw, dtype)
