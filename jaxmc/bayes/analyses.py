"""What Rubin's rules need of a fitted statsmodels result."""

from typing import Any, NamedTuple

import numpy as np


class Analysis(NamedTuple):
    estimates: Any  # a Series if the terms have names
    variances: Any
    df: float

    @classmethod
    def of(cls, result: Any) -> "Analysis":
        """Anything with `params` and `bse` will do."""
        both = [result.params, result.bse**2]
        data = getattr(getattr(result, "model", None), "data", None)
        if getattr(data, "row_labels", None) is not None:
            import pandas as pd

            # A multinomial model has a column of terms for each level of its outcome.
            names = data.cov_names  # type: ignore[union-attr]
            both = [pd.Series(np.ravel(np.asarray(x), order="F"), names) for x in both]
        if hasattr(result, "fe_params"):
            # A mixed model's `params` has its variances as multiples of the residual variance.
            unit = np.where(np.arange(len(both[0])) < len(result.fe_params), 1, result.scale)
            both = [both[0] * unit, both[1] * unit**2]
        return cls(both[0], both[1], _complete_df(result))


def _complete_df(result: Any) -> float:
    """Its rows less its terms, unless it has fewer events than rows, or errors by cluster."""
    model, df = getattr(result, "model", None), getattr(result, "df_resid", np.inf)
    if (status := getattr(model, "status", None)) is not None:  # Cox's model
        df = np.count_nonzero(status) - len(result.params)
        if (groups := getattr(model, "groups", None)) is not None:
            df = min(df, len(set(groups)) - 1)
    if (clusters := getattr(model, "num_group", None)) and result.cov_type != "naive":  # GEE
        df = clusters - 1
    return max(getattr(result, "df_resid_inference", df), 1)
