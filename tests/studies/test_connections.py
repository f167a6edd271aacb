"""Hosting capacity and operating envelopes, against runpp."""

import copy
import itertools

import numpy as np
import pandapower as pp
import pandas as pd
import pyomo.environ as pyo
import pytest

import pp_linopf as lo
from benchmarks import cases
from tests.helpers import Rerun, assert_exact, assert_unchanged, empty_net, fails, flexible, slow_but, within_limits

slow = pytest.mark.slow


class Probe:
    """runpp with extra generation at some buses."""

    def __init__(self, net, buses):
        self.net, self.runpp = copy.deepcopy(net), Rerun(tolerance_mva=1e-6)
        self.units = pp.create_sgens(self.net, list(buses), 0.0)

    def holds(self, p_mw, tolerance=2e-6):
        self.net.sgen.loc[self.units, "p_mw"] = np.asarray(p_mw, float)
        self.runpp(self.net)
        return within_limits(self.net, tolerance)


@pytest.mark.parametrize(("kind", "sign"), [("generation", 1), ("load", -1)])
@pytest.mark.parametrize("name", slow_but(["case141"], ["case141", "oberrhein", "1-LV-urban6--0-sw"]))
@pytest.mark.quick_every(2)
def test_capacity_holds_and_a_little_more_does_not(name, kind, sign):
    net = cases.limited(name)
    before, buses = copy.deepcopy(net), net.load.bus.unique()[::12]
    result = lo.run_hosting_capacity(net, buses, kind)
    assert_unchanged(net, before)
    assert list(result.capacity.columns[:4]) == ["p_mw", "element", "index", "limit"]
    probe = Probe(net, buses)
    for bus, row in result.capacity.iterrows():
        p_mw = sign * row.p_mw * (buses == bus)
        assert probe.holds(p_mw) and not probe.holds(1.005 * p_mw)
        value, bound = (
            probe.net[f"res_{row.element}"].at[row["index"], row.limit[4:]],
            net[row.element].at[row["index"], row.limit],
        )
        assert value > bound if row.limit.startswith("max") else value < bound
    assert_exact(net, result)


@pytest.mark.filterwarnings("ignore:the net has no trafo")
def test_controls_buy_capacity():
    net = cases.add_substation(cases.get("case33bw"))
    net.trafo["controllable"], net.trafo["tap_pos"], net.load["scaling"] = False, -1, 0.3
    found = [lo.run_hosting_capacity(net, [18]).capacity.p_mw[18]]
    pp.create_sgen(net, 17, 0.0, **flexible(max_p_mw=0.0, min_q_mvar=-0.5))
    found.append(lo.run_hosting_capacity(net, [18]).capacity.p_mw[18])
    net.trafo["controllable"] = True
    result = lo.run_hosting_capacity(net, [18])
    assert found[0] * 1.1 < found[1] < result.capacity.p_mw[18] / 1.1
    assert_exact(net, result)


def test_simultaneous():
    net, buses = cases.limited("case33bw"), [18, 22, 33]
    alone, together = (lo.run_hosting_capacity(net, buses, simultaneous=both) for both in (False, True))
    p_mw, probe = together.capacity.p_mw, Probe(net, buses)
    assert alone.capacity.p_mw.max() < p_mw.sum() < alone.capacity.p_mw.sum()
    assert probe.holds(p_mw) and not probe.holds(1.005 * p_mw)
    assert together.capacity["index"].tolist() == buses
    assert_exact(net, together)


def test_profiles_find_the_critical_step_that_screening_misses():
    net = cases.limited("case33bw")
    profiles = cases.scaled_profiles(net, np.array([0.9, 0.3, 0.6, 0.5]), np.zeros(4))
    profiles["ext_grid", "vm_pu"] = pd.DataFrame({0: [1.0, 1.0, 1.04, 1.0]})
    capacity, each = lo.run_hosting_capacity(net, [18], profiles=profiles).capacity, []
    for load, vm_pu in zip([0.9, 0.3, 0.6, 0.5], profiles["ext_grid", "vm_pu"][0], strict=True):
        net.load["scaling"], net.ext_grid["vm_pu"] = load, vm_pu
        each.append(lo.run_hosting_capacity(net, [18]).capacity.p_mw[18])
    assert (capacity.p_mw[18], capacity.step[18]) == (pytest.approx(min(each)), 2)


