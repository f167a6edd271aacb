"""`run_restoration`, against enumeration and on the ways in which real nets are switched."""

import copy

import numpy as np
import pandapower as pp
import pytest

import pp_linopf as lo
from benchmarks import cases
from pp_linopf.kernels import compiling
from tests.helpers import (
    CABLE,
    assert_exact,
    assert_unchanged,
    built_once,
    empty_net,
    fails,
    flexible,
    losses,
    slow_but,
    solved,
)
from tests.outages.enumeration import assert_safe_order, best_restoration, ring_net, three_feeders

some_start_beyond_their_limits = pytest.mark.filterwarnings("ignore:the net breaks its limits even without a fault")


def faults_of(seed):
    return [{"line": [0]}, {"line": [1]}, {"line": [0, 3]} if seed % 2 else {"bus": [4]}]


@some_start_beyond_their_limits
@pytest.mark.parametrize("seed", slow_but([0], range(24)))
def test_against_enumeration(seed):
    net = ring_net(seed)
    before = copy.deepcopy(net)
    for faults, most in zip(faults_of(seed), (None, 2 if seed % 2 else None, None), strict=True):
        result = lo.run_restoration(net, faults, most)
        lost, operations, least_losses = best_restoration(before, faults, most or np.inf)
        assert (result.objective, result.operations, result.gap) == (pytest.approx(lost, abs=1e-5), operations, 0.0)
        assert losses(net) == pytest.approx(least_losses, rel=2e-4)
        assert_safe_order(before, faults, result)
        assert_exact(net)
    del net["OPF_options"]
    assert_unchanged(net, before, results=False)


@pytest.mark.parametrize("seed", slow_but([], range(1, 6)))
def test_dropping_sections_against_enumeration(seed):
    net = three_feeders(seed)
    net.line.loc[5, "max_i_ka"] = 0.06  # The third feeder has no room either.
    net.load["priority"] = np.random.default_rng(seed).choice([1.0, 3.0], len(net.load))
    before = copy.deepcopy(net)
    lost, operations, _ = best_restoration(before, {"line": [0]})
    result = lo.run_restoration(net, {"line": [0]})
    assert (result.objective, result.operations, result.gap) == (pytest.approx(lost, abs=1e-5), operations, 0.0)
    assert lost > 0 and any(not closed for _, closed in operated(result))
    assert_safe_order(before, {"line": [0]}, result)


@pytest.mark.parametrize("seed", slow_but([], range(4)))
def test_handing_load_to_a_third_feeder_against_enumeration(seed):
    net = three_feeders(seed)
    lost, operations, least_losses = best_restoration(net, {"line": [0]})
    assert (lost, operations) == (0, 3)
    result = lo.run_restoration(net, {"line": [0]})
    assert (result.lost_mw, result.operations, losses(net)) == (0, 3, pytest.approx(least_losses, rel=2e-4))
    assert_safe_order(three_feeders(seed), {"line": [0]}, result)


@some_start_beyond_their_limits
@pytest.mark.parametrize("seed", slow_but([], range(8)))
@pytest.mark.filterwarnings("ignore:.*not supplied")
def test_with_a_generator_and_shedding_against_enumeration(seed):
    net = ring_net(seed, buses=7, ties=2)
    pp.create_sgen(net, 5, 0.0, firm=True, **flexible(max_p_mw=0.6, min_q_mvar=-0.2, max_q_mvar=0.2))
    net.load.loc[net.load.index[:: 2 + seed % 2], "shedding_cost_eur_per_mw"] = 1.0

    def optimised(twin):
        priced = copy.deepcopy(twin)
        priced.load["shedding_cost_eur_per_mw"] *= 1e3 * priced.load.priority
        try:
            lo.run_opf(priced)
        except lo.Infeasible:
            return None
        lit = priced.res_bus.vm_pu[priced.load.bus].notna().to_numpy()
        return ((priced.load.p_mw - priced.res_load.p_mw) * priced.load.priority)[lit].sum(), losses(priced)

    lost, operations, _ = best_restoration(net, {"line": [0]}, feasible=optimised)
    result = lo.run_restoration(net, {"line": [0]})
    assert (result.objective, result.operations) == (pytest.approx(lost, abs=1e-4), operations)
    assert_exact(net)


THREE = [(3, 4), (4, 5), (5, 6), (23, 24), (24, 25), (30, 31), (31, 32)]


