"""Capacities and offers under N-1, against every restoration that there is."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_linopf as lo
from tests.helpers import CABLE, fails, flexible
from tests.outages.enumeration import best_restoration, ring_net
from tests.queue.nets import two_feeders

pytestmark = pytest.mark.filterwarnings("ignore:.*not secure even today")


def roomy_ring(seed):
    net = ring_net(seed, buses=7, ties=2)
    net.line["max_i_ka"] = np.random.default_rng(seed).uniform(0.13, 0.25, len(net.line))
    net.bus["min_vm_pu"], net.load["priority"] = 0.92, 1.0
    return net


def tied_feeders():
    net = two_feeders()
    net.bus["min_vm_pu"] = 0.93
    pp.create_line(net, 4, 7, 2.0, CABLE, in_service=False, max_loading_percent=100.0)
    return net


def with_unit(net, kind, bus, p_mw):
    net = copy.deepcopy(net)
    pp.create_load(net, bus, p_mw, priority=1.0) if kind == "load" else pp.create_sgen(net, bus, p_mw)
    return net


def stays_secure(before, after, **options):
    secure = lo.run_contingencies(before, **options).cases.secure
    return lo.run_contingencies(after, **options).cases.secure[secure].all()


@pytest.mark.quick_every(24)
@pytest.mark.filterwarnings("ignore:.*(barely moves|breaks its limits even without)")
@pytest.mark.parametrize("kind", ["load", "generation"])
@pytest.mark.parametrize("seed", range(12))
def test_firm_capacity_is_within_half_a_percent_of_enumerated_restorations(seed, kind):
    net = roomy_ring(seed)
    buses = net.load.bus.to_numpy()[-3:]
    result = lo.run_hosting_capacity(net, buses, kind, n_minus_1=True)
    intact = lo.run_hosting_capacity(net, buses, kind).capacity.p_mw
    assert lo.verify(net, result).ok
    for bus, row in result.capacity.iterrows():
        assert stays_secure(net, with_unit(net, kind, bus, row.p_mw))
        if row.outage is None:
            assert row.p_mw == pytest.approx(intact[bus])
            continue
        fault = {row.outage[0]: [row.outage[1]]}
        assert best_restoration(with_unit(net, kind, bus, row.p_mw), fault)[0] == pytest.approx(0.0, abs=1e-9)
        assert best_restoration(with_unit(net, kind, bus, row.p_mw * 1.005 + 1e-3), fault)[0] > 0


@pytest.mark.slow
def test_over_steps_it_is_the_least_of_each_step_with_its_own_switching():
    net, demand, shape = tied_feeders(), [0.4, 1.1, 0.9], [1.0, 0.3, 0.8]
    profiles = {("load", "scaling"): pd.DataFrame(dict.fromkeys(net.load.index, demand), list("abc"))}
    row = lo.run_hosting_capacity(net, [3], "load", profiles=profiles, shape=shape, n_minus_1=True).capacity.loc[3]
    each = []
    for scaling, share in zip(demand, shape, strict=True):
        net.load["scaling"] = scaling
        each.append(lo.run_hosting_capacity(net, [3], "load", n_minus_1=True).capacity.p_mw[3] / share)
    assert row.p_mw == pytest.approx(min(each), rel=1e-3)
    assert (row.step, row.limit, row.outage) == ("abc"[np.argmin(each)], "min_vm_pu", ("line", 0))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["load", "generation"])
def test_the_load_cases_of_a_long_horizon_hide_no_step(kind):
    net, rng, table = tied_feeders(), np.random.default_rng(0), "load" if kind == "load" else "sgen"
    profiles = {("load", "scaling"): pd.DataFrame(rng.uniform(0.2, 1.0, (4000, 1)) * rng.uniform(0.7, 1.1, (4000, 6)))}
    shape = rng.uniform(0, 1, 4000) ** 3
    size = lo.run_hosting_capacity(net, [3], kind, profiles=profiles, shape=shape, n_minus_1=True).capacity.p_mw[3]
    built, lines = with_unit(net, kind, 3, 1.0), {"line": range(6)}
    for factor in (1.0, 1.005):
        added = {(table, "p_mw"): pd.DataFrame({built[table].index[-1]: factor * size * shape})}
        cases = lo.run_contingencies(built, lines, profiles=profiles | added, exhaustive=True).cases
        assert cases.secure.all() == (factor == 1.0)


@pytest.mark.slow
def test_what_is_controllable_helps_after_a_fault():
    net = tied_feeders()
    plain = lo.run_hosting_capacity(net, [3], "load", n_minus_1=True).capacity.p_mw[3]
    pp.create_sgen(net, 4, 0.0, firm=True, **flexible(max_p_mw=1.0))
    helped = lo.run_hosting_capacity(net, [3], "load", n_minus_1=True).capacity.p_mw[3]
    assert helped > plain + 0.5
    assert stays_secure(net, with_unit(net, "load", 3, helped))
    assert not stays_secure(net, with_unit(net, "load", 3, helped * 1.005))


@pytest.mark.slow
def test_fewer_operations_allow_no_more():
    net = roomy_ring(4)
    sizes = [
        lo.run_hosting_capacity(net, [6], "load", n_minus_1=True, max_switching=most).capacity.p_mw[6]
        for most in (1, 9)
    ]
    assert sizes[0] <= sizes[1]
    assert stays_secure(net, with_unit(net, "load", 6, sizes[0]), max_switching=1)


@pytest.mark.slow
def test_a_load_on_an_empty_spur_is_never_firm():
    net = tied_feeders()
    end = pp.create_bus(net, 20.0, min_vm_pu=0.93, max_vm_pu=1.04)
    spur = pp.create_line(net, 2, end, 1.0, CABLE, max_loading_percent=100.0)
    row = lo.run_hosting_capacity(net, [end], "load", n_minus_1=True).capacity.loc[end]
    assert (row.p_mw, row.limit, row.outage) == (0.0, "n_minus_1", ("line", spur))
    assert lo.run_hosting_capacity(net, [end], n_minus_1=True).capacity.p_mw[end] > 0


@pytest.mark.filterwarnings("error:.*not secure even today")
def test_cases_that_are_not_secure_today_are_named():
    with pytest.warns(lo.LinopfWarning, match="^trafo 0: not secure even today"):
        lo.run_hosting_capacity(tied_feeders(), [3], "load", n_minus_1=True)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"simultaneous": True}, "simultaneous"),
        ({"max_curtailment": 0.03}, "max_curtailment"),
        ({"model": "lindistflow"}, "lindistflow"),
        ({"n_minus_1": False, "max_switching": 2}, "max_switching"),
        ({"n_minus_1": "yes"}, "True or False"),
    ],
)
def test_what_does_not_combine_is_named(options, named):
    fails(tied_feeders(), lo.InvalidInput, named, lo.run_hosting_capacity, **{"n_minus_1": True} | options)


@pytest.mark.filterwarnings("ignore:.*other offers count on that")
def test_a_queue_leaves_every_secure_case_secure():
    net = tied_feeders()
    queue = pd.DataFrame(
        {"p_mw": [0.5, 8.0, 6.0, 1.0], "bus": [3, [2, 6], 4, 5], "element": ["load", "load", "sgen", "storage"]}
    )
    result = lo.run_connections(net, queue, n_minus_1=True, negligible=None)
    first = lo.run_hosting_capacity(with_unit(net, "load", 3, 0.5), [2, 6], "load", n_minus_1=True).capacity
    assert result.offers.firm_mw[1] == pytest.approx(first.p_mw.max(), rel=2e-3)
    assert result.offers.outage[1] == first.outage[first.p_mw.idxmax()]
    lo.apply_plan(built := copy.deepcopy(net), result)
    for way in ("min_p_mw", "max_p_mw"):
        built.storage["p_mw"] = built.storage.get(way)
        assert stays_secure(net, built)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_on_a_large_net_the_outage_study_finds_the_switching_that_the_capacity_counts_on():
    import pandapower.networks as pn

    net = pn.mv_oberrhein()
    net.load["scaling"], net.load["controllable"], net.sgen["controllable"] = 0.4, False, False
    lo.add_limits(net, (0.92, 1.08))
    capacity = lo.run_hosting_capacity(net, net.load.bus[::40], "load", n_minus_1=True).capacity
    for bus, row in capacity.iterrows():
        case = {row.outage[0]: [row.outage[1]]}
        assert lo.run_contingencies(with_unit(net, "load", bus, row.p_mw), case).cases.secure.all()
        assert not lo.run_contingencies(with_unit(net, "load", bus, 1.1 * row.p_mw + 0.01), case).cases.secure.any()
