"""The SQP driver from poor starts, and the back end's memory of what worked."""

import pandapower as pp
import pytest

import pp_linopf as lo
from benchmarks import cases
from pp_linopf.program.standard import SolverOutput
from pp_linopf.solvers import backend
from tests.helpers import assert_exact, fails, flexible


@pytest.mark.parametrize(
    ("grid", "element", "buses", "p_mw"),
    [
        ("case33bw", "sgen", [17, 32], 20.0),
        ("case33bw", "sgen", [17, 32], 300.0),
        ("case33bw", "load", [17], 45.0),
        ("create_cigre_network_lv", "sgen", [19, 18], 5.0),
        ("create_cigre_network_lv", "sgen", [37, 18], 13.0),
    ],
)
@pytest.mark.quick_every(3)
def test_set_points_beyond_collapse_are_curtailed(grid, element, buses, p_mw):
    net = cases.get(grid)
    net.load["scaling"] = 0.6
    net.bus = net.bus.assign(min_vm_pu=0.9, max_vm_pu=1.06)
    create = pp.create_sgens if element == "sgen" else pp.create_loads
    units = create(net, buses, 0.0, **flexible(max_p_mw=p_mw))
    from_rest = lo.run_opf(net, objective="losses").objective
    net[element].loc[units, "p_mw"] = p_mw
    with pytest.raises(pp.LoadflowNotConverged):
        pp.runpp(net)
    assert lo.run_opf(net, objective="losses").objective == pytest.approx(from_rest, rel=1e-3)
    assert_exact(net)


@pytest.mark.parametrize("factor", [10, 50, 1e3, 1e6])
@pytest.mark.quick_every(4)
def test_collapse_is_found_however_far_beyond_it_the_load_is(factor):
    net = lo.networks.case33bw()
    net.load["scaling"] = factor
    share = fails(net, lo.Infeasible, "voltage collapse").violations.value[0]
    net.load["scaling"] = 0.999 * share * factor
    pp.runpp(net, max_iteration=50)
    net.load["scaling"] = 1.001 * share * factor
    with pytest.raises(pp.LoadflowNotConverged):
        pp.runpp(net, max_iteration=50)


def test_a_solver_that_keeps_breaking_down_is_no_longer_asked(monkeypatch):
    net, asked = cases.get("case118"), []
    expected = lo.run_opf(net).objective
    monkeypatch.setattr(backend, "_LARGEST_SIMPLEX", 0)
    monkeypatch.setitem(backend._DIRECT, "piqp", lambda *_: asked.append(1) or SolverOutput(status="failed"))
    result = lo.run_opf(net)
    assert result.objective == pytest.approx(expected, rel=1e-6)
    assert result.solver == "clarabel"
    assert len(asked) == 2 < result.iterations
