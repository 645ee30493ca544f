"""Questions that do not apply, and answers that a level implies."""

import numpy as np
import pandas as pd
import pytest

import jaxmc
from jaxmc.cli import main
from jaxmc.sklearn import TableImputer
from jaxmc.tables import read_table
from jaxmc.tables.enforce_rules import emptied, keep_rules
from jaxmc.tables.rules import describe_rule
from jaxmc.tables.schema import Rule

N, rng = 500, np.random.default_rng(0)
SMOKES, AGE, HIDDEN = rng.random(N) < 0.3, rng.integers(18, 80, N), rng.random((N, 3)) < 0.2
WHOLE = pd.DataFrame({"age": AGE, "smokes": np.where(SMOKES, "yes", "no")})
WHOLE["a_day"] = SMOKES * (1.0 + rng.poisson(5 + AGE / 6))
SKIPPED = WHOLE.assign(a_day=WHOLE.a_day.where(SMOKES)).mask(HIDDEN)
ZEROS = WHOLE.mask(HIDDEN)
pytestmark = pytest.mark.filterwarnings("ignore:.*no values")


def rules_of(table, **options):
    schema = read_table(table, **{"where": None} | options).schema
    return [describe_rule(rule, schema.modelled) for rule in schema.rules]


@pytest.fixture(scope="module")
def skipped():
    with pytest.warns(UserWarning, match="a_day is empty where smokes is 'no'.*where=False"):
        return jaxmc.sample(SKIPPED)


def test_a_question_that_was_not_asked_stays_empty_in_every_answer(skipped, tmp_path):
    skipped.save(tmp_path / "saved.npz")
    loaded, moved = jaxmc.load(tmp_path / "saved.npz"), SKIPPED.iloc[::-2, ::-1]
    tables = [skipped.complete(SKIPPED), loaded.complete(moved), skipped.transform(moved)]
    for filled in *tables, *skipped.impute(SKIPPED):
        assert (filled.a_day.notna() == (filled.smokes == "yes")).all()
        assert filled[["age", "smokes"]].notna().all(axis=None)
    lines = skipped.intervals(SKIPPED).query("column == 'a_day'")
    assert list(lines.row) == list(np.flatnonzero(tables[0].a_day.notna() & SKIPPED.a_day.isna()))
    assert loaded.relations == ("a_day is empty where smokes is 'no'",)


def test_a_gap_in_the_answer_speaks_for_the_level_at_which_it_is_not_asked(skipped):
    """Of those who lack both, 0.3 * 0.2 / (0.3 * 0.2 + 0.7) smoke."""
    lack_both = SKIPPED.smokes.isna() & SKIPPED.a_day.isna()
    drawn = [copy.smokes[lack_both] == "yes" for copy in skipped.impute(SKIPPED, n=20)]
    assert np.mean(drawn) == pytest.approx(0.08, abs=0.03)
    assert (skipped.complete(SKIPPED).smokes[lack_both] == "no").all()


@pytest.mark.parametrize("where", [False, {"a_day": False}])
def test_the_advice_fills_them_anyway(where):
    assert rules_of(SKIPPED, where=where) == []
    assert jaxmc.complete(SKIPPED, where=where).a_day[SKIPPED.smokes == "no"].notna().all()


def test_an_imputer_fills_all_and_keeps_implied_values():
    assert TableImputer().fit_transform(SKIPPED).notna().all(axis=None)
    filled = TableImputer(sample_posterior=True).fit_transform(ZEROS)
    assert ((filled.smokes == "no") == (filled.a_day == 0)).all()


def test_a_level_that_implies_a_value_does_so_both_ways_and_in_derived_columns():
    table = ZEROS.assign(a_week=(7 * WHOLE.a_day).mask(HIDDEN[::-1, 0]))
    posterior = jaxmc.sample(table)
    for filled in posterior.complete(table), *posterior.impute(table):
        assert ((filled.smokes == "no") == (filled.a_day == 0)).all()
        np.testing.assert_array_equal(filled.a_week, 7 * filled.a_day)
        pd.testing.assert_frame_equal(filled.where(table.notna()), table)


