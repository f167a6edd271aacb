"""The model of Rossi et al."""

import numpy as np
import pandapower as pp
import pytest

import pp_linopf as lo
from benchmarks import cases
from tests.helpers import flexible, solved, two_bus


@pytest.mark.parametrize(
    ("name", "kw", "lowest"),
    [
        ("case33bw", 202.68, 0.91309),
        ("case69", 224.99, 0.90919),
        ("case85", 299.31, 0.87389),
        ("case141", 632.70, 0.92786),
        ("case118zh", 1298.09, 0.8688),
        ("case136ma", 320.36, 0.9307),
        ("case533mt", 525.37, 0.9587),
    ],
)
def test_bundled_feeders(name, kw, lowest):
    net = cases.get(name)
    cases.runpp(net)
    assert net.res_line.pl_mw.sum() * 1e3 == pytest.approx(kw, abs=0.01)
    assert net.res_bus.vm_pu.min() == pytest.approx(lowest, abs=5e-5)


@pytest.mark.parametrize(
    ("name", "error"), [("case33bw", 76e-5), ("case118zh", 121e-5), ("case136ma", 65e-5), ("case533mt", 66e-5)]
)
def test_error_with_ties_closed(name, error):
    net = cases.close_ties(cases.get(name))
    lo.run_pf(net)
    assert lo.verify(net).max_vm_error_pu == pytest.approx(error, abs=5e-6)


@pytest.mark.parametrize(
    ("name", "load", "errors"),
    [
        ("case33bw", 1, (0.247, 4.941)),
        ("case33bw", 2.5, (2.912, 14.654)),
        ("case141", 1, (0.179, 4.532)),
        ("case141", 3, (3.261, 16.127)),
    ],
)
def test_radial_errors(name, load, errors):
    assert cases.relative_errors(name, load, "lindistflow")[:2] == pytest.approx(errors, abs=5e-4)


def test_tables_hold_the_models_own_values():
    net = cases.get("case33bw")
    lo.run_pf(net)
    assert net.converged and "lam_p" not in net.res_bus
    assert net.res_line.pl_mw.abs().max() < 1e-12
    assert net.res_ext_grid.p_mw[0] == pytest.approx(net.load.p_mw.sum())


def test_angles_follow_through_shifts_and_loops():
    net = cases.add_substation(cases.close_ties(cases.get("case33bw")))
    lo.run_pf(net)
    assert lo.verify(net).max_va_error_degree < 0.1 * (-150 - net.res_bus.va_degree.min())
    assert net.res_bus.va_degree[18] == pytest.approx(-151.7, abs=0.2)


@pytest.mark.slow
def test_tap_rests_until_midday_and_then_moves_just_enough():
    net = cases.add_substation(cases.get("case33bw"))
    pp.create_sgens(net, cases.PV_33, 1.6)
    pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    net.bus["max_vm_pu"] = 1.05
    moved = []
    for demand, sun in zip(*cases.sunny_day(), strict=True):
        net.load["scaling"], net.sgen["scaling"] = demand, sun
        lo.run_pf(net)
        needed = net.res_bus.vm_pu.max() > 1.05
        lo.run_opf(net, "lindistflow", taps="continuous")
        if needed:
            assert net.res_trafo.tap_pos[0] > 0
            assert net.res_bus.vm_pu.max() == pytest.approx(1.05, abs=1e-8)
        else:
            assert net.res_trafo.tap_pos[0] == 0
        moved.append(needed)
    steps = np.flatnonzero(moved)
    assert 30 < steps[0] < 48 < steps[-1] < 66 and len(steps) == steps[-1] - steps[0] + 1


@pytest.mark.parametrize("side", ["hv", "lv"])
def test_continuous_tap_position_gives_the_same_voltages(side):
    net = cases.add_substation(cases.get("case33bw"), side=side)
    net.bus["min_vm_pu"] = 0.95
    lo.run_opf(net, "lindistflow", taps="continuous")
    vm = net.res_bus.vm_pu.copy()
    assert vm.min() == pytest.approx(0.95, abs=1e-5)
    lo.apply_setpoints(net)
    lo.run_pf(net)
    np.testing.assert_allclose(net.res_bus.vm_pu, vm, atol=1e-7)


def test_reactive_power_rests_without_need():
    net = cases.OPF_SET["33"]()
    lo.run_opf(net, "lindistflow")
    assert net.res_sgen.q_mvar.abs().max() < 1e-9


@pytest.mark.parametrize(("options", "most"), [({}, (99.1, 100.1)), ({"sides": 8, "inscribed": False}, (108.1, 108.4))])
def test_polygon_rating(options, most):
    net = two_bus(load_mw=0.0, length_km=0.01)
    net.line["max_loading_percent"] = 100.0
    pp.create_sgen(net, 1, 0.0, **flexible(max_p_mw=20.0, max_q_mvar=20.0))
    net.poly_cost["cq1_eur_per_mvar"] = 20.0
    lo.run_opf(net, lo.LinDistFlow(**options))
    assert most[0] < solved(net).res_line.loading_percent[0] < most[1]


def test_presolve_builds_angles_for_loops_and_tap_variables_for_free_taps_only():
    net = cases.add_substation(cases.get("case33bw"))
    assert not hasattr(lo.build_model(net, "lindistflow").network, "loop_angle_rows")
    net.line.loc[(net.line.from_bus == 9) & (net.line.to_bus == 15), "in_service"] = True
    built = lo.build_model(net, "lindistflow", taps="continuous").network
    assert (len(built.loop_angle_rows), len(built.tap_up)) == (7, 1)
    net.trafo["controllable"] = False
    assert not hasattr(lo.build_model(net, "lindistflow", taps="continuous").network, "tap_up")