@pytest.mark.slow
def test_the_table_of_the_33_bus_feeder():
    net = cases.get("case33bw")
    net.bus["min_vm_pu"] = 0.9
    found = lo.run_contingencies(net, max_switching=5).cases
    ends = list(zip(net.line.from_bus, net.line.to_bus, strict=True))
    needed = {ends[row["index"]]: row["operations"] if row["secure"] else None for row in found.to_dict("records")}
    special = dict.fromkeys(THREE, 3) | {(3, 23): 5} | dict.fromkeys([(1, 2), (2, 3), (29, 30)])
    assert needed == dict.fromkeys(ends[:32], 1) | special
    changes = lo.run_restoration(net, {"line": [ends.index((3, 4))]}).changes
    assert [(ends[line], closed) for line, closed in zip(changes["index"], changes.closed, strict=True)] == [
        ((3, 4), False), ((6, 26), False), ((21, 8), True), ((25, 29), True),
    ]  # fmt: skip
    assert (1e3 * losses(net), net.res_bus.vm_pu.min()) == pytest.approx((203.44, 0.9103), abs=5e-3)


@built_once
def two_feeders():
    """Two parallel transformers feed 1-2-3 and 1-4-5, with a tie from 3 to 5. Every end has a switch."""
    net = empty_net()
    pp.create_buses(net, 6, [110.0] + [20.0] * 5, name=["hv", "mv", "mill", "farm", "school", "pump"])
    pp.create_ext_grid(net, 0)
    for _ in range(2):
        trafo = pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
        pp.create_switches(net, [0, 1], [trafo] * 2, "t")
    for pair in ((1, 2), (2, 3), (1, 4), (4, 5), (3, 5)):
        line = pp.create_line(net, *pair, 3.0, CABLE)
        pp.create_switches(net, pair, [line] * 2, "l", closed=[True, pair != (3, 5)])
    pp.create_loads(net, [2, 3, 4, 5], [4.0, 3.0, 3.5, 3.2])
    lo.add_limits(net)
    return net


def operated(result, stage="restore"):
    changes = result.changes[result.changes.stage == stage]
    return list(zip(changes["index"], changes.closed, strict=True))


def test_emergency_limits_count_and_parallel_transformers_stay(tmp_path):
    net = two_feeders()
    partial = lo.run_restoration(net, {"line": [0]})
    assert partial.lost_mw == 4.0 and partial.unsupplied.tolist() == [2]
    assert partial.lost_load[["element", "index", "lost_mw"]].to_numpy().tolist() == [["load", 0, 4.0]]
    for column in ("max_loading_percent_nminus1", "max_loading_nminus1_percent"):
        net = two_feeders()
        net.line[column] = [np.nan, np.nan, 120.0, np.nan, np.nan]
        result = lo.run_restoration(net, {"line": [0]})
        assert operated(result, "isolate") == [(4, False), (5, False)] and operated(result) == [(13, True)]
        assert result.lost_mw == 0 and 100 < net.res_line.loading_percent[2] < 120
    result.save(tmp_path / "restored.zip")
    loaded = lo.load_result(tmp_path / "restored.zip")
    assert loaded.unsupplied.equals(result.unsupplied) and loaded.summary().equals(result.summary())
    assert lo.verify(net, loaded).ok and lo.verify(pp.from_json_string(pp.to_json(net))).ok
    after = solved(net)
    assert after.line.max_loading_percent.eq(100).all() and not after.line.in_service[0]
    net.line["max_loading_percent_nminus1"] = 110.0
    fails(
        net,
        lo.InvalidInput,
        "line 2: max_loading_percent_nminus1 and .* differ",
        lo.run_restoration,
        faults={"line": [0]},
    )


def test_priority_drops_healthy_load_for_more_important_load():
    net = two_feeders()
    net.load["priority"] = [10.0, 1.0, 1.0, 1.0]
    pp.create_switch(net, 5, pp.create_bus(net, 20.0, min_vm_pu=0.9, max_vm_pu=1.1), "b")
    net.load.loc[3, "bus"] = 6
    result = lo.run_restoration(net, {"line": [0]})
    assert (result.lost_mw, result.unsupplied.tolist(), operated(result)) == (3.2, [6], [(14, False), (13, True)])


def test_only_what_is_sheddable_is_shed_in_part():
    net = two_feeders()
    net.load[["shedding_cost_eur_per_mw", "priority"]] = [[np.nan, 1], [500, 2], [900, 1], [np.nan, 1]]
    result = lo.run_restoration(net, {"line": [0]})
    assert result.lost_load["index"].tolist() == [2] and 1 < result.lost_mw < 2 and result.unsupplied.empty
    assert net.res_line.loading_percent[2] == pytest.approx(100.0) and lo.verify(net).ok


