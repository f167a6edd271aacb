"""run_opf with the default model: reference costs, prices, objectives and costs."""

import copy

import numpy as np
import pandapower as pp
import pytest
from scipy.optimize import minimize_scalar

import pp_linopf as lo
from benchmarks import cases
from tests.helpers import (
    IDLE_TAPS,
    assert_exact,
    assert_same_results,
    assert_unchanged,
    flexible,
    losses,
    slow_but,
    solved,
    two_bus,
)

# runopp's costs. On the HV net its dispatch breaks a voltage limit under runpp, so the figure is one that holds.
COSTS = [-11.265, -335.627, -310.896, -701.472, 1654.489, 2159.117, -566.227, 19.599, -405.836, 1481.110, -43847.474]


@pytest.mark.parametrize(
    ("name", "cost"),
    slow_but([name for name in cases.OPF_SET if not name.startswith("1-")], zip(cases.OPF_SET, COSTS, strict=True)),
)
@pytest.mark.quick_every(3)
@IDLE_TAPS
def test_reference_nets_solve_as_they_come(name, cost):
    net = cases.OPF_SET[name]()
    before = copy.deepcopy(net)
    result = lo.run_opf(net)
    assert net.OPF_converged
    assert net.res_cost == result.objective == pytest.approx(cost, rel=1e-4)
    assert_exact(net)
    assert_unchanged(net, before, results=False)
    assert_same_results(net, solved(net), 1e-5)


@pytest.mark.parametrize("name", ["case9", "case14", "case30", "case39", "case118"])
@pytest.mark.slow
def test_transmission_cases_cost_what_runopp_says(name):
    net, peer = cases.get(name), cases.get(name)
    pp.runopp(peer, init="pf")
    assert lo.run_opf(net).objective == pytest.approx(peer.res_cost, rel=5e-4)
    assert_exact(net)


