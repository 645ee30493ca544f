"""`jaxmc.sample` on a matrix. Each shape compiles, so most tests share one."""

import pickle
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import jaxmc
from jaxmc.bayes.chains import jobs
from jaxmc.bayes.chains.start import fitted_start
from jaxmc.bayes.conditionals.vectors import product
from jaxmc.data.matrix import to_triplets
from tests.helpers import fit, programs_for_batches, sample

pytestmark = pytest.mark.filterwarnings("ignore::jaxmc.ConvergenceWarning")
thorough = pytest.mark.thorough

# Too wide for a table. Its first rows have Y and no entries.
N, M, COLD, NOISE = 40, 260, 4, 0.3
A, Y, TRUTH = sample(rank=2, noise=NOISE, seen=0.2, n=N, m=M)
A[:COLD] = np.nan
NEW = TRUTH + NOISE * np.random.default_rng(1).standard_normal(A.shape)
ROWS, COLS = np.nonzero(np.isnan(A))
KNOWN = np.nonzero(~np.isnan(A))
TWICE = scipy.sparse.coo_array((np.tile(A[KNOWN], 2), tuple(np.tile(KNOWN, 2))), A.shape)
SHORT = {"rank": 4, "draws": 60, "chains": 2}


def error(guess, rows=slice(COLD, None)):
    return np.sqrt(np.mean((np.asarray(guess) - TRUTH)[rows] ** 2))


def best_possible():
    """The error of a ridge regression of each column on the true row factors."""
    U, ridge = np.linalg.svd(TRUTH, full_matrices=False)[0][:, :2] * N**0.5, NOISE**2 * np.eye(2)
    seen = ~np.isnan(A.T)
    V = [
        np.linalg.solve(U[k].T @ U[k] + ridge, a[k] @ U[k]) for a, k in zip(A.T, seen, strict=True)
    ]
    return error(U @ np.transpose(V))


GOOD = 1.15 * best_possible()


def assert_same(one, other):
    jax.tree.map(np.testing.assert_array_equal, one.stack, other.stack)
    np.testing.assert_array_equal(one.to_dense(), other.to_dense())


@pytest.fixture(scope="module")
def posterior():
    return jaxmc.sample(A, Y, **SHORT)


def test_it_completes_the_matrix_and_its_answers_agree(posterior):
    dense, filled = np.asarray(posterior.to_dense()), posterior.complete(A)
    assert error(dense) < GOOD
    np.testing.assert_allclose(posterior.predict(ROWS, COLS), dense[ROWS, COLS], atol=1e-4)
    np.testing.assert_allclose(filled, np.where(np.isnan(A), dense, A), atol=1e-6)
    assert posterior.top_n(5, n=3).ids.tolist() == np.argsort(-dense[5])[:3].tolist()
    assert posterior.diagnostics[2:] == (60, 2, 4) and posterior.diagnostics.rhat < 1.1


@pytest.mark.parametrize("form", [np.asarray, pd.DataFrame, scipy.sparse.csr_array, jaxmc.observe])
def test_a_code_in_a_matrix_is_a_gap_when_sampling_and_when_filling(posterior, form, tmp_path):
    coded = form(np.nan_to_num(A, nan=-999))
    jaxmc.sample(coded, Y, **SHORT, missing_values=-999).save(tmp_path / "p.npz")
    found = jaxmc.load(tmp_path / "p.npz")
    filled = found.complete(coded)
    filled = filled.toarray() if scipy.sparse.issparse(filled) else filled
    np.testing.assert_allclose(np.asarray(filled)[KNOWN], A[KNOWN], rtol=1e-6)
    assert error(filled) < 1.02 * error(posterior.complete(A))
    np.testing.assert_array_equal(found.gaps(coded), np.isnan(A))


def test_a_matrix_says_that_it_is_one_and_lists_its_intervals(posterior):
    assert not posterior.is_table and "40 × 260 matrix" in repr(posterior)
    assert {column.kind for column in posterior.columns} == {"number"}
    lines = posterior.intervals(A, 0.8)
    np.testing.assert_array_equal(lines[["row", "column"]].T, [ROWS, COLS])
    np.testing.assert_allclose(lines[["low", "high"]].T, posterior.interval(ROWS, COLS, 0.8), 1e-5)


@pytest.mark.parametrize("level", [0.5, 0.9])
def test_intervals_hold_their_share_of_new_observations(posterior, level):
    low, high = posterior.interval(ROWS, COLS, level)
    assert np.mean((low <= NEW[ROWS, COLS]) & (NEW[ROWS, COLS] <= high)) == pytest.approx(
        level, abs=0.04
    )