def test_storage_helps_only_with_the_energy_that_it_has():
    net = cases.limited("case33bw")
    profiles = cases.scaled_profiles(net, np.array([0.9, 0.3, 0.3, 0.9]), np.zeros(4))
    plain = lo.run_hosting_capacity(net, [18], profiles=profiles).capacity.p_mw[18]
    pp.create_storage(net, 18, 0.0, 0.1, soc_percent=50.0, **flexible(min_p_mw=-1.0, max_p_mw=1.0))
    assert lo.run_hosting_capacity(net, [18], profiles=profiles, step_h=1.0).capacity.p_mw[18] == pytest.approx(
        plain + 0.05, abs=1e-4
    )


def test_broken_net_gives_zero_and_the_limit():
    net = cases.get("case33bw")
    net.bus["min_vm_pu"] = 0.92
    with pytest.warns(lo.LinopfWarning, match="bus 5, 30: the capacity is 0.*bus 18 has min_vm_pu.*'tolerate'"):
        capacity = lo.run_hosting_capacity(net, [5, 30]).capacity
    assert capacity.to_numpy().tolist() == [[0.0, "bus", 18, "min_vm_pu"]] * 2


@pytest.mark.parametrize("kind", ["generation", "load"])
@pytest.mark.filterwarnings("ignore:the net has no bus")
def test_no_limit_in_reach(kind):
    net = cases.get("case33bw")
    capacity = lo.run_hosting_capacity(net, [1, 18], kind, simultaneous=True).capacity
    assert capacity.p_mw[1] == np.inf and capacity.limit[1] == "no limit in reach" and capacity.p_mw[18] < 5
    net.bus = net.bus.drop(columns=["min_vm_pu", "max_vm_pu"])
    assert np.isinf(lo.run_hosting_capacity(net, [1, 2, 18], kind).capacity.p_mw).all()


def test_own_constraint_stops_it():
    def contract(model):
        model.contract = pyo.Constraint(expr=model.ext_grid_p_mw[0] >= 3.0)

    row = lo.run_hosting_capacity(cases.get("case33bw"), [6], extra_constraints=contract).capacity.loc[6]
    assert (row.element, row["index"]) == ("constraint", "contract") and 0.8 < row.p_mw < 0.9


@pytest.mark.parametrize(
    "options", [{"buses": [99]}, {"buses": 5}, {"kind": "both"}, {"n_jobs": 0}, {"on_failure": "ignore"}]
)
def test_bad_arguments(options):
    fails(cases.get("case33bw"), lo.InvalidInput, next(iter(options)), study=lo.run_hosting_capacity, **options)


def envelope_case(name):
    if name == "oberrhein":
        net = cases.limited(name)
        return net, net.load.bus.unique()[::20]
    net = cases.limited("case33bw")
    net.load["scaling"] = 0.6
    if name == "meshed":
        cases.close_ties(net).line["max_i_ka"] = np.where(net.line.index >= 32, 0.03, 0.3)
    return net, [10, 18, 22, 25, 33]


@pytest.mark.parametrize("fairness", ["proportional", "equal", "total"])
@pytest.mark.parametrize(
    ("name", "samples"),
    [
        ("radial", 0),
        pytest.param("meshed", 0, marks=slow),
        *(pytest.param(name, 1000, marks=slow) for name in ("radial", "meshed", "oberrhein")),
    ],
)
@slow
def test_envelopes_hold_inside_and_are_tight(name, samples, fairness):
    net, buses = envelope_case(name)
    result = lo.run_operating_envelopes(net, buses, fairness=fairness)
    export, taken = result.export_mw.loc[0].to_numpy(), result.import_mw.loc[0].to_numpy()
    corners = np.where(list(itertools.product([False, True], repeat=len(buses))), export, -taken)
    probe = Probe(net, buses)
    assert all(
        probe.holds(point, 3e-5)
        for point in [*corners, *np.random.default_rng(0).uniform(-taken, export, (samples, len(buses)))]
    )
    assert not all(probe.holds(1.02 * corner, 3e-5) for corner in corners)
    assert_exact(net, result)


