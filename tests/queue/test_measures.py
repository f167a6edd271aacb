"""What must be built for a request in full, and the cable to it."""

import copy
import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import DiscreteTapControl

import pp_linopf as lo
from tests.helpers import CABLE
from tests.queue.nets import ByHand, catalogue, fed_in, random_queue, three_steps, two_feeders
from tests.queue.test_offers import run

pytestmark = pytest.mark.filterwarnings("ignore:.*the catalogue gives no firm connection in full")


def with_request(net, profiles, request, bus):
    net, power = copy.deepcopy(net), fed_in(request, request.p_mw)
    label = pp.create_sgen(net, bus, 0.0)
    added = {("sgen", "p_mw"): power.real, ("sgen", "q_mvar"): power.imag}
    return net, profiles | {
        key: profiles.get(key, pd.DataFrame(index=range(3))).assign(new=own).rename(columns={"new": label})
        for key, own in added.items()
    }


@pytest.mark.quick_every(6)
@pytest.mark.filterwarnings("ignore:.*it is negative throughout")
@pytest.mark.parametrize("seed", range(6))
def test_the_cost_is_that_of_a_plan_for_the_net_with_the_request_in_full(seed):
    net, queue = two_feeders(seed), random_queue(seed, ("sgen", "load", "sgen"))
    queue["p_mw"] *= 0.7
    result = run(net, queue, catalogue=catalogue(), grant="reinforced", negligible=None)
    for row, request in enumerate(queue.itertuples()):
        built, profiles, costs = copy.deepcopy(net), three_steps(net), []
        if row:
            earlier = run(net, queue[:row], catalogue=catalogue(), grant="reinforced", negligible=None)
            lo.apply_plan(built, earlier)
            profiles = earlier.profiles
        for bus in request.bus:
            asked, with_it = with_request(built, profiles, request, bus)
            try:
                costs.append(lo.run_reinforcement(asked, catalogue(), with_it).investment_eur)
            except lo.Infeasible:
                costs.append(np.nan)
        assert result.offers.reinforcement_eur[row] == pytest.approx(np.fmin.reduce(costs), nan_ok=True)
    assert result.measures.cost_eur.sum() == pytest.approx(result.offers.reinforcement_eur.sum())
    assert lo.verify(net, result).ok
    lo.apply_plan(net, result)
    assert lo.run_pf_series(net, result.profiles, 1.0).violations.empty


def test_a_firm_grant_quotes_the_measures_and_builds_none():
    net, queue = two_feeders(), pd.DataFrame({"p_mw": [3.0], "bus": 4, "shape": "sun"})
    result, lines = run(net, queue, catalogue=catalogue()), net.line.copy()
    assert result.offers.reinforcement_eur[0] == result.measures.cost_eur.sum() > 0
    assert result.measures[["request", "limit", "step"]].iloc[0].tolist() == [0, "max_vm_pu", 1]
    lo.apply_plan(net, result)
    assert net.line.equals(lines)
    assert net.sgen.p_mw[1] == result.offers.firm_mw[0] < 3


@pytest.mark.parametrize("has_taps", [False, True])
def test_measures_keep_the_voltage_change_of_all_plants(has_taps):
    net, queue = two_feeders(), pd.DataFrame({"p_mw": [1.5, 2.0], "bus": [4, 3], "shape": "sun", "element": "sgen"})
    if has_taps:
        DiscreteTapControl(net, 0, 1.0, 1.03)
    result = run(net, queue, catalogue=catalogue(), grant="reinforced", max_vm_change_pu=0.02)
    assert result.offers.granted_mw.tolist() == [1.5, 2.0]
    assert set(result.measures.limit) == {"max_vm_change_pu"}
    lo.apply_plan(net, result)
    net.sgen = net.sgen.iloc[:1]
    placed = [(own.bus, fed_in(own, own.p_mw)) for own in queue.itertuples()]
    assert 0.015 < ByHand(net, three_steps(net)).change([], placed, 1) <= 0.02


def test_measures_for_a_battery_serve_both_ways():
    net, queue = two_feeders(), pd.DataFrame({"p_mw": [3.0], "bus": 4, "element": "storage"})
    lo.apply_plan(net, run(net, queue, catalogue=catalogue(), grant="reinforced"))
    by_hand = ByHand(net, three_steps(net))
    assert all(by_hand.holds([(4, np.full(3, way * 3.0 + 0j))]) for way in (1, -1))


