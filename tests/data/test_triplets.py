from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import coo_array

from jaxmc import Observed, observe
from jaxmc.data.triplets import check_triplets


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("shape", [(7, 9), (2**31 - 1, 2**31 - 1)])
def test_any_order_gives_the_sorted_entries(shape, weighted):
    rng = np.random.default_rng(0)
    rows, cols = np.nonzero(rng.random((7, 9)) < 0.5)
    values = np.arange(len(rows), dtype=np.float32)  # The first is a zero, which must stay.
    order = rng.permutation(len(rows))
    weights = 2 * values[order] if weighted else None
    entries = check_triplets(rows[order], cols[order], values[order], shape, weights)
    assert entries.shape == shape
    np.testing.assert_array_equal(entries.rows, rows.astype(np.int32), strict=True)
    np.testing.assert_array_equal(entries.cols, cols.astype(np.int32), strict=True)
    np.testing.assert_array_equal(entries.values, values, strict=True)
    np.testing.assert_array_equal(entries.weights, 2 * values if weighted else None)


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_input_is_neither_changed_nor_shared(order):
    given = [np.array(order, dtype) for dtype in ("i4", "i4", "f4", "f4")]
    observed = Observed.from_triplets(*given[:3], weights=given[3])
    for array in given:
        assert array.tolist() == order
        array[:] = 9
    for array in (observed.rows, observed.cols, observed.values, observed.weights):
        assert array.tolist() == [0, 1]


def test_the_shape_defaults_to_the_largest_indices_and_integers_become_float64():
    entries = check_triplets([0.0, 4.0], [2, 1], [1, 2])
    assert (entries.shape, entries.values.dtype) == ((5, 3), np.float64)


def test_no_entries_is_an_error():
    with pytest.raises(ValueError, match="no observed entries"):
        check_triplets([], [], [])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"values": [1, np.inf, 3]}, r"infinite.*row 1, column 0"),
        ({"values": [1, np.nan, 3]}, r"NaN.*np.isnan"),
        ({"values": np.ma.array([1, 2, 3], mask=[0, 1, 0])}, "NaN"),
        ({"values": [1, 2j, 3]}, "complex"),
        ({"values": ["1", "2", "3"]}, "must hold numbers"),
        ({"values": [1, 2]}, "same length"),
        ({"rows": [2, 1, 2], "cols": [1, 0, 1]}, r"\(row 2, column 1\) is repeated"),
        ({"rows": [0, 0, 2], "cols": [1, 1, 1]}, r"\(row 0, column 1\) is repeated"),
        ({"rows": [0, -1, 2]}, "row index -1 is out of range"),
        ({"cols": [0, 2**32, 1], "shape": (3, 3)}, "column index 4294967296 is out of range"),
        ({"cols": [0, 2**32, 1]}, "out of range"),
        ({"rows": [0, 0.5, 2]}, "integer.*0.5"),
        ({"rows": [0, np.nan, 2]}, "integer"),
        ({"rows": ["a", "b", "c"]}, "integer.*'a'"),
        ({"shape": (3.5, 3)}, "shape must be two integers"),
        ({"weights": [1, -1, 1]}, "weight at .row 1, column 0. is -1"),
        ({"weights": [1, np.nan, 1]}, "finite"),
        ({"weights": [1, 1]}, "same length"),
    ],
)
def test_bad_triplets_get_an_error_that_names_the_cause(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        check_triplets(**{"rows": [0, 1, 2], "cols": [1, 0, 1], "values": [1, 2, 3], **change})


REPEATS = [1, 0, 1, 1, 0], [2, 0, 2, 2, 1], [1.0, 7.0, 5.0, 3.0, 8.0]


@pytest.mark.parametrize(("how", "merged"), [("mean", 3), ("sum", 9), ("last", 3), ("error", None)])
def test_repeats_are_merged_or_located_wherever_entries_are_read(how, merged):
    rows, cols, values = REPEATS
    frame = pd.DataFrame({"r": [*rows, 1], "c": [*cols, 2], "v": [*values, None]})
    sparse = coo_array((values, (rows, cols)))
    for make in (
        partial(Observed.from_triplets, *REPEATS),
        partial(Observed.from_long, frame, row="r", col="c", value="v"),
        partial(observe, sparse),
        partial(observe, sparse, weights=sparse),
    ):
        if merged is None:
            with pytest.raises(ValueError, match="row 1, column 2.*positions 0 and 2.*duplicates="):
                make()
        else:
            assert make(duplicates=how).values.tolist() == [7, 8, merged]
        with pytest.raises(ValueError, match="duplicates must be"):
            make(duplicates="first")


def test_a_mean_follows_the_weights_and_hides_no_bad_one():
    entries = check_triplets(*REPEATS, weights=[3, 0, 0, 3, 1], duplicates="mean")
    assert (entries.values.tolist(), entries.weights.tolist()) == ([7, 8, 2], [0, 1, 2])
    assert check_triplets([0] * 3, [0] * 3, [1, 5, 2], duplicates="last").values.tolist() == [2]
    with pytest.raises(ValueError, match="not negative"):
        check_triplets(*REPEATS, weights=[3, 1, -1, 3, 1], duplicates="mean")
