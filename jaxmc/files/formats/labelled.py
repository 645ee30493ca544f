"""Stata and SPSS files, with their labels and their codes for a gap, through pyreadstat."""

import datetime as dt
import re
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from types import ModuleType
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api.types import infer_dtype

from jaxmc.data.extras import require
from jaxmc.data.types import DataFrame, Series
from jaxmc.files.document import Document, Edits, Levels
from jaxmc.files.formats.parquet import plain
from jaxmc.files.grid import Grid
from jaxmc.files.limits import check_cells, check_columns
from jaxmc.files.options import ReadOptions
from jaxmc.files.values import exact_value, of_one_type

_DAY = 86_400  # seconds
_LONGEST_NAME = 32
_STARTS = {".dta": rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01\x00", ".sav": rb"\$FL[23]@"}


def kind_of(data: bytes) -> str | None:
    return next((kind for kind, start in _STARTS.items() if re.match(start, data)), None)


@contextmanager
def _library(kind: str) -> Iterator[tuple[ModuleType, Path]]:
    """pyreadstat, and a file for it to read or write."""
    library = require("pyreadstat", "pyreadstat")
    with tempfile.TemporaryDirectory() as folder:
        try:
            yield library, Path(folder, f"table{kind}")
        except (library.ReadstatError, library.PyreadstatError) as error:
            name = "Stata" if kind == ".dta" else "SPSS"
            raise ValueError(f"this is no valid {name} table: {error}.") from None


@dataclass
class Labelled(Document):
    kind: str
    raw: DataFrame  # with dates as numbers, and the codes for a gap
    values: DataFrame  # with dates as dates, and NaN for those codes
    about: Any
    is_padded = False

    def levels(self, col: int) -> Levels | None:
        name = self.raw.columns[col]
        measure = self.about.variable_measure.get(name)
        names = dict(self.about.variable_value_labels.get(name, {}))
        names = {code: names[code] for code in sorted(set(names) & set(self.values[name]))}
        return Levels(names, measure == "ordinal") if names else None

    def labels(self, cols: Iterable[int]) -> dict[str, Any]:
        names = set(self.raw.columns[list(cols)])
        titles, values = self.about.column_names_to_labels, self.about.variable_value_labels
        return {
            "column_labels": {x: title for x, title in titles.items() if x in names and title},
            "value_labels": {x: labels for x, labels in values.items() if x in names},
        }

    def stored(self, col: int) -> Series:
        return self.values.iloc[:, col]

    def is_kept(self, suffix: str, source: str, edits: Edits) -> bool:
        return suffix == self.kind

    def write(self, file: BinaryIO, edits: Edits) -> None:
        frame, about = self.raw.copy(), self.about
        for col, fills in edits.fills.items():
            frame.isetitem(col, fills.into(frame.iloc[:, col]).infer_objects())
        frame = frame.drop(columns=frame.columns[edits.dropped])
        for j, name in enumerate(frame):  # pyreadstat gives Stata's integers with gaps as objects.
            if (
                re.match("int", about.readstat_variable_types[name])
                and frame[name].dtype.kind in "if"
            ):
                frame.isetitem(j, frame[name].round().astype("Int32"))
        names = valid_names([*frame, *edits.marks.values()])[frame.shape[1] :]
        for col, name in zip(edits.marks, names, strict=True):
            frame[name] = edits.fills[col].mask(len(frame))
        settings = {
            "file_label": about.file_label or "",
            "column_labels": about.column_names_to_labels,
            "variable_value_labels": about.variable_value_labels,
            "variable_format": {x: f for x, f in about.original_variable_types.items() if f},
        }
        if self.kind == ".dta":
            settings["missing_user_values"] = about.missing_user_values
            for name, labels in about.variable_value_labels.items():
                letters = {code for code in labels if isinstance(code, str)}
                letters.update(about.missing_user_values.get(name, ()))
                settings["missing_user_values"] |= {name: sorted(letters)} if letters else {}
        else:
            settings |= {
                "note": about.notes or None,
                "missing_ranges": about.missing_ranges,
                "variable_measure": about.variable_measure,
                "variable_display_width": about.variable_display_width,
            }
        _save(frame, file, self.kind, settings)


def read_labelled(data: bytes, kind: str, options: ReadOptions) -> Grid:
    with _library(kind) as (library, path):
        path.write_bytes(data)
        read = getattr(library, f"read_{kind[1:]}")
        about = read(path, metadataonly=True, encoding=options.encoding)[1]
        check_columns(about.number_columns)
        check_cells((about.number_rows or 0, about.number_columns))
        values = read(path, encoding=options.encoding)[0]
        as_stored = {"user_missing": True, "disable_datetime_conversion": True}
        raw, about = read(path, encoding=options.encoding, **as_stored)
    for j, (name, column) in enumerate(values.items()):
        if about.readstat_variable_types[name] == "float" and column.dtype.kind == "f":
            values.isetitem(j, column.to_numpy(np.float32).astype(str).astype(float))  # 0.1 is 0.1.
        elif infer_dtype(column) == "time":  # pyreadstat leaves out the days.
            seconds = pd.to_numeric(raw[name].where(column.notna()))
            if kind == ".sav" and not seconds.dropna().between(0, _DAY, "left").all():
                values.isetitem(j, pd.to_timedelta(seconds, "s"))
    columns = [plain(pa.table({"": pa.array(x, from_pandas=True)})[0]) for _, x in values.items()]
    return Grid(columns, Labelled(kind, raw, values, about), range(len(values)), list(values))


def save_labelled(frame: DataFrame, file: BinaryIO, kind: str) -> None:
    """A frame of numbers, dates and text. A categorical dtype becomes codes with labels, and a
    name that had to change becomes its column's label.
    """
    titles, given = frame.attrs.get("column_labels", {}), frame.attrs.get("value_labels", {})
    names = list(zip(valid_names(frame.columns), frame.columns, strict=True))
    titles = {new: titles.get(old) or (str(old) if new != old else None) for new, old in names}
    labels = {new: given[old] for new, old in names if old in given}
    frame = frame.set_axis([new for new, _ in names], axis=1)
    for j, (name, column) in enumerate(frame.items()):
        if isinstance(column.dtype, pd.CategoricalDtype):
            codes = {label: code for code, label in labels.get(name, {}).items()}
            if not codes.keys() >= set(column.cat.categories):
                codes = {level: code for code, level in enumerate(column.cat.categories, 1)}
                labels[name] = {code: str(level) for level, code in codes.items()}
            frame.isetitem(j, column.astype(object).map(codes).infer_objects())
        elif not (isinstance(column.dtype, np.dtype) and column.dtype.kind == "f"):
            values = (None if pd.isna(x) is True else exact_value(x) for x in column)
            values = (str(x) if isinstance(x, dt.timedelta) else x for x in values)
            column = of_one_type(pd.Series(list(values), frame.index, object))
            frame.isetitem(j, column.infer_objects())
    labels = {
        name: _fitting(own, frame[name], kind) for name, own in labels.items() if name in frame
    }
    _save(frame, file, kind, {"column_labels": titles, "variable_value_labels": labels})


def valid_names(names: Iterable[object]) -> list[str]:
    """Distinct, and of few enough letters, digits and underscores, with a letter first."""
    found: dict[str, str] = {}
    for name in map(str, names):
        stem = re.sub(r"^(?![^\W\d_])", "v", re.sub(r"\W", "_", name))
        endings = (str(number or "") for number in count())
        options = (stem[: _LONGEST_NAME - len(ending)] + ending for ending in endings)
        new = next(option for option in options if option.lower() not in found)
        found[new.lower()] = new
    return list(found.values())


def _fitting(labels: dict[Any, str], column: Series, kind: str) -> dict[Any, str]:
    """Those of codes that the column can hold. Stata labels only whole numbers."""
    if any(isinstance(cell, str) for cell in column):
        return {x: text for x, text in labels.items() if isinstance(x, str) and kind == ".sav"}
    numbers = {x: text for x, text in labels.items() if not isinstance(x, str)}
    whole = {int(x): text for x, text in numbers.items() if x % 1 == 0}
    return numbers | whole if kind == ".sav" and len(whole) < len(numbers) else whole


def _save(frame: DataFrame, file: BinaryIO, kind: str, settings: dict[str, Any]) -> None:
    with _library(kind) as (library, path):
        getattr(library, f"write_{kind[1:]}")(frame, str(path), **settings)
        file.write(path.read_bytes())
