"""Limits that a new connection barely moves, against bisection with runpp."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower import control
from scipy.optimize import brentq

import pp_linopf as lo
from tests.helpers import CABLE, assert_exact, built_once, empty_net, fails, flexible, slow_but
from tests.studies.test_plants import with_useless_control

USUAL = {"vm_pu": 0.001, "loading_percent": 1.0}
BARELY_MOVES = "stopped by a limit that a new connection there barely moves"
PREPARE = [lambda net: net, pytest.param(with_useless_control, marks=pytest.mark.slow)]
"""For the search by power flows, and for the optimisation."""

BUSBAR, FULL, FREE, OTHER = 1, 2, 3, 4


@built_once
def three_feeders(limit, broken_by=0.0):
    """A park has filled the first up to its `limit`, and beyond by some share of that limit's range."""
    net = empty_net()
    pp.create_buses(net, 5, [110.0, 20.0, 20.0, 20.0, 20.0])
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    pp.create_transformer(net, 0, BUSBAR, "40 MVA 110/20 kV")
    net.trafo["vkr_percent"] = 0.6
    pp.create_lines(net, [BUSBAR] * 3, [FULL, FREE, OTHER], [9.0, 6.0, 3.0], CABLE)
    pp.create_loads(net, [FREE, OTHER], [2.8, 4.5], [0.2, 0.4])
    pp.create_sgen(net, FULL, 6.0)
    lo.add_limits(net, (0.95, 1.06))
    pp.runpp(net, tolerance_mva=1e-9)
    if limit == "max_vm_pu":
        net.bus.loc[FULL, limit] = net.res_bus.vm_pu[FULL] - 0.1 * broken_by
    else:
        net.line.loc[0, limit] = net.res_line.loading_percent[0] - 100 * broken_by
    return net


def plant_against(limit):
    """Absorbing reactive power lowers the busbar's voltage, which raises the current of the full line."""
    return {"cos_phi": 1.0 if limit == "max_vm_pu" else -0.9}


