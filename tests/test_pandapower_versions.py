"""What pandapower's releases compute in different ways, each against the installed one.

`test_install.py` runs this file again with each older release.
"""

import copy

import numpy as np
import pandapower as pp
import pandapower.control as control
import pytest

import pp_linopf as lo
from pp_linopf.reading.pandapower_version import pandapower_is_before
from tests.controllers.nets import operated, station, substation_with_feeder
from tests.controllers.test_laws import assert_rests_as_runpp
from tests.helpers import fails
from tests.studies.test_three_phase import VM, reference, small

HAS_MODES = not pandapower_is_before(3, 5)


@pytest.mark.parametrize(
    ("installed", "older"), [("3.4.0", True), ("3.5.1", True), ("3.5.2", False), ("3.10.0.dev1", False)]
)
def test_releases_compare_as_numbers(monkeypatch, installed, older):
    monkeypatch.setattr(pp, "__version__", installed)
    assert pandapower_is_before(3, 5, 2) == older


@pytest.mark.parametrize("group", ["Dyn", "YNyn", "Yzn"])
def test_magnetising_impedance_of_the_zero_sequence(group):
    net = small(group)
    net.trafo["mag0_percent"] = 40.0
    expected = reference(net).res_bus_3ph[VM]
    lo.run_pf_3ph(net, "successive")
    np.testing.assert_allclose(net.res_bus_3ph[VM], expected, atol=2e-6)


def test_earthing_impedance():
    net = small()
    net.trafo = net.trafo.assign(rn_ohm=0.01, xn_ohm=0.02)
    expected = reference(net).res_bus_3ph[VM]
    counts = (expected - reference(small()).res_bus_3ph[VM]).abs().max().max() > 1e-4
    with pytest.warns(lo.LinopfWarning, match="enter the zero sequence once" if counts else "are ignored.*3.5.2"):
        lo.run_pf_3ph(net, "successive")
    np.testing.assert_allclose(net.res_bus_3ph[VM], expected, atol=2e-6)


def with_droop(mode, set_point, slope, of_station=(), **of_droop):
    """In the words of the installed release: a mode, or before that a flag for voltage control."""
    net, mode = substation_with_feeder(2), mode if HAS_MODES else mode.startswith("V")
    search = station(net, mode, set_point, bus_idx=5, **dict(of_station))
    of_droop["control_modus" if HAS_MODES else "voltage_ctrl"] = mode
    control.DroopControl(net, slope, controller_idx=search.index, bus_idx=5, tol=1e-8, **of_droop)
    return net


@pytest.mark.parametrize("of_station", [{}, {"gen_Q_response": [-1, -1]}], ids=["plain", "turned round"])
@pytest.mark.parametrize("band", [(0.85, 0.9), (1.1, 1.15)], ids=["above", "below"])
def test_q_droop_on_each_side_of_its_band(band, of_station):
    net = with_droop("Q_ctrl_V_droop", 0.4, 4.0, of_station, vm_set_lb=band[0], vm_set_ub=band[1], q_set_mvar_bsc=0.4)
    assert abs(operated(net).res_trafo.q_hv_mvar[0] - 0.4) > 0.1
    assert assert_rests_as_runpp(net)
    assert lo.verify(net).max_vm_error_pu < 1e-5


def test_voltage_droop():
    assert assert_rests_as_runpp(with_droop("V_ctrl_Q_droop", 1.01, 80.0, vm_set_pu_bsc=1.01))


@pytest.mark.parametrize("options", [{}, {"bus_idx": 7}], ids=["one bus", "two buses"])
def test_the_bus_whose_voltage_a_station_holds(options):
    net = substation_with_feeder(2)
    station(net, "V_ctrl" if HAS_MODES else True, 1.01, "res_bus", "vm_pu", [5], **options)
    assert assert_rests_as_runpp(net)


def test_a_power_factor_is_followed_or_refused_by_name():
    net = substation_with_feeder(2)
    station(net, "PF_ctrl_ind", 0.97)
    if HAS_MODES:
        assert assert_rests_as_runpp(copy.deepcopy(net))
    else:
        fails(net, lo.InvalidInput, "controller 0.*before 3.5", run_control=True)
