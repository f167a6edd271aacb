"""Modified DistFlow, and choosing switch states."""

import copy
import itertools

import networkx as nx
import numpy as np
import pandapower as pp
import pytest
from pandapower.topology import create_nxgraph, unsupplied_buses

import pp_linopf as lo
from benchmarks import cases
from benchmarks.reconfiguration import BEST_KNOWN_KW, plain_miqp
from tests.helpers import assert_exact, assert_unchanged, fails, flexible, losses, random_net, solved, within_limits

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "load", "errors"),
    [
        ("case33bw", 1, (0.014, 0.559, 1.236)),
        ("case33bw", 2.5, (0.938, 3.562, 5.218)),
        ("case141", 1, (0.003, 0.471, 0.407)),
        ("case141", 3, (0.993, 2.873, 4.701)),
    ],
)
def test_error_table(name, load, errors):
    assert cases.relative_errors(name, load, "modified_distflow") == pytest.approx(errors, abs=5e-4)


def test_power_flow_is_one_linear_system_on_a_real_net():
    net = cases.get("mv_oberrhein")
    result = lo.run_pf(net, "modified_distflow")
    assert (result.solver, result.iterations) == ("lu", 1)
    error = lo.verify(net).max_vm_error_pu
    lo.run_pf(net, "lindistflow")
    assert error < lo.verify(net).max_vm_error_pu
    net.load["scaling"] = 0.06
    lo.run_pf(net, "modified_distflow")
    assert lo.verify(net).max_vm_error_pu < 2e-4


def test_opf_with_taps_and_banks_nears_the_exact_one():
    net = cases.add_substation(cases.market("case33bw", (30,), 0.5, 1.02), (14, 30))
    exact = lo.run_opf(net, objective="losses").objective
    lo.run_opf(net, "modified_distflow", "losses")
    assert losses(solved(net)) == pytest.approx(exact, rel=0.02)


def test_meshed_net_is_refused_with_its_loop():
    net = cases.get("case33bw")
    net.line.loc[33, "in_service"] = True
    fails(net, lo.InvalidInput, "loop: line 8, line 9, .*line 13, line 33", study=lo.run_pf, model="modified_distflow")


def is_radial(net):
    graph = create_nxgraph(net)
    graph.add_edges_from(("root", bus) for bus in net.ext_grid.bus.unique())
    return nx.is_tree(graph)


SCENARIOS = [
    (objective, case, load, optimum)
    for objective, load, optima in (
        ({"losses": 1e3}, 1.0, (125.43, 81.93, 53.07)),
        ({"losses": 30, "switching": 0.2}, 1.0, (4.534, 3.042, 2.156)),
        ({"voltage_deviation": 100}, 1.5, (1.876, 1.461, 1.108)),
    )
    for case, optimum in enumerate(optima, 1)
]


@pytest.mark.parametrize("method", ["search", pytest.param("miqp", marks=slow)])
@pytest.mark.parametrize(("objective", "case", "load", "optimum"), SCENARIOS)
@slow
def test_scenarios_reach_the_enumerated_optimum(objective, case, load, optimum, method):
    net = cases.yang_33(case, load)
    before = copy.deepcopy(net)
    result = lo.run_reconfiguration(net, objective, method)
    assert result.objective == net.res_cost == pytest.approx(optimum, rel=1e-3)
    assert np.isnan(result.gap) if method == "search" else result.gap <= 1e-4
    assert_exact(net)
    assert_unchanged(net, before, results=False)


@pytest.mark.parametrize("order", [0, *(pytest.param(seed, marks=slow) for seed in range(1, 8))])
@pytest.mark.parametrize("name", BEST_KNOWN_KW)
@slow
def test_search_finds_the_best_known_in_any_order(name, order):
    net = cases.get(name)
    net.line = net.line.sample(frac=1, random_state=order)
    assert lo.run_reconfiguration(net, seed=order).objective * 1e3 <= BEST_KNOWN_KW[name] * 1.0005
    assert is_radial(solved(net))


@slow
def test_same_seed_same_answer_and_results_survive_json():
    net = cases.get("case118zh")
    first, second = (lo.run_reconfiguration(net, seed=3) for _ in range(2))
    assert first.changes.equals(second.changes) and list(first.changes.columns) == ["element", "index", "closed"]
    assert solved(pp.from_json_string(pp.to_json(net))).line.in_service.equals(net.res_line.closed)


@pytest.mark.parametrize("method", ["miqp", "misocp"])
@slow
def test_proof_on_the_33_bus_feeder(method):
    result = lo.run_reconfiguration(cases.close_ties(cases.get("case33bw")), method=method)
    assert result.objective == pytest.approx(0.13955, rel=1e-4)
    assert result.gap <= 1e-4 and result.solver == "highs" and len(result.changes) == 5


@slow
def test_plain_formulation_in_scip_opens_the_same_lines():
    net = cases.get("case33bw")
    lo.run_reconfiguration(net, method="miqp")
    assert plain_miqp(net)[1] == set(net.line.index[~net.res_line.closed])


def enumerated(net, most=np.inf):
    """The least losses under runpp over all trees of lines."""
    twin, best = copy.deepcopy(net), np.inf
    for opened in itertools.combinations(net.line.index, len(net.line) - len(net.bus) + 1):
        twin.line["in_service"] = ~net.line.index.isin(opened)
        if (twin.line.in_service != net.line.in_service).sum() <= most and is_radial(twin):
            pp.runpp(twin)
            res, line = twin.res_line, twin.line
            angle = (res.va_from_degree - res.va_to_degree).abs() * line.in_service
            if (
                within_limits(twin)
                and not (
                    (res.p_from_mw > line.get("max_p_mw", np.inf)) | (angle > line.get("max_angle_degree", np.inf))
                ).any()
            ):
                best = min(best, losses(twin))
    return best


