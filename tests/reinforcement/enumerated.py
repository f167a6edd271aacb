"""The cheapest plan by trying all of them with `runpp`. It shares no code with the study."""

import copy
import heapq
import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd

SET_POINTS = np.arange(0.93, 1.0701, 0.005)
TABLES = ("line", "trafo", "shunt", "load", "sgen")


class Option(NamedTuple):
    """Two options that have one of their `sites` in common exclude each other."""

    cost: float
    sites: set
    build: Callable
    stage: int = 0


def graph_of(net, lines=None):
    lines = net.line[net.line.in_service] if lines is None else lines
    graph = nx.MultiGraph()
    graph.add_nodes_from(net.bus.index)
    graph.add_edges_from(zip(lines.from_bus, lines.to_bus, lines.index, strict=True))
    graph.add_edges_from((row.hv_bus, row.lv_bus, "trafo") for row in net.trafo.itertuples() if row.in_service)
    return graph


def lines_between(net, first, second):
    graph = graph_of(net)
    return [next(iter(graph[a][b])) for a, b in itertools.pairwise(nx.shortest_path(graph, first, second))]


def replace(table, label, row, net):
    pp.change_std_type(net, label, row.std_type, table)
    net[table].loc[label, "parallel"] = row.count


def add_line(start, end, length_km, row, net, opened=None, in_service=True):
    options = {"parallel": row.count, "max_loading_percent": 100.0, "in_service": in_service}
    pp.create_line(net, start, end, length_km, row.std_type, **options)
    if opened is not None:
        net.line.loc[opened, "in_service"] = False


def add_trafo(old, row, net):
    pp.create_transformer(net, old.hv_bus, old.lv_bus, row.std_type, parallel=row.count, max_loading_percent=100.0)


def add_tap_changer(label, row, net):
    replace("trafo", label, row, net)
    net["regulated"] = True


def move_open_point(closed, opened, net):
    net.line.loc[[closed, opened], "in_service"] = [True, False]


def options_of(net, catalogue, routes=None, open_points=False, n_minus_1=False, **_):
    """For a net without switches whose lines run away from the busbar, which is bus 1."""
    defaults = {"count": 1, "cost_eur": 0.0, "cost_eur_per_km": 0.0}
    catalogue = (
        catalogue.reindex(columns=catalogue.columns.union(list(defaults))).fillna(defaults).astype({"count": int})
    )
    for row in catalogue.itertuples():
        yield from _line_options(net, row, routes, n_minus_1)
        for old in net.trafo.itertuples():
            builds = {
                "replace_trafo": partial(replace, "trafo", old.Index, row),
                "parallel_trafo": partial(add_trafo, old, row),
                "tap_changer": partial(add_tap_changer, old.Index, row),
            }
            if row.measure in builds:
                yield Option(row.cost_eur, {("trafo", old.Index)}, builds[row.measure])
        for bus in net.bus.index[1:] if row.measure == "capacitor" else ():
            yield Option(row.cost_eur, {("bus", bus)}, partial(pp.create_shunt, bus=bus, q_mvar=-row.q_mvar))
    for tie in net.line[~net.line.in_service].itertuples() if open_points else ():
        for line in lines_between(net, tie.from_bus, tie.to_bus):
            yield Option(0.0, {("open point", tie.Index)}, partial(move_open_point, tie.Index, line))


def _line_options(net, row, routes, n_minus_1):
    def cost(length_km):
        return row.cost_eur + row.cost_eur_per_km * length_km

    for old in net.line.itertuples():
        site = {("line", old.Index)}
        if row.measure == "replace_line":
            yield Option(cost(old.length_km), site, partial(replace, "line", old.Index, row))
        elif row.measure == "parallel_line" and old.in_service:
            yield Option(cost(old.length_km), site, partial(add_line, old.from_bus, old.to_bus, old.length_km, row))
        elif row.measure == "split_feeder" and old.in_service:
            path_km = net.line.length_km[lines_between(net, 1, old.to_bus)].sum()
            yield Option(cost(path_km), site, partial(add_line, 1, old.to_bus, path_km, row, opened=old.Index))
    for route in routes.itertuples() if row.measure == "new_line" else ():
        for is_closed in (True, False)[: 1 + n_minus_1]:
            build = partial(add_line, route.from_bus, route.to_bus, route.length_km, row, in_service=is_closed)
            yield Option(cost(route.length_km), {("route", route.Index)}, build)


def plans_by_cost(options):
    """Every set of options without two at one site, the cheapest first."""
    options, order = sorted(options, key=lambda own: own.cost), itertools.count()
    heap = [(0.0, next(order), [], 0)]
    while heap:
        cost, _, plan, first = heapq.heappop(heap)
        yield cost, plan
        taken = set().union(*(own.sites for own in plan))
        for place, own in enumerate(options[first:], first):
            if taken.isdisjoint(own.sites):
                heapq.heappush(heap, (cost + own.cost, next(order), [*plan, own], place + 1))


def with_plan(net, plan):
    built = copy.copy(net)
    for name in TABLES:
        built[name] = net[name].copy()
    for own in plan:
        own.build(built)
    return built


