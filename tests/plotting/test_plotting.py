"""Plots draw the result's own numbers on the axis that they are given, on nets without geodata."""

import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pandas as pd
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
    assert shows(drawn(lo.plotting.plot_soc, result), [50.0, *result["res_storage", "soc_percent"][0]])
    assert shows(drawn(lo.plotting.plot_voltage_band, net, result), [0.9, 0.9])


def test_values_are_drawn_where_they_hold(net, profiles):
    pp.create_storage(net, 33, 0.0, 1.0, soc_percent=50.0, min_e_mwh=0.2, **flexible(min_p_mw=-0.3, max_p_mw=0.3))
    times = pd.date_range("2026-06-01", periods=4, freq="2h")
    result = lo.run_multiperiod(net, {key: frame.set_axis(times[:3]) for key, frame in profiles.items()})
    charge, power = drawn(lo.plotting.plot_soc, result), drawn(lo.plotting.plot_schedule, result)
    for line in (charge.lines[0], power.lines[0]):
        assert pd.DatetimeIndex(line.get_xdata()).equals(times)
    assert power.lines[0].get_drawstyle() == "steps-post"
    assert sorted(line.get_ydata()[0] for line in charge.lines[1:]) == [20.0, 100.0]


def test_a_year_at_a_glance(net):
    times = pd.date_range("2026-03-28", periods=71, freq="h", tz="Europe/Berlin")
    result = lo.run_pf_series(net, {("sgen", "p_mw"): pd.DataFrame({0: times.hour / 24 + times.day / 100}, times)})
    curve = drawn(lo.plotting.plot_duration_curve, result, ("res_sgen", "p_mw"))
    assert shows(curve, np.sort(result.res_sgen.p_mw[0])[::-1]) and curve.lines[0].get_xdata()[-1] == 71
    assert len(drawn(lo.plotting.plot_duration_curve, result).lines) == 2
    cells = drawn(lo.plotting.plot_heat_map, result, ("res_sgen", "p_mw")).collections[0].get_array().reshape(24, 3)
    np.testing.assert_allclose(cells[12], [0.78, 0.79, 0.80])
    assert np.argwhere(cells.mask).tolist() == [[2, 1]]
    with pytest.raises(lo.InvalidInput, match="over time"):
        lo.plotting.plot_heat_map(lo.run_pf(net))


@pytest.mark.slow
def test_many_areas_and_envelopes_make_no_tangle(net, profiles):
    areas = lo.run_capability_areas(net, profiles, n_points=4)
    ax = drawn(lo.plotting.plot_capability_areas, {step: areas[step % 3] for step in range(9)})
    assert not ax.lines and ax.collections[0].get_array().max() <= 100
    net.sgen["controllable"] = False
    envelopes = lo.run_operating_envelopes(net, list(range(20, 28)))
    ax = drawn(lo.plotting.plot_envelopes, envelopes)
    assert len(ax.lines) == 3 and shows(ax, envelopes.export_mw.median(axis=1))


@pytest.mark.slow
def test_maps_name_what_to_act_on(net):
    net.bus.loc[18, "name"] = net.line.loc[6, "name"] = "$5 to $6"
    texts = [text.get_text() for text in drawn(lo.plotting.plot_switching, net, lo.run_reconfiguration(net)).texts]
    assert r"line 6 (\$5 to \$6), buses 7 and 8" in texts
    net.sgen["controllable"] = False
    result = lo.run_hosting_capacity(net, [18, 33])
    texts = [text.get_text() for text in drawn(lo.plotting.plot_capacity_map, net, result).texts]
    assert texts[0] == rf"bus 18 (\$5 to \$6): {result.capacity.p_mw[18]:.3g}"


@pytest.mark.parametrize("name", ["soc", "ranking", "front", "capability_area", "capability_areas", "envelopes"])
def test_result_of_another_study_is_refused(net, name):
    with pytest.raises(lo.InvalidInput, match="this plot needs"):
        getattr(lo.plotting, f"plot_{name}")(lo.run_pf(net))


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
    with pytest.raises(lo.InvalidInput, match="three-phase results"):
        lo.plotting.plot_phase_voltages(net)
    lo.run_pf_3ph(net)
    assert shows(drawn(lo.plotting.plot_phase_voltages, net), net.res_bus_3ph.vm_b_pu)
