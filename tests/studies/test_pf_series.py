"""Power flows over time, and the studies that need nothing else, against `runpp` and the sequential driver."""

import copy
import pickle

import joblib
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl, DiscreteTapControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import pp_linopf as lo
from benchmarks import cases
from pp_linopf.opf import methods
from pp_linopf.powerflow import fixed_point
from pp_linopf.studies.hosting import each_bus
from pp_linopf.timeseries import flow_series
from tests.helpers import (
    IDLE_TAPS,
    P_ALONE,
    assert_exact,
    assert_unchanged,
    fails,
    feeder,
    slow_but,
    substation,
    without_controls,
)
from tests.random_horizons import horizon

pytestmark = P_ALONE

SCALING = ("load", "scaling")


def scaled(net, factors, index=None):
    return {SCALING: pd.DataFrame(np.outer(factors, np.ones(len(net.load))), index, net.load.index)}


def at_step(net, profiles, step):
    twin = copy.deepcopy(net)
    for (table, column), frame in profiles.items():
        twin[table][column] = twin[table][column].astype(float)
        twin[table].loc[frame.columns, column] = frame.iloc[step]
    pp.runpp(twin, tolerance_mva=1e-9 if twin.line.r_ohm_per_km.min() > 1e-4 else 1e-7, max_iteration=30)
    return twin


def assert_like_runpp(net, profiles, steps=(-1,)):
    """Every column of every table."""
    result = lo.run_pf_series(net, profiles, 0.5)
    for step in steps:
        solved = at_step(net, profiles, step)
        for table in (name for name in solved if name.startswith("res_") and len(np.atleast_1d(solved[name])) > 0):
            for column in getattr(solved[table], "columns", ()):
                tolerance = 1e-8 if column.startswith("vm") else 1e-4 if column == "loading_percent" else 1e-6
                own, true = result[table, column].iloc[step], solved[table][column]
                np.testing.assert_allclose(own, true, rtol=0, atol=tolerance, err_msg=f"{table}.{column}")
    return result


NETS = ["case141", "oberrhein", "example_multivoltage", "case24_ieee_rts", "create_cigre_network_hv", "case533mt"]


@pytest.mark.parametrize("name", slow_but({"example_multivoltage"}, NETS))
def test_bundled_nets(name):
    net = without_controls(cases.get(name))
    before = copy.deepcopy(net)
    assert_like_runpp(net, scaled(net, np.linspace(0.6, 0.9, 11)), (0, 10))
    assert_unchanged(net, before)


@pytest.mark.parametrize("code", slow_but((), ["1-MV-rural--2-sw", "1-LV-rural3--2-sw", "1-HV-urban--2-sw"]))
@IDLE_TAPS
def test_simbench(code):
    assert_like_runpp(cases.get(code), cases.simbench_profiles(code, days=3), (0, 150, -1))


def without_holders():
    """Every kind of branch and of constant unit, loops, open ends and dead buses, but no gen."""
    net = without_controls(cases.get("example_multivoltage"))
    net.gen["in_service"] = net.xward["in_service"] = False
    net.impedance["xtf_pu"] *= 1.2
    pp.create_line(net, 32, 35, 5.0, "184-AL1/30-ST1A 110.0", in_service=False)
    pp.create_ward(net, 35, 1.0, 0.5, 0.3, 0.2)
    pp.create_motor(net, 41, 0.2, 0.85)
    pp.create_storage(net, 42, 0.1, 1.0, q_mvar=0.05)
    pp.create_ext_grid(net, 34, 1.02, -1.0)
    pp.create_load(net, pp.create_bus(net, 10.0), 0.0)
    return net


def test_all_that_the_fixed_point_iteration_takes():
    net, wave = without_holders(), np.cos(np.arange(19))
    profiles = scaled(net, 0.7 + 0.2 * wave) | {
        ("trafo", "tap_pos"): pd.DataFrame({1: np.round(2 * wave)}),
        ("trafo3w", "tap_pos"): pd.DataFrame({0: np.round(-3 * wave)}),
        ("shunt", "step"): pd.DataFrame({0: wave > 0}, dtype=float),
        ("ward", "qz_mvar"): pd.DataFrame({0: wave}),
        ("ext_grid", "vm_pu"): pd.DataFrame({1: 1.02 + 0.005 * wave}),
        ("ext_grid", "va_degree"): pd.DataFrame({0: 0.5 * wave}),
    }
    assert assert_like_runpp(net, profiles, (0, 9, 18)).solver == "lu"


def test_units_that_share_the_slack_bus():
    net = feeder()
    pp.create_ext_grid(net, 0, slack_weight=3.0)
    pp.create_gen(net, 0, 0.4, min_q_mvar=-1.0, max_q_mvar=2.0)
    result = lo.run_pf_series(net, scaled(net, [0.5, 1.0]), 1.0)
    lo.run_pf(net, "successive")
    for table in ("res_ext_grid", "res_gen"):
        for column in ("p_mw", "q_mvar"):
            np.testing.assert_allclose(result[table, column].iloc[1], net[table][column], atol=1e-7)


