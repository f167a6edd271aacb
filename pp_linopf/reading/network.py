"""The whole net, read once."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.errors import listed
from pp_linopf.grid.data import Branches, Buses, Grid, Units, subset
from pp_linopf.grid.tree import Tree
from pp_linopf.reading.branches import read_branches
from pp_linopf.reading.costs import with_costs
from pp_linopf.reading.shunts import read_shunts
from pp_linopf.reading.tables import Overlay, Tables
from pp_linopf.reading.topology import Topology, read_topology
from pp_linopf.reading.units import read_batteries, read_units

UNSUPPORTED = ("svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "bus_dc", "line_dc", "load_dc", "source_dc")
IGNORED_OPTIONS = {
    "distributed_slack": False,
    "tdpf": False,
    "enforce_q_lims": False,
    "enforce_p_lims": False,
    "trafo_loading": "current",
}
"""Power flow options with no meaning here, and the value that is assumed for each."""


@dataclass(frozen=True)
class Reading:
    """The Grid, and what is needed to map its results back to every row of the net."""

    tables: Tables
    topology: Topology
    all_branches: Branches
    grid: Grid


def read_net(
    net: Any,
    *,
    optimise: bool = True,
    overlay: Overlay | None = None,
    step_h: float | None = None,
    steps: int = 1,
    unfused: Array | None = None,
    quiet: bool = False,
) -> Reading:
    """Read and check the net. Without `optimise` nothing is controllable; with `step_h` storage has energy."""
    tables = Tables(net, overlay)
    _check_scope(tables)
    topology = read_topology(tables, unfused)
    branches, taps, tap_impedances = read_branches(tables, topology, optimise)
    units, links = read_units(tables, topology, optimise)
    shunts, banks = read_shunts(tables, topology, optimise)
    bus = tables["bus"]
    on = topology.bus_node >= 0
    vm_min, vm_max = bus.span("min_vm_pu", "max_vm_pu", optimise)
    bus.complain((vm_max <= 0) & optimise, "max_vm_pu must be a positive number")
    if optimise and (tables["poly_cost"].size or tables["pwl_cost"].size):
        units = with_costs(tables, units)
    batteries = read_batteries(tables["storage"], topology, step_h) if step_h and "storage" in units else None
    _check_setpoints(tables, units, topology.nodes)
    _check_mixed_demand(tables, units, topology)
    tables.raise_findings()
    if not quiet:
        tables.issue_warnings()
    energised = subset(branches, topology.energised)
    buses = Buses(bus.labels[on], topology.bus_node[on], vm_min[:, on], vm_max[:, on])
    grid = Grid(
        steps, step_h or 1.0, topology.nodes, buses, energised, units, shunts, taps, banks,
        tap_impedances, links, batteries, Tree(energised.start, energised.end, topology.nodes, topology.roots),
    )  # fmt: skip
    return Reading(tables, topology, branches, grid)


def _check_scope(tables: Tables) -> None:
    for name in UNSUPPORTED:
        if len(getattr(tables.net.get(name), "index", ())):
            table = tables[name]
            table.complain(table.live, "FACTS, converters and DC grids are not supported: take it out of service")
    for option, assumed in IGNORED_OPTIONS.items():
        if tables.options.get(option, assumed) != assumed:
            tables.doubts.append(
                f"user_pf_options: {option}={tables.options[option]!r} is ignored; {assumed!r} is used"
            )
    if tables.options.get("trafo3w_losses") == "star" and tables["trafo3w"].size:
        tables.findings.append("user_pf_options: trafo3w_losses='star' is not supported: use 'hv', 'mv' or 'lv'")


def _check_setpoints(tables: Tables, units: dict[str, Units], nodes: int) -> None:
    """Elements at one node must agree on the voltage that they hold."""
    holders = [group for group in units.values() if group.regulates.any()]
    if sum(len(group.node) for group in holders) < 2:
        return
    for field, column in (("vm", "vm_pu"), ("va", "va_degree")):
        steps = max(len(getattr(group, field)) for group in holders)
        held = np.full((steps, nodes), np.nan)
        masks = [
            group.regulates & ~group.controllable if field == "vm" else group.slack & (group.element == "ext_grid")
            for group in holders
        ]
        for group, mask in zip(holders, masks, strict=True):
            held[:, group.node[mask]] = getattr(group, field)[:, mask]
        for group, mask in zip(holders, masks, strict=True):
            clash = mask & (np.abs(held[:, group.node] - getattr(group, field)) > 1e-8).any(axis=0)
            if clash.any():
                tables.findings.append(
                    f"{group.element} {listed(group.labels[clash])}: {column} differs from that of another element "
                    "at the same bus: give them one set point"
                )


def _check_mixed_demand(tables: Tables, units: dict[str, Units], topology: Topology) -> None:
    """Warn where `runpp` would apply one load's ZIP shares to other elements at its bus."""
    loads = units.get("load")
    if loads is None or loads.demand is None:
        return
    shares = np.array([loads.demand.z_p, loads.demand.i_p, loads.demand.z_q, loads.demand.i_q])
    at_node = np.zeros((4, topology.nodes))
    zipped = shares.any(axis=0)
    at_node[:, loads.node[zipped]] = shares[:, zipped]
    mixed = [loads.node[(at_node[:, loads.node] != shares).any(axis=0)]]
    mixed += [group.node[at_node[:, group.node].any(axis=0)] for name, group in units.items() if name != "load"]
    tables["bus"].doubt(
        np.isin(topology.bus_node, np.concatenate(mixed)),
        "ZIP loads share the bus with other elements. Each is modelled on its own, while runpp applies their "
        "mean percentages to the bus's net demand; verify is right, a plain runpp will differ",
    )
