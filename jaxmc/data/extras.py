"""Libraries that only an extra installs."""

from importlib import import_module
from types import ModuleType


def require(module: str, package: str) -> ModuleType:
    """Import a module, or say which package provides it."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This needs {package}, which is not installed: pip install {package}", name=error.name
        ) from error
