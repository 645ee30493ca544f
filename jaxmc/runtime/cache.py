"""Keeps compiled programs on disk, under names that can be worked out without tracing.

JAX's own cache is a global setting, and finds a program only after tracing and lowering it.

A name covers jaxmc's source, the libraries' versions, the processor and the device, so unlike
machines can share a folder. A damaged file or a full disk costs only the time to compile.
"""

import dataclasses
import os
import pickle
import platform
import stat
import tempfile
import zlib
from contextlib import suppress
from contextvars import ContextVar
from functools import cache
from hashlib import sha256
from importlib.util import find_spec
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef

from jaxmc.runtime.devices import core_count, cpu_features

MAX_BYTES = 256 << 20
_SUFFIX, _CHECKSUM_BYTES = ".jaxmc", 32


def folder() -> Path | None:
    """The folder, made if need be. None if the cache is off, or if others could plant code."""
    try:
        path = _chosen_folder()
        if path is None:
            return None
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        return path if _is_private(path.stat(), 0o077) else None
    except (OSError, RuntimeError):  # the second is for a user with no home folder
        return None


def path_for(device: Any, *facts: object) -> Path | None:
    """The file for the program that these facts determine, or None if it cannot be kept."""
    if _SOURCE is None or (home := folder()) is None:
        return None
    try:
        text = repr((_SOURCE, _machine(device), _spelled(facts)))
    except TypeError:
        return None
    return home / (sha256(text.encode()).hexdigest()[:40] + _SUFFIX)


def program_name(function: str) -> str:
    """It changes with the source, so that JAX's own cache does not answer for an older release."""
    return f"{function}_{(_SOURCE or '')[:8]}"


def load(path: Path, device: Any) -> Compiled | None:
    """Damaged machine code would crash the process, so nothing is unpacked before its check."""
    with suppress(Exception):
        status = path.stat()
        if not (stat.S_ISREG(status.st_mode) and _is_private(status, 0o022)):
            return None
        content = path.read_bytes()
        checksum, packed = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if checksum == _checksum(path, packed):
            _link_lapack(device)
            stored, inputs, outputs = pickle.loads(zlib.decompress(packed))
            program = deserialize_and_load(
                stored, inputs, outputs, backend=device.client, execution_devices=[device]
            )
            with suppress(OSError):
                os.utime(path)
            return program
    return None


def compile_and_store(lowered: Lowered, options: dict[str, Any], path: Path | None) -> Compiled:
    """Code from JAX's own cache is not stored: it would serialise without its kernels."""
    _from_jax.set(False)
    program = lowered.compile(options)
    if path is not None and not _from_jax.get():
        _store(path, program)
    return program


def _notice_hit(event: str, **_: object) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _from_jax.set(True)


_from_jax: ContextVar[bool] = ContextVar("from_jax")
jax.monitoring.register_event_listener(_notice_hit)


def _store(path: Path, program: Compiled) -> None:
    """A full disk, or a backend that cannot serialise, costs only the next process's time."""
    with suppress(Exception):
        packed = zlib.compress(pickle.dumps(serialize(program)), 1)
        handle, partial = tempfile.mkstemp(_SUFFIX, "partial-", path.parent)
        try:
            with open(handle, "wb") as file:
                file.write(_checksum(path, packed) + packed)
            os.replace(partial, path)
        finally:
            Path(partial).unlink(missing_ok=True)
            _trim(path.parent)


def _chosen_folder() -> Path | None:
    own, shared = os.environ.get("JAXMC_CACHE"), os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if own is not None:
        return Path(own).expanduser() if own else None
    if shared == "" or not jax.config.values["jax_enable_compilation_cache"]:
        return None
    if shared and "://" not in shared:
        return Path(shared, "jaxmc")
    home = os.environ.get("XDG_CACHE_HOME", "")
    return Path(home if os.path.isabs(home) else Path.home() / ".cache", "jaxmc")


def _is_private(status: os.stat_result, forbidden: int) -> bool:
    """Windows has no such modes, and keeps a user's home folder private itself."""
    return os.name == "nt" or (status.st_uid == os.geteuid() and not status.st_mode & forbidden)


def _checksum(path: Path, packed: bytes) -> bytes:
    """It covers the name, so that a sound file in another's place fails too."""
    return sha256(path.name.encode() + packed).digest()


def _trim(home: Path) -> None:
    """Remove the programs that were used longest ago. Other files are not ours to remove."""
    files = []
    for path in home.glob("*" + _SUFFIX):
        with suppress(OSError):  # another process may be trimming too
            status = path.stat()
            files.append((status.st_mtime_ns, status.st_size, path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        total += size
        if total > MAX_BYTES:
            with suppress(OSError):
                path.unlink()


@cache
def _link_lapack(device: Any) -> None:
    """JAX looks LAPACK's routines up while lowering. Loaded code would call null pointers."""
    with jax.default_device(device):
        jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((1, 1), np.float32))


def _spelled(value: object) -> object:
    """Plain data that identifies a value in any process. Others' code has none: a TypeError."""
    if value is None or type(value) in (bool, int, float, str) or isinstance(value, np.generic):
        return value
    if isinstance(value, np.dtype) or any(value is kind for kind in (tuple, list, dict)):
        return str(value)
    if isinstance(value, PyTreeDef):
        return _spelled((value.node_data(), value.children()))
    if value is type(None) or isinstance(value, type | FunctionType):
        name = f"{value.__module__}.{value.__qualname__}"
        is_own = name.startswith("jaxmc.") or value is type(None)
        if is_own and "<" not in name and not getattr(value, "__closure__", None):
            return name
    elif isinstance(value, tuple | list):
        return _spelled(type(value)), [_spelled(item) for item in value]
    elif dataclasses.is_dataclass(value):
        return _spelled((type(value), [getattr(value, f.name) for f in dataclasses.fields(value)]))
    raise TypeError(f"{type(value)} has no name that holds in another process.")


@cache
def _machine(device: Any) -> tuple[str, ...]:
    """The compiler and its target. A home folder may be shared by unlike machines."""
    features = platform.machine() + (cpu_features() or platform.node())
    versions = *(x.__version__ for x in (jax, jaxlib, np)), platform.python_version()
    target = device, device.device_kind, device.client.platform_version, features, core_count()
    flags = (os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS"))
    return tuple(map(str, (*versions, *target, *flags)))


def _source_digest() -> str | None:
    """Of jaxmc, and of the file with optax's version, since importing that takes a while."""
    digest, paths = sha256(), sorted(Path(__file__).parents[1].rglob("*.py"))
    optax = find_spec("optax")
    try:
        for path in paths + ([Path(optax.origin)] if optax and optax.origin else []):
            digest.update(path.read_bytes())
    except OSError:
        return None
    return digest.hexdigest() if paths else None


# Read now: by the first call, an upgrade may have replaced the files that were imported.
_SOURCE = _source_digest()
