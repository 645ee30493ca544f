import datetime as dt

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO, BCSR

from jaxmc.data.matrix import long_to_triplets, shared_index, to_triplets

A = np.array([[1, np.nan, 0], [np.nan, np.nan, np.nan], [4, 5, np.nan]])
ROWS, COLS, VALUES = [0, 0, 2, 2], [0, 2, 0, 1], [1.0, 0.0, 4.0, 5.0]
COO = sp.coo_array((VALUES[::-1], (ROWS[::-1], COLS[::-1])), shape=(3, 3))
WIDE = pd.DataFrame(A, index=["r10", "r2", "r1"], columns=["c", "a", "b"])
FORMS = {
    "array": lambda: A,
    "fortran": lambda: np.asfortranarray(A),
    "read-only": lambda: np.broadcast_to(A, A.shape),
    "lists": lambda: [[1, None, 0], [None] * 3, [4, 5, pd.NA]],
    "matrix": lambda: A.view(np.matrix),
    "jax": lambda: jnp.array(A),
    "bfloat16": lambda: jnp.array(A, jnp.bfloat16),
    "masked": lambda: np.ma.array(np.nan_to_num(A).astype(int), mask=np.isnan(A)),
    "masked infinities": lambda: np.ma.masked_invalid(np.nan_to_num(A, nan=np.inf)),
    **{f: lambda f=f: COO.asformat(f) for f in ("coo", "csr", "csc", "lil", "dok")},
    "bsr": lambda: COO.tobsr((1, 1)),
    "unsorted csr": lambda: sp.csr_matrix(([0, 1, 5, 4], [2, 0, 1, 0], [0, 2, 2, 4])),
    "stored nan": lambda: sp.coo_array(([*VALUES, np.nan], ([*ROWS, 1], [*COLS, 1]))),
    "padded bcoo": lambda: BCOO(
        (jnp.array([*VALUES, 0]), jnp.array([[*ROWS, 3], [*COLS, 3]]).T), shape=(3, 3)
    ),
    "padded bcsr": lambda: BCSR(
        (jnp.array([*VALUES, 0]), jnp.array([*COLS, 3]), jnp.array([0, 2, 2, 4])), shape=(3, 3)
    ),
    "pandas": lambda: WIDE,
    "nullable": lambda: WIDE.astype("Int64"),
    "arrow": lambda: WIDE.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda: WIDE.astype(object).where(WIDE.notna(), None),
    "id column": lambda: WIDE.reset_index(),
    "polars": lambda: pl.from_pandas(WIDE.reset_index()),
    "polars nan": lambda: pl.DataFrame(A),
    "polars decimal": lambda: pl.from_pandas(WIDE).cast(pl.Decimal(5, 1)),
}


def listed(entries):
    return entries.rows.tolist(), entries.cols.tolist(), entries.values.tolist()


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_entries(form):
    entries = to_triplets(FORMS[form]())
    assert listed(entries) == (ROWS, COLS, VALUES)
    assert (entries.shape, entries.rows.dtype, entries.cols.dtype) == ((3, 3), "int32", "int32")


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize(("given", "kept"), [("f4", "f4"), ("f8", "f8"), ("i2", "f8"), ("?", "f8")])
def test_only_float32_stays_single_precision(form, given, kept):
    assert to_triplets(form(np.ones((2, 2), given))).values.dtype == kept


@pytest.mark.parametrize("n_batch", [0, 1])
def test_jax_padding_is_ignored(n_batch):
    matrix = BCOO.fromdense(jnp.array([[1.0, 0, 2], [0, 0, 3]]), nse=5, n_batch=n_batch)
    assert listed(to_triplets(matrix)) == ([0, 0, 1], [0, 2, 2], [1, 2, 3])


def test_zeros_on_stored_diagonals_are_gaps_with_a_warning():
    with pytest.warns(UserWarning, match="DIA"):
        assert listed(to_triplets(sp.dia_array(np.diag([1, 0, 3])))) == ([0, 2], [0, 2], [1, 3])


def test_sparse_input_is_not_densified():
    coo = sp.coo_array(([1.0, 2.0], (np.int32([0, 5]), np.int32([7, 1]))), shape=(10**6, 10**9))
    for matrix in (coo, coo.tocsr()):
        assert listed(to_triplets(matrix)) == ([0, 5], [7, 1], [1, 2])


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (sp.coo_array(([1, 2], ([1, 1], [0, 0]))), "row 1, column 0.*repeated"),
        (sp.csr_array(([1, 2], [1, 1], [0, 2])), "row 0, column 1.*repeated"),
        (sp.csc_array(([1, 2], [1, 1], [0, 2])), "row 1, column 0.*repeated"),
        (WIDE.replace(5, np.inf), "infinite.*row 'r1', column 'a'"),
        (A * np.nan, "no observed entries"),
        (pd.DataFrame(), "no observed entries"),
        (A[0], "two-dimensional"),
        (A + 1j, "complex"),
        ([[1, 2], [3]], "rectangular"),
        ("A.csv", "must be an array"),
        (WIDE.assign(b=["x", "y", "z"]), "Column 'b' of A must hold numbers"),
        (WIDE.assign(b=pd.Timestamp(0)), "Column 'b' of A must hold numbers"),
        (pd.DataFrame({"a": ["1.5", "oops", "2.5"], "b": 1}), "Column 'a'.*'oops'"),
        (WIDE.set_axis(["x", "x", "y"]), "rows of A.*repeated.*'x'"),
        (WIDE.set_axis(["x", "x", "y"], axis=1), "columns of A.*repeated.*'x'"),
        (pl.LazyFrame({"a": [1]}), "collect"),
    ],
)
def test_a_bad_matrix_gets_an_error_that_names_the_cause(matrix, message):
    with pytest.raises((ValueError, TypeError), match=message):
        to_triplets(matrix)


