"""`jaxmc experiment`: the paper's sweeps and its protocol for real data."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from jaxmc import experiments
from jaxmc.cli import options
from jaxmc.cli.files import read_source
from jaxmc.cli.messages import WordedCommand, note
from jaxmc.cli.options import Flags, given
from jaxmc.data.extras import require
from jaxmc.data.messages import warn
from jaxmc.data.types import DataFrame
from jaxmc.experiments.metrics import METRICS
from jaxmc.experiments.sweeps import BASE, SWEEPS
from jaxmc.files.atomic import atomic_write

_DESIGN = ("lam", "gamma", "missing", "noise", "seed")
_SIZES = {"n": "rows", "m": "columns", "d": "side columns", "k": "true and fitted rank"}


def _integers(_: click.Context, __: object, text: str | None) -> list[int] | None:
    """A list such as 3,5,8-10."""
    if text is None:
        return None
    try:
        bounds = [[int(end) for end in part.split("-", 1)] for part in text.split(",")]
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a list such as 3,5,8-10.") from None
    return [value for ends in bounds for value in range(min(ends), max(ends) + 1)]


def _names(_: click.Context, __: object, text: str | None) -> list[str] | None:
    return None if text is None else [name.strip() for name in text.split(",")]


_shared_options = options.together(
    click.option(
        "-o",
        "--output",
        metavar="FOLDER",
        type=click.Path(file_okay=False, path_type=Path),
        default="results",
        show_default=True,
        help="For the CSV and the figures. The same command resumes from it.",
    ),
    click.option("--methods", metavar="LIST", callback=_names, help="The methods to compare."),
    click.option("--trials", type=int, help="The number of trials at each size."),
    click.option("--published", is_flag=True, help="Give the baselines the paper's settings."),
    click.option("--lam", type=float, help="The weight of the side term. [default: the paper's]"),
    click.option("--gamma", type=float, help="The weight of the norm. [default: the paper's]"),
    click.option("--seed", type=int, help="The seed of the first trial. [default: 0]"),
    options.dtype_option,
    options.progress_option,
    options.quiet_option,
)


@click.group()
def experiment() -> None:
    """Run the paper's experiments, and draw its figures.

    \b
        jaxmc experiment n --quick
    """


def _sweep_command(name: str, summary: str) -> None:
    held = [
        click.option(f"--{size}", type=int, help=f"The {meaning}. [default: {BASE[size]}]")
        for size, meaning in _SIZES.items()
        if size != name
    ]
    values = click.option(
        "--values", metavar="LIST", callback=_integers, help="[default: the paper's eight]"
    )

    @experiment.command(name, cls=WordedCommand, help=summary)
    @click.option("--quick", is_flag=True, help="Three small sizes and two trials.")
    @options.together(*([values, *held] if name in SWEEPS else []))
    @click.option("--missing", type=float, help="The share of hidden entries. [default: 0.9]")
    @click.option("--noise", type=float, help="The deviation of the noise in Y. [default: 2]")
    @_shared_options
    def run(**flags: Any) -> None:
        draws = _begin(flags)
        for size in [name] if name in SWEEPS else SWEEPS:
            table = _sweep(size, flags, draws)
        _residuals(table, flags, draws)


for _name, _meaning in _SIZES.items():
    _sweep_command(_name, f"Vary the {_meaning} of synthetic problems.")
_sweep_command("all", "Run the sweeps over n, m, d and k.")


@experiment.command(cls=WordedCommand)
@click.argument("data")
@click.option("--ranks", metavar="LIST", callback=_integers, help="[default: 3-10]")
@click.option("--min-entries", type=int, help="Keep columns with this many. [default: 5]")
@click.option("--held-out", type=float, help="The share of entries to test on. [default: 0.2]")
@_shared_options
@options.data_options
def real(data: str, **flags: Any) -> None:
    """Vary the rank on your own ratings and features.

    \b
        jaxmc experiment real ratings.csv --long movieId,userId,rating --side movies.csv
    """
    if flags["side"] is None and flags["side_columns"] is None:
        raise click.UsageError("This experiment needs features. Give --side or --side-columns.")
    draws = _begin(flags)
    source = read_source(data, flags)
    problem = experiments.real_problem(source.A, source.Y, **given(flags, "min_entries"))
    del source
    (n, m), count = problem.A.shape, len(problem.A)
    note(f"Kept {n:,} rows × {m:,} columns, {count:,} entries, {len(problem.features)} features.")
    names = "methods", "ranks", "trials", "held_out", "published", "lam", "gamma", "seed"
    path = flags["output"] / "real.csv"
    table = experiments.rank_sweep(problem, path, **given(flags, *names, "progress"))
    _summarise(table, "k", ["train_error", "test_error", "test_rmse", "side_r2", "seconds"], path)
    if draws:
        _save(experiments.real_figures(table), lambda name: path.with_name(f"real_{name}.png"))


def _begin(flags: Flags) -> bool:
    """Get ready to run, and say whether figures can be drawn."""
    flags["output"] = Path(os.path.expanduser(flags["output"]))
    flags["output"].mkdir(parents=True, exist_ok=True)
    flags["progress"] = options.show_progress(flags)
    if flags["dtype"] == "float64":
        options.use_float64()
    try:
        require("matplotlib.figure", "matplotlib")
    except ImportError as error:
        message = f"No figures will be drawn. {error}; the same command then draws from the CSV."
        warn(message)
        return False
    return True


def _sweep(size: str, flags: Flags, draws: bool) -> DataFrame:
    names = "methods", "values", "trials", "quick", "published", "progress", *BASE, *_DESIGN
    path = flags["output"] / f"{size}.csv"
    table = experiments.sweep(size, path, **given(flags, *names))
    _summarise(table, size, [*METRICS, "seconds"], path)
    if draws:
        _save(experiments.sweep_figures(table), lambda name: path.with_name(f"{size}_{name}.png"))
    return table


def _residuals(table: DataFrame, flags: Flags, draws: bool) -> None:
    """Curves for the ADMM methods of a sweep, at its size that is nearest to the paper's."""
    methods = [name for name in ("admm_paper", "admm") if name in set(table["method"])]
    if not methods:
        return
    size, path = table["sweep"].iloc[0], flags["output"] / "residuals.csv"
    nearest = table.loc[(table[size] - BASE[size]).abs().idxmin()]
    design: Flags = {name: int(nearest[name]) for name in BASE}
    design |= given(flags, *_DESIGN, "progress")
    curves = experiments.residual_curves(path, methods=methods, **design)
    note(f"Wrote {path}")
    if draws:
        _save({"": experiments.residual_figure(curves)}, lambda _: path.with_suffix(".png"))


def _summarise(table: DataFrame, size: str, metrics: list[str], path: Path) -> None:
    groups = table.groupby([size, "method"], sort=False)
    means = groups[metrics].mean().assign(trials=groups["seconds"].count())
    click.echo(means.reset_index().to_string(index=False, float_format="{:.5g}".format))
    note(f"Wrote {path}")


def _save(figures: dict[str, Any], place: Callable[[str], Path]) -> None:
    for name, figure in figures.items():
        with atomic_write(place(name)) as file:
            figure.savefig(file, format="png", dpi=120)
        note(f"Wrote {place(name)}")
