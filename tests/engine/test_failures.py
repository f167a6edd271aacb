"""Bad input and problems without an answer."""

import pickle

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.auxiliary import OPFNotConverged

import pp_linopf as lo
from benchmarks import cases
from pp_linopf.opf import problem
from tests.helpers import assert_exact, fails, feeder, flexible, relax, two_bus


@pytest.fixture
def net():
    return cases.OPF_SET["CIGRE MV"]()


@pytest.mark.parametrize(
    ("table", "column", "value"),
    [
        ("line", "r_ohm_per_km", np.nan),
        ("line", "x_ohm_per_km", -0.1),
        ("line", "length_km", 0.0),
        ("line", "max_i_ka", -1.0),
        ("line", "to_bus", 99),
        ("line", "parallel", 0),
        ("line", "in_service", None),
        ("line", "max_loading_percent", -5.0),
        ("trafo", "vk_percent", np.nan),
        ("trafo", "vkr_percent", 50.0),
        ("trafo", "sn_mva", -1.0),
        ("trafo", "hv_bus", 99),
        ("bus", "vn_kv", np.nan),
        ("bus", "min_vm_pu", 1.2),
        ("load", "p_mw", np.inf),
        ("load", "p_mw", "much"),
        ("load", "bus", 99),
        ("load", "controllable", "perhaps"),
        ("load", "const_z_p_percent", 120.0),
        ("sgen", "min_p_mw", 99.0),
        ("sgen", "min_cos_phi", 1.5),
        ("switch", "element", 99),
        ("switch", "et", "x"),
        ("switch", "bus", 0),
        ("ext_grid", "vm_pu", np.nan),
        ("poly_cost", "element", 99),
        ("poly_cost", "et", "line"),
        ("poly_cost", "cp2_eur_per_mw2", -1.0),
    ],
)
@pytest.mark.quick_every(2)
def test_bad_value_is_named(net, table, column, value):
    net[table][column] = net[table][column].astype(object) if column in net[table] else None
    net[table].loc[0, column] = value
    fails(net, lo.InvalidInput, f"{table} 0: .*{column}")


def test_all_findings_come_at_once(net):
    net.line.loc[3, "r_ohm_per_km"] = net.load.loc[2, "q_mvar"] = np.nan
    net.ext_grid["in_service"] = False
    message = str(fails(net, lo.InvalidInput, "3 problems"))
    assert "line 3" in message and "load 2" in message and "no slack" in message


def test_values_of_elements_out_of_service_do_not_matter(net):
    net.line.loc[14, ["r_ohm_per_km", "in_service"]] = np.nan, False
    lo.run_opf(net)
    assert net.res_line.p_from_mw[14] == 0


def test_duplicates(net):
    net.poly_cost = pd.concat([net.poly_cost] * 2, ignore_index=True)
    fails(net, lo.InvalidInput, "poly_cost 0, 1: .*more than one cost")
    net.poly_cost = net.poly_cost.iloc[:1]
    pp.create_pwl_cost(net, 0, "ext_grid", [[0, 1, 1]], check=False)
    fails(net, lo.InvalidInput, "pwl_cost 0: .*more than one cost")
    net.load.index = [0] * len(net.load)
    fails(net, lo.InvalidInput, "load 0.*used twice")


@pytest.mark.parametrize(
    ("points", "text"), [([[0, 1, 5], [1, 2, 3]], "not convex"), ([[0, 1, 5], [2, 3, 6]], "adjoining"), ([], "triples")]
)
def test_bad_pwl_cost(net, points, text):
    pp.create_pwl_cost(net, 0, "sgen", [[0, 1, 1]])
    net.pwl_cost.at[0, "points"] = points
    fails(net, lo.InvalidInput, f"pwl_cost 0: .*{text}")


def test_facts_and_dc_grids_are_refused_by_name(net):
    pp.create_svc(net, 3, 1.0, -10.0, 1.0, 130.0)
    pp.create_bus_dc(net, 20.0)
    fails(net, lo.InvalidInput, "(?s)svc 0.*bus_dc 0")
    net.svc["in_service"] = net.bus_dc["in_service"] = False
    lo.run_opf(net)
    assert len(net.res_svc) == 1


def test_conflicting_set_points(net):
    pp.create_gen(net, 0, 1.0, vm_pu=1.0, controllable=False)
    fails(net, lo.InvalidInput, "vm_pu differs")


