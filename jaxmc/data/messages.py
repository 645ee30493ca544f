"""Warnings, which point at the line that called jaxmc."""

import os
import sys
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1]) + os.sep
# Modules that stand between the caller and us: decorators, and scikit-learn's own methods.
_GO_BETWEENS = ("contextlib", "functools", "sklearn", "joblib")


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
