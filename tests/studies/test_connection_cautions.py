"""What hosting capacity and envelopes assume, and must say: reactive power, help from units, and unlikely steps."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control.controller.DERController import QModels
from scipy.optimize import brentq

import pp_linopf as lo
from benchmarks import cases
from tests.helpers import assert_exact, fails, feeder, flexible, random_net, slow_but, without_controls
from tests.studies.test_plants import with_useless_control

COUNTS_ON = "the capacity counts on power that may not be there"


def by_bisection(net, create):
    """The largest power of the unit that `create(net, p_mw)` adds to the feeder."""

    def excess(p_mw):
        twin = copy.deepcopy(net)
        create(twin, p_mw)
        pp.runpp(twin)
        vm = twin.res_bus.vm_pu
        return max(0.95 - vm.min(), vm.max() - 1.05, twin.res_line.loading_percent.max() / 100 - 1)

    return brentq(excess, 0.01, 25.0, rtol=1e-4)


@pytest.mark.parametrize("mode", ["underexcited", "overexcited"])
@pytest.mark.parametrize(
    ("kind", "create"), [("load", pp.create_load_from_cosphi), ("generation", pp.create_sgen_from_cosphi)]
)
@pytest.mark.quick_every(3)
def test_cos_phi_mode_is_that_of_pandapower(kind, create, mode):
    found = lo.run_hosting_capacity(feeder(), [3], kind, cos_phi=0.9, cos_phi_mode=mode).objective
    assert found == pytest.approx(by_bisection(feeder(), lambda net, p: create(net, 3, p / 0.9, 0.9, mode)), rel=1e-3)


@pytest.mark.parametrize("given", [{"cos_phi": 0.9}, {"q_model": QModels.QModelCosphiPQ(0.9)}])
def test_a_load_that_is_capacitive_by_its_sign_gets_a_warning(given):
    with pytest.warns(lo.LinopfWarning, match="capacitive.*cos_phi=0.9 with cos_phi_mode='underexcited'"):
        assert lo.run_hosting_capacity(feeder(), [3], "load", **given).res_load.q_mvar.iloc[0, -1] < 0


@pytest.mark.parametrize(
    "options",
    [
        {"cos_phi": 0.9, "cos_phi_mode": "inductive"},
        {"cos_phi": -0.9, "cos_phi_mode": "overexcited"},
        {"q_model": QModels.QModelConstQ(0.1), "cos_phi_mode": "overexcited"},
    ],
)
def test_bad_cos_phi_mode(options):
    fails(feeder(), lo.InvalidInput, "cos_phi_mode", study=lo.run_hosting_capacity, **options)


def with_helper(name, **columns):
    net = feeder()
    if name == "sgen":
        pp.create_sgen(net, 3, **({"p_mw": 0.0} | flexible(max_p_mw=2.0) | columns))
    else:
        pp.create_storage(net, 3, **({"p_mw": 0.0, "max_e_mwh": 4.0} | flexible(min_p_mw=-2.0, max_p_mw=2.0) | columns))
    return net


@pytest.fixture(scope="module")
def unhelped_load():
    return by_bisection(feeder(), lambda net, p_mw: pp.create_load(net, 3, p_mw))


@pytest.mark.parametrize(
    ("name", "columns", "dependable_mw"),
    [
        ("sgen", {}, 0.0),
        ("sgen", {"p_mw": 0.5}, 0.5),
        ("storage", {"soc_percent": 0.0}, 0.0),
        ("storage", {"soc_percent": np.nan}, 0.0),
    ],
)
@pytest.mark.quick_every(3)
def test_a_load_that_needs_doubtful_power_gets_a_warning(name, columns, dependable_mw, unhelped_load):
    net, sure = with_helper(name, **columns), f"{unhelped_load + dependable_mw:.4g}"[:-1]
    with pytest.warns(lo.LinopfWarning, match=f"bus 3: {COUNTS_ON}, from {name} 0.*gets {sure}.*firm"):
        assert lo.run_hosting_capacity(net, [3], "load").objective == pytest.approx(unhelped_load + 2.0, rel=1e-3)
    net[name]["firm"] = True
    assert lo.run_hosting_capacity(net, [3], "load").objective == pytest.approx(unhelped_load + 2.0, rel=1e-3)


@pytest.mark.parametrize(("name", "columns"), [("sgen", {"p_mw": 2.0}), ("storage", {"soc_percent": 50.0})])
def test_dependable_power_helps_in_silence(name, columns, unhelped_load):
    found = lo.run_hosting_capacity(with_helper(name, **columns), [3], "load").objective
    assert found == pytest.approx(unhelped_load + 2.0, rel=1e-3)


def test_doubtful_power_that_is_not_needed_gets_no_warning(unhelped_load):
    net = with_helper("sgen")
    net.sgen["bus"] = 0
    assert lo.run_hosting_capacity(net, [3], "load").objective == pytest.approx(unhelped_load, rel=1e-3)


def test_doubtful_power_over_time_and_at_several_buses():
    demand = {("load", "scaling"): pd.DataFrame(dict.fromkeys(range(3), (1.0, 0.4)))}
    with pytest.warns(lo.LinopfWarning, match=f"bus 2, 3: {COUNTS_ON}.*their sum gets"):
        lo.run_hosting_capacity(with_helper("sgen"), [2, 3], "load", True, demand)
    # A profile says what the plant has, and over time the energy of a battery is followed.
    lo.run_hosting_capacity(with_helper("sgen"), [3], "load", profiles={("sgen", "p_mw"): pd.DataFrame([1.0, 0.0])})
    lo.run_hosting_capacity(with_helper("storage", soc_percent=0.0), [3], "load", profiles=demand, step_h=1.0)


def test_generation_that_needs_a_full_battery_to_charge_gets_a_warning():
    with pytest.warns(lo.LinopfWarning, match=f"{COUNTS_ON}, from storage 0"):
        lo.run_hosting_capacity(with_helper("storage", soc_percent=100.0), [3])
    lo.run_hosting_capacity(with_helper("storage", soc_percent=0.0), [3])


@pytest.mark.parametrize(
    ("p_mw", "soc_percent", "helped", "hindered", "state"),
    [(-1.0, 0.0, "load", "generation", "no energy"), (1.0, 100.0, "generation", "load", "no room")],
)
def test_a_battery_whose_charge_belies_its_set_point(p_mw, soc_percent, helped, hindered, state):
    net = with_helper("storage", p_mw=p_mw, soc_percent=soc_percent, controllable=False)
    with pytest.warns(lo.LinopfWarning, match=f"storage 0: by its soc_percent it has {state}"):
        lo.run_hosting_capacity(net, [3], helped)
    with pytest.warns(lo.LinopfWarning, match=f"storage 0: by its soc_percent it has {state}"):
        lo.run_operating_envelopes(net, [3])
    lo.run_hosting_capacity(net, [3], hindered)
    net.storage["firm"] = True
    lo.run_operating_envelopes(net, [3])


@pytest.mark.parametrize("study", [lo.run_hosting_capacity, lo.run_operating_envelopes])
def test_a_battery_without_a_profile_that_outruns_its_energy(study):
    net = with_helper("storage", p_mw=-1.0, soc_percent=80.0, controllable=False)
    hours = pd.date_range("2026-03-01", periods=3, freq="2h")
    demand = {("load", "scaling"): pd.DataFrame({0: [1.0, 0.4, 0.7]}, hours)}
    with pytest.warns(lo.LinopfWarning, match="storage 0: it has no profile, so it keeps its p_mw for all 6 hours"):
        study(net, [3], profiles=demand)
    study(net, [3], profiles=demand | {("storage", "p_mw"): pd.DataFrame({0: [-1.0, 0.0, 1.0]}, hours)})
    if study is lo.run_hosting_capacity:
        net.storage["controllable"] = True
        study(net, [3], profiles=demand)


@pytest.mark.parametrize(("seed",), slow_but((0,), range(4)))
@pytest.mark.slow
def test_capacity_over_time_is_the_least_of_all_steps(seed):
    """Limits and the source's voltage vary, so that demand and shape do not tell which step decides."""
    rng, net, kind = np.random.default_rng(seed), random_net(seed, loops=seed % 2, sgens=0), ("generation", "load")
    exchange = np.where(np.arange(5) == 2, 9.0, 1e9)
    profiles = {
        ("load", "scaling"): pd.DataFrame(dict.fromkeys(net.load.index, (0.2, 1.2, 0.7, 0.5, 0.9))),
        ("ext_grid", "vm_pu"): pd.DataFrame(rng.uniform(0.99, 1.03, 5)),
        ("ext_grid", "min_p_mw"): pd.DataFrame(-exchange),
        ("ext_grid", "max_p_mw"): pd.DataFrame(exchange),
        ("line", "max_loading_percent"): pd.DataFrame(rng.uniform(60, 100, (5, len(net.line)))),
    }
    shape, study = np.array([1.0, 0.9, 0.4, 0.8, 0.6]), {"buses": [0, 4, 7], "kind": kind[seed // 2 % 2]}
    alone = [{key: frame.iloc[[step]] for key, frame in profiles.items()} for step in range(5)]
    each = np.array([lo.run_hosting_capacity(net, profiles=own, **study).capacity.p_mw for own in alone]).T / shape
    for prepared in (net, with_useless_control(copy.deepcopy(net))):
        result = lo.run_hosting_capacity(prepared, profiles=profiles, shape=shape, **study)
        assert result.capacity.p_mw.to_numpy() == pytest.approx(each.min(axis=1), rel=1e-3)
        assert result.capacity.step.tolist() == each.argmin(axis=1).tolist()
        assert_exact(prepared, result)


@pytest.mark.filterwarnings("ignore:the net has no", "ignore:iterative_ldf did not settle")
def test_iterative_model_at_strong_buses():
    net = cases.get("case33bw")
    exact, found = (lo.run_hosting_capacity(net, [1, 2], model=name) for name in ("successive", "iterative_ldf"))
    assert found.capacity.p_mw.tolist() == pytest.approx(exact.capacity.p_mw.tolist(), rel=0.02)
    assert np.isinf(lo.run_hosting_capacity(without_controls(net), [2], model="iterative_ldf").objective)


def test_a_model_with_approximate_losses_names_the_rating_that_stops_it():
    assert lo.run_hosting_capacity(feeder(), [1], model="iterative_ldf").capacity.limit[1] == "max_loading_percent"


def test_a_model_that_loses_its_way_does_not_blame_the_net():
    study = {"study": lo.run_hosting_capacity, "buses": [2], "model": lo.PiecewiseLDF(bounds="total")}
    fails(cases.get("case33bw"), lo.SolverFailed, "the net holds without any new connection.*'successive'", **study)
