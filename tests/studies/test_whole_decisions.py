"""Taps, banks and charging directions over time, against dynamic programming with `runpp` and against a MILP."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy import optimize, sparse

import pp_linopf as lo
from benchmarks import cases
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.opf import methods
from pp_linopf.opf.solving import Optimum
from pp_linopf.solvers.drivers import pairs
from pp_linopf.timeseries.positions import shortest_path
from tests.helpers import Rerun, assert_exact, built_once, empty_net, flexible, random_net, slow_but, within_limits
from tests.random_horizons import horizon
from tests.studies.test_multiperiod import PRICE, assert_energy_adds_up, column


@built_once
def regulated(seed, steps=6):
    """A small grid with a tap changer. Odd seeds have a bank too, and every fourth a second transformer."""
    rng = np.random.default_rng(seed)
    net = random_net(seed, buses=6, loops=seed % 3 == 2, sgens=0)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.96, 1.04
    net.ext_grid["bus"] = upstream = pp.create_bus(net, 110.0, min_vm_pu=0.8, max_vm_pu=1.2)
    for _ in range(1 + (seed % 4 == 2)):
        pp.create_transformer(net, upstream, 0, "25 MVA 110/20 kV", tap_pos=int(seed % 3 - 1))
    net.trafo = net.trafo.assign(controllable=True, tap_min=-3, tap_max=3, tap_cost_eur=10 ** rng.uniform(-2.5, -0.5))
    if seed % 2:
        net.shunt.loc[pp.create_shunt(net, 5, -0.5, max_step=2, step=0), "controllable"] = True
    pp.create_sgen(net, 4, 3.0)
    pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    profiles = {
        ("load", "scaling"): pd.DataFrame(np.outer(rng.uniform(0.3, 2.0, steps), np.ones(5))),
        ("sgen", "scaling"): column(rng.uniform(0.0, 1.0, steps)),
        ("ext_grid", "vm_pu"): column(rng.uniform(0.98, 1.03, steps)),
    }
    return net, profiles


def by_dynamic_programming(net, profiles):
    """The least losses at 50 EUR/MWh plus moves. The rest of the energy's cost is returned beside it."""
    twin, taps = copy.deepcopy(net), np.arange(-3, 4)
    reached, price = np.where(taps == net.trafo.tap_pos[0], 0.0, np.inf), net.trafo.tap_cost_eur.sum()
    demand = 0.0
    for step in profiles["load", "scaling"].index:
        for (table, name), frame in profiles.items():
            twin[table][name] = frame.loc[step]
        costs = np.full(len(taps), np.inf)
        for twin.shunt["step"] in range(3 if len(net.shunt) else 1):
            runpp = Rerun(taps=True)
            for number, twin.trafo["tap_pos"] in enumerate(taps):
                runpp(twin)
                if within_limits(twin):
                    costs[number] = min(costs[number], 50 * (twin.res_line.pl_mw.sum() + twin.res_trafo.pl_mw.sum()))
        demand += 50 * (twin.res_load.p_mw.sum() - twin.res_sgen.p_mw.sum())
        reached = (reached + price * np.abs(taps[:, None] - taps)).min(axis=1) + costs
    return reached.min(), demand


@pytest.mark.parametrize("seed", slow_but({2}, range(20)))
def test_taps_over_time(seed, monkeypatch):
    net, profiles = regulated(seed)
    best, demand = by_dynamic_programming(net, profiles)
    result = lo.run_multiperiod(net, profiles, 1.0)
    assert result.objective - demand == pytest.approx(best, rel=5e-4) and result.gap < 1e-5
    assert_exact(net, result)
    monkeypatch.setattr(shortest_path, "_MOST_COMBINATIONS", 0)  # As a large grid is searched.
    result = lo.run_multiperiod(net, profiles, 1.0)
    assert result.objective - demand == pytest.approx(best, rel=5e-4)
    assert result.objective - result.gap * abs(result.objective) <= best + demand + 1e-3


@pytest.mark.parametrize("seed", slow_but({0}, range(8)))
@pytest.mark.slow
def test_independent_steps_get_their_own_best_positions(seed, monkeypatch):
    monkeypatch.setattr(methods, "LEAST_NODE_STEPS", 0)
    net, profiles = regulated(seed, steps=3)
    net.trafo["tap_cost_eur"] = 0.0
    best, _ = by_dynamic_programming(net, profiles)
    result = lo.run_multiperiod(net, profiles, 1.0, objective="losses")
    assert result.solver == "interior_point" and 50 * result.objective == pytest.approx(best, rel=5e-4)
    assert_exact(net, result)


