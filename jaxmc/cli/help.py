"""Help that lists a command's flags in groups, with those that most people need first."""

from collections import defaultdict
from fnmatch import fnmatchcase

import click

from jaxmc.cli.messages import WordedCommand

_FIRST = "Common flags"
# Patterns of parameters' names. A flag belongs to the first group that has it, or to `_FIRST`.
_GROUPS = {
    _FIRST: "output mark side long na kinds groups time",
    "The sampler": "bounds censored where no_where no_groups row_order no_time draws chains "
    "imputations intervals level",
    "The fit": "rank lam col_lam gamma non_negative method offsets standardize shrinkage "
    "unobserved cold_rows max_iter tol init",
    "Reading the main file": "header no_index index columns drop skip sheet encoding delimiter "
    "decimal duplicates",
    "Reading side information": "side_* no_side_*",
    "Side information about the columns": "col_side* no_col_side_*",
    "Running": "model wide seed dtype checkpoint progress force quiet help",
}


class Command(WordedCommand):
    def format_options(self, context: click.Context, formatter: click.HelpFormatter) -> None:
        records = defaultdict(list)
        for parameter in self.get_params(context):
            if isinstance(parameter, click.Option) and (
                record := parameter.get_help_record(context)
            ):
                records[self._group(parameter)].append(record)
        for group in filter(records.__contains__, _GROUPS):
            with formatter.section(group):
                formatter.write_dl(records[group])

    def _group(self, parameter: click.Parameter) -> str:
        for group, patterns in _GROUPS.items():
            if any(fnmatchcase(parameter.name or "", pattern) for pattern in patterns.split()):
                return "The sampler" if (group, self.name) == ("The fit", "sample") else group
        return _FIRST
