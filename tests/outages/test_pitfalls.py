"""Outages whose figures alone would mislead."""

import numpy as np
import pandapower as pp
import pytest

import pp_linopf as lo
from tests.helpers import empty_net, flexible, solved

FAULT = {"line": [0]}


def ring(max_i_ka=0.3, switches=True):
    """0-1-2-3-0, open between 2 and 3, with 1 MW at each of 1 to 3. Line l has the switches 2 l and 2 l + 1."""
    net = empty_net()
    pp.create_buses(net, 4, 20.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    for start in range(4):
        ends = [start, (start + 1) % 4]
        line = pp.create_line_from_parameters(net, *ends, 2, 0.3, 0.15, 10, max_i_ka, max_loading_percent=100)
        if switches:
            pp.create_switches(net, ends, [line] * 2, "l", closed=[True, line != 2])
    net.line.loc[2, "in_service"] = switches
    pp.create_loads(net, [1, 2, 3], 1.0)
    return net


@pytest.mark.parametrize("switches", [False, True])
@pytest.mark.parametrize("from_tables", [False, True])
@pytest.mark.quick_every(3)
def test_a_later_study_does_not_close_onto_the_fault(switches, from_tables):
    net = ring(switches=switches)
    result = lo.run_restoration(net, FAULT)
    lo.apply_setpoints(net, None if from_tables else result)
    assert lo.run_restoration(net, {"line": [3]}).lost_mw == 3.0


def test_locking_the_last_marked_switch_frees_no_other():
    net = ring()
    net.switch["controllable"] = [True] + [None] * 7
    lo.apply_setpoints(net, lo.run_restoration(net, FAULT))
    assert net.switch.controllable.tolist() == [False] * 8


def test_a_search_that_was_cut_short_proves_nothing():
    with pytest.warns(lo.LinopfWarning, match="cut the search short"):
        result = lo.run_restoration(ring(), FAULT, time_limit_s=1e-6)
    assert (result.lost_mw, result.gap) == (2.0, 1.0)


@pytest.mark.parametrize(("max_i_ka", "lost_mw", "operations"), [(0.3, 0.0, 1), (0.07, 1.0, 3)])
def test_a_double_cable_is_opened_only_to_save_load(max_i_ka, lost_mw, operations):
    net = ring(max_i_ka)
    pp.create_switch(net, 1, pp.create_line_from_parameters(net, 1, 2, 3, 0.3, 0.15, 10, 0.3), "l")
    result = lo.run_restoration(net, FAULT)
    assert (result.lost_mw, result.operations, result.gap) == (lost_mw, operations, 0.0)
    assert lo.verify(net).ok and solved(net).res_load.p_mw.sum() == pytest.approx(3 - lost_mw)


def rated_tie(net):
    net.switch.loc[5, "in_ka"] = 0.04


def dead_bus(net):
    bus = pp.create_bus(net, 20.0)
    pp.create_switches(net, [0, 2], [bus] * 2, "b", closed=False)
    net.switch["controllable"] = net.switch.index != 5


def flexible_load(net):
    pp.create_load(net, 2, 0.5, **flexible(max_p_mw=0.5))


def marked_lines(net):
    net.line["controllable"] = True


def barred_tie(net):
    net.line["controllable"] = [np.nan, np.nan, False, np.nan]


@pytest.mark.parametrize("study", [lo.run_restoration, lo.run_contingencies])
@pytest.mark.parametrize(
    ("change", "match"),
    [
        (rated_tie, "switch 5: the current exceeds in_ka"),
        (dead_bus, "bus 4: dead before the fault"),
        (flexible_load, "load 3: turned down"),
        (marked_lines, "line 2: marked controllable, but open at a switch"),
        (barred_tie, "line 2: marked as not controllable"),
    ],
)
def test_warnings(study, change, match):
    net = ring()
    change(net)
    with pytest.warns(lo.LinopfWarning, match=match):
        study(net, FAULT)


def test_a_case_without_a_power_flow_has_no_figure_for_its_lost_load():
    net = ring(max_i_ka=10.0)
    net.switch["closed"], net.line["length_km"], net.load["p_mw"], net.bus["min_vm_pu"] = True, 10.0, 8.0, 0.5
    cases = lo.run_contingencies(net, FAULT, restore=False).cases
    assert not cases.secure[0] and np.isnan(cases.lost_mw[0])
