"""Weights and periods where one decision serves all steps, and what is wrong with them."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_linopf as lo
from tests.combinations.nets import (
    TIE,
    as_it_stands,
    as_periods,
    at_rows,
    day,
    moved_open_point,
    ring,
    with_battery,
    with_tap_controller,
)
from tests.helpers import assert_exact, slow_but

WEIGHTS = {"winter": 200.0, "spring": 0.0, "summer": 165.0}


def typical_days(net, length=4, **extremes):
    return as_periods(day(net, 3 * length, **extremes), list(WEIGHTS))


def one_of(profiles, period):
    return {key: frame.loc[period] for key, frame in profiles.items()}


def with_ramp(net):
    net.sgen["max_ramp_mw_per_h"] = 0.4


def with_tap_costs(net):
    net.trafo["controllable"], net.trafo["tap_min"], net.trafo["tap_max"], net.trafo["tap_cost_eur"] = True, -2, 2, 0.2


COUPLINGS = {"battery": with_battery, "ramp": with_ramp, "tap costs": with_tap_costs, "controller": with_tap_controller}


@pytest.mark.parametrize(("length", "coupling"), slow_but({4}, [(n, name) for n in (4, 96) for name in COUPLINGS]))
def test_weighted_periods_equal_the_weighted_sum_of_separate_runs(length, coupling):
    COUPLINGS[coupling](net := ring())
    profiles, options = typical_days(net, length), {"step_h": 1.0, "run_control": coupling == "controller"}
    result = lo.run_multiperiod(net, profiles, weights=WEIGHTS, **options)
    alone = {period: lo.run_multiperiod(net, one_of(profiles, period), **options) for period in WEIGHTS}
    for figure in ("objective", "losses_mwh", "hours", "load_mwh"):
        expected = sum(weight * alone[period].summary()[figure] for period, weight in WEIGHTS.items())
        assert result.summary()[figure] == pytest.approx(expected, rel=2e-4), figure
    assert lo.verify(net, result, sample=4).ok


def test_a_peak_charge_is_paid_once_for_all_periods():
    net = ring()
    net.sgen["controllable"], net.ext_grid["peak_cost_eur_per_mw"] = False, 900.0
    profiles = typical_days(net)
    result = lo.run_multiperiod(net, profiles, 1.0, weights=WEIGHTS)
    imported = lo.run_pf_series(net, profiles, 1.0).res_ext_grid.p_mw[0]
    price = profiles["ext_grid", "import_eur_per_mw"][0].where(imported > 0, 20.0)
    energy = (imported * price).groupby("period").sum() @ pd.Series(WEIGHTS)
    assert result.objective == pytest.approx(energy + 900.0 * imported.max(), rel=1e-6)


@pytest.mark.parametrize("length", slow_but({4}, [4, 96]))
def test_sizing_pays_once_for_what_serves_every_period(length):
    """The oracle puts the plan's battery into the net, and schedules each period on its own."""
    net = ring()
    profiles, price = typical_days(net, length, most_sun=0.0), {4: 10_000.0, 96: 400_000.0}[length]
    sizes = {
        "storage_mw": (0, 8),
        "storage_mwh": (0, 200),
        "storage_eur_per_mw": price / 4,
        "storage_eur_per_mwh": price / 4,
    }
    plan = lo.run_sizing(net, profiles, lo.Candidates([3], **sizes), 1.0, weights=WEIGHTS)
    power, energy = plan.sizes.loc[3, ["storage_mw", "storage_mwh"]]

    def cost(share):
        fixed = lo.Candidates([3], storage_mw=share * power, storage_mwh=share * energy)
        days = (WEIGHTS[own] * lo.run_sizing(net, one_of(profiles, own), fixed, 1.0).objective for own in WEIGHTS)
        return sum(days) + share * plan.investment_eur

    assert 0 < power < 7.2 and 0 < energy < 180
    assert plan.objective == pytest.approx(cost(1.0), rel=1e-5)
    assert plan.objective < min(cost(0.9), cost(1.1))
    assert lo.verify(net, plan, sample=4).ok


