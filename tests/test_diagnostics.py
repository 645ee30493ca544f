"""The chains' schedule, and what is said of their Monte Carlo error."""

import pickle
import re
import warnings

import numpy as np
import pytest
import scipy.signal
from scipy.special import ndtr

import jaxmc
from jaxmc.bayes.chains import diagnostics
from jaxmc.bayes.chains.sizes import table_sizes
from jaxmc.bayes.posterior.fields import Diagnostics
from jaxmc.bayes.table import pilot
from jaxmc.data.messages import Message, Option
from tests.mixed import GIVEN

SHOCKS = np.random.default_rng(0).standard_normal((4, 1000, 300))


def test_rhat_and_the_sample_size_know_slow_chains():
    assert np.median(diagnostics.rhat_and_ess(SHOCKS), axis=1) == pytest.approx((1, 4000), rel=0.1)
    slow = scipy.signal.lfilter([1], [1, -0.8], SHOCKS, axis=1)
    assert np.median(diagnostics.rhat_and_ess(slow)[1]) == pytest.approx(4000 / 9, rel=0.2)


def test_rhat_sees_chains_that_differ_only_in_spread_or_under_heavy_tails():
    wider = SHOCKS * np.array([1, 1, 1, 3])[:, None, None]
    shifted = (
        np.random.default_rng(1).standard_cauchy(SHOCKS.shape) + 3 * np.eye(4)[0, :, None, None]
    )
    assert min(diagnostics.rhat_and_ess(x)[0].min() for x in (wider, shifted)) > 1.05


def test_the_error_counts_a_minority_of_stuck_cells_and_a_drift_that_all_chains_share():
    assert diagnostics.mc_error(SHOCKS) == pytest.approx(4000**-0.5, rel=0.1)
    assert diagnostics.mc_error(SHOCKS[:1]) == pytest.approx(1000**-0.5, rel=0.1)
    stuck = np.where(np.arange(300) < 75, SHOCKS[:, :1], SHOCKS)
    assert diagnostics.mc_error(stuck) == pytest.approx(0.25, rel=0.15)
    assert diagnostics.mc_error(SHOCKS + np.linspace(0, 2, 1000)[:, None]) > 0.45


def test_diagnostics_still_unpack_into_five():
    found = pickle.loads(pickle.dumps(Diagnostics(1.0, 9.0, 4, 2, 3).with_errors(0.05, 0.5)))
    assert tuple(found) == (1, 9, 4, 2, 3) and "mc_error=0.05," in repr(found)


@pytest.mark.parametrize("draws", [1, 7, 99, 100, 240, 1001, 20_000])
@pytest.mark.parametrize("room", [1, 2, 50, 200])
def test_the_stack_takes_no_draw_soon_after_a_regrouping(draws, room):
    sizes = table_sizes((500, 5), 2000, (), None, draws, None)
    kept, regroups = sizes.kept(room), np.flatnonzero(sizes.regroups())
    assert min(room, draws // 3) <= len(kept) <= room and (np.diff(kept) > 0).all()
    assert sizes.warm_up <= kept[0] < sizes.warm_up + sizes.settled
    since = kept[:, None] - regroups
    assert not ((since >= 0) & (since < sizes.leg // 2)).any() and (draws >= 100) == len(
        since.T[:1]
    )


def test_more_draws_give_more_clusterings():
    counts = [table_sizes((500, 5), 2000, (), None, x, None).regroups().sum() for x in (240, 960)]
    assert counts[1] >= 2 * counts[0] > 0


@pytest.mark.parametrize("count", [100, 160, 2000])
def test_narrowing_spares_intervals_that_are_right_and_mends_those_that_are_not(count):
    def coverage(spread):
        sizes = np.abs(spread * np.random.default_rng(0).standard_normal((400, count)))
        return 2 * ndtr(1.645 * np.array(list(map(pilot.narrowing_for, sizes))) / spread) - 1

    assert coverage(1).min() > 0.88
    assert 0.9 < coverage(0.5).mean() < 0.94


@pytest.mark.thorough
def test_the_advice_works_when_it_is_followed():
    with pytest.warns(jaxmc.ConvergenceWarning, match="Monte Carlo error") as caught:
        short = jaxmc.sample(GIVEN, draws=6)
    draws = int(re.search(r"Pass draws=(\d+)\.$", str(caught[0].message))[1])
    assert Option("draws", draws) in Message(caught[0].message).parts
    with warnings.catch_warnings(action="error"):
        longer = jaxmc.sample(GIVEN, draws=draws)
    assert longer.diagnostics.mc_error < 0.75 * short.diagnostics.mc_error


def test_a_sparse_table_gets_the_longer_first_run_that_judging_its_intervals_needs():
    full, sparse = (table_sizes((200, 100), x, (), None, None, None) for x in (16_000, 2000))
    assert sparse.pilot >= 2 * full.pilot
