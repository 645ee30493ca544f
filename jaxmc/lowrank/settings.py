"""The settings of one fit, and their checks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmc.data.messages import Message, Option
from jaxmc.lowrank.scaling import OFFSETS, STANDARDIZE
from jaxmc.runtime.arguments import check_choice, check_count, check_number
from jaxmc.runtime.call_context import is_traced

# An offset is shrunk as if its row or column had this many more entries that lay on the centre.
DEFAULT_SHRINKAGE = 5.0
LEAST_SHRINKAGE = 1e-18  # stands for none, so that a line with no entries has an offset of zero
LOSSES = ("squared", "huber")


@dataclass(frozen=True)
class Settings:
    """What defines the problem. None marks a setting that is still to be chosen."""

    rank: Any
    lam: Any
    gamma: Any
    offsets: Any = None
    standardize: Any = None
    shrinkage: Any = None
    unobserved: Any = None  # the weight of a gap. "auto" is still to be chosen; None ignores gaps
    col_lam: Any = None
    loss: Any = None
    delta: Any = None  # in the units of A: one number, or one for each column

    def __post_init__(self) -> None:
        if self.rank is not None:
            object.__setattr__(self, "rank", check_count("rank", self.rank))
        check_number("lam", self.lam, zero=True)
        check_number("col_lam", self.col_lam, zero=True)
        check_number("gamma", self.gamma)
        check_number("shrinkage", self.shrinkage, zero=True)
        check_choice("offsets", self.offsets, OFFSETS)
        check_choice("standardize", self.standardize, STANDARDIZE)
        if not isinstance(self.unobserved, str):
            check_number("unobserved", self.unobserved, zero=True)
            if not is_traced(self.unobserved) and self.unobserved == 0:
                object.__setattr__(self, "unobserved", None)
        elif self.unobserved != "auto":
            raise ValueError(
                Message(
                    Option("unobserved"),
                    f' must be a weight or "auto", but is {self.unobserved!r}.',
                )
            )
        self._check_loss()
        if self.unobserved is not None and self.standardize == "both":
            raise ValueError(
                Message(
                    Option("standardize", "both"),
                    " would move the zeros that ",
                    Option("unobserved"),
                    " stands for. Use ",
                    Option("standardize", "side"),
                    ", and give the entries weights to change how much they count.",
                )
            )

    def _check_loss(self) -> None:
        check_choice("loss", self.loss, LOSSES)
        if self.delta is not None:
            if self.loss == "squared":
                huber = Option("loss", "huber")
                raise ValueError(Message(Option("delta"), " belongs to ", huber, ". Leave it out."))
            object.__setattr__(self, "loss", "huber")
            for delta in [] if is_traced(self.delta) else np.ravel(self.delta).tolist():
                check_number("delta", delta)
        if self.loss == "huber" and self.unobserved is not None:
            raise ValueError(
                Message(
                    Option("loss", "huber"),
                    " cannot go with ",
                    Option("unobserved"),
                    ", whose zeros count in squares. Give wild entries less weight instead.",
                )
            )

    @property
    def weights(self) -> tuple[Any, Any]:
        """Of each axis's side information."""
        return self.lam, self.col_lam

    def with_defaults(self) -> "Settings":
        """The problem exactly as given: no offsets and no scaling unless asked for."""
        return Settings(
            self.rank,
            0.0 if self.lam is None else self.lam,
            self.gamma,
            self.offsets or "none",
            self.standardize or "none",
            DEFAULT_SHRINKAGE if self.shrinkage is None else self.shrinkage,
            self.unobserved,
            0.0 if self.col_lam is None else self.col_lam,
            self.loss or "squared",
            self.delta,
        )
