"""`complete`: guess what each column holds, sample, and write the table back filled."""

from jaxmc.completing.calls import complete, prepare
from jaxmc.completing.completion import Completion

__all__ = ["Completion", "complete", "prepare"]
