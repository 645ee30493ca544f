"""`evaluate`: errors and ranking figures on held-out entries."""

import numpy as np

from jaxmc.answers.base import Answers
from jaxmc.answers.positions import locate, read_entries
from jaxmc.answers.ranking import entry_mask, in_label_order, rank_all
from jaxmc.data.messages import Message, Wording, warn
from jaxmc.data.triplets import Triplets, select, with_weight
from jaxmc.observed import Input
from jaxmc.runtime.arguments import check_choice, check_count
from jaxmc.runtime.call_context import is_eager, own_call

_RANKING = "precision", "recall", "ndcg"


class Evaluation(dict[str, float]):
    """The figures of `evaluate`, by key or as attributes."""

    def __missing__(self, name: str) -> float:
        if name in _RANKING:
            raise ValueError(
                f"{name} needs exclude, or the entries of the fit would top the lists and count as "
                "misses. Pass exclude=A, with the A of the fit."
            )
        raise KeyError(name)

    def __getattr__(self, name: str) -> float:
        if name not in (*self, *_RANKING):
            raise AttributeError(f"There is no figure {name!r}, only {', '.join(self)}.")
        return self[name]


@own_call()
def evaluate(
    model: Answers, held_out: Input, *, n: int = 10, by: str = "rows", exclude: Input | None = None
) -> Evaluation:
    """Score a `Model` or a `Posterior` on entries that it has not seen.

    `rmse` and `mae` are over the entries, with their weights. `precision`, `recall` and `ndcg` are
    those of `top_n`, averaged over the queries that have a relevant entry: a held-out one above
    zero. A `Posterior` also has `coverage`, the share of entries inside their 90% intervals.

    nDCG is Σ 1 / log₂(1 + place) over the hits, divided by that of a perfect list. An unknown id
    draws a warning: it is predicted from the offsets, and as a candidate it is a miss.

    Args:
        held_out: Anything that `observe` takes, matched by label.
        n: The length of each list.
        by: "rows" ranks the columns for each row, and "cols" the rows for each column.
        exclude: The training data, to leave out of the lists. Without it nothing is ranked.
    """
    if not isinstance(model, Answers):
        raise TypeError(f"model must be a Model or a Posterior, but is a {type(model).__name__}.")
    if not is_eager():
        raise TypeError("evaluate runs on the host. Under jit, vmap or grad, use predict_at.")
    check_choice("by", str(by), ("rows", "cols", "columns"))
    about, n = model.description, check_count("n", n)
    held = read_entries(held_out, about.row_labels)
    held = with_weight(held)
    if not len(held.values):
        advice = Wording(" observe(A).split(0.2) sets some aside.")
        raise ValueError(Message(Wording("held_out", "HELD_OUT"), " has no entries.", advice))
    rows = locate(held.row_labels, about.row_labels, "row", "held_out")[held.rows]
    cols = locate(held.col_labels, about.col_labels, "column", "held_out")[held.cols]
    if not (known := (rows >= 0) & (cols >= 0)).all():
        warn(
            Message(
                f"{np.sum(~known):,} of the {len(known):,} held-out entries have an id that the "
                "model does not know. They are predicted from the offsets, and an unknown "
                "candidate is a miss.",
                Wording(" To keep every id in the fit, split with Observed.split."),
            )
        )
    errors = np.asarray(model._cells(rows, cols, fall_back=True), np.float64) - held.values
    figures: dict[str, float] = {
        "rmse": np.average(errors**2, weights=held.weights) ** 0.5,
        "mae": np.average(np.abs(errors), weights=held.weights),
    }
    if exclude is not None:
        exclude = read_entries(exclude, about.row_labels)
        figures |= _ranking(model, held, (rows, cols), by == "rows", n, exclude)
    if hasattr(model, "interval") and known.any():
        ids, values = (model.row_labels[rows[known]], model.col_labels[cols[known]]), held.values
        low, high = map(np.asarray, model.interval(*ids, 0.9))
        values = values[known].astype(low.dtype)
        inside = (low <= values) & (values <= high)
        figures["coverage"] = np.average(inside, weights=select(held, known).weights)
    return Evaluation({name: float(value) for name, value in figures.items()})


def ranking_scores(hits: np.ndarray, relevant: np.ndarray, n: int) -> dict[str, float]:
    """From which places of each query's list are hits, and its number of relevant entries."""
    places = np.arange(min(n, max(hits.shape[1], relevant.max())))
    discounts, found = 1 / np.log2(places + 2), hits.sum(axis=1)
    ideal = np.cumsum(discounts)[np.minimum(relevant, n) - 1]
    return {
        "precision": found.mean() / n,
        "recall": np.mean(found / relevant),
        "ndcg": np.mean(hits @ discounts[: hits.shape[1]] / ideal),
    }


def _ranking(
    model: Answers,
    held: Triplets,
    cells: tuple[np.ndarray, np.ndarray],
    by_row: bool,
    n: int,
    exclude: Triplets,
) -> dict[str, float]:
    relevant = held.values > 0
    if not relevant.any():
        warn("No held-out entry is above zero, so precision, recall and ndcg are NaN.")
        return dict.fromkeys(_RANKING, np.nan)
    queries, wanted = (x[relevant] for x in (cells if by_row else cells[::-1]))
    _, first, owner, counts = np.unique_all((held.rows if by_row else held.cols)[relevant])
    scorer, banned = model._scorer(by_row), entry_mask(exclude, model.description, by_row)
    if banned is not None and (both := np.count_nonzero(banned[queries, wanted])):
        warn(
            f"{both:,} held-out entries are also in exclude, so they can never be recommended. "
            "Exclude only the entries of the fit."
        )
    candidates = in_label_order(scorer.candidates)
    best, scores = rank_all(scorer, queries[first], candidates, n, banned)
    size = len(candidates)
    listed = np.arange(len(first))[:, None] * size + candidates[best]
    hits = np.isin(listed, (owner * size + wanted)[wanted >= 0]) & (scores > -np.inf)
    return ranking_scores(hits, counts, n)
