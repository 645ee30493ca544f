import datetime as dt
import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO, BCSR
from pandas.testing import assert_frame_equal

from jaxmc.data.arrays import DENSE_LIMIT
from jaxmc.data.labels import Labels
from jaxmc.data.matrix import to_triplets
from jaxmc.tables.output import check_dense, fill_gaps, labelled, long_frame

A = np.array([[0.1, np.nan, 3], [np.nan, 2, 4]])
PREDICTIONS = np.array([[9, 0, 9], [7.5, 9, 9]], np.float32)
STORED = np.nan_to_num(A)
FORMS = {
    "array": lambda: A.copy(),
    "float32": lambda: A.astype(np.float32),
    "matrix": lambda: A.view(np.matrix),
    "masked": lambda: np.ma.masked_invalid(A),
    "masked integers": lambda: np.ma.masked_equal(STORED.astype(int), 0),
    "jax": lambda: jnp.array(A),
    "bcoo": lambda: BCOO.fromdense(jnp.array(STORED)),
    "bcsr": lambda: BCSR.fromdense(jnp.array(STORED)),
    "integer csr": lambda: sp.csr_matrix(STORED.astype(int)),
    **{
        f: lambda f=f: sp.coo_array(STORED).asformat(f)
        for f in ["coo", "csr", "csc", "lil", "dok", "bsr"]
    },
    "pandas": lambda: pd.DataFrame(A),
    "polars": lambda: pl.DataFrame(A),
}


@pytest.mark.parametrize("form", FORMS)
def test_gaps_are_filled_and_the_rest_is_exact_in_the_type_given(form):
    matrix = FORMS[form]()
    before = to_triplets(matrix)
    filled = fill_gaps(matrix, PREDICTIONS)
    expected = PREDICTIONS.astype(np.float64)
    expected[before.rows, before.cols] = before.values
    assert type(filled) is type(matrix)
    after = to_triplets(filled).values
    assert (after.tolist(), after.dtype) == (expected.ravel().tolist(), before.values.dtype)
    assert to_triplets(matrix).values.tolist() == before.values.tolist()


def test_integers_without_gaps_come_back_as_a_copy():
    matrix = np.array([[2**60 + 1, 2]])
    filled = fill_gaps(matrix, np.zeros((1, 2)))
    np.testing.assert_array_equal(filled, matrix, strict=True)
    assert not np.shares_memory(filled, matrix)


def test_a_pandas_frame_keeps_its_labels_order_and_dtypes():
    def frame(single, nullable):
        columns = {"who": ["b", "a"], "f": np.float32(single), "n": pd.array(nullable)}
        return pd.DataFrame({**columns, "i": [2**60 + 1, 4]}).rename_axis(columns="gene")

    filled = fill_gaps(frame([0.1, np.nan], [None, 2]), PREDICTIONS)
    assert_frame_equal(filled, frame([0.1, 7.5], [0.0, 2.0]), check_exact=True)


def test_a_polars_frame_keeps_its_id_column_where_it_was():
    frame = pl.DataFrame({"n": [1, None], "who": [8, 7], "f": [None, 0.1], "i": [3, 4]})
    filled = fill_gaps(frame.cast({"f": pl.Float32}), PREDICTIONS, index="who")
    assert filled.dtypes == [pl.Float64, pl.Int64, pl.Float32, pl.Int64]
    assert filled.rows() == [(1, 8, 0, 3), (7.5, 7, np.float32(0.1), 4)]


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(2),
        pd.Index(["b", "a"], name="who"),
        pd.Index([1, "1"]),
        pd.date_range("2020", periods=2, tz="Europe/Paris"),
        pd.period_range("2020", periods=2, freq="M"),
        pd.MultiIndex.from_tuples([("a", 1), ("a", 2)], names=["x", None]),
    ],
)
def test_labelled_restores_a_pandas_frame(index):
    frame = pd.DataFrame(np.eye(2), index, index)
    entries = to_triplets(frame)
    result = labelled(np.eye(2), entries.row_labels, entries.col_labels, entries.backend)
    assert_frame_equal(result, frame, check_freq=False)
    assert_frame_equal(fill_gaps(frame.replace(0, np.nan), np.zeros((2, 2))), frame)


@pytest.mark.parametrize(
    "ids", [{}, {"who": ["b", "a"]}, {"day": [dt.date(2020, 1, 2), dt.date(2020, 1, 1)]}]
)
def test_labelled_restores_a_polars_frame(ids):
    frame = pl.DataFrame({**ids, "x": [1.0, 3.0], "y": [2.0, 4.0]})
    entries = to_triplets(frame)
    result = labelled(
        entries.values.reshape(2, 2), entries.row_labels, entries.col_labels, "polars"
    )
    assert (result.schema, result.rows()) == (frame.schema, frame.rows())


def test_results_fall_back_to_pandas_without_polars(monkeypatch):
    columns = {"id": np.array(["a"], object), "score": np.ones(1)}
    assert long_frame(columns, "polars").rows() == [("a", 1.0)]
    assert labelled(A, Labels.range(2), Labels.range(3), None) is A
    monkeypatch.setitem(sys.modules, "polars", None)
    assert_frame_equal(long_frame(columns, "polars"), long_frame(columns, None))
    assert_frame_equal(labelled(A, Labels.range(2), Labels.range(3), "polars"), pd.DataFrame(A))


def test_a_dense_result_past_the_limit_is_refused_with_the_alternative():
    check_dense((DENSE_LIMIT, 1), "The result")
    with pytest.raises(ValueError, match=r"The result.*top_n.*jaxmc recommend"):
        check_dense((np.int32(10**5), np.int32(10**5)), "The result")