def test_self_sufficiency_counts_each_period_by_its_weight():
    net = ring()
    profiles = typical_days(net, most_sun=0.0)
    sun = np.repeat([0.1, 0.9, 0.5], 4)
    sites = lo.Candidates([3], sun, pv_mw=(0, 5), pv_eur_per_mw=1e6)
    plan = lo.run_sizing(net, profiles, sites, 1.0, self_sufficiency=0.25, weights=WEIGHTS)
    counts = np.repeat(list(WEIGHTS.values()), 4)
    imported, consumed = plan.res_ext_grid.p_mw[0].clip(lower=0), plan.res_load.p_mw.sum(axis=1)
    assert 1 - (imported @ counts) / (consumed @ counts) == pytest.approx(0.25, abs=1e-5)


@pytest.mark.parametrize("repeats", slow_but({1}, [1, 30]))
@pytest.mark.parametrize(("weights", "opened"), [((100, 1), 2), ((1, 100), 6)])
def test_the_open_point_follows_the_period_that_counts_most(weights, opened, repeats):
    net = ring()
    net.sgen["controllable"] = False
    net.bus["min_vm_pu"] = 0.9
    scaling = pd.DataFrame([[2.0] * 3 + [0.2] * 3, [0.3] * 3 + [2.5] * 3]).loc[np.repeat([0, 1], repeats)]
    profiles = as_periods({("load", "scaling"): scaling}, ["left", "right"])
    result = lo.run_reconfiguration(net, profiles=profiles, step_h=1.0, weights=weights)

    def losses(line):
        twin = ring()
        twin.sgen["controllable"], twin.switch["closed"] = False, twin.switch.index != line
        return sum(
            w * lo.run_pf_series(twin, one_of(profiles, own), 1.0).losses_mwh
            for w, own in zip(weights, ("left", "right"), strict=True)
        )

    assert result.objective == pytest.approx(min(map(losses, range(7))), rel=1e-3)
    assert result.res_line.closed.iloc[0].astype(bool).idxmin() == opened


@pytest.mark.parametrize("controllable", [False, True])
def test_an_allowance_is_a_share_of_the_weighted_energy(controllable):
    net, shape, rows = ring(), np.array([0.2, 1.0, 0.6, 0.9]), [0, 0, 0, 0, 1, 2, 2, 3]
    net.sgen["controllable"] = controllable
    options = {"buses": [7], "step_h": 1.0, "max_curtailment": 0.05}
    found = lo.run_hosting_capacity(net, profiles=day(net), shape=shape, weights=np.bincount(rows), **options)
    repeated = lo.run_hosting_capacity(net, profiles=at_rows(day(net), rows), shape=shape[rows], **options)
    for column in ("p_mw", "curtailed_mwh"):
        assert found.capacity[column][7] == pytest.approx(repeated.capacity[column][7], rel=1e-3)


def test_hours_of_violation_and_of_curtailment_are_weighted_across_switching_states():
    net, weights = ring(), np.array([5.0, 7.0, 0.5, 2.0])
    profiles = day(net, most_sun=12.0) | moved_open_point(4, at=[1, 2])
    highest = []
    for step in range(4):
        pp.runpp(moment := as_it_stands(net, profiles, step), numba=False)
        highest.append(moment.res_bus.vm_pu[4])
    hours = 0.5 * weights @ (np.array(highest) > 1.05)
    violations = lo.run_pf_series(net, profiles, 0.5, weights=weights).violations.set_index(
        ["element", "index", "limit"]
    )
    row = violations.loc["bus", 4, "max_vm_pu"]
    assert (row.hours, row.step, row.value) == (hours, np.argmax(highest), pytest.approx(max(highest)))
    cut = lo.run_curtailment(net, profiles, step_h=0.5, weights=weights)
    assert cut.curtailment.hours[0] == hours == cut.causes.hours.sum()
    assert cut.curtailment.available_mwh[0] == pytest.approx(0.5 * weights @ profiles["sgen", "p_mw"][0])


