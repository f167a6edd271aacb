"""The short circuit checks, against `calc_sc` on the built net."""

import copy

import pandapower as pp
import pandas as pd
import pytest
from pandapower.shortcircuit import calc_sc

import pp_linopf as lo
from tests.helpers import assert_unchanged, fails, flexible
from tests.queue.nets import catalogue, two_feeders

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


def fault_levels(net, case="max"):
    calc_sc(net := copy.deepcopy(net), case=case)
    return net.res_bus_sc


def with_switchgear(net, room_ka=0.06, buses=(1, 3)):
    net.bus["max_ikss_ka"] = (fault_levels(net).ikss_ka + room_ka)[list(buses)]
    return net


def highest_share(net):
    return (fault_levels(net).ikss_ka / net.bus.max_ikss_ka).max()


@pytest.mark.quick_every(3)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cos_phi": -0.9, "fault_current_pu": 2.0},
        {"shape": [1.0, 0.5], "step_h": 1.0, "max_curtailment": 0.1},
        {"model": "socp"},
    ],
)
def test_the_capacity_brings_the_switchgear_to_its_fault_level(options):
    net = with_switchgear(two_feeders())
    before = copy.deepcopy(net)
    result = lo.run_hosting_capacity(net, [2, 5], **options)
    assert_unchanged(net, before)
    assert result.capacity.limit.tolist() == ["max_ikss_ka"] * 2
    for bus in (2, 5):
        lo.apply_setpoints(built := copy.deepcopy(net), result, bus)
        assert highest_share(built) == pytest.approx(1.0, abs=1e-6)


def test_plants_that_are_built_together_share_the_fault_level():
    net = with_switchgear(two_feeders())
    with pytest.warns(lo.LinopfWarning, match="cut by the same share"):
        result = lo.run_hosting_capacity(net, [2, 5], simultaneous=True)
    lo.apply_setpoints(net, result)
    assert highest_share(net) == pytest.approx(1.0, abs=1e-5)


@pytest.mark.parametrize("is_controllable", [False, True])
def test_the_ratio_is_taken_at_the_lowest_short_circuit_power(is_controllable):
    net = two_feeders()
    power_mva = fault_levels(net, "min").skss_mw[[2, 4]]
    if is_controllable:
        pp.create_sgen(net, 3, 0.0, **flexible(max_p_mw=0.0, min_q_mvar=-1.0))
    capacity = lo.run_hosting_capacity(net, [2, 4], min_short_circuit_ratio=50).capacity
    assert capacity.p_mw.tolist() == pytest.approx(power_mva / 50, rel=1e-4)
    assert set(capacity.limit) == {"min_short_circuit_ratio"}


def test_without_the_weakest_infeed_the_ratio_takes_the_strongest_and_says_so():
    net = two_feeders()
    net.ext_grid = net.ext_grid.drop(columns=["s_sc_min_mva", "rx_min"])
    with pytest.warns(lo.LinopfWarning, match="highest short circuit power"):
        size = lo.run_hosting_capacity(net, [4], min_short_circuit_ratio=50).capacity.p_mw[4]
    net.sgen["in_service"] = False
    assert size == pytest.approx(fault_levels(net).skss_mw[4] / 50)


def test_all_that_calc_sc_lacks_is_named_at_once():
    net = with_switchgear(two_feeders())
    net.ext_grid, net.sgen = net.ext_grid.drop(columns="rx_max"), net.sgen.drop(columns="k")
    pp.create_gen(net, 1, 1.0, 1.02, controllable=False)
    error = fails(net, lo.InvalidInput, "ext_grid 0: rx_max is missing", lo.run_hosting_capacity, buses=[4])
    assert all(text in str(error) for text in ("sgen 0: k is missing", "gen 0: xdss_pu is missing"))
    assert lo.run_hosting_capacity(net, [4], "load").capacity.p_mw[4] > 0  # A load feeds no fault.