def test_a_given_rule_leaves_given_cells_and_needs_all_its_conditions():
    table = ZEROS.assign(visits=np.arange(N) % 3 + 1)
    filled = jaxmc.complete(table, where={"a_day": {"smokes": "yes", "visits": [1, 3]}})
    applies = (filled.smokes == "yes") & (table.visits != 2)
    assert (filled.a_day.notna() == (applies | table.a_day.notna()))[table.age.notna()].all()


def test_what_depends_on_a_column_that_does_not_apply_does_not_either():
    rules, is_gap = [Rule(2, 1, (1.0,), unless=True), Rule(1, 0, (0.0,))], np.arange(3) > 0
    found = emptied(rules, np.array([[0.0, 1, 5], [1, 1, 5], [1, 0, 5]]), np.tile(is_gap, (3, 1)))
    np.testing.assert_array_equal(found, [[0, np.nan, np.nan], [1, 1, 5], [1, 0, np.nan]])


def test_a_gate_yields_to_what_another_gate_has_implied():
    rules = [Rule(2, 0, (0.0,), value=5.0), Rule(2, 1, (0.0,), value=7.0)]
    values, known = np.array([[0.0, 0, 6], [1, 1, 6]]), np.full((2, 3), np.nan)
    known[0, 1] = 0
    found = keep_rules(rules, values, known, lambda _: None, None)[0]
    np.testing.assert_array_equal(found, [[1, 0, 7], [1, 1, 6]])


@pytest.mark.parametrize("share", [0.1, 0.5, 0.8])
def test_gaps_at_random_give_no_rule(share):
    rng = np.random.default_rng(1)
    for _ in range(10):
        table = pd.DataFrame(rng.binomial(4, 0.3, (200, 12))).add_prefix("q")
        assert (
            rules_of(table.mask(rng.random(table.shape) < 2 * share * rng.random((200, 1)))) == []
        )


def test_censored_cells_are_given_and_a_time_has_no_levels():
    lead = np.where(SMOKES, (WHOLE.a_day + AGE / 100).astype(str), "<0.5")
    assert rules_of(WHOLE[["age", "smokes"]].assign(lead=lead), censored=True) == []
    years = pd.DataFrame({"year": 2000 + np.arange(N) % 5, "age": AGE, "x": AGE % 17 + 0.5})
    years.loc[years.year == 2002, "x"] = np.nan
    assert rules_of(years) == ["x is empty where year is 2002"]
    assert rules_of(years, time="year") == []


@pytest.mark.parametrize(
    ("where", "message"),
    [
        (True, "None, False or a dict"),
        ({"a_day": "yes"}, "in which rows"),
        ({"a_dya": {"smokes": "yes"}}, "Did you mean 'a_day'"),
        ({"a_day": {"smokes": "often"}}, "'often', but its values are 'no'.*'yes'"),
        ({"a_day": {"a_day": 5}}, "itself"),
    ],
)
def test_a_bad_rule_names_its_cause(where, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxmc.complete(SKIPPED, where=where)


@pytest.mark.parametrize(
    ("flags", "is_empty"),
    [([], True), (["--where", "a_day:smokes=yes"], True), (["--no-where"], False)],
)
def test_the_command(flags, is_empty, tmp_path, capsys):
    SKIPPED.to_csv(tmp_path / "in.csv", index=False)
    main(["complete", str(tmp_path / "in.csv"), "-o", str(tmp_path / "out.csv"), *flags])
    filled = pd.read_csv(tmp_path / "out.csv")
    assert (filled.a_day[filled.smokes == "no"].isna() == is_empty).all()
    assert ("--no-where" in capsys.readouterr().err) == (not flags)
