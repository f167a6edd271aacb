"""The interior point driver over the steps, against the sequential driver and `runpp`."""

import copy

import joblib
import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_linopf as lo
from benchmarks import cases
from pp_linopf.opf import batched, methods
from tests.helpers import assert_exact, feeder, flexible, slow_but, with_pv
from tests.random_horizons import DEVICES, horizon

pytestmark = pytest.mark.filterwarnings("ignore:.*(failed and are NaN|ZIP loads share|soc_percent out of range)")


@pytest.fixture(autouse=True)
def at_any_size(monkeypatch):
    monkeypatch.setattr(methods, "LEAST_NODE_STEPS", 0)


def both_drivers(net, profiles, **options):
    """Naming a solver keeps the sequential driver."""
    fast = lo.run_multiperiod(net, profiles, **options)
    sequential = lo.run_multiperiod(net, profiles, solver="piqp", **options)
    assert fast.solver == "interior_point" != sequential.solver
    return fast, sequential


def assert_agree(fast, sequential, prices=True):
    assert fast.objective == pytest.approx(sequential.objective, rel=1e-4, abs=1e-4)
    if prices:
        np.testing.assert_allclose(fast["res_bus", "lam_p"], sequential["res_bus", "lam_p"], rtol=5e-3, atol=0.05)


def assert_holds_at(net, result, steps):
    for step in result["res_bus", "vm_pu"].dropna(how="all").index[steps]:
        twin = copy.deepcopy(net)
        lo.apply_setpoints(twin, result, step)
        pp.runpp(twin, max_iteration=30)
        np.testing.assert_allclose(twin.res_bus.vm_pu, result["res_bus", "vm_pu"].loc[step], atol=1e-6)


@pytest.mark.parametrize("device", slow_but({"inverter", "tap"}, DEVICES))
@pytest.mark.quick_every(2)
def test_each_device(device):
    net, profiles = horizon(2, steps=13, devices=(device,))
    fast, sequential = both_drivers(net, profiles, taps="continuous")
    assert_agree(fast, sequential, prices=device != "bank")
    assert_exact(net, fast)


@pytest.mark.parametrize("seed", slow_but({3}, range(30)))
def test_random_nets_with_overloaded_steps(seed):
    net, profiles = horizon(seed, peak=6.0)
    fast, sequential = both_drivers(net, profiles, taps="continuous", on_failure="skip")
    assert fast.failed.equals(sequential.failed)
    assert fast["res_bus", "vm_pu"].loc[fast.failed.index].isna().all(axis=None)
    whole = "controllable" in net.shunt and net.shunt.controllable.any()
    assert fast.objective == pytest.approx(sequential.objective, rel=3e-4 if whole else 1e-4)


def test_a_step_that_fails_is_explained_as_by_the_sequential_driver():
    net, profiles = horizon(15, peak=6.0)
    errors = []
    for solver in (None, "piqp"):
        with pytest.raises(lo.Infeasible) as caught:
            lo.run_multiperiod(net, profiles, taps="continuous", solver=solver)
        errors.append(caught.value.violations)
    assert errors[0].step.nunique() > 1
    pd.testing.assert_frame_equal(*errors, atol=1e-4)


@pytest.mark.parametrize("seed", slow_but({1}, range(20)))
@pytest.mark.slow
def test_random_nets_with_storage(seed):
    devices = [name for name in DEVICES if name != "bank"]
    net, profiles = horizon(seed, devices=tuple(np.random.default_rng(seed).choice(devices, 3, False)), batteries=2)
    fast, sequential = both_drivers(net, profiles, taps="continuous")
    assert fast.objective == pytest.approx(sequential.objective, rel=1e-4 + fast.gap + sequential.gap)
    assert_exact(net, fast)


@pytest.mark.parametrize("objective", slow_but({"losses"}, ["losses", "curtailment", "voltage_deviation"]))
def test_objectives(objective):
    assert_agree(*both_drivers(*horizon(4, devices=("inverter",)), objective=objective), prices=objective == "losses")


@pytest.mark.parametrize("options", [{"cyclic": False}, {"window": 10, "overlap": 2}])
def test_open_ends_and_windows(options):
    net, profiles = horizon(0, steps=26, devices=(), batteries=1)
    assert_agree(*both_drivers(net, profiles, **options), prices=False)


