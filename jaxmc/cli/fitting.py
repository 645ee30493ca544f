"""The commands that save a model: `jaxmc fit`, `jaxmc sample` and `jaxmc extend`."""

import sys
import tempfile
from pathlib import Path
from typing import Any

import click

import jaxmc
from jaxmc.cli import files, options
from jaxmc.cli.files import InputFiles, Result
from jaxmc.cli.help import Command
from jaxmc.cli.messages import as_flag, note
from jaxmc.cli.options import SETTINGS, Flags
from jaxmc.data.ids import show
from jaxmc.files.atomic import check_target

_CHOSEN = ("rank", "lam", "col_lam", "gamma", "offsets", "standardize", "shrinkage", "unobserved")


@click.command(cls=Command)
@click.argument("data")
@options.output_options
@options.setting_options
@options.data_options
@options.col_side_options
def fit(data: str, **flags: Any) -> None:
    """Fit a model to DATA and save it, for predict and recommend.

    Settings that are left out are chosen on held-out entries, unless --rank, --gamma and (with
    side information) --lam are all given.

    \b
        jaxmc fit ratings.csv --long movieId,userId,rating --side movies.csv -o model.npz
    """
    output = _model_path(flags, data, flags["side"], flags["col_side"], flags["init"])
    _save(fit_source(read_data(data, flags), flags), output)


@click.command(cls=Command)
@click.argument("data")
@options.output_options
@click.option("--rank", type=int, help="An upper limit on the rank. [default: from the size]")
@options.draws_option
@click.option("--chains", type=int, help="The number of chains.")
@options.column_options
@options.seed_option
@options.dtype_option
@click.option("--init", metavar="MODEL", help="A saved model or posterior to start from.")
@options.checkpoint_option
@options.progress_option
@options.data_options
@options.col_side_options
def sample(data: str, **flags: Any) -> None:
    """Sample the posterior of DATA and save it: more accurate than a fit, and with intervals.

    \b
        jaxmc sample ratings.csv --long movieId,userId,rating --side movies.csv -o posterior.npz
        jaxmc predict posterior.npz pairs.csv --interval
    """
    output = _model_path(flags, data, flags["side"], flags["col_side"], flags["init"])
    source = read_data(data, flags, mixed=True)
    files.note_unnamed_columns(source)
    settings = options.given(
        flags, "rank", "draws", "chains", "seed", "dtype", "init", "checkpoint"
    )
    settings |= files.column_settings(source, flags)
    settings["col_side"] = files.read_column_side(source, flags)
    _announce("Sampling", source)
    posterior = jaxmc.sample(source.A, source.Y, progress=options.show_progress(flags), **settings)
    found = posterior.diagnostics
    note(
        f"Sampled it as a {'table' if posterior.is_table else 'matrix'}. Made {found.draws:,} "
        f"draws in {found.chains} chain{'s' * (found.chains > 1)} at rank {found.rank}; "
        f"R-hat {found.rhat:.3f}, effective sample size {found.ess:.0f}, Monte Carlo error "
        f"{found.mc_error:.2g} standard deviations."
    )
    note_structure(posterior)
    _save(posterior, output)


def note_structure(posterior: "jaxmc.Posterior") -> None:
    if posterior.groups:
        note(f"Groups: {show(posterior.groups, 30)}")
    if (time := posterior.time) is not None:
        note(f"Time: {'the order of the rows' if time is True else repr(time)}")
    for relation in posterior.relations:
        note(f"Kept: {relation}")


@click.command(cls=Command)
@click.argument("model")
@click.argument("data")
@options.output_options
@options.data_options
@options.col_side_options
def extend(model: str, data: str, **flags: Any) -> None:
    """Add the new rows and columns in DATA to a model, with no refit.

    DATA is read with the fit's --long, or as a wide table, unless flags say otherwise.

    \b
        jaxmc extend model.npz new_ratings.csv -o larger.npz
    """
    output = _model_path(flags, model, data, flags["side"], flags["col_side"])
    old = files.load_model(model)
    if not isinstance(old, jaxmc.Model):
        raise ValueError(f"{model} is a posterior. Run `jaxmc sample --init` on all the data.")
    source = files.read_entries(data, old, flags)
    new = old.extend(source.A, source.Y, col_side=files.read_column_side(source, flags))
    rows, cols = (after - before for after, before in zip(new.shape, old.shape, strict=True))
    note(f"Added {rows:,} row{'s' * (rows != 1)} and {cols:,} column{'s' * (cols != 1)}.")
    _save(new, output)


def _model_path(flags: Flags, *inputs: str | None) -> str | None:
    output = files.output_path(flags, *inputs)
    if output is not None:
        check_target(output)
    elif sys.stdout.isatty():
        raise click.UsageError("A model is a binary file. Give it a name: -o model.npz")
    return output


def _save(model: Result, output: str | None) -> None:
    if output is not None:
        model.save(output)
        return
    with tempfile.TemporaryDirectory() as folder:
        model.save(saved := Path(folder, "model.npz"))
        sys.stdout.buffer.write(saved.read_bytes())
    sys.stdout.buffer.flush()


def read_data(data: str, flags: Flags, mixed: bool = False) -> InputFiles:
    inputs = data, flags["side"], flags.get("col_side"), flags["init"]
    files.protect_inputs(flags["checkpoint"], inputs, "Choose another --checkpoint.")
    if flags["init"] is not None:
        flags["init"] = files.load_model(flags["init"])
    if flags["dtype"] == "float64":
        options.use_float64()
    return files.read_source(data, flags, mixed=mixed, valued=flags.get("unobserved") is not None)


def fit_source(source: InputFiles, flags: Flags) -> jaxmc.Model:
    settings = options.given(flags, *SETTINGS)
    if source.Y is None and flags["lam"]:
        raise click.UsageError("--lam weighs side information. Give --side, or leave it out.")
    if flags["col_side"] is None and flags["col_lam"]:
        raise click.UsageError("--col-lam weighs --col-side. Give that too, or leave it out.")
    settings["col_side"] = files.read_column_side(source, flags)
    if settings.pop("non_negative", False):
        settings["constraints"] = jaxmc.constraints.NonNegative()
    _announce("Fitting", source)
    model = jaxmc.fit(source.A, source.Y, progress=options.show_progress(flags), **settings)
    _report(model)
    return model


def _announce(verb: str, source: InputFiles) -> None:
    n, m = source.A.shape
    note(f"{verb} {n:,} rows × {m:,} columns{' with side information' * (source.Y is not None)}.")


def _report(model: jaxmc.Model) -> None:
    used = [name for name in _CHOSEN if name != "lam" or model.side is not None]
    settings = [
        f"{as_flag(name)} {model.settings[name]}" for name in used if name in model.settings
    ]
    if model.delta is not None:  # One for each column is found again from the residuals.
        settings += ["--loss huber", f"--delta {model.settings['delta']}"][: 2 - model.delta.ndim]
    settings += ["--cold-rows"] * ("cold_rows" in model.settings)
    note("Settings: " + " ".join(settings + ["--non-negative"] * bool(model.constraints)))
    outcome = "Converged" if model.converged else "Stopped"
    note(f"{outcome} after {model.iterations} iterations, with objective {model.objective:.6g}.")
    if (held := model.validation) is not None:
        note(f"Held-out {held.summary()}, on {held.held_out:,} entries.")
