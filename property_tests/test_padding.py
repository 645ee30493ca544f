"""Padding, blocks of rows and the unrolled solves change how a sweep runs, not what it draws."""

from dataclasses import replace
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxmc.bayes.conditionals import features, prior, variates
from jaxmc.bayes.conditionals import latent as cells
from jaxmc.bayes.effects import terms as effects
from jaxmc.bayes.effects.layout import Scope, blank, lay_out
from jaxmc.bayes.table import model, padding, sweep
from jaxmc.bayes.table.data import TableState
from jaxmc.linalg.kernels.rows import map_rows, sum_rows
from jaxmc.linalg.normals import normal_of_line
from jaxmc.tables.keys import Places
from property_tests.precision import limit
from property_tests.sampler_model import C, K, M, N, draw_side, fitted

pytestmark = pytest.mark.usefixtures("widest", "full_precision")
seeds = st.integers(0, 2**16)
VARIABLE = np.int32([0, 1, 1, 1, 2, 3])


PLACES = Places(np.int32([[0], [0], [0], [1], [1], [2], [2]]), np.float64([0, 1, 3, 0, 2, 1, 2]))
SCOPES = Scope(np.array([True])), Scope(np.array([True]), 1.0, 0.1, is_main=True)


def plain(lines, given):
    """With no feature but the constant."""
    own = lines.prior._replace(beta=lines.prior.beta[:1], shrinkage=np.ones(1))
    if own.mixture is not None:
        own = own._replace(
            beta=0 * own.beta, mixture=own.mixture._replace(profiles=np.zeros((C, 0)))
        )
    constant = given.dense[:, :1], given.gram[:1, :1], np.ones(0), None, np.zeros(0)
    return lines._replace(prior=own), features.Features(*constant, np.int32([0]))


def table(seed, is_plain):
    rng, dtype = np.random.default_rng(seed), jnp.zeros(()).dtype
    by_row, (cols, of_cols) = draw_side(rng, N, True, False), plain(*draw_side(rng, M, False, True))
    rows, of_rows = plain(*by_row) if is_plain else by_row
    rows, cols = (x._replace(vectors=rng.standard_normal(x.vectors.shape)) for x in (rows, cols))
    values = fitted(rows.vectors, cols.vectors) / 2 + rng.standard_normal((N, M))
    weights, is_level = 1.0 * (rng.random((N, 4)) < 0.8)[:, VARIABLE], VARIABLE == 1
    chosen = values == values[:, is_level].max(axis=1, keepdims=True)
    seen = cells.CellLimits(values, values + (VARIABLE == 3), weights, chosen, VARIABLE, is_level)
    found = model.TableModel(seen, (of_rows, of_cols), np.float64(model.GUIDANCE))
    state = TableState(rows, cols, cells.Latent(values, np.zeros((N, M), bool)), None, np.True_)
    if is_plain:
        return found, state
    terms = tuple(lay_out(scope, PLACES, dtype, one_lane=True) for scope in SCOPES)
    drawn = tuple(blank(*pair, M + 2, dtype) for pair in zip(SCOPES, terms, strict=True))
    drawn = tuple(x._replace(shocks=rng.standard_normal(x.shocks.shape)) for x in drawn)
    found = replace(found, terms=terms, steps=np.ones(M))
    return found, state._replace(effects=effects.Effects(drawn, np.ones(2)))


class Steady(variates.Rng):
    """A request's numbers are all the same, and so do not depend on its shape."""

    def _take(self, pool, shape):
        self.used[pool] += 1
        share = 0.15 + 0.7 * (0.618 * self.used[pool] % 1)
        return jnp.full(shape, share if pool else 2 * share - 1, self.dtype)


