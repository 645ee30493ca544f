"""Whatever the shape and the pattern of the gaps, a call gives finite fills or a clear error."""

from unittest import mock

import jax
import numpy as np
import pytest
import scipy.sparse
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import jaxmc
from jaxmc.bayes.feature_map import MOST_DENSE, MOST_GROUPS, SINGULAR_VECTORS
from jaxmc.bayes.inputs import TABLE_COLUMNS
from tests.helpers import sample

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

# Rows, columns, and Y's columns, which are negative for a sparse Y.
WIDE, MANY = TABLE_COLUMNS + 1, 4 * SINGULAR_VECTORS
SHAPES = [
    *[(1, 1, 0), (1, 5, 0), (5, 1, 2), (2, 2, 0), (1, WIDE, 0)],  # too small for a rank of two
    *[(20, 9, 0), (25, 9, 2)],  # enough cells to hold some out, or not
    *[(12, WIDE - 1, 0), (12, WIDE, 0), (60, 400, 0)],  # a table, or a matrix
    *[(3, WIDE, 0), (4, WIDE, 2), (MANY - 1, WIDE, 0), (MANY, WIDE, 0)],  # the pattern's vectors
    *[(50, 6, -MOST_GROUPS), (50, 6, -MOST_GROUPS - 1)],  # a wide Y makes a table a matrix
    *[(50, 6, MOST_DENSE), (50, 6, MOST_DENSE + 1)],
]
# Where the gaps are. Inverted, most of them are sparse enough for the other kernel and model.
PATTERNS = {
    "none": lambda i, j: i + j < 0,
    "one cell": lambda i, j: i + j == 0,
    "two cells": lambda i, j: (i + j == 0) | (i + j == (i + j).max()),
    "block": lambda i, j: (i < 0.2) & (j < 0.2),
    "staircase": lambda i, j: (5 * i).astype(int) > (5 * j).astype(int),
    "batches": lambda i, j: (6 * i).astype(int) == (6 * j).astype(int),
    "whole rows": lambda i, j: (i < 0.04) & (j >= 0),
}


def make_case(shape, pattern, inverted, seed=0):
    n, m, d = shape
    A, Y, _ = sample(seed, rank=2, seen=1, n=n, m=m, d=abs(d))
    A[PATTERNS[pattern](*np.ix_(np.arange(n) / n, np.arange(m) / m)) != inverted] = np.nan
    return A, scipy.sparse.csr_array(Y * (Y > 1)) if d < 0 else Y if d else None


def assert_filled(call, A, Y):
    known = ~np.isnan(A)
    if not known.any():
        with pytest.raises(ValueError, match="no observed (entries|numbers)"):
            getattr(jaxmc, call)(A, Y)
        return
    found = getattr(jaxmc, call)(A, Y)
    filled, wanted = np.asarray(found if call == "complete" else found.complete(A)), True
    if call == "complete":  # which leaves a line empty when nothing is known of it
        wanted = known.any(axis=0) & (known.any(axis=1, keepdims=True) | (Y is not None))
    np.testing.assert_array_equal(np.isfinite(filled), wanted)
    np.testing.assert_allclose(filled[known], A[known], rtol=1e-6)


@pytest.mark.thorough
@settings(max_examples=settings().max_examples // 2, phases=[Phase.generate])
@given(st.sampled_from(SHAPES), st.sampled_from(list(PATTERNS)), st.booleans(), st.integers(0, 99))
def test_each_call_gives_finite_fills_or_a_clear_error(shape, pattern, inverted, seed):
    for call in "fit", "sample", "complete":
        assert_filled(call, *make_case(shape, pattern, inverted, seed))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("shape", "pattern"), [((60, 400, 0), "two cells"), ((50, 6, -MOST_GROUPS - 1), "block")]
)
def test_a_pattern_of_low_rank_is_filled(shape, pattern):
    assert_filled("complete", *make_case(shape, pattern, False))


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_every_pattern_gives_the_chains_finite_input(shape):
    """Each shape compiles, so every case is taken only as far as the first program."""
    with mock.patch("jaxmc.bayes.chains.jobs.ahead", side_effect=InterruptedError) as ahead:
        for A, Y in (make_case(shape, name, flag) for name in PATTERNS for flag in (False, True)):
            if not np.isnan(A).all():
                with pytest.raises(InterruptedError):
                    jaxmc.sample(A, Y)
                _, model, _, state, *_ = ahead.call_args.args
                leaves = jax.tree.leaves((model.features, state))
                assert all(np.isfinite(x).all() for x in leaves)


@pytest.mark.thorough
def test_a_missing_block_is_filled_for_old_rows_and_for_new_ones():
    A, _, truth = sample(rank=3, noise=0.1, seen=1, n=120, m=300)
    given, new = A.copy(), A[-8:].copy()
    given[:30, :80], new[:, 100:200] = np.nan, np.nan
    posterior = jaxmc.sample(given, rank=5, draws=40, chains=1)
    assert np.std((posterior.complete(given) - A)[:30, :80]) < 0.15
    assert np.std(posterior.transform(new) - truth[-8:]) < 0.15  # with gaps of another pattern
