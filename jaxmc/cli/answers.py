"""Answers from a saved model or posterior: `predict`, `recommend`, `similar` and `evaluate`."""

import os
from typing import Any

import click
import numpy as np

import jaxmc
from jaxmc.cli import files, options
from jaxmc.cli.files import Result, fitted_columns, headings, load_model, table_path
from jaxmc.cli.help import Command
from jaxmc.cli.messages import note, worded
from jaxmc.cli.options import Flags, reader_arguments
from jaxmc.data.messages import Option
from jaxmc.data.types import Among, DataFrame, Ids, Index
from jaxmc.files import check_writable, match_ids, write
from jaxmc.files.options import as_columns
from jaxmc.files.spelling import clean_label
from jaxmc.observed import Input

_n_option = click.option(
    "-n", "--n", type=click.IntRange(1), default=10, help="How many. [default: 10]"
)
_query_options = options.together(
    click.option(
        "--rows", metavar="IDS", multiple=True, help="Make a list for each of these rows."
    ),
    click.option("--cols", metavar="IDS", multiple=True, help="Or for each of these columns."),
    click.option("--all-cols", is_flag=True, help="Or for every column."),
    _n_option,
)
_among_option = click.option(
    "--among",
    metavar="IDS|FILE",
    multiple=True,
    help="Rank only these: a list, or a file with an id, or a pair of ids, on each line.",
)
_unknown_option = click.option(
    "--unknown",
    type=click.Choice(["error", "offsets"]),
    default="error",
    show_default=True,
    help="For an id that the model has not seen: stop, or go by the offsets alone.",
)


@click.command(cls=Command)
@click.argument("model")
@click.argument("pairs")
@options.output_options
@_unknown_option
@click.option(
    "--interval",
    metavar="[LEVEL]",
    type=options.LEVEL,
    is_flag=False,
    flag_value=0.9,
    help="For a posterior, add the columns low and high. [default level: 0.9]",
)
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
    output = table_path(flags, model, pairs)
    fitted = load_model(model)
    if flags["interval"] and isinstance(fitted, jaxmc.Model):
        raise ValueError(f"--interval needs a posterior, and {model} is a fit. Use `jaxmc sample`.")
    table = _read_pairs(pairs, fitted, reader_arguments(flags))
    check_writable(output, (len(table), table.shape[1] + 3))
    ids = files.with_known_ids(fitted, table)
    cells = ids.iloc[:, 0], ids.iloc[:, 1]
    answers = {"prediction": np.asarray(fitted.predict(*cells, unknown=flags["unknown"]))}
    if flags["interval"] and not isinstance(fitted, jaxmc.Model):
        ends = fitted.interval(*cells, flags["interval"], unknown=flags["unknown"])
        answers["low"], answers["high"] = map(np.asarray, ends)
    if table.shape[1] == 3 and answers["prediction"].dtype.kind in "fiu":
        _score(table.iloc[:, 2].to_numpy(), answers)
    table.columns = headings(table.columns)
    for name, values in answers.items():
        table.insert(table.shape[1], name + "_" * (name in table), values)
    write(table, output)


def _score(truth: np.ndarray, answers: dict[str, np.ndarray]) -> None:
    if not (known := ~np.isnan(truth)).any():
        return
    errors = (truth - answers["prediction"])[known]
    note(f"RMSE {np.sqrt(np.mean(errors**2)):.4g} on {len(errors):,} entries.")
    if "low" in answers:
        inside = (answers["low"] <= truth) & (truth <= answers["high"])
        note(f"The intervals cover {inside[known].mean():.1%} of them.")


@click.command(cls=Command)
@click.argument("model")
@options.output_options
@_query_options
@_among_option
@_unknown_option
@click.option("--exclude", metavar="FILE", help="Entries to leave out, such as the ratings.")
@click.option("--long", metavar="ROW,COL", help="The id columns of --exclude. [default: as fitted]")
@options.reader_options()
def recommend(model: str, **flags: Any) -> None:
    """List the best columns for every row, or for the given rows or columns.

    \b
        jaxmc recommend model.npz --cols 1,2 --exclude ratings.csv
    """
    _check_queries(flags)
    if not (flags["exclude"] or flags["among"]) and (given := reader_arguments(flags)):
        flag = worded(Option(min(given)))
        raise click.UsageError(f"{flag} describes the --exclude file, but there is none.")
    output = table_path(flags, model, flags["exclude"], *flags["among"])
    fitted = load_model(model)
    rows, cols = _queries(fitted, flags)
    among = _candidates(fitted, flags, of_rows=cols is not None)
    if isinstance(among, dict):  # The file's pairs also say whom to rank for.
        rows = list(among) if rows is None and cols is None else rows
        cols = list(among) if flags["all_cols"] else cols
    exclude = _exclusions(fitted, flags)
    best = fitted.top_n(rows, cols, flags["n"], exclude, unknown=flags["unknown"], among=among)
    row, col = _headings(fitted)
    write(best.to_frame((row, col) if cols is None else (col, row)), output)


