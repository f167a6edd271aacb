"""`time_limit_s`, counts that are too large, and warnings from workers.

The clock is simulated, with a fixed time for each call of a solver, so that no test depends on the machine's speed.
"""

import types
import warnings

import joblib
import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_linopf as lo
from benchmarks import cases
from pp_linopf.kernels import compiling, power_flow
from pp_linopf.opf import methods
from pp_linopf.powerflow import fixed_point
from pp_linopf.solvers import backend
from pp_linopf.solvers.drivers.interior_point.iterate import Iterate
from tests.helpers import assert_exact, fails, feeder, flexible, substation, with_pv

TICK_S = 0.05


@pytest.fixture
def clock(monkeypatch):
    clock, solve = types.SimpleNamespace(now=0.0), backend.Backend.solve
    clock.time = lambda: clock.now

    def ticking(self, standard):
        answer = solve(self, standard)
        clock.now += 0.0 if answer.status == "time_limit" else TICK_S
        return answer

    def ticking_too(method):
        def call(*arguments, **keywords):
            clock.now += TICK_S
            return method(*arguments, **keywords)

        return call

    # Without time to compile them, a study would leave the kernels aside.
    assert compiling.ready(power_flow, seconds_left=np.inf) and methods.kernels_ready(backend.Backend())
    monkeypatch.setattr(Iterate, "factorise", ticking_too(Iterate.factorise))
    monkeypatch.setattr(fixed_point.FixedPoint, "_solve", ticking_too(fixed_point.FixedPoint._solve))
    monkeypatch.setattr(backend, "time", clock)
    monkeypatch.setattr(backend.Backend, "solve", ticking)
    return clock


def with_banks():
    net = cases.add_substation(cases.limited("case33bw"), (8, 14, 18, 24, 30, 33))
    lo.add_limits(net)
    return net


def with_battery():
    net = with_pv(feeder())
    pp.create_storage(net, 2, 0.0, 2.0, soc_percent=50.0, **flexible(min_p_mw=-1.0, max_p_mw=1.0))
    return net


def steps(count):
    return {("load", "scaling"): pd.DataFrame({0: np.linspace(0.5, 1.0, count)})}


CANDIDATES = lo.Candidates(range(2, 30), [1.0, 0.5], (0, 1))
WITH_AN_ANSWER_SO_FAR = {
    "opf": (with_banks, lo.run_opf),
    "reconfiguration": (with_banks, lo.run_reconfiguration),
    "adaptive": (cases.flexible_33, lambda net, **limit: lo.run_capability_area(net, 200, **limit)),
    "rays": (cases.flexible_33, lambda net, **limit: lo.run_capability_area(net, 200, directions="rays", **limit)),
    "siting": (
        cases.flexible_33,
        lambda net, **limit: lo.run_siting(net, steps(2), CANDIDATES, 2, step_h=1.0, loss_weight=1.0, **limit),
    ),
}
IN_PARTS = {
    "steps": (
        lambda: cases.limited("case141"),
        lambda net, **more: lo.run_multiperiod(net, steps(400), 1.0, solver="piqp", **more),
    ),
    "batches": (cases.OPF_SET["141 congested"], lambda net, **more: lo.run_multiperiod(net, steps(800), 1.0, **more)),
    "power flows": (feeder, lambda net, **more: lo.run_pf_series(net, steps(100_000), 1.0, **more)),
    "hosting": (lambda: cases.add_flexibility(cases.limited("case33bw"), [7]), lo.run_hosting_capacity),
    "hosting by power flows": (
        lambda: cases.limited("case69"),
        lambda net, **more: lo.run_hosting_capacity(net, profiles=steps(3), **more),
    ),
    "envelopes": (feeder, lambda net, **more: lo.run_operating_envelopes(net, [2, 3], steps(50), **more)),
    "areas": (with_battery, lambda net, **more: lo.run_capability_areas(net, steps(50), n_points=4, **more)),
}


@pytest.mark.parametrize("name", WITH_AN_ANSWER_SO_FAR)
@pytest.mark.quick_every(5)
def test_searches_return_the_best_so_far(clock, name):
    make, study = WITH_AN_ANSWER_SO_FAR[name]
    net, limit = make(), 0.7 if name == "opf" else 2.0
    with pytest.warns(lo.LinopfWarning, match="time_limit_s"):
        result = study(net, time_limit_s=limit)
    assert limit <= clock.now < limit + 1
    assert_exact(net, result)
    # An area grows with the time, and the other objectives fall. What was found so far is most of the way there.
    best = study(make()).objective
    shortfall = (best - result.objective if name in ("adaptive", "rays") else result.objective - best) / best
    assert -1e-6 < shortfall < 0.03
    assert name != "opf" or shortfall < result.gap < 0.03