@pytest.mark.parametrize("model", ["successive", "lindistflow"])
@pytest.mark.parametrize("name", ["33", "33 congested", "33 meshed", "533 congested", "CIGRE MV"])
@pytest.mark.slow
def test_prices_are_the_derivative_of_the_cost(name, model):
    net = cases.OPF_SET[name]()
    lo.run_opf(net, model)
    prices = net.res_bus.copy()
    probe = pp.create_load(net, net.bus.index[0], 0.0)
    for bus in net.bus.index[[3, len(net.bus) // 2, -1]]:
        for column, price in (("p_mw", "lam_p"), ("q_mvar", "lam_q")):
            costs = []
            for change in (1e-3, -1e-3):
                net.load.loc[probe, ["bus", "p_mw", "q_mvar"]] = bus, 0.0, 0.0
                net.load.loc[probe, column] = change
                costs.append(lo.run_opf(net, model).objective)
            assert prices.at[bus, price] == pytest.approx((costs[0] - costs[1]) / 2e-3, rel=5e-3, abs=5e-3)


@pytest.mark.parametrize(
    "objective",
    ["losses", "voltage_deviation", {"losses": 30, "voltage_deviation": 2}, {"losses": 5, "curtailment": 0.2}],
)
@pytest.mark.quick_every(3)
def test_objectives_agree_with_a_search_over_runpp(objective):
    net = cases.get("case33bw")
    pp.create_sgen(net, 14, 0.0, **flexible(max_p_mw=4.0))
    weights = {objective: 1.0} if isinstance(objective, str) else objective

    def value(p_mw):
        net.sgen["p_mw"] = p_mw
        pp.runpp(net)
        terms = {
            "losses": losses(net),
            "voltage_deviation": ((net.res_bus.vm_pu - 1) ** 2).sum(),
            "curtailment": 4 - p_mw,
        }
        return sum(weight * terms[name] for name, weight in weights.items())

    best = minimize_scalar(value, bounds=(0, 4), options={"xatol": 1e-3})
    net.sgen["p_mw"] = 0.0
    assert lo.run_opf(net, objective=objective).objective == pytest.approx(best.fun, rel=1e-5)
    assert net.res_sgen.p_mw[0] == pytest.approx(best.x, abs=3e-3)


def test_least_curtailment_rewards_losses_and_still_holds():
    net = cases.OPF_SET["33 congested"]()
    lo.run_opf(net)
    by_cost = 12 - net.res_sgen.p_mw.sum()
    assert 0 < lo.run_opf(net, objective="curtailment").objective <= by_cost + 1e-6
    assert net.res_cost == pytest.approx(12 - net.res_sgen.p_mw.sum())
    assert_exact(net)


@pytest.mark.parametrize("model", ["successive", "lindistflow"])
class TestCosts:
    """On a line so short that the price is 50 EUR/MW everywhere."""

    @pytest.fixture
    def net(self):
        return two_bus(length_km=1e-4)

    def test_load_with_quadratic_cost(self, net, model):
        load = pp.create_load(net, 1, 0.0, **flexible(max_p_mw=5.0))
        pp.create_poly_cost(net, load, "load", -90.0, cp0_eur=7.0, cp2_eur_per_mw2=10.0)
        assert lo.run_opf(net, model).objective == pytest.approx(50 * 3 + 7 - 180 + 40, abs=1e-3)
        assert net.res_load.p_mw[load] == pytest.approx(2.0, abs=1e-4)

    def test_load_with_several_segments(self, net, model):
        load = pp.create_load(net, 1, 0.0, **flexible(max_p_mw=4.0))
        pp.create_pwl_cost(net, load, "load", [[0, 1, -100], [1, 2.5, -60], [2.5, 4, -20]])
        assert lo.run_opf(net, model).objective == pytest.approx(50 * 3.5 - 100 - 90, abs=1e-3)
        assert net.res_load.p_mw[load] == pytest.approx(2.5, abs=1e-5)

    def test_first_segment_passes_through_the_origin(self, net, model):
        net.poly_cost = net.poly_cost.iloc[:0]
        pp.create_pwl_cost(net, 0, "ext_grid", [[-5, 0.5, 20], [0.5, 5, 80]])
        assert lo.run_opf(net, model).objective == pytest.approx(10 + 40, abs=1e-3)

    def test_cost_row_on_a_fixed_sgen_is_a_constant(self, net, model):
        pp.create_poly_cost(net, pp.create_sgen(net, 1, 0.25), "sgen", 1000.0)
        pp.create_poly_cost(net, pp.create_sgen(net, 1, 0.0, **flexible(max_p_mw=0.5)), "sgen", 10.0)
        pp.create_poly_cost(net, pp.create_sgen(net, 1, 1.0, in_service=False), "sgen", 5.0, cp0_eur=99.0)
        assert lo.run_opf(net, model).objective == pytest.approx(250 + 5 + 12.5, abs=1e-3)

    def test_scaling_applies_to_fixed_elements_only(self, net, model):
        net.load["scaling"] = 0.5
        pp.create_sgen(net, 1, 1.0, scaling=0.1, **flexible(max_p_mw=2.0))
        lo.run_opf(net, model)
        assert [net.res_load.p_mw[0], net.res_sgen.p_mw[0]] == pytest.approx([0.5, 2.0], abs=1e-6)
        assert solved(net).res_ext_grid.p_mw[0] == pytest.approx(-1.5, abs=1e-5)

    def test_reactive_cost(self, net, model):
        net.poly_cost["cq2_eur_per_mvar2"] = 30.0
        unit = pp.create_sgen(net, 1, 0.0, **flexible(max_p_mw=0.0, max_q_mvar=1.0))
        pp.create_poly_cost(net, unit, "sgen", 0.0, cq2_eur_per_mvar2=10.0)
        lo.run_opf(net, model)
        assert net.res_sgen.q_mvar[unit] == pytest.approx(0.25 * 0.75, abs=1e-4)

    def test_storage_is_bounded_by_power_only(self, net, model):
        pp.create_storage(net, 1, 0.0, max_e_mwh=0.01, soc_percent=0.0, **flexible(min_p_mw=-0.4, max_p_mw=0.4))
        lo.run_opf(net, model)
        assert net.res_storage.p_mw[0] == pytest.approx(-0.4, abs=1e-6)

    def test_shedding_keeps_the_power_factor(self, net, model):
        net.ext_grid["max_p_mw"] = 0.6
        net.load["shedding_cost_eur_per_mw"] = 3000.0
        assert lo.run_opf(net, model).objective == pytest.approx(30 + 1200, abs=1e-2)
        assert net.res_load.iloc[0].tolist() == pytest.approx([0.6, 0.15], abs=1e-5)
        assert net.res_bus.lam_p[1] == pytest.approx(3000, rel=1e-4)
        assert lo.verify(net).ok


def test_shedding_is_paid_for_under_any_objective():
    net = two_bus(price=None)
    net.load["shedding_cost_eur_per_mw"] = 100.0
    lo.run_opf(net)
    assert net.res_load.p_mw[0] == pytest.approx(1.0, abs=1e-6)


def test_result_is_short_and_indexable():
    net = two_bus()
    result = lo.run_opf(net)
    assert len(repr(result)) < 120
    assert (result.model, result.gap) == ("successive", 0.0)
    assert result.iterations > 0 and result.seconds > 0
    np.testing.assert_array_equal(result["res_bus", "vm_pu"].iloc[0], net.res_bus.vm_pu)
    with pytest.raises(KeyError, match="vm_pu"):
        result["res_bus", "vm"]