@pytest.mark.filterwarnings("ignore:.*ZIP loads share")
@pytest.mark.parametrize("seed", slow_but({0, 1}, range(20)))
def test_random_nets_with_every_device(seed):
    net, profiles = horizon(seed, steps=9, devices=("zip_load",) if seed == 0 else None)
    result = lo.run_pf_series(net, profiles)
    lo.apply_setpoints(twin := without_controls(copy.deepcopy(net)), result, result["res_bus", "vm_pu"].index[-1])
    lo.run_pf(twin, "successive")
    np.testing.assert_allclose(result["res_bus", "vm_pu"].iloc[-1], twin.res_bus.vm_pu, rtol=0, atol=1e-8)
    np.testing.assert_allclose(result["res_bus", "q_mvar"].iloc[-1], twin.res_bus.q_mvar, rtol=0, atol=1e-6)


def test_steps_near_and_beyond_collapse():
    """The feeder carries 3.62 times its load. Just short of that, the fixed point iteration is too slow."""
    net = cases.get("case33bw")
    profiles = scaled(net, [1.0, 3.6, 3.7, 2.0], list("abcd"))
    error = fails(net, lo.Infeasible, "voltage collapse at steps c", lo.run_pf_series, profiles=profiles, step_h=1.0)
    assert error.violations.limit.tolist() == ["voltage_collapse"]
    with pytest.warns(lo.LinopfWarning, match="1 of 4 failed"):
        result = lo.run_pf_series(net, profiles, 1.0, on_failure="skip")
    assert list(result.failed.index) == ["c"]
    for key in (("res_bus", "vm_pu"), ("res_load", "p_mw"), ("res_ext_grid", "q_mvar")):
        assert result[key].isna().all(axis=1).tolist() == [False, False, True, False]
    np.testing.assert_allclose(result["res_bus", "vm_pu"].loc["b"], at_step(net, profiles, 1).res_bus.vm_pu, atol=1e-8)
    assert result.losses_mwh == pytest.approx(result["res_line", "pl_mw"].sum().sum())


def test_an_impedance_next_to_zero_loses_no_accuracy():
    net = feeder()
    net.line.loc[1, "length_km"] = 1e-11
    result = lo.run_pf_series(net, scaled(net, [1.0]), 1.0)
    assert result["res_line", "p_from_mw"].iloc[0, 1] == pytest.approx(1 + result["res_line", "p_from_mw"].iloc[0, 2])


def test_violations():
    net, hours = substation(), pd.date_range("2026-01-01", periods=5, freq="30min")
    net.ext_grid["max_p_mw"], net.line["max_s_mva"] = 14.0, [np.nan, np.nan, 4.5]
    profiles = scaled(net, [1.0, 4.5, 5.0, 2.0, 4.5], hours)
    profiles["bus", "min_vm_pu"] = pd.DataFrame({1: [1.0, 0.5, 0.5, 0.5, 0.5]}, hours)
    result = lo.run_pf_series(net, profiles)
    table, worst = result.violations.set_index(["element", "index", "limit"]), at_step(net, profiles, 2)
    assert table.loc["bus", 1, "min_vm_pu"][["bound", "step"]].tolist() == [1.0, hours[0]]
    for limit, value, duration in [
        (("bus", 3, "min_vm_pu"), worst.res_bus.vm_pu[3], 1.5),
        (("line", 0, "max_loading_percent"), worst.res_line.loading_percent[0], 1.5),
        (("ext_grid", 0, "max_p_mw"), worst.res_ext_grid.p_mw[0], 0.5),
        (("line", 2, "max_s_mva"), np.hypot(worst.res_line.p_from_mw[2], worst.res_line.q_from_mvar[2]), 1.5),
    ]:
        assert table.loc[limit]["value":"hours"].tolist() == [pytest.approx(value), hours[2], duration]
    assert set(table.index) == set(lo.verify(net, result).violations.set_index(["element", "index", "limit"]).index)
    healthy = lo.run_pf_series(feeder(), scaled(net, [1.0]), 1.0).violations
    assert healthy.empty and list(healthy) == ["element", "index", "limit", "bound", "value", "step", "hours", "name"]


def test_a_faulty_limit_does_not_stop_a_power_flow():
    net = feeder()
    net.bus.loc[2, "min_vm_pu"] = 1.2
    with pytest.warns(lo.LinopfWarning, match="bus 2: min_vm_pu is above max_vm_pu.*violations"):
        assert lo.run_pf_series(net, scaled(net, [1.0]), 1.0).losses_mwh > 0