def test_a_traced_matrix_is_pointed_to_observe():
    with pytest.raises(TypeError, match="observe outside jit"):
        jax.jit(to_triplets)(A)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize(
    ("name", "values", "is_id"),
    [
        ("who", ["007", "NA"], True),
        ("day", [dt.date(2020, 1, 2), dt.date(2020, 1, 1)], True),
        ("movieId", [9, 4], True),
        ("sample_id", [9, 4], True),
        ("lipid", [9, 4], False),
        ("id", [0.5, 0.25], False),
    ],
)
def test_the_first_column_is_the_ids_only_when_it_looks_like_them(frame, name, values, is_id):
    entries = to_triplets(frame({name: values, "x": [1.0, 2.0]}))
    assert entries.col_labels.ids.tolist() == (["x"] if is_id else [name, "x"])
    assert entries.row_labels.ids.tolist() == (values if is_id else [0, 1])
    assert entries.row_labels.name == (name if is_id else None)


def test_an_id_column_is_found_in_a_shuffled_frame_and_can_be_named():
    frame = pd.DataFrame({"id": [7, 8], "x": [1, 2]})
    assert to_triplets(frame[::-1]).row_labels.ids.tolist() == [8, 7]
    assert to_triplets(pl.from_pandas(frame), index="x").row_labels.ids.tolist() == [1, 2]
    with pytest.warns(UserWarning, match="'id' of A is read as data"):
        assert to_triplets(frame.assign(id=7)).shape == (2, 2)


W = np.arange(9.0).reshape(3, 3)
W_FRAME = pd.DataFrame(W, WIDE.index, WIDE.columns).iloc[::-1, ::-1]


@pytest.mark.parametrize(
    ("weights", "expected"),
    [
        (W, [0, 2, 6, 7]),
        (np.where(np.isnan(A), np.nan, W), [0, 2, 6, 7]),
        (W_FRAME, [0, 2, 6, 7]),
        (pl.from_pandas(W_FRAME.reset_index()), [0, 2, 6, 7]),
        (COO, VALUES),
        (sp.csr_array(W + 1), [1, 3, 7, 8]),
        ([4, 3, 2, 1], [4, 3, 2, 1]),
        (W[:, :1], [0, 0, 6, 6]),
        (W[0], [0, 2, 0, 1]),
        (W_FRAME["c"], [0, 0, 6, 6]),
        (W_FRAME.loc["r10"], [0, 2, 0, 1]),
        (2, [2, 2, 2, 2]),
    ],
)
def test_weights_reach_their_entries(weights, expected):
    assert to_triplets(WIDE, weights).weights.tolist() == expected


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.ones(5), r"shape \(5,\)"),
        (-W, "not negative"),
        (sp.eye_array(3), "stores nothing at .row 'r10', column 'b'"),
        (W_FRAME.drop("r1"), "every row of A.*'r1'"),
    ],
)
def test_bad_weights_are_refused(weights, message):
    with pytest.raises(ValueError, match=message):
        to_triplets(WIDE, weights)


LONG = pd.DataFrame(
    {"u": ["u10", "u2", "u2", "u3"], "i": [5, 30, 5, 7], "r": [1, 2, 3, None], "w": [4, 5, 6, None]}
)


@pytest.mark.parametrize(
    "frame",
    [
        LONG,
        LONG[::-1],
        LONG.set_index(["u", "i"]),
        LONG.astype({"u": "category", "i": "Int32", "r": "Int64"}),
        pl.from_pandas(LONG).reverse(),
    ],
)
def test_long_frames_give_the_same_entries_in_any_order(frame):
    entries = long_to_triplets(frame, row="u", col="i", value="r", weight="w")
    assert entries.row_labels.ids.tolist() == ["u2", "u3", "u10"]
    assert (entries.col_labels.ids.tolist(), entries.col_labels.name) == ([5, 7, 30], "i")
    assert listed(entries) == ([0, 0, 2], [0, 2, 0], [3, 2, 1])
    assert entries.weights.tolist() == [6, 5, 4]


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (LONG.assign(i=5), r"\(row 'u2', column 5\) is repeated"),
        (LONG.assign(u=["a", None, "b", "c"]), "missing in column 'u' at position 1.*i 30"),
        (LONG.assign(r=["1", "2", "x", "4"]), "Column 'r'.*'x'"),
        (LONG.drop(columns="r"), "value='r' is not a column"),
        (LONG[:0], "no observed entries"),
    ],
)
def test_a_bad_long_frame_gets_an_error_that_names_the_ids(frame, message):
    with pytest.raises(ValueError, match=message):
        long_to_triplets(frame, row="u", col="i", value="r")


def test_polars_frames_share_a_first_column_of_distinct_values():
    frame = pl.DataFrame({"sample": [2, 1], "x": [1.0, 1.0]})
    assert shared_index(frame, frame.reverse()) == "sample"
    assert shared_index(frame, frame.rename({"sample": "other"})) is None
    assert shared_index(frame, pl.concat([frame, frame])) is None
    assert shared_index(pl.DataFrame(W), pl.DataFrame(W)) is None
    assert shared_index(frame, None) is None