class Oracle:
    """The limits are widened from runpp without the plant, step by step."""

    def __init__(self, net, bus, negligible, cos_phi=1.0, scalings=(1.0,), shape=None, run_control=False):
        self.net, self.scalings, self.run_control = copy.deepcopy(net), scalings, run_control
        self.plant, self.tan_phi = pp.create_sgen(self.net, bus, 0.0), np.sqrt(1 - cos_phi**2) / cos_phi
        self.shape = np.ones(len(scalings)) if shape is None else shape
        loadings = [net.line.max_loading_percent, net.trafo.max_loading_percent]
        self.ranges = np.repeat([0.1, 100.0], [2 * len(net.bus), len(net.line) + len(net.trafo)])
        room = np.where(self.ranges < 1, negligible.get("vm_pu", -np.inf), negligible.get("loading_percent", -np.inf))
        limits = np.concatenate([net.bus.max_vm_pu, -net.bus.min_vm_pu, *loadings])
        self.limits = [np.maximum(limits, self.values(step, 0.0) + room) for step in range(len(scalings))]

    def values(self, step, p_mw):
        net = self.net
        net.load["scaling"], net.trafo["tap_pos"] = self.scalings[step], 0
        net.sgen.loc[self.plant, ["p_mw", "q_mvar"]] = p_mw, p_mw * self.tan_phi
        pp.runpp(net, run_control=self.run_control)
        vm = net.res_bus.vm_pu
        return np.concatenate([vm, -vm, net.res_line.loading_percent, net.res_trafo.loading_percent])

    def headroom(self, step):
        def excess(p_mw):
            return ((self.values(step, p_mw) - self.limits[step]) / self.ranges).max()

        # A voltage can rise and fall again, so the first broken size is sought from below.
        beyond = next(p_mw for p_mw in 2.0 ** np.arange(6) if excess(p_mw) > 0)
        return brentq(excess, beyond // 2, beyond, rtol=1e-4)

    def capacity(self):
        return min(self.headroom(step) / share for step, share in enumerate(self.shape))


def load_profiles(net, scalings):
    return {("load", "scaling"): pd.DataFrame(dict.fromkeys(net.load.index, scalings))}


@pytest.mark.parametrize("prepare", PREPARE)
@pytest.mark.parametrize("limit", ["max_vm_pu", "max_loading_percent"])
@pytest.mark.quick_every(2)
def test_a_full_feeder_gets_a_warning_and_negligible_is_the_cure(limit, prepare):
    net, plant = prepare(three_feeders(limit)), plant_against(limit)
    with pytest.warns(lo.LinopfWarning, match=f"bus 3, 4: the capacity is {BARELY_MOVES}.*{limit}.*negligible="):
        assert lo.run_hosting_capacity(net, [FULL, FREE, OTHER], **plant).capacity.p_mw[FREE] < 0.01
    margins = {"vm_pu": 0.0002, "loading_percent": 0.3}
    result = lo.run_hosting_capacity(net, [FULL, FREE], negligible=margins, **plant)
    for bus, p_mw in result.capacity.p_mw.items():
        assert p_mw == pytest.approx(Oracle(net, bus, margins, **plant).capacity(), rel=2e-3)
    assert result.capacity.p_mw[FREE] > 1 and (result.capacity.limit == limit).all()
    assert_exact(net, result)


@pytest.mark.parametrize("limit", ["max_vm_pu", "max_loading_percent"])
def test_no_warning_where_the_plant_itself_fills_the_limit(limit):
    assert lo.run_hosting_capacity(three_feeders(limit), [FULL]).objective < 1e-3


def test_no_warning_for_a_full_transformer_or_a_flow_that_turns_round():
    net = three_feeders("max_loading_percent")
    assert lo.run_hosting_capacity(net, [FULL], "load").objective == pytest.approx(12.0, rel=0.05)
    net.trafo["max_loading_percent"], net.line["max_loading_percent"] = net.res_trafo.loading_percent, 100.0
    assert lo.run_hosting_capacity(net, [FREE], "load").capacity.element[FREE] == "trafo"


@pytest.mark.parametrize("prepare", PREPARE)
def test_broken_limit_in_each_mode(prepare):
    net = prepare(three_feeders("max_vm_pu", broken_by=0.05))
    with pytest.warns(lo.LinopfWarning, match="the capacity is 0.*'tolerate'.*Bus 3 barely moves it.*negligible="):
        lo.run_hosting_capacity(net, [FULL, FREE])
    with pytest.warns(lo.LinopfWarning, match=BARELY_MOVES):
        lo.run_hosting_capacity(net, [FREE], broken_limits="tolerate")
    margins = {"vm_pu": 0.0002}
    tolerated = lo.run_hosting_capacity(net, [FREE], broken_limits="tolerate", negligible=margins)
    with pytest.warns(lo.LinopfWarning, match="negligible lets it get a little worse. bus 2 has max_vm_pu"):
        unasked = lo.run_hosting_capacity(net, [FREE], negligible=margins)
    expected = Oracle(net, FREE, margins).capacity()
    assert [tolerated.objective, unasked.objective] == pytest.approx([expected] * 2, rel=2e-3)
    assert_exact(net, tolerated)


def test_a_quantity_that_is_not_named_keeps_its_limits():
    net, loading_only = three_feeders("max_vm_pu", broken_by=0.05), {"loading_percent": 2.0}
    with pytest.warns(lo.LinopfWarning, match="the capacity is 0.*'vm_pu': 0.001, 'loading_percent': 2.0"):
        assert lo.run_hosting_capacity(net, [FREE], negligible=loading_only).objective == 0
    result = lo.run_hosting_capacity(net, [FULL], negligible=loading_only, broken_limits="tolerate")
    assert lo.verify(net, result).violations.limit.tolist() == ["max_vm_pu"]


@pytest.mark.parametrize("prepare", PREPARE)
@pytest.mark.slow
def test_each_step_is_widened_from_its_own_present_value(prepare):
    net, scalings, shape = prepare(three_feeders("max_vm_pu")), [1.5, 0.2, 1.0, 0.6, 1.3], [1.0, 0.3, 0.7, 0.5, 0.9]
    margins = {"vm_pu": 0.0002}
    study = {"profiles": load_profiles(net, scalings), "shape": shape, "broken_limits": "tolerate", "step_h": 1.0}
    with pytest.warns(lo.LinopfWarning, match=BARELY_MOVES):
        lo.run_hosting_capacity(net, [FREE], **study)
    oracle = Oracle(net, FREE, margins, scalings=scalings, shape=shape)
    headrooms = np.array([oracle.headroom(step) for step in range(5)])
    result = lo.run_hosting_capacity(net, [FREE], negligible=margins, **study)
    assert result.objective == pytest.approx((headrooms / shape).min(), rel=2e-3)
    assert result.capacity.step[FREE] == (headrooms / shape).argmin()
    cut = lo.run_hosting_capacity(net, [FREE], negligible=margins, max_curtailment=0.1, **study)
    output = cut.objective * np.array(shape)
    assert (output - headrooms).clip(0).sum() == pytest.approx(0.1 * output.sum(), rel=0.01)
    assert_exact(net, result)
    assert_exact(net, cut)


@pytest.mark.parametrize("prepare", PREPARE)
def test_a_limit_that_holds_again_for_a_large_plant_is_not_skipped(prepare):
    """The tight step has neither the least nor the most demand, and holds at the size that those two allow."""
    net, margins = prepare(three_feeders("max_vm_pu")), {"vm_pu": 0.0001}
    net.bus.loc[FREE, "max_vm_pu"], net.line.loc[1, "max_loading_percent"] = 1.1, 150.0
    oracle, limit = Oracle(net, FREE, margins), net.bus.max_vm_pu[FULL]
    profiles = load_profiles(net, [0.9, 1.0, 1.1]) | {("bus", "max_vm_pu"): pd.DataFrame({FULL: [1.1, limit, 1.1]})}
    assert oracle.values(0, 20.0)[FULL] < limit
    row = lo.run_hosting_capacity(net, [FREE], profiles=profiles, negligible=margins).capacity.loc[FREE]
    assert (row.p_mw, row.step) == (pytest.approx(oracle.capacity(), rel=5e-3), 1)


def test_all_at_once():
    net, plant = three_feeders("max_loading_percent"), plant_against("max_loading_percent")
    with pytest.warns(lo.LinopfWarning, match=BARELY_MOVES):
        lo.run_hosting_capacity(net, [FREE, OTHER], simultaneous=True, **plant)
    margins = {"loading_percent": 0.3}
    result = lo.run_hosting_capacity(net, [FREE, OTHER], simultaneous=True, negligible=margins, **plant)
    assert result.objective >= 0.999 * Oracle(net, OTHER, margins, **plant).capacity()
    assert result.res_line.loading_percent.iloc[0, 0] == pytest.approx(net.line.max_loading_percent[0] + 0.3, abs=1e-3)
    assert_exact(net, result)


@pytest.mark.slow
@pytest.mark.parametrize("prepare", PREPARE)
def test_present_values_are_those_with_the_controllers_at_rest(prepare):
    net = prepare(three_feeders("max_vm_pu"))
    control.DiscreteTapControl(net, 0, 1.025, 1.045)
    with pytest.warns(lo.LinopfWarning, match=BARELY_MOVES):
        lo.run_hosting_capacity(net, [FREE], broken_limits="tolerate", run_control=True)
    margins = {"vm_pu": 0.0002}
    result = lo.run_hosting_capacity(net, [FREE], broken_limits="tolerate", run_control=True, negligible=margins)
    assert result.objective == pytest.approx(Oracle(net, FREE, margins, run_control=True).capacity(), rel=2e-3)
    assert result.res_bus.vm_pu.at[FREE, FULL] > net.bus.max_vm_pu[FULL] + 0.01 and lo.verify(net, result).ok


@pytest.mark.parametrize(("model",), slow_but(("modified_distflow",), ["modified_distflow", "lindistflow", "socp"]))
def test_another_model_widens_from_its_own_values(model):
    net = three_feeders("max_loading_percent", broken_by=0.1)
    study = {"model": model, "broken_limits": "tolerate", "cos_phi": -0.9}
    with pytest.warns(lo.LinopfWarning, match=BARELY_MOVES):
        lo.run_hosting_capacity(net, [FREE], **study)
    margins = {"loading_percent": 0.3}
    result = lo.run_hosting_capacity(net, [FREE], negligible=margins, **study)
    assert result.objective == pytest.approx(Oracle(net, FREE, margins, -0.9).capacity(), rel=0.15)


def test_a_plant_that_would_be_curtailed_anyway_widens_no_limit():
    net = three_feeders("max_vm_pu", broken_by=0.1)
    net.sgen = net.sgen.assign(**flexible(min_p_mw=2.0, max_p_mw=6.0))
    result = lo.run_hosting_capacity(net, [FULL], negligible=USUAL)
    assert result.res_bus.vm_pu.at[FULL, FULL] == pytest.approx(net.bus.max_vm_pu[FULL] + 0.001, abs=1e-6)


def test_a_limit_on_another_quantity():
    net = three_feeders("max_vm_pu")
    net.bus["max_vm_pu"] = 1.06
    net.line["max_q_mvar"] = [net.res_line.q_from_mvar[0], np.nan, np.nan]
    with pytest.warns(lo.LinopfWarning, match=f"{BARELY_MOVES}.*max_q_mvar.*'q_mvar': 0.00"):
        lo.run_hosting_capacity(net, [FREE], cos_phi=-0.98, negligible=USUAL)
    result = lo.run_hosting_capacity(net, [FREE], cos_phi=-0.98, negligible={"q_mvar": 0.004})
    assert result.res_line.q_from_mvar.iloc[0, 0] == pytest.approx(net.line.max_q_mvar[0] + 0.004, abs=1e-6)
    assert_exact(net, result)


def test_verify_allows_the_widened_limits_and_no_more(tmp_path):
    net = three_feeders("max_loading_percent")
    limits = net.line.max_loading_percent.tolist()
    lo.run_hosting_capacity(net, [FULL, FREE], negligible=USUAL).save(tmp_path / "capacity.zip")
    result = lo.load_result(tmp_path / "capacity.zip")
    assert lo.verify(net, result, sample=1).ok
    heavier = copy.deepcopy(net)
    heavier.line.loc[0, "max_i_ka"] *= 0.99
    assert lo.verify(heavier, result).violations.bound.tolist() == pytest.approx([limits[0] + 1.0])
    lo.apply_setpoints(net, result, FULL)
    assert net.line.max_loading_percent.tolist() == limits


@pytest.mark.parametrize(
    "negligible", [0.001, True, {"vm": 0.001}, {"vm_pu": -0.001}, {"vm_pu": 1.0}, {"loading_percent": "1"}]
)
def test_bad_negligible(negligible):
    net = three_feeders("max_vm_pu")
    fails(net, lo.InvalidInput, "negligible", study=lo.run_hosting_capacity, negligible=negligible)


@pytest.mark.parametrize("solver", [None, "piqp"])
@pytest.mark.quick_every(2)
def test_envelopes_name_a_limit_that_they_barely_move(solver):
    net = three_feeders("max_vm_pu")
    assert lo.run_operating_envelopes(net, [FULL], solver=solver).export_mw.iloc[0, 0] < 1e-2
    with pytest.warns(lo.LinopfWarning, match="bus 3: an envelope is held back.*bus 2.*max_vm_pu.*widen that limit"):
        assert lo.run_operating_envelopes(net, [FREE], solver=solver).export_mw.iloc[0, 0] < 1e-2
    net.bus.loc[FULL, "max_vm_pu"] += 0.0011
    assert lo.run_operating_envelopes(net, [FREE], solver=solver).export_mw.iloc[0, 0] > 5