def test_a_controllable_generator_helps_but_supplies_no_island():
    net = two_feeders()
    pp.create_sgen(net, 3, 0.0, firm=True, **flexible(max_p_mw=20.0))
    assert lo.run_restoration(net, {"line": [0]}).lost_mw == 0 and lo.verify(net).ok
    assert lo.run_restoration(net, {"line": [0, 4]}).lost_mw == 7.0 and net.res_sgen.p_mw[0] == 0
    pp.create_gen(net, 2, 0.0, slack=True, controllable=False)
    net.switch.loc[4, "closed"] = False
    assert lo.run_restoration(net, {"line": [0, 4]}).lost_mw == 0 and lo.verify(net).ok


def test_a_tap_helps():
    net = two_feeders()
    net.line["max_i_ka"], net.bus["min_vm_pu"] = 1.0, 0.98
    assert lo.run_restoration(net, {"line": [0]}).lost_mw > 0
    lo.make_controllable(net, "trafo")
    assert lo.run_restoration(net, {"line": [0]}).lost_mw == 0 and lo.verify(net).ok


def test_what_lies_between_the_nearest_switches_stays_dark():
    net = two_feeders()
    net.switch = net.switch.drop([5])
    result = lo.run_restoration(net, {"line": [0]})
    assert operated(result, "isolate") == [(4, False), (6, False)] and result.unsupplied.tolist() == [2]
    assert lo.run_restoration(net, {"bus": "mill"}).changes.equals(result.changes)
    net.switch["controllable"] = net.switch.index == 13  # The others are still there to isolate.
    assert lo.run_restoration(net, {"line": [0]}).changes.equals(result.changes)
    net.switch["controllable"] = net.switch.index == 0
    assert lo.run_restoration(net, {"line": [0]}).lost_mw == 7.0


@pytest.mark.parametrize(
    ("faults", "lost_mw"), [({"trafo": [1]}, 0.0), ({"trafo": [0, 1]}, 13.7), ({"bus": [0]}, 13.7)]
)
def test_faults_at_the_source(faults, lost_mw):
    net = two_feeders()
    result = lo.run_restoration(net, faults)
    assert (result.lost_mw, result.operations) == (pytest.approx(lost_mw), 0)
    assert lo.verify(net).ok and lo.verify(net, result).ok and result.summary()["load_mw"] >= 0


def test_a_dc_line_trips_with_its_end():
    net = two_feeders()
    pp.create_dcline(net, 4, 2, 0.5, 0.0, 0.0, 0.99, 0.99)
    result = lo.run_restoration(net, {"bus": [2]})
    assert not result.res_dcline.in_service[0][0] and lo.verify(net).ok


def test_limits_that_no_switching_keeps():
    net = two_feeders()
    net.bus.loc[0, "max_vm_nminus1_pu"] = 0.99
    fails(net, lo.Infeasible, "bus 0: max_vm_pu = 0.99", lo.run_restoration, faults={"line": [0]})


def test_a_net_that_breaks_its_limits_without_a_fault_gets_a_warning():
    net = two_feeders()
    net.line.loc[3, "max_i_ka"] = 0.05
    with pytest.warns(lo.LinopfWarning, match=r"(?s)even without a fault.*line 3: max_loading_percent"):
        lo.run_restoration(net, {"line": [0]})


def test_a_limit_that_the_quick_power_flow_does_not_see():
    net = two_feeders()
    net.line["max_i_ka"], net.line["max_angle_degree"] = 1.0, 0.55
    assert lo.run_restoration(net, {"line": [0]}).lost_mw == 4.0 and lo.verify(net).ok


def test_without_time_to_compile(monkeypatch):
    monkeypatch.setattr(compiling, "ready", lambda *_, **__: False)
    assert lo.run_restoration(two_feeders(), {"line": [0]}).lost_mw == 4.0


@pytest.mark.parametrize(
    ("faults", "match"),
    [
        ([3], "faults must be a dict like"),
        ({"load": [0]}, "with keys among bus, line"),
        ({"line": [77]}, "faults: net.line has no label 77"),
        ({"line": [1, 1]}, "line 1 is listed twice"),
        ({"line": []}, "faults names no element"),
        ({"line": {"labels": [1]}}, "a dict with one under 'index'"),
    ],
)
def test_bad_faults(faults, match):
    fails(two_feeders(), lo.InvalidInput, match, lo.run_restoration, faults=faults)


def test_a_bad_priority():
    net = two_feeders()
    net.load["priority"] = [1, -1, 1, 1]
    fails(net, lo.InvalidInput, "load 1: priority must be", lo.run_restoration, faults={"line": [0]})