def test_a_fault_level_that_is_exceeded_already_allows_no_plant():
    net = with_switchgear(two_feeders(), room_ka=-0.1)
    with pytest.warns(lo.LinopfWarning, match="bus 1, 3: the fault level is above max_ikss_ka already"):
        assert lo.run_hosting_capacity(net, [4]).capacity.p_mw[4] == pytest.approx(0.0, abs=1e-6)


def test_the_state_with_the_highest_fault_level_decides():
    net = two_feeders()
    second = pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", max_loading_percent=100.0)
    both = lo.run_hosting_capacity(net := with_switchgear(net), [2]).capacity.p_mw[2]
    net.trafo.loc[second, "in_service"] = False
    profiles = {("trafo", "in_service"): pd.DataFrame({second: [False, True]})}
    assert lo.run_hosting_capacity(net, [2], profiles=profiles).capacity.p_mw[2] == pytest.approx(both)


def test_a_queue_fills_the_fault_level_and_counts_its_batteries():
    net = with_switchgear(two_feeders())
    queue = pd.DataFrame(
        {"p_mw": [0.5, 0.5, 3.0, 1.0], "bus": [2, 5, 2, 6], "element": ["sgen", "storage", "sgen", "load"]}
    )
    with pytest.warns(lo.LinopfWarning, match="row 2: the catalogue gives no firm connection"):
        result = lo.run_connections(net, queue, grant="flexible", catalogue=catalogue())
    assert result.offers.limit.tolist() == [None, None, "max_ikss_ka", None]
    lo.apply_plan(net, result)
    pp.create_sgen(net, 5, 0.0, sn_mva=net.storage.sn_mva[0], k=net.storage.k[0])
    assert highest_share(net) == pytest.approx(1.0, abs=1e-6)


def test_new_plants_at_one_bus_share_its_short_circuit_power():
    net = two_feeders()
    offers = lo.run_connections(net, pd.DataFrame({"p_mw": 1.0, "bus": [4, 4]}), min_short_circuit_ratio=50).offers
    assert offers.firm_mw.sum() == pytest.approx(fault_levels(net, "min").skss_mw[4] / 50)


def test_a_plan_says_that_it_does_not_check_the_fault_level():
    with pytest.warns(lo.LinopfWarning, match="not held to bus.max_ikss_ka"):
        lo.run_reinforcement(with_switchgear(two_feeders()), catalogue())


def test_a_plan_for_a_load_is_dropped_if_its_cable_lifts_the_fault_level_too_far():
    net, queue = with_switchgear(two_feeders(), buses=[4]), pd.DataFrame({"p_mw": [6.0], "bus": 4, "element": "load"})
    with pytest.warns(lo.LinopfWarning, match="the catalogue gives no firm connection in full"):
        result = lo.run_connections(net, queue, catalogue=catalogue(), grant="reinforced")
    assert "would break the max_ikss_ka of bus 4" in result.offers.reason[0]
    lo.apply_plan(net, result)
    assert highest_share(net) <= 1


def test_no_share_is_given_for_a_size_that_the_switchgear_forbids():
    offer = lo.run_connections(with_switchgear(two_feeders()), pd.DataFrame({"p_mw": [5.0], "bus": 1})).offers.loc[0]
    assert offer.limit == "max_ikss_ka"
    assert pd.isna(offer.curtailed_share)
    assert "however it is curtailed" in offer.reason


def test_a_plant_and_a_load_at_one_bus_do_not_add_up_against_a_battery():
    net = two_feeders()
    most_mw = fault_levels(net, "min").skss_mw[1] / 50
    queue = pd.DataFrame({"p_mw": [1.0, 0.5, 9.0], "bus": 1, "element": ["sgen", "load", "storage"]})
    assert lo.run_connections(net, queue, min_short_circuit_ratio=50).offers.firm_mw[2] == pytest.approx(most_mw - 1)


def test_a_bus_that_gets_nothing_beside_others_names_the_switchgear():
    net = with_switchgear(two_feeders(), buses=[1])
    with pytest.warns(lo.LinopfWarning, match="cut by the same share"):
        assert set(lo.run_hosting_capacity(net, [1, 4], simultaneous=True).capacity.limit) == {"max_ikss_ka"}
