"""Curtailment over time, against bisection with runpp and against the optimisation."""

import copy
from unittest.mock import patch

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy.optimize import brentq, linprog

import pp_linopf as lo
from benchmarks import cases
from pp_linopf.kernels import compiling
from pp_linopf.kernels.least_cut import least_cuts
from tests.controllers import nets
from tests.controllers.test_over_time import day_of, in_turn
from tests.helpers import CABLE, P_ALONE, Rerun, assert_exact, assert_unchanged, fails, feeder, random_net, slow_but
from tests.results.test_saving import assert_whole

pytestmark = P_ALONE

RULES = ["optimal", "pro_rata", "lifo"]
SUN = np.array([0.1, 0.75, 1.0, 0.0])


def two_feeders():
    """Three parks on one feeder, and a fourth on a feeder of its own."""
    net = feeder((0.95, 1.03))
    net.line["length_km"] = 5.0
    pp.create_line(net, 0, pp.create_bus(net, 20.0, min_vm_pu=0.95, max_vm_pu=1.03), 1.0, CABLE)
    pp.create_sgens(net, [2, 3, 1, 4], [5.0, 8.0, 2.0, 3.0], name=["old", "far", "near", "elsewhere"])
    net.line["max_loading_percent"] = 200.0
    lo.make_controllable(net, "sgen")
    return net, {("sgen", "p_mw"): pd.DataFrame(np.outer(SUN, net.sgen.p_mw))}


def by_bisection(net, available, order):
    """With `order`, one unit after the other. Without, one share from the first three."""
    net, runpp = copy.deepcopy(net), Rerun(tolerance_mva=1e-9)

    def powers(way):
        if order is None:
            return available * np.where(np.arange(4) < 3, 1 - way / 3, 1.0)
        return available * [1 - np.clip(way - order.index(unit), 0, 1) if unit in order else 1 for unit in range(4)]

    def excess(way):
        net.sgen["p_mw"] = powers(way)
        runpp(net)
        return net.res_bus.vm_pu.max() - 1.03

    return powers(brentq(excess, 0, 3, xtol=1e-7) if excess(0) > 0 else 0)


@pytest.mark.parametrize(
    ("rule", "queue", "order"),
    [
        ("optimal", None, [1, 0, 2]),
        ("pro_rata", None, None),
        ("lifo", None, [2, 1, 0]),
        ("lifo", ["far", "old", "near", "elsewhere"], [2, 0, 1]),
    ],
)
def test_rules_agree_with_bisection(rule, queue, order):
    net, profiles = two_feeders()
    before, available = copy.deepcopy(net), profiles["sgen", "p_mw"].to_numpy()
    result = lo.run_curtailment(net, profiles, rule, queue, 0.5)
    assert_unchanged(net, before)
    expected = np.array([by_bisection(net, row, order) for row in available])
    np.testing.assert_allclose(result.res_sgen.p_mw, expected, atol=2e-5)
    table, lost = result.curtailment, available - expected
    np.testing.assert_allclose(table.available_mwh, available.sum(axis=0) / 2)
    np.testing.assert_allclose(table.curtailed_mwh, lost.sum(axis=0) / 2, atol=2e-5)
    np.testing.assert_allclose(table.share * table.available_mwh, table.curtailed_mwh)
    assert table.hours.tolist() == ((lost > 1e-5).sum(axis=0) / 2).tolist() and table.curtailed_mwh[3] == 0
    assert result.causes.limit.eq("max_vm_pu").all() and result.causes.hours.sum() == 1.0
    assert result.causes.curtailed_mwh.sum() == pytest.approx(result.objective)
    assert result.summary()["curtailed_mwh"] == result.objective
    assert_exact(net, result)


@pytest.mark.parametrize("rule", RULES)
def test_each_limit_is_mended_by_its_own_units(rule):
    net, profiles = two_feeders()
    alone = lo.run_curtailment(net, profiles, rule, step_h=1.0).curtailment.curtailed_mwh
    net.line.loc[3, "max_loading_percent"] = 20.0
    result = lo.run_curtailment(net, profiles, rule, step_h=1.0)
    np.testing.assert_allclose(result.curtailment.curtailed_mwh[:3], alone[:3], atol=1e-4)
    assert result.res_line.loading_percent[3][2] == pytest.approx(20.0, abs=1e-4)
    by_line = result.causes.set_index("element").loc["line"]
    assert (by_line["index"], by_line.curtailed_mwh) == (3, pytest.approx(result.curtailment.curtailed_mwh[3]))


