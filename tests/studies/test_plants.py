"""Hosting capacity for a real plant, against bisection with runpp."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control.controller.DERController import QModels
from scipy.optimize import brentq

import pp_linopf as lo
from benchmarks import cases
from tests.controllers import nets
from tests.helpers import CABLE, P_ALONE, Rerun, assert_exact, empty_net, fails, flexible, random_net, slow_but

pytestmark = P_ALONE

SHAPE = np.array([0.0, 0.35, 0.8, 1.0, 0.55])
DEMAND = np.array([0.5, 0.9, 0.4, 0.7, 1.1])

OPTIONS = {
    "shape": {"shape": SHAPE},
    "cos phi": {"cos_phi": -0.9},
    "voltage change": {"max_vm_change_pu": 0.015},
    "allowance": {"max_curtailment": 0.03},
    "shape and allowance": {"shape": SHAPE, "max_curtailment": 0.1},
    "together": {"shape": SHAPE, "cos_phi": -0.95, "max_vm_change_pu": 0.02, "max_curtailment": 0.03},
    "q of v": {"shape": SHAPE, "q_model": nets.q_of_v()},
    "q of v and allowance": {"shape": SHAPE, "q_model": nets.q_of_v(), "max_curtailment": 0.05},
    "cos phi of p": {"shape": SHAPE, "q_model": QModels.QModelCosphiPCurve(dict(nets.COS_PHI_OF_P))},
    "constant q and allowance": {"shape": SHAPE, "q_model": QModels.QModelConstQ(-0.2), "max_curtailment": 0.05},
}


class Oracle:
    """The new plant as an sgen, under runpp. As a load it has both signs of P turned, and not those of Q."""

    def __init__(self, net, profiles, bus, kind="generation", **options):
        self.net, self.profiles, self.options = copy.deepcopy(net), profiles, options
        self.steps = range(len(profiles["load", "p_mw"]))
        self.shape, self.sign = options.get("shape", np.ones(len(self.steps))), 1 if kind == "generation" else -1
        self.plant, self.bus = pp.create_sgen(self.net, bus, 0.0), bus
        self.runpp, self.step = Rerun(init="dc", tolerance_mva=1e-7), None
        self.idle = [self.voltages(step, 0.0, 0.0) for step in self.steps]

    def voltages(self, step, p_mw, q_mvar):
        if step != self.step:
            for (table, column), frame in self.profiles.items():
                self.net[table].loc[frame.columns, column] = frame.iloc[step]
        self.net.sgen.at[self.plant, "p_mw"], self.net.sgen.at[self.plant, "q_mvar"] = self.sign * p_mw, q_mvar
        self.step = step
        self.runpp(self.net)
        return self.net.res_bus.vm_pu.copy()

    def excess(self, step, size, p_mw):
        net, model, cos_phi = self.net, self.options.get("q_model"), self.options.get("cos_phi", 1.0)

        def off_curve(q_mvar):
            vm = self.voltages(step, p_mw, q_mvar)[[self.bus]].to_numpy()
            return size * float(np.ravel(model.step(vm_pu=vm, p_pu=np.array([p_mw / size])))[0]) - q_mvar

        q_mvar = p_mw * np.sign(cos_phi) * np.tan(np.arccos(abs(cos_phi)))
        if model is not None:
            q_mvar = brentq(off_curve, -0.5 * size, 0.2 * size, xtol=1e-5)
        vm = self.voltages(step, p_mw, q_mvar)
        change = (vm - self.idle[step]).abs().max() - self.options.get("max_vm_change_pu", 1.0)
        loading = max(net[f"res_{name}"].loading_percent.max() for name in ("line", "trafo") if len(net[name]))
        return max((vm - net.bus.max_vm_pu).max(), (net.bus.min_vm_pu - vm).max(), change, (loading - 100) / 1000)

    def curtailed(self, size):
        lost = 0.0
        for step in self.steps:
            full = size * self.shape[step]
            if self.excess(step, size, full) > 0:
                lost += full - brentq(lambda p_mw, step=step: self.excess(step, size, p_mw), 0.0, full, rtol=1e-5)
        return lost

    def allows(self, size):
        return self.curtailed(size) <= self.options.get("max_curtailment", 0.0) * size * self.shape.sum()

    def assert_limit_is(self, size):
        assert self.allows(0.998 * size) and not self.allows(1.002 * size)


def small_case(seed):
    net = random_net(seed, loops=seed % 2, sgens=0)
    return net, {key: frame for key, frame in cases.scaled_profiles(net, DEMAND, DEMAND).items() if key[0] == "load"}


def with_useless_control(net):
    """It sends the study to the optimisation."""
    pp.create_sgen(net, 1, 0.0, **flexible(max_p_mw=0.0, max_q_mvar=1e-6))
    return net


@pytest.mark.parametrize(("name",), slow_but(("together", "shape"), OPTIONS))
@pytest.mark.parametrize(("seed", "kind"), slow_but((0,), [(0, "generation"), (1, "generation"), (2, "load")]))
@pytest.mark.quick_every(2)
def test_capacity_matches_bisection(seed, kind, name):
    (net, profiles), options = small_case(seed), OPTIONS[name]
    result = lo.run_hosting_capacity(net, [7], kind, profiles=profiles, step_h=2.0, **options)
    oracle, row = Oracle(net, profiles, 7, kind, **options), result.capacity.loc[7]
    oracle.assert_limit_is(row.p_mw)
    if "max_curtailment" in options:
        assert row.curtailed_mwh == pytest.approx(2.0 * oracle.curtailed(row.p_mw), rel=2e-3)
    assert_exact(net, result)


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.parametrize("kind", ["generation", "load"])
@pytest.mark.quick_every(9)
def test_optimisation_agrees_with_power_flows(name, kind):
    net, profiles = small_case(1)
    study = {"kind": kind, "profiles": profiles, "step_h": 2.0, **OPTIONS[name]}
    by_flows = lo.run_hosting_capacity(net, [3, 7], **study).capacity
    together = lo.run_hosting_capacity(net, [3, 7], simultaneous=True, **study)
    optimised = lo.run_hosting_capacity(with_useless_control(net), [3, 7], **study)
    numbers = by_flows.select_dtypes(float).columns
    pd.testing.assert_frame_equal(optimised.capacity[numbers], by_flows[numbers], rtol=1e-3)
    assert optimised.capacity.limit.tolist() == by_flows.limit.tolist()
    assert together.objective >= 0.999 * by_flows.p_mw.max()
    assert_exact(net, optimised)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["shape", "cos phi", "voltage change", "shape and allowance", "together"])
def test_simbench(name):
    net, day = cases.limited("1-LV-semiurb4--2-sw"), cases.simbench_profiles("1-LV-semiurb4--2-sw", 1)
    profiles = {key: frame.iloc[[8, 34, 44, 52, 62]].reset_index(drop=True) for key, frame in day.items()}
    size = lo.run_hosting_capacity(net, [20], profiles=profiles, step_h=1.0, **OPTIONS[name]).capacity.p_mw[20]
    Oracle(net, profiles, 20, **OPTIONS[name]).assert_limit_is(size)


def test_long_horizon_uses_up_its_allowance():
    """On a line with nothing else, every step has the same headroom."""
    net, shape = cases.limited("case33bw"), np.random.default_rng(0).uniform(-1, 1, 3000).clip(0)
    headroom = lo.run_hosting_capacity(net, [18]).capacity.p_mw[18]
    row = lo.run_hosting_capacity(net, [18], shape=shape, step_h=0.25, max_curtailment=0.03).capacity.loc[18]
    lost = np.maximum(row.p_mw * shape - headroom, 0.0).sum()
    assert lost == pytest.approx(0.03 * row.p_mw * shape.sum(), rel=1e-5) == 4 * row.curtailed_mwh
    assert (row.limit, row.step) == ("max_vm_pu", shape.argmax())


def test_free_tap_never_lowers_the_capacity_under_a_curve():
    net = nets.with_plant(nets.substation_with_feeder(1, sun=0.2), 0.0)
    fixed = lo.run_hosting_capacity(net, [4, 7], q_model=nets.q_of_v())
    net.trafo["controllable"] = True
    free = lo.run_hosting_capacity(net, [4, 7], q_model=nets.q_of_v())
    assert (free.capacity.p_mw >= fixed.capacity.p_mw * (1 - 1e-4)).all()
    assert_exact(net, free)


@pytest.mark.parametrize("name", ["shape and allowance", "voltage change"])
def test_each_of_several_buses_is_given_its_own_limit(name):
    net = two_islands()
    net.load["p_mw"] = 0.0
    capacity = lo.run_hosting_capacity(net, [1, 3], simultaneous=True, step_h=1.0, **OPTIONS[name]).capacity
    assert capacity["index"].tolist() == [1, 3]


def test_tolerated_limit_is_named_under_an_allowance():
    options = {"shape": SHAPE, "step_h": 1.0, "max_curtailment": 0.03, "broken_limits": "tolerate"}
    assert lo.run_hosting_capacity(two_islands(), [1], "load", **options).capacity.limit[1] == "min_vm_pu"


def test_storage_and_allowance_add_up():
    net, profiles = small_case(0)
    study = {"profiles": profiles, "step_h": 1.0, "shape": SHAPE}
    alone = lo.run_hosting_capacity(net, [7], max_curtailment=0.03, **study).objective
    pp.create_storage(net, 7, 0.0, 1.0, soc_percent=50.0, **flexible(min_p_mw=-1.0, max_p_mw=1.0))
    stored, both = (lo.run_hosting_capacity(net, [7], max_curtailment=share, **study) for share in (0.0, 0.03))
    assert both.objective > 1.01 * max(alone, stored.objective)
    assert_exact(net, both)


@pytest.mark.parametrize(("law",), slow_but(("q of v",), ["q of v", "discrete tap", "discrete tap and q of v"]))
@pytest.mark.parametrize("name", ["together", "q of v"])
@pytest.mark.slow
def test_with_controllers(law, name):
    net = nets.with_plant(nets.controlled(law, 1, sun=0.2), 0.0, vm_pu=(0.9, 1.05))
    profiles, options = cases.scaled_profiles(net, DEMAND, SHAPE), OPTIONS[name]
    study = {"profiles": profiles, "step_h": 1.0, "run_control": True, **options}
    result = lo.run_hosting_capacity(net, [7], **study)
    check = lo.verify(net, result)
    assert check.ok and check.max_vm_error_pu < 1e-5
    net.sgen["controllable"] = False
    optimised = lo.run_hosting_capacity(with_useless_control(net), [7], **study)
    assert optimised.objective == pytest.approx(result.objective, rel=5e-3)


def test_voltage_change_is_taken_with_the_tap_held():
    net = nets.with_plant(nets.controlled("continuous tap", 1, sun=0.2), 0.0)
    row = lo.run_hosting_capacity(net, [7], max_vm_change_pu=0.01, run_control=True).capacity.loc[7]
    before = nets.operated(net)
    after = copy.deepcopy(before)
    pp.create_sgen(after, 7, row.p_mw)
    pp.runpp(after)
    assert (after.res_bus.vm_pu - before.res_bus.vm_pu).abs().max() == pytest.approx(0.01, abs=1e-6)
    assert (row.element, row["index"], row.limit) == ("bus", 7, "max_vm_change_pu")


def two_islands():
    """The first has too low a voltage."""
    net = empty_net()
    pp.create_buses(net, 4, 20.0)
    for source in (0, 2):
        pp.create_ext_grid(net, source)
        pp.create_line(net, source, source + 1, 15.0, CABLE)
    pp.create_load(net, 1, 5.5)
    lo.add_limits(net, (0.97, 1.05))
    return net


@pytest.mark.parametrize("prepare", [lambda net: net, with_useless_control])
@pytest.mark.parametrize("simultaneous", [False, True])
@pytest.mark.quick_every(3)
def test_broken_limit_counts_in_its_own_island_only(prepare, simultaneous):
    net, healthy = prepare(two_islands()), two_islands()
    healthy.load["p_mw"] = 0.0
    expected = lo.run_hosting_capacity(healthy, [3]).objective
    assert lo.run_hosting_capacity(net, [3], simultaneous=simultaneous).objective == pytest.approx(expected, rel=1e-4)
    with pytest.warns(lo.LinopfWarning, match="bus 1: the capacity is 0.*broken_limits='tolerate'"):
        capacity = lo.run_hosting_capacity(net, [1, 3], simultaneous=simultaneous).capacity
    assert capacity.p_mw.tolist() == pytest.approx([0.0, expected], rel=1e-4)
    assert capacity.limit.tolist() == ["min_vm_pu", "max_vm_pu"]


@pytest.mark.parametrize("prepare", [lambda net: net, with_useless_control])
def test_tolerated_limit_may_stay_but_not_get_worse(prepare):
    net, relaxed = prepare(two_islands()), two_islands()
    relaxed.bus["min_vm_pu"] = 0.9
    more = {kind: lo.run_hosting_capacity(net, [1], kind, broken_limits="tolerate") for kind in ("generation", "load")}
    assert more["generation"].objective == pytest.approx(lo.run_hosting_capacity(relaxed, [1]).objective, rel=1e-4)
    assert more["load"].objective < 5e-3 and more["load"].capacity.limit[1] == "min_vm_pu"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": [0.5, -0.1]}, "shape must be zero or more"),
        ({"shape": [0.0, 0.0]}, "shape is zero"),
        ({"shape": "sunny"}, "shape must be a list"),
        ({"shape": [1.0], "profiles": {("load", "p_mw"): pd.DataFrame({0: [0.1, 0.2]})}}, "shape has 1 values"),
        ({"shape": [1.0, 0.5], "max_curtailment": 0.03}, "step_h is required"),
        ({"max_curtailment": 3}, "max_curtailment is a share"),
        ({"cos_phi": 1.2}, "cos_phi"),
        ({"cos_phi": 0.9, "q_model": nets.q_of_v()}, "drop one"),
        ({"q_model": "Q(V)"}, "q_model"),
        ({"max_vm_change_pu": 2}, "max_vm_change_pu"),
        ({"broken_limits": "ignore"}, "broken_limits"),
    ],
)
def test_bad_arguments(options, message):
    fails(cases.get("case33bw"), lo.InvalidInput, message, study=lo.run_hosting_capacity, **options)
