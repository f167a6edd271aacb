"""Branch ratings in MVA: as the column `max_s_mva`, and as users' quadratic rows."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.optimize import brentq

import pp_linopf as lo
from benchmarks import cases
from tests.helpers import CABLE, assert_exact, fails, feeder, flexible, random_net, solved, substation, with_pv

ENDS = {"line": ("from", "to"), "impedance": ("from", "to"), "trafo": ("hv", "lv")}
MODELS = ["lindistflow", "modified_distflow", "iterative_ldf", "quadratic_distflow", "socp", "quadratic"]


def carried(net, name):
    res = net[f"res_{name}"]
    return np.max([np.hypot(res[f"p_{end}_mw"], res[f"q_{end}_mvar"]) for end in ENDS[name]], axis=0)


def exporting(name, rating=2.0):
    """PV that would export 5 MW through the first branch of this kind."""
    net = with_pv(substation(), 8.0)
    if name == "impedance":
        net.line.loc[0, "in_service"] = False
        pp.create_impedance(net, 0, 1, 0.001, 0.002, 1.0)
    net[name].loc[0, "max_s_mva"] = rating
    return net


def most_pv(net, name):
    """By bisection on runpp."""
    twin = copy.deepcopy(net)

    def excess(p_mw):
        twin.sgen["p_mw"] = p_mw
        pp.runpp(twin)
        return carried(twin, name)[0] - net[name].max_s_mva[0]

    return brentq(excess, 3.0, 8.0, xtol=1e-7)


@pytest.mark.parametrize("name", ENDS)
@pytest.mark.quick_every(3)
def test_a_rating_curtails_as_far_as_runpp_needs(name):
    net = exporting(name)
    lo.run_opf(net)
    assert net.res_sgen.p_mw[0] == pytest.approx(most_pv(net, name), abs=1e-5)
    assert_exact(net)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.quick_every(3)
def test_every_model_keeps_a_rating(model):
    net = exporting("line")
    lo.run_opf(net, model, "cost")
    assert 0.98 * 2.0 < carried(net, "line")[0] < 2.0 + 1e-5
    assert carried(solved(net), "line")[0] == pytest.approx(2.0, rel=0.04)


@pytest.mark.parametrize("name", ENDS)
def test_verify_finds_a_broken_rating(name):
    net = exporting(name, np.nan)
    lo.run_opf(net)
    net[name].loc[0, "max_s_mva"] = 2.0
    (row,) = lo.verify(net).violations.to_dict("records")
    assert (row["element"], row["index"], row["limit"]) == (name, 0, "max_s_mva")
    assert row["value"] == pytest.approx(carried(solved(net), name)[0])


@pytest.mark.parametrize("off", [0.0, np.nan, 1e9])
def test_no_rating(off):
    net = exporting("line", off)
    lo.run_opf(net)
    assert net.res_sgen.p_mw[0] == pytest.approx(8.0)


def test_a_rating_that_cannot_be_met_is_named():
    net = feeder()
    net.line.loc[1, "max_s_mva"] = 1.5
    (row,) = fails(net, lo.Infeasible, "line 1: max_s_mva = 1.5").violations.to_dict("records")
    pp.runpp(net)
    assert row["value"] == pytest.approx(carried(net, "line")[1], rel=1e-3)


def test_a_rating_over_time():
    net = exporting("line")
    result = lo.run_multiperiod(net, {("line", "max_s_mva"): pd.DataFrame({0: [2.0, 3.0]})}, 1.0)
    assert [carried(solved(net, result, step), "line")[0] for step in (0, 1)] == pytest.approx([2.0, 3.0], abs=1e-5)


def test_a_rating_ends_the_hosting_capacity():
    net = exporting("trafo", 4.0)
    expected = most_pv(net, "trafo")
    net.sgen["in_service"] = False
    row = lo.run_hosting_capacity(net, [3]).capacity.loc[3]
    assert (row.p_mw, row.element, row.limit) == (pytest.approx(expected, abs=1e-4), "trafo", "max_s_mva")


@pytest.mark.parametrize("method", ["search", "miqp"])
@pytest.mark.quick_every(2)
def test_a_rating_changes_the_best_tree(method):
    net = feeder()
    tie = pp.create_line(net, 0, 3, 1.0, CABLE, in_service=False, max_loading_percent=100.0)
    lo.run_reconfiguration(net, method=method)
    assert carried(solved(net), "line")[tie] > 2.0
    net.line.loc[tie, "max_s_mva"] = 1.5
    lo.run_reconfiguration(net, method=method)
    assert 1.0 < carried(solved(net), "line")[tie] < 1.5


def test_what_takes_no_rating_says_so():
    fails(exporting("line", -1.0), lo.InvalidInput, "line 0: max_s_mva")
    net = lo.networks.ieee37()
    net.line["max_s_mva"] = 5.0
    fails(net, lo.InvalidInput, "max_s_mva", study=lo.run_opf_3ph)


def as_constraints(ratings):
    def add(model):
        model.ratings = pyo.ConstraintList()
        for end in ENDS["line"]:
            p, q = getattr(model, f"line_p_{end}_mw"), getattr(model, f"line_q_{end}_mvar")
            for line, rating in ratings.items():
                model.ratings.add(p[line] ** 2 + q[line] ** 2 <= rating**2)

    return add


def congested_transmission():
    net = cases.get("case30")
    return net, net.line.max_i_ka * np.sqrt(3) * net.bus.vn_kv[net.line.from_bus].to_numpy()


def congested_mesh():
    net = random_net(3, buses=12, loops=3, sgens=4)
    return net, pd.Series(2.5, net.line.index)


@pytest.mark.parametrize("make", [congested_transmission, congested_mesh])
@pytest.mark.slow
def test_users_quadratic_rows_match_the_column_in_as_few_passes(make):
    net, ratings = make()
    net.line["max_loading_percent"] = np.nan
    unrated = lo.run_opf(net).objective
    written = lo.run_opf(net, extra_constraints=as_constraints(ratings))
    net.line["max_s_mva"] = ratings
    assert lo.verify(net).ok
    given = lo.run_opf(net)
    assert written.objective == pytest.approx(given.objective, rel=1e-6)
    assert given.objective > unrated + 1e-3 * abs(unrated)
    assert written.iterations <= given.iterations + 4


def test_a_slack_rating_on_a_branch_without_flow_changes_nothing():
    net = feeder((0.99, 1.05))
    pp.create_sgen(net, 3, 0.0, **flexible(max_p_mw=2.0, min_q_mvar=-1.0, max_q_mvar=1.0))
    spur = pp.create_line(net, 1, pp.create_bus(net, 20.0), 1.0, CABLE)
    expected = lo.run_opf(net).objective
    rated = lo.run_opf(net, extra_constraints=as_constraints({spur: 10.0}))
    assert rated.objective == pytest.approx(expected, rel=1e-6)


def test_a_quadratic_row_with_cross_terms():
    """(P + Q)^2 <= 1 is P + Q <= 1 for a unit that only feeds in."""
    net = with_pv(feeder())
    net.sgen["max_q_mvar"] = 1.0

    def bound(power):
        def add(model):
            model.row = pyo.Constraint(expr=(model.sgen_p_mw[0] + model.sgen_q_mvar[0]) ** power <= 1.0)

        return lo.run_opf(net, extra_constraints=add).objective

    assert bound(2) == pytest.approx(bound(1), rel=1e-6)


def test_a_sum_of_squares_of_zero_switches_a_unit_off():
    net = feeder()
    pp.create_sgens(net, [2, 3], 0.0, **flexible(max_p_mw=3.0, min_q_mvar=-1.0, max_q_mvar=1.0))

    def off(model):
        model.off = pyo.Constraint(expr=model.sgen_p_mw[1] ** 2 + model.sgen_q_mvar[1] ** 2 <= 0)

    written = lo.run_opf(net, extra_constraints=off)
    net.sgen.loc[1, "in_service"] = False
    assert written.objective == pytest.approx(lo.run_opf(net).objective, rel=1e-6)
    assert written.iterations < 6


@pytest.mark.parametrize("price", [0.004, 0.1], ids=["pays", "too dear"])
@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers], ids=str)
@pytest.mark.quick_every(4)
def test_an_inverter_is_sized_by_a_variable_of_the_users(domain, price):
    """In modules of 0.2 MVA, against trying each whole number of them."""
    net = lo.networks.case33bw()
    pp.create_sgens(net, [18, 33], 0.0, **flexible(max_p_mw=2.0, min_q_mvar=-1.0, max_q_mvar=1.0))

    def sized(model):
        model.modules = pyo.Var(bounds=(0, 10), domain=domain)
        apparent = model.sgen_p_mw[0] ** 2 + model.sgen_q_mvar[0] ** 2
        model.inverter = pyo.Constraint(expr=apparent <= (0.2 * model.modules) ** 2)
        model.extra_cost += price * model.modules

    found = lo.run_opf(net, objective="losses", extra_constraints=sized).objective
    tried = []
    for modules in range(7):
        net.sgen = net.sgen.assign(max_s_mva=[0.2 * modules, np.nan], in_service=[modules > 0, True])
        tried.append(lo.run_opf(net, objective="losses").objective + price * modules)
    assert min(tried) * (0.995 if domain is pyo.Reals else 1) - 1e-7 <= found <= min(tried) + 1e-7
