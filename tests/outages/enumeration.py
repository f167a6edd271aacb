"""Small nets with switches, and their best restoration by trying every state of the switches under `runpp`."""

import copy
import itertools

import networkx as nx
import numpy as np
import pandapower as pp
from pandapower.topology import create_nxgraph

from tests.helpers import built_once, empty_net, losses, within_limits


@built_once
def ring_net(seed, buses=8, ties=3):
    """One or two sources, ties, and a switch at one end of most lines. Ratings are too tight to save all."""
    rng, net = np.random.default_rng(seed), empty_net()
    pp.create_buses(net, buses, 20.0, min_vm_pu=0.95, max_vm_pu=1.05)
    sources = 1 + seed % 2
    for bus in range(sources):
        pp.create_ext_grid(net, bus, vm_pu=1.02)
    pairs = [
        (rng.integers(sources) if bus < sources + 2 + (seed >= 12) else rng.integers(sources, bus), bus)
        for bus in range(sources, buses)
    ]
    unused = [pair for pair in itertools.combinations(range(buses), 2) if pair not in pairs and pair[1] >= sources]
    for number, pair in enumerate(pairs + [unused[at] for at in rng.choice(len(unused), ties, replace=False)]):
        line = pp.create_line_from_parameters(
            net, *pair, rng.uniform(2, 9), 0.4, 0.3, 50.0, 0.2, max_loading_percent=100.0
        )
        if pair[0] < sources or number >= len(pairs) or rng.random() < 0.85:
            pp.create_switch(
                net, pair[0] if pair[0] < sources else rng.choice(pair), line, "l", closed=number < len(pairs)
            )
    pp.create_loads(net, range(sources, buses), rng.uniform(0.3, 1.2, buses - sources), 0.2)
    net.load["priority"] = rng.choice([1.0, 1.0, 3.0], len(net.load))
    if seed % 3 == 0:
        pp.create_sgen(net, buses - 1, rng.uniform(1, 3))
    if seed % 4 == 1:
        net.load = net.load.drop(rng.choice(net.load.index))
    pp.runpp(net)
    net.line["max_i_ka"] = np.maximum(
        1.05 * net.res_line.i_ka, rng.uniform(*(0.04, 0.14) if seed < 12 else (0.08, 0.1), len(net.line))
    )
    return net


def three_feeders(seed):
    """A fault on line 0 moves the first feeder onto the second, which has room only if it hands load to the third."""
    rng, net = np.random.default_rng(seed), empty_net()
    pp.create_buses(net, 8, 20.0, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    for number, pair in enumerate([(0, 1), (1, 2), (0, 3), (3, 4), (4, 5), (0, 6), (6, 7), (2, 3), (5, 7)]):
        line = pp.create_line_from_parameters(
            net, *pair, rng.uniform(1, 4), 0.4, 0.3, 50.0, 0.2, max_loading_percent=100.0
        )
        pp.create_switch(net, pair[1], line, "l", closed=number < 7)
    pp.create_switch(net, 0, 0, "l")
    pp.create_loads(net, range(1, 8), rng.uniform(0.6, 0.9, 7), priority=1.0)
    net.line.loc[2, "max_i_ka"] = net.load.p_mw[:5].sum() * rng.uniform(0.72, 0.92) / (20.0 * np.sqrt(3))
    return net


def zone_of(net, faults):
    """The buses and lines that no switch parts from the faults, and the switches on their edge."""
    graph, switched = nx.Graph(), set(zip(net.switch.element, net.switch.bus, strict=True))
    graph.add_nodes_from((table, label) for table in ("bus", "line") for label in net[table].index)
    for label, line in net.line.iterrows():
        graph.add_edges_from(
            (("line", label), ("bus", bus)) for bus in (line.from_bus, line.to_bus) if (label, bus) not in switched
        )
    zone = set().union(
        *(nx.node_connected_component(graph, (table, label)) for table in faults for label in faults[table])
    )
    touching = [label for label, own in net.switch.iterrows() if {("line", own.element), ("bus", own.bus)} & zone]
    return zone, touching


def lit_buses(net):
    graph = create_nxgraph(net)
    graph.add_edges_from(("root", bus) for bus in net.ext_grid.bus if net.bus.in_service[bus])
    lit = nx.node_connected_component(graph, "root") if "root" in graph else set()
    return lit - {"root"}, not lit or nx.is_tree(graph.subgraph(lit))


def best_restoration(net, faults, most=np.inf, feasible=None):
    """The least (weighed lost load, operations, losses). `feasible` gives a state's shed load and losses, or None."""
    twin, (zone, locked) = copy.deepcopy(net), zone_of(net, faults)
    twin.switch.loc[locked, "closed"] = False
    twin.bus["in_service"] = [("bus", label) not in zone for label in net.bus.index]
    free, weight, found = net.switch.index.difference(locked), net.load.p_mw * net.load.priority, []
    for flips in itertools.product([False, True], repeat=len(free)):
        twin.switch.loc[free, "closed"] = net.switch.closed[free] ^ np.array(flips)
        lit, radial = lit_buses(twin)
        if radial and sum(flips) <= most:
            found.append((round(weight[~net.load.bus.isin(lit)].sum(), 9), sum(flips), twin.switch.closed.copy()))
    best = (np.inf, 0, 0.0)
    for lost, operations, closed in sorted(found, key=lambda state: state[:2]):
        if (round(lost, 5), operations) > best[:2]:
            break
        twin.switch["closed"] = closed
        if (outcome := (feasible or holds_under_runpp)(twin)) is not None:
            best = min(best, (round(lost + outcome[0], 5), operations, outcome[1]))
    return best


def holds_under_runpp(net):
    try:
        pp.runpp(net)
    except pp.LoadflowNotConverged:
        return None
    return (0.0, losses(net)) if within_limits(net) else None


def assert_safe_order(net, faults, result):
    """After the isolation, no step supplies the fault or leaves a loop; and the last one gives the result's state."""
    twin, (zone, _) = copy.deepcopy(net), zone_of(net, faults)
    stages = result.changes.stage.tolist()
    assert stages == sorted(stages) and stages.count("restore") == result.operations
    for change in result.changes.to_dict("records"):
        assert twin.switch.closed[change["index"]] != change["closed"]
        twin.switch.loc[change["index"], "closed"] = change["closed"]
        if change["stage"] == "restore":
            lit, radial = lit_buses(twin)
            assert radial and not any(("bus", bus) in zone for bus in lit)
            for _, own in twin.switch[twin.switch.closed & twin.switch.bus.isin(lit)].iterrows():
                assert ("line", own.element) not in zone
    assert set(net.bus.index) - lit_buses(twin)[0] == set(result.unsupplied)
