"""Tables and matrices of different shapes run the same programs, and get the same answers."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmc
from jaxmc.runtime.padded_shape import LARGE, PaddedShape
from tests.helpers import compilations

pytestmark = pytest.mark.filterwarnings("ignore::jaxmc.ConvergenceWarning")


def random_table(rng):
    """Numbers, counts, booleans and categories, in up to 32 latent columns."""
    n, columns = rng.integers(40, 1001), {}
    factors = rng.normal(size=(n, 2))
    for j, kind in enumerate(rng.integers(0, 4, rng.integers(3, 9))):
        x = factors @ rng.normal(size=2) + 0.3 * rng.normal(size=n)
        words = np.array(list("abcd"))[np.digitize(x, [-1, 0, 1])]
        columns[f"c{j}"] = [np.exp(x / 2), rng.poisson(np.exp(x / 3)), x > 0, words][kind]
    return pd.DataFrame(columns).mask(rng.random((n, len(columns))) < rng.uniform(0.05, 0.35))


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:The fills are no better")
def test_thirty_tables_need_three_programs():
    rng = np.random.default_rng(0)
    tables = [random_table(rng) for _ in range(30)]
    with compilations() as found:
        for table in tables:
            filled = jaxmc.complete(table, draws=int(rng.integers(1, 5)))
            assert filled.notna().all(axis=1)[table.notna().any(axis=1)].all()
    names = [x["fun_name"] for x in found if "lambda" not in x["fun_name"]]  # those try options
    assert len({table.shape for table in tables}) == 30 and len(names) <= 3, names


def random_panel(rng, times):
    units, visits, m = rng.integers(8, 20), rng.integers(*times), rng.integers(2, 6)
    paths = rng.normal(size=(units, 1, m)) + rng.normal(size=(units, visits, m)).cumsum(axis=1) / 4
    table = pd.DataFrame(paths.reshape(-1, m)).add_prefix("x")
    table = table.mask(rng.random(table.shape) < 0.15)
    unit, visit = np.divmod(np.arange(len(table)), visits)
    return table.assign(unit=unit, visit=visit), rng.normal(size=(len(table), rng.integers(1, 4)))


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:The fills are no better")
@pytest.mark.parametrize("times", [(5, 8), (8, 12)], ids=["short", "with factors"])
def test_panels_with_side_information_share_their_two_programs(times):
    rng = np.random.default_rng(0)
    panels = [random_panel(rng, times) for _ in range(6)]
    with compilations() as found:
        for table, Y in panels:
            posterior = jaxmc.sample(table, Y, groups="unit", time="visit", draws=2)
            assert posterior.effects and posterior.complete(table).notna().all(axis=None)
    names = [x["fun_name"] for x in found if "lambda" not in x["fun_name"]]
    assert len({(*table.shape, Y.shape[1]) for table, Y in panels}) == 6 and len(names) <= 2, names


def matrix(n, m, d, rank):
    rng = np.random.default_rng(n)
    U = rng.normal(size=(n, rank))
    A = rng.normal(U @ rng.normal(size=(rank, m)) + 2, 0.5)
    Y = rng.normal(U @ rng.normal(size=(rank, d)) + 1, 0.3)
    return np.where(rng.random((n, m)) < 0.5, A, np.nan), Y


@pytest.mark.thorough
def test_an_automatic_fit_of_a_nearby_shape_compiles_nothing_and_is_the_unpadded_fit():
    jaxmc.fit(*matrix(50, 20, 3, 2))
    A, Y = matrix(59, 23, 5, 3)
    with compilations() as found:
        model = jaxmc.fit(A, Y)
        model.to_dense()
    assert not found and model.rank >= 3 and model.lam > 0
    plain = jaxmc.fit(A, Y, **model.settings)
    assert jax.tree.map(np.shape, jax.tree.leaves(model)) == jax.tree.map(
        np.shape, jax.tree.leaves(plain)
    )
    np.testing.assert_allclose(model.history.objective, plain.history.objective, rtol=1e-4)
    np.testing.assert_allclose(model.to_dense(), plain.to_dense(), atol=2e-3)
    np.testing.assert_allclose(model.predict_side(), plain.predict_side(), atol=2e-3)
    np.testing.assert_allclose(model.side[2:], plain.side[2:], rtol=1e-2)


def test_a_large_problem_is_padded_by_at_most_a_sixteenth():
    for n, m, count in (
        np.random.default_rng(0).integers([3, 3, LARGE], [10**6, 300, 10**9], (200, 3)).tolist()
    ):
        shares = np.divide(PaddedShape.of((n, m), count), (n, m, count))
        assert 1 <= shares.min() <= shares.max() <= 17 / 16


def purchases(n, m):
    return np.where(matrix(n, m, 1, 2)[0] > 2.5, 1.0, np.nan)


def assert_is_the_plain_fit(model, A, Y=None):
    plain = jaxmc.fit(A, Y, **model.settings | {"tol": 1e-5})
    assert jax.tree.map(np.shape, jax.tree.leaves(model)) == jax.tree.map(
        np.shape, jax.tree.leaves(plain)
    )
    assert model.objective == pytest.approx(float(plain.objective), rel=1e-5)
    np.testing.assert_allclose(model.to_dense(), plain.to_dense(), atol=2e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("offsets", [None, "both"])
def test_purchases_of_a_nearby_shape_compile_nothing_and_get_the_unpadded_fit(offsets):
    options = {"unobserved": "auto", "offsets": offsets, "tol": 1e-5}
    jax.clear_caches()
    with compilations() as found:
        jaxmc.fit(purchases(45, 27), **options)
    assert sum("advance" in x["fun_name"] for x in found) == 1
    with compilations() as found:
        model = jaxmc.fit(A := purchases(39, 30), **options)
    assert not found
    assert_is_the_plain_fit(model, A)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:.*have no values")
@pytest.mark.parametrize("with_side", [False, True])
def test_empty_lines_among_purchases_get_zeros_and_change_nothing_else(with_side):
    rng, users = np.random.default_rng(0), [f"user{i}" for i in range(60)]
    A = pd.DataFrame(purchases(45, 27), users[:45]).add_prefix("item").dropna(how="all")
    wide = A.reindex(rng.permutation(users), columns=rng.permutation([*A, *"abcdefghij"]))
    Y = pd.DataFrame(matrix(60, 1, 3, 2)[1], users) if with_side else None
    options = {"unobserved": "auto", "rank": 4, "offsets": "none", "tol": 1e-5}
    options |= {"lam": 0.1, "cold_rows": False} if with_side else {}
    model, narrow = jaxmc.fit(wide, Y, **options), jaxmc.fit(A, Y, **options)
    assert model.settings == narrow.settings
    assert_is_the_plain_fit(model, wide, Y)
    filled = model.complete(wide)
    assert (filled[list("abcdefghij")] == 0).all(axis=None)
    assert filled.loc[users[45:]].any(axis=None) == with_side
    resumed = jaxmc.fit(wide, Y, **model.settings, init=model)
    assert resumed.objective == pytest.approx(float(model.objective), rel=1e-5)


def test_gaps_of_no_weight_are_searched_like_any_others():
    A = matrix(50, 20, 3, 2)[0]
    assert jaxmc.fit(A, unobserved=0).settings == jaxmc.fit(A).settings
