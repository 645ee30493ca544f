"""What messages call the side information that is being read: Y, or `col_side`."""

from contextvars import ContextVar
from typing import NamedTuple

from jaxmc.data.messages import Message, Option, Wording


class SideNames(NamedTuple):
    argument: str
    axis: str
    """The lines of A that it describes."""
    flag: str
    orientation: str
    """What to say when its rows do not fit those lines."""


OF_ROWS = SideNames(
    "Y",
    "row",
    "side",
    Message(
        "Side information describes the rows of A; if yours describes the columns, ",
        Wording(
            "pass A.T", Message("transpose the table, or swap ROW and COL in ", Option("long"))
        ),
        ".",
    ),
)
OF_COLUMNS = SideNames("col_side", "column", "col-side", "It has a row for each column of A.")

side_names = ContextVar("side_names", default=OF_ROWS)


def side_name() -> Message:
    names = side_names.get()
    return Message(names.argument if names is OF_ROWS else Option(names.argument))
