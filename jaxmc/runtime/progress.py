"""Progress bars on stderr, or in a notebook."""

import sys
import warnings
from typing import Any


def progress_bar(show: bool | None, description: str, **options: Any) -> Any:
    """A tqdm bar. `show=None` shows it only where someone is watching."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # tqdm warns when it falls back from widgets to text
        from tqdm.auto import tqdm

    if show is None:
        show = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(desc=description, disable=not show, **options)
