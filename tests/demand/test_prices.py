"""Tariffs and redispatch, against the same problem as a `pwl_cost`."""

import copy
import itertools

import numpy as np
import pandapower as pp
import pytest

import pp_linopf as lo
from pp_linopf.opf import methods
from tests.demand.plate import buying, frame, link, stay
from tests.helpers import assert_exact, fails, feeder, flexible, random_net, substation

UP, DOWN = "redispatch_up_eur_per_mw", "redispatch_down_eur_per_mw"


def price(net, table, label, up, down):
    row = pp.create_poly_cost(net, label, table, 0.0)
    net.poly_cost.loc[row, [UP, DOWN]] = up, down


def congested(seed):
    """A net whose set points break its limits, with redispatch prices, and its twin with broken lines."""
    rng, net = np.random.default_rng(seed), random_net(seed, loops=seed % 2, sgens=0)
    net.ext_grid[["min_p_mw", "max_p_mw"]] = -1.0, 0.5
    for bus in (2, 5, 7):
        pp.create_sgen(net, bus, rng.uniform(0, 8) * (seed % 2), scaling=0.8, **flexible(max_p_mw=8.0))
    pp.create_gen(net, 4, 0.5, controllable=True, min_p_mw=0.0, max_p_mw=3.0, min_q_mvar=-0.2, max_q_mvar=0.2)
    pp.create_load(net, 3, 0.5, **flexible(max_p_mw=1.0))
    twin, constant = copy.deepcopy(net), 0.0
    for table, label in (("sgen", 0), ("sgen", 1), ("sgen", 2), ("gen", 0), ("load", 7)):
        up, down, base = rng.uniform(40, 90), rng.uniform(-20, 60), net[table].p_mw[label] * net[table].scaling[label]
        price(net, table, label, up, down)
        pp.create_pwl_cost(twin, label, table, [[base - 99, base, -down], [base, base + 99, up]])
        constant += down * base
    return net, twin, constant


@pytest.mark.parametrize(("seed", "model"), [*itertools.product(range(4), ["successive"]), (1, "lindistflow")])
@pytest.mark.quick_every(3)
def test_redispatch_is_a_broken_line_through_the_set_point(seed, model):
    net, twin, constant = congested(seed)
    result = lo.run_opf(net, model, "redispatch")
    assert result.objective == pytest.approx(lo.run_opf(twin, model).objective + constant, rel=1e-4)
    summary = result.summary()
    assert summary["redispatch_eur"] == pytest.approx(result.objective, rel=1e-6)
    assert summary["redispatch_up_mw"] + summary["redispatch_down_mw"] > 0.5
    if model == "successive":
        assert_exact(net)


def test_redispatch_over_time_starts_from_the_profiles(monkeypatch):
    monkeypatch.setattr(methods, "LEAST_NODE_STEPS", 0)
    net, planned, prices = feeder(), np.linspace(1, 8, 8), np.linspace(10, 80, 8)
    net.ext_grid["min_p_mw"] = -1.0
    price(net, "gen", pp.create_gen(net, 1, 0.0, min_p_mw=0.0, max_p_mw=9.0, min_q_mvar=0.0, max_q_mvar=0.0), 90.0, 0.0)
    result = lo.run_multiperiod(
        net, {("gen", "p_mw"): frame(planned), ("poly_cost", DOWN): frame(prices)}, 1.0, objective="redispatch"
    )
    given = result.res_gen.p_mw[0]
    np.testing.assert_allclose(given, np.minimum(planned, given.iloc[-1]), atol=1e-5)
    assert result.objective == pytest.approx(prices @ (planned - given), rel=1e-6) and result.solver == "interior_point"


def test_units_without_both_prices():
    net, _, _ = congested(1)
    net.poly_cost.loc[3, UP] = np.nan
    with pytest.warns(lo.LinopfWarning) as caught:
        lo.run_opf(net, objective="redispatch")
    assert [str(warning.message)[:36] for warning in caught] == [
        "poly_cost 3: it needs both redispatc",
        "gen 0: its P stays at the set point ",
    ]
    assert net.res_gen.p_mw[0] == pytest.approx(0.5)
    net, _, _ = congested(1)
    net.poly_cost = net.poly_cost.drop(4)
    price(net, "ext_grid", 0, 1.0, 1.0)
    price(net, "load", 0, 1.0, 1.0)
    with pytest.warns(lo.LinopfWarning) as caught:
        lo.run_opf(net, objective="redispatch")
    texts = " ".join(str(warning.message) for warning in caught)
    assert all(
        part in texts
        for part in ("load 7: it is controllable, so", "poly_cost 4: only a", "poly_cost 5: its element is not")
    )


