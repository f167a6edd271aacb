"""Heat pumps, energy bands, ramps and floors: their bad input, their checks, and the studies that know no time."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_linopf as lo
from tests.demand.plate import STEP_H, buying, frame, household, link
from tests.helpers import assert_exact, fails, feeder, flexible

PRICES = buying([40.0, 10.0, 30.0, 20.0])


def heated(**columns):
    net = link()
    pp.create_storage(net, 1, 0.0, 0.02, soc_percent=50.0, **flexible(max_p_mw=0.004))
    net.storage = net.storage.assign(**{"cop": 3.0, "drain_mw": 0.006} | columns)
    return net


def test_a_heat_pump_runs_in_the_cheap_hours_until_its_tank_is_full():
    net = heated()
    result = lo.run_multiperiod(net, PRICES, 1.0)
    np.testing.assert_allclose(result.res_storage.p_mw[0], [0, 0.004, 0, 0.004], atol=1e-7)
    np.testing.assert_allclose(result.res_storage.soc_percent[0], [20, 50, 20, 50], atol=1e-3)
    assert result.summary()[["charged_mwh", "drained_mwh"]].tolist() == pytest.approx([0.008, 0.024])


def test_a_moving_ceiling_leaves_the_capacity_alone():
    net = heated()
    result = lo.run_multiperiod(net, PRICES | {("storage", "max_e_mwh"): frame([0.02, 0.008, 0.02, 0.02])}, 1.0)
    assert result.res_storage.soc_percent[0][1] == pytest.approx(40.0, abs=1e-3)
    lo.apply_setpoints(net, result, 1)
    assert net.storage.max_e_mwh[0] * net.storage.soc_percent[0] / 100 == pytest.approx(0.008, abs=1e-7)
    assert lo.verify(net, result).ok
    assert len(lo.plotting.plot_soc(result).lines) == 4


@pytest.mark.parametrize(
    ("columns", "error", "match"),
    [
        ({"min_p_mw": -0.004}, lo.InvalidInput, "storage 0: with this cop it could give back more power than it took"),
        ({"cop": 0.0}, lo.InvalidInput, "storage 0: cop must be a positive number"),
        ({"drain_mw": np.inf}, lo.InvalidInput, "storage 0: drain_mw must be a finite number"),
        ({"max_ramp_mw_per_h": -1.0}, lo.InvalidInput, "storage 0: max_ramp_mw_per_h must be"),
        ({"drain_mw": 0.02}, lo.Infeasible, "storage 0: min_e_mwh = 0 would have to be"),
    ],
)
def test_stores_that_cannot_work(columns, error, match):
    fails(heated(**columns), error, match, lo.run_multiperiod, profiles=PRICES, step_h=1.0)


def test_a_window_heats_ahead_of_a_demand_that_it_cannot_see():
    profiles = buying(np.ones(6)) | {("storage", "drain_mw"): frame([0, 0, 0, 0.02, 0.02, 0.014])}
    net = heated(soc_percent=0.0)
    assert lo.verify(net, lo.run_multiperiod(net, profiles, 1.0, cyclic=False, window=1)).ok


def test_a_window_ramps_down_ahead_of_the_sunset():
    net = link()
    pp.create_sgen(net, 1, 0.004, max_ramp_mw_per_h=0.001, **flexible(max_p_mw=0.004))
    result = lo.run_multiperiod(net, PRICES | {("sgen", "p_mw"): frame([0.004, 0.004, 0.004, 0.0])}, 1.0, window=1)
    np.testing.assert_allclose(result.res_sgen.p_mw[0], [0.003, 0.002, 0.001, 0.0], atol=1e-7)


@pytest.mark.parametrize(("window", "overlap"), [(2, 0), (3, 0), (4, 1)])
def test_windows_that_run_a_battery_into_its_floor_at_full_ramp_are_taken_back(window, overlap):
    net = heated(cop=1.0, drain_mw=0.0, min_p_mw=-0.004, max_ramp_mw_per_h=0.001)
    result = lo.run_multiperiod(
        net, buying(np.linspace(300, 130, 9)), 1.0, cyclic=False, window=window, overlap=overlap
    )
    assert lo.verify(net, result, sample=1).ok and len(result.res_storage.p_mw) == 9


def test_windows_keep_the_end_of_a_cyclic_horizon_within_reach():
    profiles = buying(np.ones(12)) | {("storage", "drain_mw"): frame([0.004] * 2 + [-0.0008] * 10)}
    result = lo.run_multiperiod(heated(), profiles, 1.0, window=1)
    assert result.res_storage.soc_percent[0].iloc[-1] == pytest.approx(50.0)


@pytest.mark.parametrize(
    ("table", "column"), [("ext_grid", "max_ramp_mw_per_h"), ("asymmetric_load", "shedding_floor_mw"), ("load", "cop")]
)
def test_a_column_in_the_wrong_table_is_named(table, column):
    net = link()
    pp.create_asymmetric_load(net, 1, 0.001)
    net[table][column] = 0.001
    with pytest.warns(lo.LinopfWarning, match=f"{table} 0: {column} is ignored"):
        lo.run_multiperiod(net, PRICES, 1.0)


def test_a_drained_battery_under_negative_prices_against_its_directions():
    net = heated(cop=1.0, drain_mw=0.001, min_p_mw=-0.004, efficiency_percent=70.0, max_e_mwh=0.003)
    prices = np.array([-50.0, -40.0, -60.0, -45.0])
    profiles = buying(prices) | {("ext_grid", "export_eur_per_mw"): frame(prices)}
    costs = []
    for charging in np.indices([2] * 4).reshape(4, -1).T:
        ranges = {
            ("storage", "max_p_mw"): frame(0.004 * charging),
            ("storage", "min_p_mw"): frame(0.004 * (charging - 1)),
        }
        try:
            costs.append(lo.run_multiperiod(net, profiles | ranges, 1.0).objective)
        except lo.Infeasible:
            continue
    assert lo.run_multiperiod(net, profiles, 1.0).objective == pytest.approx(min(costs), rel=1e-3)


@pytest.mark.parametrize(
    ("device", "table", "column", "factor"),
    [
        ("ramp", "sgen", "max_ramp_mw_per_h", 0.5),
        ("floor", "load", "shedding_floor_mw", 1.5),
        ("battery", "storage", "drain_mw", 2.0),
    ],
)
def test_verify_finds_what_a_tighter_net_would_not_allow(device, table, column, factor):
    net, profiles, _ = household(0, [device])
    result = lo.run_multiperiod(net, profiles, STEP_H)
    assert lo.verify(net, result, sample=1).ok
    net[table][column] *= factor
    broken = lo.verify(net, result, sample=1).violations
    assert set(zip(broken.element, broken.limit, strict=True)) == {(table, column.replace("drain_mw", "min_e_mwh"))}


def test_a_band_in_the_table_holds_at_every_step():
    net = link()
    pp.create_load(net, 1, 0.0, min_e_mwh=0.003, max_e_mwh=0.005, **flexible(max_p_mw=0.004))
    with pytest.warns(lo.LinopfWarning, match="load 1: min_e_mwh holds from the end of the first step on"):
        result = lo.run_multiperiod(net, PRICES, 1.0)
    np.testing.assert_allclose(result.res_load.p_mw[1], [0.003, 0, 0, 0], atol=1e-7)
    net.load["min_e_mwh"] = [np.nan, 0.004]
    assert lo.verify(net, result).violations.limit.tolist() == ["min_e_mwh"] * 4


def test_the_floor_holds_in_a_snapshot():
    net = feeder()
    net.load = net.load.assign(shedding_cost_eur_per_mw=10.0, shedding_floor_mw=[0.4, 2.0, np.nan])
    pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    assert lo.run_opf(net).summary()["shed_mw"] == pytest.approx(1.6)
    np.testing.assert_allclose(net.res_load.p_mw, [0.4, 1.0, 0.0], atol=1e-6)
    assert_exact(net)


@pytest.mark.parametrize(
    ("columns", "match"),
    [
        ({"shedding_floor_mw": 0.001}, "shedding_floor_mw has no effect without shedding_cost"),
        ({"max_e_mwh": 0.001}, "min_e_mwh and max_e_mwh have no effect, since it is not controllable"),
        ({"max_ramp_mw_per_h": 0.001}, "it is not controllable, and its profile changes faster"),
    ],
)
def test_columns_that_cannot_act_are_named(columns, match):
    net = link()
    net.load = net.load.assign(**columns)
    with pytest.warns(lo.LinopfWarning, match=f"load 0: {match}"):
        lo.run_multiperiod(net, {("load", "p_mw"): frame([0.001, 0.004])}, 1.0)


def test_studies_of_single_steps_say_that_they_ignore_a_ramp():
    net = feeder()
    pp.create_sgen(net, 3, 1.0, max_ramp_mw_per_h=0.1, **flexible(max_p_mw=1.0))
    sun = {("sgen", "p_mw"): frame([0.0, 1.0])}
    for study in (lo.run_opf, lambda net: lo.run_curtailment(net, sun, step_h=1.0), lo.run_hosting_capacity):
        with pytest.warns(lo.LinopfWarning, match="sgen 0: max_ramp_mw_per_h is ignored"):
            study(net)


def test_hosting_capacity_over_time_keeps_a_band():
    """The flexible load makes room in the hour that lacks it, but for no more than its energy."""
    net = feeder()
    net.ext_grid["min_p_mw"] = 0.0
    pp.create_load(net, 1, 0.0, max_e_mwh=0.5, **flexible(max_p_mw=2.0))
    profiles = {("load", "scaling"): pd.DataFrame(dict.fromkeys(range(3), [0.5, 1.0]))}  # noqa: RUF024
    found = lo.run_hosting_capacity(net, [1], profiles=profiles, step_h=1.0)
    assert found.capacity.p_mw[1] == pytest.approx(2.0, abs=0.01)


def test_energies_in_files_are_not_taken_for_powers(tmp_path):
    (tmp_path / "storage.min_e_mwh.csv").write_text("time,0 [kWh]\n2026-01-01 00:00,4\n2026-01-01 00:15,8\n")
    (tmp_path / "storage.max_e_mwh.csv").write_text(
        "Tank limits in kWh\ntime,0\n2026-01-01 00:00,12\n2026-01-01 00:15,16\n"
    )
    (tmp_path / "storage.drain_mw.csv").write_text("time,0 [kWh]\n2026-01-01 00:00,1\n2026-01-01 00:15,2\n")
    (tmp_path / "ext_grid.import_eur_per_mw.csv").write_text(
        "time,0 [ct/kWh]\n2026-01-01 00:00,30\n2026-01-01 00:15,20\n"
    )
    found = {column: values[0].tolist() for (_, column), values in lo.read_profiles(tmp_path, heated()).items()}
    expected = {
        "min_e_mwh": [0.004, 0.008],
        "max_e_mwh": [0.012, 0.016],
        "drain_mw": [0.004, 0.008],
        "import_eur_per_mw": [300, 200],
    }
    assert found == {column: pytest.approx(values) for column, values in expected.items()}
