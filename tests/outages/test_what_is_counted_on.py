"""What an outage study may count on, and the generation that it loses."""

import copy
import types

import numpy as np
import pandapower as pp
import pytest

import pp_linopf as lo
from pp_linopf.solvers import backend
from pp_linopf.studies.outages import bounds, restoring
from tests.helpers import empty_net, flexible, solved, within_limits
from tests.outages.test_pitfalls import FAULT, ring

WEAK_KA = 0.07
"""With this rating one side of the ring carries two of the three loads, and about 0.6 MW must come from elsewhere."""


def with_sgen(p_mw, **more):
    net = ring(WEAK_KA)
    pp.create_sgen(net, 1, p_mw, **flexible(max_p_mw=2.0), **more)
    return net


def with_battery(soc_percent, p_mw=0.0, **more):
    net = ring(WEAK_KA)
    pp.create_storage(net, 1, p_mw, 2.0, soc_percent=soc_percent, **flexible(min_p_mw=-2.0, max_p_mw=2.0), **more)
    return net


@pytest.mark.parametrize(
    ("net", "is_secure"),
    [
        (lambda: with_sgen(0.0), False),
        (lambda: with_sgen(2.0, scaling=0.1), False),
        (lambda: with_sgen(1.0), True),
        (lambda: with_sgen(0.0, firm=True), True),
        (lambda: with_battery(0.0), False),
        (lambda: with_battery(0.0, p_mw=-1.0), False),
        (lambda: with_battery(30.0, min_e_mwh=0.6), False),
        (lambda: with_battery(0.5), False),
        (lambda: with_battery(9.0), True),
        (lambda: with_battery(9.0, efficiency_percent=70.0), False),
        (lambda: with_battery(0.0, firm=True), True),
    ],
)
@pytest.mark.quick_every(3)
def test_only_power_that_is_there_makes_a_case_secure(net, is_secure):
    before = copy.deepcopy(net := net())
    assert lo.run_contingencies(net, FAULT).cases.secure[0] == is_secure
    plan = lo.run_restoration(net, FAULT)
    assert plan.lost_mw == (0.0 if is_secure else 1.0) and within_limits(solved(net, plan), 1e-5)
    assert net.sgen.equals(before.sgen) and net.storage.equals(before.storage)


def test_a_battery_of_unknown_charge_is_named_where_it_could_have_helped():
    with pytest.warns(lo.LinopfWarning, match="storage 0: without soc_percent .* firm"):
        assert lo.run_restoration(with_battery(np.nan), FAULT).lost_mw == 1.0


@pytest.mark.parametrize("soc_percent", [0.0, 0.5])
def test_an_empty_battery_that_is_held_at_discharging_is_named(soc_percent):
    net = with_battery(soc_percent, p_mw=-1.0)
    net.storage["controllable"] = False
    with pytest.warns(lo.LinopfWarning, match="storage 0: by its soc_percent it has no energy"):
        lo.run_contingencies(net, FAULT)


def with_park(controllable):
    """The ring carries its 7 MW when intact, but not through one side."""
    net = ring(0.1)
    net.line.loc[0, "max_i_ka"] = 0.3
    pp.create_sgen(net, 1, 7.0, **flexible(max_p_mw=7.0))
    net.sgen["controllable"] = controllable
    return net


def test_a_park_that_is_switched_off_is_reported():
    net = with_park(controllable=False)
    net.load.loc[0, "p_mw"] = 0.0
    n1 = lo.run_contingencies(net, FAULT)
    assert n1.cases.secure[0] and n1.cases.lost_generation_mw[0] == n1.summary()["max_lost_generation_mw"] == 7.0


def test_a_park_is_turned_down_no_further_than_the_limits_ask():
    net = with_park(controllable=True)
    plan = lo.run_restoration(net, FAULT)
    after = solved(net, plan)
    assert plan.lost_mw == 0 and plan.lost_generation_mw == pytest.approx(7.0 - after.res_sgen.p_mw[0])
    assert plan.lost_generation_mw > 1 and after.res_line.loading_percent.max() == pytest.approx(100.0, abs=1e-3)
    assert lo.run_contingencies(net, {"line": [3]}).cases.lost_generation_mw[0] == 0


def test_a_search_on_many_buses_looks_at_the_clock_between_small_pieces(monkeypatch):
    """Time passes here only while states are screened, so the machine's speed does not matter."""
    net, buses = empty_net(), 400
    pp.create_buses(net, buses, 20.0, min_vm_pu=0.9)
    pp.create_ext_grid(net, 0)
    starts = np.arange(buses)
    pp.create_lines_from_parameters(net, starts, (starts + 1) % buses, 0.01, 0.3, 0.1, 0, 0.07, max_loading_percent=100)
    net.line["in_service"] = starts != buses // 2
    pp.create_loads(net, starts[1:], 0.01)
    clock, judge = types.SimpleNamespace(now=0.0), bounds.StateScreen.__call__
    clock.time = lambda: clock.now

    def ticking(self, states):
        clock.now += 0.01 * len(states)
        return judge(self, states)

    lo.run_restoration(ring(), FAULT)  # Without time to compile its kernel, the study would do without.
    monkeypatch.setattr(bounds.StateScreen, "__call__", ticking)
    monkeypatch.setattr(restoring, "_NODES_AT_A_TIME", 20 * buses)
    monkeypatch.setattr(backend, "time", clock)
    with pytest.warns(lo.LinopfWarning, match="time_limit_s"):
        n1 = lo.run_contingencies(net, time_limit_s=1.0)
    assert 1.0 <= clock.now <= 1.25 and len(n1.failed) == len(n1.cases) - 1
    assert n1.cases.gap[0] > 0 and n1.cases.lost_mw[1:].isna().all()