def test_a_battery_is_scheduled_where_each_period_has_one_switching_state():
    net = with_battery(ring())
    profiles = day(net) | moved_open_point(4, at=[2, 3])
    with pytest.raises(lo.InvalidInput, match=r"\('switch', 'closed'\): a period with storage"):
        lo.run_multiperiod(net, profiles, 1.0)
    result = lo.run_multiperiod(net, as_periods(profiles, ["normal", "work"]), 1.0)
    days = [
        (as_it_stands(net, moved_open_point(4, [2, 3]), rows[0]), at_rows(day(net), rows)) for rows in ([0, 1], [2, 3])
    ]
    assert result.objective == pytest.approx(sum(lo.run_multiperiod(*own, 1.0).objective for own in days))
    assert_exact(net, result)


@pytest.mark.parametrize("options", [{"simultaneous": True}, {"max_curtailment": 0.03}])
def test_a_capacity_that_couples_switching_states_is_refused(options):
    with pytest.raises(lo.InvalidInput, match=f"in_service.*{next(iter(options))}"):
        lo.run_hosting_capacity(ring(), [3, 7], profiles=moved_open_point(4, [1]), step_h=1.0, **options)


def test_a_bus_that_work_leaves_unsupplied_is_named():
    profiles = {("switch", "closed"): pd.DataFrame({2: [True, False], TIE: False})}
    with pytest.raises(lo.InvalidInput, match="switching state of step 1: buses: bus 4 is not supplied"):
        lo.run_hosting_capacity(ring(), [4], profiles=profiles)
    with pytest.warns(lo.LinopfWarning) as caught:
        assert 4 not in lo.run_hosting_capacity(ring(), profiles=profiles).capacity.index
    assert any("bus 4: left out" in str(own.message) for own in caught)


def test_a_result_with_periods_is_saved_whole(tmp_path):
    net = with_battery(ring())
    result = lo.run_multiperiod(net, typical_days(net), 1.0, weights=WEIGHTS)
    result.save(tmp_path / "days.zip")
    again = lo.load_result(tmp_path / "days.zip")
    pd.testing.assert_series_equal(again.summary(), result.summary())
    pd.testing.assert_frame_equal(again.res_storage.soc_percent, result.res_storage.soc_percent)


def test_chosen_steps_with_a_battery_warn_that_its_energy_carries_over():
    net = with_battery(ring())
    times = pd.to_datetime(["2026-01-12 18:00", "2026-01-12 19:00", "2026-05-03 12:00", "2026-05-03 13:00"])
    profiles = {key: frame.set_axis(times) for key, frame in day(net).items()}
    with pytest.raises(lo.InvalidInput, match="pass weights and step_h"):
        lo.run_multiperiod(net, profiles, 1.0)
    with pytest.warns(lo.LinopfWarning, match=r"2026-05-03 12:00.*stored energy.*\(period, time\)"):
        lo.run_multiperiod(net, profiles, 1.0, weights=[1, 1, 1, 1])


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, 2], "weights has 2 values.*12 steps, or for each of their 3 periods"),
        ([1, -2, 3], "weights must be numbers of zero or more"),
        ([1, np.nan, 3], "weights must be numbers of zero or more"),
        ([0, 0, 0], "at least one must be positive"),
        ({"winter": 1, "autumn": 2, "summer": 3}, "its labels"),
        (pd.Series([1, 2, 3], range(1, 4)), "its labels"),
        ("many", "weights must be numbers"),
    ],
)
def test_bad_weights_are_named(weights, message):
    with pytest.raises(lo.InvalidInput, match=message):
        lo.run_pf_series(ring(), typical_days(ring()), 1.0, weights=weights)


def test_critical_steps_are_the_worst_of_each_limit_that_comes_near():
    net = ring()
    profiles = day(net, 12, most_load=3.0, most_sun=7.0)
    voltages, loadings = [], []
    for step in range(12):
        pp.runpp(moment := as_it_stands(net, profiles, step), numba=False)
        voltages.append(moment.res_bus.vm_pu[1:].to_numpy())
        loadings.append(np.append(moment.res_line.loading_percent, moment.res_trafo.loading_percent))
    margins = np.hstack([np.array(voltages) - 1.03, 0.97 - np.array(voltages), np.array(loadings) - 80.0])
    expected = np.unique(margins.argmax(axis=0)[margins.max(axis=0) > 0])
    assert lo.critical_steps(net, profiles).tolist() == expected.tolist()
    assert 1 < len(expected) < 8
    assert lo.critical_steps(net, day(net, most_load=0.1, most_sun=0.1)).empty


