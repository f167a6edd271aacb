"""Probabilities against the enumeration of all placements, and each verdict against a net of its own."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ContinuousTapControl, DiscreteTapControl

import pp_linopf as lo
from tests.helpers import assert_unchanged
from tests.rollout.nets import (
    NOON_AND_EVENING,
    PV,
    PV_AND_CARS,
    breaks_under_runpp,
    exact_probability,
    exact_probability_3ph,
    shares,
    street,
    two_cases,
)


def within_four_sigma(found, exact, samples):
    return abs(found - exact) <= 4 * np.sqrt(exact * (1 - exact) / samples) + 1e-12


def in_three_phases(net):
    lo.add_zero_sequence(net)
    net.bus["max_unbalance_percent"] = 1.0
    return net


@pytest.mark.quick_every(4)
@pytest.mark.parametrize("is_weighted", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_probabilities_are_those_of_all_placements_under_runpp(seed, is_weighted):
    net = street(seed)
    if is_weighted:
        net.load["weight_pv"] = [0.0, 3.0, 1.0, 1.0, 0.5, 2.0]
    before = copy.deepcopy(net)
    risk = lo.run_rollout(net, PV, shares(pv=[1 / 6, 2 / 6, 3 / 6]), samples=20_000, seed=seed).risk
    assert_unchanged(net, before)
    exact = [exact_probability(net, count) for count in (1, 2, 3)]
    assert any(0 < own < 1 for own in exact)
    assert all(within_four_sigma(*pair, 20_000) for pair in zip(risk.probability, exact, strict=True))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_single_phase_units_give_the_probabilities_of_runpp_3ph(seed):
    net, pv = in_three_phases(street(seed, houses=4)), PV.assign(p_mw=0.004, phases=1)
    risk = lo.run_rollout(net, pv, shares(pv=[0.25, 0.5]), samples=20_000).risk
    exact = [exact_probability_3ph(net, count, 0.004) for count in (1, 2)]
    assert any(0 < own < 1 for own in exact)
    assert all(within_four_sigma(*pair, 20_000) for pair in zip(risk.probability, exact, strict=True))


@pytest.mark.slow
def test_the_intervals_cover_the_true_value_about_95_times_in_100():
    net = street()
    exact = np.array([exact_probability(net, count) for count in (2, 3)])
    risk = lo.run_rollout(dict.fromkeys(range(300), net), PV, shares(pv=[2 / 6, 3 / 6])).risk
    covered = (risk.low <= np.tile(exact, 300)) & (np.tile(exact, 300) <= risk.high)
    assert ((exact > 0) & (exact < 1)).all()
    assert 0.92 < covered.mean() < 0.98


@pytest.mark.slow
def test_the_limit_that_is_named_is_the_one_that_most_draws_break():
    result = lo.run_rollout({"a": street()}, PV, shares(pv=[0.5]), samples=20)
    broken = []
    for sample in range(20):
        net = result.net_of("a", 2030, sample)
        assert breaks_under_runpp(net) == result.samples.broken["a", 2030, sample]
        broken.append(net.res_bus.vm_pu > net.bus.max_vm_pu)
    times, row = pd.DataFrame(broken).sum(), result.risk.iloc[0]
    assert (row.limit_element, row.limit, times[row.limit_index]) == ("bus", "max_vm_pu", times.max())
    assert not row.already_broken


def test_a_grid_that_is_broken_already_is_marked_and_one_that_collapses_is_broken():
    weak = street()
    weak.bus["min_vm_pu"] = 0.999
    cars = pd.DataFrame({"element": "load", "p_mw": 0.5}, ["car"])
    risk = lo.run_rollout({"weak": weak, "strong": street()}, cars, shares(car=[0.0, 1.0]), samples=2).risk
    assert risk.already_broken.tolist() == [True, True, False, False]
    assert risk.probability.tolist() == [1.0, 1.0, 0.0, 1.0]
    assert risk.limit["strong", 2035] == "power_flow_converged"


def a_year(net, steps, seed=0):
    rng, hour = np.random.default_rng(seed), np.arange(steps) % 24
    sun = np.maximum(-np.cos(2 * np.pi * hour / 24), 0) * rng.uniform(0.1, 1, steps)
    shapes = pd.DataFrame({"pv": sun, "car": rng.uniform(0, 1, steps) ** 3})
    return {("load", "scaling"): pd.DataFrame(0.3 * rng.lognormal(0, 0.5, (steps, len(net.load))))}, shapes


def with_tap_controller(net, kind):
    net.trafo[["tap_min", "tap_max"]] = -1, 1
    kind(net, 0, *((0.985, 1.015) if kind is DiscreteTapControl else (1.0,)))
    return net


def with_loop(net):
    pp.create_line(net, 1, net.bus.index[-1], 0.6, "NAYY 4x50 SE", max_loading_percent=100.0)
    return net


VARIANTS = {
    "radial": lambda net: net,
    "meshed": with_loop,
    "three phases": in_three_phases,
    "discrete taps": lambda net: with_tap_controller(net, DiscreteTapControl),
    "continuous taps": lambda net: with_tap_controller(net, ContinuousTapControl),
    "switching states": with_loop,
}


@pytest.mark.quick_every(12)
@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("seed", range(2))
def test_over_a_year_each_draw_has_the_verdict_of_its_own_power_flow_series(seed, variant):
    net = VARIANTS[variant](street(seed, houses=12))
    profiles, shapes = a_year(net, 600 if variant == "discrete taps" else 3000, seed)
    technologies, series = PV_AND_CARS.assign(p_mw=[0.012, 0.006]), lo.run_pf_series
    if variant == "three phases":
        technologies, series = technologies.assign(p_mw=[0.003, 0.006], phases=[1, 3]), lo.run_pf_series_3ph
    if variant == "switching states":
        profiles["line", "in_service"] = pd.DataFrame({12: np.arange(3000) % 1000 > 300})
    forecast = shares(pv=[0.1, 0.25, 0.4, 0.7], car=[0.1, 0.2, 0.3, 0.6])
    result = lo.run_rollout({"a": net}, technologies, forecast, profiles, shapes=shapes, samples=8)
    assert 0 < result.samples.broken.mean() < 1
    for draw, row in result.samples.iterrows():
        violations = series(result.net_of(*draw), result.profiles_of(*draw), 1.0, keep=[]).violations
        assert bool(len(violations)) == row.broken
        assert not row.broken or (row.limit_index, row.limit) in zip(violations["index"], violations.limit, strict=True)


@pytest.mark.slow
def test_the_screen_of_a_year_hides_no_broken_draw(monkeypatch):
    net, forecast = with_loop(street(5, houses=12)), shares(pv=[0.3, 0.5, 0.7], car=[0.3, 0.5, 0.7])
    net.line["max_i_ka"] = 0.06
    profiles, shapes = a_year(net, 8000)
    options = {"shapes": shapes, "samples": 200}
    monkeypatch.setattr("pp_linopf.studies.rollout.verdicts._Judge._likely_steps", lambda _: np.zeros(1, int))
    screened = lo.run_rollout(net, PV_AND_CARS.assign(p_mw=0.008), forecast, profiles, **options).samples.broken
    monkeypatch.setattr("pp_linopf.studies.rollout.verdicts.can_be_screened", lambda _: False)
    assert 0.05 < screened.mean() < 0.95
    assert screened.equals(
        lo.run_rollout(net, PV_AND_CARS.assign(p_mw=0.008), forecast, profiles, **options).samples.broken
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_200_draws_of_a_simbench_grid_have_the_verdicts_of_their_whole_years():
    net = pytest.importorskip("simbench").get_simbench_net("1-LV-rural2--0-sw")
    net.bus["max_vm_pu"] = 1.06
    technologies = pd.DataFrame(
        {"element": ["sgen", "load"], "p_mw": [0.015, 0.008], "shape": ["PV3", "H0-A"]}, ["pv", "heat"]
    )
    forecast = shares(pv=[0.15, 0.25], heat=[0.2, 0.4])
    result = lo.run_rollout({"a": net}, technologies, forecast, lo.profiles_from_shapes, samples=100)
    assert 0.05 < result.samples.broken.mean() < 0.95
    for draw, is_broken in result.samples.broken.items():
        assert (
            bool(len(lo.run_pf_series(result.net_of(*draw), result.profiles_of(*draw), 0.25, keep=[]).violations))
            == is_broken
        )


@pytest.mark.slow
def test_no_draw_finds_the_taps_where_another_has_left_them():
    net = with_tap_controller(street(), DiscreteTapControl)
    net.ext_grid["vm_pu"] = 1.012
    units, forecast = PV_AND_CARS.assign(p_mw=0.012), shares(pv=[0.5], car=[0.2])
    result = lo.run_rollout({"a": net}, units, forecast, two_cases(net), shapes=NOON_AND_EVENING, samples=12)
    assert 0 < result.samples.broken.mean() < 1
    assert lo.verify(net, result).ok


@pytest.mark.slow
def test_each_cost_is_that_of_a_plan_for_the_draw_and_the_fleet_adds_them_up():
    cable = pd.DataFrame([{"measure": "replace_line", "std_type": "NAYY 4x150 SE", "cost_eur_per_km": 60e3}])
    nets = {seed: street(seed) for seed in range(2)}
    options = {"shapes": NOON_AND_EVENING, "samples": 7, "cost_samples": 5, "catalogue": cable}
    result = lo.run_rollout(nets, PV_AND_CARS, shares(pv=[0.5], car=[0.4]), two_cases, **options)
    costs = result.samples.cost_eur.dropna()
    assert len(costs) == 10
    for draw, cost in costs.items():
        assert cost == pytest.approx(
            lo.run_reinforcement(result.net_of(*draw), cable, result.profiles_of(*draw)).investment_eur
        )
    assert result.risk.cost_p50_eur.tolist() == costs.groupby("grid").median().tolist()
    assert result.fleet.cost_p90_eur[2030] == costs.groupby("sample").sum().max() > 0


def test_a_draw_that_no_plan_mends_costs_inf():
    cable = pd.DataFrame([{"measure": "replace_line", "std_type": "NAYY 4x150 SE", "cost_eur_per_km": 60e3}])
    with pytest.warns(lo.LinopfWarning, match="no plan was found"):
        risk = lo.run_rollout(street(), PV.assign(p_mw=0.1), shares(pv=[0.0, 1.0]), catalogue=cable, samples=2).risk
    assert risk.cost_p50_eur.tolist() == [0.0, np.inf]
