"""Operation over time."""

import copy
import io
import itertools

import numpy as np
import pandapower as pp
import pandas as pd
import pyomo.environ as pyo
import pytest

import pp_linopf as lo
from benchmarks import cases
from tests.helpers import P_ALONE, assert_exact, assert_unchanged, fails, flexible, losses, solved, two_bus

pytestmark = P_ALONE

slow = pytest.mark.slow
PRICE = ("poly_cost", "cp1_eur_per_mw")
LINEAR = ["lindistflow", "modified_distflow", "iterative_ldf", "piecewise_ldf", "quadratic_distflow", "socp"]


def column(values, label=0, index=None):
    return pd.DataFrame({label: values}, index=index, dtype=float)


def battery(efficiency=90.0, **extra):
    net = two_bus(length_km=1e-3)
    pp.create_storage(
        net,
        1,
        0.0,
        2.0,
        soc_percent=50.0,
        efficiency_percent=efficiency,
        **flexible(min_p_mw=-1.0, max_p_mw=1.0),
        **extra,
    )
    return net


def assert_energy_adds_up(net, result, step_h, cyclic=True):
    """Recomputed from p_mw alone, so charging and discharging at once would show."""
    storage, p = net.storage, result["res_storage", "p_mw"].to_numpy()
    eta = np.where(storage.efficiency_percent > 1, storage.efficiency_percent / 100, storage.efficiency_percent)
    keep = (1 - storage.get("self-discharge_percent_per_day", 0.0) / 100) ** (step_h / 24)
    energy = start = storage.soc_percent / 100 * storage.max_e_mwh
    for power, soc in zip(p, result["res_storage", "soc_percent"].to_numpy(), strict=True):
        energy = energy * keep + step_h * np.where(power > 0, power * eta, power / eta)
        assert (energy >= storage.min_e_mwh - 1e-5).all() and (energy <= storage.max_e_mwh + 1e-5).all()
        np.testing.assert_allclose(100 * energy / storage.max_e_mwh, soc, atol=5e-3)
    assert not cyclic or np.allclose(energy, start, atol=1e-5)


# The least losses if a battery could charge and discharge at once, which burns surplus PV where it arises.
@pytest.mark.parametrize(
    ("hours", "bound", "idle"), [(24, 1432.07, 1763.87), pytest.param(168, 10275.83, 12084.15, marks=slow)]
)
@slow
def test_storage_69(hours, bound, idle):
    net, profiles = cases.storage_69(hours)
    before = copy.deepcopy(net)
    result = lo.run_multiperiod(net, profiles, 1.0)
    assert_unchanged(net, before)
    assert bound < result.losses_mwh * 1e3 * (1 - result.gap) < result.losses_mwh * 1e3 < bound * 1.0071
    assert result.losses_mwh == pytest.approx(result.objective) and result.gap < 0.004
    assert_energy_adds_up(net, result, 1.0)
    assert_exact(net, result)
    linear = lo.run_multiperiod(net, profiles, 1.0, "iterative_ldf")
    assert_energy_adds_up(net, linear, 1.0)
    assert sum(losses(solved(net, linear, step)) for step in range(hours)) * 1e3 < 1.03 * bound
    net.storage["controllable"] = False
    assert lo.run_multiperiod(net, profiles, 1.0).losses_mwh * 1e3 == pytest.approx(idle, abs=0.01)


@pytest.mark.parametrize("model", ["successive", *LINEAR])
def test_arbitrage(model):
    net = battery()
    result = lo.run_multiperiod(net, {PRICE: column([10, 100])}, 0.5, model)
    assert result["res_storage", "p_mw"][0].tolist() == pytest.approx([1.0, -0.81], abs=1e-4)
    assert result.objective == pytest.approx(0.5 * (10 * 2 + 100 * 0.19), rel=1e-3)
    assert result["res_bus", "lam_p"][1].tolist() == pytest.approx([10, 100], rel=1e-3)


@pytest.mark.parametrize("model", ["successive", "lindistflow"])
def test_negative_prices_against_enumerated_directions(model):
    net, prices = battery(80.0), {PRICE: column([-30, -50, -40, 20])}
    result = lo.run_multiperiod(net, prices, 1.0, model)
    assert_energy_adds_up(net, result, 1.0)
    costs = []
    for charging in itertools.product([0.0, 1.0], repeat=4):
        limits = {("storage", "max_p_mw"): column(charging), ("storage", "min_p_mw"): column(np.array(charging) - 1)}
        if any(charging):
            costs.append(lo.run_multiperiod(net, prices | limits, 1.0, model).objective)
    assert result.objective == pytest.approx(min(costs), rel=3e-4)


