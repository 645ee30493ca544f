"""Pads a small table to one of a few sizes, so that tables of many shapes run the same program."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxmc.bayes.chains.sizes import RANK, cluster_count
from jaxmc.bayes.chains.state import ChainState, Target
from jaxmc.bayes.conditionals.extent import Extent
from jaxmc.linalg.plan import round_up
from jaxmc.runtime.array_types import PyTree, Tree, leaf

_LEAST_ROWS, _LEAST_COLUMNS = 1024, 8
_MOST_ROWS = 4096  # with more, spare columns and factors would cost more than compiling does

# By the end of an array's path: rows n, latent columns m, factors k, clusters c, or any other axis.
_AXES = {
    ("rows.vectors",): "nk",
    ("cols.vectors",): "mk",
    ("rows.clusters", "rows.noise.values", "features[0].dense"): "n",
    ("cols.clusters", "cols.noise.values", "features[1].dense", "variable", "is_level"): "m",
    ("latent.values", "wild", "low", "high", "weights", "chosen"): "nm",
    ("beta",): ".k",
    ("precision.root", "typical"): "kk",
    ("log_shares", "precisions.log_det", "profiles"): "c",
    ("centres",): "ck",
    ("precisions.root",): "ckk",
}


class Padding(NamedTuple):
    """The sizes of the axes. Both are empty where nothing is padded."""

    own: dict[str, int]
    room: dict[str, int]

    @classmethod
    def of(cls, target: Target, state: ChainState) -> "Padding":
        """Features, groups and a time give a program many more sizes, which few tables share."""
        (n, k, clusters), (m, _, _) = (map(int, x) for x in target.extents(state))
        is_plain = not target.terms and all(len(x.group) == 1 for x in target.features)
        if target.cells is None or target.mesh is not None or not is_plain or n > _MOST_ROWS:
            return cls({}, {})
        rows, cols = round_up(max(n, _LEAST_ROWS), _MOST_ROWS), round_up(max(m, _LEAST_COLUMNS), 64)
        return cls(
            {"n": n, "m": m, "k": k, "c": clusters},
            {"n": rows, "m": cols, "k": max(min(cols, RANK + 1), k), "c": cluster_count(rows)},
        )

    def target(self, target: Target) -> Target:
        if not self.own or (cells := target.cells) is None:
            return target
        n, m, k, clusters = (leaf(np.int32(self.own[axis])) for axis in "nmkc")
        if cells.chosen is None:
            cells = cells._replace(chosen=leaf(np.zeros(cells.low.shape, bool)))
        target = self.padded(replace(target, cells=cells))
        assert target.cells is not None
        target.cells.variable[m:] = np.arange(self.room["m"])[m:]
        return replace(target, used=(Extent(n, k, clusters), Extent(m, k, 0 * clusters)))

    def padded(self, tree: Tree) -> Tree:
        def padded(path: PyTree, x: PyTree) -> PyTree:
            axes = _axes(path).ljust(np.ndim(x), ".")
            found = np.zeros(list(map(self.room.get, axes, np.shape(x))), x.dtype)
            found[self._used(axes)] = x
            return found

        return jax.tree.map_with_path(padded, tree) if self.own else tree

    def cut(self, state: ChainState) -> ChainState:
        """At its own sizes."""

        def cut(path: PyTree, x: PyTree) -> PyTree:
            return np.asarray(x)[self._used(_axes(path))]

        return jax.tree.map_with_path(cut, state) if self.own else state

    def _used(self, axes: str) -> tuple[slice, ...]:
        return tuple(
            slice(-self.own["k"], None) if x == "k" else slice(self.own.get(x)) for x in axes
        )


def _axes(path: PyTree) -> str:
    name = jax.tree_util.keystr(path)
    return next((axes for ends, axes in _AXES.items() if name.endswith(ends)), "")
