"""The flags that several commands share."""

import csv
import re
import sys
from collections.abc import Callable, Iterable
from typing import Any

import click
import jax
import numpy as np

from jaxmc.data.columns.kinds import KINDS
from jaxmc.data.columns.numbers import parse
from jaxmc.data.repeats import DUPLICATES
from jaxmc.data.types import Limits
from jaxmc.files.options import as_columns
from jaxmc.lowrank.scaling import OFFSETS, STANDARDIZE
from jaxmc.lowrank.settings import LOSSES
from jaxmc.runtime.array_types import Tree
from jaxmc.solvers import METHODS

Decorator = Callable[[Any], Any]
Flags = dict[str, Any]

SETTINGS = (
    *("rank", "lam", "gamma", "method", "offsets", "standardize", "shrinkage"),
    *("max_iter", "tol", "seed", "dtype", "init", "checkpoint", "unobserved", "cold_rows"),
    *("col_lam", "col_side", "non_negative", "loss", "delta"),
)
LEVEL = click.FloatRange(0, 1, min_open=True, max_open=True)
_READER = {
    "index": ("COLUMN", "The column of row ids, by name or by position from 1."),
    "columns": (
        "LIST",
        "Use only these columns: names, positions, ranges (3-7, a:f), patterns (q*).",
    ),
    "drop": ("LIST", "Leave out these columns."),
    "skip": ("LINES", "Pass over this many lines at the top."),
    "sheet": ("NAME", "The worksheet, by name or position."),
    "encoding": ("NAME", "The text encoding, such as cp1251."),
    "delimiter": ("CHAR", "One character, ::, tab or space."),
    "decimal": ("MARK", "The decimal mark, . or ,"),
}


def together(*decorators: Decorator) -> Decorator:
    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def reader_options(prefix: str = "", *, without: tuple[str, ...] = ()) -> Decorator:
    """The options of `jaxmc.read`, for the main file or, with a prefix, for the side file."""

    def option(name: str, flags: str, text: str, **how: Any) -> list[Decorator]:
        text = f"As --{name}, for --{prefix[:-1]}." if prefix else text
        return [] if name in without else [click.option(flags, default=None, help=text, **how)]

    header = f"--{prefix}header/--no-{prefix}header"
    options = option("header", header, "Whether the first line holds names.")
    options += option("no-index", f"--no-{prefix}index", "The rows have no ids.", is_flag=True)
    for name, (metavar, text) in _READER.items():
        kind = int if name == "skip" else str
        options += option(name, f"--{prefix}{name}", text, metavar=metavar, type=kind)
    text = "Codes that mean a gap, in all columns or in some: -999,-99 or age=0. May be "
    text += "repeated. With age=, nothing in that column is a code."
    how = {"metavar": "[COLUMNS=]CODES", "multiple": True, "callback": _codes}
    return together(*options, *option("na", f"--{prefix}na", text, **how))


def _codes(
    _: click.Context, __: object, given: tuple[str, ...]
) -> dict[str | None, list[str]] | None:
    codes: dict[str | None, list[str]] = {}
    for text in given:
        match = re.fullmatch(r"(.*[^<>=])=(.*)", text)
        columns, words = match.groups() if match else (None, text)
        codes.setdefault(columns, []).extend(map(str, as_columns(words)))
    return codes or None


def _by_column(given: Iterable[str], read: Callable[[str], Tree]) -> list[tuple[list[str], Tree]]:
    """Lists such as a,b=1,c=2, as pairs of columns and a value. A bare value has no columns."""
    pairs = []
    columns: list[str] = []
    for text in given:
        items = list(map(str, as_columns(text)))
        for item in items:
            name, equals, value = item.rpartition("=")
            if equals or len(items) == 1:
                pairs.append(([*columns, name] if equals else [], read(value.strip())))
            columns = [] if equals or len(items) == 1 else [*columns, item]
        if columns:
            raise click.BadParameter(f"{text!r} does not end in COLUMN=VALUE.")
    return pairs


