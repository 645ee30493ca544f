"""A stand-in for the sampler, so that what is written can be checked to the letter."""

from types import SimpleNamespace
from unittest import mock

import numpy as np
import pandas as pd

from jaxmc.bayes import completing


class Medians:
    validation = SimpleNamespace(rmse=0.5, baseline_rmse=1.0, missed=0.1, baseline_missed=0.4)
    diagnostics = SimpleNamespace(mc_error=0.0421)
    groups, time, relations = (), None, ()

    def __init__(self, table, Y, **options):
        entries, Medians.schema, Medians.Y = table.entries, table.schema, Y
        Medians.options, Medians.entries = options, entries
        self.description = SimpleNamespace(table=table.schema)
        medians = pd.Series(entries.values).groupby(entries.cols).quantile(0.5, "higher")
        self.fills = np.tile(medians.reindex(range(entries.shape[1])), (entries.shape[0], 1))

    def _filled(self, given, ranges):
        return self.fills + 0.011

    def _imputations(self, given, ranges, rows, n, seed):
        return [self.fills + 0.1 * i for i in range(n)]

    def _interval_at(self, rows, cols, level):
        return self.fills[rows, cols] - level, self.fills[rows, cols] + level


def with_medians():
    return mock.patch.object(completing, "sample_table", Medians)
