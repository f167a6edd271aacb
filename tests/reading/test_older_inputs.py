"""Older columns, other spellings, settings and controllers: each is honoured as in runpp, or named."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower import control
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import pp_linopf as lo
from tests.helpers import (
    IDLE_TAPS,
    assert_exact,
    assert_reproduces_runpp,
    assert_same_results,
    enumerate_positions,
    fails,
    feeder,
    substation,
    with_pv,
)

pytestmark = IDLE_TAPS


def three_windings(**columns):
    net = feeder(None)
    net.ext_grid["bus"] = pp.create_bus(net, 110.0)
    pp.create_load(net, pp.create_bus(net, 10.0), 4.0, 1.0)
    pp.create_transformer3w(net, 4, 0, 5, "63/25/38 MVA 110/20/10 kV", tap_pos=3)
    net.trafo3w = net.trafo3w.assign(tap_step_degree=0.0, vn_hv_kv=115.0, **columns)
    return net


def splined(net, table, column, values):
    curve = control.SplineCharacteristic(net, [-10, -2, 3, 10], values)
    net[table] = net[table].drop(columns=["tap_dependency_table", "id_characteristic_table"], errors="ignore")
    net[table] = net[table].assign(tap_dependent_impedance=True, **{f"{column}_characteristic": curve.index})
    return net


@pytest.mark.parametrize("kind", ["Ratio", None])
def test_impedance_curves_of_version_2(kind):
    net = splined(substation(tap_pos=-2), "trafo", "vk_percent", [18.0, 15.0, 12.0, 10.0])
    splined(net, "trafo", "vkr_percent", [0.9, 0.6, 0.3, 0.2]).trafo["tap_changer_type"] = kind
    assert_reproduces_runpp(net)
    assert_reproduces_runpp(splined(three_windings(), "trafo3w", "vk_mv_percent", [14.0, 13.0, 7.0, 6.0]))


def test_free_tap_with_an_impedance_curve_stays_whole():
    net = splined(substation(), "trafo", "vkr_percent", [6.0, 0.5, 0.3, 0.3])
    net.trafo["controllable"] = True
    least, (position,) = enumerate_positions(net, {("trafo", 0, "tap_pos"): range(-4, 5)})
    with pytest.warns(lo.LinopfWarning, match="stays discrete"):
        assert lo.run_opf(net, taps="continuous").objective == pytest.approx(least, rel=1e-5)
    assert net.res_trafo.tap_pos[0] == position
    assert_exact(net)


def test_impedance_curves_that_runpp_ignores_or_lacks():
    net = splined(substation(tap_pos=-2), "trafo", "vk_percent", [18.0, 15.0, 12.0, 10.0])
    net.trafo["vk_percent_characteristic"] = 7
    fails(net, lo.InvalidInput, "trafo 0: vk_percent_characteristic")
    net.trafo["tap_dependency_table"] = False
    with pytest.warns(lo.LinopfWarning, match="tap_dependent_impedance is ignored"):
        assert_reproduces_runpp(net)


@pytest.mark.parametrize("ideal", [False, True])
def test_phase_shifter_flag_of_version_2(ideal):
    net, newer = substation(tap_pos=-2), substation(tap_pos=-2)
    newer.trafo["tap_changer_type"] = "Ideal" if ideal else "Ratio"
    pp.runpp(newer)
    net.trafo = net.trafo.drop(columns="tap_changer_type").assign(tap_phase_shifter=ideal)
    lo.run_opf(net)
    assert_same_results(net, newer)
    assert_exact(net)
    assert (net.res_bus.vm_pu[0] > 1.02) != ideal


def test_two_windings_have_no_star_point():
    net = substation(tap_pos=-2)
    net.trafo["tap_at_star_point"] = True
    assert_reproduces_runpp(net)


@pytest.mark.parametrize("side", ["MV", "Lv", "star", "STAR"])
@pytest.mark.parametrize(("tap_side", "at_star"), [("hv", False), ("hv", True), ("mv", True)])
@pytest.mark.quick_every(5)
def test_place_of_the_iron_losses(side, tap_side, at_star):
    net = three_windings(tap_side=tap_side, tap_at_star_point=at_star, pfe_kw=300.0)
    pp.set_user_pf_options(net, trafo3w_losses=side)
    assert_reproduces_runpp(net)
    assert net.res_trafo3w.pl_mw[0] > 0.2


def test_zip_columns_of_version_3_1():
    net, newer = feeder(), feeder()
    newer.load = newer.load.assign(const_z_p_percent=60.0, const_z_q_percent=60.0)
    pp.runpp(newer)
    net.load["const_z_percent"] = 60.0
    with pytest.warns(lo.LinopfWarning, match="const_z_percent is ignored"):
        assert_reproduces_runpp(net)
    net.load = net.load.drop(columns=net.load.filter(regex="const_._._").columns)
    lo.run_opf(net)
    assert_same_results(net, newer)
    assert_exact(net)


@pytest.mark.parametrize("limits", [(0.5, 8.0), (0.1, 0.2), (np.nan, 3.0)])
def test_power_flow_shares_q_whatever_the_limits(limits):
    net = feeder()
    for most in limits:
        pp.create_gen(net, 3, 0.1, vm_pu=1.01, min_q_mvar=-most / 2, max_q_mvar=most)
    expected = copy.deepcopy(net)
    pp.runpp(expected)
    lo.run_pf(net, "successive")
    assert net.res_gen.q_mvar.tolist() == pytest.approx(expected.res_gen.q_mvar.tolist(), abs=1e-5)


@pytest.mark.parametrize(
    ("key", "value"), [("f_hz", np.nan), ("f_hz", "fifty"), ("f_hz", -50), ("sn_mva", 0), ("sn_mva", None),
                       ("user_pf_options", [1]), ("load", [1.0]), ("sgen", "none")]
)  # fmt: skip
def test_bad_setting_is_named(key, value):
    net = feeder()
    net[key] = value
    with pytest.raises(lo.InvalidInput, match=f"net.{key}"):
        lo.run_opf(net)


@pytest.mark.parametrize(
    "option",
    [{"trafo_model": "T"}, {"switch_rx_ratio": "two"}, {"trafo3w_losses": 1}, {"calculate_voltage_angles": [1, 0]}],
)
@pytest.mark.parametrize("study", [lo.run_opf, lo.run_reconfiguration, lo.run_hosting_capacity])
def test_bad_option_is_named(option, study):
    net = feeder()
    net.user_pf_options = option
    net.converged = True
    fails(net, lo.InvalidInput, next(iter(option)), study=study)
    assert net.converged is False


class TestControllers:
    @pytest.fixture
    def net(self):
        net = with_pv(substation())
        control.DiscreteTapControl(net, 0, 1.03, 1.045)
        return net

    @pytest.mark.parametrize(
        "study",
        [lo.run_pf, lo.run_opf, lo.run_hosting_capacity, lo.run_capability_area, lambda net: lo.run_setpoint(net, 1, 1),
         lambda net: lo.run_multiperiod(net, {("load", "p_mw"): pd.DataFrame({0: [1.0]})}, 1.0)],
    )  # fmt: skip
    def test_each_study_names_them_once(self, net, study):
        with pytest.warns(lo.LinopfWarning, match="1 DiscreteTapControl") as caught:
            study(net)
        assert len(caught) == 1

    def test_what_silences_the_warning(self, net):
        expected = lo.run_opf(net, run_control=False).objective
        net.controller["in_service"] = False
        assert lo.run_opf(net).objective == expected
        net.controller["in_service"] = True
        pp.set_user_pf_options(net, run_control=False)
        assert lo.run_hosting_capacity(net, [3]).capacity.p_mw[3] > 0

    def test_time_series_reports_progress_and_failed_steps(self):
        net, seen = feeder(), []
        control.ConstControl(net, "load", "p_mw", [2], [2], DFData(pd.DataFrame({2: [20.0, 1.0, 30.0, 2.0]})))
        log = OutputWriter(net, output_path=None)
        run_timeseries(
            net, range(4), run=lo.run_opf, continue_on_divergence=True, verbose=False,
            progress_function=lambda i, *_, **__: seen.append(i),
        )  # fmt: skip
        assert log.output["Parameters"].powerflow_failed.tolist() == [True, False, True, False]
        assert seen == [0, 1, 2, 3]


class TestKeywordsOfRunopp:
    def test_those_without_effect_are_listed(self):
        net = with_pv(feeder())
        with pytest.warns(lo.LinopfWarning, match="init, delta, OPF_FLOW_LIM: without effect"):
            result = lo.run_opf(net, verbose=True, init="pf", delta=1e-8, OPF_FLOW_LIM=0)
        assert result.objective == lo.run_opf(net).objective

    def test_power_flow_options_hold_for_the_call_and_its_check(self):
        net = substation()
        net.line["temperature_degree_celsius"] = 90.0
        options = {"consider_line_temperature": True, "calculate_voltage_angles": False}
        expected = copy.deepcopy(net)
        pp.runpp(expected, **options)
        result = lo.run_opf(net, **options)
        assert_same_results(net, expected)
        assert not net.user_pf_options
        assert_exact(pp.from_json_string(pp.to_json(net)))
        assert lo.run_opf(net).objective < result.objective
        assert_exact(net)
        assert_exact(net, result)