def test_self_discharge_floor_fraction_and_free_end():
    net = battery(0.9, min_e_mwh=0.4)
    net.storage["self-discharge_percent_per_day"] = 20.0
    prices = {PRICE: column([30, 10, 80, 60])}
    assert_energy_adds_up(net, lo.run_multiperiod(net, prices, 2.0), 2.0)
    result = lo.run_multiperiod(net, prices, 2.0, cyclic=False)
    assert_energy_adds_up(net, result, 2.0, cyclic=False)
    assert result["res_storage", "soc_percent"].iloc[-1, 0] == pytest.approx(20, abs=1e-4)
    net.storage["max_p_mw"] = 0.0
    with pytest.warns(lo.LinopfWarning, match="cannot charge"):
        fails(net, lo.Infeasible, "storage 0: cyclic_e_mwh", study=lo.run_multiperiod, profiles=prices, step_h=2.0)


def test_surplus_pv_is_curtailed_and_not_burnt():
    net = battery()
    net.line["min_p_mw"] = 0.0
    pp.create_sgen(net, 1, 5.0, **flexible())
    profiles = {("sgen", "p_mw"): column([0, 4, 4, 4, 0])}
    result = lo.run_multiperiod(net, profiles, 1.0, objective="curtailment")
    assert_energy_adds_up(net, result, 1.0)
    assert result["res_line", "p_from_mw"].min().min() > -1e-7
    assert (result["res_sgen", "p_mw"] <= profiles["sgen", "p_mw"] + 1e-9).all().all()
    assert_exact(net, result)


@pytest.mark.slow
def test_independent_steps_equal_snapshots():
    net = cases.OPF_SET["33 congested"]()
    profiles = cases.scaled_profiles(net, *cases.sunny_day(24))
    profiles["bus", "max_vm_pu"] = column(np.linspace(1.02, 1.05, 24), 18)
    result = lo.run_multiperiod(net, profiles, 1.0)
    assert_exact(net, result)
    for step in (3, 12, 23):
        twin = copy.deepcopy(net)
        lo.apply_setpoints(twin, result, step)
        twin.sgen["max_p_mw"] = profiles["sgen", "p_mw"].loc[step]
        assert lo.run_opf(twin).objective == pytest.approx(50 * result["res_ext_grid", "p_mw"].at[step, 0], rel=1e-6)


@pytest.mark.parametrize("model", ["successive", "lindistflow"])
@slow
def test_tap_cost_against_dynamic_programming(model):
    net = cases.add_substation(cases.market("case33bw", (18,), 2.0, 1.04))
    net.bus["min_vm_pu"], net.sgen["controllable"] = 0.95, False
    net.trafo = net.trafo.assign(tap_min=-5, tap_max=4, tap_cost_eur=0.3)
    profiles = cases.scaled_profiles(net, np.array([0.7, 0.4, 0.4, 0.6, 0.8]), np.array([0, 0.4, 0.7, 0.3, 0]))
    result = lo.run_multiperiod(net, profiles, 1.0, model)
    positions, best = np.arange(-5, 5), 0.3 * np.abs(np.arange(-5, 5))
    for step in range(5):
        twin, cost = solved(net, result, step), []
        for position in positions:
            twin.trafo["tap_pos"] = position
            lo.run_pf(twin, model)
            cost.append(50 * twin.res_ext_grid.p_mw[0] if twin.res_bus.vm_pu.between(0.95, 1.04).all() else np.inf)
        best = cost + (best + 0.3 * np.abs(positions[:, None] - positions)).min(axis=1)
    assert result.objective == pytest.approx(best.min(), rel=3e-4)
    assert result["res_trafo", "tap_pos"][0].nunique() > 1


def test_rolling_horizon():
    net = battery()
    prices = {PRICE: column(50 + 40 * np.sin(np.arange(50) * np.pi / 6))}
    whole = lo.run_multiperiod(net, prices, 1.0)
    rolling = lo.run_multiperiod(net, prices, 1.0, window=24, overlap=12)
    blind = lo.run_multiperiod(net, prices, 1.0, window=5)
    assert whole.objective == pytest.approx(rolling.objective, rel=1e-4) and blind.objective > whole.objective + 1
    for result in (rolling, blind):
        assert_energy_adds_up(net, result, 1.0)
        assert result.objective == pytest.approx((result["res_ext_grid", "p_mw"] * prices[PRICE]).sum().sum())


def test_constraints_over_time():
    net, steps = battery(), pd.date_range("2026-06-01", periods=3, freq="h")

    def reserve(model):
        model.reserve = pyo.Constraint(model.steps, rule=lambda m, step: m.storage_e_mwh[0, step] >= 0.8)
        model.slow = pyo.Constraint(expr=model.storage_p_mw[0, steps[1]] <= 0.5)

    result = lo.run_multiperiod(net, {PRICE: column([100, 10, 90], index=steps)}, extra_constraints=reserve)
    assert result["res_storage", "soc_percent"].at[steps[0], 0] == pytest.approx(40)
    assert result["res_storage", "p_mw"].at[steps[1], 0] == pytest.approx(0.5)


