"""`fit` holds BLAS to one thread, and leaves it as it found it."""

import pytest
import scipy.linalg  # noqa: F401
from threadpoolctl import threadpool_info, threadpool_limits

from jaxmc.lowrank import calls
from jaxmc.runtime import blas
from tests.helpers import fit, sample


def threads():
    return {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_threads():
    blas._libraries.cache_clear()  # other tests may have loaded more of them
    with threadpool_limits(2, "blas"):
        if 2 not in threads():
            pytest.skip("this BLAS has no threads to set")
        yield


def test_a_fit_has_one_thread_and_gives_the_others_back_even_if_it_fails(monkeypatch):
    def failing(*arguments):
        raise RuntimeError(threads())

    before = threads()
    monkeypatch.setattr(calls, "run_fit", failing)
    with pytest.raises(RuntimeError, match=r"^\{1\}$"):
        fit(sample().A)
    assert threads() == before


def test_fits_that_overlap_keep_the_limit_until_the_last_one_ends():
    before, first, second = threads(), blas.one_blas_thread(), blas.one_blas_thread()
    first.__enter__(), second.__enter__()
    first.__exit__(None, None, None)
    between = threads()
    second.__exit__(None, None, None)
    assert between == {1} and threads() == before
