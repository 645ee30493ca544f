"""The flags that several commands share."""

import sys
from collections.abc import Callable
from typing import Any

import click
import jax

from jaxmc.core.scaling import OFFSETS, STANDARDIZE
from jaxmc.solvers import METHODS

Decorator = Callable[[Any], Any]
Flags = dict[str, Any]

SETTINGS = (
    *("rank", "lam", "gamma", "method", "offsets", "standardize", "shrinkage"),
    *("max_iter", "tol", "seed", "dtype", "init", "checkpoint"),
)
_READER = {
    "index": ("COLUMN", "The column of row ids, by name or by position from 1."),
    "columns": ("LIST", "Use only these columns."),
    "drop": ("LIST", "Leave out these columns."),
    "skip": ("LINES", "Pass over this many lines at the top."),
    "sheet": ("NAME", "The worksheet, by name or position."),
    "encoding": ("NAME", "The text encoding, such as cp1251."),
    "delimiter": ("CHAR", "One character, ::, tab or space."),
    "decimal": ("MARK", "The decimal mark, . or ,"),
}


def together(*decorators: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def reader_options(prefix: str = "", *, without: tuple[str, ...] = ()) -> Decorator:
    """The options of `jaxmc.read`, for the main file or, with a prefix, for the side file."""

    def option(name: str, flags: str, text: str, **how: Any) -> list[Decorator]:
        text = f"As --{name}, for --side." if prefix else text
        return [] if name in without else [click.option(flags, default=None, help=text, **how)]

    header = f"--{prefix}header/--no-{prefix}header"
    options = option("header", header, "Whether the first line holds names.")
    options += option("no-index", f"--no-{prefix}index", "The rows have no ids.", is_flag=True)
    for name, (metavar, text) in _READER.items():
        kind = int if name == "skip" else str
        options += option(name, f"--{prefix}{name}", text, metavar=metavar, type=kind)
    return together(*options)


def reader_arguments(flags: Flags, prefix: str = "") -> dict[str, Any]:
    """The arguments of `jaxmc.read` that were given as flags."""
    own = prefix.replace("-", "_")
    given = {name: flags.get(own + name) for name in ("long", "header", "categories", *_READER)}
    if flags.get(f"no_{own}index"):
        if given["index"] is not None:
            raise click.UsageError(f"Give --{prefix}index or --no-{prefix}index, not both.")
        given["index"] = False
    return {name: value for name, value in given.items() if value is not None}


def show_progress(flags: Flags) -> bool:
    if flags["progress"] is None:
        return not click.get_current_context().meta.get("quiet") and sys.stderr.isatty()
    return flags["progress"]


def use_float64() -> None:
    """Put JAX in 64-bit mode until the command ends."""
    click.get_current_context().with_resource(jax.enable_x64(True))


def _set_quiet(context: click.Context, _: Any, quiet: bool) -> None:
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
data_options = together(
    click.option("--long", metavar="ROW,COL,VALUE", help="The columns, if each line is one entry."),
    reader_options(),
    click.option("--side", metavar="FILE", help="Side information about the rows."),
    click.option(
        "--side-columns",
        metavar="LIST",
        help="The columns of side information: in the --side file, or else in the main one.",
    ),
    click.option("--side-categories", metavar="LIST", help="Side columns that hold codes."),
    reader_options("side-", without=("columns",)),
)
setting_options = together(
    click.option("--rank", type=int, help="The rank, k."),
    click.option("--lam", type=float, help="The weight of the side information."),
    click.option("--gamma", type=float, help="The weight of the nuclear norm."),
    click.option("--method", type=click.Choice(list(METHODS)), help="[default: admm]"),
    click.option("--offsets", type=click.Choice(OFFSETS), help="The offsets to fit."),
    click.option("--standardize", type=click.Choice(STANDARDIZE), help="The columns to scale."),
    click.option("--shrinkage", type=float, help="The penalty on the offsets."),
    click.option("--max-iter", type=int, help="The most iterations."),
    click.option("--tol", type=float, help="The relative tolerance."),
    click.option("--seed", type=int, help="Fixes the start and the held-out entries."),
    dtype_option,
    click.option("--init", metavar="MODEL", help="A saved model to start from."),
    click.option("--checkpoint", metavar="FILE", help="Save progress here, and resume from it."),
    progress_option,
)
