"""`Observed`: its order, `replace` and `split`."""

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxmc
from tests.helpers import N, compilations, sample

A = sample().A
SEEN = ~np.isnan(A)
COUNT = SEEN.sum()


def test_entries_are_listed_by_row_and_then_by_column():
    (rows, cols), order = np.nonzero(SEEN), np.random.default_rng(0).permutation(COUNT)
    weights = np.arange(COUNT) + 1.0
    observed = jaxmc.Observed.from_triplets(
        rows[order], cols[order], A[SEEN][order], A.shape, weights[order]
    )
    assert (observed.shape, len(observed)) == (A.shape, COUNT)
    found = observed.rows, observed.cols, observed.values, observed.weights
    for array, expected in zip(found, (rows, cols, np.float32(A[SEEN]), weights), strict=True):
        np.testing.assert_array_equal(array, expected)


@pytest.mark.parametrize("source", [A, jaxmc.observe(A)], ids=["array", "Observed"])
def test_weights_may_be_per_cell_per_row_or_per_entry(source):
    per_row = np.arange(1.0, N + 1)[:, None]
    per_cell = np.broadcast_to(per_row, A.shape)
    for weights in (per_row, per_cell, per_cell[SEEN]):
        np.testing.assert_array_equal(jaxmc.observe(source, weights).weights, per_cell[SEEN])


def test_replace_equals_observing_the_new_data_in_both_orders():
    sparse = sample(seen=0.1).A
    seen, weights = ~np.isnan(sparse), np.random.default_rng(0).random(A.shape)
    replaced = jaxmc.observe(sparse).replace(values=2 * sparse[seen], weights=weights[seen])
    assert replaced.entries.by_col is not None
    jax.tree.map(np.testing.assert_array_equal, replaced, jaxmc.observe(2 * sparse, weights))


def test_replace_can_be_differentiated():
    def total(values, weights):
        replaced = jaxmc.observe(A).replace(values=values, weights=weights)
        return replaced.values @ replaced.weights

    values, weights = np.float32(A[SEEN]), np.arange(COUNT, dtype=np.float32)
    np.testing.assert_array_equal(
        jax.jit(jax.grad(total, (0, 1)))(values, weights), [weights, values]
    )


def test_a_traced_negative_weight_becomes_nan():
    weights = np.arange(COUNT) - 1.0
    found = jax.jit(lambda w: jaxmc.observe(A).replace(weights=w).weights)(weights)
    np.testing.assert_array_equal(np.isnan(found), weights < 0)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"values": np.ones(3)}, f"there are {COUNT} entries"),
        ({"values": np.full(COUNT, np.nan)}, "values must be finite"),
        ({"values": np.ma.masked_equal(np.arange(COUNT), 3)}, "values must be finite"),
        ({"values": np.full(COUNT, "a")}, "values must hold numbers"),
        ({"weights": -np.ones(COUNT)}, "not be negative"),
        ({"weights": np.zeros(COUNT)}, "at least one must be positive"),
    ],
)
def test_replace_refuses_bad_data(data, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxmc.observe(A).replace(**data)


def lines(observed):
    found = observed.triplets()
    return set(zip(found.rows, found.cols, found.values, found.weights, strict=True))


def test_split_is_a_seeded_partition_that_keeps_the_shape_and_weights():
    observed = jaxmc.observe(A, np.abs(A) + 1)
    kept, held = observed.split(0.25, seed=1)
    assert (len(kept), len(held)) == (COUNT * 3 / 4, COUNT / 4)
    assert kept.shape == held.shape == A.shape
    assert lines(kept) | lines(held) == lines(observed)
    assert lines(held) == lines(observed.split(0.25, 1)[1]) != lines(observed.split(0.25, 2)[1])


@pytest.mark.parametrize("fraction", [0, 1, 20, 1e-6, np.nan, "0.2"])
def test_split_refuses_a_fraction_that_is_no_share(fraction):
    with pytest.raises((ValueError, TypeError), match="fraction"):
        jaxmc.observe(A).split(fraction)


def test_a_function_of_the_entries_compiles_once_for_like_patterns():
    total = jax.jit(lambda observed: observed.values.sum())
    total(jaxmc.observe(A))
    other = sample(1).A
    with compilations() as compiled:
        found = total(jaxmc.observe(other))
    assert not compiled
    assert float(found) == pytest.approx(np.nansum(other), rel=1e-4)


def test_later_changes_to_a_sparse_matrix_do_not_reach_its_observed():
    matrix = scipy.sparse.csr_array(np.eye(64, dtype=np.float32))
    observed = jaxmc.observe(matrix)
    matrix.data[:], matrix.indices[:] = 7, 0
    np.testing.assert_array_equal(observed.values, np.ones(64))
    np.testing.assert_array_equal(observed.cols, np.arange(64))
