"""A step that raises the objective is dropped, and ADMM then falls back on plain ALS steps."""

from typing import NamedTuple

from jaxmc.core.axes import Scalar
from jaxmc.core.linalg import choose, epsilon
from jaxmc.core.problem import Layout, Problem
from jaxmc.solvers.point import Point


def accepts(problem: Problem, layout: Layout, old: Point, new: Point, descends: Scalar) -> Scalar:
    """If the step is known to descend, a rise can only be rounding."""
    before, after = (
        x.objective + problem.constraints.penalty(*x.factors.stacked()) for x in (old, new)
    )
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
