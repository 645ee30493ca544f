"""With gaps as zeros, the closed forms agree with autodiff of the sum over every cell."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmc
from jaxmc.linalg.ridge import Penalty
from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.inputs import gather, make_problem
from jaxmc.lowrank.layout import lay_out
from jaxmc.lowrank.settings import Settings
from jaxmc.lowrank.steps.ridge_steps import move_cols, move_rows, with_lines, with_offset
from property_tests.precision import limit, reference
from tests.helpers import K, M, N, sample

pytestmark = pytest.mark.usefixtures("widest", "full_precision")
GAMMA, SHRINKAGE = 0.5, 2.0


@reference
@jax.jit
@jax.value_and_grad
def dense(factors, A, W):
    U, V, rows, cols = factors
    misfit = jnp.sum(W * (U @ V.T + rows[:, None] + cols - A) ** 2)
    return misfit + penalties(factors)


def penalties(factors):
    U, V, rows, cols = (jnp.sum(x**2) for x in factors)
    return GAMMA / 2 * (U + V) + SHRINKAGE * (rows + cols)


@jax.jit
def both_steps(problem, at):
    layout = lay_out(problem)
    rows = move_rows(problem, layout, at, Penalty(jnp.zeros((K, K))), 0 * at.U)
    between = with_lines(at, with_offset(at.U, at.row_offsets) + rows.step, True)
    after, cols = move_cols(problem, layout, between)
    return rows, between, after, cols.misfit + penalties(after), problem.misfit(at) + penalties(at)


@pytest.mark.parametrize("seen", [0.2, pytest.param(0.6, marks=pytest.mark.thorough)])
@given(seed=st.integers(0, 2**16), unobserved=st.sampled_from([1.0]) | st.floats(0.001, 5))
def test_the_steps_minimise_the_sum_over_every_cell(seen, seed, unobserved):
    rng, A = np.random.default_rng(seed), sample(seed, seen=seen).A
    weights = rng.choice([0, 0.3, 1, 4], A.shape)
    settings = Settings(K, 0, GAMMA, "both", "none", SHRINKAGE, unobserved)
    problem = make_problem(gather(jaxmc.observe(A, weights), None), settings)[0]
    at = Factors(*map(rng.standard_normal, [(N, K), (M, K), N, M]))
    entry = ~np.isnan(A) & (weights > 0)
    data = np.where(entry, A, 0), np.where(entry, weights, unobserved)

    rows, between, after, last, first = both_steps(problem, at)
    value, gradient = dense(at, *data)
    atol = limit(1e-8, 1e-4 * np.abs(gradient.U).max())
    assert first == pytest.approx(float(value), rel=limit(1e-10, 1e-5))
    expected = np.column_stack([gradient.U, gradient.row_offsets])
    np.testing.assert_allclose(-np.asarray(rows.neg_gradient), expected, atol=atol)
    gradient = dense(between, *data)[1]
    np.testing.assert_allclose(np.column_stack([gradient.U, gradient.row_offsets]), 0, atol=atol)
    value, gradient = dense(after, *data)
    np.testing.assert_allclose(np.column_stack([gradient.V, gradient.col_offsets]), 0, atol=atol)
    assert last == pytest.approx(float(value), rel=limit(1e-9, 1e-3))
