"""scikit-learn imputers. They need the `sklearn` extra."""

from jaxmc.data.extras import require
from jaxmc.migrations import pin_names

require("sklearn", "scikit-learn")

from jaxmc.sklearn.low_rank import LowRankImputer  # noqa: E402
from jaxmc.sklearn.table import TableImputer  # noqa: E402

__all__ = ["LowRankImputer", "TableImputer"]

pin_names(__name__)
