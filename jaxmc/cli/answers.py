"""`jaxmc predict` and `jaxmc recommend`: answers from a saved model."""

import csv
from typing import Any

import click
import numpy as np

import jaxmc
from jaxmc.cli import options
from jaxmc.cli.files import headings, load_model, long_columns, output_path, with_flags
from jaxmc.cli.messages import note
from jaxmc.cli.options import Flags, reader_arguments
from jaxmc.cli.writing import holds_matrix
from jaxmc.data.files import check_writable, match_ids, write
from jaxmc.data.files.spelling import clean_label
from jaxmc.data.files.writer import has_labels
from jaxmc.data.frames import is_frame

_unknown_option = click.option(
    "--unknown",
    type=click.Choice(["error", "offsets"]),
    default="error",
    show_default=True,
    help="For an id that the model has not seen: stop, or go by the offsets alone.",
)


@click.command()
@click.argument("model")
@click.argument("pairs")
@options.output_options
@_unknown_option
@click.option(
    "--long",
    metavar="ROW,COL[,VALUE]",
    help="The columns of ids, and of true values to score against. [default: as in the fit, or "
    "the first two]",
)
@options.reader_options(without=("index", "no-index", "columns", "drop"))
def predict(model: str, pairs: str, **flags: Any) -> None:
    """Predict the entries listed in PAIRS, one on each line.

    \b
        jaxmc predict model.npz pairs.csv -o predictions.csv
    """
    output = _table_path(flags, model, pairs)
    fitted = load_model(model)
    table = _read_pairs(pairs, flags, _fitted_columns(fitted) or ("1", "2"))
    check_writable(output, (len(table), table.shape[1] + 1))
    ids = _spelled_as_in(fitted, table)
    values = np.asarray(fitted.predict(ids.iloc[:, 0], ids.iloc[:, 1], unknown=flags["unknown"]))
    if table.shape[1] == 3 and len(errors := (table.iloc[:, 2] - values).dropna()):
        note(f"RMSE {np.sqrt(np.mean(errors**2)):.4g} on {len(errors):,} entries.")
    table.columns = headings(table.columns)
    table.insert(table.shape[1], "prediction" + "_" * ("prediction" in table), values)
    write(table, output)


@click.command()
@click.argument("model")
@options.output_options
@click.option("--rows", metavar="IDS", multiple=True, help="Rank the columns for these rows.")
@click.option("--cols", metavar="IDS", multiple=True, help="Rank the rows for these columns.")
@click.option("--all-cols", is_flag=True, help="Rank the rows for every column.")
@click.option("-n", "--n", type=click.IntRange(1), default=10, help="How many. [default: 10]")
@_unknown_option
@click.option("--exclude", metavar="FILE", help="Entries to leave out, such as the ratings.")
@click.option("--long", metavar="ROW,COL", help="The id columns of --exclude. [default: as fitted]")
@options.reader_options()
def recommend(model: str, **flags: Any) -> None:
    """List the best columns for every row, or for the given rows or columns.

    \b
        jaxmc recommend model.npz --cols 1,2 --exclude ratings.csv
    """
    if sum(bool(flags[name]) for name in ("rows", "cols", "all_cols")) > 1:
        raise click.UsageError("Give only one of --rows, --cols and --all-cols.")
    if flags["exclude"] is None and (given := reader_arguments(flags)):
        raise click.UsageError(f"--{min(given)} describes the --exclude file, but there is none.")
    output = _table_path(flags, model, flags["exclude"])
    fitted = load_model(model)
    rows = _ids(flags["rows"], fitted.row_labels)
    cols = fitted.col_labels if flags["all_cols"] else _ids(flags["cols"], fitted.col_labels)
    exclude = flags["exclude"] and _read_exclusions(fitted, flags)
    best = fitted.top_n(rows, cols, flags["n"], exclude, unknown=flags["unknown"])
    row, col = headings(_label_names(fitted))
    write(best.to_frame((row, col) if cols is None else (col, row)), output)


def _table_path(flags: Flags, *inputs: str | None) -> str | None:
    output = output_path(flags, *inputs)
    if holds_matrix(output):
        raise ValueError(f"{output} cannot hold ids. Write .csv, .tsv, .parquet or .xlsx.")
    check_writable(output)
    return output


def _label_names(model: jaxmc.Model) -> tuple[Any, ...]:
    return model.description.row_labels.name, model.description.col_labels.name


def _fitted_columns(model: jaxmc.Model) -> tuple[Any, ...]:
    """The id columns of the long file that the model was fitted to, if it was."""
    return () if None in _label_names(model) else _label_names(model)


def _read_pairs(path: str, flags: Flags, default: tuple[Any, ...]) -> Any:
    given = reader_arguments(flags)
    arguments: Flags = {"long": default} | given
    try:
        with with_flags():
            return jaxmc.read(path, **arguments)
    except ValueError as error:
        if "long" in given or not default or "--long" not in str(error):
            raise
        raise ValueError(f"{error} Name the id columns with --long ROW,COL.") from None


def _spelled_as_in(model: jaxmc.Model, table: Any) -> Any:
    """The id columns of a long table, as the model spells them."""
    ids = table.iloc[:, :2].copy()
    for name, known in zip(list(ids), (model.row_labels, model.col_labels), strict=True):
        ids[name] = match_ids(ids[name], known)
    return ids


def _read_exclusions(model: jaxmc.Model, flags: Flags) -> Any:
    wide = reader_arguments(flags).keys() & {"index", "columns", "drop"}
    table = _read_pairs(flags["exclude"], flags, () if wide else _fitted_columns(model))
    if long_columns(table):
        pairs = _spelled_as_in(model, table).set_axis(["row", "col"], axis=1).drop_duplicates()
        return jaxmc.Observed.from_long(pairs.assign(value=1), row="row", col="col", value="value")
    if is_frame(table):
        for axis, known in enumerate((model.row_labels, model.col_labels)):
            if has_labels(table.axes[axis]):
                table = table.set_axis(match_ids(table.axes[axis], known), axis=axis)
    return table


def _ids(given: tuple[str, ...], known: np.ndarray) -> Any:
    """Ids from lists such as 1,2. An id that holds a comma is taken whole if the model has it."""
    if not given:
        return None
    whole = set(map(str, known))
    lists = ([text] if text in whole else next(csv.reader([text]), [""]) for text in given)
    return match_ids([clean_label(text) for texts in lists for text in texts], known)
