"""What goes to stderr, with the library's Python spelling of options turned into flags."""

import ast
import re
import shlex
import sys
from contextlib import suppress

import click
from tqdm import tqdm

_READER = "header|index|columns|drop|categories|skip|sheet|encoding|delimiter|decimal"
_SETTINGS = "rank|lam|gamma|method|offsets|standardize|shrinkage|tol|init|seed|dtype|unknown"
_SETTINGS += "|trials|unobserved|draws|chains|kinds|bounds"
_PHRASES = {
    'duplicates="mean", "sum" or "last"': "--duplicates mean, sum or last",
    "give it a categorical dtype": "name it in --side-categories",
    ", or give the column a datetime dtype": "",
    ", or use a categorical dtype": "",
    "pass A.T": "transpose the table, or swap ROW and COL in --long",
    "pass Y=None": "leave out --side",
    "Y_new was given": "--side was given",
    "method must be one of": "each of --methods must be one of",
    "init=model": "--init and a saved model",
    ", or pass an array to silence this": "",
    "Side information Y": "Side information (--side)",
    ", or replace it with NaN": "",
    "or use jaxmc.complete.": "or use `jaxmc complete` with no fitting flag.",
    "leave lam out": "leave --lam out",
    "leave col_lam out": "leave --col-lam out",
    "break NonNegative": "break --non-negative",
    "support constraints": "support --non-negative",
    "groups and time both": "--groups and --time both",
    "groups and time are for": "--groups and --time are for",
    "censored=True": "--censored",
    "cold_rows=True": "--cold-rows",
    "make it a gap (NaN, or list it in missing_values)": "list it in --na",
    ", or float64": ", or --dtype float64",
}
_CALLS = (
    (r"\w+=\S+ \((--[^)]*)\)", r"\1"),  # A message that gives both spellings.
    (r"missing_values=\[(.*?)\]", r"--na \1"),
    (r"\b(in|to) missing_values\b", r"\1 --na"),
    (r"kinds=\{'?(.*?)'?: \[lowest, \.\.\., highest\]\}", r"--kinds '\1=lowest<...<highest'"),
    (r"kinds=\{'?(.*?)'?: '(\w+)'\}", r"--kinds '\1=\2'"),
    (r"censored=\{'?(.*?)'?: \(low, high\)\}", r"--censored '\1=LOW:HIGH'"),
    (r"censored=\[(.*?)\]", r"--censored \1"),
    (r"^(kinds|bounds|censored|groups|time)(?= (?:makes|names)\b)|(?<= in )(kinds)\b", r"--\1\2"),
    (r"jaxmc.Observed.from_long\(A, row='(.*?)', col='(.*?)', value='(.*?)'\)", r"--long \1,\2,\3"),
)


def reader_flags(message: str, prefix: str = "") -> str:
    """A message of `jaxmc.read`, for the file whose flags start with `prefix`."""
    flag = f"--{prefix}"
    message = _code_flags(message, flag)
    for pattern, replacement in (
        (r"\b(header|index)=False", rf"--no-{prefix}\1"),
        (r"\bheader=True", f"{flag}header"),
        (r"\bindex=True", f"{flag}index 1"),
        (r"\blong=\(row, col, value\)", "--long ROW,COL,VALUE"),
        (r"\b(?<!-)missing_values\b", f"{flag}na"),
        (r"\bside=True", "--side-columns"),
        (r"leave out side, index, columns and drop", "leave out --index, --columns and --drop"),
        (
            r"Check delimiter, index, columns and drop",
            f"Check {flag}delimiter, {flag}index, {flag}columns and {flag}drop",
        ),
        (rf"\b({_READER})=(?=['\"\d])", rf"{flag}\1 "),
        (rf"\b([Pp]ass(?: the right)?|name it in|, or) ({_READER})\b", rf"\1 {flag}\2"),
        (rf"\bthe ({_READER}) option\b", rf"{flag}\1"),
        (rf"(^|: )({_READER}|long)(?= (?:is|has|names|asks)\b|=)", rf"\1{flag}\2"),
    ):
        message = re.sub(pattern, replacement, message)
    return message


def _code_flags(message: str, start: str) -> str:
    """missing_values={'a': [-9], 'b': []} as --na a=-9 --na b=, quoted for a shell."""

    def flags(found: re.Match[str]) -> str:
        parts = []
        for name, codes in ast.literal_eval(found[1]).items():
            columns = "" if name is None else f'"{name}"=' if "," in str(name) else f"{name}="
            parts.append(f"{start}na {shlex.quote(columns + ','.join(map(str, codes)))}")
        return " ".join(parts)

    with suppress(SyntaxError, ValueError):
        return re.sub(r"missing_values=(\{.*?\]\})", flags, message)
    return message


def setting_flags(message: str) -> str:
    """A message of the library's other calls."""
    message = _code_flags(message, "--")
    for phrase, replacement in _PHRASES.items():
        message = message.replace(phrase, replacement)
    for pattern, replacement in _CALLS:
        message = re.sub(pattern, replacement, message)
    message = re.sub(rf'\b({_SETTINGS})=(?:"(\w+)"|(?=\d))', r"--\1 \2", message)
    message = re.sub(rf"^({_SETTINGS})(?= (?:is|must)\b)", r"--\1", message)
    return re.sub(
        r"\b(max_iter|min_entries|held_out|col_side|col_lam)\b", lambda m: as_flag(m[0]), message
    )


def as_flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def describe_error(error: Exception) -> str:
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "there is not enough memory. Try a lower --rank, or a part of the data."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    return _one_line(error)


def show_warning(message: Warning | str, *_: object, **__: object) -> None:
    tqdm.write(f"Warning: {_one_line(message)}", file=sys.stderr)


def note(message: str) -> None:
    """Tell the user how the work is going, unless the command has --quiet."""
    if not click.get_current_context().meta.get("quiet"):
        click.echo(message, err=True)


def _one_line(message: object) -> str:
    text = setting_flags(" ".join(str(message).splitlines()))
    context = click.get_current_context(silent=True)
    return _by_position(text, context.meta.get("side positions") if context else None)


def _by_position(message: str, positions: list[int] | None) -> str:
    """Y counts its own columns from 0, but a file with no header has them elsewhere, from 1."""
    if not positions or not re.search(r"\bY\b", message):
        return message
    places = {str(j): position for j, position in enumerate(positions)}
    return re.sub(r"'(\d+)'(?= of Y)", lambda found: str(places.get(found[1], found[0])), message)
