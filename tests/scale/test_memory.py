"""What a large study holds at its peak, and the refusal of what cannot fit."""

import pickle
import tracemalloc

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_linopf as lo
from pp_linopf import memory
from tests.helpers import built_once, empty_net, solved


@built_once
def tree(buses):
    """A radial grid whose buses each hang on one of the twenty before, with 4 MW of households in all."""
    net, rng = empty_net(), np.random.default_rng(0)
    pp.create_buses(net, buses, 20.0, min_vm_pu=0.9, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0)
    ends = np.arange(1, buses)
    starts = np.maximum(ends - rng.integers(1, 20, buses - 1), 0)
    pp.create_lines_from_parameters(net, starts, ends, 50 / buses, 0.3, 0.2, 10.0, 0.3, max_loading_percent=100.0)
    pp.create_loads(net, ends, 4 / buses, 1 / buses)
    net.load["profile"] = "household"
    return net


def days(net, count):
    return lo.profiles_from_shapes(net, pd.DataFrame({"household": 0.7 + 0.3 * np.sin(np.arange(96 * count) / 15.3)}))


def peak_mb(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


@pytest.mark.slow
@pytest.mark.parametrize("study", [lo.run_pf_series, lo.run_multiperiod])
def test_ten_times_the_steps_take_the_same_memory(study):
    net = tree(1000)
    study(net, days(net, 1), 0.25, keep=[])
    short, long = (peak_mb(lambda own=days(net, count): study(net, own, 0.25, keep=[]).summary()) for count in (9, 90))  # noqa: B008
    assert long < 1.3 * short


@pytest.mark.slow
@pytest.mark.parametrize("study", [lo.run_hosting_capacity, lambda net: lo.run_contingencies(net, restore=False)])
def test_a_point_for_each_bus_or_branch_does_not_take_the_square_of_the_memory(study):
    study(tree(600))
    small, large = (peak_mb(lambda net=tree(buses): study(net).summary()) for buses in (600, 2400))  # noqa: B008
    assert large < 6 * small


@pytest.mark.slow
def test_cars_take_memory_by_the_charger():
    steps = pd.date_range("2026-01-01", periods=35040, freq="15min")
    stays = pd.DataFrame([(car % 32, day) for car in range(40) for day in steps[:-96:96]], columns=["load", "arrival"])
    stays["arrival"] += pd.Timedelta("18h")
    stays = stays.assign(departure=stays.arrival + pd.Timedelta("13h"), e_mwh=0.009, max_p_mw=0.011)
    net, profiles, results = lo.networks.case33bw(), {("load", "scaling"): pd.DataFrame({0: 1.0}, steps)}, []
    assert peak_mb(lambda: results.append(lo.run_pf_series(net, profiles, charging=stays))) < 500
    assert results[0].summary()["charging_mwh"] == pytest.approx(stays.e_mwh.sum())
    first = results[0].charging_mw[0]
    assert first.sum() / 4 == pytest.approx(0.009) and first[stays.arrival[0]] == pytest.approx(0.011)


@pytest.mark.parametrize(
    ("study", "cure"),
    [
        (lambda net, year: lo.run_pf_series(net, year, 0.25), r"keep=\[\]"),
        (lambda net, year: lo.run_multiperiod(net, year, 0.25), r"keep=\[\]"),
        (lambda net, year: lo.run_curtailment(net, year, step_h=0.25), r"keep=\[\]"),
        (lambda net, year: lo.run_reconfiguration(net, profiles=year, step_h=0.25), "critical_steps"),
        (lambda net, year: year["load", "p_mw"].to_frame(), "iloc"),
    ],
)
def test_what_cannot_fit_is_refused_before_its_memory_is_taken(study, cure, monkeypatch):
    monkeypatch.setattr(memory, "bytes_left", lambda: 2e8)
    year = days(net := tree(1000), 365)

    def refused():
        with pytest.raises(lo.InvalidInput, match=cure):
            study(net, year)

    assert peak_mb(refused) < 50


@pytest.mark.slow
def test_too_many_kept_columns_are_refused_after_the_first_block(monkeypatch):
    monkeypatch.setattr(memory, "bytes_left", lambda: 2e8)
    with pytest.raises(lo.InvalidInput, match="Keep fewer"):
        lo.run_pf_series(tree(1000), days(tree(1000), 365), 0.25, keep=["res_bus"])


@pytest.mark.parametrize("buses", [40, pytest.param(700, marks=pytest.mark.slow)])
def test_points_that_are_computed_on_demand_are_those_of_runpp_and_can_be_stored(buses, tmp_path):
    net = tree(buses)
    result = lo.run_hosting_capacity(net)
    net.load["p_mw"] *= 2  # The result must not see what happens to the net afterwards.
    vm = result.res_bus.vm_pu
    for bus in (5, buses - 1):
        by_hand = tree(buses)
        pp.create_sgen(by_hand, bus, result.capacity.p_mw[bus])
        pp.runpp(by_hand)
        np.testing.assert_allclose(vm.loc[bus], by_hand.res_bus.vm_pu, atol=1e-7)
        np.testing.assert_allclose(solved(tree(buses), result, bus).res_bus, by_hand.res_bus, atol=1e-6)
    assert result.extremes.max_vm_pu.max() == vm.max().max()
    few = lo.run_hosting_capacity(tree(buses), [5, 9, 11])
    few.save(tmp_path / "capacity.zip")
    for stored in (lo.load_result(tmp_path / "capacity.zip"), pickle.loads(pickle.dumps(few))):
        np.testing.assert_allclose(stored.res_bus.vm_pu, vm.loc[[5, 9, 11]], atol=1e-6)
        assert lo.verify(tree(buses), stored).ok