def test_rows_with_only_y_are_predicted_from_it_with_wider_intervals(posterior):
    regression = Y @ np.linalg.lstsq(Y[COLD:], TRUTH[COLD:])[0]
    assert error(posterior.to_dense(), slice(COLD)) < 1.1 * error(regression, slice(COLD))
    spread = np.asarray(posterior.std(np.arange(N)[:, None], np.arange(M)))
    assert spread[:COLD].mean() > 1.2 * spread[COLD:].mean() > 1.2 * NOISE
    assert posterior.std(N + 5, 0, unknown="offsets") > spread[COLD:, 0].mean()


def test_plain_draws_vary_as_much_as_std_says_and_are_no_copies_for_an_analysis(posterior):
    with pytest.raises(ValueError, match="does not keep Y"):
        posterior.impute(A)
    given = posterior._read(A)[0]
    copies = np.array([*posterior._imputations(given, None, np.arange(N), 40, 0, correct=False)])
    found = np.mean(copies[:, ROWS, COLS].var(axis=0, ddof=1))
    assert found == pytest.approx(np.mean(np.square(posterior.std(ROWS, COLS))), rel=0.1)


def test_new_rows_are_filled_as_well_as_the_old_and_whatever_their_batch(posterior):
    filled = posterior.transform(A[:20], Y[:20])
    assert np.abs(filled - posterior.complete(A)[:20]).mean() < 0.1
    np.testing.assert_allclose(posterior.transform(A[7:9], Y[7:9]), filled[7:9], atol=1e-3)
    assert np.isfinite(posterior.transform(A[:20])).all()


def test_the_seed_fixes_the_draws(posterior):
    assert_same(jaxmc.sample(TWICE, Y, **SHORT, duplicates="last"), posterior)
    assert not np.array_equal(jaxmc.sample(A, Y, **SHORT, seed=1).to_dense(), posterior.to_dense())


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units_change_only_the_units_of_the_answer(unit):
    found = jaxmc.sample(A * unit, Y / unit, **SHORT)
    assert error(found.to_dense() / unit) < GOOD
    assert 0.5 * NOISE < found.std(9, 9) / unit < 3 * NOISE


def test_exact_low_rank_and_constant_input_give_finite_answers():
    exact = jaxmc.sample(np.where(np.isnan(A), np.nan, TRUTH), Y, **SHORT)
    assert error(exact.to_dense()) < 0.05 and np.isfinite(exact.interval(ROWS, COLS)).all()
    np.testing.assert_allclose(jaxmc.sample(0 * A + 3, Y, **SHORT).to_dense(), 3)


def test_an_entry_counts_by_its_weight():
    spoilt = np.random.default_rng(2).random(A.shape) < 0.2
    noisy = A + 5 * spoilt * np.random.default_rng(3).standard_normal(A.shape)
    weighted = jaxmc.sample(jaxmc.observe(noisy, np.where(spoilt, (NOISE / 5) ** 2, 1)), Y, **SHORT)
    plain = jaxmc.sample(noisy, Y, **SHORT)
    assert error(weighted.to_dense()) < 1.3 * GOOD < error(plain.to_dense()) / 1.5


def test_bounds_hold_for_predictions_and_intervals():
    bounded = jaxmc.sample(np.clip(A, -1, 1), Y, bounds=(-1, 1), **SHORT)
    for values in bounded.to_dense(), bounded.predict(ROWS, COLS), *bounded.interval(ROWS, COLS):
        assert np.abs(values).max() == 1


def test_it_starts_from_an_earlier_result_under_the_same_prior(posterior):
    found = jaxmc.sample(A, Y, **SHORT, init=posterior)
    assert error(found.to_dense()) < GOOD and (found.stack.rows != posterior.stack.rows).all()
    for other in found, jaxmc.sample(A, Y, **SHORT, seed=1):
        np.testing.assert_array_equal(other.stack.prior.scatter, posterior.stack.prior.scatter)
        np.testing.assert_array_equal(other.features.basis, posterior.features.basis)


