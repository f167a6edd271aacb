"""No optimiser profits from a model's error, and a result outside a model's range says so."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_linopf as lo
from benchmarks import cases
from pp_linopf.opf import methods
from tests.helpers import built_once, empty_net, flexible, losses, random_net, slow_but, solved

CONSERVE_CURRENTS = ["modified_distflow", "quadratic"]
OTHERS = ["lindistflow", "quadratic_distflow", "socp", "piecewise_ldf", "iterative_ldf"]


@built_once
def solar_park():
    """20 MW with free Q behind a transformer, whose reactance lets Q move the voltage at little loss."""
    net = empty_net()
    pp.create_buses(net, 3, [110.0, 20.0, 20.0], min_vm_pu=0.9, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    pp.create_line_from_parameters(net, 1, 2, 0.5, 0.4, 0.3, 100.0, 1.0)
    pp.create_sgen(net, 2, 20.0, **flexible(max_p_mw=20.0, min_q_mvar=-8.0, max_q_mvar=8.0))
    pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    return net


def energy_lost(result):
    """What goes into the grid less what comes out, by the tables of its units."""
    signs = {"res_ext_grid": 1, "res_sgen": 1, "res_load": -1, "res_shunt": -1}
    tables = {table for table, _ in result.keys()} & set(signs)  # noqa: SIM118
    return sum(signs[table] * result[table, "p_mw"].sum(axis=1) for table in tables)


@pytest.mark.parametrize("model", CONSERVE_CURRENTS)
def test_the_dispatch_and_its_cost_are_near_the_true_ones(model):
    net = solar_park()
    best, result = lo.run_opf(net).objective, lo.run_opf(net, model)
    assert result.objective == pytest.approx(best, rel=1e-3) == 50 * net.res_ext_grid.p_mw[0]
    assert 50 * solved(net).res_ext_grid.p_mw[0] == pytest.approx(best, rel=5e-4)
    assert result.summary()["losses_mw"] == pytest.approx(20 + net.res_ext_grid.p_mw[0], abs=1e-5)


def test_the_branch_tables_keep_the_papers_flows():
    net = solar_park()
    twin = copy.deepcopy(net)
    lo.apply_setpoints(twin, lo.run_opf(net, "modified_distflow"))
    lo.run_pf(twin, "modified_distflow")
    for table in ("res_trafo", "res_line"):
        np.testing.assert_allclose(net[table][twin[table].columns], twin[table], atol=1e-5)


@pytest.mark.filterwarnings("ignore:.*(negative losses|fictitious|did not settle)")
@pytest.mark.parametrize("seed", slow_but({0}, range(8)))
def test_no_model_reports_more_energy_out_than_in(seed):
    net = random_net(seed, sgens=3)
    net.ext_grid["bus"] = upstream = pp.create_bus(net, 110.0)
    pp.create_transformer(net, upstream, 0, "25 MVA 110/20 kV")
    pp.create_shunt(net, 2, -0.3, 0.02)
    net.sgen["min_q_mvar"], net.sgen["max_q_mvar"], net.bus["max_vm_pu"] = -4.0, 4.0, 1.08
    net.poly_cost = net.poly_cost.iloc[:1]
    for model in CONSERVE_CURRENTS + OTHERS:
        assert energy_lost(lo.run_opf(net, model)).iloc[0] > 0, model
    for model in CONSERVE_CURRENTS:
        assert energy_lost(lo.run_opf(net, model, "curtailment")).iloc[0] > 0, model


@pytest.mark.parametrize("model", CONSERVE_CURRENTS)
def test_an_export_limit_holds_under_runpp(model):
    net = solar_park()
    net.ext_grid["min_p_mw"] = -15.0
    net.sgen["min_q_mvar"] = net.sgen["max_q_mvar"] = 4.0
    lo.run_opf(net, model, "curtailment")
    assert solved(net).res_ext_grid.p_mw[0] == pytest.approx(-15.0, abs=0.01)


@pytest.mark.filterwarnings("ignore:.*negative losses")
@pytest.mark.parametrize("model", CONSERVE_CURRENTS)
def test_a_capability_area_offers_no_energy_that_is_not_there(model):
    own, exact = (lo.run_capability_area(solar_park(), 6, model=name).points for name in (model, "successive"))
    np.testing.assert_allclose(own.min(), exact.min(), atol=0.1)
    assert own.p_mw.min() > -20


@pytest.mark.parametrize("model", CONSERVE_CURRENTS)
def test_over_time_the_losses_close_the_balance_and_prices_are_marginal_costs(model, monkeypatch):
    monkeypatch.setattr(methods, "LEAST_NODE_STEPS", 0)
    net, sun = solar_park(), {("sgen", "p_mw"): pd.DataFrame({0: np.linspace(2, 20, 8)})}
    pp.create_load(net, 2, 1.0)
    result = lo.run_multiperiod(net, sun, 1.0, model)
    assert result.solver == "interior_point"
    assert result.losses_mwh == pytest.approx(energy_lost(result).sum(), abs=1e-5) == result.summary()["losses_mwh"]
    net.load["p_mw"] += 0.01
    dearer = lo.run_multiperiod(net, sun, 1.0, model).objective - result.objective
    assert dearer / 0.01 == pytest.approx(result.res_bus.lam_p[2].sum(), rel=1e-3)


def test_each_of_two_slacks_on_one_mesh_supplies_its_own_side():
    net = solar_park()
    pp.create_ext_grid(net, other := pp.create_bus(net, 110.0))
    pp.create_transformer(net, other, 2, "40 MVA 110/20 kV")
    pp.create_poly_cost(net, 1, "ext_grid", 50.0)
    lo.run_opf(net, "quadratic")
    np.testing.assert_allclose(net.res_ext_grid.p_mw, solved(net).res_ext_grid.p_mw, rtol=0.01)
    assert net.res_ext_grid.p_mw.sum() == pytest.approx(solved(net).res_ext_grid.p_mw.sum(), abs=2e-3)


@pytest.mark.parametrize("objective", ["cost", "losses"])
def test_three_phases_balance_too(objective):
    net = cases.garces_37(0.9, balanced=False)
    pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    lo.run_opf_3ph(net, "quadratic", objective)
    phases = ["p_a_mw", "p_b_mw", "p_c_mw"]
    own = net.res_ext_grid_3ph[phases].to_numpy().sum()
    lo.apply_setpoints(net)
    lo.run_pf_3ph(net, "successive")
    assert own == pytest.approx(net.res_ext_grid_3ph[phases].to_numpy().sum(), abs=2e-3)


@pytest.mark.parametrize("model", ["lindistflow", "quadratic_distflow", "piecewise_ldf", "iterative_ldf"])
def test_no_tap_is_lowered_to_save_iron_losses_at_the_cost_of_copper_losses(model):
    net = cases.add_substation(cases.market("case33bw"))
    net.trafo["tap_pos"] = -4
    present = lo.run_pf(net, "successive").summary()["losses_mw"]
    lo.run_opf(net, model)
    assert losses(solved(net)) < 1.001 * present


BOUND_THEIR_LOSSES = slow_but({"iterative_ldf"}, ["quadratic_distflow", "piecewise_ldf", "iterative_ldf"])


@pytest.mark.parametrize("model", BOUND_THEIR_LOSSES)
def test_a_hosting_capacity_does_not_rest_on_made_up_losses(model):
    net = cases.get("case33bw")
    net.bus["max_vm_pu"] = 1.05
    own, exact = (lo.run_hosting_capacity(net, [6, 18], model=name).capacity.p_mw for name in (model, "successive"))
    np.testing.assert_allclose(own, exact, rtol=0.05)


@pytest.mark.parametrize("model", slow_but({}, ["quadratic_distflow", "iterative_ldf"]))
def test_nor_do_envelopes(model):
    net = cases.get("case33bw")
    net.bus["max_vm_pu"] = 1.05
    own, exact = (lo.run_operating_envelopes(net, [12, 33], model=name).export_mw for name in (model, "successive"))
    np.testing.assert_allclose(own, exact, rtol=0.01)


@pytest.mark.parametrize("model", BOUND_THEIR_LOSSES)
def test_a_set_point_out_of_reach_is_not_met_by_made_up_losses(model):
    net = cases.get("case33bw")
    pp.create_sgens(net, [18, 33], 1.0, **flexible(max_p_mw=1.0))
    exact = lo.run_setpoint(net, 4.5, 2.5).objective
    assert lo.run_setpoint(net, 4.5, 2.5, model=model).objective == pytest.approx(exact, rel=0.1)
    assert net.res_ext_grid.p_mw[0] == pytest.approx(solved(net).res_ext_grid.p_mw[0], abs=0.03)


def test_analytical_stays_one_linear_system_whatever_the_slacks_limits():
    net = solar_park()
    net.poly_cost, net.ext_grid["max_p_mw"] = net.poly_cost.iloc[:0], 100.0
    net.sgen["min_p_mw"] = -1.0
    result = lo.run_opf(net, "analytical")
    assert result.iterations == 1 and energy_lost(result).iloc[0] == pytest.approx(result.objective, rel=1e-6)


def test_a_power_flow_that_gains_energy_says_so():
    net = solar_park()
    net.sgen["q_mvar"] = -8.0
    with pytest.warns(lo.LinopfWarning, match="negative losses"):
        lo.run_pf(net, "modified_distflow")
    with pytest.warns(lo.LinopfWarning, match="negative losses"):
        lo.run_pf_series(net, {("sgen", "p_mw"): pd.DataFrame({0: [1.0, 20.0]})}, 1.0, model="modified_distflow")


@pytest.mark.parametrize(
    "model", ["lindistflow", "modified_distflow", "quadratic", "quadratic_distflow", "piecewise_ldf"]
)
def test_voltages_far_from_nominal_get_a_warning(model):
    net = cases.get("case33bw")
    net.load["scaling"], net.bus["min_vm_pu"] = 2.7, 0.5
    with pytest.warns(lo.LinopfWarning, match=f"0.8 to 1.2 pu, where model '{model}' is not valid"):
        lo.run_pf(net, model)
    with pytest.warns(lo.LinopfWarning, match="0.8 to 1.2 pu"):
        lo.run_pf_series(net, {("load", "scaling"): pd.DataFrame({0: [2.7]})}, 1.0, model=model)
    net.load["scaling"] = 1.9
    lo.run_pf(net, model)
    with pytest.warns(lo.LinopfWarning, match="0.85 to 1.15 pu"):
        lo.run_opf(net, model)


def test_a_load_beyond_what_a_reactance_carries_gets_a_warning():
    """The lossless model sees no drop at all here, and `runpp` finds no solution."""
    net = empty_net()
    pp.create_buses(net, 2, 20.0)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1.0, 0.01, 40.0, 0.0, 1.0)
    pp.create_load(net, 1, 6.0)
    with pytest.warns(lo.LinopfWarning, match="15 degrees"):
        lo.run_pf(net, "lindistflow")
    with pytest.raises(pp.LoadflowNotConverged):
        pp.runpp(net)
