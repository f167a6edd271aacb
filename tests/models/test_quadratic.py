"""Garces's models on balanced nets."""

import numpy as np
import pandapower as pp
import pytest

import pp_linopf as lo
from benchmarks import cases
from benchmarks.unbalanced import random_feeder_errors
from tests.helpers import assert_exact, fails, losses, random_net, solved, without_controls


@pytest.mark.parametrize(
    ("name", "error"), [("case33bw", 53e-5), ("case69", 73e-5), ("case85", 176e-5), ("case141", 31e-5)]
)
def test_voltage_errors(name, error):
    net = cases.get(name)
    assert lo.run_pf(net, "quadratic").iterations == 1
    assert lo.verify(net).max_vm_error_pu == pytest.approx(error, abs=5e-6)


def test_constant_impedance_is_exact_through_transformers_and_loops():
    net = without_controls(cases.add_substation(cases.close_ties(cases.get("case33bw"))))
    net.shunt["controllable"] = False
    net.load["const_z_p_percent"] = net.load["const_z_q_percent"] = 100.0
    lo.run_pf(net, "quadratic")
    assert_exact(net)


def test_all_elements():
    net = without_controls(cases.get("example_multivoltage"))
    lo.run_pf(net, "quadratic")
    assert lo.verify(net).max_vm_error_pu < 0.01 and net.res_gen.vm_pu[0] == pytest.approx(net.gen.vm_pu[0])


@pytest.mark.parametrize(("limit", "kw"), [(0.9, 13.38), (0.7, 13.61)])
def test_ieee37(limit, kw):
    net = cases.garces_37(limit)
    assert losses(solved(net, lo.run_pf(net, "successive"))) * 1e3 == pytest.approx(58.86, abs=0.01)
    assert lo.run_opf(net).objective * 1e3 == pytest.approx(kw, abs=0.01)
    assert lo.run_opf(net, "quadratic").objective * 1e3 == pytest.approx(kw, rel=0.03)
    assert losses(solved(net)) * 1e3 == pytest.approx(kw, rel=1e-3)


def test_analytical_equals_quadratic_until_a_limit_binds():
    net = cases.garces_37(2.0)
    quadratic, dispatch = lo.run_opf(net, "quadratic").objective, net.res_sgen.to_numpy()
    result = lo.run_opf(net, "analytical")
    assert (result.objective, result.solver, result.iterations) == (pytest.approx(quadratic, rel=1e-7), "lu", 1)
    np.testing.assert_allclose(net.res_sgen, dispatch, atol=1e-4)
    net.sgen["max_p_mw"], net.bus["min_vm_pu"] = 0.7, np.where(net.bus.index == 722, 0.999, 0.9)
    with pytest.warns(lo.LinopfWarning, match="(?s)sgen 0: max_p_mw = 0.7.*bus 722: min_vm_pu"):
        lo.run_opf(net, "analytical")
    np.testing.assert_allclose(net.res_sgen, dispatch, atol=1e-4)


def test_analytical_start():
    net = cases.garces_37(0.9)
    cold, warm = lo.run_opf(net), lo.run_opf(net, lo.Successive(start="analytical"))
    assert warm.objective == pytest.approx(cold.objective, rel=1e-7) and warm.iterations <= cold.iterations
    small = random_net(2, buses=4)
    assert lo.run_opf(small, lo.Rectangular(start="analytical"), "losses").objective == pytest.approx(
        lo.run_opf(small, objective="losses").objective, rel=1e-3
    )


def test_gen_is_dispatched_and_its_voltage_reported():
    net = cases.get("case33bw")
    pp.create_gen(
        net, 30, 0.0, vm_pu=1.05, controllable=True, min_p_mw=0.0, max_p_mw=1.0, min_q_mvar=0.0, max_q_mvar=0.5
    )
    lo.run_opf(net, "quadratic")
    assert net.res_gen.loc[0, ["p_mw", "q_mvar"]].tolist() == pytest.approx([1.0, 0.5], abs=1e-6)
    assert solved(net).gen.vm_pu[0] == net.res_bus.vm_pu[30] < 1


@pytest.mark.parametrize(
    ("table", "column", "bound", "result"),
    [
        ("bus", "max_vm_pu", 1.02, "vm_pu"),
        ("line", "max_loading_percent", 0.1, "loading_percent"),
        ("line", "min_p_mw", -1.0, "p_from_mw"),
    ],
)
def test_limits_hold_in_the_models_own_values(table, column, bound, result):
    net = cases.OPF_SET["33 congested"]()
    net[table][column] = bound
    lo.run_opf(net, "quadratic")
    assert getattr(net[f"res_{table}"][result], column[:3])() == pytest.approx(
        bound, rel=1e-2 if "loading" in column else 1e-5
    )


def test_max_deviation():
    net = cases.OPF_SET["33 congested"]()
    lo.run_opf(net, lo.Quadratic(max_deviation=0.03))
    assert np.abs(net.res_bus.vm_pu * np.exp(1j * np.deg2rad(net.res_bus.va_degree)) - 1).max() == pytest.approx(
        0.03, abs=1e-6
    )


def test_what_cannot_be_carried_is_named():
    net = cases.add_substation(cases.get("case33bw"), (30,))
    fails(net, lo.InvalidInput, "cannot move trafo 0", model="quadratic")
    net.trafo["controllable"], net.ext_grid["vm_pu"] = False, 1.05
    fails(net, lo.InvalidInput, "cannot move shunt 0", model="analytical")
    lo.run_opf(net, "quadratic")
    assert net.res_shunt.step[0] == 6


@pytest.mark.slow
def test_sample_of_random_feeders():
    loss, voltage, saved = np.array([random_feeder_errors(seed) for seed in range(15)]).T
    assert ((loss < 5) & (voltage < 2)).mean() >= 0.8 and (saved > 0).all()
