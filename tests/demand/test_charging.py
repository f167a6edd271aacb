"""Vehicles: their table, their times, their loads, and what is said when they cannot be served."""

import copy
import pickle

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control.controller.characteristic_control import CharacteristicControl
from pandapower.control.util.characteristic import Characteristic

import pp_linopf as lo
from benchmarks import cases
from pp_linopf.reading.network import read_net
from pp_linopf.reading.timeseries.charging import read_sessions
from pp_linopf.reading.timeseries.horizon import Horizon
from tests.demand.plate import buying, frame, link, stay
from tests.helpers import CUT_STAYS, assert_exact, fails, feeder, flexible, solved

pytestmark = CUT_STAYS

PRICES = [40.0, 10.0, 30.0, 20.0]
HOURS = pd.date_range("2026-03-04 18:00", periods=4, freq="h")


def schedule(charging, index=None, net=None, **options):
    return lo.run_multiperiod(net or link(), buying(PRICES, index), 1.0, charging=charging, **options)


def powers(charging, index=None, **options):
    return schedule(charging, index, **options).charging_mw.to_numpy().T * 1e3


def refused(charging, match, index=None, net=None, **options):
    given = {"profiles": buying(PRICES, index), "step_h": 1.0, "charging": charging}
    return fails(net or link(), lo.InvalidInput, match, lo.run_multiperiod, **given, **options)


def test_the_cheapest_steps_are_used_and_the_departure_step_is_not():
    np.testing.assert_allclose(powers(stay(departure=3, e_mwh=0.015)), [[0, 10, 5, 0]], atol=1e-4)


def test_parts_of_steps_count_in_part():
    np.testing.assert_allclose(powers(stay(arrival=1.75, departure=3.5)), [[0, 2.5, 2.5, 5]], atol=1e-4)


def test_a_stay_that_needs_all_its_time():
    np.testing.assert_allclose(
        powers(stay(arrival=0.5, e_mwh=0.01 * 3.5 * 0.9, efficiency_percent=90)), [[5, 10, 10, 10]], atol=1e-4
    )


def test_a_least_power_and_a_full_battery_under_negative_prices():
    np.testing.assert_allclose(powers(stay(min_p_mw=0.001)), [[1, 7, 1, 1]], atol=1e-4)
    paid = buying([-5.0] * 4) | {("ext_grid", "export_eur_per_mw"): frame([-5.0] * 4)}
    assert lo.run_multiperiod(link(), paid, 1.0, charging=stay()).charging_mw[0].sum() == pytest.approx(0.01)


def test_a_stay_across_an_end_of_the_horizon_gets_its_share():
    both = pd.concat([stay(arrival=-6, departure=2, e_mwh=0.04), stay(arrival=3, departure=8)], ignore_index=True)
    np.testing.assert_allclose(powers(both), [[0, 10, 0, 0], [0, 0, 0, 2]], atol=1e-4)


def test_stays_outside_the_horizon_or_out_of_service_get_nothing():
    with pytest.warns(lo.LinopfWarning, match="charging 0: the session is outside the steps 0 to 3"):
        assert not powers(stay(arrival=4, departure=9)).any()
    assert not powers(stay(in_service=False, e_mwh=np.nan, load=77)).any()
    assert schedule(stay().iloc[:0]).charging_mw.shape == (4, 0)
    assert schedule(None).charging_mw is None


@pytest.mark.parametrize(
    ("index", "arrival", "departure"),
    [
        (HOURS, HOURS[1] + pd.Timedelta("45min"), HOURS[3] + pd.Timedelta("30min")),
        (HOURS, "2026-03-04 19:45", "04.03.2026 21:30"),
        (HOURS, "3/4/2026 7:45 PM", "3/4/2026 9:30 PM"),
        (HOURS.strftime("%d/%m/%Y %H:%M"), "04/03/2026 19:45", "04/03/2026 21:30"),
        (HOURS.tz_localize("Europe/Berlin"), "2026-03-04 19:45+01:00", pd.Timestamp("2026-03-04 20:30", tz="UTC")),
        (HOURS.to_period(), np.datetime64("2026-03-04T19:45"), np.datetime64("2026-03-04T21:30")),
        (["22:00", "23:00", "00:00", "01:00"], "23:45", "01:30"),
        (pd.to_timedelta(range(4), "h"), pd.Timedelta("105min"), pd.Timedelta("210min")),
        ([100, 104, 108, 112], 107, "114"),
    ],
)
def test_times_are_given_as_the_steps_are(index, arrival, departure):
    found = powers(stay(arrival=arrival, departure=departure), index)
    np.testing.assert_allclose(found, [[0, 2.5, 2.5, 5]], atol=1e-4)