def test_fairness():
    net, buses = envelope_case("radial")
    equal, fair, total = (
        lo.run_operating_envelopes(net, buses, fairness=name).export_mw.loc[0]
        for name in ("equal", "proportional", "total")
    )
    assert equal.max() == pytest.approx(equal.min()) and equal.sum() < fair.sum() < total.sum()
    assert np.log(fair).sum() > max(np.log(equal).sum(), np.log(total + 1e-9).sum()) and fair.min() > 0


def test_envelopes_over_time_with_a_failed_step():
    net, buses = envelope_case("radial")
    net.load["scaling"] = 1.0
    profiles = cases.scaled_profiles(net, np.array([0.3, 1.4, 0.6]), np.zeros(3))
    fails(net, lo.Infeasible, "(?s)step 1.*min_vm_pu", study=lo.run_operating_envelopes, buses=buses, profiles=profiles)
    with pytest.warns(lo.LinopfWarning, match="1 of 3 failed"):
        result = lo.run_operating_envelopes(net, [1, *buses], profiles, on_failure="skip")
    assert result.export_mw.loc[1].isna().all() and result.export_mw.at[0, 1] == np.inf
    assert (result.import_mw.loc[0, buses] > result.import_mw.loc[2, buses]).all()
    lo.apply_setpoints(net, result, (2, "import"))
    cases.runpp(net)
    assert net.res_bus.vm_pu.min() == pytest.approx(0.9, abs=1e-6)


def test_envelopes_hold_controllable_elements_and_say_so():
    net, buses = envelope_case("radial")
    fixed = lo.run_operating_envelopes(net, buses).export_mw
    pp.create_sgen(net, 18, 0.0, **flexible(max_p_mw=1.0, min_q_mvar=-1.0))
    with pytest.warns(lo.LinopfWarning, match="sgen stay at their set points"):
        assert lo.run_operating_envelopes(net, buses).export_mw.to_numpy() == pytest.approx(fixed.to_numpy(), rel=1e-4)


def solves_with(net, bus, load_mw):
    twin = copy.deepcopy(net)
    pp.create_load(twin, bus, load_mw)
    try:
        pp.runpp(twin, max_iteration=30)
    except pp.LoadflowNotConverged:
        return None
    return twin


@pytest.mark.parametrize("solver", [None, "piqp"])
@pytest.mark.quick_every(2)
def test_a_bus_without_voltage_limits_has_a_finite_capacity(solver):
    net = cases.get("case33bw")
    net.bus.loc[3:, "min_vm_pu"] = np.nan
    p_mw, *stop = lo.run_hosting_capacity(net, [18], "load", solver=solver).capacity.loc[18]
    assert stop == ["bus", 18, "assumed_min_vm_pu"]
    assert solves_with(net, 18, p_mw).res_bus.vm_pu[18] == pytest.approx(0.7, abs=1e-6)
    assert lo.run_operating_envelopes(net, [18], solver=solver).import_mw.iloc[0, 0] == pytest.approx(p_mw, rel=1e-4)
    net.bus = net.bus.drop(columns=["min_vm_pu", "max_vm_pu"])
    with pytest.warns(lo.LinopfWarning, match="the net has no bus") as caught:
        assert lo.run_hosting_capacity(net, [18], "load", solver=solver).capacity.p_mw[18] == np.inf
    assert f"bus 18 at {p_mw:.4g} MW" in str(caught[-1].message)


def test_voltage_collapse_ends_a_capacity_that_no_limit_does():
    net = empty_net()
    pp.create_buses(net, 2, 20.0)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 150.0, 0.2, 0.4, 0.0, 0.6)
    pp.create_gen(net, 1, 0.0, 1.0, controllable=False)
    lo.add_limits(net)
    capacity = lo.run_hosting_capacity(net, [1], "load").capacity
    # With both voltages held, a line delivers at most V^2 (|z| - r) / |z|^2.
    assert capacity.limit[1] == "voltage_collapse"
    assert capacity.p_mw[1] == pytest.approx(400 * (np.hypot(30, 60) - 30) / (30**2 + 60**2), rel=1e-3)
    with pytest.warns(lo.LinopfWarning, match="no limit stops the (im|ex)port envelopes"):
        assert lo.run_operating_envelopes(net, [1]).import_mw.iloc[0, 0] == np.inf