@click.command(cls=Command)
@click.argument("model")
@options.output_options
@_query_options
@click.option("--among", metavar="IDS|FILE", multiple=True, help="Consider only these.")
def similar(model: str, **flags: Any) -> None:
    """List the nearest rows for every row, or the nearest to the given rows or columns.

    \b
        jaxmc similar model.npz --rows 1,2 -n 5
    """
    _check_queries(flags)
    output = table_path(flags, model, *flags["among"])
    fitted = load_model(model)
    rows, cols = _queries(fitted, flags)
    among = _candidates(fitted, flags, of_rows=cols is None)
    if isinstance(among, dict):
        raise ValueError("--among takes a file with one id on each line.")
    nearest = fitted.similar(rows, cols, flags["n"], among=among)
    name = _headings(fitted)[cols is not None]
    write(nearest.to_frame((name, "similar" + "_" * (name == "similar"))), output)


@click.command(cls=Command)
@click.argument("model")
@click.argument("held_out")
@options.output_options
@_n_option
@click.option(
    "--by",
    type=click.Choice(["rows", "cols"]),
    default="rows",
    show_default=True,
    help="Rank the columns for each row, or the rows for each column.",
)
@click.option("--exclude", metavar="FILE", help="Entries not to rank, such as those of the fit.")
@options.entry_options
def evaluate(model: str, held_out: str, **flags: Any) -> None:
    """Score a model on the entries in HELD_OUT: RMSE, MAE and, with --exclude, its rankings.

    Both files are read with the fit's --long, or as wide tables, unless flags say otherwise.

    \b
        jaxmc evaluate model.npz test.csv --exclude train.csv --by cols
    """
    import pandas as pd

    output = table_path(flags, model, held_out, flags["exclude"])
    fitted = load_model(model)
    entries = files.read_entries(held_out, fitted, flags).A
    exclude = _exclusions(fitted, flags)
    scores = jaxmc.evaluate(fitted, entries, n=flags["n"], by=flags["by"], exclude=exclude)
    write(pd.DataFrame({"metric": list(scores), "value": list(scores.values())}), output)


def _check_queries(flags: Flags) -> None:
    if sum(bool(flags[name]) for name in ("rows", "cols", "all_cols")) > 1:
        raise click.UsageError("Give only one of --rows, --cols and --all-cols.")


def _queries(model: Result, flags: Flags) -> tuple[Ids, Ids]:
    cols = model.col_labels if flags["all_cols"] else _ids(flags["cols"], model.col_labels)
    return _ids(flags["rows"], model.row_labels), cols


def _headings(model: Result) -> list[str]:
    return headings((model.description.row_labels.name, model.description.col_labels.name))


def _read_pairs(path: str, model: Result, given: Flags) -> DataFrame:
    with files.naming_ids("long" not in given):
        return files.read_file(path, **{"long": fitted_columns(model) or ("1", "2")} | given)[0]


def _exclusions(model: Result, flags: Flags) -> Input | None:
    """Only the pairs matter in a long file, so it may have repeats, and lines with no value."""
    if flags["exclude"] is None:
        return None
    flags = flags | {"duplicates": "last", "long": as_columns(flags["long"])[:2] or None}
    return files.read_entries(flags["exclude"], model, flags, guess_value=False).A


def _candidates(model: Result, flags: Flags, of_rows: bool) -> Among:
    """What --among gives: None, a list of ids or, from a file of pairs, a list for each query."""
    known, given = model.row_labels if of_rows else model.col_labels, flags["among"]
    if len(given) != 1 or not os.path.isfile(os.path.expanduser(given[0])):
        return _ids(given, known)
    as_text = {"side": True, "header": False, "index": False, "categories": "1-"}
    table = files.read_file(given[0], **as_text)[0]
    if table.shape[1] == 1:
        ids = match_ids(table.iloc[:, 0].dropna(), known)
        return ids[0 if ids[:1].isin(known).all() else 1 :].tolist()  # The first may be a header.
    told = {"long": as_columns(flags["long"])[:2]} if flags.get("long") else {}
    pairs = files.with_known_ids(model, _read_pairs(given[0], model, told))
    query, candidate = pairs.columns[:2][:: -1 if of_rows else 1]
    return pairs.groupby(query, sort=False)[candidate].agg(list).to_dict()


def _ids(given: tuple[str, ...], known: np.ndarray) -> Index | None:
    """Ids from lists such as 1,2. An id that holds a comma is taken whole if the model has it."""
    if not given:
        return None
    whole = set(map(str, known))
    lists = ([text] if text in whole else as_columns(text) for text in given)
    return match_ids([clean_label(str(text)) for texts in lists for text in texts], known)