def keeps_limits(net):
    try:
        pp.runpp(net, tolerance_mva=1e-9, numba=False)
    except pp.LoadflowNotConverged:
        return False
    loadings = pd.concat([net.res_line.loading_percent, net.res_trafo.loading_percent])
    return net.res_bus.vm_pu.between(net.bus.min_vm_pu, net.bus.max_vm_pu).all() and not (loadings > 100).any()


def each_step(net, profiles):
    """The net itself, with one step's values after the other."""
    for step in next(iter(profiles.values())).index if profiles else [None]:
        for (table, column), frame in (profiles or {}).items():
            net[table].loc[frame.columns, column] = frame.loc[step].to_numpy()
        yield net


def holds_with_a_set_point(net, profiles):
    """Each tap position gets one power flow at each step. The controller is then followed through those."""
    trafo, flows = net.trafo.iloc[0], []
    for _ in each_step(net, profiles):
        flows.append({})
        for position in range(int(trafo.tap_min), int(trafo.tap_max) + 1):
            net.trafo["tap_pos"] = position
            flows[-1][position] = keeps_limits(net), net.res_bus.vm_pu[trafo.lv_bus]
    half_band = 0.65 * trafo.tap_step_percent / 100

    def holds_at(set_point):
        position = 0
        for flow in flows:
            while abs(error := flow[position][1] - set_point) > half_band and position + np.sign(error) in flow:
                position += int(np.sign(error))
            if not flow[position][0]:
                return False
        return True

    return any(map(holds_at, SET_POINTS))


def is_resupplied(net, fault):
    """As the lines stand, or in any radial state."""
    lines, normal = net.line.drop(fault), net.line.in_service.copy()
    states = [lines.index[lines.in_service], *itertools.combinations(lines.index, len(net.bus) - 2)]
    try:
        for state in (own for own in states if nx.is_connected(graph_of(net, lines.loc[list(own)]))):
            net.line["in_service"] = net.line.index.isin(state)
            if keeps_limits(net):
                return True
        return False
    finally:
        net.line["in_service"] = normal


def holds(net, profiles, n_minus_1):
    if net.get("regulated"):
        return holds_with_a_set_point(net, profiles)
    if n_minus_1 and nx.has_bridges(graph_of(net, net.line).subgraph(net.bus.index[1:])):
        return False
    faults = net.line.index[net.line.in_service] if n_minus_1 else []
    return all(
        keeps_limits(own) and all(is_resupplied(own, fault) for fault in faults) for own in each_step(net, profiles)
    )


def least_cut_mw(net):
    """Of the one plant, by bisection. Infinite if no cut keeps the limits."""
    full, low, high = net.sgen.p_mw.iloc[0], 0.0, 1.0
    if keeps_limits(net):
        return 0.0
    for _ in range(12):
        net.sgen["p_mw"] = full * (1 - (share := (low + high) / 2))
        low, high = (low, share) if keeps_limits(net) else (share, high)
    return high * full if high < 1 else np.inf


def yearly_eur(net, profiles, loss_eur_per_mwh=0.0, curtailment_eur_per_mwh=None, max_curtailment=None, **options):
    """Infinite for a net that does not hold."""
    if curtailment_eur_per_mwh is not None or max_curtailment is not None:
        cut_mw = np.mean([least_cut_mw(own) for own in each_step(net, profiles)])
        allowed = (1.0 if max_curtailment is None else max_curtailment) * profiles["sgen", "p_mw"].mean().iloc[0]
        return 8760 * cut_mw * (curtailment_eur_per_mwh or 0.0) if cut_mw <= allowed else np.inf
    if not loss_eur_per_mwh:
        return 0.0 if holds(net, profiles, options.get("n_minus_1", False)) else np.inf
    losses = [
        own.res_line.pl_mw.sum() + own.res_trafo.pl_mw.sum() if keeps_limits(own) else np.inf
        for own in each_step(net, profiles)
    ]
    return 8760 * np.mean(losses) * loss_eur_per_mwh


def least_cost(net, catalogue, profiles=None, stages=None, **keywords):
    """The objective of `run_reinforcement`, at its default of 5 % over 40 years. Infinite if no plan holds."""
    stages = stages or {0: profiles}
    starts = [year - min(stages) for year in stages]
    annuities = [sum(1.05 ** -(year + 1) for year in range(*span)) for span in itertools.pairwise([*starts, 40])]
    options = [
        own._replace(cost=own.cost / 1.05**start, stage=stage)
        for own in options_of(net, catalogue, **keywords)
        for stage, start in enumerate(starts)
    ]
    best, known = np.inf, {}
    for cost, plan in plans_by_cost(options):
        if cost >= best:
            break
        for stage, own_profiles in reversed(list(enumerate(stages.values()))):
            standing = [own for own in plan if own.stage <= stage]
            if (key := (stage, frozenset(own.build for own in standing))) not in known:
                known[key] = yearly_eur(with_plan(net, standing), own_profiles, **keywords)
            if (cost := cost + annuities[stage] * known[key]) >= best:
                break
        best = min(best, cost)
    return best
