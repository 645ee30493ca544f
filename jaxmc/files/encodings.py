"""Bytes in any encoding to UTF-8."""

import codecs
import re

from jaxmc.data.messages import warn

_MARKS = {  # UTF-32 comes first: its little-endian mark starts with that of UTF-16.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file",
    b"\x89HDF": "an HDF5 file",
    b"\xfd7zXZ": "an xz archive",
    b"BZh91AY": "a bzip2 archive",
    b"%PDF-": "a PDF",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
    b"ARROW1\0": "an Arrow or Feather file",
    b"MATLAB 5.0": "a MATLAB file",
    b"SQLite format 3": "an SQLite database",
    b"$FL2@": "an SPSS file",
    b"<stata_dta>": "a Stata file",
    b"HEADER RECORD*": "a SAS transport file",
    b"RDX2\n": "an R data file",
    b"RDX3\n": "an R data file",
    b"X\n\0\0\0": "an R data file",
    b"\x80\x04\x95": "a Python pickle",
    b"\x80\x05\x95": "a Python pickle",
}
_ARFF = re.compile(rb"(?:\s*+%[^\n]*+)*+\s*+@relation\s", re.I)
_JSON = re.compile(rb'\s*+(\[\s*+)?\{\s*+"[^"]*+"\s*+:')


def to_utf8(data: bytes, encoding: str | None, source: str) -> bytes:
    """Return the text as UTF-8, with no byte-order mark and no lone carriage return as line end."""
    for magic, kind in _FOREIGN.items():
        if data.startswith(magic):
            raise ValueError(f"this is {kind}. Save the table as CSV, xlsx or Parquet.")
    encoding = _marked_encoding(data) or encoding
    if encoding or not data.isascii():
        data = _decode(data, encoding, source).lstrip("\ufeff").encode()
    if b"\n" not in data:
        data = data.replace(b"\r", b"\n")
    if _ARFF.match(data):
        raise ValueError(
            "this is an ARFF file, from Weka or OpenML. Save the table as CSV: the lines below "
            "@data, under a line with the name of each @attribute."
        )
    if _JSON.match(data):
        raise ValueError("this is JSON. Save the table as CSV, xlsx or Parquet.")
    return data.replace(b"\0", b"").removesuffix(b"\x1a")


def line_at(data: bytes, offset: int) -> int:
    """The number of the line that holds a byte."""
    return data.count(b"\n", 0, offset) + 1


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # UTF-16 without a mark: digits and delimiters leave a zero in every other byte.
    even, odd = data[0:2000:2].count(0), data[1:2000:2].count(0)
    if max(even, odd) > max(len(data[:2000]) / 4, 10 * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode(data: bytes, encoding: str | None, source: str) -> str:
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        where = f"line {line_at(data, error.start)} is not valid {encoding or 'UTF-8'}"
    if encoding:
        raise ValueError(f"{where}. Pass the right encoding, or save the file again as UTF-8.")
    if re.search(rb"[\x01-\x08]", data[:2000]):
        raise ValueError("this is not a text file. Save the table as CSV, xlsx or Parquet.")
    if _is_mostly_utf8(data):
        raise ValueError(f"{where}, though other text is. Retype that line, or pass encoding.")
    if not _is_western(data):
        raise ValueError(
            f"{where}, and the file does not say which code page it uses. Pass encoding (perhaps "
            f"{_likely_encodings(data)}), or save the file again as UTF-8."
        )
    warn(
        f"{source}: {where}, so the file was read as cp1252 (Western European). "
        "If letters look wrong, pass encoding."
    )
    return data.decode("cp1252")


def _is_mostly_utf8(data: bytes) -> bool:
    letters = re.findall(r"[^\x00-\x7f]", data.decode(errors="replace"))
    return 2 * letters.count("\ufffd") <= len(letters)


def _is_western(data: bytes) -> bool:
    """Accents stand alone or in pairs among ASCII letters; other scripts fill whole words."""
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", data)]
    undefined = re.search(rb"[\x81\x8d\x8f\x90\x9d]", data)
    return not undefined and sum(run for run in runs if run > 2) <= 0.1 * sum(runs)


def _likely_encodings(data: bytes) -> str:
    from charset_normalizer import from_bytes

    pages = ["cp1250", "cp1251", "cp1252", "cp1253", "cp1254", "cp1255", "cp1256", "cp874"]
    pages += ["cp932", "cp949", "cp950", "gb18030"]
    lines = b"\n".join([line for line in data.splitlines() if not line.isascii()][:500])
    likely = [match.encoding for match in from_bytes(lines, cp_isolation=pages)]
    return " or ".join(map(repr, likely[:3] or ["cp1251", "gb18030", "cp932"]))
