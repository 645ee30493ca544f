"""Rows of a panel whose group or time is a gap."""

import pickle

import numpy as np
import pandas as pd
import pytest

import jaxmc
from jaxmc.bayes.effects.layout import Scope
from jaxmc.bayes.effects.vacancies import place
from jaxmc.sklearn import TableImputer
from jaxmc.tables import read_table
from jaxmc.tables.keys import Places

pytestmark = pytest.mark.filterwarnings("ignore::jaxmc.ConvergenceWarning")


def growing(rng, firms=12, years=20):
    """Firms that grow through each other's sizes, so that their centres say little."""
    firm, year = np.divmod(np.arange(firms * years), years)
    steps = rng.normal(0.1, 0.05, (firms, 1, 4)) + 0.03 * rng.normal(size=(firms, years, 4))
    values = 0.5 * rng.normal(size=(firms, 1, 4)) + steps.cumsum(axis=1)
    keys = {"firm": [f"f{i}" for i in firm], "year": 1990.0 + year}
    return pd.DataFrame(np.exp(values).reshape(-1, 4), columns=list("abcd")).assign(**keys)


@pytest.fixture(scope="module")
def firms():
    rng = np.random.default_rng(0)
    truth = growing(rng)
    given = truth.mask(rng.random(truth.shape) < 0.2)
    given.loc[5, ["firm", "a", "b", "c", "d"]] = given.loc[26, ["year", *"abcd"]] = np.nan
    return truth, given, jaxmc.sample(given)


def test_keys_are_found_and_filled_though_a_fifth_of_them_are_gaps(firms):
    truth, given, posterior = firms
    assert (posterior.groups, posterior.time) == (("firm",), "year")
    filled = posterior.complete(given)
    assert (filled.firm != truth.firm)[given.firm.isna()].mean() < 0.1
    assert (filled.year - truth.year)[given.year.isna()].abs().mean() < 0.6
    numbers = list("abcd")
    errors = (filled[numbers] - truth[numbers]).abs() / truth[numbers].std()
    assert errors[given.isna()].stack().mean() < 0.15 and errors.max().max() < 4


def test_intervals_and_copies_of_a_time_are_as_unsure_as_its_place(firms):
    truth, given, posterior = firms
    for result in posterior, pickle.loads(pickle.dumps(posterior)):
        found = result.intervals(given).query("column == 'year'").set_index("row")
        assert truth.year[found.index].between(found.low, found.high).mean() > 0.85
        assert (found.high - found.low).median() <= 2
    copies = np.array([copy.year for copy in posterior.impute(given, 10)])
    assert (copies == copies.round()).all() and (copies.std(axis=0) > 0).any()
    assert np.abs(copies - truth.year.to_numpy())[:, given.year.isna()].mean() < 1


@pytest.mark.thorough
def test_an_imputer_places_new_rows_in_time_among_each_other(firms):
    truth, given, _ = firms
    new = truth.assign(year=given.year)
    filled = TableImputer().fit(given).transform(new)
    assert (filled.year - truth.year)[new.year.isna()].abs().mean() < 0.5


def test_rows_that_are_alike_share_out_the_vacancies():
    """The third row could stand at any of three times, but the others need two of them."""
    times = np.arange(40.0)
    scores = np.column_stack([times / 12 + 0.01 * np.sin(7 * times)])
    scores[30], times[[10, 20, 30]] = np.nan, np.nan
    places = Places(np.zeros((40, 1), int), times)
    others = Places(1 + np.arange(400)[:, None] // 40, np.arange(400.0) % 40)
    scores = np.vstack([scores, others.times[:, None] / 12])
    found = place(Scope(np.array([True]), 1.0), places.followed_by(others), scores)
    assert np.median(found.draws()[1], axis=0).tolist() == [10, 20, 30]
    assert np.mean(found.draws()[1][:, 2] == 30) > 0.85


def test_a_category_with_many_gaps_is_a_group_only_in_a_panel():
    rng = np.random.default_rng(1)
    given = growing(rng, firms=20)
    given["firm"] = given.firm.mask(rng.random(len(given)) < 0.25)
    assert [key.name for key in read_table(given, groups=None, time=None).schema.groups] == ["firm"]
    assert not read_table(given.drop(columns="year"), groups=None, time=None).schema.groups
