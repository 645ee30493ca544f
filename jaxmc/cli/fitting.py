"""`jaxmc complete` and `jaxmc fit`."""

import sys
import tempfile
from pathlib import Path
from typing import Any

import click

import jaxmc
from jaxmc.cli import files, options
from jaxmc.cli.files import Source, load_model, long_columns, output_path
from jaxmc.cli.messages import as_flag, note
from jaxmc.cli.options import SETTINGS, Flags
from jaxmc.cli.writing import holds_matrix, write_completed
from jaxmc.data.atomic import check_target
from jaxmc.data.files import check_writable, match_ids
from jaxmc.data.files.writer import has_labels
from jaxmc.data.frames import is_frame
from jaxmc.data.output import check_dense

_CHOSEN = ("rank", "lam", "gamma", "offsets", "standardize", "shrinkage")


@click.command()
@click.argument("data")
@options.output_options
@click.option("--wide", is_flag=True, help="Write a table even if DATA has one entry per line.")
@click.option("--model", metavar="MODEL", help="Do not fit: take DATA as new rows of this model.")
@options.setting_options
@options.data_options
def complete(data: str, **flags: Any) -> None:
    """Fill the gaps in DATA.

    Settings that are left out are chosen on held-out entries, unless --rank, --gamma and (with
    side information) --lam are all given.

    \b
        jaxmc complete A.csv --side Y.csv -o filled.csv
    """
    output = output_path(flags, data, flags["side"], flags["init"], flags["model"])
    check_writable(output)
    if flags["model"] and (given := [name for name in SETTINGS if flags[name] is not None]):
        raise click.UsageError(f"--model is fitted already, so leave out {as_flag(given[0])}.")
    model = flags["model"] and load_model(flags["model"])
    source = _read(data, flags)
    n, m = source.A.shape[0], (model or source.A).shape[1]
    check_dense((n, m), "The completed table")
    as_long = long_columns(source.table) and not (flags["wide"] or holds_matrix(output))
    check_writable(output, (n * m, 3) if as_long else (n, m))
    if model:
        filled = model.transform(_with_columns_of(model, source), source.Y)
    else:
        filled = _fit(source, flags).complete(source.A)
    write_completed(filled, source, output, flags["wide"])


@click.command()
@click.argument("data")
@options.output_options
@options.setting_options
@options.data_options
def fit(data: str, **flags: Any) -> None:
    """Fit a model to DATA and save it, for predict and recommend.

    Settings are chosen as in `jaxmc complete`.

    \b
        jaxmc fit ratings.csv --long movieId,userId,rating --side movies.csv -o model.npz
    """
    output = output_path(flags, data, flags["side"], flags["init"])
    if output is not None:
        check_target(output)
    elif sys.stdout.isatty():
        raise click.UsageError("A model is a binary file. Give it a name: -o model.npz")
    model = _fit(_read(data, flags), flags)
    if output is not None:
        model.save(output)
        return
    with tempfile.TemporaryDirectory() as folder:
        model.save(saved := Path(folder, "model.npz"))
        sys.stdout.buffer.write(saved.read_bytes())
    sys.stdout.buffer.flush()


def _read(data: str, flags: Flags) -> Source:
    inputs = data, flags["side"], flags["init"]
    files.protect_inputs(flags["checkpoint"], inputs, "Choose another --checkpoint.")
    if flags["init"] is not None:
        flags["init"] = load_model(flags["init"])
    if flags["dtype"] == "float64":
        options.use_float64()
    return files.read_source(data, flags)


def _fit(source: Source, flags: Flags) -> jaxmc.Model:
    settings = {name: flags[name] for name in SETTINGS if flags[name] is not None}
    if source.Y is None and flags["lam"]:
        raise click.UsageError("--lam weighs side information. Give --side, or leave it out.")
    n, m = source.A.shape
    note(f"Fitting {n:,} rows × {m:,} columns{' with side information' * (source.Y is not None)}.")
    model = jaxmc.fit(source.A, source.Y, progress=options.show_progress(flags), **settings)
    _report(model)
    return model


def _report(model: jaxmc.Model) -> None:
    used = [name for name in _CHOSEN if name != "lam" or model.side is not None]
    note("Settings: " + " ".join(f"{as_flag(name)} {model.settings[name]}" for name in used))
    outcome = "Converged" if model.converged else "Stopped"
    note(f"{outcome} after {model.iterations} iterations, with objective {model.objective:.6g}.")
    if (held := model.validation) is not None:
        note(
            f"Held-out RMSE {held.rmse:.4g} on {held.held_out:,} entries; column means give "
            f"{held.baseline_rmse:.4g}."
        )


def _with_columns_of(model: jaxmc.Model, source: Source) -> Any:
    """A, with its column ids spelled as the model spells them."""
    table, names = source.table, long_columns(source.table)
    if names:
        table = table.copy(deep=False)
        table[names[0]] = match_ids(table[names[0]], source.A.row_labels.ids)
        table[names[1]] = match_ids(table[names[1]], model.col_labels)
        return files.as_observed(table, names)
    if is_frame(table) and has_labels(table.columns):
        return source.A.set_axis(match_ids(table.columns, model.col_labels), axis=1)
    return source.A
