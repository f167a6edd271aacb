"""Power flows over time and hosting capacity in three phases, against runpp_3ph."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy.optimize import brentq

import pp_linopf as lo
from benchmarks import cases
from tests.combinations.nets import as_it_stands
from tests.helpers import slow_but
from tests.studies.test_three_phase import VM, small

NETS = {"Dyn": small, "YNyn": lambda: small("YNyn"), "Yzn": lambda: small("Yzn"), "European": cases.european}


def random_minutes(net, steps=600):
    factors = np.random.default_rng(0).gamma(4.0, 0.2, (steps, len(net.asymmetric_load)))
    return {("asymmetric_load", "scaling"): pd.DataFrame(factors, columns=net.asymmetric_load.index)}


@pytest.mark.parametrize(("name",), slow_but(["Dyn"], NETS))
def test_each_step_is_the_power_flow_of_that_moment(name):
    net = NETS[name]()
    result = lo.run_pf_series_3ph(net, profiles := random_minutes(net), 1 / 60)
    assert result.iterations == 1
    for step in (0, 599):
        moment = lo.run_pf_3ph(twin := as_it_stands(net, profiles, step), "successive")
        assert result.keys() == moment.keys()
        for key in moment.keys():  # noqa: SIM118
            tolerance = 1e-7 if key[1].startswith("vm_") else 1e-4
            np.testing.assert_allclose(result[key].loc[step], moment[key].iloc[0], atol=tolerance, err_msg=str(key))
        pp.runpp_3ph(twin)
        for column in VM:
            np.testing.assert_allclose(result["res_bus_3ph", column].loc[step], twin.res_bus_3ph[column], atol=5e-5)


def test_violations_count_each_phase_and_the_unbalance():
    net = small()
    net.bus[["min_vm_pu", "max_unbalance_percent"]], net.line["max_loading_percent"] = (0.96, 0.8), 50.0
    result = lo.run_pf_series_3ph(net, random_minutes(net), 0.5)
    rows = result.violations.set_index(["limit", "index"])
    lowest = pd.concat([result["res_bus_3ph", column][3] for column in VM], axis=1).min(axis=1)
    for row, excess in (
        (rows.loc["min_vm_pu", 3], 0.96 - lowest),
        (rows.loc["max_unbalance_percent", 3], result.res_bus_3ph.unbalance_percent[3] - 0.8),
        (rows.loc["max_loading_percent", 0], result.res_line_3ph.loading_percent[0] - 50.0),
    ):
        assert abs(row.value - row.bound) == pytest.approx(excess.max())
        assert row.step == excess.idxmax() and row.hours == (excess > 0).sum() / 2
    assert result.extremes.max_unbalance_percent.max() == result.res_bus_3ph.unbalance_percent.max().max()


def limited(net, unbalance=2.0):
    net.bus[["min_vm_pu", "max_vm_pu", "max_unbalance_percent"]] = 0.9, 1.1, unbalance
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    return net


def excesses(net):
    buses, vm = net.res_bus_3ph, net.res_bus_3ph[VM].to_numpy()
    return {
        "min_vm_pu": (0.9 - vm).max(),
        "max_vm_pu": (vm - 1.1).max(),
        "max_unbalance_percent": (buses.unbalance_percent - net.bus.max_unbalance_percent).max() / 100,
        "max_loading_percent": max(net[f"res_{own}_3ph"].loading_percent.max() for own in ("line", "trafo")) / 100 - 1,
    }


def with_unit(net, bus, phase, kind, p_mw):
    twin, create = copy.deepcopy(net), pp.create_asymmetric_sgen if kind == "generation" else pp.create_asymmetric_load
    create(twin, bus, **{f"p_{own}_mw": p_mw / len(phase) for own in phase})
    pp.runpp_3ph(twin)
    return twin


def bisected(excess, near):
    return brentq(excess, 0.7 * near, 1.3 * near, rtol=1e-4)


@pytest.mark.quick_every(8)
@pytest.mark.parametrize("unbalance", [1.2, 10.0])
@pytest.mark.parametrize("kind", ["generation", "load"])
@pytest.mark.parametrize("phase", ["a", "b", "c", "abc"])
def test_capacity_is_that_of_bisection(phase, kind, unbalance):
    net = limited(small(), unbalance)
    result = lo.run_hosting_capacity(net, [1, 3], kind, phase=phase)
    for bus, row in result.capacity.iterrows():
        expected = bisected(
            lambda p_mw, bus=bus: max(excesses(with_unit(net, bus, phase, kind, p_mw)).values()), row.p_mw
        )
        assert row.p_mw == pytest.approx(expected, rel=0.005)
        reached = excesses(with_unit(net, bus, phase, kind, row.p_mw))
        assert row.limit == max(reached, key=reached.get)
    assert lo.verify(net, result).ok


@pytest.mark.slow
def test_capacity_on_the_european_feeder():
    net = limited(cases.european(), 1.5)
    for bus, p_mw in lo.run_hosting_capacity(net, [34, 562, 899], phase="b").capacity.p_mw.items():
        expected = bisected(
            lambda own, bus=bus: max(excesses(with_unit(net, bus, "b", "generation", own)).values()), p_mw
        )
        assert p_mw == pytest.approx(expected, rel=0.005)


@pytest.mark.slow
def test_capacity_over_time_is_the_least_of_its_steps():
    net = limited(small())
    profiles = random_minutes(net, 12)
    row = lo.run_hosting_capacity(net, [3], phase="b", profiles=profiles, step_h=1.0).capacity.loc[3]
    each = [lo.run_hosting_capacity(as_it_stands(net, profiles, step), [3], phase="b").objective for step in range(12)]
    assert row.p_mw == pytest.approx(min(each), rel=1e-4) and row.step == np.argmin(each)


@pytest.mark.slow
def test_the_voltage_change_counts_in_each_phase():
    net = limited(small(), 10.0)
    p_mw = lo.run_hosting_capacity(net, [3], phase="a", max_vm_change_pu=0.02).objective
    before, after = (with_unit(net, 3, "a", "generation", own).res_bus_3ph[VM] for own in (0.0, p_mw))
    assert (after - before).abs().max().max() == pytest.approx(0.02, rel=0.005)


@pytest.mark.slow
def test_a_negligible_unbalance_is_allowed_beyond_a_broken_limit():
    net = limited(small(), 0.1)
    allowed = {"negligible": {"unbalance_percent": 0.2}, "broken_limits": "tolerate"}
    p_mw = lo.run_hosting_capacity(net, [3], "load", phase="a", **allowed).objective
    before, after = (with_unit(net, 3, "a", "load", own).res_bus_3ph.unbalance_percent for own in (0.0, p_mw))
    assert (after - before).max() == pytest.approx(0.2, rel=0.01)


@pytest.mark.slow
def test_what_is_controllable_makes_room():
    net = limited(small(), 10.0)
    net.bus["max_vm_pu"] = 1.04
    fixed = lo.run_hosting_capacity(net, [3], phase="b").objective
    net.sgen = net.sgen.assign(controllable=True, min_p_mw=0.0, max_p_mw=0.01, min_q_mvar=-0.02, max_q_mvar=0.02)
    result = lo.run_hosting_capacity(net, [3], phase="b")
    assert result.objective > 1.05 * fixed and lo.verify(net, result).ok


def test_a_wrong_phase_and_missing_zero_sequence_data_are_named():
    with pytest.raises(lo.InvalidInput, match="phase"):
        lo.run_hosting_capacity(limited(small()), phase="d")
    with pytest.raises(lo.InvalidInput, match="r0_ohm_per_km"):
        lo.run_hosting_capacity(cases.get("case33bw"), phase="a")
