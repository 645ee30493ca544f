"""Candidate lists, neighbours and ranking figures, against plain loops over the dense matrix."""

from dataclasses import replace

import numpy as np
import pytest

import jaxmc
from jaxmc.answers import ranking
from jaxmc.answers.base import Answers
from jaxmc.answers.selection import best_of
from tests.helpers import M, N, fit, fit_frames, frames, sample

A, Y, TRUTH = sample()
SEEN = ~np.isnan(A)


@pytest.fixture(scope="module")
def model():
    return fit(A, Y)


@pytest.fixture(scope="module")
def labelled():
    return fit_frames(*frames())


@pytest.mark.parametrize(("size", "n"), [(1, 1), (7, 7), (1003, 1), (1003, 10), (1003, 400)])
@pytest.mark.parametrize("levels", [1, 5, 10**6])
def test_selection_is_a_stable_sort_cut_short(size, n, levels):
    rng = np.random.default_rng(size)
    table = np.where(rng.random((size, 9)) < 0.3, -np.inf, rng.integers(levels, size=(size, 9)))
    best, scores = best_of(table, n)
    expected = np.argsort(-table.T, kind="stable")[:, :n]
    np.testing.assert_array_equal(scores, np.take_along_axis(table.T, expected, 1))
    np.testing.assert_array_equal(best[scores > -np.inf], expected[scores > -np.inf])


def test_one_list_of_candidates_serves_every_query(model):
    dense, among = np.asarray(model.to_dense()), [7, 3, 11, 3, 19]
    for i, ids in enumerate(model.top_n(n=3, exclude=A, among=among).ids):
        allowed = [j for j in set(among) if not SEEN[i, j]]
        assert list(ids) == sorted(allowed, key=lambda j: -dense[i, j])[:3]
    assert len(model.top_n(0, among=[]).ids) == 0


@pytest.mark.parametrize("form", [list, lambda lists: dict(zip([4, 0, 9], lists, strict=True))])
def test_each_query_may_have_its_own_candidates(model, form):
    dense, lists = np.asarray(model.to_dense()), [range(N), [], np.array([5, 2, 5, 28, 17])]
    found = model.top_n(cols=[4, 0, 9], n=3, exclude=A, among=form(lists))
    for j, among, ids, scores in zip([4, 0, 9], lists, found.ids, found.scores, strict=True):
        expected = sorted((i for i in set(among) if not SEEN[i, j]), key=lambda i: -dense[i, j])[:3]
        assert list(ids) == expected
        np.testing.assert_allclose(scores, dense[expected, j], atol=1e-5)


def test_candidates_go_by_label_and_must_be_known(labelled):
    tied = replace(labelled, U=0 * labelled.U, row_offsets=0 * labelled.row_offsets)
    for among in (["film10", "film2"], [{"film10", "film2"}]):
        assert list(tied.top_n(cols=[101], among=among).ids[0]) == ["film2", "film10"]
    with pytest.raises(ValueError, match="Unknown row id 'new'"):
        labelled.top_n(cols=101, among=["film2", "new"])
    found = labelled.top_n(cols=101, among=["film2", "new"], unknown="offsets")
    np.testing.assert_allclose(
        found.scores, labelled.predict(found.ids, 101, unknown="offsets"), rtol=1e-6
    )
    with pytest.raises(ValueError, match="1 lists but there are 2 queries"):
        labelled.top_n(cols=[101, 102], among=[["film2"]])


def test_similar_lines_are_the_others_by_cosine(model):
    for found, X in ((model.similar(n=4), model.U), (model.similar(cols=range(M), n=4), model.V)):
        X = np.asarray(X) / np.linalg.norm(X, axis=1, keepdims=True)
        np.testing.assert_array_equal(found.ids, np.argsort(-X @ X.T)[:, 1:5])
        np.testing.assert_allclose(found.scores, -np.sort(-X @ X.T)[:, 1:5], atol=1e-5)
    assert sorted(model.similar([N - 1], among=[[0, N - 1, 3]]).ids[0]) == [0, 3]