def test_the_gap_of_a_single_move_where_a_fraction_would_do(monkeypatch):
    monkeypatch.setattr(shortest_path, "_MOST_COMBINATIONS", 0)
    net, profiles = regulated(1, steps=3)
    net.trafo["tap_cost_eur"] = 0.0
    profiles = {("ext_grid", "vm_pu"): column([1.0, 1.0, 1.0])}
    highest = lo.run_pf_series(net, profiles, 1.0)["res_bus", "vm_pu"].iloc[0, :6].max()
    profiles["ext_grid", "vm_pu"].iloc[1] = 1.043 / highest
    result = lo.run_multiperiod(net, profiles, 1.0, objective="switching")
    assert result.objective == pytest.approx(1.0, abs=1e-5) and result.gap < 1e-3


def held_and_free(net, profiles, **options):
    free = lo.run_multiperiod(net, profiles, **options)
    net.trafo["controllable"] = net.shunt["controllable"] = False
    return lo.run_multiperiod(net, profiles, **options), free


@pytest.mark.parametrize("seed", slow_but({1}, range(12)))
def test_free_positions_never_cost_more(seed):
    net, profiles = horizon(seed, steps=14, devices=("tap", "bank")[: 1 + seed % 2], batteries=seed % 3)
    net.trafo["tap_cost_eur"] = [0.0, 0.2, 20.0, 0.0][seed % 4]
    held, free = held_and_free(net, profiles)
    assert free.objective <= held.objective + 1e-4 and free.gap < 0.01


@pytest.mark.parametrize("options", [{"extra_constraints": lambda model: None}, {"model": "socp"}], ids=["own", "socp"])
def test_nor_do_they_where_they_are_rounded(options):
    net, profiles = regulated(0, steps=3)
    net.trafo["tap_cost_eur"], profiles["ext_grid", "vm_pu"] = 0.3, column([1.0, 1.01, 1.0])
    net.trafo["tap_pos"] = 0
    held, free = held_and_free(net, profiles, step_h=1.0, **options)
    assert free.objective <= held.objective + 1e-4


@pytest.mark.slow
def test_a_free_tap_on_a_simbench_grid_with_storage():
    net, profiles = cases.simbench_market("1-LV-semiurb4--2-sw", days=1, first_day=146, storage=True, max_vm_pu=1.1)
    net.trafo = net.trafo.assign(tap_changer_type="Ratio", controllable=True)
    held, free = held_and_free(net, profiles, step_h=0.25)
    assert free.objective < held.objective and free.gap < 1e-3


def test_a_tap_with_no_feasible_position_is_explained():
    net, profiles = regulated(0, steps=3)
    profiles["ext_grid", "vm_pu"] = column([1.0, 1.15, 1.0])
    with pytest.raises(lo.Infeasible) as caught:
        lo.run_multiperiod(net, profiles, 1.0)
    assert set(caught.value.violations.step) == {1} and set(caught.value.violations.limit) == {"max_vm_pu"}


def one_battery(energy=2.0, efficiency=90.0, soc=50.0, power=(-1.0, 1.0), load=0.5, **extra):
    net = empty_net()
    pp.create_buses(net, 2, 20.0)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0), "ext_grid", 50.0)
    pp.create_line_from_parameters(net, 0, 1, 0.01, 0.01, 0.01, 0.0, 1.0)
    pp.create_load(net, 1, load)
    ranges = flexible(min_p_mw=power[0], max_p_mw=power[1])
    pp.create_storage(net, 1, 0.0, energy, soc_percent=soc, efficiency_percent=efficiency, **ranges, **extra)
    return net