def test_steps_with_names():
    np.testing.assert_allclose(powers(stay(arrival="x", departure="z"), list("wxyz")), [[0, 10, 0, 0]], atol=1e-4)


@pytest.mark.parametrize(
    ("changes", "index", "match"),
    [
        ({"e_mwh": 0.041}, None, "charging car: e_mwh is more than max_p_mw can deliver.*0.041 MWh, against 0.04"),
        ({"e_mwh": 0.04, "efficiency_percent": 90}, None, "charging car: e_mwh is more than"),
        ({"min_p_mw": 0.005}, None, "charging car: e_mwh is less than min_p_mw delivers"),
        ({"min_p_mw": 0.02}, None, "min_p_mw is above max_p_mw"),
        ({"e_mwh": -1}, None, "charging car: e_mwh must be a number of zero or more"),
        ({"max_p_mw": "fast"}, None, "charging car: max_p_mw must be a number"),
        ({"departure": 0}, None, "charging car: departure must be later than arrival"),
        ({"arrival": None}, None, "charging car: arrival must be given as the profiles' steps are"),
        ({"load": 9}, None, "charging car: load must be the label or the unique name of a row of net.load"),
        ({"load": None}, None, "charging car: it needs its load"),
        ({"phase": "d"}, None, "charging car: phase must be"),
        ({"efficiency_percent": 120}, None, "efficiency_percent must not exceed 100"),
        ({"max_e_mwh": 0.005}, None, "their range must include 0 and e_mwh"),
        ({}, HOURS, "arrival must be given as the profiles' steps are, such as 2026-03-04 18:00"),
        ({"arrival": "18:00", "departure": "20:00"}, HOURS, "arrival must be given as"),
        ({"arrival": HOURS[0], "departure": HOURS[2]}, None, "arrival must be given as"),
        ({"arrival": "2026-03-04 18:00Z", "departure": "2026-03-04 20:00Z"}, HOURS, "have a time zone, but"),
    ],
)
def test_a_bad_stay_is_refused_by_its_row(changes, index, match):
    refused(stay(**changes).set_axis(["car"]), match, index)


def test_a_bad_table_is_refused():
    refused(stay().drop(columns="e_mwh"), "charging has no column e_mwh")
    refused(stay().to_dict(), "charging must be a DataFrame")
    refused(pd.concat([stay(), stay()]), "charging 0: the label is used twice")
    refused(stay(), "on_failure='skip' needs independent steps", on_failure="skip")
    net = link()
    net.load["in_service"] = False
    refused(stay(), "charging 0: its load is out of service or not supplied", net=net)


def test_doubtful_tables_get_a_warning():
    with pytest.warns(lo.LinopfWarning, match="'efficiency' is ignored. Should it be 'efficiency_percent'"):
        schedule(stay(efficiency=0.9, owner="bakery", name="van"))
    with pytest.warns(lo.LinopfWarning, match="Is it in kW"):
        schedule(stay(max_p_mw=11.0))


