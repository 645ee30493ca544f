"""Warnings about tables that may not mean what they are taken for."""

import warnings

import numpy as np
import pandas as pd
import pytest

from jaxmc.tables import read_table, warn_about

RNG = np.random.default_rng(0)
NORMAL = RNG.normal(size=200)
ANSWERS = RNG.integers(1, 6, 200)


def doubts(table, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        warn_about(read_table(table, **options))
    return [str(warning.message) for warning in caught]


def test_groups_of_columns_are_unlinked_until_a_row_joins_them():
    table = pd.DataFrame(NORMAL.reshape(40, 5), columns=list("abcde")).assign(e=np.nan)
    table.iloc[:20, 2:] = table.iloc[20:, :2] = np.nan
    [message] = doubts(table)
    assert "2 groups" in message and "('a', 'b') and in ('c', 'd')" in message
    table.iloc[0, 3] = 1
    assert doubts(table) == []


@pytest.mark.parametrize("names", [("userId", "movieId"), ("user", "item")])
def test_a_log_of_ratings_is_told_from_a_table_with_ids(names):
    ids = dict(zip(names, RNG.integers(0, 90, (2, 200)), strict=True))
    [message] = doubts(pd.DataFrame(ids).assign(rating=ANSWERS))
    assert f"row={names[0]!r}, col={names[1]!r}, value='rating'" in message
    assert doubts(pd.DataFrame({"id": range(200), "site_id": ANSWERS, "x": NORMAL})) == []
