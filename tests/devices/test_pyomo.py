"""Back ends, users' constraints and the Pyomo model."""

import pyomo.environ as pyo
import pytest

import pp_linopf as lo
from benchmarks import cases
from tests.helpers import assert_exact, fails


@pytest.fixture
def net():
    return cases.OPF_SET["33 congested"]()


@pytest.mark.parametrize("solver", ["highs", "piqp", "clarabel", "pyomo:highs", "pyomo:scip_direct"])
@pytest.mark.parametrize("model", ["successive", "lindistflow"])
@pytest.mark.quick_every(3)
def test_back_ends_agree(net, model, solver):
    expected = lo.run_opf(net, model).objective
    prices = net.res_bus.lam_p.copy()
    result = lo.run_opf(net, model, solver=solver)
    assert result.solver == solver
    assert result.objective == pytest.approx(expected, rel=1e-6)
    assert net.res_bus.lam_p.to_numpy() == pytest.approx(prices.to_numpy(), rel=1e-3, abs=1e-2)


@pytest.mark.parametrize("solver", ["pyomo:highs", "pyomo:scip"])
def test_milp_through_pyomo(solver):
    net = cases.add_substation(cases.market("case33bw", cases.PV_33, 3.0, 1.05), (30,))
    objectives = []
    for options in ({"solver": solver}, {}):
        # This much export turns the model's angles by 20 degrees, and its voltages are 0.055 pu off.
        with pytest.warns(lo.LinopfWarning, match="voltage angle is more than 15 degrees"):
            objectives.append(lo.run_opf(net, "lindistflow", **options).objective)
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-5)


def share(model):
    model.share = pyo.Constraint(expr=model.sgen_p_mw[1] + 2 * model.sgen_p_mw[2] <= 4.0)
    model.extra_cost += 3.0 * model.sgen_p_mw[0]


@pytest.mark.parametrize(
    ("model", "solver"), [("lindistflow", "highs"), ("lindistflow", "scip_direct"), ("successive", "scip_direct")]
)
@pytest.mark.parametrize("extra", [None, share])
@pytest.mark.slow
def test_built_model_solves_to_the_same_optimum(net, model, solver, extra):
    built = lo.build_model(net, model, extra_constraints=extra)
    assert isinstance(built, pyo.ConcreteModel) and built.sgen_p_mw[0].value is None and net.res_bus.empty
    pyo.SolverFactory(solver).solve(built)
    assert pyo.value(built.objective) == pytest.approx(
        lo.run_opf(net, model, extra_constraints=extra).objective, rel=1e-4
    )
    assert built.ext_grid_p_mw[0].value == pytest.approx(net.res_ext_grid.p_mw[0], abs=5e-3)
    assert built.bus_vm_pu[18].value == pytest.approx(net.res_bus.vm_pu[18], abs=1e-4)


def test_linear_constraints_keep_the_fast_solver(net):
    result = lo.run_opf(net, extra_constraints=share)
    assert result.solver == "piqp"
    assert net.res_sgen.p_mw[1] + 2 * net.res_sgen.p_mw[2] == pytest.approx(4.0)
    assert result.objective == pytest.approx(50 * net.res_ext_grid.p_mw[0] + 3 * net.res_sgen.p_mw[0])
    assert_exact(net)


@pytest.mark.parametrize("model", ["successive", "lindistflow"])
def test_voltages_flows_bounds_and_fixing(net, model):
    def extra(m):
        m.voltage = pyo.Constraint(expr=m.bus_vm_pu[18] <= 1.01)
        m.flow = pyo.Constraint(expr=m.line_p_from_mw[0] >= -2.0)
        m.sgen_p_mw[1].fix(0.5)
        m.sgen_q_mvar[2].setlb(0.9)

    lo.run_opf(net, model, extra_constraints=extra)
    assert net.res_bus.vm_pu[18] <= 1.01 + 1e-7 and net.res_sgen.q_mvar[2] >= 0.9 - 1e-7
    assert [net.res_line.p_from_mw[0], net.res_sgen.p_mw[1]] == pytest.approx([-2.0, 0.5], abs=1e-6)


@pytest.mark.parametrize("model", ["successive", "lindistflow"])
@pytest.mark.parametrize("taps", ["discrete", "continuous"])
def test_constraint_on_a_tap(model, taps):
    net = cases.add_substation(cases.get("case33bw"))

    def extra(m):
        m.tap = pyo.Constraint(expr=m.trafo_tap_pos[0] >= -2.5)

    lo.run_opf(net, model, "voltage_deviation", taps, extra_constraints=extra)
    assert net.res_trafo.tap_pos[0] == pytest.approx(-2 if taps == "discrete" else -2.5, abs=1e-5)


@pytest.mark.parametrize("model", ["successive", "lindistflow"])
def test_own_binaries(net, model):
    def extra(m):
        m.on = pyo.Var(net.sgen.index.tolist(), domain=pyo.Binary)
        m.gate = pyo.Constraint(net.sgen.index.tolist(), rule=lambda m, i: m.sgen_p_mw[i] <= 3 * m.on[i])
        m.two = pyo.Constraint(expr=sum(m.on.values()) <= 2)

    found = lo.run_opf(net, model, extra_constraints=extra).objective
    costs = []
    for off in [(0, 1), (0, 2), (0, 3), (1, 2), (1, 3), (2, 3)]:
        net.sgen["max_p_mw"] = [0.0 if unit in off else 3.0 for unit in range(4)]
        costs.append(lo.run_opf(net, model).objective)
    assert found == pytest.approx(min(costs), rel=5e-4)


def test_quadratic_cost_and_nonlinear_constraint(net):
    def extra(m):
        m.circle = pyo.Constraint(expr=m.sgen_p_mw[1] ** 2 + m.sgen_q_mvar[1] ** 2 <= 1.0)
        m.extra_cost += 1e4 * (m.sgen_p_mw[2] - m.sgen_p_mw[3]) ** 2

    lo.run_opf(net, extra_constraints=extra)
    assert (net.res_sgen.loc[1] ** 2).sum() == pytest.approx(1.0, abs=1e-6)
    assert net.res_sgen.p_mw[2] == pytest.approx(net.res_sgen.p_mw[3], abs=5e-3)


def test_what_cannot_be_honoured(net):
    def impossible(m):
        m.too_much = pyo.Constraint(expr=m.sgen_p_mw[1] >= 3.5)

    def concave(m):
        m.extra_cost -= m.sgen_p_mw[1] * m.sgen_p_mw[2]

    def objective(m):
        m.own = pyo.Objective(expr=m.sgen_p_mw[1])

    fails(net, lo.Infeasible, "constraint too_much: lower = 3.5 would have to be 2.99", extra_constraints=impossible)
    fails(net, lo.InvalidInput, "not convex", extra_constraints=concave)
    fails(net, lo.InvalidInput, "extra_cost", extra_constraints=objective)
