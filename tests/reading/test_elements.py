"""With nothing controllable, every element gives what runpp gives."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.converter.pypower import from_ppc, to_ppc

import pp_linopf as lo
from benchmarks import cases
from tests.helpers import (
    IDLE_TAPS,
    assert_exact,
    assert_reproduces_runpp,
    assert_same_results,
    flexible,
    solved,
    two_bus,
    without_controls,
)

pytestmark = IDLE_TAPS


@pytest.fixture
def net():
    return without_controls(cases.get("example_multivoltage"))


@pytest.mark.parametrize(
    "name",
    ["example_multivoltage", "example_simple", "oberrhein", "create_cigre_network_hv", "case24_ieee_rts", "case5"],
)
@pytest.mark.quick_every(3)
def test_bundled_nets(name):
    assert_reproduces_runpp(without_controls(cases.get(name)))


def test_further_elements(net):
    buses = net.bus.index[net.bus.vn_kv == 110]
    pp.create_ward(net, 35, 1.0, 0.5, 0.3, 0.2)
    pp.create_motor(net, 41, 0.2, 0.85, efficiency_percent=92, loading_percent=80, scaling=0.9)
    pp.create_storage(net, 41, 0.1, 1.0, q_mvar=0.02, scaling=0.5)
    pp.create_asymmetric_load(net, 41, p_a_mw=0.02, q_b_mvar=0.01)
    pp.create_asymmetric_sgen(net, 41, p_c_mw=0.03)
    pp.create_impedance(
        net, 33, 34, 0.02, 0.05, 100, rtf_pu=0.025, xtf_pu=0.045, gf_pu=1e-3, bf_pu=2e-3, gt_pu=0.0, bt_pu=1e-3
    )
    pp.create_dcline(net, 33, 34, 4.0, 2.0, 0.1, 1.02, 1.025)
    pp.create_gen(net, net.ext_grid.bus[0], 5.0, vm_pu=net.ext_grid.vm_pu[0], controllable=False)
    pp.create_shunt(net, buses[-1], 0.5, p_mw=0.01, vn_kv=115, step=2, max_step=3)
    net.switch["z_ohm"] = np.where((net.switch.et == "b") & (np.arange(len(net.switch)) % 3 == 0), 0.5, 0.0)
    net.switch["in_ka"] = 2.0
    net.line["parallel"], net.line["df"], net.line["g_us_per_km"], net.trafo["parallel"], net.trafo["df"] = (
        2,
        0.8,
        1.0,
        2,
        0.9,
    )
    assert_reproduces_runpp(net)
    net.dcline["p_mw"] = -4.0
    assert_reproduces_runpp(net)


@pytest.mark.parametrize("table", ["line", "trafo", "trafo3w", "impedance", "xward", "gen", "shunt", "load", "sgen"])
@pytest.mark.filterwarnings("ignore:.*not supplied")
@pytest.mark.quick_every(2)
def test_out_of_service(net, table):
    net[table].loc[net[table].index[-1], "in_service"] = False
    assert_reproduces_runpp(net)


@pytest.mark.filterwarnings("ignore:.*not supplied")
def test_islands_dead_buses_and_open_ends(net):
    net.bus.loc[[net.line.to_bus.iloc[-1], 44], "in_service"] = False
    island = pp.create_buses(net, 2, 10.0)
    pp.create_line(net, *island, 1.0, "NAYY 4x50 SE")
    pp.create_load(net, island[0], 1.0, controllable=False)
    pp.create_gen(net, island[1], 1.0, controllable=False)
    pp.create_shunt(net, island[1], 1.0)
    pp.create_switch(net, net.trafo3w.lv_bus[0], 0, "t3", closed=False)
    assert_reproduces_runpp(net)
    assert net.res_bus.loc[island, ["vm_pu", "lam_p"]].isna().all().all()


@pytest.mark.filterwarnings("ignore:.*not supplied")
def test_open_transformer_switch(net):
    pp.create_switch(net, net.trafo.lv_bus[1], 1, "t", closed=False)
    assert_reproduces_runpp(net)


def test_several_slacks_in_one_island():
    net = cases.get("case33bw")
    pp.create_ext_grid(net, 18, vm_pu=0.98, va_degree=-0.3)
    pp.create_ext_grid(net, 18, vm_pu=0.98, va_degree=-0.3)
    pp.create_gen(net, 33, 0.1, vm_pu=0.97, slack=True, controllable=False)
    assert_reproduces_runpp(net)


@pytest.mark.parametrize("side", ["hv", "lv"])
@pytest.mark.parametrize(
    ("kind", "percent", "degree"),
    [("Ratio", 1.5, np.nan), ("Symmetrical", 1.5, 60.0), ("Ideal", 0.0, 0.4), ("Ideal", 0.7, 0.0), (None, 1.5, 0.0)],
)
@pytest.mark.quick_every(3)
def test_taps_in_a_loop(side, kind, percent, degree):
    net = cases.add_substation(cases.get("case33bw"), side=side)
    net.trafo = pd.concat([net.trafo] * 2, ignore_index=True).assign(
        controllable=False, vn_lv_kv=13.0, shift_degree=150.0
    )
    net.trafo.loc[0, ["tap_changer_type", "tap_step_percent", "tap_step_degree", "tap_pos"]] = kind, percent, degree, -2
    net.trafo["leakage_reactance_ratio_hv"] = net.trafo["leakage_resistance_ratio_hv"] = 0.3
    assert_reproduces_runpp(without_controls(net))


def test_second_tap_changer_and_missing_neutral():
    net = without_controls(cases.add_substation(cases.get("case33bw")))
    net.trafo = net.trafo.assign(
        tap_pos=3.0,
        tap_neutral=np.nan,
        tap2_side="lv",
        tap2_pos=2.0,
        tap2_neutral=0.0,
        tap2_step_percent=1.0,
        tap2_step_degree=10.0,
        tap2_changer_type="Ratio",
    )
    assert_reproduces_runpp(net)


@pytest.mark.parametrize("side", ["hv", "mv", "lv"])
@pytest.mark.parametrize(("star", "degree"), [(False, np.nan), (True, 0.0), (True, 20.0), (True, np.nan)])
@pytest.mark.quick_every(5)
def test_three_winding_taps(net, side, star, degree):
    net.trafo3w = net.trafo3w.assign(
        tap_side=side, tap_at_star_point=star, tap_step_degree=degree, tap_pos=3, tap_changer_type="Ratio"
    )
    assert_reproduces_runpp(net)


@pytest.mark.parametrize(
    "options",
    [
        {"trafo_model": "pi"},
        {"calculate_voltage_angles": False},
        {"trafo3w_losses": "mv"},
        {"switch_rx_ratio": 0.5},
        {"neglect_open_switch_branches": True},
        {"consider_line_temperature": True},
    ],
)
@pytest.mark.quick_every(2)
def test_user_pf_options(net, options):
    net.line["temperature_degree_celsius"] = 70.0
    net.switch.loc[net.switch.index[net.switch.et == "b"][-1], "z_ohm"] = 0.01
    net.trafo3w = net.trafo3w.drop(columns="loss_side", errors="ignore").assign(pfe_kw=40.0, i0_percent=0.5)
    pp.set_user_pf_options(net, **options)
    reference = copy.deepcopy(net)
    pp.runpp(reference)
    lo.run_opf(net)
    np.testing.assert_allclose(net.res_bus.vm_pu, reference.res_bus.vm_pu, atol=1e-7)
    np.testing.assert_allclose(net.res_trafo3w.pl_mw, reference.res_trafo3w.pl_mw, atol=1e-7)


def test_an_option_without_meaning_is_named(net):
    pp.set_user_pf_options(net, distributed_slack=True)
    with pytest.warns(lo.LinopfWarning, match="distributed_slack"):
        lo.run_opf(net)
    assert_exact(net)


def test_zip_loads():
    net = cases.get("case33bw")
    net.load = net.load.assign(
        const_z_p_percent=30.0, const_i_p_percent=20.0, const_z_q_percent=70.0, const_i_q_percent=10.0
    )
    assert_reproduces_runpp(net)


def test_exponents_one_and_two_are_constant_current_and_impedance():
    net, reference = cases.get("case33bw"), cases.get("case33bw")
    net.load = net.load.assign(exponent_p=1.0, exponent_q=2.0)
    reference.load = reference.load.assign(const_i_p_percent=100.0, const_z_q_percent=100.0)
    pp.runpp(reference, max_iteration=30)
    lo.run_opf(net)
    assert_same_results(net, reference)
    assert_exact(net)


def test_zip_load_beside_an_sgen_is_modelled_on_its_own():
    net = two_bus(load_mw=5.0)
    net.load["const_z_p_percent"] = 100.0
    pp.create_sgen(net, 1, 2.0)
    with pytest.warns(lo.LinopfWarning, match="bus 1: ZIP"):
        lo.run_opf(net)
    assert net.res_load.p_mw[0] == pytest.approx(5 * net.res_bus.vm_pu[1] ** 2)
    assert_exact(net)


@pytest.mark.parametrize("model", ["successive", "lindistflow"])
def test_voltage_dependent_loads_that_are_shed_or_dispatched(model):
    net = two_bus(load_mw=5.0)
    pp.create_load(net, 1, 0.0, **flexible(min_p_mw=1.0, max_p_mw=2.0))
    net.load = net.load.assign(exponent_p=1.1, exponent_q=3.0, shedding_cost_eur_per_mw=[500.0, np.nan])
    net.ext_grid["max_p_mw"] = 4.0
    lo.run_opf(net, model)
    assert net.res_ext_grid.p_mw[0] == pytest.approx(4.0)
    assert net.res_load.p_mw[1] == pytest.approx(1.0)
    assert lo.verify(net).max_vm_error_pu < (1e-6 if model == "successive" else 1e-4)


@pytest.mark.parametrize("p_mw", [1.0, 0.0, -1.0])
@pytest.mark.quick_every(3)
def test_dcline_is_dispatched_in_the_direction_it_has(p_mw):
    net = two_bus()
    far = pp.create_buses(net, 2, 20.0)
    pp.create_line_from_parameters(net, *far, 2.0, 0.3, 0.2, 10.0, 0.2)
    pp.create_poly_cost(net, pp.create_ext_grid(net, far[0]), "ext_grid", 80.0 if p_mw >= 0 else 20.0)
    reactive = {
        f"{end}_q_{side}_mvar": limit for end, limit in (("min", -1.0), ("max", 1.0)) for side in ("from", "to")
    }
    pp.create_dcline(net, 1, far[1], p_mw, 2.0, 0.05, 1.0, 1.0, max_p_mw=3.0, **reactive)
    lo.run_opf(net)
    assert sorted(net.res_dcline.loc[0, ["p_from_mw", "p_to_mw"]]) == pytest.approx([-(3 * 0.98 - 0.05), 3.0], abs=1e-6)
    assert_exact(net)
    assert_same_results(net, solved(net), 1e-5)


class TestNetsAsPeopleHaveThem:
    @pytest.fixture
    def net(self):
        net = cases.OPF_SET["CIGRE MV"]()
        net.trafo = net.trafo.assign(
            controllable=True,
            tap_side="hv",
            tap_neutral=0,
            tap_min=-5,
            tap_max=5,
            tap_pos=0,
            tap_step_percent=1.5,
            tap_changer_type="Ratio",
        )
        return net

    def check(self, net, changed):
        assert lo.run_opf(changed).objective == pytest.approx(lo.run_opf(net).objective, rel=1e-8)
        assert_exact(changed)

    def test_nullable_dtypes(self, net):
        changed = copy.deepcopy(net)
        for name in ("bus", "line", "trafo", "load", "sgen", "switch", "ext_grid", "poly_cost"):
            changed[name] = changed[name].convert_dtypes()
        changed.load["controllable"] = pd.array([pd.NA] * len(net.load), "boolean")
        self.check(net, changed)

    def test_object_and_nan_flags(self, net):
        changed = copy.deepcopy(net)
        changed.sgen["controllable"] = pd.Series([True, 1, "True"] * 3, dtype=object)
        changed.load["controllable"] = pd.Series([None, np.nan, False] * 6, dtype=object)
        changed.ext_grid["controllable"] = np.nan
        self.check(net, changed)

    @pytest.mark.filterwarnings("ignore:.*with no min_p_mw")
    def test_missing_limit_columns(self, net):
        net.bus, net.line = net.bus.drop(columns="min_vm_pu"), net.line.drop(columns="max_loading_percent")
        net.sgen = net.sgen.drop(columns="min_p_mw")
        lo.run_opf(net)
        assert_exact(net)

    def test_json(self, net):
        self.check(net, pp.from_json_string(pp.to_json(net)))
        stored = pp.from_json_string(pp.to_json(net))
        for name in ("res_bus", "res_trafo", "res_sgen"):
            pd.testing.assert_frame_equal(stored[name], net[name], atol=1e-9, check_index_type=False)
        assert stored.res_cost == pytest.approx(net.res_cost)
        assert_exact(stored)

    def test_excel(self, net, tmp_path):
        net.poly_cost = net.poly_cost.iloc[:0]
        pp.create_pwl_cost(net, 0, "ext_grid", [[0, 10, 40], [10, 100, 50]])
        pp.to_excel(net, str(tmp_path / "net.xlsx"))
        self.check(net, pp.from_excel(str(tmp_path / "net.xlsx")))

    def test_matpower_import(self):
        source = cases.get("case14")
        net = from_ppc(to_ppc(source, init="flat", mode="opf"), f_hz=source.f_hz)
        assert lo.run_opf(net).objective == pytest.approx(8081.53, rel=5e-4)
        assert_exact(net)
