"""Each limit binds where runpp says that it does."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_linopf as lo
from tests.helpers import assert_exact, fails, flexible, solved, two_bus


@pytest.fixture
def net():
    """An sgen that would export 20 MW."""
    net = two_bus(vm_pu=1.02)
    pp.create_sgen(net, 1, 0.0, **flexible(max_p_mw=20.0, min_q_mvar=-5.0, max_q_mvar=5.0))
    return net


@pytest.fixture(params=["successive", "lindistflow"])
def model(request):
    return request.param


def near(value, model):
    return pytest.approx(value, rel=1e-5 if model == "successive" else 0.03, abs=1e-6)


def test_line_limited_to_80_percent_reaches_it_at_high_voltage(net, model):
    net.line["max_loading_percent"], net.line["df"], net.line["parallel"] = 80.0, 0.9, 2
    lo.run_opf(net, model)
    assert solved(net).res_line.loading_percent[0] == near(80, model)


def test_zero_loading_limit_is_no_limit(net):
    net.line["max_loading_percent"] = 0.0
    lo.run_opf(net)
    assert net.res_sgen.p_mw[0] == pytest.approx(20)
    assert_exact(net)


def test_no_reverse_flow(net, model):
    net.line["min_p_mw"], net.line["min_q_mvar"], net.line["max_q_mvar"] = 0.0, 0.1, 0.1
    lo.run_opf(net, model)
    assert net.res_line.loc[0, ["p_from_mw", "q_from_mvar"]].tolist() == pytest.approx([0, 0.1], abs=1e-6)


def test_angle_limit(net, model):
    net.line["max_angle_degree"] = 0.2
    lo.run_opf(net, model)
    assert solved(net).res_bus.va_degree[1] == pytest.approx(0.2, rel=1e-5 if model == "successive" else 0.08)


def test_tightest_limit_of_fused_buses_holds(net):
    twin = pp.create_bus(net, 20.0, max_vm_pu=1.03)
    net.bus.loc[1, "max_vm_pu"] = 1.1
    pp.create_switch(net, 1, twin, "b")
    lo.run_opf(net)
    assert net.res_bus.vm_pu[1] == pytest.approx(1.03)


@pytest.mark.filterwarnings("ignore:.*has no min_vm_pu")
def test_controllable_ext_grid_floats(net):
    net.ext_grid["controllable"], net.bus["max_vm_pu"] = True, 1.08
    lo.run_opf(net)
    assert net.res_bus.vm_pu[0] > 1.03
    assert_exact(net)


def test_apparent_power(net, model):
    net.sgen["max_s_mva"] = 4.0
    net.poly_cost["cq1_eur_per_mvar"] = 50.0
    lo.run_opf(net, model)
    assert np.hypot(*net.res_sgen.iloc[0]) == near(4, model)
    assert net.res_sgen.q_mvar[0] == pytest.approx(4 / np.sqrt(2), rel=0.02)


def test_power_factor(net, model):
    net.sgen["min_cos_phi"], net.sgen["max_p_mw"] = 0.8, 2.0
    net.poly_cost["cq1_eur_per_mvar"] = 50.0
    lo.run_opf(net, model)
    assert net.res_sgen.iloc[0].tolist() == pytest.approx([2, 1.5], abs=1e-6)


@pytest.mark.parametrize("price", [50.0, -50.0])
def test_power_factor_of_storage_in_both_directions(price, model):
    net = two_bus(price=price)
    pp.create_storage(net, 1, 0.0, 1.0, min_cos_phi=0.8, **flexible(min_p_mw=-1.0, max_p_mw=1.0, min_q_mvar=-5.0))
    net.poly_cost["cq1_eur_per_mvar"] = 200.0
    lo.run_opf(net, model)
    assert net.res_storage.iloc[0].tolist() == pytest.approx([-np.sign(price), -0.75], abs=1e-6)


@pytest.mark.parametrize(
    ("q_max", "optimum"),
    [([3.0, 3.0, 2.5, 0.0], (4.0, 2.5)), ([0.2, 0.4, 3.0, 0.0], (4.0, 3.0)), ([1.0, 1.0, 1.0, 1.0], (5.0, 1.0))],
)
def test_capability_curve_holds_at_the_optimised_power(net, model, q_max, optimum):
    net["q_capability_curve_table"] = pd.DataFrame(
        {"id_q_capability_curve": 0, "p_mw": [0.0, 2.0, 4.0, 5.0], "q_min_mvar": -1.0, "q_max_mvar": q_max}
    )
    net.sgen = net.sgen.assign(max_p_mw=5.0, reactive_capability_curve=True, id_q_capability_characteristic=0)
    net.poly_cost["cq1_eur_per_mvar"] = 50.0
    lo.run_opf(net, model)
    assert tuple(net.res_sgen.iloc[0]) == pytest.approx(optimum, abs=1e-5)
    assert lo.verify(net).ok


def test_gens_hold_or_choose_their_voltage():
    net = two_bus(load_mw=3.0)
    pp.create_gen(
        net, 1, 1.0, vm_pu=1.0, min_p_mw=0.0, max_p_mw=2.0, min_q_mvar=-1.0, max_q_mvar=9.0, controllable=False
    )
    lo.run_opf(net)
    assert net.res_gen.loc[0, ["p_mw", "vm_pu"]].tolist() == pytest.approx([1, 1])
    net.gen["max_q_mvar"] = 1.0
    fails(net, lo.Infeasible, "gen 0: max_q_mvar")
    net.gen["controllable"], net.gen["max_vm_pu"] = np.nan, 0.998
    lo.run_opf(net)
    assert net.res_gen.loc[0, ["p_mw", "vm_pu"]].tolist() == pytest.approx([2, 0.998])
    assert_exact(net)


@pytest.mark.parametrize(
    ("table", "column", "bound"),
    [
        ("bus", "max_vm_pu", 1.03),
        ("line", "max_loading_percent", 90.0),
        ("line", "min_p_mw", 0.0),
        ("line", "max_angle_degree", 0.1),
        ("ext_grid", "min_p_mw", -1.0),
        ("sgen", "max_s_mva", 5.0),
        ("sgen", "max_p_mw", 5.0),
    ],
)
def test_verify_names_a_broken_limit(net, table, column, bound):
    lo.run_opf(net)
    net[table][column] = bound
    check = lo.verify(net)
    assert not check.ok
    assert check.violations[["element", "limit", "bound"]].to_numpy().tolist() == [[table, column, bound]]
