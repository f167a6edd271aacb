"""Plots draw the result's own numbers on the axis that they are given, on nets without geodata."""

import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pytest

import pp_linopf as lo
from benchmarks import cases
from tests.helpers import flexible

plt.switch_backend("Agg")


@pytest.fixture
def net():
    net = cases.get("case33bw")
    net.bus["geo"] = None
    pp.create_sgen(net, 18, 0.5, **flexible(max_p_mw=1.0, max_q_mvar=0.3))
    yield net
    plt.close("all")


@pytest.fixture
def profiles(net):
    return cases.scaled_profiles(net, np.array([0.5, 1.0, 0.7]), np.array([1.0, 0.2, 0.5]))


def drawn(plot, *arguments):
    ax = plt.subplots()[1]
    assert plot(*arguments, ax=ax) is ax
    ax.figure.canvas.draw()
    assert not ax.axison or (ax.get_xlabel() and ax.get_ylabel())
    assert plot(*arguments).figure is not ax.figure
    return ax


def shows(ax, values):
    values = np.asarray(values, float)
    lines = (line.get_xydata().T for line in ax.lines)
    return any(len(axis) >= len(values) and np.allclose(axis[: len(values)], values) for xy in lines for axis in xy)


def test_switching(net):
    result = lo.run_reconfiguration(net)
    marks = {
        dots.get_label(): len(dots.get_offsets()) for dots in drawn(lo.plotting.plot_switching, net, result).collections
    }
    assert marks["opened"] == marks["closed"] == len(result.changes) / 2


def test_over_time(net, profiles):
    pp.create_storage(net, 33, 0.0, 1.0, soc_percent=50.0, **flexible(min_p_mw=-0.3, max_p_mw=0.3))
    result = lo.run_multiperiod(net, profiles, 1.0)
    assert shows(drawn(lo.plotting.plot_schedule, result), result["res_ext_grid", "p_mw"][0])
    assert shows(drawn(lo.plotting.plot_soc, result), result["res_storage", "soc_percent"][0])
    assert shows(drawn(lo.plotting.plot_voltage_band, net, result), [0.9, 0.9])


def test_siting(net, profiles):
    candidates = lo.Candidates([6, 25, 33], [1.0, 0.5, 0.0], pv_mw=(0, 1), pv_eur_per_mw=10.0)
    result = lo.run_siting(net, profiles, candidates, step_h=1.0, loss_weight=0.9)
    assert shows(drawn(lo.plotting.plot_ranking, result), result.ranking.objective)
    assert shows(drawn(lo.plotting.plot_front, result), result.ranking.losses_mwh)


def test_areas(net, profiles):
    areas = lo.run_capability_areas(net, profiles, n_points=4)
    assert shows(drawn(lo.plotting.plot_capability_area, areas[0]), areas[0].points.q_mvar)
    assert shows(drawn(lo.plotting.plot_capability_areas, areas), areas[2].points.p_mw)


def test_connections(net, profiles):
    net.sgen["controllable"] = False
    result = lo.run_hosting_capacity(net, [1, 18, 33])
    colours = drawn(lo.plotting.plot_capacity_map, net, result).collections[-1].get_array()
    np.testing.assert_allclose(colours, result.capacity.p_mw[[18, 33]])
    envelopes = lo.run_operating_envelopes(net, [18, 33], profiles)
    assert shows(drawn(lo.plotting.plot_envelopes, envelopes), -envelopes.import_mw[33])


def test_phases():
    net = cases.get("ieee37")
    lo.run_pf_3ph(net)
    assert shows(drawn(lo.plotting.plot_phase_voltages, net), net.res_bus_3ph.vm_b_pu)
