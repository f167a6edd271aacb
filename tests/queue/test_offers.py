"""Offers against bisection with `runpp`."""

import itertools

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl, DiscreteTapControl
from pandapower.timeseries import DFData

import pp_linopf as lo
from tests.helpers import CABLE
from tests.queue.nets import SHAPES, ByHand, fed_in, largest, random_queue, three_steps, two_feeders

NEAR = {"rel": 5e-3, "abs": 5e-3}


def run(net, requests, **options):
    shapes = SHAPES if "shape" in requests else None
    return lo.run_connections(net, requests, three_steps(net), 1.0, shapes=shapes, **options)


@pytest.mark.quick_every(12)
@pytest.mark.parametrize("seed", range(12))
def test_firm_sizes_are_those_of_bisection_request_by_request(seed):
    net, queue = two_feeders(seed), random_queue(seed)
    offers, by_hand, placed = run(net, queue, negligible=None).offers, ByHand(net, three_steps(net)), []
    for request, offer in zip(queue.itertuples(), offers.itertuples(), strict=True):
        sizes = {
            bus: largest(lambda size: by_hand.holds([*placed, (bus, fed_in(request, size))]), request.p_mw)  # noqa: B023
            for bus in request.bus
        }
        assert offer.firm_mw == pytest.approx(max(sizes.values()), **NEAR)
        assert offer.firm_mw == pytest.approx(sizes[offer.bus], **NEAR)
        assert (offer.limit is None) == (offer.firm_mw == request.p_mw)
        placed.append((offer.bus, fed_in(request, offer.granted_mw)))


@pytest.mark.quick_every(8)
@pytest.mark.parametrize("seed", range(8))
def test_flexible_connections_lose_what_bisection_cuts_and_take_nothing_from_earlier_ones(seed):
    net, queue = two_feeders(seed), random_queue(seed, ("sgen", "load", "sgen"))
    result, by_hand, placed = run(net, queue, negligible=None, grant="flexible"), ByHand(net, three_steps(net)), []
    for request, offer in zip(queue.itertuples(), result.offers.itertuples(), strict=True):
        full = request.p_mw * SHAPES[request.shape].to_numpy()

        def holds(step, mw):
            return by_hand.holds([*placed, (offer.bus, fed_in(request, np.full(3, mw)))], [step])  # noqa: B023

        output = np.array([largest(lambda mw: holds(step, mw), full[step]) for step in range(3)])  # noqa: B023
        assert offer.curtailed_share == pytest.approx(1 - output.sum() / full.sum(), abs=2e-3)
        if offer.granted_mw:
            granted = result.profiles[request.element, "p_mw"][offer.index].to_numpy()
            assert granted == pytest.approx(output, **NEAR)
            placed.append((offer.bus, fed_in(request, granted)))
    assert lo.verify(net, result).ok


def test_a_request_with_max_curtailment_gets_the_size_that_hosting_capacity_gives():
    net, queue = two_feeders(), pd.DataFrame({"p_mw": [20.0], "bus": 4, "shape": "sun", "max_curtailment": 0.1})
    offer = run(net, queue, grant="flexible").offers.iloc[0]
    plant = {"profiles": three_steps(net), "step_h": 1.0, "shape": SHAPES["sun"]}
    assert offer.firm_mw == pytest.approx(lo.run_hosting_capacity(net, [4], **plant).capacity.p_mw[4], rel=1e-4)
    within = lo.run_hosting_capacity(net, [4], max_curtailment=0.1, **plant).capacity.p_mw[4]
    assert offer.granted_mw == offer.flexible_mw == pytest.approx(within, rel=1e-4)
    assert run(net, queue).offers.granted_mw[0] == offer.firm_mw < within


def test_three_parks_together_keep_the_voltage_change():
    net, queue = two_feeders(), pd.DataFrame({"p_mw": 1.2, "bus": [4, 4, 3], "shape": "sun", "element": "sgen"})
    net.bus["max_vm_pu"] = 1.1
    offers, by_hand = run(net, queue, max_vm_change_pu=0.02).offers, ByHand(net, three_steps(net))
    placed = [(own.bus, fed_in(own, size)) for own, size in zip(queue.itertuples(), offers.granted_mw, strict=True)]
    assert by_hand.change([], placed, 1) == pytest.approx(0.02, abs=1e-6)
    assert offers.limit.tolist() == [None, "max_vm_change_pu", "max_vm_change_pu"]
    assert "together" in offers.reason[1]
    assert offers.firm_mw[2] == 0