@jax.jit
def steady_sweeps(own, state):
    def with_rng(step, key, dtype, lines=None):
        return step(Steady(key, dtype, None, False))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(model, "with_rng", with_rng)
        patch.setattr(sweep, "with_rng", with_rng)
        patch.setattr(sweep, "block_rows", lambda size: 4)
        patch.setattr(features, "_CG_TOL", limit(1e-11, 1e-5))  # Padding moves where it stops.
        patch.setattr(prior, "coefficients_given", prior.coefficients_given.__wrapped__)
        patch.setattr(model, "draw_rows", sweep.draw_rows.__wrapped__)
        return jax.lax.fori_loop(0, 2, lambda _, x: own.step(jnp.uint32(0), x), state)


@pytest.mark.thorough
@pytest.mark.parametrize("is_plain", [True, False], ids=["plain", "features, groups and time"])
@given(seed=seeds)
def test_a_padded_table_gets_the_same_draws(is_plain, seed):
    own, state = table(seed, is_plain)
    expected = steady_sweeps(own, state)
    with mock.patch.object(padding, "_ROWS", (32,)):
        padded, sizes = padding.padded_model(own, K, C)
    assert len(padded.cells.low) == 32
    found = sizes.cut(steady_sweeps(padded, sizes.padded(state)))
    for (path, x), y in zip(
        jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True
    ):
        close = limit(1e-7, 2e-2) * (1 + np.abs(y * 1.0).max(initial=0))
        np.testing.assert_allclose(x * 1.0, y * 1.0, atol=close, err_msg=jax.tree_util.keystr(path))


@jax.jit
def by_blocks(X, count):
    doubled = map_rows(lambda factor, x: factor * x, 2, X, 4, count)
    return doubled, sum_rows(lambda _, x: x.sum(axis=0), None, X, 4, count)


@given(seed=seeds, count=st.integers(1, 11))
def test_blocks_of_rows_count_each_row_in_use_once(seed, count):
    X = np.random.default_rng(seed).integers(-9, 9, (11, 2)).astype(np.float32)
    doubled, total = by_blocks(X, count)
    np.testing.assert_array_equal(doubled[:count], 2 * X[:count])
    np.testing.assert_array_equal(total, X[:count].sum(axis=0))


NORMALS = {how: jax.jit(jax.vmap(normal_of_line(how))) for how in (False, True)}


@pytest.mark.parametrize("unrolled", NORMALS)
@given(seed=seeds)
def test_a_normal_has_the_mean_covariance_and_integral_of_its_density(unrolled, seed):
    rng, k = np.random.default_rng(seed), 4
    X, rhs = rng.standard_normal((k, 9)), rng.standard_normal(k)
    matrix = X @ X.T + np.eye(k)
    moves, integrals = NORMALS[unrolled](
        np.tile(matrix, (k, 1, 1)), np.tile(rhs, (k, 1)), np.eye(k)
    )
    mean, scattered, close = moves[0, :, 0], np.asarray(moves[..., 1]), limit(1e-10, 1e-4)
    slope = jax.grad(lambda x: rhs @ x - x @ matrix @ x / 2)(mean)
    np.testing.assert_allclose(slope, 0, atol=close)
    np.testing.assert_allclose(scattered.T @ scattered, np.linalg.inv(matrix), atol=close)
    expected = (rhs @ np.linalg.solve(matrix, rhs) - np.linalg.slogdet(matrix)[1]) / 2
    np.testing.assert_allclose(integrals, expected, atol=close)


def test_a_line_has_its_own_random_numbers_in_any_batch():
    def numbers(*lines):
        count, key = max(len(lines), 1), np.uint32([1, 2])
        own = np.array(lines) if lines else None
        draw = jax.jit(lambda: variates.with_rng(lambda x: x.uniform(count, 999), key, "f4", own))
        return np.asarray(draw())

    found = np.vstack([numbers(0, 1, 7), numbers()])
    np.testing.assert_array_equal(numbers(7)[0], found[2])
    assert np.abs(np.corrcoef(found) - np.eye(4)).max() < 0.12
    assert 0 < found.min() < found.max() < 1 and abs(found.mean() - 0.5) < 0.02