def test_continuous_taps_that_pay_for_their_moves():
    net, profiles = horizon(3, devices=("tap",), batteries=1)
    net.trafo["tap_cost_eur"] = 0.5
    assert_agree(*both_drivers(net, profiles, taps="continuous"))


def test_storage_that_cannot_meet_the_limits_is_explained():
    net, profiles = horizon(15, devices=(), batteries=1, peak=8.0)
    with pytest.raises(lo.Infeasible, match="would have to give"):
        lo.run_multiperiod(net, profiles)


def test_limits_that_differ_from_step_to_step():
    net = with_pv(feeder(), 12.0)
    rating = np.where(np.arange(11) % 3, np.inf, np.linspace(2.0, 5.0, 11))
    profiles = {
        ("line", "max_s_mva"): pd.DataFrame({0: rating, 2: rating[::-1] + 2}),
        ("line", "max_loading_percent"): pd.DataFrame({1: 10 * np.roll(rating, 1)}),
        ("bus", "max_vm_pu"): pd.DataFrame({3: np.linspace(1.005, 1.03, 11)}),
    }
    fast, sequential = both_drivers(net, profiles, step_h=1.0)
    assert_agree(fast, sequential)
    assert_exact(net, fast)


def test_a_rating_that_only_the_optimum_comes_near():
    net = with_pv(feeder(vm_pu=(0.8, 1.2)), 1.0)
    net.sgen["p_mw"], net.sgen["max_p_mw"] = 0.0, np.inf
    fast, sequential = both_drivers(net, {("load", "scaling"): pd.DataFrame({0: np.linspace(0, 1, 8)})}, step_h=1.0)
    assert_agree(fast, sequential)
    np.testing.assert_allclose(fast["res_line", "loading_percent"].max(axis=1), 100.0, atol=1e-3)


def test_a_unit_with_a_power_factor_never_goes_both_ways():
    net = feeder(vm_pu=(0.9, 1.1))
    ranges = flexible(min_p_mw=-1.0, max_p_mw=1.0, min_q_mvar=-1.0, max_q_mvar=1.0)
    pp.create_sgen(net, 3, 0.0, min_cos_phi=0.9, **ranges)
    pp.create_poly_cost(net, 0, "sgen", 0.0, cp2_eur_per_mw2=50.0)
    profiles = {("load", "scaling"): pd.DataFrame({2: np.linspace(0.5, 1.5, 8)})}
    result = lo.run_multiperiod(net, profiles, 1.0, objective={"cost": 1.0, "losses": 100.0})
    assert (result["res_sgen", "q_mvar"].abs() <= 0.4844 * result["res_sgen", "p_mw"].abs() + 1e-6).all(axis=None)


def test_workers_give_the_same_numbers(monkeypatch):
    monkeypatch.setattr(batched, "_NODE_STEPS", 80)
    net, profiles = horizon(5, devices=("inverter",))
    alone = lo.run_multiperiod(net, profiles)
    with joblib.parallel_config(backend="threading"):
        shared = lo.run_multiperiod(net, profiles, n_jobs=2)
    assert alone.solver == "interior_point" and alone.iterations == 3
    assert alone["res_sgen", "p_mw"].equals(shared["res_sgen", "p_mw"])


@pytest.mark.parametrize(
    "options",
    [
        {"solver_options": {"eps_abs": 1e-9}},
        {"model": "socp", "solver": "clarabel"},
        {"extra_constraints": lambda model: None},
    ],
    ids=["options", "solver", "constraints"],
)
def test_what_the_user_asks_for_keeps_the_sequential_driver(options):
    assert lo.run_multiperiod(*horizon(0, steps=8, devices=()), **options).solver != "interior_point"


@pytest.mark.slow
@pytest.mark.parametrize("code", ["1-LV-semiurb4--2-sw", "1-MV-rural--2-sw", "1-HV-urban--2-sw"])
def test_a_day_of_simbench(code):
    net, profiles = cases.simbench_market(code, days=1)
    fast, sequential = both_drivers(net, profiles, step_h=0.25)
    assert_agree(fast, sequential)
    assert_holds_at(net, fast, [0, 50])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["case30", "case39", "case118"])
def test_transmission_grids(name):
    net = cases.get(name)
    profiles = {("load", "scaling"): pd.DataFrame(np.outer(np.linspace(0.7, 1.0, 8), np.ones(len(net.load))))}
    assert_agree(*both_drivers(net, profiles, step_h=1.0))