def test_a_new_load_does_not_hide_the_voltage_change_of_a_plant():
    net = two_feeders()
    queue = pd.DataFrame({"p_mw": [1.0, 9.0], "bus": 4, "shape": ["shift", "sun"], "element": ["load", "sgen"]})
    offers, by_hand = run(net, queue, max_vm_change_pu=0.02).offers, ByHand(net, three_steps(net))
    load, plant = ((4, fed_in(own, size)) for own, size in zip(queue.itertuples(), offers.firm_mw, strict=True))
    assert by_hand.change([load], [load, plant], 1) == pytest.approx(0.02, abs=1e-6)


def test_a_full_voltage_change_on_one_feeder_leaves_room_on_another():
    queue = pd.DataFrame({"p_mw": 1.5, "bus": [4, 4, 5], "shape": "sun"})
    offers = run(two_feeders(), queue, max_vm_change_pu=0.02).offers
    assert offers.firm_mw[1] < 1.5 == offers.firm_mw[2]


def test_what_is_negligible_does_not_add_up():
    net, queue = two_feeders(), pd.DataFrame({"p_mw": [9.0] + [0.05] * 5, "bus": 4, "shape": "sun"})
    result = run(net, queue)
    assert result.offers.firm_mw[1] == 0.05
    assert not result.offers.firm_mw[4:].any()
    assert result.res_bus.vm_pu.max().max() == pytest.approx(1.041, abs=1e-6)
    assert result.violations.limit.tolist() == ["max_vm_pu"]
    assert lo.verify(net, result).ok


def test_a_limit_that_is_broken_already_gets_worse_only_once():
    net, queue = two_feeders(), pd.DataFrame({"p_mw": 9.0, "bus": [7, 7, 7], "shape": "wind"})
    net.sgen["p_mw"] = 4.5
    before = lo.run_pf_series(net, three_steps(net), 1.0).res_bus.vm_pu.clip(lower=1.04)
    with pytest.warns(lo.LinopfWarning, match="negligible lets it get a little worse. bus . has max_vm_pu"):
        result = run(net, queue)
    assert (result.res_bus.vm_pu - before).max().max() == pytest.approx(0.001, abs=1e-6)
    assert lo.verify(net, result).ok
    with pytest.warns(lo.LinopfWarning, match="nothing fits, since a limit is broken"):
        assert not run(net, queue, negligible=None).offers.firm_mw.any()
    load = pd.DataFrame({"p_mw": [1.0], "bus": 7, "element": "load"})
    assert run(net, load, negligible=None, broken_limits="tolerate").offers.firm_mw[0] > 0


def test_a_broken_limit_in_another_island_stops_nothing():
    net = two_feeders()
    source, end = pp.create_buses(net, 2, 20.0, min_vm_pu=0.99, max_vm_pu=1.04)
    pp.create_ext_grid(net, source)
    pp.create_line(net, source, end, 20.0, CABLE, max_loading_percent=100.0)
    pp.create_load(net, end, 5.0)
    with pytest.warns(lo.LinopfWarning, match=f"bus {source}, {end}: nothing fits"):
        offers = run(net, pd.DataFrame({"p_mw": 1.0, "bus": [end, 4]}), negligible=None).offers
    assert offers.firm_mw.tolist() == [0.0, 1.0]


@pytest.mark.quick_every(4)
@pytest.mark.parametrize(("seed", "is_meshed"), list(itertools.product(range(2), (False, True))))
def test_batteries_are_checked_both_ways_and_later_requests_find_them_so(seed, is_meshed):
    net, queue = two_feeders(seed), random_queue(seed, ("storage", "storage", "load", "sgen")).assign(cos_phi=1.0)
    queue["p_mw"] *= [0.3, 1, 1, 1]
    if is_meshed:
        pp.create_line(net, 4, 7, 1.0, CABLE, max_loading_percent=100.0, df=0.2)
    offers, by_hand = run(net, queue, negligible=None).offers, ByHand(net, three_steps(net))

    def holds(sizes):
        rows = list(zip(queue.itertuples(), offers.bus, sizes, strict=False))
        ways = itertools.product(*((1, -1) if own.element == "storage" else (None,) for own, *_ in rows))
        each = (
            [(bus, fed_in(own, size, way)) for (own, bus, size), way in zip(rows, ways, strict=True)] for ways in ways
        )
        return max(by_hand.excess(placed, step) for placed in each for step in range(3)) <= 1e-6

    assert holds(offers.firm_mw)
    for row in np.flatnonzero(offers.firm_mw < offers.p_mw):
        assert not holds([*offers.firm_mw[:row], offers.firm_mw[row] * 1.005 + 0.02])


def test_a_battery_says_which_way_stops_it_and_has_its_range_in_the_profiles():
    net, queue = two_feeders(), pd.DataFrame({"p_mw": [4.0], "bus": 4, "element": "storage"})
    result = run(net, queue, grant="flexible")
    assert "discharges" in result.offers.reason[0]
    assert -result.profiles["storage", "min_p_mw"][0].max() == pytest.approx(result.offers.firm_mw[0], rel=1e-4)
    lo.apply_plan(net, result)
    assert net.storage.loc[0, ["p_mw", "min_p_mw", "max_p_mw"]].tolist() == [0.0, -4.0, 4.0]


