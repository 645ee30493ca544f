"""Which groups and time a table is taken to have, and which terms they get."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse

import jaxmc
from jaxmc.bayes.effects.structure import find_structure, for_new_rows
from jaxmc.tables import TableSchema, read_table
from tests import mixed
from tests.panel import TRUTH

rng = np.random.default_rng(0)
UNIT, STEP = np.divmod(np.arange(600), 20)
PATHS = (2 * rng.normal(size=(30, 1, 3)) + 0.3 * rng.normal(size=(30, 20, 3)).cumsum(1)).reshape(
    -1, 3
)
PANEL, WALK = (
    pd.DataFrame(x, columns=list("abc")) for x in (PATHS, rng.normal(size=(600, 3)).cumsum(0))
)
NOISE = pd.DataFrame(rng.normal(size=(600, 3)), columns=list("abc"))
DAYS, NAMES = pd.date_range("2020-01-01", periods=600), [f"site {i}" for i in UNIT]
AGE = rng.binomial(60, 0.6, 600)


def taken(table, **asked):
    schema = read_table(table, **{"groups": None, "time": None} | asked).schema
    assert TableSchema.from_json(json.loads(json.dumps(schema.to_json()))) == schema
    return [key.title for key in schema.groups], schema.time and schema.time.title


def scopes(table, **asked):
    read = read_table(table, **{"groups": None, "time": None} | asked)
    return find_structure(read, len(table)).scopes


GUESSES = {
    "dates": (TRUTH, ["patient"], "date"),
    "polars": (pl.from_pandas(TRUTH), ["patient"], "date"),
    "index": (TRUTH.set_index(["patient", "date"]), ["patient"], "date"),
    "numbered": (PANEL.assign(pig=UNIT, year=STEP).sample(frac=1, random_state=0), ["pig"], "year"),
    "numbered by diet": (
        (NOISE + STEP[:, None] * PATHS[20 * UNIT]).assign(chick=UNIT, day=STEP, diet=UNIT // 8),
        ["chick"],
        "day",
    ),
    "no time": (PANEL.assign(where=NAMES), ["where"], None),
    "quarters": (
        PANEL.assign(id=UNIT, quarter=[f"{2000 + t // 4} Q{t % 4 + 1}" for t in STEP]),
        ["id"],
        "quarter",
    ),
    "a date index": (WALK.set_axis(DAYS), [], "index"),
    "in turns": (WALK.where(STEP[:, None] % 3 == [0, 1, 2]).set_axis(DAYS), [], "index"),
    "text dates": (WALK.assign(on=DAYS.strftime("%d/%m/%Y")), [], "on"),
    "two keys": (
        PANEL.assign(
            shop=[f"s{i}" for i in UNIT // 6], item=[f"i{i}" for i in UNIT % 6], week=STEP
        ),
        ["item", "shop"],
        "week",
    ),
    "crossed": (
        (NOISE / 2 + PATHS[20 * UNIT] + PATHS[20 * STEP]).assign(subject=UNIT, rater=STEP),
        ["subject", "rater"],
        None,
    ),
    "unrelated rows": (NOISE.assign(patient=NAMES, date=rng.permutation(DAYS)), [], None),
    "a quantity": (
        (NOISE + AGE[:, None]).assign(age=AGE, score=AGE + rng.integers(0, 3, 600)),
        [],
        None,
    ),
    "an array": (np.column_stack([PATHS, UNIT, STEP]), [], None),
    "a survey": (mixed.GIVEN, [], None),
}


@pytest.mark.parametrize("name", GUESSES)
def test_what_is_guessed(name):
    table, *expected = GUESSES[name]
    assert list(taken(table)) == expected
    assert taken(table, groups=False, time=False) == ([], None)


def test_what_is_named_is_taken_and_the_rest_is_guessed():
    table = PANEL.assign(unit=UNIT, year=STEP, x=STEP / 3)
    assert taken(table, groups="unit") == (["unit"], "year")
    assert taken(table, time="x") == (["unit"], "x")
    assert taken(table.to_numpy(), groups=[3], time=-1) == ([3], 5)
    assert taken(table.set_index("unit"), groups=("unit",), time=False) == (["unit"], None)


@pytest.mark.parametrize(
    ("asked", "error", "message"),
    [
        ({"groups": "patients"}, ValueError, "not one of the columns. Did you mean 'patient'"),
        ({"time": "ward"}, ValueError, "'ward', which cannot be ordered: it holds '"),
        ({"time": "date", "groups": "date"}, ValueError, "both name 'date'"),
        ({"groups": TRUTH["patient"]}, TypeError, "got a Series. Put the values in a column"),
        ({"groups": True}, TypeError, "takes the name of a column"),
        ({"time": ["date", "ward"]}, TypeError, "got a list"),
    ],
)
def test_a_wrong_name_is_refused(asked, error, message):
    with pytest.raises(error, match=message):
        jaxmc.sample(TRUTH, **asked)


def test_a_sparse_matrix_has_no_groups():
    with pytest.raises(TypeError, match="groups and time are for a table"):
        jaxmc.sample(scipy.sparse.eye_array(4), groups=0)


def test_many_levels_are_a_category_with_one_latent_column_unless_groups_are_off():
    table = NOISE.assign(town=[f"town {i}" for i in np.arange(600) % 150])
    schema = read_table(table, groups=None).schema
    assert len(schema.columns[-1].levels) == 150 and schema.widths == [0] * 4
    assert read_table(table, groups=False).schema.columns[-1].reason == "text"
    assert not scopes(table)


def test_a_cycle_gets_a_term_and_a_drift_does_not():
    def wave(period):
        return 3 * np.sin(2 * np.pi * np.arange(600)[:, None] / period)

    def periods(table):
        return [round(scope.period) for scope in scopes(table)]

    assert periods(WALK.set_axis(DAYS)) == [0]
    assert periods((WALK + wave(7)).set_axis(DAYS)) == [7, 0]
    assert periods((WALK + wave(12)).assign(month=np.arange(600))) == [12, 0]
    months = pd.period_range("1970-01", periods=600, freq="M")
    assert periods((WALK + wave(12)).set_axis(months)) == [365, 0]


def test_a_short_series_gets_a_path_if_its_time_is_named():
    table = pd.DataFrame({"x": [1, 2, np.nan, 4, 5, 7, 8, 9]})
    assert [scope.step for scope in scopes(table, time=True)] == [1]


def test_where_time_is_the_order_of_the_rows_new_ones_follow_their_group():
    table = PANEL.assign(unit=UNIT)
    read = read_table(table, groups="unit", time=True)
    fitted, new = find_structure(read, 600), read_table(table.iloc[[0, 20, 1]], schema=read.schema)
    assert for_new_rows(fitted, new).places.times.tolist() == [20, 40, 21]
    assert for_new_rows(fitted, read).places.times.tolist() == list(range(600))


def test_series_get_a_common_path_beside_their_own_and_factors_if_they_share_their_times():
    def kinds(year):
        found = scopes(PANEL.assign(firm=UNIT, year=year), groups="firm", time="year")
        return [(scope.groups.any(), scope.factors > 0) for scope in found]

    assert kinds(STEP) == [(True, True), (False, True), (False, False), (True, False)]
    assert kinds(STEP + UNIT / 100) == [(False, False), (True, False)]
