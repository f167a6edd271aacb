"""What cannot matter is no reason to refuse a net."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_linopf as lo
from tests.helpers import CABLE, assert_exact, empty_net, fails, feeder, flexible, substation, with_pv

STEPS = {("load", "scaling"): pd.DataFrame({0: [1.0, 0.5]})}
STUDIES = {
    "opf": lo.run_opf,
    "multiperiod": lambda net: lo.run_multiperiod(net, STEPS, 1.0),
    "hosting": lambda net: lo.run_hosting_capacity(net, [3]),
    "reconfiguration": lo.run_reconfiguration,
}


def spoil(net, dead):
    """Add two buses that nothing feeds, and elements with bad values."""
    first, second = pp.create_buses(net, 2, 20.0, in_service=not dead, min_vm_pu=1.1, max_vm_pu=0.9)
    line = pp.create_line_from_parameters(net, first, second, 0.0, np.nan, -1.0, 0.0, 0.1)
    pp.create_switch(net, first, line, "l")
    unit = pp.create_sgen(net, first, np.nan, **flexible(max_p_mw=-1.0))
    pp.create_poly_cost(net, unit, "sgen", np.nan, cp2_eur_per_mw2=-1.0)
    pp.create_gen(net, second, 1.0, vm_pu=20.0)
    pp.create_storage(net, second, 0.0, np.nan, controllable=True)
    pp.create_shunt(net, second, np.nan)
    pp.create_svc(net, second, 1.0, -10.0, 1.0, 130.0)
    far = pp.create_transformer(net, first, pp.create_bus(net, np.nan), "0.4 MVA 20/0.4 kV")
    net.trafo.loc[far, ["vk_percent", "tap_changer_type", "controllable"]] = 0.0, None, True


@pytest.mark.parametrize("dead", [False, True])
@pytest.mark.parametrize("study", STUDIES)
@pytest.mark.filterwarnings("ignore:sgen 0. the objective gives generation no worth")
@pytest.mark.quick_every(3)
def test_bad_rows_that_carry_no_power(study, dead):
    net = with_pv(substation())
    pp.create_switch(net, 0, 0, "l")
    expected = STUDIES[study](net).objective
    spoil(net, dead)
    result = STUDIES[study](net)
    assert result.objective == pytest.approx(expected, rel=1e-6)
    assert_exact(net, result)


def test_they_matter_once_a_switch_could_reach_them():
    net = feeder()
    pp.create_switch(net, 3, pp.create_line(net, 3, pp.create_bus(net, 20.0), np.nan, CABLE), "l", closed=False)
    lo.run_opf(net)
    fails(net, lo.InvalidInput, "line 3: length_km", study=lo.run_reconfiguration)


@pytest.mark.parametrize(
    "study",
    [lo.run_pf, lo.run_capability_area, lo.run_hosting_capacity, lambda net: lo.run_opf(net, objective="losses"),
     lambda net: lo.run_sizing(net, STEPS, lo.Candidates([2], [1.0, 0.5], (0, 1)), 1.0, loss_weight=1.0)],
)  # fmt: skip
@pytest.mark.quick_every(3)
def test_cost_rows_that_a_study_does_not_use(study):
    net = with_pv(feeder())
    expected = study(net).objective
    pp.create_poly_cost(net, 0, "sgen", 1.0, cp2_eur_per_mw2=-1.0)
    pp.create_pwl_cost(net, 17, "gen", [[0, 1, 5], [3, 4, 1]], check=False)
    result = study(net)
    assert result.objective == expected and lo.verify(net, result)
    fails(net, lo.InvalidInput, "2 problems|3 problems")


def test_cost_of_a_fixed_unit_may_have_any_shape():
    net = with_pv(feeder())
    expected = lo.run_opf(net).objective
    pp.create_poly_cost(net, 0, "load", 4.0, cp2_eur_per_mw2=-1.5)
    pp.create_pwl_cost(net, 1, "load", [[0, 0.5, 10.0], [0.5, 2, 4.0]])
    assert lo.run_opf(net).objective == pytest.approx(expected + (4 - 1.5) + (5 + 2))
    lo.make_controllable(net, "load")
    fails(net, lo.InvalidInput, "(?s)not convex. runopp negates.*not convex. runopp negates")


def test_rounding_noise():
    net = with_pv(feeder())
    pp.create_pwl_cost(net, 0, "sgen", [[0, 1, 20.0], [1, 1, 0.0], [1, 2, 19.9995], [2, 3, 70.0]])
    net.poly_cost["cp2_eur_per_mw2"] = -1e-15
    net.sgen["min_q_mvar"] = 1e-12
    lo.run_opf(net)
    assert net.res_sgen.p_mw[0] == pytest.approx(2.0, abs=1e-6)
    net.pwl_cost.at[0, "points"] = [[0, 1, 20.0], [1, 2, 19.9]]
    fails(net, lo.InvalidInput, "not convex")


@pytest.mark.parametrize("huge", [9999.0, 999_999.0, 1e12, 1e308])
@pytest.mark.parametrize("model", ["successive", "lindistflow", "socp"])
@pytest.mark.quick_every(5)
def test_huge_limits_mean_none(huge, model):
    net = with_pv(substation())
    net.sgen[["min_q_mvar", "max_q_mvar"]] = -1.0, 1.0
    expected = lo.run_opf(net, model).objective
    ranges = {"min_p_mw": -huge, "max_p_mw": huge, "min_q_mvar": -huge, "max_q_mvar": huge}
    net.ext_grid, net.line = net.ext_grid.assign(**ranges), net.line.assign(max_i_ka=huge, **ranges)
    net.trafo = net.trafo.assign(max_loading_percent=huge, max_angle_degree=huge)
    net.sgen["max_s_mva"] = net.bus["max_vm_pu"] = huge
    assert lo.run_opf(net, model).objective == pytest.approx(expected, abs=1e-3)
    assert lo.verify(net)


def test_a_curve_flag_without_a_curve_leaves_the_plain_limits():
    net = with_pv(feeder())
    net.sgen["max_q_mvar"], net.sgen["reactive_capability_curve"] = 0.1, True
    with pytest.warns(lo.LinopfWarning, match="sgen 0: reactive_capability_curve"):
        lo.run_opf(net)
    assert net.res_sgen.q_mvar[0] == pytest.approx(0.1, abs=1e-5)


@pytest.mark.parametrize(("window", "overlap"), [(6, 2), (4, 0), (5, 3)])
@pytest.mark.slow
def test_an_inner_window_gives_up_its_end_target(window, overlap):
    net = empty_net()
    pp.create_buses(net, 2, 20.0)
    pp.create_ext_grid(net, 0, max_p_mw=1.0)
    pp.create_line(net, 0, 1, 0.1, CABLE)
    pp.create_load(net, 1, 1.0)
    pp.create_storage(net, 1, 0.0, 4.0, soc_percent=100.0, **flexible(min_p_mw=-1.0, max_p_mw=1.0))
    demand = pd.DataFrame({0: [0.5, 0.5, 0.5, 1.4, 1.4, 1.4, 0.5, 0.2, 0.2, 0.2, 0.2, 0.2]})
    result = lo.run_multiperiod(net, {("load", "p_mw"): demand}, 1.0, window=window, overlap=overlap)
    assert result["res_storage", "soc_percent"].iloc[-1, 0] == pytest.approx(100.0, abs=1e-3)
    assert_exact(net, result)


def test_rounding_noise_around_a_slope_of_zero():
    net = with_pv(feeder())
    pp.create_pwl_cost(net, 0, "sgen", [[0, 1, 0.0], [1, 3, -1e-12]])
    lo.run_opf(net)
    assert net.res_sgen.p_mw[0] == pytest.approx(3.0)


def test_a_unit_out_of_service_needs_no_power_to_be_made_controllable():
    net = feeder()
    pp.create_sgens(net, [2, 3], [np.nan, 1.0], in_service=[False, True])
    lo.make_controllable(net, "sgen")
    lo.run_opf(net, objective="curtailment")
    assert net.res_sgen.p_mw.tolist() == pytest.approx([0.0, 1.0])


@pytest.mark.parametrize("huge", [1e3, 1e9])
@pytest.mark.parametrize("kinds", [["pv_mw"], ["storage_mw", "storage_mwh"]])
def test_a_huge_largest_size_leaves_the_plan_to_the_costs(huge, kinds):
    net = feeder()
    pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    profiles = {("poly_cost", "cp1_eur_per_mw"): pd.DataFrame({0: [10.0, 100.0, 50.0]})}
    prices = {"pv_eur_per_mw": 10.0, "storage_eur_per_mw": 5.0, "storage_eur_per_mwh": 5.0}
    plans = [
        lo.run_sizing(
            net, profiles, lo.Candidates([3], [0, 0.5, 0.8], **prices, **dict.fromkeys(kinds, (0, most))), 1.0
        )
        for most in (30.0, huge)
    ]
    assert 1.0 < plans[0].sizes.max(axis=None) < 29.0
    np.testing.assert_allclose(plans[1].sizes, plans[0].sizes, atol=1e-4)


@pytest.mark.slow
def test_hosting_capacity_beside_a_unit_that_is_limited_only_in_name():
    found = []
    for most in (50.0, 999_999.0):
        net = lo.networks.case33bw()
        lo.add_limits(net, (0.9, 1.05))
        pp.create_sgen(net, 18, 0.0, controllable=True, min_p_mw=0.0, max_p_mw=most, min_q_mvar=-most, max_q_mvar=most)
        net.sgen["firm"] = True
        found.append(lo.run_hosting_capacity(net, [33], "load").capacity.p_mw[33])
    assert found[1] == pytest.approx(found[0], rel=1e-5)