def test_a_step_without_a_power_flow_is_critical():
    net = ring()
    net.load["p_mw"] *= 8
    profiles = {("load", "scaling"): pd.DataFrame({load: [0.02, 5.0, 0.02] for load in net.load.index})}
    assert lo.critical_steps(net, profiles).tolist() == [1]


@pytest.mark.parametrize("study", ["schedule", "sizing"])
def test_stored_energy_that_crosses_a_change_of_weight_is_warned_of(study):
    net, options = ring(), {"step_h": 1.0, "weights": [300, 300, 65, 65]}
    with pytest.warns(lo.LinopfWarning, match="step 2: the weight changes here, but the energy of storage"):
        if study == "schedule":
            lo.run_multiperiod(with_battery(net), day(net), **options)
        else:
            lo.run_sizing(net, day(net), lo.Candidates([3], storage_mw=0.5, storage_mwh=1.0), **options)


def test_two_chosen_steps_are_not_silently_taken_to_last_as_long_as_their_gap():
    times = pd.to_datetime(["2026-01-12 19:00", "2026-06-21 11:00"])
    with pytest.warns(lo.LinopfWarning, match="taken to last 3832 h.*give step_h"):
        lo.run_pf_series(ring(), {("load", "scaling"): pd.DataFrame({0: [1.0, 0.5]}, times)}, weights=[1, 1])


def test_shedding_at_no_weight_is_warned_of():
    net = ring()
    net.load["shedding_cost_eur_per_mw"], net.ext_grid["peak_cost_eur_per_mw"] = 5000.0, 1000.0
    with pytest.warns(lo.LinopfWarning, match="spring.*its weight is 0, so load can be shed there for nothing"):
        lo.run_multiperiod(net, typical_days(net), 1.0, weights=WEIGHTS)


def test_a_plant_that_a_switching_state_cuts_off_is_named():
    net = ring()
    net.load = net.load.drop(2)
    profiles = {("sgen", "p_mw"): pd.DataFrame({0: [1.0, 1.0]}), ("switch", "closed"): pd.DataFrame({2: [True, False]})}
    with pytest.warns(lo.LinopfWarning, match="sgen 0: not supplied in the switching state of step 1"):
        assert lo.run_pf_series(net, profiles, 1.0).res_sgen.p_mw[0].tolist() == [1.0, 0.0]
    with pytest.raises(lo.InvalidInput, match="state of step 1: no controllable sgen is supplied"):
        lo.run_curtailment(net, profiles, step_h=1.0)


def test_areas_of_periods_are_exported(tmp_path):
    areas = lo.run_capability_areas(ring(), typical_days(ring(), length=1), n_points=4)
    areas.to_csv(tmp_path)
    areas.to_excel(tmp_path / "areas.xlsx")
    assert pd.read_csv(tmp_path / "areas.csv").area_mw_mvar.tolist() == pytest.approx(
        [own.area for own in areas.values()]
    )
    assert "winter" in areas._repr_html_()


@pytest.mark.parametrize("name", ["states.xlsx", "states.csv"])
def test_switch_states_are_read_as_a_spreadsheet_writes_them(name, tmp_path):
    hours = pd.date_range("2026-01-01", periods=2, freq="h")
    if name.endswith("xlsx"):
        pd.DataFrame({1: [True, False]}, hours).to_excel(tmp_path / name)
    else:
        pd.DataFrame({1: ["WAHR", "FALSCH"]}, hours).to_csv(tmp_path / name, sep=";")
    assert lo.read_profiles(tmp_path / name, ring(), "switch", "closed")["switch", "closed"][1].tolist() == [1, 0]