@pytest.mark.parametrize("seed", range(8))
@slow
def test_zero_load_and_generator_buses_against_enumeration(seed):
    net = random_net(seed, buses=8, loops=3, sgens=0)
    net.line.loc[7:, "in_service"] = False
    net.load.loc[[1, 3, 4], ["p_mw", "q_mvar"]] = 0.0
    pp.create_sgen(net, 6, 1.5)
    for most in (None, 2):
        best = enumerated(net, most or np.inf)
        for method in ("search", "miqp"):
            result = lo.run_reconfiguration(net, method=method, max_switching=most)
            assert result.objective == pytest.approx(best, rel=1e-4)
            assert len(result.changes) <= (most or 6) and is_radial(solved(net))


@pytest.mark.parametrize("column", ["max_loading_percent", "max_p_mw", "max_angle_degree"])
@slow
def test_branch_limits_change_the_tree(column):
    net = random_net(5, buses=7, loops=3, sgens=0)
    free = lo.run_reconfiguration(net).objective
    res = net.res_line[net.res_line.closed]
    value = {
        "max_loading_percent": res.loading_percent,
        "max_p_mw": res.p_from_mw,
        "max_angle_degree": (res.va_from_degree - res.va_to_degree).abs(),
    }[column]
    net.line.loc[value.idxmax(), column] = 0.9 * value.max()
    best = enumerated(net)
    assert free * 1.001 < best < np.inf
    for method in ("search", "miqp"):
        assert lo.run_reconfiguration(net, method=method).objective == pytest.approx(best, rel=1e-4)
        assert_exact(net)


@pytest.mark.slow
def test_voltage_limit_changes_the_tree_or_is_named():
    net = cases.get("case33bw")
    net.bus["min_vm_pu"] = 0.94
    assert 0.1396 < lo.run_reconfiguration(net).objective < 0.1402
    assert_exact(net)
    net.bus["min_vm_pu"] = 0.96
    fails(net, lo.Infeasible, "min_vm_pu", study=lo.run_reconfiguration)


@pytest.mark.parametrize("name", ["mv_oberrhein", "create_cigre_network_mv", "1-MV-rural--0-sw"])
@slow
def test_real_switches(name):
    net = cases.get(name)
    pp.runpp(net)
    before = losses(net)
    result = lo.run_reconfiguration(net)
    after = solved(net)
    assert is_radial(after) and not unsupplied_buses(after)
    assert losses(after) == pytest.approx(result.objective) and result.objective <= before + 1e-9
    assert set(result.changes.element) <= {"switch"} and after.line.in_service.all()
    assert_exact(net, result)


@pytest.mark.parametrize("method", ["search", "miqp"])
@pytest.mark.quick_every(2)
def test_candidates(method):
    net = cases.close_ties(cases.get("create_cigre_network_mv"))
    net.line.loc[12, "in_service"] = False
    lo.run_reconfiguration(net, method=method)
    assert not solved(net).line.in_service[12] and is_radial(solved(net))
    net.switch["controllable"] = net.switch.index == 4
    assert lo.run_reconfiguration(net, method=method).changes["index"].tolist() == [4]  # The loop of line 13 stays.
    assert_exact(net)
    net.line["controllable"] = net.line.index == 7
    assert lo.run_reconfiguration(net, method=method).changes.iloc[:, :3].to_numpy().tolist() == [
        ["switch", 4, False],
        ["line", 7, False],
    ]
    fails(net, lo.Infeasible, "max_switching = 1 would have to be 2", study=lo.run_reconfiguration, max_switching=1)


def test_unsupplied_buses_are_picked_up():
    net = cases.get("case33bw")
    net.line.loc[15, "in_service"] = False
    lonely = pp.create_bus(net, 12.66)
    pp.create_sgen(net, 18, 0.0, **flexible(max_p_mw=0.0, max_q_mvar=0.3))
    assert len(lo.run_reconfiguration(net, "switching").changes) == 1
    assert unsupplied_buses(solved(net)) == {lonely}


@pytest.mark.slow
def test_time_limit_returns_the_best_so_far():
    net = cases.get("case136ma")
    with pytest.warns(lo.LinopfWarning, match="not proven"):
        result = lo.run_reconfiguration(net, method="miqp", time_limit_s=2)
    assert result.gap > 1e-4 and result.objective < 0.285
    assert_exact(net)


@pytest.mark.parametrize(
    "options",
    [
        {"objective": "cost", "method": "miqp"},
        {"step_h": 1.0},
        {"method": "fast"},
        {"max_switching": -1},
        {"seed": 0.5},
    ],
)
def test_bad_arguments(options):
    fails(cases.market("case33bw"), lo.InvalidInput, next(iter(options)), study=lo.run_reconfiguration, **options)


@slow
def test_seven_feeders():
    net = cases.seven_feeders()
    found, proven = (lo.run_reconfiguration(net, method=method) for method in ("search", "miqp"))
    assert proven.gap <= 1e-4 and found.objective == pytest.approx(proven.objective, rel=5e-4)
    assert_exact(net)