def test_a_request_does_not_pay_for_a_limit_that_was_broken_elsewhere():
    net, queue = two_feeders(), pd.DataFrame({"p_mw": [3.2], "bus": 4, "shape": "sun"})
    net.sgen["p_mw"] = 4.5
    result = run(net, queue, catalogue=catalogue(), grant="reinforced", broken_limits="tolerate")
    assert result.offers.granted_mw[0] == 3.2
    assert set(result.measures["index"]) <= {0, 1, 2}
    assert len(result.measures)
    assert lo.verify(net, result).ok


@pytest.mark.filterwarnings("error:.*the catalogue gives no firm connection in full")
def test_a_request_that_no_plan_serves_gets_its_firm_size_and_the_queue_goes_on():
    queue = pd.DataFrame({"p_mw": [40.0, 1.0], "bus": [4, 5]})
    with pytest.warns(lo.LinopfWarning, match="row 0: the catalogue gives no firm connection in full"):
        offers = run(two_feeders(), queue, catalogue=catalogue(), grant="reinforced").offers
    assert offers.reason[0].startswith("no plan keeps the")
    assert offers.granted_mw.tolist() == [offers.firm_mw[0], 1.0]
    assert offers.reinforcement_eur.isna().tolist() == [True, False]


def test_a_place_gets_the_best_of_its_nearest_buses_and_the_price_of_the_cable():
    net, queue = two_feeders(), pd.DataFrame({"p_mw": [0.5, 4.0], "x": [9000, -9000], "y": 400.0})
    offers = run(net, queue, catalogue=catalogue()).offers
    assert offers.bus.tolist() == [4, 5]
    assert offers.distance_km.tolist() == pytest.approx([0.4, np.hypot(6.0, 0.4)])
    assert offers.cable_eur.tolist() == pytest.approx(5e3 + 100e3 * offers.distance_km)


def test_degrees_are_measured_on_the_globe_and_a_small_request_goes_to_low_voltage():
    net = two_feeders()
    low = pp.create_bus(net, 0.4, min_vm_pu=0.9, max_vm_pu=1.1, geodata=(3000, 0))
    pp.create_transformer(net, 2, low, "0.4 MVA 20/0.4 kV", max_loading_percent=100.0)
    metres = [np.array(json.loads(own)["coordinates"]) for own in net.bus.geo]
    net.bus["geo"] = [f'{{"coordinates": [{8 + x / 55_597}, {60 + y / 111_195}], "type": "Point"}}' for x, y in metres]
    queue = pd.DataFrame({"p_mw": [0.1, 1.0, 0.1], "x": 8 + 3000 / 55_597, "y": 60.01, "vn_kv": [None, None, 20.0]})
    offers = run(net, queue).offers
    assert offers.bus.tolist() == [low, 2, 2]
    assert offers.distance_km.tolist() == pytest.approx([1.112] * 3, abs=1e-3)


@pytest.mark.slow
def test_measures_make_a_load_firm_after_a_fault():
    net, queue = two_feeders(), pd.DataFrame({"p_mw": [4.5], "bus": 3, "element": "load"})
    net.bus["min_vm_pu"] = 0.93
    pp.create_line(net, 4, 7, 2.0, CABLE, in_service=False, max_loading_percent=100.0)
    secure = lo.run_contingencies(net).cases.secure
    with pytest.warns(lo.LinopfWarning, match="trafo 0: not secure even today"):
        result = lo.run_connections(
            net, queue, catalogue=catalogue(), grant="reinforced", n_minus_1=True, negligible=None
        )
    assert result.offers.firm_mw[0] < result.offers.granted_mw[0] == 4.5
    lo.apply_plan(net, result)
    assert lo.run_contingencies(net, {"line": range(6)}).cases.secure.tolist() == secure[:6].tolist() == [True] * 6


@pytest.mark.slow
def test_quotes_are_not_summed_and_a_changed_result_is_not_built():
    net, queue = two_feeders(), pd.DataFrame({"p_mw": [5.0], "bus": 4})
    assert "reinforcement_eur" not in run(net, queue, catalogue=catalogue()).summary()
    result = run(net, queue, catalogue=catalogue(), grant="reinforced")
    assert result.summary()["reinforcement_eur"] > 0
    resized, without_measures = copy.deepcopy(result), copy.deepcopy(result)
    resized.offers.loc[0, "granted_mw"] = 2.0
    without_measures.measures.drop(result.measures.index, inplace=True)
    for changed in (resized, without_measures):
        with pytest.raises(lo.InvalidInput, match="request 0: its granted_mw or its measures were changed"):
            lo.apply_plan(net, changed)