def test_feeding_back_without_a_battery_size_gets_a_warning():
    prices = buying(PRICES) | {("ext_grid", "export_eur_per_mw"): frame(PRICES)}
    with pytest.warns(lo.LinopfWarning, match="charging 0: feeding back takes the vehicle .* by up to 0.01 MWh"):
        free = lo.run_multiperiod(link(), prices, 1.0, charging=stay(min_p_mw=-0.01, e_mwh=0.0))
    np.testing.assert_allclose(free.charging_mw[0], [-0.01, 0.01, -0.01, 0.01], atol=1e-7)
    held = lo.run_multiperiod(link(), prices, 1.0, charging=stay(min_p_mw=-0.01, min_e_mwh=0.0, max_e_mwh=0.01))
    np.testing.assert_allclose(held.charging_mw[0], [0.0, 0.01, -0.01, 0.01], atol=1e-7)
    assert held.summary()[["charging_mwh", "fed_back_mwh"]].tolist() == pytest.approx([0.02, 0.01], abs=1e-7)


def test_a_vehicle_never_charges_and_feeds_back_at_once():
    paid = buying([-50.0] * 4) | {("ext_grid", "export_eur_per_mw"): frame([-50.0] * 4)}
    car, net = stay(min_p_mw=-0.01, efficiency_percent=80.0, min_e_mwh=-0.02, max_e_mwh=0.03), link()
    result = lo.run_multiperiod(net, paid, 1.0, charging=car)
    assert lo.verify(net, result).ok  # It recomputes the energy from the net power.
    # One hour at full power out costs 12.5 kWh, and the other three take in that and the 10 kWh that are due.
    assert result.charging_mw[0].sum() == pytest.approx(0.0225 / 0.8 - 0.01, rel=1e-4)


def test_stays_take_turns_at_one_charge_point():
    net, rows = link(), [(0, 1.5), (2, 3.2), (3.5, 4)]
    stays = pd.concat([stay(arrival=a, departure=d, e_mwh=0.001) for a, d in rows], ignore_index=True)
    grid = read_net(net, Horizon(pd.RangeIndex(4), {}, 1.0, read_sessions(net, stays, pd.RangeIndex(4), 1.0))).grid
    assert grid.charge_points.present.T.tolist() == [[0, 0, 1, 1], [-1, -1, -1, 2]]


def odd_loads():
    """A scaled, a controllable, a sheddable, a voltage-dependent and an asymmetric load, each with a vehicle."""
    net = feeder((0.9, 1.1))
    net.load.loc[0, "scaling"], net.load.loc[2, "shedding_cost_eur_per_mw"] = 0.5, 25.0
    pp.create_load(net, 1, 0.2, name="pump", **flexible(min_p_mw=0.1, max_p_mw=0.2))
    net.load.loc[1, ["exponent_p", "exponent_q"]] = 1.5, 2.0
    pp.create_asymmetric_load(net, 3, 0.1, 0.2, 0.0, 0.05, scaling=0.8)
    stays = pd.DataFrame({"load": ["mill", "school", "farm", "pump", None], "asymmetric_load": [None] * 4 + [0]})
    return net, stays.assign(arrival=0, departure=4, e_mwh=0.9, max_p_mw=0.5, phase="b")