def test_columns_are_computed_when_read_and_do_not_see_later_changes(monkeypatch):
    net, flows = without_holders(), []
    flow = fixed_point.FixedPoint._flow
    monkeypatch.setattr(fixed_point.FixedPoint, "_flow", lambda *arguments: flows.append(1) or flow(*arguments))
    profiles = {("load", "p_mw"): pd.DataFrame(np.outer([0.5, 0.8], net.load.p_mw))}
    expected = pickle.loads(pickle.dumps(lo.run_pf_series(net, profiles, 1.0)))
    flows.clear()
    result = lo.run_pf_series(net, profiles, 1.0)
    assert len(result["res_bus", "vm_pu"]) == len(result["res_line", "loading_percent"]) == 2 and not flows
    profiles["load", "p_mw"].iloc[:] = 9.0
    for table in (table for table in net.values() if isinstance(table, pd.DataFrame) and len(table)):
        for column in table.select_dtypes(["number", "bool"]):
            table[column].to_numpy()[:] = 0
    for table, columns in expected._record.columns.items():
        for column in columns:
            assert result[f"res_{table}", column].equals(expected[f"res_{table}", column]), (table, column)


def test_workers_and_blocks_give_the_same_numbers(monkeypatch):
    monkeypatch.setattr(flow_series, "_STEPS_PER_PIECE", 16)
    net = feeder()
    profiles = scaled(net, np.linspace(0.2, 6.0, 40))
    with joblib.parallel_config(backend="threading"):
        alone, shared = (lo.run_pf_series(net, profiles, 1.0, n_jobs) for n_jobs in (1, 2))
    assert alone["res_line", "q_to_mvar"].equals(shared["res_line", "q_to_mvar"])
    assert alone.violations.equals(shared.violations) and shared.iterations == 3


def with_const_controls():
    net, data = substation(), DFData(pd.DataFrame({"a": [1.0, 2.0, 0.5], "b": [0.2, 0.4, 1.5], "tap": [0, 2, -1]}))
    ConstControl(net, "load", "p_mw", [0, 2], ["b", "a"], data, scale_factor=0.5)
    ConstControl(net, "load", "q_mvar", [0, 1], "b", data)
    ConstControl(net, "load", "p_mw", 0, "a", data, order=-5)
    ConstControl(net, "trafo", "tap_pos", 0, "tap", data)
    ConstControl(net, "load", "p_mw", 1, "a", data, in_service=False)
    ConstControl(net, "load", "scaling", 1)
    return net


def test_const_controls_give_what_run_timeseries_gives():
    net = with_const_controls()
    result = lo.run_pf_series(net, step_h=1.0)
    assert_exact(net.__class__({**net, "user_pf_options": {"run_control": False}}), result)
    log = OutputWriter(net, output_path=None, log_variables=[("res_bus", "vm_pu")])
    run_timeseries(net, range(3), verbose=False)
    np.testing.assert_allclose(result["res_bus", "vm_pu"], log.output["res_bus.vm_pu"], rtol=0, atol=1e-8)


def test_tap_cannot_have_both_a_profile_and_a_controller():
    net = with_const_controls()
    DiscreteTapControl(net, 0, 1.0, 1.03)
    with pytest.raises(lo.InvalidInput, match="trafo 0: .*profile of tap_pos, nor can one with a controller"):
        lo.run_pf_series(net, step_h=1.0)
    ignored, without = (lo.run_pf_series(one, step_h=1.0, run_control=False) for one in (net, with_const_controls()))
    assert ignored["res_bus", "vm_pu"].equals(without["res_bus", "vm_pu"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("load", "p_mw", 1, "c", DFData(pd.DataFrame({"a": [1.0] * 3}))), "controller 6: its data has no column 'c'"),
        (("load", "p_mw", 1, "a", DFData(pd.DataFrame({"a": [1.0] * 2}))), "controller 6: its data has other steps"),
        (("load", "p_mw", [0, 1, 2], ["a", "a"], DFData(pd.DataFrame({"a": [1.0] * 3}))), "3 elements, but 2"),
        (("load", "p_mw", 1, "a", object()), "only DFData"),
        (("line", "length_km", 1, "a", DFData(pd.DataFrame({"a": [1.0] * 3}))), "cannot vary in time"),
    ],
)
def test_const_controls_that_cannot_be_read(arguments, message):
    net = with_const_controls()
    ConstControl(net, *arguments)
    with pytest.raises(lo.InvalidInput, match=message):
        lo.run_pf_series(net, step_h=1.0)


def test_bad_arguments():
    fails(feeder(), lo.InvalidInput, "profiles are required", lo.run_pf_series)
    fails(feeder(), lo.InvalidInput, "step_h is required", lo.run_pf_series, profiles=scaled(feeder(), [1.0]))