@pytest.mark.parametrize(
    "options",
    [
        {"model": "dc"},
        {"model": lo.Successive},
        {"objective": "profit"},
        {"objective": {"losses": -1}},
        {"objective": {}},
        {"taps": "whole"},
        {"solver": "gurobi"},
        {"solver": "pyomo:nothing"},
        {"time_limit_s": 0},
        {"solver_options": {"nothing": 1}},
        {"extra_constraints": 3},
    ],
)
def test_bad_argument_is_named(net, options):
    fails(net, lo.InvalidInput, next(iter(options)), **options)


def test_misspelt_keyword(net):
    with pytest.raises(TypeError, match="objectve"):
        lo.run_opf(net, objectve="losses")


def test_oversized_program_is_refused(net, monkeypatch):
    monkeypatch.setattr(problem, "MOST_VARIABLES", 50)
    fails(net, lo.InvalidInput, "variables")


@pytest.mark.parametrize("model", ["successive", "lindistflow"])
@pytest.mark.parametrize(
    ("table", "column", "bound"),
    [
        ("bus", "min_vm_pu", 0.99),
        ("bus", "max_vm_pu", 1.0),
        ("line", "max_loading_percent", 10.0),
        ("trafo", "max_loading_percent", 50.0),
        ("ext_grid", "max_p_mw", 10.0),
        ("trafo", "max_q_mvar", 1.0),
        ("trafo", "max_angle_degree", 1.0),
    ],
)
@pytest.mark.quick_every(3)
def test_infeasible_says_what_must_give(net, model, table, column, bound):
    net[table][column] = bound
    error = fails(net, lo.Infeasible, f"{table} \\d+: {column}", model=model)
    assert isinstance(error, OPFNotConverged)
    assert list(error.violations.columns) == ["element", "index", "limit", "bound", "value"]
    assert pickle.loads(pickle.dumps(error)).violations.equals(error.violations)
    halfway = error.violations.assign(value=0.02 * error.violations.bound + 0.98 * error.violations.value)
    relax(net, halfway)
    fails(net, lo.Infeasible, "give", model=model)
    relax(net, error.violations)
    lo.run_opf(net, model)
    if model == "successive":
        assert_exact(net)


def test_voltage_collapse_is_told_apart():
    net = cases.get("case33bw")
    net.load["scaling"] = 5.0
    error = fails(net, lo.Infeasible, "voltage collapse.*bus 18")
    most = 5 * error.violations.value[0]
    net.load["scaling"] = most * 0.999
    pp.runpp(net, max_iteration=50)
    net.load["scaling"] = most * 1.001
    with pytest.raises(pp.LoadflowNotConverged):
        pp.runpp(net, max_iteration=50)


@pytest.mark.parametrize("model", ["successive", "lindistflow"])
@pytest.mark.filterwarnings("ignore:.*with no max_p_mw")
def test_unbounded(model):
    net = two_bus()
    pp.create_sgen(net, 0, 0.0, **flexible())
    fails(net, lo.SolverFailed, "unbounded", model=model)


def test_solver_failure_and_time_limit(net):
    fails(net, lo.SolverFailed, "did not converge, although", solver_options={"max_iter": 2})
    fails(net, lo.SolverFailed, "time_limit_s", time_limit_s=1e-6)


def test_checking_needs_a_matching_result(net):
    with pytest.raises(lo.InvalidInput, match="no result"):
        lo.verify(net)
    lo.run_opf(net)
    pp.create_load(net, 3, 1.0)
    with pytest.raises(lo.InvalidInput, match="net.load"):
        lo.apply_setpoints(net)
    with pytest.raises(lo.InvalidInput, match="pandapower net"):
        lo.run_opf("net.json")


def test_a_limit_on_the_whole_horizon_names_no_step():
    profiles = {("load", "scaling"): pd.DataFrame({0: [1.0, 0.5]})}
    candidates = lo.Candidates([3], [0.0, 1.0], pv_mw=(0, 1.0), pv_eur_per_mw=1.0)
    study = {"profiles": profiles, "candidates": candidates, "step_h": 1.0, "loss_weight": 0.5, "self_sufficiency": 0.9}
    error = fails(feeder(), lo.Infeasible, r"limits\. These.*\n- net: self_sufficiency = 0.9", lo.run_sizing, **study)
    assert "step" not in str(error)
