"""Pads a model and its state to one of a few sizes, so that many shapes run the same program."""

from functools import cache
from itertools import zip_longest
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.bayes.effects.paths import UNUSED
from jaxmc.runtime.array_types import PyTree, Tree

# By the end of an array's path, a letter for each axis: rows n, latent columns m, those and the
# features that have effects w, factors k, clusters c, features d, those but the constant t, those
# with effects e, their groups g, and of a term its nodes v, steps y, lanes l, series s and factors
# r. A dot is not padded.
_AXES = {
    ("rows.vectors",): "nk",
    ("cols.vectors",): "mk",
    ("rows.clusters", "rows.noise.values", ".node"): "n",
    ("cols.clusters", "cols.noise.values", "[1].dense", "variable", "is_level", "steps"): "m",
    ("latent.values", "wild", "low", "high", "weights", "chosen"): "nm",
    ("rows.prior.beta",): "dk",
    ("cols.prior.beta",): ".k",
    ("precision.root", "typical"): "kk",
    ("log_shares", "precisions.log_det"): "c",
    ("centres",): "ck",
    ("profiles",): "ct",
    ("precisions.root",): "ckk",
    ("[0].dense",): "nd",
    ("[0].gram",): "dd",
    ("[0].group",): "d",
    ("rows.prior.shrinkage",): "g",
    ("[0].inverse_spread",): "t",
    ("side_noise",): "e",
    ("kind", "lapse"): "yl",
    ("series",): "v",
    ("].values", "shocks"): "vw",
    ("volatility",): "sw",
    ("law.spread", "law.shape"): ".w",
    ("loadings",): ".rw",
    ("relevance",): ".r",
    ("evenness", "effect_noise"): "w",
}
_OF_A_TERM = "vylsr"
# What is spare is zero, but for these.
_FILLS = dict.fromkeys(("law.spread", "relevance", "evenness", "_noise", "shrinkage"), 1)
_FILLS |= {"kind": UNUSED, ".node": 1 << 30}


class Padding(NamedTuple):
    """By axis: where its own entries lie, and its padded size. Both are empty if none is padded."""

    own: dict[str, Any]
    room: dict[str, int]

    def padded(self, tree: Tree) -> Tree:
        def padded(path: PyTree, x: PyTree) -> PyTree:
            axes, fill = _about(path)
            sizes = zip_longest(axes, np.shape(x))
            found = np.full(
                [size and self.room.get(axis, size) for axis, size in sizes], fill, x.dtype
            )
            found[self._used(axes)] = x
            return found

        return jax.tree.map_with_path(padded, tree) if self.own else tree

    def cut(self, tree: Tree) -> Tree:
        """At its own sizes."""

        def cut(path: PyTree, x: PyTree) -> PyTree:
            return np.asarray(x)[self._used(_about(path)[0])]

        return jax.tree.map_with_path(cut, tree) if self.own else tree

    def _used(self, axes: tuple[str, ...]) -> tuple[Any, ...]:
        return tuple(self.own.get(axis, slice(None)) for axis in axes)


@cache
def _about(path: PyTree) -> tuple[tuple[str, ...], int]:
    """An array's axes, with a term's number after each of its own, and what pads it."""
    name = jax.tree_util.keystr(path)
    axes = next((axes for ends, axes in _AXES.items() if name.endswith(ends)), "")
    term = name.partition("terms[")[2].partition("]")[0]
    fill = next((x for end, x in _FILLS.items() if name.endswith(end)), 0)
    return tuple(x + term * (x in _OF_A_TERM) for x in axes), fill
