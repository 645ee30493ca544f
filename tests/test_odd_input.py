"""Odd but valid input gives a finite, sensible answer."""

import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxmc
from tests.helpers import M, N, dense_objective, distance, fit, sample

A, Y, TRUTH = sample()
SEEN = ~np.isnan(A)
pytestmark = pytest.mark.filterwarnings("error::jaxmc.ConvergenceWarning")
methods = pytest.mark.parametrize("method", ["admm", "als"])


def changed(array, where, value):
    array = array.copy()
    array[where] = value
    return array


@methods
def test_an_empty_row_is_predicted_from_its_side_information(method):
    dense = np.asarray(fit(changed(A, 0, np.nan), Y, lam=3, method=method).to_dense())
    assert distance(dense[0], TRUTH[0]) < 0.3


@methods
def test_an_empty_column_is_predicted_as_zero(method):
    dense = np.asarray(fit(changed(A, np.s_[:, 0], np.nan), Y, method=method).to_dense())
    assert np.abs(dense[:, 0]).max() < 1e-4
    assert distance(dense[:, 1:], TRUTH[:, 1:]) < 0.2


def test_without_gaps_or_side_weight_the_answer_is_the_shrunk_svd():
    left, values, right = np.linalg.svd(TRUTH, full_matrices=False)
    expected = left * np.maximum(values - 2, 0) @ right
    assert distance(fit(TRUTH, Y, lam=0, gamma=4).to_dense(), expected) < 1e-3


def read_only(array):
    return np.broadcast_to(array, array.shape)


WHOLE = np.round(A)  # a fifth of its entries are zeros
COO = scipy.sparse.coo_array((WHOLE[SEEN], np.nonzero(SEEN)), A.shape)
FORMS = {
    "coo": lambda: COO,
    "csc matrix": lambda: scipy.sparse.csc_matrix(COO),
    "integer csr": lambda: COO.tocsr().astype(np.int8),
    "jax sparse": lambda: BCOO.from_scipy_sparse(COO),
    "masked integers": lambda: np.ma.array(np.nan_to_num(WHOLE).astype(int), mask=~SEEN),
    "read-only": lambda: read_only(WHOLE),
    "fortran float16": lambda: np.asfortranarray(WHOLE, np.float16),
    "lists": WHOLE.tolist,
    "triplets": lambda: jaxmc.Observed.from_triplets(COO.row[::-1], COO.col[::-1], COO.data[::-1]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_fit_with_stored_zeros_observed(form):
    assert (COO.data == 0).any()
    np.testing.assert_array_equal(fit(FORMS[form](), read_only(Y)).U, fit(WHOLE, Y).U)


@pytest.mark.thorough
@pytest.mark.parametrize("shape", [(1, 6), (6, 1)])
def test_one_row_or_one_column_is_shrunk_towards_zero(shape):
    line = np.array([3, np.nan, 4, 0, np.nan, 0]).reshape(shape)
    dense = jaxmc.fit(line, rank=1, gamma=1).to_dense()
    np.testing.assert_allclose(dense, 0.9 * np.nan_to_num(line), atol=1e-3)


@pytest.mark.thorough
def test_y_may_have_fewer_columns_than_the_rank():
    assert distance(fit(A, Y[:, 0]).to_dense(), TRUTH) < 0.15


@methods
@pytest.mark.parametrize(
    "side",
    [changed(Y, np.s_[:, 0], 1), Y[:, [0, 0, 1, 1, 1]], 0 * Y, 0 * Y + 1, (Y > 0).astype(int)],
    ids=["constant column", "repeated columns", "zero", "constant", "integers"],
)
def test_a_degenerate_y_does_no_harm(method, side):
    model = fit(A, side, method=method)
    assert distance(model.to_dense(), TRUTH) < 0.15
    expected = dense_objective(model.U, model.V, A, side, 0.1, 0.5)
    assert model.objective == pytest.approx(expected, rel=1e-4)


@methods
@pytest.mark.parametrize("value", [0, 3, -1e6, 1e-6])
def test_equal_values_are_completed_with_that_value(method, value):
    unit = abs(value) or 1
    dense = fit(0 * A + value, unit * Y, method=method, gamma=0.1 * unit).to_dense()
    np.testing.assert_allclose(dense, value, atol=0.05 * unit)


@methods
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_extreme_values_are_fitted_with_penalties_on_their_scale(method, unit):
    dense = fit(unit * A, unit * Y, method=method, gamma=0.5 * unit).to_dense()
    assert distance(dense, unit * TRUTH) < 0.15


@methods
def test_penalties_far_from_the_scale_of_the_values_stay_finite(method):
    assert np.abs(fit(1e-6 * A, Y, method=method).to_dense()).max() < 1e-6
    large = fit(1e6 * A, Y, method=method, max_iter=60, tol=0)
    assert distance(large.to_dense(), 1e6 * TRUTH) < 0.15


@pytest.mark.thorough
def test_a_vast_sparse_matrix_is_never_made_dense():
    rng, size = np.random.default_rng(0), 200_000  # n × m would take 160 GB
    rows, cols = np.nonzero(SEEN)
    rows, cols = rng.permutation(size)[:N][rows], rng.permutation(size)[:M][cols]
    observed = jaxmc.Observed.from_triplets(rows, cols, A[SEEN], (size, size))
    model = fit(observed, rank=4, method="als", max_iter=4, tol=0)
    assert distance(model.predict(rows, cols), A[SEEN]) < 0.3
    with pytest.raises(ValueError, match="predict"):
        model.to_dense()
