"""The best columns for given rows, or the reverse, a block of queries at a time."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeGuard

import numpy as np
import scipy.sparse

from jaxmc.answers.description import DataDescription
from jaxmc.answers.positions import locate
from jaxmc.answers.selection import best_of
from jaxmc.data.ids import as_ids, object_array, show
from jaxmc.data.labels import Labels
from jaxmc.data.triplets import Triplets
from jaxmc.data.types import Among, DataFrame, Ids, Sparse
from jaxmc.runtime.array_types import Either
from jaxmc.tables.output import long_frame

_BLOCK = 1 << 21  # scores held at once
_FEWEST = 32  # queries in a block, as far as 16 blocks' worth of scores allow


class TopN(NamedTuple):
    """For each query, the best ids and their scores, best first.

    `ids` and `scores` hold one array for each query, shorter than n if too few candidates remain.
    For a single id as the query, they are that one array.
    """

    queries: Any
    ids: Any
    scores: Any

    def to_frame(
        self, names: tuple[str, str] = ("query", "id"), backend: str = "pandas"
    ) -> DataFrame:
        """One row for each result: the query, the id, its rank from 1, and its score."""
        single = isinstance(self.ids, np.ndarray)
        ids, scores = ([self.ids], [self.scores]) if single else (self.ids, self.scores)
        sizes = [len(found) for found in ids]
        columns = {
            names[0]: np.repeat(np.atleast_1d(self.queries), sizes),
            names[1]: np.concatenate(ids or [[]]),
            "rank": np.concatenate([np.arange(1, size + 1) for size in sizes or [0]]),
            "score": np.concatenate(scores or [[]]),
        }
        return long_frame(columns, backend)


class Scorer(NamedTuple):
    """Scores of candidates for queries, by position. The position −1 is an unknown id."""

    queries: Labels
    candidates: Labels
    axes: tuple[str, str]  # what each is: "row" or "column"
    pairs: Callable[[np.ndarray, np.ndarray], Either]  # of queries and candidates
    # Given candidates, a function from queries to a new table [candidates, queries].
    tables: Callable[[np.ndarray], Callable[[np.ndarray], np.ndarray]]


def product_tables(
    own: np.ndarray, other: np.ndarray, candidates: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """`Scorer.tables` for the scores own · otherᵀ."""
    in_order = np.array_equal(candidates, np.arange(len(candidates)))
    chosen = other[: len(candidates)] if in_order else other[candidates]
    return lambda queries: chosen @ own[queries].T


def entry_mask(entries: Triplets | None, about: DataDescription, by_row: bool) -> Sparse | None:
    """The pairs to exclude as a sparse [queries, candidates] mask, with one more of each, empty."""
    if entries is None:
        return None
    rows, cols = about.row_labels, about.col_labels
    i = locate(entries.row_labels, rows, "row", "exclude")[entries.rows]
    j = locate(entries.col_labels, cols, "column", "exclude")[entries.cols]
    if not (known := (i >= 0) & (j >= 0)).all():
        i, j = i[known], j[known]
    mask = scipy.sparse.coo_array((np.ones(len(i), bool), (i, j)), (len(rows) + 1, len(cols) + 1))
    return (mask if by_row else mask.T).tocsr()


def rank(
    scorer: Scorer, queries: Ids, n: int, banned: Sparse | None, among: Among, unknown: str
) -> TopN:
    missing, own = "error" if unknown == "error" else "mark", scorer.queries
    queries = own.ids if queries is None else queries
    positions = own.positions(queries, scorer.axes[0], missing)
    flat = positions.ravel()
    named = own.ids[flat] if (flat >= 0).all() else np.asarray(queries, dtype=object).ravel()
    lists = _lists(among, named, scorer.candidates)
    if lists is None:
        candidates, names, _ = _candidates(scorer, among, missing)
        best, scores = rank_all(scorer, flat, candidates, n, banned)
        ids, sizes = names[best], np.count_nonzero(scores > -np.inf, axis=1)
        found = list(ids), list(scores)
        for i in np.flatnonzero(sizes < ids.shape[1]):
            found[0][i], found[1][i] = ids[i, : sizes[i]], scores[i, : sizes[i]]
    else:
        found = _rank_lists(scorer, flat, lists, n, banned, missing)
    return TopN(queries, found[0][0], found[1][0]) if positions.ndim == 0 else TopN(named, *found)


def rank_all(
    scorer: Scorer, queries: np.ndarray, candidates: np.ndarray, n: int, banned: Sparse | None
) -> tuple[np.ndarray, np.ndarray]:
    """For each query, its best places in `candidates` and their scores; −∞ if they run out."""
    size, parts = len(candidates), []
    if not size or not len(queries):
        return np.zeros((len(queries), 0), int), np.zeros((len(queries), 0))
    score = scorer.tables(candidates)
    step = max(_BLOCK // size, min(_FEWEST, 16 * _BLOCK // size), 1)
    if banned is not None:
        banned = banned[queries][:, candidates]
        owner = np.repeat(np.arange(len(queries)), np.diff(banned.indptr))
    for start in range(0, len(queries), step):
        table = score(queries[start : start + step])
        if banned is not None:
            part = slice(banned.indptr[start], banned.indptr[start + table.shape[1]])
            table[banned.indices[part], owner[part] - start] = -np.inf
        parts.append(best_of(table, min(n, size)))
    best, scores = zip(*parts, strict=True)
    return np.concatenate(best), np.concatenate(scores)


def in_label_order(labels: Labels) -> np.ndarray:
    """The positions, ordered so that equal scores go by label."""
    order = np.empty(len(labels), np.int32)
    order[labels.ranks()] = np.arange(len(labels))
    return order


def _candidates(scorer: Scorer, among: Among, missing: str) -> tuple[np.ndarray, ...]:
    """The distinct candidates' positions and ids, unknown ones last; and where each id went."""
    labels, order = scorer.candidates, in_label_order(scorer.candidates)
    if among is None:
        return order, labels.ids[order], order
    among = as_ids(list(among) if isinstance(among, set | frozenset | tuple) else among).ravel()
    found = labels.positions(among, scorer.axes[1], missing)
    keys, others = labels.ranks()[found], dict.fromkeys(among[found < 0].tolist(), 0)
    others = {name: len(labels) + i for i, name in enumerate(others)}
    keys[found < 0] = [others[name] for name in among[found < 0].tolist()]
    keys, which = np.unique(keys, return_inverse=True)
    known = order[keys[keys < len(labels)]]
    ids = object_array([*labels.ids[known], *others]) if others else labels.ids[known]
    return np.append(known, np.full(len(others), -1)), ids, which