@pytest.mark.parametrize(("seed",), slow_but((0, 1), range(12)))
@pytest.mark.quick_every(2)
def test_optimal_is_least_and_agrees_with_run_multiperiod(seed):
    rng, net = np.random.default_rng(seed), random_net(seed, 12, loops=seed % 3, sgens=0)
    net.line["length_km"] *= 2
    pp.create_sgens(net, rng.integers(1, 12, 6), rng.uniform(5, 14, 6))
    lo.make_controllable(net, "sgen")
    profiles = {("sgen", "p_mw"): pd.DataFrame(rng.uniform(0, 1, (8, 6)) * net.sgen.p_mw.to_numpy())}
    results = {rule: lo.run_curtailment(net, profiles, rule, step_h=1.0) for rule in RULES}
    least = lo.run_multiperiod(net, profiles, 1.0, objective="curtailment").objective
    assert results["optimal"].objective == pytest.approx(least, rel=1e-3) and least > 0
    for result in results.values():
        assert (results["optimal"].res_sgen.p_mw.sum(axis=1) >= result.res_sgen.p_mw.sum(axis=1) - 1e-5).all()
        assert_exact(net, result)


def test_optimal_uses_reactive_power_and_rules_do_not():
    net, profiles = two_feeders()
    plain = {rule: lo.run_curtailment(net, profiles, rule, step_h=1.0).objective for rule in RULES}
    net.sgen["min_q_mvar"] = -0.5
    result = lo.run_curtailment(net, profiles, step_h=1.0)
    assert result.objective < 0.9 * plain["optimal"] and not result.res_sgen.q_mvar.loc[[0, 3]].any().any()
    assert lo.run_curtailment(net, profiles, "lifo", step_h=1.0).objective == pytest.approx(plain["lifo"])
    assert_exact(net, result)


@pytest.mark.filterwarnings("ignore:the net has no trafo")
def test_optimal_moves_a_free_tap():
    net, profiles = two_feeders()
    cases.add_substation(net)
    result = lo.run_curtailment(net, profiles, step_h=1.0)
    assert result.res_trafo.tap_pos[0].tolist()[::3] == [0, 0] and result.res_trafo.tap_pos[0][2] > 0
    assert_exact(net, result)
    with pytest.warns(lo.LinopfWarning, match="rule 'lifo' only curtails, so trafo stay"):
        assert lo.run_curtailment(net, profiles, "lifo", step_h=1.0).objective > result.objective


def test_scaling_profile_and_rating_say_what_is_available():
    net, profiles = two_feeders()
    expected = lo.run_curtailment(net, profiles, step_h=1.0).curtailment
    scaled = {("sgen", "scaling"): pd.DataFrame(np.outer(SUN, np.ones(4)))}
    pd.testing.assert_frame_equal(lo.run_curtailment(net, scaled, step_h=1.0).curtailment, expected)
    net.sgen["max_s_mva"] = [np.nan, np.nan, np.nan, 2.0]
    for rule in RULES:
        result = lo.run_curtailment(net, profiles, rule, step_h=1.0)
        assert result.curtailment.loc[3, ["available_mwh", "curtailed_mwh"]].tolist() == pytest.approx([4.3, 0.0])
        assert_exact(net, result)
    net.sgen["q_mvar"] = -0.3
    with pytest.warns(lo.LinopfWarning, match="q_mvar is outside"):
        lo.run_curtailment(net, profiles, step_h=1.0)


def test_steps_that_hold_are_not_optimised():
    net, profiles = two_feeders()
    net.sgen["min_q_mvar"] = -0.5
    result = lo.run_curtailment(net, {key: 0.2 * frame for key, frame in profiles.items()}, step_h=1.0)
    assert (result.solver, result.iterations, result.objective, len(result.causes)) == ("lu", 1, 0.0, 0)


@pytest.mark.parametrize("rule", RULES)
def test_step_that_cannot_be_mended_is_reported(rule, tmp_path):
    net, profiles = two_feeders()
    whole = lo.run_curtailment(net, profiles, rule, step_h=1.0)
    profiles["load", "p_mw"] = pd.DataFrame({2: [1.0, 1.0, 1.0, 12.0]})
    with pytest.warns(lo.LinopfWarning, match="1 of 4 failed"):
        result = lo.run_curtailment(net, profiles, rule, step_h=1.0)
    assert "min_vm_pu" in result.failed[3] and result.res_bus.vm_pu.loc[3].isna().all()
    assert result.objective == pytest.approx(whole.objective)
    result.save(tmp_path / "result.zip")
    assert_whole(lo.load_result(tmp_path / "result.zip"), result)
    fails(
        net, lo.Infeasible, "step 3", lo.run_curtailment, profiles=profiles, rule=rule, step_h=1.0, on_failure="raise"
    )


