"""Controllers from step to step, against `run_timeseries`."""

import copy

import numpy as np
import pandapower as pp
import pandapower.control as control
import pandas as pd
import pytest
from pandapower.timeseries import DFData

import pp_linopf as lo
from benchmarks import cases
from benchmarks.controllers import by_run_timeseries, operated_week
from tests.controllers import nets
from tests.controllers.nets import controlled, operated, with_plant
from tests.controllers.test_studies import BOTH, assert_holds
from tests.helpers import flexible, slow_but


def day_of(net, steps, seed=0):
    """Load that swings widely enough to move a tap both ways."""
    rng, hour = np.random.default_rng(seed), np.linspace(0, 2 * np.pi, steps)
    demand = 1.0 + 0.9 * np.cos(hour) + rng.uniform(-0.1, 0.1, steps)
    return cases.scaled_profiles(net, 1.3 * demand, np.maximum(-np.cos(hour), 0.0))


def in_turn(net, profiles):
    """pandapower's loop on one net, step after step. The voltages, and the tap's positions."""
    net, rows = copy.deepcopy(net), []
    for step in range(len(profiles["load", "p_mw"])):
        for (table, column), frame in profiles.items():
            net[table].loc[frame.columns, column] = frame.iloc[step]
        for controller in net.controller.object:
            vars(controller).pop("p_series_mw", None)
        nets.run_control(net)
        rows.append((net.res_bus.vm_pu.to_numpy().copy(), net.trafo.tap_pos[0]))
    return map(np.array, zip(*rows, strict=True))


@pytest.mark.parametrize(
    ("law",), slow_but((BOTH,), [BOTH, "discrete tap", "compounded discrete tap", "capacitor", "two levels", "q of v"])
)
def test_each_step_starts_where_the_last_ended(law):
    net = controlled(law, 1, sun=0.9)
    profiles = day_of(net, 14)
    vm, taps = in_turn(net, profiles)
    result = lo.run_pf_series(net, profiles, 1.0)
    np.testing.assert_array_equal(result["res_trafo", "tap_pos"][0], taps)
    np.testing.assert_allclose(result["res_bus", "vm_pu"], vm, atol=1e-5)
    assert len(set(taps)) > 1 or "tap" not in law


def test_position_depends_on_the_step_before():
    net = nets.discrete_tap(nets.substation_with_feeder(1, sun=0.0), 0.97, 1.03)
    result = lo.run_pf_series(net, {("ext_grid", "vm_pu"): pd.DataFrame({0: [0.98, 1.02, 1.08, 1.02]})}, 1.0)
    taps = result["res_trafo", "tap_pos"][0]
    assert taps[1] != taps[3]
    assert_holds(net, result)


def test_profiles_come_from_the_controllers():
    net = nets.discrete_tap(nets.substation_with_feeder(1, sun=0.9))
    profiles = day_of(net, 8)
    for column in ("p_mw", "q_mvar"):
        labels = net.load.index.tolist()
        control.ConstControl(net, "load", column, labels, labels, DFData(profiles["load", column]))
    nets.inverters(net, data_source=DFData(profiles["sgen", "p_mw"]), p_profile=[0, 1, 2])
    taps, vm = by_run_timeseries(net, 8)
    result = lo.run_pf_series(net, step_h=1.0)
    np.testing.assert_array_equal(result["res_trafo", "tap_pos"], taps)
    np.testing.assert_allclose(result["res_bus", "vm_pu"], vm, atol=1e-5)


@pytest.mark.slow
def test_a_day_of_simbench():
    net = operated_week(1)
    taps, vm = by_run_timeseries(net, 96)
    result = lo.run_pf_series(net, step_h=0.25)
    np.testing.assert_array_equal(result["res_trafo", "tap_pos"], taps)
    np.testing.assert_allclose(result["res_bus", "vm_pu"], vm, atol=1e-6)
    assert taps.nunique().min() > 1