def _lists(among: Among, queries: np.ndarray, candidates: Labels) -> list[Ids] | None:
    """Each query's own candidates, or None if they all share one list."""
    if isinstance(among, Mapping):
        keys = Labels(list(among))
        if (absent := (found := keys.positions(queries, "query", "mark")) < 0).any():
            raise ValueError(f"among has no list for {show(queries[absent])}. Give each query one.")
        lists = list(among.values())
        return [lists[i] for i in found]
    if among is None or not _is_list(among, False) or not len(among):
        return None
    tuples_are_ids = len(candidates) > 0 and isinstance(candidates.ids[0], tuple)
    if not _is_list(next(iter(among)), tuples_are_ids):
        return None
    if len(among) != len(queries):
        raise ValueError(
            f"among has {len(among)} lists but there are {len(queries)} queries. Give one list for "
            "each, or a single flat list for all."
        )
    return list(among)


def _is_list(value: object, tuples_are_ids: bool) -> TypeGuard[Sequence[Ids]]:
    if isinstance(value, str | bytes) or (tuples_are_ids and isinstance(value, tuple)):
        return False
    return hasattr(value, "__len__") and getattr(value, "ndim", 1) > 0


def _rank_lists(
    scorer: Scorer,
    queries: np.ndarray,
    given: list[Any],
    n: int,
    banned: Sparse | None,
    missing: str,
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Scores only the pairs that are listed, so the cost is in their number."""
    lists = [x.tolist() if hasattr(x, "tolist") else x for x in given]
    if not all(_is_list(x, False) for x in lists):
        raise TypeError("among must be a list of ids, or a list of ids for each query.")
    candidates, names, which = _candidates(scorer, [i for x in lists for i in x], missing)
    owner = np.repeat(np.arange(len(lists)), [len(x) for x in lists])
    owner, which = np.divmod(np.unique(owner * len(names) + which), max(len(names), 1))
    if banned is not None and len(owner):
        allowed = ~np.asarray(banned[queries[owner], candidates[which]]).ravel()
        owner, which = owner[allowed], which[allowed]
    scores = np.asarray(scorer.pairs(queries[owner], candidates[which]))
    order, bounds = np.lexsort((-scores, owner)), np.searchsorted(owner, np.arange(len(lists) + 1))
    parts = [order[start:stop][:n] for start, stop in zip(bounds, bounds[1:], strict=False)]
    return [names[which[part]] for part in parts], [scores[part] for part in parts]