@pytest.mark.parametrize("rule", RULES)
def test_step_without_a_power_flow_at_full_output(rule):
    net = feeder()
    pp.create_sgen(net, 3, 2000.0)
    lo.make_controllable(net, "sgen")
    result = lo.run_curtailment(net, {("sgen", "p_mw"): pd.DataFrame({0: [2000.0, 30.0]})}, rule, step_h=1.0)
    assert result.res_sgen.p_mw[0][0] == pytest.approx(result.res_sgen.p_mw[0][1], rel=1e-5)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.quick_every(3)
def test_outputs_beyond_the_peak_of_the_voltage(rule):
    """Towards collapse, a cut raises the voltage. The plant on the other feeder is of no help."""
    net = feeder((0.95, 1.04))
    net.line = net.line.assign(length_km=7.0, r_ohm_per_km=0.2, x_ohm_per_km=0.4, max_i_ka=10.0)
    pp.create_line(net, 0, pp.create_bus(net, 20.0), 1.0, CABLE)
    pp.create_sgens(net, [3, 4], [60.0, 2.0])
    lo.make_controllable(net, "sgen")
    result = lo.run_curtailment(net, {("sgen", "p_mw"): pd.DataFrame({0: [20.0, 30.0, 54.0]})}, rule, step_h=1.0)

    def excess(p_mw):
        net.sgen.loc[0, "p_mw"] = p_mw
        pp.runpp(net)
        return net.res_bus.vm_pu.max() - 1.04

    np.testing.assert_allclose(result.res_sgen.p_mw, [[brentq(excess, 0.0, 20.0), 2.0]] * 3, atol=1e-3)


@pytest.mark.parametrize("rule", ["pro_rata", "lifo"])
@pytest.mark.quick_every(2)
def test_rules_without_the_compiled_kernels(rule):
    net, profiles = two_feeders()
    with patch.object(compiling, "ready", return_value=False):
        result = lo.run_curtailment(net, profiles, rule, step_h=1.0)
    expected = by_bisection(net, profiles["sgen", "p_mw"].to_numpy()[2], [2, 1, 0] if rule == "lifo" else None)
    np.testing.assert_allclose(result.res_sgen.p_mw.loc[2], expected, atol=1e-4)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(("law",), slow_but(("discrete tap",), ["discrete tap", "q of v", "discrete tap and q of v"]))
@pytest.mark.quick_every(2)
def test_with_controllers(law, rule):
    net = nets.with_plant(nets.controlled(law, 1, sun=0.5), 14.0, vm_pu=(0.9, 1.05))
    profiles = day_of(net, 9)
    result = lo.run_curtailment(net, profiles, rule, step_h=1.0, run_control=True)
    vm, taps = in_turn(net, profiles | {("sgen", "p_mw"): result.res_sgen.p_mw})
    np.testing.assert_array_equal(result.res_trafo.tap_pos[0], taps)
    np.testing.assert_allclose(result.res_bus.vm_pu, vm, atol=1e-5)
    assert vm[:, 1:].max() == pytest.approx(1.05, abs=1e-5) and result.objective > 1


def test_small_programs_agree_with_highs():
    rng = np.random.default_rng(0)
    counts = rng.integers(0, 5, 200)
    firsts = np.append(0, np.cumsum(counts)).astype(np.uint32)
    relief, needed = rng.uniform(-0.3, 1, (firsts[-1], 7)).round(1), rng.uniform(-0.5, 2, firsts[-1])
    room, cuts = rng.uniform(-0.2, 1, (200, 7)).clip(0), np.empty((200, 7))
    least_cuts(firsts, relief, needed, room, cuts)
    for own, most, rows in zip(cuts, room, map(slice, firsts[:-1], firsts[1:]), strict=True):
        peer = linprog(np.ones(7), -relief[rows], -needed[rows], bounds=np.column_stack((0 * most, most)))
        assert own.sum() == pytest.approx(peer.fun, abs=1e-8) if peer.success else np.isnan(own).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rule": "fifo"}, "rule must be"),
        ({"queue": [0, 1, 2]}, "sgen 3 is controllable, but missing"),
        ({"queue": [0, 1, 2, 3, 3]}, "listed twice"),
        ({"queue": [0, 1, 2, 9]}, "no label 9"),
        ({"extra_constraints": print}, "extra_constraints"),
    ],
)
def test_bad_arguments(options, message):
    net, profiles = two_feeders()
    fails(
        net, lo.InvalidInput, message, lo.run_curtailment, profiles=profiles, step_h=1.0, **{"rule": "lifo"} | options
    )


def test_needs_a_controllable_sgen():
    net, profiles = two_feeders()
    net.sgen["controllable"] = False
    fails(net, lo.InvalidInput, "no controllable sgen", lo.run_curtailment, profiles=profiles, step_h=1.0)
