"""Unbalanced power flow and OPF, against runpp_3ph."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy.optimize import minimize

import pp_linopf as lo
from benchmarks import cases
from tests.helpers import assert_unchanged, empty_net, fails, flexible

VM = ["vm_a_pu", "vm_b_pu", "vm_c_pu"]


def small(group="Dyn", sn_mva=1.0):
    net = empty_net(sn_mva)
    pp.create_buses(net, 4, [20.0, 0.4, 0.4, 0.4])
    pp.create_ext_grid(net, 0, 1.01, va_degree=10.0, s_sc_max_mva=50.0, rx_max=0.2, x0x_max=1.5, r0x0_max=0.3)
    pp.create_transformer_from_parameters(
        net,
        0,
        1,
        0.4,
        20.0,
        0.41,
        1.2,
        4.0,
        0.6,
        0.3,
        shift_degree=0.0 if group == "YNyn" else 150.0,
        vector_group=group,
        vk0_percent=3.5,
        vkr0_percent=1.0,
        mag0_percent=100.0,
        mag0_rx=0.1,
        si0_hv_partial=0.8,
        tap_side="lv",
        tap_neutral=0,
        tap_pos=-1,
        tap_step_percent=2.5,
        tap_changer_type="Ratio",
    )
    for start in (1, 2):
        pp.create_line_from_parameters(
            net,
            start,
            start + 1,
            0.15,
            0.2,
            0.08,
            260.0,
            0.27,
            r0_ohm_per_km=0.8,
            x0_ohm_per_km=0.3,
            c0_nf_per_km=150.0,
        )
    pp.create_asymmetric_load(net, 2, 0.02, 0.005, 0.01, 0.004, 0.001, 0.002, type="delta")
    pp.create_asymmetric_load(net, 3, 0.015, 0.003, 0.001, 0.005, 0.0, 0.0, scaling=0.9)
    pp.create_load(net, 1, 0.03, 0.01, type="delta")
    pp.create_sgen(net, 2, 0.01, type="wye")
    return net


def reference(net):
    twin = copy.deepcopy(net)
    pp.runpp_3ph(twin)
    return twin


def total_losses(net):
    return sum(net[name][["pl_a_mw", "pl_b_mw", "pl_c_mw"]].sum().sum() for name in ("res_line_3ph", "res_trafo_3ph"))


@pytest.mark.parametrize("sn_mva", [1.0, 5.0])
@pytest.mark.parametrize("group", ["Dyn", "YNyn", "Yzn"])
@pytest.mark.filterwarnings("ignore:.*xn_ohm")
@pytest.mark.quick_every(3)
def test_every_table_matches_runpp_3ph(group, sn_mva):
    net = small(group, sn_mva)
    net.trafo["xn_ohm"] = 0.002
    if group == "YNyn":  # runpp_3ph reports the source's zero-sequence current with its negative-sequence impedance.
        net.ext_grid["x0x_max"], net.ext_grid["r0x0_max"] = 1.0, 0.2
    expected = reference(net)
    lo.run_pf_3ph(net, "successive")
    for key, table in expected.items():
        if key.endswith("_3ph") and key.startswith("res_") and len(table):
            pd.testing.assert_frame_equal(net[key], table, atol=2e-6, rtol=2e-5, obj=key)
    assert net.res_bus.empty


@pytest.mark.parametrize("name", ["ieee37", "on_peak_566", "off_peak_1", "off_peak_1440"])
@pytest.mark.slow
def test_published_feeders(name):
    net = cases.get(name) if name == "ieee37" else cases.european(name)
    expected = reference(net).res_bus_3ph[VM]
    for model, tolerance in (("quadratic", 5e-4), ("successive", 1e-5)):
        lo.run_pf_3ph(net, model)
        assert (net.res_bus_3ph[VM] - expected).abs().max().max() < tolerance


@pytest.mark.parametrize("model", ["quadratic", "analytical", "successive"])
def test_balanced_net_gives_the_single_phase_answer(model):
    net = small()
    net.asymmetric_load["in_service"] = False
    pp.create_sgen(net, 3, 0.0, type="wye", **flexible(min_p_mw=-0.1, max_p_mw=0.1, min_q_mvar=-0.1, max_q_mvar=0.1))
    assert lo.run_opf_3ph(net, model).objective == pytest.approx(lo.run_opf(net, model).objective, rel=1e-6)
    for column in VM:
        np.testing.assert_allclose(net.res_bus_3ph[column], net.res_bus.vm_pu, atol=1e-6)
    np.testing.assert_allclose(net.res_bus_3ph.lam_p, net.res_bus.lam_p, atol=1e-5)


def test_nothing_is_dropped():
    net, equivalent = small(), small()
    pp.create_sgen(net, 3, 0.02, type="PV")
    pp.create_storage(net, 3, 0.005, 1.0)
    pp.create_ward(net, 3, 0.003, 0.0, 0.002, 0.001)
    pp.create_load(equivalent, 3, -0.012)
    pp.create_shunt(equivalent, 3, 0.001, 0.002)
    with pytest.warns(lo.LinopfWarning) as caught:
        lo.run_pf_3ph(net, "successive")
    assert [str(warning.message).split(":")[0] for warning in caught] == ["sgen 1", "storage 0", "ward 0"]
    np.testing.assert_allclose(net.res_bus_3ph[VM], reference(equivalent).res_bus_3ph[VM], atol=1e-7)
    assert lo.verify(net).max_vm_error_pu < 1e-6


@pytest.mark.filterwarnings("ignore:load .*voltage dependence")
@pytest.mark.parametrize(("model", "tolerance"), [("successive", 1e-6), ("quadratic", 2e-3)])
@pytest.mark.quick_every(2)
def test_zip_loads_gens_loops_and_open_ends(model, tolerance):
    net = small()
    pp.create_load(net, 3, 0.02, 0.01, const_z_p_percent=60.0, const_i_q_percent=100.0)
    net.load.loc[0, "const_i_p_percent"] = 100.0
    pp.create_gen(net, 2, 0.01, vm_pu=0.99, controllable=False)
    net.line = pd.concat([net.line, net.line.assign(from_bus=1, to_bus=3)], ignore_index=True)
    pp.create_switch(net, 3, 3, "l", closed=False)
    lo.run_pf_3ph(net, model)
    assert lo.verify(net).max_vm_error_pu < tolerance
    assert net.res_load_3ph.p_mw[1] < 0.0199


@pytest.mark.slow
def test_small_optimum_against_a_direct_search():
    net = small()
    pp.create_asymmetric_sgen(net, 3, type="wye")
    twin = copy.deepcopy(net)

    def lost(kw):
        twin.asymmetric_sgen.loc[0, ["p_a_mw", "p_b_mw", "p_c_mw"]] = kw / 1e3
        pp.runpp_3ph(twin)
        return 1e3 * total_losses(twin)

    best = minimize(lost, [10.0, 10.0, 10.0], bounds=[(0, 18)] * 3, options={"eps": 0.02, "maxfun": 40})
    net.asymmetric_sgen = net.asymmetric_sgen.assign(**flexible(max_p_mw=0.018))
    before = copy.deepcopy(net)
    assert lo.run_opf_3ph(net).objective * 1e3 == pytest.approx(best.fun, rel=1e-4)
    assert (1e3 * net.res_asymmetric_sgen_3ph.loc[0, ["p_a_mw", "p_b_mw", "p_c_mw"]]).tolist() == pytest.approx(
        best.x, abs=0.2
    )
    stored = pp.from_json_string(pp.to_json(net))
    lo.apply_setpoints(stored)
    assert total_losses(reference(stored)) == pytest.approx(net.res_cost, rel=1e-5)
    del net["OPF_phases"]
    assert_unchanged(net, before, results=False)


@pytest.mark.parametrize(("model", "error"), [("successive", 1e-5), ("quadratic", 1e-2)])
@pytest.mark.slow
def test_opf_removes_overvoltage_and_unbalance(model, error):
    net = cases.european_with_pv()
    lo.run_pf_3ph(net, "successive")
    assert set(lo.verify(net).violations.limit) == {"max_vm_pu", "max_unbalance_percent"}
    assert lo.run_opf_3ph(net, model, "curtailment").objective > 0
    assert net.res_bus_3ph[VM].max().max() < 1.1 + 1e-6 and net.res_bus_3ph.unbalance_percent.max() < 1.5 + 1e-4
    assert (net.res_asymmetric_sgen_3ph[["p_b_mw", "p_c_mw"]] == 0).all().all()
    check = lo.verify(net)
    assert check.ok and check.max_vm_error_pu < error


def test_current_limit_per_phase_and_prices():
    net = small()
    pp.create_sgen(net, 3, 0.0, type="wye", **flexible(max_p_mw=1.0))
    pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    net.line["max_loading_percent"] = 60.0
    cost = lo.run_opf_3ph(net).objective
    assert net.res_line_3ph.loading_percent.max() == pytest.approx(60) and net.res_line_3ph.loading_a_percent.max() < 59
    assert lo.verify(net).ok
    price = net.res_bus_3ph.lam_p[1]
    net.load["p_mw"] += 1e-4
    assert (lo.run_opf_3ph(net).objective - cost) / 1e-4 == pytest.approx(price, rel=5e-3)


def test_infeasible_unbalance():
    net = small()
    net.bus["max_unbalance_percent"] = [np.nan, np.nan, np.nan, 0.1]
    error = fails(net, lo.Infeasible, "bus 3: max_unbalance_percent", study=lo.run_opf_3ph)
    assert error.violations.value[0] == pytest.approx(reference(net).res_bus_3ph.unbalance_percent[3], abs=5e-3)


@pytest.mark.parametrize(
    ("table", "column", "value"),
    [
        ("line", "r0_ohm_per_km", np.nan),
        ("trafo", "vector_group", "Yd"),
        ("trafo", "mag0_rx", np.nan),
        ("ext_grid", "x0x_max", np.nan),
        ("trafo", "max_p_mw", 1.0),
    ],
)
def test_missing_data_is_named(table, column, value):
    net = small()
    net[table][column] = value
    fails(net, lo.InvalidInput, f"{table} 0.*{column}", study=lo.run_opf_3ph)


def test_balanced_model_is_refused():
    fails(small(), lo.InvalidInput, "no three-phase form", study=lo.run_pf_3ph, model="lindistflow")
