"""Curtailment among the grid's own controllers, against pandapower's control loop."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower import control
from pandapower.timeseries import DFData

import pp_linopf as lo
from tests.controllers import nets
from tests.controllers.test_over_time import in_turn
from tests.controllers.test_studies import assert_holds
from tests.helpers import empty_net, flexible, slow_but
from tests.studies.test_curtailment import RULES

MAX_VM = 1.045
FINE = {"max_p_error": 1e-6, "max_q_error": 1e-6}


def sunny(law=None):
    """Three plants that may be cut, at a dull step and a bright one."""
    net = nets.substation_with_feeder(1, sun=1.0) if law is None else nets.controlled(law, 1, sun=1.0)
    net.line["length_km"] *= 2
    nets.with_plant(net, 0.0, vm_pu=(0.85, MAX_VM))
    lo.make_controllable(net, "sgen")
    return net, {("sgen", "p_mw"): pd.DataFrame(np.outer([0.2, 1.0], net.sgen.p_mw))}


def curtailed(net, profiles, rule):
    return lo.run_curtailment(net, profiles, rule, step_h=1.0, run_control=True)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.quick_every(3)
def test_a_plant_on_its_curve_is_cut_just_to_the_limit(rule):
    net, _ = sunny()
    net.sgen = net.sgen.assign(controllable=[False, False, True], p_mw=[1.0, 1.0, 9.0], max_p_mw=9.0)
    nets.inverters(net, **FINE)
    result = curtailed(net, {("sgen", "p_mw"): pd.DataFrame({2: [9.0]})}, rule)
    net.sgen["p_mw"] = result.res_sgen.p_mw.iloc[0]
    net = nets.operated(net)
    assert net.sgen.p_mw[2] < 8.0 and net.res_bus.vm_pu[1:].max() == pytest.approx(MAX_VM, abs=1e-5)
    np.testing.assert_allclose(result.res_sgen.q_mvar.iloc[0], net.res_sgen.q_mvar, atol=1e-4)


LAWS = [
    "saturated, q first", "characteristic q of v", "cos phi of p", "remote q",
    "discrete tap and q of v",
]  # fmt: skip


@pytest.mark.parametrize(("law",), slow_but((), LAWS))
def test_plants_that_may_be_cut_keep_their_law(law):
    net, profiles = sunny(law)
    net.line["max_loading_percent"] = 18.0
    results = [curtailed(net, profiles, rule) for rule in RULES]
    for result in results:
        lost = (profiles["sgen", "p_mw"] - result.res_sgen.p_mw).sum()
        np.testing.assert_allclose(result.curtailment.curtailed_mwh, lost, atol=1e-4)
        assert 0 < results[0].objective <= result.objective + 1e-5
        assert result.res_sgen.q_mvar.iloc[1].abs().max() > 0.01
    for result in results[:2]:
        assert_holds(net, result)


@pytest.mark.slow
@pytest.mark.parametrize(("source", "rule"), [("scaling", "optimal"), ("scaling", "lifo"), ("p_profile", "pro_rata")])
def test_other_sources_of_the_available_power(source, rule):
    net, profiles = sunny()
    net.line["max_loading_percent"] = 18.0
    if source == "scaling":
        nets.inverters(net)
        profiles = {("sgen", "scaling"): pd.DataFrame(np.outer([0.0, 0.9], np.ones(3)))}
    else:
        nets.inverters(net, data_source=DFData(profiles["sgen", "p_mw"]), p_profile=[0, 1, 2])
        profiles = lo.profiles_from_controllers(net)
    result = curtailed(net, profiles, rule)
    available = 8.1 if source == "scaling" else 10.8
    assert 0 < result.objective == pytest.approx(available - result.res_sgen.p_mw.sum().sum(), abs=1e-4)
    assert_holds(net, result)


def test_what_an_inverter_gives_up_for_its_q_is_counted_but_has_no_cause():
    net, profiles = sunny("saturated at a power factor")
    result = curtailed(net, profiles, "pro_rata")
    lost = (profiles["sgen", "p_mw"] - result.res_sgen.p_mw).sum().sum()
    assert result.objective == pytest.approx(lost) and lost > 1.0 and result.causes.empty


def test_a_curve_that_leaves_the_plants_own_limits_gets_a_word():
    net, profiles = sunny("q of v")
    net.sgen["min_q_mvar"] = [-2.0, -2.0, -0.01]
    with pytest.warns(lo.LinopfWarning, match="sgen 2: its controller takes Q beyond"):
        curtailed(net, profiles, "lifo")


def test_a_controller_of_p_gives_way_with_a_word():
    net, profiles = sunny("characteristic p of v")
    with pytest.warns(lo.LinopfWarning, match="sgen 2: controllable.*set aside"):
        curtailed(net, profiles, "lifo")


def test_a_rule_follows_the_controller_of_a_tap_that_it_cannot_move():
    net, profiles = sunny("discrete tap")
    expected = curtailed(net, profiles, "pro_rata")
    net.trafo["controllable"] = True
    result = curtailed(net, profiles, "pro_rata")
    assert result.objective == pytest.approx(expected.objective)
    assert result.res_trafo.tap_pos[0].tolist() == expected.res_trafo.tap_pos[0].tolist()


@pytest.mark.slow
def test_a_gen_lets_go_beside_a_tap_controller():
    net, profiles = sunny("discrete tap")
    net.bus.loc[7, "max_vm_pu"] = 1.03
    pp.create_gen(net, 6, 2.5, 1.0, **flexible(min_q_mvar=-0.2, max_q_mvar=0.2) | {"controllable": False})
    for rule in RULES:
        result = curtailed(net, profiles, rule)
        assert result.causes.limit.eq("max_vm_pu").all() and result.objective > 0
        assert result.res_gen.q_mvar[0][1] == pytest.approx(-0.2, abs=1e-6)
        assert_holds(net, result)


def feeders_of_one_transformer(seed):
    """A cut on one of them lifts the voltages of the others."""
    rng, net = np.random.default_rng(seed), empty_net()
    pp.create_buses(net, 5, [110.0, 20.0, 20.0, 20.0, 20.0])
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "40 MVA 110/20 kV")
    pp.create_lines_from_parameters(net, [1, 1, 1], [2, 3, 4], rng.uniform(3, 6, 3), 0.35, 0.3, 10.0, 1.2)
    pp.create_load(net, 1, 2.0, 0.5)
    pp.create_sgens(net, [2, 3, 4], 26.0)
    lo.add_limits(net, (0.9, 1.06))
    lo.make_controllable(net, "sgen")
    control.DiscreteTapControl(net, 0, 1.005, 1.03)
    return net, rng


@pytest.mark.parametrize(
    ("seed", "steps", "rule"), slow_but((0,), [(0, 15, "pro_rata"), (1, 100, "pro_rata"), (2, 25, "lifo")])
)
@pytest.mark.slow
def test_rules_mend_every_random_step_with_a_tap_controller(seed, steps, rule):
    net, rng = feeders_of_one_transformer(seed)
    profiles = {
        ("sgen", "p_mw"): pd.DataFrame(rng.uniform(0, 26, (steps, 3))),
        ("load", "p_mw"): pd.DataFrame(rng.uniform(1, 5, (steps, 1))),
        ("load", "q_mvar"): pd.DataFrame(np.full((steps, 1), 0.5)),
    }
    result = curtailed(net, profiles, rule)
    vm, taps = in_turn(net, profiles | {("sgen", "p_mw"): result.res_sgen.p_mw})
    np.testing.assert_array_equal(result.res_trafo.tap_pos[0], taps)
    np.testing.assert_allclose(result.res_bus.vm_pu, vm, atol=1e-6)
    assert result.failed.empty and vm.max() == pytest.approx(1.06, abs=1e-6)


@pytest.mark.slow
def test_hosting_follows_a_tap_on_a_net_without_limits():
    with pytest.warns(lo.LinopfWarning) as seen:
        result = lo.run_hosting_capacity(nets.controlled("discrete tap", 2), [6], run_control=True)
    assert result.capacity.limit[6] == "no limit in reach" and "add_limits" in str(seen[0].message)