@pytest.mark.slow
def test_step_at_which_a_tap_hunts_is_named_or_skipped():
    net = nets.discrete_tap(nets.substation_with_feeder(1, sun=0.0), 1.005, 1.015)
    profiles = {("ext_grid", "vm_pu"): pd.DataFrame({0: np.linspace(1.0, 1.02, 9)})}
    with pytest.raises(lo.SolverFailed, match=r"step.*controller 0 .* hunts"):
        lo.run_pf_series(net, profiles, 1.0)
    with pytest.warns(lo.LinopfWarning, match="failed"):
        result = lo.run_pf_series(net, profiles, 1.0, on_failure="skip")
    for step, net.ext_grid["vm_pu"] in profiles["ext_grid", "vm_pu"][0].items():
        assert (operated(net, rounds=10) is None) == (step in result.failed.index)


@pytest.mark.parametrize(("law", "steps"), slow_but((BOTH,), [(BOTH, 5), ("discrete tap", 40), ("q of v", 40)]))
@pytest.mark.slow
def test_curtailment_over_time(law, steps):
    net = with_plant(controlled(law, 1, sun=0.5), 14.0, vm_pu=(0.9, 1.05))
    profiles = day_of(net, steps)
    result = lo.run_multiperiod(net, profiles, 1.0, objective="curtailment", run_control=True)
    dispatch = result["res_sgen", "p_mw"]
    assert (dispatch[3] < profiles["sgen", "p_mw"][3] - 0.5).any()
    vm, taps = in_turn(net, profiles | {("sgen", "p_mw"): dispatch})
    np.testing.assert_array_equal(result["res_trafo", "tap_pos"][0], taps)
    np.testing.assert_allclose(result["res_bus", "vm_pu"], vm, atol=1e-5)
    assert vm[:, 1:].max() == pytest.approx(1.05, abs=1e-5)


@pytest.mark.parametrize(("window",), slow_but((None,), [None, 4]))
def test_storage_around_a_tap_and_curves(window):
    net = with_plant(controlled(BOTH, 1, sun=0.5), 0.0, vm_pu=(0.9, 1.08))
    pp.create_storage(net, 5, 0.0, 6.0, soc_percent=50.0, **flexible(min_p_mw=-3.0, max_p_mw=3.0))
    pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    profiles = day_of(net, 8)
    prices = {("poly_cost", "cp1_eur_per_mw"): pd.DataFrame({0: [90.0, 70, 30, 10, 20, 40, 80, 95]})}
    result = lo.run_multiperiod(net, profiles | prices, 1.0, window=window, run_control=True)
    schedule = result["res_storage", "p_mw"]
    assert schedule[0].abs().max() > 2.0
    vm, taps = in_turn(net, profiles | {("storage", "p_mw"): schedule})
    np.testing.assert_array_equal(result["res_trafo", "tap_pos"][0], taps)
    np.testing.assert_allclose(result["res_bus", "vm_pu"], vm, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("law", [BOTH, "q of v"])
def test_hosting_capacity_over_time(law):
    net = with_plant(controlled(law, 1, sun=0.5), 0.0, vm_pu=(0.9, 1.05))
    profiles = day_of(net, 5)
    result = lo.run_hosting_capacity(net, [7], profiles=profiles, step_h=1.0, run_control=True)
    assert_holds(net, result)
    new = pp.create_sgen(net, 7, 0.0)
    for factor, expected in ((0.995, True), (1.005, False)):
        net.sgen.at[new, "p_mw"] = factor * result.capacity.p_mw[7]
        vm, _ = in_turn(net, profiles)
        assert (vm[:, 1:].max() <= 1.05) == expected


@pytest.mark.slow
def test_envelopes_and_areas_over_time():
    net = with_plant(controlled(BOTH, 1, sun=0.5), 0.0, vm_pu=(0.9, 1.07))
    profiles = day_of(net, 3)
    assert_holds(net, lo.run_operating_envelopes(net, [4, 7], profiles, step_h=1.0, run_control=True))
    with_plant(net, 2.0, 1.0)
    for area in lo.run_capability_areas(net, profiles, n_points=4, step_h=1.0, run_control=True).values():
        assert_holds(net, area)


def test_sizing_follows_the_controllers():
    net = controlled("constant q", 1)
    pp.set_user_pf_options(net, run_control=True)
    pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    plan = lo.run_sizing(net, day_of(net, 2), lo.Candidates([5], storage_mw=1.0, storage_mwh=1.0), 1.0)
    assert plan.res_sgen.q_mvar.abs().to_numpy().max() > 1e-3
    assert lo.verify(net, plan).max_vm_error_pu < 1e-6