def test_an_interrupted_chain_resumes_to_the_same_draws(posterior, tmp_path, monkeypatch):
    path, advance, starts = tmp_path / "chain", jobs.advance, []

    def interrupted_once(target, stretch, *rest):
        starts.append(int(stretch.start))
        if len(starts) == 7:
            raise KeyboardInterrupt
        return advance(target, stretch, *rest)

    monkeypatch.setattr(jaxmc.bayes.matrix.setup, "compile_ahead", lambda job: None)
    monkeypatch.setattr(jobs, "advance", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        jaxmc.sample(A, Y, **SHORT, checkpoint=path)
    count = len(starts)
    assert_same(jaxmc.sample(A, Y, **SHORT, checkpoint=path), posterior)
    assert starts[count] > 0
    with pytest.raises(ValueError, match="differs in A"):
        jaxmc.sample(A**3, Y, **SHORT, checkpoint=path)


def test_a_file_and_a_pickle_keep_it_whole(posterior, tmp_path):
    posterior.save(tmp_path / "posterior.npz")
    for other in jaxmc.load(tmp_path / "posterior.npz"), pickle.loads(pickle.dumps(posterior)):
        assert_same(other, posterior)
        assert other.diagnostics == posterior.diagnostics
        np.testing.assert_array_equal(
            other.transform(A[:3], Y[:3]), posterior.transform(A[:3], Y[:3])
        )


def test_the_calibration_plot_follows_the_diagonal(posterior):
    ax = jaxmc.plot.calibration(posterior, np.where(np.isnan(A), NEW, np.nan))
    np.testing.assert_allclose(*ax.lines[0].get_data(), atol=0.05)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"A": np.where(np.eye(N, M), np.inf, A)}, "infinite"),
        ({"A": A * np.nan}, "no observed entries"),
        ({"A": A * 1e30}, "too large"),
        ({"A": A[0]}, "two-dimensional"),
        ({"Y": Y[1:]}, "Y has 39 rows but A has 40"),
        ({"Y": scipy.sparse.csr_array(Y[1:])}, "Y has 39 rows but A has 40"),
        ({"col_side": Y}, "col_side has 40 rows but A has 260 columns"),
        ({"rank": 41}, "at most 40"),
        ({"draws": 0}, "draws must be at least 1"),
        ({"chains": 1.5}, "chains must be an integer"),
        ({"bounds": (0, None)}, "outside its bounds"),
        ({"A": TWICE}, "duplicates"),
        ({"duplicates": "first"}, "duplicates must be"),
        ({"init": 3}, "Model or a Posterior"),
        ({"mesh": 4}, "jax.sharding.Mesh"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxmc.sample(**{"A": A} | arguments)


@thorough
def test_float64_is_as_accurate_and_stays_float64(x64):
    found = jaxmc.sample(A, Y, **SHORT)
    assert error(found.to_dense()) < GOOD
    assert found.to_dense().dtype == found.std(0, 0).dtype == np.float64


@pytest.mark.thorough
def test_wide_sparse_side_information_helps_on_either_side(monkeypatch):
    rng = np.random.default_rng(0)
    telling = rng.random((300, 20)) < 0.3
    idle = scipy.sparse.random(300, 100_000, 2e-4, random_state=rng, data_rvs=np.ones)
    side = scipy.sparse.hstack([scipy.sparse.csr_array(telling), idle], "csr")
    truth = telling @ rng.standard_normal((20, 2)) @ rng.standard_normal((2, 270))
    given = np.where(rng.random(truth.shape) < 0.015, truth, np.nan)
    monkeypatch.setattr(scipy.sparse.csr_array, "toarray", None)
    found = [jaxmc.sample(given, Y, **SHORT) for Y in (side, None)]
    errors = [np.std(x.to_dense() - truth) for x in found]
    assert errors[0] < 0.8 * errors[1]
    assert (
        np.std(jaxmc.sample(given.T, col_side=side, **SHORT).to_dense().T - truth) < 0.8 * errors[1]
    )
    assert (
        np.std(found[0].transform(np.nan * given[:30], side[:30]) - truth[:30]) < 0.7 * truth.std()
    )


@pytest.mark.thorough
def test_useless_side_information_costs_next_to_nothing():
    def scored(Y):
        return np.std((jaxmc.sample(A, Y, rank=4).to_dense() - NEW)[COLD:][np.isnan(A[COLD:])])

    assert scored(np.random.default_rng(5).standard_normal((N, 10))) < 1.005 * scored(None)


@pytest.mark.parametrize(
    "call", ["predict", "top_n", pytest.param("transform", marks=pytest.mark.thorough)]
)
def test_batches_of_any_size_share_compiled_code(posterior, call):
    assert programs_for_batches(posterior, call, A.__getitem__) <= 8


def test_results_print_on_a_windows_console(posterior):
    for result in posterior, posterior.diagnostics, fit(*sample()[:2]):
        assert str(result).encode("cp1252").decode("cp1252") == repr(result)


@pytest.mark.parametrize(("limit", "expected"), [(N + M, 1), (N + M - 1, 0)])
def test_a_large_matrix_compiles_its_sweep_only_after_the_starting_fit(
    monkeypatch, limit, expected
):
    """Otherwise the compiler's memory and the fit's would add up."""
    begun = []
    monkeypatch.setattr(jaxmc.bayes.matrix.setup, "_MANY_LINES", limit)
    monkeypatch.setattr(jobs, "ahead", lambda function, *arguments: begun.append(function))
    stop = mock.patch("jaxmc.bayes.matrix.setup.fitted_start", side_effect=InterruptedError)
    with stop, pytest.raises(InterruptedError):
        jaxmc.sample(A, Y, **SHORT)
    assert len(begun) == expected


def test_the_starting_fit_comes_near_the_matrix():
    start = fitted_start(
        to_triplets(np.where(np.isnan(A[::-1, ::-1]) & np.isnan(A), np.nan, TRUTH)),
        4,
        np.dtype("float32"),
        on_host=False,
    )
    left, right = product(start.rows, start.cols)
    assert np.std(left @ right.T - TRUTH) < 0.05 * TRUTH.std()