@pytest.mark.filterwarnings("ignore:.*area may be too small")
@pytest.mark.parametrize("name", IN_PARTS)
@pytest.mark.quick_every(3)
def test_studies_in_parts_stop_and_can_keep_what_is_done(clock, name):
    make, study = IN_PARTS[name]
    fails(make(), lo.SolverFailed, "time_limit_s ran out at .*on_failure", study=study, time_limit_s=2.0)
    assert clock.now < 3
    with pytest.warns(lo.LinopfWarning, match="time_limit_s"):
        result = study(make(), time_limit_s=2.0, on_failure="skip")
    assert clock.now < 6 and result.failed.str.contains("time_limit_s").all()


@pytest.mark.parametrize("storage", [False, True])
@pytest.mark.quick_every(2)
def test_a_search_for_positions_over_time_returns_the_best_so_far(clock, storage):
    net = with_banks()
    net.trafo["tap_cost_eur"], net.trafo["tap_pos"] = 1e-4, -3
    if storage:
        pp.create_storage(net, 7, 0.0, 2.0, soc_percent=50.0, **flexible(min_p_mw=-1.0, max_p_mw=1.0))
    with pytest.warns(lo.LinopfWarning, match="time_limit_s ended the search for discrete positions"):
        result = lo.run_multiperiod(net, steps(4), 1.0, time_limit_s=2.5)
    assert clock.now < 3.5 and result.gap > 0
    assert_exact(net, result)


@pytest.mark.parametrize("ticks", [1, 3, 5])
def test_any_error_says_that_time_ran_out(clock, ticks):
    net = with_battery()
    fails(net, lo.SolverFailed, "time_limit_s", study=lo.run_multiperiod, profiles=steps(40), step_h=1.0, window=4,
          time_limit_s=ticks * TICK_S)  # fmt: skip
    net.load["scaling"] = 300.0
    fails(net, pp.OPFNotConverged, "time_limit_s", time_limit_s=ticks * TICK_S)


@pytest.mark.slow
def test_a_generous_limit_changes_nothing():
    net = cases.add_substation(cases.limited("case33bw"))
    assert lo.run_reconfiguration(net, time_limit_s=1e4).objective == lo.run_reconfiguration(net).objective


@pytest.mark.parametrize(
    ("study", "text"),
    [
        (lambda net: lo.run_capability_area(net, 10**9), "n_points"),
        (lambda net: lo.run_capability_areas(net, steps(20_000), n_points=50_000), "n_points.*GB"),
        (lambda net: lo.run_hosting_capacity(net, n_jobs=10**6), "n_jobs"),
        (lambda net: lo.run_siting(net, steps(2), CANDIDATES, 14, "exhaustive", step_h=1.0, loss_weight=1), "n_sites"),
    ],
)
def test_counts_that_would_exhaust_the_memory(study, text):
    fails(cases.flexible_33(), lo.InvalidInput, text, study=study)


@pytest.mark.parametrize(("model", "option"), [(lo.LinDistFlow, "sides"), (lo.IterativeLDF, "segments")])
def test_endless_options_of_models(model, option):
    with pytest.raises(lo.InvalidInput, match=option):
        model(**{option: 10**10})


def test_endless_ranges_of_positions():
    net = substation()
    pp.create_shunt(net, 2, -0.1, max_step=10**9)
    net.trafo["tap_max"], net.trafo["tap_step_percent"] = 1e9, 1e-9
    net.trafo["controllable"] = net.shunt["controllable"] = True
    fails(net, lo.InvalidInput, "(?s)tap_max.*max_step", model="lindistflow")


def test_warnings_survive_threaded_workers():
    net = substation()
    pp.create_transformer(net, 4, 0, "25 MVA 110/20 kV")
    lo.make_controllable(net, "trafo", 0)
    with warnings.catch_warnings(record=True) as caught, joblib.parallel_config(backend="threading"):
        warnings.simplefilter("always")
        filters = list(warnings.filters)
        lo.run_multiperiod(net, steps(16), 1.0, n_jobs=2)
        warnings.warn("the caller's own", stacklevel=1)
        assert warnings.filters == filters
    assert "parallel trafo 1" in str(caught[0].message) and "caller's own" in str(caught[-1].message)
