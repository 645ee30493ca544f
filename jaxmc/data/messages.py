"""Messages that hold their remedies as data, and warnings that point at the caller's line."""

import os
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TypeAlias

_PACKAGE = str(Path(__file__).parents[1]) + os.sep
# Modules that stand between the caller and us: decorators, and scikit-learn's own methods.
_GO_BETWEENS = ("contextlib", "functools", "sklearn", "joblib")


@dataclass(frozen=True)
class Option:
    """An argument by its Python name, alone or with the value to pass."""

    name: str
    value: Any = None

    def __str__(self) -> str:
        if self.value is None:
            return self.name
        is_word = isinstance(self.value, str) and self.value.isidentifier()
        return f'{self.name}="{self.value}"' if is_word else f"{self.name}={self.value!r}"


@dataclass(frozen=True)
class Wording:
    """Advice that differs between Python and the command line. By default the command has none."""

    python: str
    command: "Part" = ""

    def __str__(self) -> str:
        return self.python


@dataclass(frozen=True)
class SideColumn:
    """A column of side information, which a file with no header has at another position."""

    name: str
    prefix: str = "side-"
    """How the flags of that file start."""

    def __str__(self) -> str:
        return repr(self.name)


Part: TypeAlias = str | Option | Wording | SideColumn


class Message(str):
    """The Python wording of an error or a warning, with the `parts` that the command words anew.

    A part may be a message, or an error that holds one. An f-string or `+` keeps only the text.
    """

    parts: tuple[Part, ...]

    def __new__(cls, *parts: Part | BaseException) -> Self:
        flat = tuple(leaf for part in parts for leaf in _leaves(part))
        message = super().__new__(cls, "".join(map(str, flat)))
        message.parts = flat
        return message


def _leaves(part: Part | BaseException) -> tuple[Part, ...]:
    if isinstance(part, BaseException):
        part = part.args[0] if holds_message(part) else str(part)
    return part.parts if isinstance(part, Message) else (part,)


def holds_message(error: BaseException) -> bool:
    return len(error.args) == 1 and isinstance(error.args[0], Message)


class ConvergenceWarning(UserWarning):
    """A fit reached `max_iter` before `tol`, or a sampler's chains disagree."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__", "").partition(".")[0] in _GO_BETWEENS
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
