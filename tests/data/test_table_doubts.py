"""Warnings about tables that may not mean what they are taken for."""

import warnings

import numpy as np
import pandas as pd
import pytest

from jaxmc.data.tables import read_table, warn_about

RNG = np.random.default_rng(0)
NORMAL = RNG.normal(size=200)
ANSWERS = RNG.integers(1, 6, 200)


def doubts(table, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        warn_about(read_table(table, **options))
    return [str(warning.message) for warning in caught]


def column(values, *more):
    return pd.DataFrame({"c": [*more, *values]})


@pytest.mark.parametrize(
    "values, codes",
    [
        (NORMAL, [-999]),
        (NORMAL, [-99.9]),
        (NORMAL, [9999]),
        (np.exp(3 * NORMAL + 8), [-999]),
        (50 + 5 * NORMAL, [-1]),
        (ANSWERS, [-9]),
        (ANSWERS, [99, 98, 97]),
        (ANSWERS % 2, [-999]),
        (np.zeros(30), [-999, -999]),
        (np.array(list("abcdef"))[ANSWERS], ["?"]),
    ],
)
def test_a_likely_code_is_named_until_it_is_declared(values, codes):
    table = column(values, *codes)
    found = doubts(table)
    assert len(found) == len(set(codes))
    assert all(f"missing_values=[{code!r}]" in " ".join(found) for code in codes)
    assert doubts(table, missing_values=codes) == []


@pytest.mark.parametrize(
    "table",
    [
        column(NORMAL, -1, -9.5),
        column(RNG.integers(18, 90, 200), 99),
        column(RNG.integers(0, 1000, 200), 999),
        column(RNG.integers(0, 30, 200), -1),
        column(ANSWERS % 2, -1),
        column(ANSWERS % 2 * 2 - 1),
        column(400 * NORMAL, -999),
        column(np.array(["none", "some", "much"])[ANSWERS % 3]),
    ],
)
def test_ordinary_values_draw_no_warning(table):
    assert doubts(table) == []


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
