"""Wrong input gets an error that names the cause."""

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxmc
from jaxmc import Observed
from tests.helpers import K, M, N, fit, sample

A, Y, _ = sample()
REPEATED = scipy.sparse.coo_array(([1.0, 2.0, 3.0], ([0, 1, 1], [0, 2, 2])), A.shape)

FIT = {
    "infinite A": ({"A": np.where(A > 3, np.inf, A)}, "A holds an infinite"),
    "infinite Y": ({"Y": np.where(Y > 3, -np.inf, Y)}, "Y holds an infinite"),
    "overflowing A": ({"A": 1e25 * A}, "A holds a value of size"),
    "overflowing Y": ({"Y": 1e25 * Y}, "Y holds a value of size"),
    "no entries": ({"A": np.nan * A}, "no observed entries"),
    "repeated pair": ({"A": REPEATED}, "row 1, column 2.* repeated"),
    "vector": ({"A": A[0]}, "two-dimensional"),
    "complex": ({"A": 1j * A}, "complex"),
    "text": ({"A": np.full(A.shape, "a")}, "must hold numbers"),
    "short Y": ({"Y": Y[1:]}, f"Y has {N - 1} rows but A has {N}"),
    "Y of the columns": ({"Y": Y[:M]}, r"pass A\.T"),
    "high rank": ({"rank": M + 1}, f"rank is {M + 1}.* at most {M}"),
    "zero rank": ({"rank": 0}, "rank must be at least 1"),
    "fractional rank": ({"rank": 2.5}, "rank must be an integer"),
    "negative lam": ({"lam": -1}, "lam must be .*zero or positive.* -1"),
    "NaN lam": ({"lam": np.nan}, "lam must be finite"),
    "many lam": ({"lam": [1, 2]}, "lam must be one number.*vmap"),
    "zero gamma": ({"gamma": 0}, "gamma must be .*positive"),
    "text gamma": ({"gamma": "1"}, "gamma must be a number"),
    "negative shrinkage": ({"shrinkage": -1}, "shrinkage must be .*positive"),
    "method": ({"method": "svd"}, "method must be one of 'admm'"),
    "offsets": ({"offsets": True}, "offsets must be one of"),
    "standardize": ({"standardize": "rows"}, "standardize must be one of"),
    "max_iter": ({"max_iter": 0}, "max_iter must be at least 1"),
    "tol": ({"tol": -1}, "tol must be"),
    "seed": ({"seed": -1}, "seed must be at least 0"),
    "integer dtype": ({"dtype": int}, "dtype must be float32"),
    "float64 in 32-bit mode": ({"dtype": np.float64}, "JAX_ENABLE_X64"),
    "init": ({"init": A}, "init must be a Model"),
    "offsets for a baseline": ({"method": "scaled_gd", "offsets": "both"}, "not support offsets"),
    "gaps for a baseline": (
        {"method": "admm_paper", "Y": np.where(Y > 3, np.nan, Y)},
        "not support gaps in Y",
    ),
}


@pytest.mark.parametrize(("arguments", "message"), FIT.values(), ids=FIT)
def test_fit_names_the_cause(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(**{"A": A, "Y": Y} | arguments)


@pytest.mark.parametrize(
    ("triplets", "message"),
    [
        (([0, 2], [0, 0], [1, 1], (2, 2)), "row index 2 is out of range"),
        (([0, 1], [0, -1], [1, 1]), "column index -1 is out of range"),
        (([0, 0], [1, 1], [1, 2]), "repeated"),
        (([0, 1], [0], [1, 1]), "same length"),
        (([0, 1], [0, 0], [1, 1], None, [1, -1]), "weights must be finite and not negative"),
    ],
)
def test_triplets_name_the_cause(triplets, message):
    with pytest.raises(ValueError, match=message):
        Observed.from_triplets(*triplets)


@pytest.mark.parametrize("name", ["predict", "predict_at"])
@pytest.mark.parametrize(
    ("rows", "cols", "message"),
    [
        (N, 0, f"row index {N} is out of range"),
        ([0], [-1], "column index -1 is out of range"),
        (2**32, 0, "out of range"),
        (0.5, 0, "must be an integer"),
        ([0, 1], [0, 1, 2], "as many of each"),
    ],
)
def test_predictions_name_the_cause(name, rows, cols, message):
    with pytest.raises((ValueError, TypeError), match=message):
        getattr(fit(A, Y), name)(rows, cols)


CALLS = {
    "complete, rows": (lambda model: model.complete(A[1:]), "use transform"),
    "complete, columns": (lambda model: model.complete(A[:, 1:]), f"{M - 1} columns"),
    "transform, columns": (lambda model: model.transform(A[:, 1:]), f"{M - 1} columns"),
    "transform, Y": (lambda model: model.transform(A, Y[:, 1:]), "Y has 4 columns"),
    "top_n, both": (lambda model: model.top_n([0], [0]), "not both"),
    "top_n, n": (lambda model: model.top_n(n=0), "n must be at least 1"),
    "top_n, exclude": (lambda model: model.top_n(exclude=A.T), "exclude has"),
    "unknown": (lambda model: model.predict(0, 0, unknown="zero"), "unknown must be one of"),
    "init": (lambda model: fit(A, Y, rank=K - 1, init=model), f"init is .* rank {K}"),
    "objective": (lambda model: jaxmc.objective(model.V, model.U, A, gamma=1), "U has shape"),
    "objective, lam": (lambda model: jaxmc.objective(model.U, model.V, A, Y, gamma=1), "lam"),
}


@pytest.mark.parametrize(("call", "message"), CALLS.values(), ids=CALLS)
def test_calls_on_a_model_name_the_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(fit(A, Y))


TRACED = {
    "A": (lambda x: jaxmc.observe(x * A).split(), r"jaxmc\.observe"),
    "rank": (lambda x: fit(A, Y, rank=x), "rank is traced"),
    "automatic": (lambda x: fit(A, Y, lam=x, gamma=None), "Give rank, lam and gamma"),
    "progress": (lambda x: fit(A, Y, lam=x, progress=True), "progress and checkpoint"),
}


@pytest.mark.parametrize(("call", "message"), TRACED.values(), ids=TRACED)
def test_what_cannot_be_traced_says_so(call, message):
    with pytest.raises(TypeError, match=message):
        jax.jit(call)(1.0)