@pytest.mark.filterwarnings("ignore:.*failed and are NaN")
@pytest.mark.parametrize("objective", [None, {"losses": 2.0, "voltage_deviation": 30.0}])
def test_a_horizon_with_nothing_to_decide(objective, monkeypatch):
    monkeypatch.setattr(methods, "LEAST_NODE_STEPS", 0)
    net = substation()
    pp.create_poly_cost(net, 0, "ext_grid", 50.0, cp0_eur=3.0, cp2_eur_per_mw2=2.0, cq1_eur_per_mvar=1.0)
    pp.create_pwl_cost(net, 1, "load", [[0.0, 1.0, 5.0], [1.0, 9.0, 20.0]])
    profiles = scaled(net, [0.5, 1.0, 4.6, 1.5, 2.0, 0.7, 5.0, 1.2, 0.1])
    flows, optimised = (
        lo.run_multiperiod(net, profiles, 0.5, objective=objective, on_failure="skip", solver=solver)
        for solver in (None, "piqp")
    )
    assert (flows.solver, flows.iterations) == ("lu", 1) and list(flows.failed.index) == [2, 6]
    assert flows.failed.str.slice(0, 95).equals(optimised.failed.str.slice(0, 95))
    assert (flows.objective, flows.losses_mwh) == pytest.approx((optimised.objective, optimised.losses_mwh), rel=1e-6)
    for column in ("lam_p", "lam_q", "vm_pu"):
        np.testing.assert_allclose(flows["res_bus", column], optimised["res_bus", column], rtol=1e-4, atol=1e-4)


@pytest.mark.filterwarnings("ignore:.*ZIP loads share")
@pytest.mark.parametrize("kind", ["generation", "load"])
@pytest.mark.parametrize("seed", slow_but({1}, range(12)))
@pytest.mark.quick_every(2)
def test_hosting_capacity_without_controls_is_that_of_the_optimisation(seed, kind):
    devices = [("branch_limits",), (), ("equivalents",), ("zip_load", "impedance")][seed % 4]
    net, profiles = horizon(seed, steps=6, devices=devices)
    net.sgen["controllable"], net.ext_grid["min_p_mw"] = False, -25.0
    profiles = {SCALING: profiles[SCALING], ("line", "max_loading_percent"): profiles[SCALING].iloc[:, :4] * 60 + 70}
    flows, optimised = (
        lo.run_hosting_capacity(net, [0, 3, 7, 9], kind, profiles=profiles, solver=solver) for solver in (None, "piqp")
    )
    assert flows.solver != "piqp"
    np.testing.assert_allclose(flows.capacity.p_mw, optimised.capacity.p_mw, rtol=1e-5, atol=1e-6)
    assert flows.capacity.drop(columns="p_mw").equals(optimised.capacity.drop(columns="p_mw"))
    np.testing.assert_allclose(flows["res_bus", "lam_p"], optimised["res_bus", "lam_p"], atol=1e-3)
    assert_exact(net, flows)


def test_a_limit_that_only_an_unlikely_step_has_ends_an_endless_capacity():
    net = feeder()
    profiles = scaled(net, [0.5, 1.0, 1.5]) | {("ext_grid", "min_p_mw"): pd.DataFrame({0: [-np.inf, -2.0, -np.inf]})}
    capacity = lo.run_hosting_capacity(net, [0], profiles=profiles).capacity
    assert capacity.loc[0, "element":"step"].tolist() == ["ext_grid", 0, "min_p_mw", 1]
    assert capacity.p_mw[0] == pytest.approx(2.0 + at_step(net, scaled(net, [1.0]), 0).res_ext_grid.p_mw[0])


def test_a_year_beyond_collapse_is_refused_at_its_first_step():
    net = feeder()
    profiles = scaled(net, [19.0] * 900) | {("load", "p_mw"): pd.DataFrame({2: [19.0] * 900})}
    error = fails(net, lo.Infeasible, "at steps 0:", lo.run_pf_series, profiles=profiles, step_h=1.0)
    assert len(error.violations) == 1


def test_checking_and_applying_a_result_do_not_wait_for_its_prices(monkeypatch):
    net = feeder()
    result = lo.run_hosting_capacity(net, [2, 3])
    monkeypatch.setattr(each_bus, "largest_capacity", lambda *_: pytest.fail("the prices were sought"))
    assert_exact(net, result)
    lo.apply_setpoints(net, result, 3)
    assert net.sgen.p_mw.tolist() == [0.0, result.capacity.p_mw[3]]


def test_several_steps_beyond_collapse_are_called_that():
    net = cases.get("case33bw")
    message = "^the load is beyond voltage collapse at steps 0, 1: .* at most 40.2%"
    fails(net, lo.Infeasible, message, lo.run_pf_series, profiles=scaled(net, [5, 9]), step_h=1.0, on_failure="skip")
