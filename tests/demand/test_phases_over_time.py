"""`run_multiperiod_3ph`, and taps in three phases, against `runpp_3ph`."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_linopf as lo
from benchmarks import cases
from pp_linopf.grid import cable_runs
from pp_linopf.opf import methods
from pp_linopf.studies.three_phase import cable_runs as on_cable_runs
from tests.demand.plate import buying, frame, stay
from tests.helpers import P_ALONE, built_once, empty_net, fails, flexible, slow_but

pytestmark = P_ALONE

STEPS = 8
PRICES = buying([90.0, 60.0, 20.0, 30.0, 80.0, 40.0, 10.0, 70.0])


@built_once
def street(seed=0, ring=False, **trafo):
    """Houses on a few of its 16 buses. The others are joints and spurs, and the sections point either way."""
    rng, net = np.random.default_rng(seed), empty_net()
    pp.create_buses(net, 17, [10.0] + [0.4] * 16, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0, s_sc_max_mva=100.0, rx_max=0.1, x0x_max=1.0, r0x0_max=0.1)
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -2, "tap_max": 2, "tap_pos": 0, "tap_step_percent": 2.5}
    zero = {"vector_group": "Dyn", "vk0_percent": 4.0, "vkr0_percent": 1.0, "mag0_percent": 100.0, "mag0_rx": 0.0}
    given = taps | zero | {"si0_hv_partial": 0.9, "tap_changer_type": "Ratio", "shift_degree": 150.0} | trafo
    pp.create_transformer_from_parameters(net, 0, 1, 0.25, 10.0, 0.4, 1.0, 4.0, 0.0, 0.0, **given)
    pairs = [(max(bus - rng.integers(1, 3), 1), bus) for bus in range(2, 17)] + [(9, 16)] * ring
    for pair in pairs:
        r, x = rng.uniform(0.2, 0.6), rng.uniform(0.07, 0.1)
        pp.create_line_from_parameters(
            net, *rng.permutation(pair), 0.03, r, x, 0.0, rng.uniform(0.15, 0.3), r0_ohm_per_km=rng.uniform(2, 4) * r,
            x0_ohm_per_km=3 * x, c0_nf_per_km=0.0, max_loading_percent=100.0,
        )  # fmt: skip
    for bus in (7, 12, 15):
        pp.create_asymmetric_load(net, bus, *rng.uniform(0, 0.004, 3), *rng.uniform(0, 0.001, 3), sn_mva=0.01)
    pp.create_load(net, 15, 0.006, 0.002)
    return net


def busy_street(seed=0, ring=False):
    net, rng = street(seed, ring), np.random.default_rng(seed)
    net.bus["max_unbalance_percent"] = 0.7
    pp.create_asymmetric_sgen(net, 15, p_c_mw=0.012)
    net.asymmetric_sgen = net.asymmetric_sgen.assign(**flexible(max_p_mw=0.0), max_p_c_mw=0.012)
    pp.create_storage(net, 12, 0.0, 0.02, soc_percent=50.0, **flexible(min_p_mw=-0.006, max_p_mw=0.006))
    profiles = PRICES | {
        ("asymmetric_load", "p_b_mw"): pd.DataFrame(rng.uniform(0, 0.003, (STEPS, 3))),
        ("asymmetric_sgen", "p_c_mw"): frame(0.012 * rng.random(STEPS)),
    }
    stays = pd.DataFrame(
        {"load": [0, 0, None, None], "asymmetric_load": [None, None, 1, 2], "phase": ["a", None, "A", "b"]}
    )
    return net, profiles, stays.assign(arrival=0.5, departure=STEPS, e_mwh=0.012, max_p_mw=0.007)


def under_runpp_3ph(net, result, step):
    twin = copy.deepcopy(net)
    lo.apply_setpoints(twin, result, step)
    pp.runpp_3ph(twin, tolerance_mva=1e-10)
    return twin


@pytest.mark.parametrize(("seed", "ring"), slow_but([0, 1], [(seed, seed % 2 == 1) for seed in range(8)]))
@pytest.mark.slow
def test_merged_runs_and_the_fast_path_change_nothing(seed, ring, monkeypatch):
    net, profiles, stays = busy_street(seed, ring)
    monkeypatch.setattr(methods, "LEAST_NODE_STEPS", 0)
    fast = lo.run_multiperiod_3ph(net, profiles, 1.0, charging=stays)
    monkeypatch.setattr(methods, "LEAST_NODE_STEPS", np.inf)
    monkeypatch.setattr(cable_runs, "_busy_nodes", lambda grid: np.ones(grid.nodes, bool))
    plain = lo.run_multiperiod_3ph(net, profiles, 1.0, charging=stays)
    assert fast.solver == "interior_point" != plain.solver
    assert fast.res_bus_3ph.lam_p.isna().any().any() and plain.res_bus_3ph.lam_p.notna().all().all()
    assert fast.objective == pytest.approx(plain.objective, rel=1e-4)
    check = lo.verify(net, fast)
    assert check.ok and check.max_vm_error_pu < 1e-5 and check.max_loading_error_percent < 1e-2
    np.testing.assert_allclose(fast.charging_mw.sum(), 0.012, rtol=1e-6)


def test_every_column_is_that_of_runpp_3ph(tmp_path):
    net, profiles, stays = busy_street()
    net.storage = net.storage.iloc[:0]
    result = lo.run_multiperiod_3ph(net, profiles, 1.0, charging=stays)
    assert result.res_bus_3ph.unbalance_percent.max().max() == pytest.approx(0.7, abs=1e-4)
    # The single-phase vehicle of the balanced load has got a load of its own.
    np.testing.assert_allclose(result.res_asymmetric_load_3ph.p_a_mw[3], result.charging_mw[0])
    np.testing.assert_allclose(result.res_load_3ph.p_mw[0], 0.006 + result.charging_mw[1])
    result.save(tmp_path / "day.zip")
    for step in (2, 5):
        twin = under_runpp_3ph(net, lo.load_result(tmp_path / "day.zip"), step)
        for table in ("res_bus_3ph", "res_line_3ph", "res_trafo_3ph", "res_asymmetric_load_3ph", "res_ext_grid_3ph"):
            for column, expected in twin[table].items():
                tolerance = 1e-2 if column.endswith(("percent", "degree")) else 1e-5
                np.testing.assert_allclose(result[table, column].loc[step], expected, atol=tolerance, err_msg=column)
    unused = profiles["asymmetric_sgen", "p_c_mw"][0] - result.res_asymmetric_sgen_3ph.p_c_mw[0]
    assert result.summary()["curtailed_mwh"] == pytest.approx(unused.sum()) and unused.sum() > 1e-3
    assert len(lo.plotting.plot_schedule(result).get_legend().texts) == 4
    assert lo.plotting.plot_voltage_band(net, result).lines


def test_independent_steps_are_snapshots():
    net, profiles, _ = busy_street()
    net.storage = net.storage.iloc[:0]
    profiles["bus", "max_unbalance_percent"] = frame(np.linspace(0.5, 0.7, STEPS), 15)
    result = lo.run_multiperiod_3ph(net, profiles, 1.0, objective="curtailment")
    curtailed = 0.0
    for step in range(STEPS):
        net.asymmetric_load["p_b_mw"] = profiles["asymmetric_load", "p_b_mw"].loc[step]
        net.asymmetric_sgen["max_p_c_mw"] = profiles["asymmetric_sgen", "p_c_mw"].loc[step]
        net.bus.loc[15, "max_unbalance_percent"] = profiles["bus", "max_unbalance_percent"][15][step]
        curtailed += lo.run_opf_3ph(net, objective="curtailment").objective
    assert result.objective == pytest.approx(curtailed, rel=1e-4) and curtailed > 1e-3


def test_a_joint_that_breaks_a_limit_between_its_ends_is_kept(monkeypatch):
    """Across a section with reactance alone and then one with resistance alone, the voltage dips and recovers."""
    net = street()
    net.line, net.asymmetric_load, net.load = net.line.iloc[:2].copy(), net.asymmetric_load.iloc[:0], net.load.iloc[:0]
    net.line[["from_bus", "to_bus", "r_ohm_per_km", "x_ohm_per_km"]] = [[1, 2, 0.01, 4.0], [2, 3, 8.0, 0.01]]
    net.line = net.line.astype({"from_bus": int, "to_bus": int})
    net.bus["min_vm_pu"] = 0.98
    pp.create_sgen(net, 3, 0.03, type="wye", **flexible(min_p_mw=0.03, max_p_mw=0.03, min_q_mvar=-0.05))
    pp.create_poly_cost(net, 0, "sgen", 0.0, cq1_eur_per_mvar=10.0)
    rounds, merge = [], cable_runs.CableRuns
    monkeypatch.setattr(on_cable_runs, "CableRuns", lambda *given: rounds.append(given) or merge(*given))
    result = lo.run_multiperiod_3ph(net, {("sgen", "q_mvar"): frame([0.0])}, 1.0)
    assert len(rounds) == 2 and result.res_bus_3ph.vm_a_pu[2][0] == pytest.approx(0.98) and lo.verify(net, result).ok


TAPS = [
    {},
    {"tap_side": "lv", "tap_pos": 1},
    {"vector_group": "YNyn", "shift_degree": 0.0, "tap_pos": -1},
    {"vector_group": "Yzn", "tap_side": "lv"},
    {"tap_step_degree": 30.0},
]


@pytest.mark.parametrize("trafo", TAPS, ids=str)
@pytest.mark.quick_every(5)
def test_a_tap_against_enumeration(trafo):
    net = street(**trafo)
    net.bus["max_vm_pu"] = 1.035
    losses = {}
    for position in range(-2, 3):
        twin = copy.deepcopy(net)
        twin.trafo["tap_pos"] = position
        pp.runpp_3ph(twin, tolerance_mva=1e-10)
        if twin.res_bus_3ph.filter(like="vm_").max().max() <= 1.035:
            losses[position] = sum(twin[f"res_{name}_3ph"].filter(like="pl_").sum().sum() for name in ("line", "trafo"))
    net.trafo["controllable"] = True
    result, best = lo.run_opf_3ph(net), min(losses, key=losses.get)
    assert net.res_trafo_3ph.tap_pos[0] == best != 0 and result.objective == pytest.approx(losses[best], rel=1e-3)
    check = lo.verify(net)
    assert check.ok and check.max_vm_error_pu < 1e-5
    lo.run_opf_3ph(net, taps="continuous")
    assert net.res_bus_3ph.filter(like="vm_").max().max() == pytest.approx(1.035) and lo.verify(net).ok


@pytest.mark.parametrize("charging", [None, stay(departure=STEPS, phase="c")])
@pytest.mark.quick_every(2)
def test_taps_follow_the_source_over_time(charging):
    net = street()
    net.trafo["oltc"] = True
    net.bus["max_vm_pu"], net.trafo["controllable"] = [1.1] + [1.01] * 16, True
    source = np.array([1.0, 1.025, 1.05, 0.975] * 2)
    result = lo.run_multiperiod_3ph(net, {("ext_grid", "vm_pu"): frame(source)}, 1.0, charging=charging)
    assert result.res_trafo_3ph.tap_pos[0].tolist() == [0, 1, 2, -1] * 2 and lo.verify(net, result, sample=3).ok


def test_a_fixed_lv_tap_may_have_a_profile():
    net = street(tap_side="lv")
    result = lo.run_multiperiod_3ph(net, {("trafo", "tap_pos"): frame([-2, 2])}, 1.0)
    assert lo.verify(net, result).max_vm_error_pu < 1e-5


def test_what_three_phases_cannot_move():
    net = street(tap_side="lv", controllable=True, rn_ohm=0.1)
    fails(
        net,
        lo.InvalidInput,
        "trafo 0: an lv tap cannot be optimised in three phases together with rn_ohm",
        lo.run_opf_3ph,
    )
    fails(
        street(controllable=True), lo.InvalidInput, "'quadratic' cannot move trafo 0", lo.run_opf_3ph, model="quadratic"
    )
    given = {"profiles": {("line", "max_s_mva"): frame([1.0])}, "step_h": 1.0}
    fails(
        street(), lo.InvalidInput, "line 0: max_s_mva is not supported in three phases", lo.run_multiperiod_3ph, **given
    )


def test_infeasible_names_the_unbalance_and_the_stay():
    net = street()
    net.bus["max_unbalance_percent"] = 0.7
    given = {"profiles": PRICES, "step_h": 1.0, "charging": stay(phase="a", e_mwh=0.079, max_p_mw=0.02)}
    fails(
        net, lo.Infeasible, r"(?s)max_unbalance_percent = 0.7 would.*charging 0: e_mwh", lo.run_multiperiod_3ph, **given
    )


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["cost", "curtailment"])
def test_a_day_of_the_european_feeder_keeps_its_unbalance_limit(objective):
    net, profiles, stays = cases.european_day()
    result = lo.run_multiperiod_3ph(net, profiles, 0.25, objective=objective, charging=stays)
    assert result.solver == "interior_point"
    worst = [under_runpp_3ph(net, result, step).res_bus_3ph.unbalance_percent.max() for step in range(96)]
    assert max(worst) == pytest.approx(1.0, abs=2e-3)
    np.testing.assert_allclose(result.charging_mw.sum() * 0.25 * 0.92, stays.e_mwh, rtol=1e-6)