def by_milp(net, price, step_h, cyclic=True):
    """The variables are charge, discharge, energy and a binary, each over all steps. The link is lossless."""
    unit, steps, load = net.storage.iloc[0], len(price), net.load.p_mw[0]
    eta, start = unit.efficiency_percent / 100, unit.soc_percent / 100 * unit.max_e_mwh
    keep = (1 - unit.get("self-discharge_percent_per_day", 0.0) / 100) ** (step_h / 24)
    one, first = sparse.identity(steps), np.eye(steps)[0] * keep * start
    rows = sparse.bmat(
        [
            [-step_h * eta * one, step_h / eta * one, one - keep * sparse.eye(steps, k=-1), None],
            [one, None, None, -unit.max_p_mw * one],
            [None, one, None, -unit.min_p_mw * one],
        ]
    )
    most = np.concatenate((first, np.zeros(steps), np.full(steps, -unit.min_p_mw)))
    imported = net.ext_grid.get("max_p_mw", [np.inf])[0]
    low = np.repeat([0.0, 0.0, unit.min_e_mwh, 0.0], steps)
    high = np.repeat([min(unit.max_p_mw, imported - load), np.inf, unit.max_e_mwh, 1.0], steps)
    if cyclic:
        low[3 * steps - 1] = high[3 * steps - 1] = start
    found = optimize.milp(
        step_h * np.concatenate((price, -price, np.zeros(2 * steps))),
        constraints=optimize.LinearConstraint(rows, np.append(first, np.full(2 * steps, -np.inf)), most),
        bounds=optimize.Bounds(low, high),
        integrality=np.repeat([0, 0, 0, 1], steps),
        options={"mip_rel_gap": 1e-4, "node_limit": 3000},
    )
    return found.fun + step_h * load * price.sum()


def test_a_battery_under_negative_prices():
    net, price = one_battery(), np.where(np.isin(np.arange(96), range(36, 68)), -100.0, 50.0)
    result = lo.run_multiperiod(net, {PRICE: column(price)}, 0.25)
    assert result.objective == pytest.approx(-370.86, rel=1e-4) and result.gap < 1e-3
    assert_energy_adds_up(net, result, 0.25)


@pytest.mark.parametrize("seed", slow_but({0, 1, 2, 3}, range(20)))
@pytest.mark.quick_every(2)
def test_one_battery_against_a_milp(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    power = -rng.uniform(0.5, 1.5), rng.uniform(0.5, 1.5)
    net = one_battery(rng.uniform(0.5, 4), rng.uniform(75, 97), rng.uniform(20, 90), power, load=0.0, min_e_mwh=0.05)
    net.storage["self-discharge_percent_per_day"] = 5.0 * (seed % 3 == 0)
    step_h, cyclic, steps = rng.choice([0.25, 0.5, 1.0]), seed % 5 > 0, 36
    price = np.repeat(rng.uniform(-120, 60, 6), steps // 6) + seed % 2 * rng.normal(0, 8, steps)
    if seed % 4 == 3:
        net.ext_grid["max_p_mw"] = 0.6 * power[1]
    else:  # Where the grid has no limit that binds, prices alone must do, as they do in a large problem.
        monkeypatch.setattr(pairs, "_PAIR_WORK", 0)
    best = by_milp(net, price, step_h, cyclic)
    result = lo.run_multiperiod(net, {PRICE: column(price)}, step_h, cyclic=cyclic)
    assert result.objective == pytest.approx(best, rel=5e-3) and result.gap < 5e-3
    assert result.objective - (result.gap + 1e-3) * abs(result.objective) <= best
    assert_energy_adds_up(net, result, step_h, cyclic)


def test_a_battery_that_must_charge_at_some_steps():
    net, price = one_battery(load=0.0), np.full(12, -40.0)
    least = column(np.where(np.arange(12) % 4 == 1, 0.3, -1.0))
    result = lo.run_multiperiod(net, {PRICE: column(price), ("storage", "min_p_mw"): least}, 1.0)
    assert (result["res_storage", "p_mw"] >= least - 1e-6).all(axis=None)
    assert result.objective == pytest.approx(by_milp(net, price, 1.0), rel=0.05) and result.gap < 1e-3
    assert_energy_adds_up(net, result, 1.0)


def test_the_gap_of_a_horizon_is_not_that_of_its_worst_window():
    """The first window's objective is next to nothing, so any gap in it is a large share of that."""
    points = OperatingPoints({"vm": np.ones((1, 1))})
    parts = [
        Optimum(points=points, objective=0.01, gap=0.76, gap_base=0.01),
        Optimum(points=points, objective=99.99, gap=0.0, gap_base=99.99),
    ]
    assert Optimum.in_sequence(parts).gap == pytest.approx(0.76e-4)
