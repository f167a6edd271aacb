"""What curtailment counts, and what it blames, where gens and other generation take part."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy.optimize import brentq

import pp_linopf as lo
from tests.helpers import assert_exact, flexible, random_net, slow_but
from tests.results.test_saving import assert_whole
from tests.studies.test_curtailment import RULES, two_feeders

pytestmark = pytest.mark.filterwarnings("ignore:rule '.*' only curtails")

MAX_VM = 1.03


def one_park(p_mw=14.0):
    """At bus 2 of the first feeder, which goes on to bus 3."""
    net, _ = two_feeders()
    net.sgen = net.sgen.loc[[0]].assign(p_mw=p_mw, max_p_mw=p_mw)
    return net, {("sgen", "p_mw"): pd.DataFrame({0: [0.1 * p_mw, p_mw]})}


def largest_output(net):
    """Of the park, with gens that keep their Q limits."""
    net = copy.deepcopy(net)

    def excess(p_mw):
        net.sgen["p_mw"] = p_mw
        pp.runpp(net, enforce_q_lims=True)
        return net.res_bus.vm_pu.max() - MAX_VM

    return brentq(excess, 0.0, net.sgen.max_p_mw[0], xtol=1e-7)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.quick_every(3)
def test_all_generation_that_is_cut_is_counted(rule, tmp_path):
    net, profiles = one_park(22.0)
    pp.create_gen(net, 3, 1.5, 1.02, name="mill", **flexible(max_p_mw=2.0))
    pp.create_load(net, 3, -0.5, **flexible(min_p_mw=-0.5, max_p_mw=1.0))
    result = lo.run_curtailment(net, profiles, rule, step_h=0.5)
    lost = {
        0: (profiles["sgen", "p_mw"][0] - result.res_sgen.p_mw[0]).sum() / 2,
        "gen 0": (1.5 - result.res_gen.p_mw[0]).sum() / 2,
        "load 3": (0.5 + result.res_load.p_mw[3]).sum() / 2,
    }
    table, summary = result.curtailment, result.summary()
    assert table.curtailed_mwh.reindex(list(lost), fill_value=0.0).to_dict() == pytest.approx(lost, abs=1e-4)
    for total in (result.objective, summary.curtailed_mwh, result.causes.curtailed_mwh.sum()):
        assert total == pytest.approx(sum(lost.values()), abs=1e-4)
    assert summary.curtailed_percent == pytest.approx(100 * result.objective / table.available_mwh.sum())
    if rule == "optimal":  # The far end does most for the voltage, so the two there are cut as well.
        assert min(lost.values()) > 0.01
        expected = [1.5, lost["gen 0"], lost["gen 0"] / 1.5, 0.5, "mill"]
        assert table.loc["gen 0"].tolist() == pytest.approx(expected, abs=1e-4)
    assert_exact(net, result)
    result.save(tmp_path / "result.zip")
    assert_whole(lo.load_result(tmp_path / "result.zip"), result)


def test_a_gen_is_not_cut_where_an_sgen_loses_less():
    net, profiles = one_park()
    pp.create_gen(net, 1, 1.5, 1.02, **flexible(max_p_mw=1.5))
    result = lo.run_curtailment(net, profiles, step_h=1.0)
    assert result.res_gen.p_mw[0].tolist() == pytest.approx([1.5, 1.5], abs=1e-5)
    assert result.res_sgen.p_mw[0][1] == pytest.approx(largest_output(net), abs=1e-4)


def test_the_profile_of_a_gen_is_what_it_has_available():
    net, profiles = one_park(22.0)
    pp.create_gens(net, [3, 4], 1.0, 1.0, **flexible(max_p_mw=5.0))
    profiles["gen", "p_mw"] = pd.DataFrame({0: [0.2, 0.7], 1: [0.3, 0.4]})
    result = lo.run_curtailment(net, profiles, step_h=1.0)
    assert result.curtailment.loc["gen 0"].tolist()[:2] == pytest.approx([0.9, 0.7], abs=1e-4)
    assert result.res_gen.p_mw[1].tolist() == pytest.approx([0.3, 0.4], abs=1e-5)


@pytest.mark.parametrize(("rule",), slow_but(("optimal", "pro_rata"), RULES))
@pytest.mark.parametrize("controllable", [True, False])
@pytest.mark.quick_every(4)
def test_a_gen_at_its_q_limit_lets_go_and_is_no_cause(controllable, rule):
    net, profiles = one_park()
    limits = flexible(max_p_mw=0.0, min_q_mvar=-0.6, max_q_mvar=0.6) | {"controllable": controllable}
    pp.create_gen(net, 3, 0.0, 1.01, **limits)
    result = lo.run_curtailment(net, profiles, rule, step_h=1.0)
    assert result.res_sgen.p_mw[0].tolist() == pytest.approx([1.4, largest_output(net)], abs=1e-4)
    assert result.res_gen.q_mvar[0].tolist() == pytest.approx([0.6, -0.6], abs=1e-5)
    assert result.causes[["element", "index", "limit"]].to_numpy().tolist() == [["bus", 2, "max_vm_pu"]]
    assert_exact(net, result)
    lo.apply_setpoints(net, result, 1)
    pp.runpp(net)
    assert net.res_gen.q_mvar[0] == pytest.approx(-0.6, abs=1e-4)


def by_rating(net):
    pp.create_gen(net, 3, 0.0, 1.01, controllable=False, max_s_mva=0.6)


def by_curve(net):
    curve = {"reactive_capability_curve": True, "id_q_capability_characteristic": 0}
    gen = pp.create_gen(net, 3, 0.0, 1.01, controllable=False)
    net.gen.loc[gen, list(curve)] = list(curve.values())
    points = {"id_q_capability_curve": 0, "p_mw": [-1.0, 1.0], "q_min_mvar": [-0.7, -0.5], "q_max_mvar": 0.6}
    net["q_capability_curve_table"] = pd.DataFrame(points)


def by_converter(net):
    limits = {"min_q_from_mvar": -0.6, "max_q_from_mvar": 0.6, "min_q_to_mvar": -0.1, "max_q_to_mvar": 0.1}
    pp.create_dcline(net, 3, 4, 1e-9, 0.0, 0.0, 1.01, 1.0, **limits)


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["optimal", "lifo"])
@pytest.mark.parametrize("add", [by_rating, by_curve, by_converter])
def test_other_stops_are_no_cause_either(add, rule):
    net, profiles = one_park()
    plain = copy.deepcopy(net)
    pp.create_gen(plain, 3, 0.0, 1.01, min_q_mvar=-0.6, max_q_mvar=0.6)
    add(net)
    result = lo.run_curtailment(net, profiles, rule, step_h=1.0)
    assert result.causes.limit.tolist() == ["max_vm_pu"]
    assert result.res_sgen.p_mw[0][1] == pytest.approx(largest_output(plain), abs=1e-4)
    assert_exact(net, result)


def test_a_source_at_its_lowest_voltage_is_no_cause():
    net, profiles = one_park(30.0)
    net.ext_grid["controllable"] = True
    net.bus.loc[0, "min_vm_pu"] = 0.99
    result = lo.run_curtailment(net, profiles, step_h=1.0)
    assert result.res_bus.vm_pu[0][1] == pytest.approx(0.99) and result.causes.limit.tolist() == ["max_vm_pu"]


def test_a_limit_on_the_export_is_a_cause():
    net, profiles = one_park()
    net.ext_grid["min_p_mw"] = -1.0
    causes = lo.run_curtailment(net, profiles, "pro_rata", step_h=1.0).causes
    assert causes[["element", "limit"]].to_numpy().tolist() == [["ext_grid", "min_p_mw"]]


@pytest.mark.parametrize(("seed",), slow_but((), range(4)))
def test_random_nets_with_gens(seed):
    rng, net = np.random.default_rng(seed), random_net(seed, 12, loops=seed % 3, sgens=0)
    net.line["length_km"] *= 2
    pp.create_sgens(net, rng.integers(1, 12, 4), rng.uniform(8, 16, 4))
    lo.make_controllable(net, "sgen")
    for bus, q_mvar in zip(rng.choice(np.arange(1, 12), 2, replace=False), rng.uniform(0.2, 3, 2), strict=True):
        limits = flexible(max_p_mw=1.5, min_q_mvar=-q_mvar, max_q_mvar=q_mvar) | {"controllable": bool(seed % 2)}
        pp.create_gen(net, bus, 1.5, rng.uniform(0.99, 1.04), **limits)
    sun = pd.DataFrame(rng.uniform(0, 1, (4, 4)) * net.sgen.p_mw.to_numpy())
    results = [lo.run_curtailment(net, {("sgen", "p_mw"): sun}, rule, step_h=1.0) for rule in RULES]
    for result in results:
        lost = (sun - result.res_sgen.p_mw).sum().sum() + (1.5 - result.res_gen.p_mw).sum().sum()
        assert result.causes.curtailed_mwh.sum() == pytest.approx(lost, abs=1e-3)
        assert results[0].objective <= result.objective + 1e-4
        assert set(result.causes.element) <= {"bus", "line"}
        assert_exact(net, result)
