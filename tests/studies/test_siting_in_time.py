"""Siting under a time limit. The clock is simulated: each sizing takes one second, and nothing else takes any."""

import math
import types

import joblib
import numpy as np
import pandas as pd
import pytest

import pp_linopf as lo
from pp_linopf.solvers import backend
from pp_linopf.studies.siting import search
from pp_linopf.studies.sizing.planner import Planner
from tests.helpers import feeder, random_net

ONE_STEP = {("load", "scaling"): pd.DataFrame({0: [1.0]})}


@pytest.fixture
def clock(monkeypatch):
    """The second passes before the solve, so a sizing that would end after the limit is interrupted."""
    clock, size = types.SimpleNamespace(now=0.0), Planner.size
    clock.time = lambda: clock.now

    def ticking(*arguments):
        clock.now += 1
        return size(*arguments)

    monkeypatch.setattr(backend, "time", clock)
    monkeypatch.setattr(Planner, "size", ticking)
    return clock


def site(net, n_sites, method="auto", sizings=None, pv_mw=(0, 2), **options):
    candidates = lo.Candidates(net.bus.index[1:].tolist(), [1.0], pv_mw)
    limit = None if sizings is None else sizings + 0.5
    return lo.run_siting(
        net, ONE_STEP, candidates, n_sites, method, step_h=1.0, loss_weight=1.0, time_limit_s=limit, **options
    )


@pytest.mark.parametrize("method", ["exhaustive", "genetic"])
@pytest.mark.parametrize(("n_sites", "known_best"), [(1, [61]), (3, [11, 18, 61])])
@pytest.mark.quick_every(3)
def test_one_sizing_is_enough_for_a_good_set(clock, method, n_sites, known_best):
    """The best buses are those that the search finds without a limit."""
    net = lo.networks.case69()
    with pytest.warns(lo.LinopfWarning, match=f"after 1 of the {math.comb(68, n_sites):,} sets") as caught:
        early = site(net, n_sites, method, sizings=1)
    best = lo.run_sizing(net, ONE_STEP, lo.Candidates(known_best, [1.0], (0, 2)), 1.0, 1.0)
    assert 1 - early.objective > 0.95 * (1 - best.objective), "as a share of the losses that can be saved"
    assert early.ranking.buses.tolist() == [tuple(early.sizes.index)] and len(early.sizes) == n_sites
    assert np.isnan(early.gap) and len(caught) == 1


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exhaustive", "genetic"])
def test_time_goes_to_whole_sets_and_improves_them(clock, method):
    net = lo.networks.case69()
    with pytest.warns(lo.LinopfWarning, match="time_limit_s"):
        first, later = (site(net, 3, method, sizings) for sizings in (1, 40))
    assert len(later.ranking) == 40 and np.isfinite(later.ranking.objective).all()
    assert later.objective < first.objective and later.sizes.index.tolist() == [11, 18, 61]


@pytest.mark.slow
def test_workers_keep_what_was_done_in_time(clock):
    """Threads share the simulated clock. Each may start a sizing that it cannot finish."""
    with joblib.parallel_config(backend="threading"), pytest.warns(lo.LinopfWarning, match="ended the search"):
        result = site(lo.networks.case33bw(), 2, "exhaustive", sizings=25, n_jobs=2)
    assert 23 <= len(result.ranking) <= 25 and np.isfinite(result.ranking.objective).all() and np.isnan(result.gap)


@pytest.mark.slow
def test_the_first_sets_need_no_worker(clock, monkeypatch):
    monkeypatch.setattr(joblib, "Parallel", None)
    with pytest.warns(lo.LinopfWarning, match="after 3 of the 496 sets"):
        site(lo.networks.case33bw(), 2, sizings=3, n_jobs=2)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exhaustive", "genetic"])
def test_enough_time_changes_nothing(clock, method):
    free, limited = (site(feeder(), 2, method, sizings) for sizings in (None, 1000))
    pd.testing.assert_frame_equal(free.ranking, limited.ranking)
    assert limited.gap == 0 if method == "exhaustive" else np.isnan(limited.gap)


def test_untried_sets_are_not_called_infeasible(clock):
    with pytest.raises(lo.SolverFailed, match=r"time_limit_s ran out before any set.*of the 2 that were tried"):
        site(feeder(), 1, sizings=2, pv_mw=40.0)
    with pytest.raises(lo.SolverFailed, match=r"before any set of sites was found to work$"):
        site(feeder(), 1, sizings=0)
    with pytest.raises(lo.Infeasible, match="none of the 3 sets"):
        site(feeder(), 1, sizings=1000, pv_mw=40.0)


@pytest.mark.slow
def test_the_early_sets_take_nothing_from_the_genetic_search(monkeypatch):
    net = random_net(3, buses=9, sgens=0)
    both, again = (site(net, 2, "genetic", seed=4) for _ in range(2))
    pd.testing.assert_frame_equal(both.ranking, again.ranking)
    monkeypatch.setattr(search, "_improve", lambda *_, **__: None)
    assert set(site(net, 2, "genetic", seed=4).ranking.buses) <= set(both.ranking.buses)
