"""Rubin's rules: one answer from the same analysis of several imputed copies."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import stdtr, stdtrit

from jaxmc.bayes.analyses import Analysis
from jaxmc.bayes.posterior.intervals import check_level
from jaxmc.data.arrays import as_floats, is_number
from jaxmc.data.frames import is_frame, is_pandas, to_pandas
from jaxmc.data.ids import show
from jaxmc.data.messages import warn
from jaxmc.data.types import DataFrame, Index

_MOST_DF = 1e15  # SciPy's t distribution is the normal one by then


class Pooled(NamedTuple):
    """Each field has the shape of one copy's estimates, and is a Series if they had names."""

    estimate: Any
    std_error: Any
    df: Any  # of the t distribution that gives the interval
    low: Any
    high: Any
    fraction_missing: Any  # the share of the information that the gaps cost

    @property
    def p_value(self) -> Any:
        """Two-sided, for a true value of zero, from the interval's t distribution."""
        with np.errstate(divide="ignore", invalid="ignore"):
            score = np.abs(self.estimate) / self.std_error
        return 2 * stdtr(np.clip(self.df, 1 / _MOST_DF, _MOST_DF), -score)

    def to_frame(self) -> DataFrame:
        """A pandas frame with a line for each estimate."""
        import pandas as pd

        fields = self._asdict() | {"p_value": self.p_value}
        columns = {name: np.ravel(x) for name, x in fields.items()}
        return pd.DataFrame(columns, getattr(self.estimate, "index", None))


def pool(
    estimates: ArrayLike | Sequence[Any],
    variances: ArrayLike | None = None,
    *,
    df: float | None = None,
    level: float = 0.95,
) -> Pooled:
    """Combine the analyses of imputed copies, with Barnard and Rubin's degrees of freedom.

    Args:
        estimates: An array whose first axis counts the copies, or a statsmodels result for each.
            The names of results, of pandas Series and of a frame's columns are kept.
        variances: The squared standard errors in the same form, or a covariance matrix for each
            copy. Results have their own.
        df: The degrees of freedom that one analysis would have with no gaps. None takes the
            results' own, and for arrays a large sample.
        level: The coverage of the interval from `low` to `high`.
    """
    level = check_level(level)
    estimates, variances = _as_pandas(estimates), _as_pandas(variances)
    if isinstance(estimates, list) and estimates and all(hasattr(x, "bse") for x in estimates):
        if variances is not None:
            raise TypeError("Results have their own variances. Leave variances out.")
        estimates, variances, own = map(list, zip(*map(Analysis.of, estimates), strict=True))
        df = min(own) if df is None else df
    if variances is None:
        raise TypeError(
            "pool takes fitted statsmodels results, or estimates and their variances. Pass the "
            "squared standard errors as variances."
        )
    if df is not None and not (is_number(df) and df > 0):
        raise ValueError(
            f"df is {df!r}, but it is a positive number, such as rows less parameters."
        )
    names = _names(estimates)
    found = _rules(*_checked(estimates, variances, names), np.inf if df is None else df, level)
    if names is None:
        return Pooled(*(x[()] for x in found))
    import pandas as pd

    return Pooled(*(pd.Series(x, names, name=name) for name, x in found._asdict().items()))


def _rules(estimates: NDArray, variances: NDArray, complete_df: float, level: float) -> Pooled:
    copies = len(estimates)
    between = (1 + 1 / copies) * estimates.var(axis=0, ddof=1)
    total = variances.mean(axis=0) + between
    share = between / np.where(total == 0, 1, total)
    with np.errstate(divide="ignore"):  # Copies that agree have no doubt of their own to count.
        inverse = share**2 / (copies - 1)
        if np.isfinite(complete_df):
            inverse += (complete_df + 3) / ((complete_df + 1) * complete_df * (1 - share))
        df = 1 / inverse
    mean, error = estimates.mean(axis=0), np.sqrt(total)
    reach = np.where(df == 0, np.inf, error * stdtrit(np.minimum(df, _MOST_DF), (1 + level) / 2))
    missing = share + (1 - share) * 2 / (df + 3)
    return Pooled(*map(np.asarray, (mean, error, df, mean - reach, mean + reach, missing)))


def _as_pandas(copies: Any) -> Any:
    """An array, a pandas frame, or a list that has pandas' types wherever a copy has names."""
    if hasattr(copies, "shape") or not np.iterable(copies):
        return to_pandas(copies)

    def named(copy: Any) -> Any:
        if not (is_frame(copy) or isinstance(copy, dict)):
            return copy
        import pandas as pd

        if isinstance(copy, dict):
            return pd.Series(copy)
        table = to_pandas(copy)
        if len(table) == 1 and table.index[0] != table.columns[0]:
            return table.iloc[0]
        is_covariance = table is not copy and len(table) == table.shape[1]  # Polars has no index
        return table.set_axis(table.columns) if is_covariance else table

    return [named(copy) for copy in copies]


def _names(estimates: Any) -> Index | None:
    if is_frame(estimates):
        return estimates.columns
    first = estimates[0] if isinstance(estimates, list) and estimates else None
    return first.index if is_pandas(first) and first.ndim == 1 else None


def _in_order(copy: Any, names: Index, what: str) -> Any:
    """Series and frames go by name, whatever their order."""
    if not is_pandas(copy) or copy.axes[-1].equals(names):
        return copy
    if odd := [*names.symmetric_difference(copy.axes[-1], sort=False)]:
        raise ValueError(
            f"The {what} do not all have the same names: some lack {show(odd)}. Fit the same model "
            "to each copy, with the same levels of each category."
        )
    return copy.loc[names, names] if copy.ndim == 2 else copy.loc[names]


def _stacked(copies: Any, names: Index | None, what: str) -> NDArray:
    if names is not None:
        each = [x for _, x in copies.iterrows()] if is_frame(copies) else copies
        copies = [_in_order(x, names, what) for x in each]
    return as_floats(copies, what).astype(np.float64)


def _checked(estimates: Any, variances: Any, names: Index | None) -> tuple[NDArray, NDArray]:
    values, squares = (
        _stacked(estimates, names, "estimates"),
        _stacked(variances, names, "variances"),
    )
    if values.ndim == 0 or len(values) < 2:
        raise ValueError(
            "pool needs the estimates of at least two copies, along the first axis. Make them with "
            "posterior.impute(table, n=20)."
        )
    if values.ndim == 2 and squares.shape == (*values.shape, values.shape[1]):
        squares = np.diagonal(squares, axis1=1, axis2=2)
    if squares.shape != values.shape:
        raise ValueError(
            f"estimates has shape {values.shape} and variances {squares.shape}. Each estimate of "
            "each copy needs one variance."
        )
    is_lost = ~(np.isfinite(values) & np.isfinite(squares))
    if (wrong := (squares < 0) | (is_lost & is_lost.any(axis=0).all())).any():
        copy, *at = place = tuple(np.argwhere(wrong)[0].tolist())
        which = f" for {at[0] if names is None else names[at[0]]!r}" if at else ""
        raise ValueError(
            f"Copy {copy} has the estimate {values[place]:g} and the variance {squares[place]:g}"
            f"{which}. Both must be finite, and the variance not negative: check that analysis."
        )
    if is_lost.any():
        terms = np.flatnonzero(is_lost.any(axis=0))
        warn(
            f"Some copies have no finite estimate or variance for "
            f"{show(terms if names is None else list(names[terms]))}, so the pooled standard error "
            "is NaN there. The other terms are pooled."
        )
    return np.where(np.isfinite(values), values, np.nan), np.where(is_lost, np.nan, squares)
