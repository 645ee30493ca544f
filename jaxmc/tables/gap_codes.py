"""The words and codes that mark a table's gaps, found by the rule in `gap_words`.

Nothing is ambiguous in a column that `missing_values` names: what it does not list is a value. A
level that `kinds` lists, or a word of a categorical dtype, is never a gap.
"""

from collections.abc import Collection, Mapping

from numpy.typing import NDArray

from jaxmc.data.columns.cells import Cells
from jaxmc.data.columns.gap_words import (
    GAPS,
    ambiguity_error,
    among_text,
    far_codes,
    new_codes,
    word_key,
)
from jaxmc.data.columns.kinds import NUMERIC, Column
from jaxmc.data.types import Id, Matrix
from jaxmc.tables.declared_kinds import Kind
from jaxmc.tables.schema import TableSchema
from jaxmc.tables.series import TableSeries

Doubts = dict[int, list[Id]]


def with_gap_words(
    source: TableSeries, cells: dict[int, Cells], kinds: Mapping[int, Kind | None]
) -> tuple[dict[int, Cells], Doubts]:
    """The columns with their words for a gap among their codes, and the words that could be either.

    The columns of numbers come first, since they show how the table spells a gap.
    """
    usual = set(getattr(source.data, "attrs", {}).get("gap words", ()))  # as a file had them
    if not usual and any(own.gaps.any() for own in cells.values()):
        usual.add("")
    found, doubts = {}, {}
    for j, own in cells.items():
        listed = _listed(kinds[j])
        if kinds[j] in NUMERIC or own.holds_amounts:
            words = [x for x in own.words if word_key(x) in GAPS and x not in listed]
            found[j], usual = own.without(words), usual | set(map(word_key, words))
            doubts[j] = found[j].nothings if kinds[j] in (None, *NUMERIC) else []
    for j in cells.keys() - found.keys():
        own, listed = cells[j], _listed(kinds[j])
        words = [] if own.declared else [*own.words, *listed]
        gaps, unsure = ([x for x in part if x not in listed] for part in among_text(words, usual))
        found[j], doubts[j] = own.without(gaps), unsure
    return {j: found[j] for j in cells}, doubts


def _listed(kind: Kind | None) -> tuple[Id, ...]:
    return kind if isinstance(kind, tuple) else ()


def known_cells(
    source: TableSeries, schema: TableSchema
) -> tuple[dict[int, Cells], dict[int, int]]:
    """The columns that `schema` reads, and where each stands in this table."""
    places = source.locate(schema)
    cells = {j: Cells(source.series(at), schema.missing_values[j]) for j, at in places.items()}
    kinds = {j: schema.columns[j].levels or schema.columns[j].kind for j in places}
    cells, doubts = with_gap_words(source, cells, kinds)
    refuse_doubts(schema.columns, doubts, schema.settled)
    return cells, places


def code_doubts(cells: Cells, kind: Kind | None) -> list[Id]:
    """Numbers such as -999 that are far from the rest, unless `kinds` lists them."""
    return [] if isinstance(kind, tuple) else [*far_codes(cells.numbers)]


def refuse_codes(matrix: Matrix, settled: Collection[Id]) -> None:
    """For a frame or an array of numbers. `settled` has names."""
    source = TableSeries(matrix)
    columns = (j for j, name in enumerate(source.names) if name not in settled)
    found = {source.names[j]: far_codes(Cells(source.series(j)).numbers) for j in columns}
    if found := {name: codes for name, codes in found.items() if codes}:
        raise ambiguity_error(found)


def refuse_new_codes(table: Matrix, schema: TableSchema, centres: NDArray, scales: NDArray) -> None:
    """For new rows, given the mean and the standard deviation of each modelled column."""
    cells, units = known_cells(TableSeries(table), schema)[0], zip(centres, scales, strict=True)
    doubts: Doubts = {
        j: [*new_codes(cells[j].numbers, *own)]
        for j, own in zip(schema.positions, units, strict=True)
        if schema.columns[j].kind in NUMERIC
    }
    refuse_doubts(schema.columns, doubts, schema.settled)


def refuse_doubts(columns: Collection[Column], doubts: Doubts, settled: Collection[int]) -> None:
    """A column that passes through is not in doubt, nor one that `missing_values` names."""
    found = {
        column.name: doubts[j]
        for j, column in enumerate(columns)
        if doubts.get(j) and column.kind != "skip" and j not in settled
    }
    if found:
        raise ambiguity_error(found)