@pytest.mark.parametrize("make", [two_bus, battery])
def test_infeasible_horizon_names_steps_and_limits(make):
    net = make()
    net.ext_grid["max_p_mw"] = 3.0
    profiles = {("load", "p_mw"): column([1, 5, 1, 1, 6], index=list("abcde"))}
    error = fails(
        net,
        lo.Infeasible,
        "(?s)steps b, e.*ext_grid 0: max_p_mw",
        study=lo.run_multiperiod,
        profiles=profiles,
        step_h=1.0,
    )
    assert sorted(error.violations.step) == ["b", "e"]


@pytest.mark.filterwarnings("ignore:.*far beyond")
def test_failed_steps_can_be_skipped():
    net = two_bus()
    net.ext_grid["max_p_mw"] = 3.0
    with pytest.warns(lo.LinopfWarning, match="2 of 4 failed"):
        result = lo.run_multiperiod(net, {("load", "p_mw"): column([1, 5, 2, 500])}, 1.0, on_failure="skip")
    assert result["res_load", "p_mw"][0].tolist() == pytest.approx([1, np.nan, 2, np.nan], nan_ok=True)
    assert "max_p_mw" in result.failed[1] and "collapse" in result.failed[3]
    assert lo.verify(net, result).violations.step.tolist() == [1, 3]


def test_progress_bar(capsys):
    lo.run_multiperiod(battery(), {PRICE: column(range(1, 7))}, 1.0, window=2, progress=True)
    assert "3/3" in capsys.readouterr().err


class TestProfiles:
    @pytest.fixture
    def net(self):
        return cases.get("case33bw")

    def test_csv_labels_any_order_some_elements_and_empty_frames(self, net):
        frame = pd.read_csv(io.StringIO("step,7, 2\n0,0.2,0.1\n1,0.3,0.2\n"), index_col=0)
        profiles = {
            ("load", "p_mw"): frame,
            ("gen", "p_mw"): pd.DataFrame(index=range(9)),
            ("sgen", "p_mw"): pd.DataFrame(),
        }
        loads = lo.run_multiperiod(net, profiles, 1.0)["res_load", "p_mw"]
        assert loads.loc[1, [7, 2, 0]].tolist() == [0.3, 0.2, net.load.p_mw[0]]

    def test_clock_change(self, net):
        steps = pd.date_range("2026-10-25 01:00", periods=10, freq="15min", tz="Europe/Berlin")
        result = lo.run_multiperiod(net, {("load", "p_mw"): column([0.1] * 10, index=steps)})
        assert result.losses_mwh == pytest.approx(2.5 * 0.20268, rel=1e-4)
        assert result["res_bus", "vm_pu"].index.equals(steps)
        assert losses(solved(net, result, steps[9])) == pytest.approx(0.20268, rel=1e-4)

    @pytest.mark.parametrize(
        ("profiles", "step_h", "text"),
        [
            ({("load", "p_mw"): column([1, np.nan], 3)}, 1, "'p_mw'.*load 3 at step 1"),
            ({("load", "p_mw"): pd.DataFrame({3: ["0.1", "0,2"]})}, 1, "load 3 at step 1"),
            ({("load", "p_mw"): column([1], 99)}, 1, "'p_mw'.*no label 99"),
            (
                {("load", "p_mw"): column([1, 1]), ("load", "q_mvar"): column([1, 1], index=[0, 5])},
                1,
                "'q_mvar'.*step 5",
            ),
            ({("load", "p_mw"): column([1, 1]), ("load", "q_mvar"): column([1, 1, 1])}, 1, "'q_mvar'.*step 2"),
            ({("load", "p_mw"): column([1, 1], index=[4, 4])}, 1, "step 4 occurs twice"),
            ({("load", "p_mw"): column([1, 1])}, None, "step_h is required"),
            ({("load", "p_mw"): column([1, 1])}, -1, "step_h"),
            (
                {("load", "p_mw"): column([1] * 3, index=pd.to_datetime(["2026-01-01", "2026-01-02", "2026-01-04"]))},
                None,
                "'p_mw'.*2026-01-04",
            ),
            ({("load", "p_mw"): column([1] * 2, index=pd.to_datetime(["2026-01-01", "2026-01-02"]))}, 1, "contradicts"),
            ({("line", "length_km"): column([1])}, 1, "cannot vary"),
            ({"load": column([1])}, 1, "key must be"),
            ({}, 1, "no steps"),
        ],
    )
    def test_bad_profiles_name_the_key_and_step(self, net, profiles, step_h, text):
        fails(net, lo.InvalidInput, text, study=lo.run_multiperiod, profiles=profiles, step_h=step_h)


@slow
def test_simbench_week():
    net, profiles = cases.simbench_week()
    result = lo.run_multiperiod(net, profiles, 0.25)
    assert_energy_adds_up(net, result, 0.25)
    assert_exact(net, result)
