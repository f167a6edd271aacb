"""Reconfiguration for any objective, with loops that stay, and over time, against enumeration."""

import copy
import itertools

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_linopf as lo
from benchmarks import cases
from tests.helpers import (
    CABLE,
    Rerun,
    assert_exact,
    assert_unchanged,
    fails,
    feeder,
    losses,
    random_net,
    slow_but,
    solved,
    with_pv,
    within_limits,
)


def trees(net, most=np.inf):
    """A copy of the net, in each radial state of its controllable lines in turn. Fixed lines may form loops."""
    twin, free = copy.deepcopy(net), net.line.get("controllable", pd.Series(True, net.line.index))
    fixed = nx.MultiGraph(list(zip(net.line.from_bus[~free], net.line.to_bus[~free], strict=True)))
    fixed.add_nodes_from(net.bus.index)
    for closed in itertools.combinations(net.line.index[free], nx.number_connected_components(fixed) - 1):
        twin.line["in_service"] = ~free | net.line.index.isin(closed)
        if (twin.line.in_service != net.line.in_service).sum() <= most and not pp.topology.unsupplied_buses(twin):
            yield twin


def least(net, study, most=np.inf):
    costs = [np.inf]
    for twin in trees(net, most):
        try:
            costs.append(study(twin))
        except lo.Infeasible:
            continue
    return min(costs)


def with_tie():
    net = with_pv(feeder(), 5.0)
    pp.create_line(net, 0, 3, 2.0, CABLE, in_service=False, max_loading_percent=100.0)
    return net


def test_least_losses_warns_that_it_curtails_and_least_cost_does_not_curtail():
    net = with_tie()
    with pytest.warns(lo.LinopfWarning, match="sgen 0: the objective gives generation no worth, and curtails 60%"):
        lo.run_reconfiguration(net)
    for objective in ("cost", "curtailment"):
        lo.run_reconfiguration(net, objective)
        assert net.res_sgen.p_mw[0] == pytest.approx(5.0)


@pytest.mark.parametrize(("seed", "objective"), slow_but([0], zip(range(12), itertools.cycle(["cost", "curtailment"]))))
def test_other_objectives_against_enumeration(seed, objective):
    net = random_net(seed, buses=7, loops=2)
    net.line.loc[6:, "in_service"], net.line["max_i_ka"] = False, 0.6 * net.line.max_i_ka
    best = least(net, lambda twin: lo.run_opf(twin, objective=objective).objective)
    assert lo.run_reconfiguration(net, objective).objective == pytest.approx(best, rel=1e-4, abs=1e-5)
    assert_exact(net)


def days(net, seed, steps):
    rng = np.random.default_rng(seed)
    return {("load", "scaling"): pd.DataFrame(rng.uniform(0.1, 1.6, (steps, len(net.load))), columns=net.load.index)}


def lost_under_runpp(twin, profiles):
    total, runpp = 0.0, Rerun()
    for _, scaling in profiles["load", "scaling"].iterrows():
        twin.load["scaling"] = scaling
        runpp(twin)
        total += losses(twin) if within_limits(twin) else np.inf
    return total


@pytest.mark.parametrize("seed", slow_but([], range(10)))
def test_one_topology_for_several_steps_against_enumeration(seed):
    net = random_net(seed, buses=7, loops=2, sgens=0)
    net.line.loc[6:, "in_service"], net.line["max_i_ka"] = False, 0.4 * net.line.max_i_ka
    before, profiles, most = copy.deepcopy(net), days(net, seed, 3), 2 if seed % 3 == 0 else None
    best = least(net, lambda twin: lost_under_runpp(twin, profiles), most or np.inf)
    if np.isinf(best):
        fails(net, lo.Infeasible, "at step", lo.run_reconfiguration, profiles=profiles, step_h=0.5, max_switching=most)
        return
    result = lo.run_reconfiguration(net, profiles=profiles, step_h=0.5, max_switching=most)
    assert result.objective == pytest.approx(0.5 * best, rel=1e-5)
    assert_exact(net, result)
    assert_unchanged(net, before)


def test_one_rare_step_of_a_long_horizon_decides():
    net = random_net(5, buses=7, loops=2, sgens=0)
    profiles = days(net, 5, 300)
    free = lo.run_reconfiguration(net, profiles=profiles, step_h=1.0)
    busiest = free.res_line.i_ka.loc[123].idxmax()
    limit = pd.DataFrame(
        {busiest: np.where(np.arange(300) == 123, 0.8 * free.res_line.loading_percent[busiest][123], 100.0)}
    )
    profiles["line", "max_loading_percent"] = limit

    def series(twin):
        flows = lo.run_pf_series(twin, profiles, 1.0)
        return np.inf if len(flows.violations) else flows.losses_mwh

    result = lo.run_reconfiguration(net, profiles=profiles, step_h=1.0)
    assert free.objective * 1.001 < result.objective == pytest.approx(least(net, series), rel=1e-6)
    assert lo.verify(net, result, sample=3).ok and result.summary()["losses_mwh"] == pytest.approx(result.objective)
    assert lo.plotting.plot_switching(net, result).texts


@pytest.mark.parametrize(("seed", "steps"), slow_but([], [(0, 4), (1, 4), (2, 48), (3, 48)]))
def test_cost_over_time_with_storage_against_enumeration(seed, steps):
    net = random_net(seed, buses=6, loops=2)
    net.line["max_i_ka"] *= 0.6
    pp.create_storage(
        net,
        4,
        0.0,
        2.0,
        soc_percent=50.0,
        min_p_mw=-1.0,
        max_p_mw=1.0,
        min_q_mvar=0.0,
        max_q_mvar=0.0,
        controllable=True,
    )
    profiles = days(net, seed, steps) | {
        ("sgen", "p_mw"): pd.DataFrame(np.outer(np.arange(steps) % 4 / 3, net.sgen.max_p_mw))
    }
    best = least(net, lambda twin: lo.run_multiperiod(twin, profiles, 1.0).objective)
    assert lo.run_reconfiguration(net, "cost", profiles=profiles, step_h=1.0).objective == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize(("seed", "method"), slow_but([0], itertools.product(range(6), ["search", "miqp"])))
@pytest.mark.quick_every(2)
def test_a_fixed_loop_stays(seed, method):
    net = random_net(seed, buses=7, loops=2, sgens=0)
    for pair in ((1, 4), (4, 6), (6, 1)):
        pp.create_line(net, *pair, 4.0, CABLE)
    net.line["controllable"] = net.line.index < 8
    best = least(net, lambda twin: lo.run_pf(twin, "successive") and (losses(twin) if within_limits(twin) else np.inf))
    assert lo.run_reconfiguration(net, method=method).objective == pytest.approx(best, rel=1e-5)
    assert net.res_line.closed[8:].all()
    assert_exact(net)


@pytest.mark.slow
def test_transformers_stay_in_parallel_if_only_line_switches_are_candidates():
    net = cases.get("1-MV-rural--0-sw")
    net.switch["controllable"] = net.switch.et == "l"
    pp.runpp(net)
    before, result = losses(net), lo.run_reconfiguration(net)
    assert (net.switch.et[result.changes["index"]] == "l").all() and result.objective < before
    assert solved(net).res_trafo.loading_percent.round(6).nunique() == 1
    week = cases.simbench_profiles("1-MV-rural--0-sw", 7)
    over_time = lo.run_reconfiguration(net, profiles=week, step_h=0.25)
    assert over_time.objective < lo.run_pf_series(net, week, 0.25).losses_mwh and lo.verify(net, over_time, sample=6).ok
