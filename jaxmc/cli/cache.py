"""Keeps compiled code between commands."""

import os
from pathlib import Path

import jax
import platformdirs


def cache_folder() -> Path | None:
    """The folder, made if need be, or None if there is none that can be written."""
    chosen, home = os.environ.get("JAX_COMPILATION_CACHE_DIR"), os.environ.get("XDG_CACHE_HOME")
    if chosen == "":
        return None
    try:
        if chosen:
            folder = Path(os.path.expanduser(chosen))
        elif home and os.path.isabs(home):
            folder = Path(home, "jaxmc")
        else:
            folder = platformdirs.user_cache_path("jaxmc", appauthor=False)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # It holds code that will be run.
    except (OSError, RuntimeError):  # The second is for a user with no home folder.
        return None
    return folder if os.access(folder, os.W_OK | os.X_OK) else None


def use_cache() -> None:
    if "://" not in os.environ.get("JAX_COMPILATION_CACHE_DIR", ""):  # JAX handles remote ones.
        folder = cache_folder()
        jax.config.update("jax_compilation_cache_dir", folder and str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
