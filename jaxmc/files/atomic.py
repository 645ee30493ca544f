"""Write a file whole or not at all."""

import errno
import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from jaxmc.data.types import StrPath


@contextmanager
def atomic_write(path: StrPath) -> Iterator[BinaryIO]:
    """Give a binary file that replaces `path` only if the block ends without an error.

    A symbolic link is followed, and an existing file keeps its permissions. A target that
    cannot be replaced, such as /dev/stdout or a named pipe, is written directly.
    """
    target = check_target(path)
    try:
        with open(target, "ab") if _is_stream(target) else _replacing(target) as file:
            yield file
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            error.filename = os.fspath(path)
        raise


@contextmanager
def _replacing(target: Path) -> Iterator[BinaryIO]:
    temporary = target.with_name(f".{target.name[:50]}.{secrets.token_hex(6)}.tmp")
    try:
        with open(temporary, "xb") as file:
            if target.exists():
                temporary.chmod(stat.S_IMODE(target.stat().st_mode))
            yield file
            if not file.closed:  # A wrapper such as TextIOWrapper closes what it wraps.
                file.flush()
        with open(temporary, "rb+") as written:
            os.fsync(written.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def check_target(path: StrPath) -> Path:
    """Return the file that writing to `path` would change, or say why it cannot be written."""
    name = os.fspath(path)
    given = Path(os.path.expanduser(name))
    if given.is_dir() or name.endswith(("/", os.sep)):
        raise ValueError(f"Cannot write {name!r}: it is a folder. Give the name of a file.")
    if _is_stream(given):
        return given
    target = Path(os.path.realpath(given))
    if not target.parent.is_dir():
        raise ValueError(
            f"Cannot write {name!r}: the folder {target.parent} does not exist. Create it first."
        )
    for place in (target.parent, target):
        if place.exists() and not os.access(place, os.W_OK):
            raise ValueError(f"Cannot write {name!r}: {place} is read-only. Choose another place.")
    return target


def _is_stream(path: Path) -> bool:
    # /dev/stdout may lead to a regular file, which the shell holds open and must not lose.
    if path.as_posix().startswith(("/dev/stdout", "/dev/stderr", "/dev/fd/", "/proc/self/fd/")):
        return True
    return path.exists() and not path.is_file()
