"""A filled table keeps its observed cells, so its fills must make up for their residuals."""

import numpy as np
from numpy.typing import NDArray

_MOST_PASSES = 20  # that hold further fills at zero


def reconciled(
    table: NDArray, give: NDArray, rows: list[NDArray], cols: list[NDArray], non_negative: bool
) -> NDArray:
    """The table with the least change that meets the totals, or else comes nearest to them.

    Args:
        give: How freely each cell moves: zero if it is observed.
        rows: C and B for table · C = B, with NaN in B where it is free.
        cols: The same for the transpose.
    """
    for _ in range(_MOST_PASSES):
        table = table + _least_change(table, give, rows, cols)
        below = (give > 0) & (table < 0)
        if not (non_negative and below.any()):
            break
        table, give = np.where(below, 0, table), np.where(below, 0, give)
    return table


def _least_change(
    table: NDArray, give: NDArray, rows: list[NDArray], cols: list[NDArray]
) -> NDArray:
    from scipy.sparse.linalg import LinearOperator, lsqr

    (C, B), (D, E) = rows, cols

    def sums(X: NDArray, power: int = 1) -> NDArray:
        return np.append(X @ C**power, X.T @ D**power)

    misses, reach = np.append(B, E) - sums(table), np.sqrt(sums(give**2, 2))
    weights = np.divide(1, reach, np.zeros_like(reach), where=(reach > 0) & ~np.isnan(misses))

    def spread(y: NDArray) -> NDArray:
        by_row, by_col = np.split(weights * y, [B.size])
        return give * (by_row.reshape(B.shape) @ C.T + D @ by_col.reshape(E.shape).T)

    operator = LinearOperator(
        (len(misses), table.size),
        lambda x: weights * sums(give * x.reshape(table.shape)),
        lambda y: spread(y).ravel(),
        dtype=np.float64,
    )
    change = lsqr(operator, weights * np.nan_to_num(misses), atol=1e-10, btol=1e-10)[0]
    return give * change.reshape(table.shape)