def test_the_vectors_of_any_result_have_the_angles_of_its_centred_rows(model):
    dense, vectors = np.asarray(model.to_dense()), Answers._vectors(model, True)
    dense = dense - dense.mean(axis=0) - dense.mean(axis=1, keepdims=True) + dense.mean()
    np.testing.assert_allclose(vectors @ vectors.T, dense @ dense.T, atol=1e-3)


def test_scores_behind_a_map_are_ranked_after_it(model, monkeypatch):
    scores = np.cos(np.asarray(model.to_dense()))
    monkeypatch.setattr(jaxmc.Model, "_linear", False)
    monkeypatch.setattr(jaxmc.Model, "_block", lambda _, rows: scores[rows])
    monkeypatch.setattr(jaxmc.Model, "_cells", lambda _, rows, cols, fall_back: scores[rows, cols])
    np.testing.assert_array_equal(model.top_n(n=3).ids, np.argsort(-scores)[:, :3])
    np.testing.assert_array_equal(model.top_n(cols=range(M), n=3).ids, np.argsort(-scores.T)[:, :3])


def plain_figures(scores, held, seen, n):
    figures = []
    for line, values, banned in zip(scores, held, seen, strict=True):
        if relevant := set(np.flatnonzero(values > 0)):
            listed = [j for j in np.argsort(-line) if not banned[j]][:n]
            gains = [1 / np.log2(place + 2) for place, j in enumerate(listed) if j in relevant]
            ideal = sum(1 / np.log2(place + 2) for place in range(min(n, len(relevant))))
            figures.append([len(gains) / n, len(gains) / len(relevant), sum(gains) / ideal])
    errors = (scores - held)[~np.isnan(held)]
    return [np.sqrt(np.mean(errors**2)), np.abs(errors).mean(), *np.mean(figures, axis=0)]


@pytest.mark.parametrize("n", [1, 3, 50])
@pytest.mark.parametrize("by", ["rows", "cols"])
def test_evaluate_agrees_with_a_plain_loop(model, by, n, monkeypatch):
    monkeypatch.setattr(ranking, "_BLOCK", 8)
    rng = np.random.default_rng(0)
    held = np.where(~SEEN & (rng.random(A.shape) < 0.5), TRUTH + rng.normal(size=A.shape), np.nan)
    found = jaxmc.evaluate(model, held, n=n, by=by, exclude=A)
    arrays = (x if by == "rows" else x.T for x in (np.asarray(model.to_dense()), held, SEEN))
    assert list(found) == ["rmse", "mae", "precision", "recall", "ndcg"]
    np.testing.assert_allclose(list(found.values()), plain_figures(*arrays, n), rtol=1e-5)
    assert found.ndcg == found["ndcg"]


def test_evaluate_matches_by_label_and_reports_what_it_cannot_score(labelled):
    table = frames()[0]
    assert jaxmc.evaluate(labelled, table.iloc[::-1, ::-1]) == pytest.approx(
        jaxmc.evaluate(labelled, table)
    )
    with pytest.warns(UserWarning, match="an id that the model does not know"):
        renamed = table.rename(columns={101: 7})
        assert jaxmc.evaluate(labelled, renamed, n=M, exclude=np.nan * table).recall < 1
    with pytest.warns(UserWarning, match="also in exclude"):
        assert jaxmc.evaluate(labelled, table, exclude=table).ndcg == 0


def test_coverage_is_the_share_inside_the_intervals(model, monkeypatch):
    def interval(_, rows, cols, level):
        return np.full(len(rows), -level), np.full(len(rows), level)

    monkeypatch.setattr(jaxmc.Model, "interval", interval, raising=False)
    assert jaxmc.evaluate(model, A).coverage == pytest.approx(np.mean(np.abs(A[SEEN]) <= 0.9))
