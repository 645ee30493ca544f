"""Bytes in any encoding to UTF-8, and back."""

import codecs
import re
from typing import NamedTuple

from charset_normalizer import from_bytes

from jaxmc.data.messages import Message, Option, warn

_UNICODE = ["ascii", "utf_8", "utf_16", "utf_32", "utf_16_le", "utf_16_be"]
# Not the Korean page or Big5, which Western text such as °C fits too well.
_PAGES = [f"cp{page}" for page in (*range(1250, 1257), 874, 932)] + ["gb18030"]
# In charset-normalizer's measure of mess. Signs can give UTF-8 1.5; UTF-16 read as ASCII has 4.
_READABLE, _POSSIBLE = 0.4, 3.0
_LIKELIEST = dict.fromkeys(["utf_8", "ascii", "utf_32", "utf_16"], _POSSIBLE) | {"cp1252": 0.2}
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": "an old or password-protected Excel file",
    rb"\x89HDF": "an HDF5 file",
    rb"\xfd7zXZ": "an xz archive",
    rb"BZh91AY": "a bzip2 archive",
    rb"%PDF-": "a PDF",
    rb"\x28\xb5\x2f\xfd": "a Zstandard archive",
    rb"ARROW1\0": "an Arrow or Feather file",
    rb"MATLAB 5\.0": "a MATLAB file",
    rb"SQLite format 3": "an SQLite database",
    rb"HEADER RECORD\*": "a SAS transport file",
    rb"RDX[23]\n|X\n\0\0\0": "an R data file",
    rb"\x80[\x04\x05]\x95": "a Python pickle",
    rb"(?i)(?:\s*+%[^\n]*+)*+\s*+@relation\s": "an ARFF file, from Weka or OpenML",
    rb'\s*+(\[\s*+)?\{\s*+"[^"]*+"\s*+:': "JSON",
}


class Encoding(NamedTuple):
    """How a file's text was stored."""

    name: str = "utf-8"
    mark: bytes = b""  # of byte order

    def restored(self, text: bytes) -> bytes:
        try:
            return text if self.name == "utf-8" else text.decode().encode(self.name)
        except UnicodeEncodeError as error:
            raise ValueError(
                f"{self.name}, the file's encoding, has no {error.object[error.start]!r}. Save the "
                "file as UTF-8 first."
            ) from None


def to_utf8(data: bytes, encoding: str | None, source: str) -> tuple[bytes, Encoding]:
    """The text as UTF-8 with no byte-order mark, and how it was stored."""
    for start, kind in _FOREIGN.items():
        if re.match(start, data):
            raise ValueError(f"this is {kind}. Save the table as CSV, xlsx or Parquet.")
    name = codecs.lookup(encoding or _detect(data, source)).name.removesuffix("-sig")
    if name in ("ascii", "utf-8") and data.isascii():
        return data, Encoding()
    if name in ("utf-16", "utf-32"):  # These two would be written in this machine's byte order.
        name += "-be" if data.startswith("\ufeff".encode(f"{name}-be")) else "-le"
    mark = "\ufeff".encode(name, "ignore")
    mark *= data.startswith(mark)
    try:
        text = data[len(mark) :].decode(name)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(
            Message(
                f"line {line} is not valid {name}. Pass the right ",
                Option("encoding"),
                ", or save the file as UTF-8.",
            )
        ) from None
    return data[len(mark) :] if name == "utf-8" else text.encode(), Encoding(name, mark)


def _detect(data: bytes, source: str) -> str:
    """A table has few words to judge by, so of the encodings that fit it, the commonest wins."""
    found = from_bytes(data, threshold=_POSSIBLE, cp_isolation=_UNICODE + _PAGES)
    mess = {name: match.chaos for match in found for name in match.could_be_from_charset}
    pages = [name for name in mess if name in _PAGES]
    limits = [*_LIKELIEST.items(), *((name, _READABLE) for name in (*pages, *mess))]
    name = next((name for name, most in limits if name in mess and mess[name] <= most), None)
    if name is None:
        raise ValueError(
            Message(
                "this is not text. Pass ",
                Option("encoding"),
                ", or save the table as CSV in UTF-8.",
            )
        )
    if name in _PAGES:
        guess = f"{source}: the file was read as {name}."
        warn(Message(guess, " If letters look wrong, pass ", Option("encoding"), "."))
    return name