@pytest.mark.parametrize("study", [lo.run_multiperiod, lo.run_pf_series])
@pytest.mark.quick_every(2)
def test_the_power_adds_to_its_load_also_under_runpp(study, tmp_path):
    net, stays = odd_loads()
    result = study(net, buying(PRICES), 1.0, charging=stays)
    np.testing.assert_allclose(result.res_load.p_mw[0] - result.charging_mw[0], 0.5)
    np.testing.assert_allclose(result.res_asymmetric_load.p_mw[0] - result.charging_mw[4], 0.24)
    result.save(tmp_path / "result.zip")
    for stored in (lo.load_result(tmp_path / "result.zip"), pickle.loads(pickle.dumps(result))):
        assert stored.charging_mw.equals(result.charging_mw) and stored.summary().equals(result.summary())
        assert_exact(net, stored)
    net.load[["exponent_p", "exponent_q"]] = 0.0  # runpp knows none.
    result = study(net, buying(PRICES), 1.0, charging=stays)
    for step in (1, 0):  # The second must replace the first, and not add to it.
        lo.apply_setpoints(net, result, step)
        pp.runpp(net)
        np.testing.assert_allclose(net.res_bus.p_mw, result.res_bus.p_mw.loc[step], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("study", [lo.run_multiperiod, lo.run_pf_series])
def test_workers_verify_with_the_vehicles(study):
    net, stays = odd_loads()
    assert lo.verify(net, study(net, buying(PRICES), 1.0, charging=stays), n_jobs=2).ok


def test_a_power_flow_series_charges_on_arrival():
    stays = pd.concat(
        [stay(arrival=0.5, e_mwh=0.009, efficiency_percent=75.0), stay(arrival=-1, e_mwh=0.014)], ignore_index=True
    )
    result = lo.run_pf_series(link(), buying(PRICES), 1.0, charging=stays)
    np.testing.assert_allclose(result.charging_mw.T * 1e3, [[5, 7, 0, 0], [4, 0, 0, 0]], atol=1e-9)


def test_verify_finds_energy_that_was_not_delivered():
    net = link()
    result = schedule(stay(), net=net)
    result.charging_mw.iloc[1, 0] = 0.009
    assert lo.verify(net, result).violations.iloc[0].tolist() == ["charging", 0, "e_mwh", 0.01, pytest.approx(0.009), 3]


def test_infeasible_names_the_limits_and_the_stays():
    net = link()
    net.ext_grid["max_p_mw"] = 0.007
    stays = pd.concat([stay(departure=2), stay(arrival=2, e_mwh=0.002)]).set_axis(["van", "car"])
    given = {"profiles": buying(PRICES), "step_h": 1.0, "charging": stays}
    error = fails(
        net, lo.Infeasible, r"(?s)ext_grid 0: max_p_mw.*0.004 MWh less.*charging van", lo.run_multiperiod, **given
    )
    short = error.violations[error.violations.element == "charging"]
    assert short[["index", "limit", "bound", "value"]].to_numpy().tolist() == [
        ["van", "e_mwh", 0.01, pytest.approx(0.006)]
    ]
    net.ext_grid["max_p_mw"] = 0.003  # Too little even without the vehicles.
    assert set(fails(net, lo.Infeasible, "max_p_mw", lo.run_multiperiod, **given).violations.element) == {"ext_grid"}


@pytest.mark.parametrize("model", ["successive", "lindistflow"])
@pytest.mark.parametrize(
    ("arrival", "e_mwh", "window"), [(0, 0.02, None), (0, 0.03, None), (0, 0.04, 2), (-2, 0.05, None)]
)
@pytest.mark.quick_every(3)
def test_the_energy_that_is_reported_is_the_most_that_the_grid_delivers(arrival, e_mwh, window, model):
    net = link()
    net.line[["r_ohm_per_km", "max_i_ka"]] = 0.2, 0.0115
    with pytest.raises(lo.Infeasible, match="line 0: max_loading_percent") as caught:
        schedule(stay(arrival=arrival, e_mwh=e_mwh), net=net, window=window, model=model)
    (most,) = caught.value.violations.query("element == 'charging'")["value"]
    if window is None:
        assert schedule(stay(arrival=arrival, e_mwh=most), net=net, model=model).charging_mw[0].min() > 0.0038


def test_cars_beyond_voltage_collapse_are_named():
    net = link()
    net.line["r_ohm_per_km"], net.bus["min_vm_pu"] = 4.0, 0.6
    with pytest.raises(lo.Infeasible, match="charging 0: e_mwh = 0.04"):
        schedule(stay(e_mwh=0.04), net=net)


def test_a_window_does_not_put_off_what_the_grid_cannot_catch_up():
    net = link()
    net.ext_grid["max_p_mw"] = 0.008
    result = lo.run_multiperiod(net, buying(np.ones(12)), 1.0, window=3, charging=stay(departure=12, e_mwh=0.045))
    assert result.charging_mw[0].sum() == pytest.approx(0.045)


@pytest.mark.slow
def test_controllers_and_vehicles():
    net, _ = odd_loads()
    sgen = pp.create_sgen(net, 3, 0.5)
    curve = Characteristic(net, [0.9, 1.1], [0.5, -0.5])
    CharacteristicControl(net, "sgen", "q_mvar", sgen, "res_bus", "vm_pu", 3, curve.index, tol=1e-8)
    car = stay(e_mwh=1.0, max_p_mw=0.6)
    assert_exact(net, schedule(car, net=net, run_control=True))
    net.controller = net.controller.iloc[:0]
    CharacteristicControl(net, "sgen", "q_mvar", sgen, "res_load", "p_mw", 0, curve.index, tol=1e-8)
    refused(car, "charging 0: a controller reads or sets its load", net=net, run_control=True)


def test_sizing_counts_the_vehicles_and_the_peak_charge():
    net = link()
    net.ext_grid["peak_cost_eur_per_mw"] = 1000.0
    battery = lo.Candidates(
        [1], storage_mw=(0, 1), storage_mwh=(0, 1), storage_eur_per_mwh=10.0, efficiency_percent=100.0
    )
    car = stay(arrival=1, departure=2, e_mwh=0.008)
    plan = lo.run_sizing(net, buying([50.0] * 4), battery, 1.0, charging=car)
    assert plan.sizes.storage_mwh[1] == pytest.approx(0.006, rel=1e-3)  # It spreads the 8 kWh over four hours.
    assert plan.summary()["peak_import_mw"] == pytest.approx(0.006, rel=1e-3)
    assert lo.verify(net, plan).ok and plan.charging_mw[0][1] == pytest.approx(0.008)
    assert lo.run_siting(net, buying([50.0] * 4), battery, step_h=1.0, charging=car).objective == pytest.approx(
        plan.objective
    )
    assert solved(net, plan, 1).res_load.p_mw[0] == pytest.approx(0.012)


@pytest.mark.slow
def test_a_village_in_which_charging_on_arrival_overloads_the_transformer():
    net, profiles, stays = cases.village()
    on_arrival = lo.run_pf_series(net, profiles, 0.25, charging=stays)
    assert on_arrival.violations.element[0] == "trafo" and not lo.verify(net, on_arrival, sample=1).ok
    result = lo.run_multiperiod(net, profiles, 0.25, charging=stays)
    assert result.solver == "interior_point"
    assert_exact(net, result)
    np.testing.assert_allclose(result.charging_mw.sum() * 0.25 * 0.92, stays.e_mwh, rtol=1e-6)
    away = (np.arange(96)[:, None] + 1 <= stays.arrival.to_numpy()) | (
        np.arange(96)[:, None] >= stays.departure.to_numpy()
    )
    assert not result.charging_mw.to_numpy()[away].any()
    heat = result.res_storage.p_mw * profiles["storage", "cop"] - profiles["storage", "drain_mw"]
    energy = 0.01 + 0.25 * heat.cumsum()
    assert energy.min().min() > -1e-7 and energy.max().max() < 0.02 + 1e-7
    np.testing.assert_allclose(energy, result.res_storage.soc_percent * 0.0002, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("free_tap", [False, True])
def test_the_relaxation_that_is_reported_for_a_large_horizon_suffices(free_tap):
    net, profiles, stays = cases.village()
    stays["e_mwh"] = 0.04
    if free_tap:
        net.trafo["oltc"] = True
        lo.make_controllable(net, "trafo")
    with pytest.raises(lo.Infeasible, match=r"(?s)trafo 0: max_loading_percent.*Or these sessions") as caught:
        lo.run_multiperiod(net, profiles, 0.25, charging=stays, time_limit_s=300)
    found = dict(list(caught.value.violations.groupby("element")))
    assert set(found) == {"trafo", "charging"}
    stronger = copy.deepcopy(net)
    stronger.trafo["max_loading_percent"] = found["trafo"]["value"].max()
    assert lo.verify(stronger, lo.run_multiperiod(stronger, profiles, 0.25, charging=stays), sample=3).ok
    stays.loc[found["charging"]["index"], "e_mwh"] = 0.999 * found["charging"]["value"].to_numpy()
    assert lo.verify(net, lo.run_multiperiod(net, profiles, 0.25, charging=stays), sample=3).ok