def _kind(text: str) -> str | list[str] | list[float]:
    """A kind, or the levels of an ordinal such as low<medium<high."""
    if "<" in text:
        levels = [level.strip() for level in text.split("<")]
        numbers = parse(np.array(levels, object))
        return levels if np.isnan(numbers).any() else numbers.tolist()
    if text not in KINDS:
        raise click.BadParameter(f"{text!r} is not one of {', '.join(KINDS)}.")
    return text


def _limits(text: str) -> tuple[float | None, float | None]:
    try:
        low, high = (float(end) if end.strip() else None for end in text.split(":"))
    except ValueError:
        raise click.BadParameter(f"{text!r} is not LOW:HIGH, such as 0:100 or 0:.") from None
    return low, high


def _bounds(_: click.Context, __: object, given: tuple[str, ...]) -> list[tuple[list[str], Limits]]:
    with_colons = (text if ":" in text else ":".join(text.rsplit(",", 1)) for text in given)
    return _by_column(with_colons, _limits)


def _censored(
    context: click.Context, _: object, given: tuple[str, ...]
) -> list[tuple[list[str], Limits | bool]]:
    """As `_by_column`. Columns with no range, or all if none is named, get True."""
    pairs: list[tuple[list[str], Limits | bool]] = []
    for text in given:
        if "=" in text:
            pairs += _bounds(context, None, (text,))
        else:
            pairs.append((list(map(str, as_columns(text))) if text else [], True))
    return pairs


def _condition(text: str) -> tuple[list[str], list[str], list[str]]:
    """The columns, the one that they depend on, and its values."""
    names, _, values = text.partition("=")
    columns, _, gate = names.rpartition(":")
    if not (columns and gate and values):
        raise click.BadParameter(f"{text!r} is not COLUMNS:COLUMN=VALUES, as a_day:smokes=yes is.")
    return list(map(str, as_columns(columns))), [gate], next(csv.reader([values]))


def reader_arguments(flags: Flags, prefix: str = "") -> Flags:
    """The arguments of `jaxmc.read` that were given as flags."""
    own = prefix.replace("-", "_")
    given = {name: flags.get(own + name) for name in ("long", "header", "categories", *_READER)}
    given["missing_values"] = flags.get(own + "na")
    if flags.get(f"no_{own}index"):
        if given["index"] is not None:
            raise click.UsageError(f"Give --{prefix}index or --no-{prefix}index, not both.")
        given["index"] = False
    return {name: value for name, value in given.items() if value is not None}


def show_progress(flags: Flags) -> bool:
    if flags["progress"] is None:
        return not click.get_current_context().meta.get("quiet") and sys.stderr.isatty()
    return flags["progress"]


def given(flags: Flags, *names: str) -> Flags:
    return {name: flags[name] for name in names if flags.get(name) is not None}


def use_float64() -> None:
    """Put JAX in 64-bit mode until the command ends."""
    click.get_current_context().with_resource(jax.enable_x64(True))


def _set_quiet(context: click.Context, _: object, quiet: bool) -> None:
    context.meta["quiet"] = quiet


