"""Warnings for fits that finish, and are unlikely to be what was wanted."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxmc
from jaxmc.lowrank import calls
from jaxmc.lowrank import warnings as advice
from jaxmc.lowrank.inputs import gather
from jaxmc.lowrank.model.records import RankingValidation, Validation
from jaxmc.lowrank.settings import Settings
from tests.helpers import SETTINGS, D, N, distance, fit, sample

A, Y, TRUTH = sample()


def advise(A, Y=None, **settings):
    advice.advise_on_data(A, gather(A, Y), Settings(**SETTINGS | settings), jaxmc.solvers.ADMM())


def test_a_huge_column_of_y_names_standardize():
    huge = Y * np.where(np.arange(D) == 2, 1e3, 1)
    with pytest.warns(UserWarning, match="column '2' of Y.*standardize=\"side\"") as caught:
        fit(A, huge)
    assert caught[0].filename.endswith("helpers.py")
    with pytest.warns(UserWarning, match="for A, so it decides"):
        advise(A, np.full(N, 1e9))
    with warnings.catch_warnings(action="error"):
        for options in ({"standardize": "side"}, {"lam": 0}):
            advise(A, huge, **options)
        advise(A, 1e3 * Y)


@pytest.mark.parametrize(("of_a", "of_y", "lam"), [(1e-6, 1, 0.1), (1e-7, 1e7, 0.1), (1, 1, 1e12)])
def test_the_advice_for_a_y_that_overwhelms_a_gives_a_good_fit(of_a, of_y, lam):
    with pytest.warns(UserWarning, match='for A.*standardize="both".*lam of at most 1'):
        advise(of_a * A, of_y * Y, lam=lam)
    with warnings.catch_warnings(action="error"):
        model = fit(of_a * A, of_y * Y, standardize="both", lam=min(lam, 1))
    assert distance(model.to_dense(), of_a * TRUTH) < 0.1


@pytest.mark.filterwarnings("ignore:Column 'userId'")
def test_a_log_passed_as_a_table_names_from_long():
    numbers = np.random.default_rng(0).integers(1, 6, (N, 3))
    with pytest.warns(UserWarning, match="from_long.A, row='userId', col='movieId', value='stars'"):
        advise(pd.DataFrame(numbers, columns=["userId", "movieId", "stars"]))
    with warnings.catch_warnings(action="error"):
        advise(pd.DataFrame(numbers, columns=["item1", "item2", "item3"]))


@pytest.mark.parametrize(
    ("validation", "message"),
    [
        (Validation(1.0, 1.0, 9, 1, ()), "no better than column means"),
        (RankingValidation(0.5, 1.0, 9, 1, (), 0.1, 0.2), "no better than popularity"),
        (Validation(0.9, 1.0, 9, 1, ()), None),
        (RankingValidation(1.0, 0.0, 9, 1, (), 0.3, 0.2), None),
    ],
)
def test_a_search_that_gains_nothing_says_so(validation, message, monkeypatch):
    monkeypatch.setattr(calls, "choose_settings", lambda *_: (Settings(**SETTINGS), validation))
    with warnings.catch_warnings(record=True, action="always") as caught:
        jaxmc.fit(A, Y)
    assert [message in str(warning.message) for warning in caught] == [True] * bool(message)