def test_bad_redispatch_prices():
    fails(feeder(), lo.InvalidInput, "'redispatch' needs a controllable unit that has", objective="redispatch")
    net, _, _ = congested(0)
    net.poly_cost.loc[1, [UP, DOWN]] = 10.0, -11.0
    fails(net, lo.InvalidInput, "poly_cost 1: .* not convex", objective="redispatch")
    lo.run_opf(net, objective="losses")  # Prices are read only where they count.


@pytest.mark.parametrize("cost", [20.0, 100.0, 400.0])
def test_a_tariff_in_a_snapshot_adds_to_the_cost_rows(cost):
    net = feeder()
    pp.create_poly_cost(net, pp.create_sgen(net, 2, 0.0, **flexible(max_p_mw=5.0)), "sgen", cost)
    twin = copy.deepcopy(net)
    pp.create_poly_cost(net, 0, "ext_grid", 10.0)
    net.ext_grid[["import_eur_per_mw", "export_eur_per_mw"]] = 290.0, 50.0
    pp.create_pwl_cost(twin, 0, "ext_grid", [[-99, 0, 60.0], [0, 99, 300.0]])
    assert lo.run_opf(net).objective == pytest.approx(lo.run_opf(twin).objective, rel=1e-6)


def test_selling_above_the_buying_price_is_refused():
    profiles = buying([50.0, 20.0]) | {("ext_grid", "export_eur_per_mw"): frame([30.0, 30.0])}
    match = "ext_grid 0: export_eur_per_mw is above import_eur_per_mw, so the cost is not convex"
    fails(link(), lo.InvalidInput, match, lo.run_multiperiod, profiles=profiles, step_h=1.0)


def test_the_peak_carries_across_windows():
    """The first window cannot avoid 14 kW. The second may then go as high for nothing."""
    net = link()
    net.ext_grid["peak_cost_eur_per_mw"] = 1e4
    profiles = buying([1.0, 1.0, 9.0, 1.0]) | {("load", "p_mw"): frame([0.014, 0.004, 0.004, 0.004])}
    result = lo.run_multiperiod(net, profiles, 1.0, window=2, charging=stay(arrival=2))
    np.testing.assert_allclose(result.charging_mw[0], [0, 0, 0, 0.01], atol=1e-6)
    assert result.objective == pytest.approx(140 + 0.014 + 0.004 + 0.036 + 0.014, rel=1e-5)


def test_a_peak_charge_is_named_where_it_cannot_count():
    net = link()
    net.ext_grid["peak_cost_eur_per_mw"] = 100.0
    with pytest.warns(lo.LinopfWarning, match="ext_grid 0: peak_cost_eur_per_mw is ignored"):
        lo.run_opf(net)
    net.ext_grid["peak_cost_eur_per_mw"] = -1.0
    fails(net, lo.InvalidInput, "peak_cost_eur_per_mw must be", lo.run_multiperiod, profiles=buying([1.0]), step_h=1.0)


@pytest.mark.parametrize("device", ["peak", "ramp", "cars"])
@pytest.mark.quick_every(3)
def test_whole_taps_with_linked_steps_against_enumeration(device):
    net = substation(tap_changer_type="Ratio")
    net.trafo = net.trafo.assign(tap_min=-1, tap_max=1, tap_cost_eur=0.4)
    net.load["const_z_p_percent"] = 30.0
    pp.create_poly_cost(net, pp.create_sgen(net, 0, 0.0, **flexible(max_p_mw=2.0)), "sgen", 60.0)
    net.ext_grid["peak_cost_eur_per_mw"] = 25.0 * (device == "peak")
    net.sgen["max_ramp_mw_per_h"] = 0.5 if device == "ramp" else np.nan
    profiles = buying([-30.0, 90.0]) | {("ext_grid", "export_eur_per_mw"): frame([-30.0, 0.0])}
    options = {"charging": stay(departure=2, e_mwh=1.5, max_p_mw=1.0) if device == "cars" else None}
    costs = [
        lo.run_multiperiod(net, profiles | {("trafo", "tap_pos"): frame(path)}, 1.0, **options).objective
        + 0.4 * np.abs(np.diff([0, *path])).sum()
        for path in itertools.product((-1, 0, 1), repeat=2)
    ]
    net.trafo["controllable"] = True
    result = lo.run_multiperiod(net, profiles, 1.0, **options)
    assert result.objective == pytest.approx(min(costs), rel=1e-5) and min(costs) < costs[4] - 0.1
    assert result.gap < 0.01