quiet_option = click.option(
    "-q",
    "--quiet",
    is_flag=True,
    expose_value=False,
    callback=_set_quiet,
    help="Print only warnings and errors.",
)
progress_option = click.option(
    "--progress/--no-progress", default=None, help="Show progress bars. [default: on a terminal]"
)
dtype_option = click.option(
    "--dtype", type=click.Choice(["float32", "float64"]), help="The precision. [default: float32]"
)
output_options = together(
    click.option("-o", "--output", metavar="FILE", help="The result. [default: standard output]"),
    click.option("--force", is_flag=True, help="Allow the result to replace an input file."),
    quiet_option,
)
draws_option = click.option(
    "--draws", type=int, help="The draws of each chain. [default: from the size]"
)
seed_option = click.option("--seed", type=int, help="Fixes every random choice. [default: 0]")
checkpoint_option = click.option(
    "--checkpoint", metavar="FILE", help="Save progress here, and resume from it."
)
column_options = together(
    click.option(
        "--kinds",
        metavar="[COLUMNS=]KIND",
        multiple=True,
        callback=lambda _, __, given: _by_column(given, _kind),
        help=f"Correct a guess, as in ward=category,q*=ordinal. The kinds: {', '.join(KINDS)}, "
        "or levels in order, such as 'size=S<M<L'.",
    ),
    click.option(
        "--bounds",
        metavar="[COLUMNS=]LOW:HIGH",
        multiple=True,
        callback=_bounds,
        help="Limits on the fills, as in score=0:100,weight=0:",
    ),
    click.option(
        "--censored",
        metavar="[COLUMNS[=LOW:HIGH]]",
        multiple=True,
        is_flag=False,
        flag_value="",
        callback=_censored,
        help="Fill cells such as <0.5 within their range, in all columns or in these. With "
        "lead=0:0.5, the gaps of lead lie in that range.",
    ),
    click.option(
        "--where",
        metavar="COLUMNS:COLUMN=VALUES",
        multiple=True,
        callback=lambda _, __, given: list(map(_condition, given)),
        help="Columns that apply only in some rows, and stay empty elsewhere, as in "
        "a_day:smokes=yes. [default: guessed]",
    ),
    click.option("--no-where", is_flag=True, default=None, help="Take all columns to apply."),
    click.option(
        "--groups",
        metavar="LIST",
        help="The columns that say which rows belong together. [default: guessed]",
    ),
    click.option("--no-groups", is_flag=True, default=None, help="Take the rows as unrelated."),
    click.option(
        "--time",
        metavar="COLUMN",
        help="The dates or numbers that order the rows. [default: guessed]",
    ),
    click.option("--row-order", is_flag=True, default=None, help="Time is the order of the rows."),
    click.option("--no-time", is_flag=True, default=None, help="Use no time."),
)
entry_options = together(
    click.option("--long", metavar="ROW,COL,VALUE", help="The columns, if each line is one entry."),
    click.option(
        "--duplicates",
        type=click.Choice(DUPLICATES),
        default="error",
        show_default=True,
        help="For a pair that is on several lines.",
    ),
    reader_options(),
)
data_options = together(
    entry_options,
    click.option("--side", metavar="FILE", help="Side information about the rows."),
    click.option(
        "--side-columns",
        metavar="LIST",
        help="The columns of side information: in the --side file, or else in the main one.",
    ),
    click.option("--side-categories", metavar="LIST", help="Side columns that hold codes."),
    reader_options("side-", without=("columns",)),
)
col_side_options = together(
    click.option("--col-side", metavar="FILE", help="Side information about the columns."),
    click.option(
        "--col-side-categories", metavar="LIST", help="As --side-categories, for --col-side."
    ),
    reader_options("col-side-"),
)
setting_options = together(
    click.option("--rank", type=int, help="The rank, k."),
    click.option("--lam", type=float, help="The weight of the side information."),
    click.option("--col-lam", type=float, help="The weight of --col-side."),
    click.option("--gamma", type=float, help="The weight of the nuclear norm."),
    click.option(
        "--non-negative",
        is_flag=True,
        default=None,
        help="Keep both factors, and so every fill, at zero or above.",
    ),
    click.option("--loss", type=click.Choice(LOSSES), help="huber is less swayed by wild values."),
    click.option("--delta", type=float, help="The error at which Huber's loss turns linear."),
    click.option("--method", type=click.Choice(list(METHODS)), help="[default: admm]"),
    click.option("--offsets", type=click.Choice(OFFSETS), help="The offsets to fit."),
    click.option("--standardize", type=click.Choice(STANDARDIZE), help="The columns to scale."),
    click.option("--shrinkage", type=float, help="The penalty on the offsets."),
    click.option(
        "--unobserved",
        metavar="WEIGHT|auto",
        type=lambda text: text if text == "auto" else float(text),
        help="For purchases and clicks: count each gap as a zero of this weight.",
    ),
    click.option(
        "--cold-rows/--no-cold-rows",
        default=None,
        help="Predict rows with no entries from their side information. [default: if automatic]",
    ),
    click.option("--max-iter", type=int, help="The most iterations."),
    click.option("--tol", type=float, help="The relative tolerance."),
    seed_option,
    dtype_option,
    click.option("--init", metavar="MODEL", help="A saved model to start from."),
    checkpoint_option,
    progress_option,
)