def test_an_offer_that_counts_on_a_load_without_a_shape_gets_a_warning():
    queue = pd.DataFrame({"p_mw": [2.0, 9.0], "bus": 4, "element": ["load", "sgen"]})
    with pytest.warns(lo.LinopfWarning, match="row 0: without a shape, a load .* other offers count on that"):
        lo.run_connections(two_feeders(), queue)


@pytest.mark.parametrize("grant", ["firm", "flexible"])
@pytest.mark.quick_every(2)
def test_tap_controllers_act_as_in_a_time_series(grant):
    net, queue = two_feeders(), pd.DataFrame({"p_mw": 7.0, "bus": [4, 7], "shape": ["sun", "wind"]})
    without = run(net, queue).offers.firm_mw[0]
    DiscreteTapControl(net, 0, 0.99, 1.01)
    result = run(net, queue, grant=grant, negligible=None, max_vm_change_pu=0.08)
    options = {"profiles": three_steps(net), "shape": SHAPES["sun"], "run_control": True}
    alone = lo.run_hosting_capacity(net, [4], **options).capacity.p_mw[4]
    assert without < result.offers.firm_mw[0] == pytest.approx(alone, rel=1e-3)
    assert lo.verify(net, result).ok
    lo.apply_plan(net, result)
    assert lo.run_pf_series(net, result.profiles, 1.0).violations.empty


@pytest.mark.slow
def test_a_horizon_in_blocks_gives_the_same_offers(monkeypatch):
    net, queue, rng = two_feeders(), random_queue(1), np.random.default_rng(0)
    net.sgen["p_mw"] = 4.0  # This breaks a limit at some steps.
    profiles = {("load", "scaling"): pd.DataFrame(np.outer(rng.uniform(0.3, 1, 200), np.ones(6)))}
    shapes = pd.DataFrame(rng.uniform(0, 1, (200, 3)), columns=SHAPES.columns)
    options = {"shapes": shapes, "grant": "flexible", "broken_limits": "tolerate", "max_vm_change_pu": 0.04}
    whole = lo.run_connections(net, queue, profiles, **options).offers
    for name in ("BLOCK_VALUES", "SEARCH_BLOCK_VALUES"):
        monkeypatch.setattr(f"pp_linopf.studies.queue.network.{name}", 1)
    pd.testing.assert_frame_equal(lo.run_connections(net, queue, profiles, **options).offers, whole, atol=1e-5)


def test_a_second_request_on_a_full_feeder_leaves_what_is_negligible_to_the_other_feeders():
    queue = pd.DataFrame({"p_mw": [8.0, 1.0, 0.01, 1.0, 2.0], "bus": [4, 3, 3, 5, 1]})
    offers = run(two_feeders(), queue).offers
    assert 0 < offers.firm_mw[0] < 8.0
    assert offers.firm_mw.tolist()[1:] == [0.0, 0.01, 1.0, 2.0]


@pytest.mark.slow
def test_the_offers_hold_when_a_battery_reverses_with_the_tap_where_it_has_left_it():
    net = two_feeders()
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.95, 1.06
    DiscreteTapControl(net, 0, 1.019, 1.04)
    result = run(
        net, pd.DataFrame({"p_mw": [8.0, 9.0], "bus": [2, 4], "element": ["storage", "sgen"]}), negligible=None
    )
    battery, plant = result.offers.granted_mw
    by_hand, positions = ByHand(net, three_steps(net), run_control=True), set()
    for step, sign in itertools.product(range(3), (-1, 1, -1)):
        assert by_hand.excess([(2, [complex(sign * battery)] * 3), (4, [complex(plant)] * 3)], step) < 1e-6
        positions.add(by_hand.net.trafo.tap_pos[0])
    assert battery > 1
    assert positions != {0}


def test_a_battery_of_an_earlier_queue_and_unused_controller_data_are_named():
    net, queue = two_feeders(), pd.DataFrame({"p_mw": [1.0], "bus": 4})
    lo.apply_plan(net, lo.run_connections(net, queue.assign(element="storage")))
    with pytest.warns(lo.LinopfWarning, match="storage 0: it stands idle"):
        lo.run_connections(net, queue)
    ConstControl(net := two_feeders(), "load", "p_mw", 0, "farm", DFData(pd.DataFrame({"farm": [0.1, 3.0]})))
    with pytest.warns(lo.LinopfWarning, match="its data_source is not among the profiles"):
        lo.run_connections(net, queue)
