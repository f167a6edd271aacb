"""Reconfiguration for every kind of cost, at one moment and over time, against enumeration."""

import copy
import itertools

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_linopf as lo
from pp_linopf.search.typical_steps import typical_steps
from pp_linopf.studies.reconfiguration import any_objective
from pp_linopf.switching import sampling
from tests.helpers import built_once, empty_net, slow_but

LINES = 12


@built_once
def between_two_substations(seed):
    """One line is open, and any of them can be."""
    rng, net = np.random.default_rng(seed), empty_net()
    pp.create_buses(net, LINES + 1, 20.0, min_vm_pu=0.9, max_vm_pu=1.1)
    for bus in (0, LINES):
        pp.create_ext_grid(net, bus)
    lengths = rng.uniform(0.3, 1.5, LINES)
    pp.create_lines_from_parameters(
        net, range(LINES), range(1, LINES + 1), lengths, 0.25, 0.12, 0.0, 0.4, max_loading_percent=100.0
    )
    net.line["in_service"] = net.line.index != rng.integers(LINES)
    pp.create_loads(net, range(1, LINES), rng.uniform(0.1, 0.6, LINES - 1), rng.uniform(-0.1, 0.4, LINES - 1))
    pp.create_sgen(net, rng.integers(1, 4), rng.uniform(1.0, 3.0))
    return net


def linear(net, rng):
    for source in (0, 1):
        pp.create_poly_cost(net, source, "ext_grid", rng.uniform(49.0, 51.0))


def quadratic(net, rng):
    for source in (0, 1):
        pp.create_poly_cost(net, source, "ext_grid", 50.0, cp2_eur_per_mw2=rng.uniform(2.0, 60.0))


def reactive(net, rng):
    for source in (0, 1):
        pp.create_poly_cost(net, source, "ext_grid", 50.0, cq1_eur_per_mvar=5.0, cq2_eur_per_mvar2=rng.uniform(5, 90))


def piecewise(net, rng):
    for source in (0, 1):
        corner = rng.uniform(0.2, 1.5)
        pp.create_pwl_cost(net, source, "ext_grid", [[-20.0, corner, 40.0], [corner, 20.0, rng.uniform(80.0, 300.0)]])


def tariff(net, rng):
    net.ext_grid = net.ext_grid.assign(import_eur_per_mw=rng.uniform(90, 110, 2), export_eur_per_mw=[5.0, 20.0])


def peak_charge(net, rng):
    net.ext_grid = net.ext_grid.assign(import_eur_per_mw=50.0, export_eur_per_mw=50.0)
    net.ext_grid["peak_cost_eur_per_mw"] = rng.uniform(500.0, 5000.0, 2)


def spikes(net, rng):
    net.ext_grid = net.ext_grid.assign(import_eur_per_mw=50.0, export_eur_per_mw=0.0)


def year_of(net, kind, rng, steps):
    """Loads with shapes of their own, and sun. One ext_grid is the cheaper, except at a few steps."""
    hour = np.arange(steps)[:, None]
    shapes = 0.8 + 0.5 * np.sin(hour * np.pi / 12 + rng.uniform(0, 3, len(net.load))) * rng.uniform(0.3, 1, (steps, 1))
    sun = np.sin((hour - 6) * np.pi / 12).clip(0) * rng.uniform(0.1, 1.0, (steps, 1))
    profiles = {("load", "scaling"): pd.DataFrame(shapes), ("sgen", "p_mw"): pd.DataFrame(sun * net.sgen.p_mw[0])}
    if kind is spikes:
        price = np.full(steps, 48.0)
        price[rng.choice(steps, 2, replace=False)] = rng.uniform(0.5, 4.0, 2) * steps
        profiles["ext_grid", "import_eur_per_mw"] = pd.DataFrame({rng.integers(2): price})
    return profiles


def least_of_all(net, cost):
    twin, costs = copy.deepcopy(net), []
    for line in net.line.index:
        twin.line["in_service"] = twin.line.index != line
        costs.append(cost(twin))
    assert max(costs) - min(costs) > 0.005 * abs(min(costs))  # Or any tree would pass.
    return min(costs)


@pytest.fixture
def as_in_a_large_net(monkeypatch):
    """No work is spared for trying every tree, so the ranking has to be right."""
    monkeypatch.setattr(any_objective, "_ALL_TREES_WORK", 1)
    monkeypatch.setattr(any_objective, "_FINALISTS_WORK", 1)
    monkeypatch.setattr(sampling, "_ALL_STEPS_WORK", 1)


AT_ONE_MOMENT = [linear, quadratic, reactive, piecewise, tariff]


@pytest.mark.usefixtures("as_in_a_large_net")
@pytest.mark.parametrize(("seed", "kind"), slow_but([0], itertools.product(range(4), AT_ONE_MOMENT)))
@pytest.mark.quick_every(3)
def test_at_one_moment(seed, kind):
    net = between_two_substations(seed)
    kind(net, np.random.default_rng(seed))
    if seed % 2:
        lo.make_controllable(net, "sgen")
    best = least_of_all(net, lambda twin: lo.run_opf(twin).objective)
    assert lo.run_reconfiguration(net, "cost").objective == pytest.approx(best, rel=1e-5)


@pytest.mark.usefixtures("as_in_a_large_net")
@pytest.mark.parametrize(
    ("seed", "kind"), slow_but([0], itertools.product(range(4), [*AT_ONE_MOMENT, peak_charge, spikes]))
)
@pytest.mark.quick_every(4)
def test_over_time(seed, kind):
    net, rng = between_two_substations(seed), np.random.default_rng(seed)
    kind(net, rng)
    if seed % 2:
        lo.make_controllable(net, "sgen")
    profiles = year_of(net, kind, rng, 200)
    best = least_of_all(net, lambda twin: lo.run_multiperiod(twin, profiles, 1.0).objective)
    assert lo.run_reconfiguration(net, "cost", profiles=profiles, step_h=1.0).objective == pytest.approx(best, rel=1e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("as_in_a_large_net")
@pytest.mark.parametrize(("seed", "kind"), itertools.product(range(2), [quadratic, tariff, peak_charge]))
def test_a_battery_is_no_endless_source_in_the_ranking(seed, kind):
    net, rng = between_two_substations(seed), np.random.default_rng(seed)
    kind(net, rng)
    pp.create_storage(net, LINES - 2, 0.0, 0.5, soc_percent=50.0, sn_mva=2.0)
    lo.make_controllable(net, "storage")
    profiles = year_of(net, kind, rng, 96)
    best = least_of_all(net, lambda twin: lo.run_multiperiod(twin, profiles, 1.0).objective)
    assert lo.run_reconfiguration(net, "cost", profiles=profiles, step_h=1.0).objective == pytest.approx(best, rel=1e-3)


def test_typical_steps_keep_a_spike_and_the_totals():
    rng = np.random.default_rng(0)
    features = np.column_stack((rng.uniform(0.2, 1.0, 5000), np.full(5000, 40.0), np.zeros(5000)))
    features[1234, 1] = 9000.0
    typical = typical_steps(features, 8)
    assert len(typical.steps) == 8 and 1234 in typical.steps and typical.weights.sum() == pytest.approx(5000, rel=1e-4)
    assert typical.weights @ features[typical.steps] == pytest.approx(features.sum(axis=0), rel=1e-4)
    assert (typical.stand_in[typical.steps] == np.arange(8)).all()
    assert len(typical_steps(np.ones((50, 2)), 8).steps) == 1
