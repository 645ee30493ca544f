"""What goes to stderr, with the options in the library's messages worded as flags."""

import shlex
import sys
from collections.abc import Mapping
from typing import Any

import click
from jax.errors import JaxRuntimeError
from tqdm import tqdm

from jaxmc.data.messages import Message, Option, Part, SideColumn, Wording, holds_message

# For a command that has no flag of the option's own name.
_ALIASES = {
    "missing_values": "na",
    "categories": "side_categories",
    "method": "methods",
    "rank": "ranks",
}
_SEPARATORS = {"kinds": "<", "bounds": ":", "censored": ":"}  # within one column's value


class WordedCommand(click.Command):
    """Words an error while it is still known which flags the command has."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except Exception as error:
            if holds_message(error):
                error.args = (worded(error),)
            raise


def worded(message: Part | BaseException, prefix: str = "") -> str:
    """A message for the running command, about the file whose flags start with `prefix`."""
    if click.get_current_context(silent=True) is None:  # A warning from another thread.
        return str(message)
    return "".join(_word(part, prefix) for part in Message(message).parts)


def _word(part: Part, prefix: str) -> str:
    if isinstance(part, Option):
        return _flags(part, prefix)
    if isinstance(part, Wording):
        return worded(part.command, prefix)
    if isinstance(part, SideColumn):
        return str(_positions(part.prefix).get(part.name, part))
    return part


def _flags(option: Option, prefix: str) -> str:
    """What to type for an option, or its Python wording if the command has no flag for it."""
    name, value = option.name, option.value
    params = click.get_current_context().command.params
    known = {flag for param in params for flag in (*param.opts, *param.secondary_opts)}
    start = "no-" * (value is False) + prefix
    names = (as_flag(start + own) for own in (name, _ALIASES.get(name, name)))
    if (flag := next((flag for flag in names if flag in known), None)) is None:
        return str(option)
    if value is None or isinstance(value, bool):
        return f"{flag} 1" if name == "index" and value else flag
    if isinstance(value, Mapping):
        texts = [_for_column(*item, _SEPARATORS.get(name, ","), prefix) for item in value.items()]
    elif isinstance(value, list | tuple):
        texts = [_listed(value)]
    elif isinstance(value, str) and not value.isidentifier():
        texts = [value]
    else:
        return f"{flag} {value}"
    return " ".join(f"{flag} {_quoted(text)}" for text in texts)


def _for_column(column: object, value: object, separator: str, prefix: str) -> str:
    text = _listed(value, separator) if isinstance(value, list | tuple) else str(value)
    if column is None:
        return text
    return f"{_listed([_positions(prefix).get(str(column), column)])}={text}"


def _listed(items: list[Any] | tuple[Any, ...], separator: str = ",") -> str:
    """Quoted as in CSV, which is how the flags read a list."""
    texts = ("" if item is None else str(item) for item in items)
    return separator.join(
        '"' + text.replace('"', '""') + '"' if "," in text or '"' in text else text
        for text in texts
    )


def _quoted(text: str) -> str:
    """Even where a shell needs no quotes, they set a value off from the sentence's punctuation."""
    quoted = shlex.quote(text)
    return f"'{text}'" if quoted == text else quoted


def note_positions(prefix: str, positions: list[int]) -> None:
    """The library counts columns from 0, but a file with no header has them elsewhere, from 1."""
    _positions(prefix).update({str(j): position for j, position in enumerate(positions)})


def _positions(prefix: str) -> dict[str, int]:
    return click.get_current_context().meta.setdefault(f"{prefix}positions", {})


def as_flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def describe_error(error: Exception) -> str:
    # XLA's errors have one type, and their status only as text.
    is_exhausted = isinstance(error, JaxRuntimeError) and "RESOURCE_EXHAUSTED" in str(error)
    if is_exhausted or isinstance(error, MemoryError):
        return "there is not enough memory. Try a lower rank, or a part of the data."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    return _one_line(str(error))


def show_warning(message: Warning | str, *_: object, **__: object) -> None:
    tqdm.write(f"Warning: {_one_line(worded(message))}", file=sys.stderr)


def note(message: str) -> None:
    """Tell the user how the work is going, unless the command has --quiet."""
    if not click.get_current_context().meta.get("quiet"):
        click.echo(message, err=True)


def _one_line(text: str) -> str:
    return " ".join(text.splitlines())
