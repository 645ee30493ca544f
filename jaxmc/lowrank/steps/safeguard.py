"""A step that raises the objective is dropped, and ADMM then falls back on plain ALS steps.

Each failure doubles the number of plain steps that the next one brings.
"""

from typing import NamedTuple

from jaxmc.linalg.dense import choose, epsilon
from jaxmc.lowrank.layout import Layout
from jaxmc.lowrank.problem import Problem
from jaxmc.lowrank.steps.point import Point
from jaxmc.runtime.array_types import Scalar


def accepts(problem: Problem, layout: Layout, old: Point, new: Point, descends: Scalar) -> Scalar:
    """If the step is known to descend, a rise can only be rounding."""
    before, after = (x.objective + problem.constraint.penalty(x.factors) for x in (old, new))
    rounding = 8 * before + (layout.energy / 50 if layout.rows.large else 0)
    if layout.gaps is not None:  # the misfit is then a difference of sums of this size
        rounding += 2 * layout.energy
    return descends | (after <= before + epsilon(rounding) * rounding)


class Fallback(NamedTuple):
    left: Scalar  # plain steps still to take
    following: Scalar  # how many the next failure brings

    def after(self, failed: Scalar) -> "Fallback":
        longer = Fallback(self.following, 2 * self.following)
        return choose(failed, longer, self._replace(left=self.left - 1))
