"""The whole net, read once."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pp_linopf.arrays import Array
from pp_linopf.errors import listed
from pp_linopf.grid.data import Grid
from pp_linopf.grid.elements import Branches, Buses, Units, subset
from pp_linopf.grid.tree import Tree
from pp_linopf.reading.checks.missing_limits import warn_of_open_ranges, with_open_ranges_held, with_voltages_bounded
from pp_linopf.reading.checks.relevance import mark_rows_that_matter, warn_of_unsupplied_load
from pp_linopf.reading.controllers.assembling import ControllerReader
from pp_linopf.reading.controllers.listing import is_asked_for, warn_of_ignored
from pp_linopf.reading.elements.branches import read_branches
from pp_linopf.reading.elements.costs import with_costs
from pp_linopf.reading.elements.positions import free_positions
from pp_linopf.reading.elements.redispatch import with_redispatch
from pp_linopf.reading.elements.shunts import read_shunts
from pp_linopf.reading.elements.tariffs import has_tariff, read_peaks, with_prices
from pp_linopf.reading.elements.time_coupling import (
    read_ramps,
    read_stores,
    warn_of_limits_in_time,
    warn_of_misplaced_columns,
)
from pp_linopf.reading.elements.units import read_units
from pp_linopf.reading.settings import check_settings
from pp_linopf.reading.tables import Overlay, Tables
from pp_linopf.reading.timeseries.charge_points import warn_of_cut_stays, with_charge_points
from pp_linopf.reading.timeseries.charging import Visits
from pp_linopf.reading.timeseries.const_controls import warn_of_unused_data
from pp_linopf.reading.topology import Topology, read_topology

UNSUPPORTED = (
    "svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc", "bus_dc", "line_dc", "load_dc",
    "source_dc",
)  # fmt: skip
"""`b2b_vsc` and `bi_vsc` are the names that two of these tables have before pandapower 3.5."""

OpenRanges = Literal["free", "held", "unused"]
"""What a study makes of a controllable unit's missing limits: it leaves them open, closes them at the set point, or
dispatches nothing."""

MIXED_ZIP = (
    "ZIP loads share the bus with other elements. Each is modelled on its own, while runpp applies their mean "
    "percentages to the bus's net demand; verify is right, a plain runpp will differ. To silence this, give such "
    "loads a bus of their own"
)


@dataclass(frozen=True, kw_only=True)
class Reading:
    """The Grid, and what is needed to map its results back to every row of the net."""

    tables: Tables
    topology: Topology
    all_branches: Branches
    grid: Grid
    visits: Visits | None = None


def read_net(
    net: pandapowerNet,
    *,
    optimise: bool = True,
    costs: Collection[str] = (),
    open_ranges: OpenRanges = "free",
    overlay: Overlay | None = None,
    step_h: float | None = None,
    steps: int = 1,
    visits: Visits | None = None,
    unfused: Array | None = None,
    quiet: bool = False,
    strict: bool = True,
    can_follow: bool = False,
    chooses_off_load: bool | None = None,
) -> Reading:
    """Read and check the net.

    Without `optimise` nothing is controllable or limited, storage has no energy, and the vehicles of `visits` charge on
    arrival. Prices are read for those of "cost" and "redispatch" that are in `costs`, and what links the steps only
    with `step_h`.
    `quiet` holds back the warnings, for a net that was read
    before. Without `strict`, bad values pass as placeholders. A study that `can_follow` controllers gets them in the
    grid, if the net's options ask for that. `chooses_off_load` is explained in `free_positions`.
    """
    tables = Tables(net, overlay)
    check_settings(tables)
    _refuse_unsupported(tables)
    topology = read_topology(tables, unfused)
    mark_rows_that_matter(tables, topology)
    warn_of_unsupplied_load(tables, topology)
    controllers = None
    if can_follow and is_asked_for(tables) and tables.has_rows("controller") and topology.nodes:
        controllers = ControllerReader(tables, topology, dispatched=optimise and open_ranges != "unused")
    else:
        warn_of_ignored(tables, can_follow)
    moved = {} if controllers is None else controllers.moved
    free = free_positions(tables, topology, optimise, moved, steps, chooses_off_load)
    branches, taps, tap_impedances = read_branches(tables, topology, optimise, free)
    units, links = read_units(tables, topology, optimise, "redispatch" in costs)
    shunts, banks = read_shunts(tables, topology, free.get("shunt", False))
    buses = read_buses(tables, topology, optimise)
    if optimise and open_ranges != "unused":
        buses, units = with_voltages_bounded(tables, topology, buses, units)
        if open_ranges == "held":
            units = with_open_ranges_held(tables, units)
        else:
            warn_of_open_ranges(tables, units)
    units = _priced(tables, units, costs)
    peaks = read_peaks(tables, units, bool(step_h)) if "cost" in costs else None
    stores, ramps = {}, {}
    if optimise:
        warn_of_misplaced_columns(tables)
    if optimise and step_h:
        stores, ramps = read_stores(tables, units, step_h), read_ramps(tables, units, step_h)
    elif optimise and open_ranges == "free":
        warn_of_limits_in_time(tables)
    _check_setpoints(tables, units, topology.nodes)
    _check_mixed_demand(tables, units, topology)
    if controllers is not None:
        controllers.read_units(branches)
        if steps > 1:
            warn_of_unused_data(tables)
    if visits is not None:
        warn_of_cut_stays(tables, visits, steps, step_h or 1.0)
    if strict:
        tables.raise_errors()
    if not quiet:
        tables.issue_warnings()
    energised = subset(branches, topology.energised)
    grid = Grid(
        steps=steps,
        step_h=step_h or 1.0,
        nodes=topology.nodes,
        buses=buses,
        branches=energised,
        units=units,
        shunts=shunts,
        taps=taps,
        banks=banks,
        tap_impedances=tap_impedances,
        links=links,
        stores=stores,
        ramps=ramps,
        peaks=peaks,
        tree=Tree(energised.start, energised.end, topology.nodes, topology.roots),
    )
    if controllers is not None:
        grid = controllers.wired_to(grid)
    if visits is not None:
        grid = with_charge_points(grid, tables, visits, scheduled=optimise)
    return Reading(tables=tables, topology=topology, all_branches=branches, grid=grid, visits=visits)


def has_cost_rows(tables: Tables) -> bool:
    return bool(tables["poly_cost"].size or tables["pwl_cost"].size) or has_tariff(tables)


def _priced(tables: Tables, units: dict[str, Units], costs: Collection[str]) -> dict[str, Units]:
    if "cost" in costs and has_cost_rows(tables):
        units = with_prices(tables, with_costs(tables, units))
    return with_redispatch(tables, units) if "redispatch" in costs else units


def read_buses(tables: Tables, topology: Topology, limited: bool) -> Buses:
    bus, on = tables["bus"], topology.bus_node >= 0
    if limited:
        vm_min, vm_max = bus.span("min_vm_pu", "max_vm_pu")
        bus.refuse(vm_max <= 0, "max_vm_pu must be a positive number")
    else:
        vm_min, vm_max = np.full((1, bus.size), -np.inf), np.full((1, bus.size), np.inf)
    return Buses(labels=bus.labels[on], node=topology.bus_node[on], vm_min=vm_min[:, on], vm_max=vm_max[:, on])


def _refuse_unsupported(tables: Tables) -> None:
    for name in UNSUPPORTED:
        if tables.has_rows(name):
            text = "FACTS, converters and DC grids are not supported: take it out of service"
            tables[name].refuse(np.ones(tables[name].size, bool), text)


def _check_setpoints(tables: Tables, units: dict[str, Units], nodes: int) -> None:
    """Elements at one node must agree on the voltage that they hold."""
    holders = [group for group in units.values() if group.regulates.any()]
    if sum(len(group.node) for group in holders) < 2:
        return
    for field, column in (("vm", "vm_pu"), ("va", "va_degree")):
        steps = max(len(getattr(group, field)) for group in holders)
        held = np.full((steps, nodes), np.nan)
        masks = [
            group.holds_voltage if field == "vm" else group.slack & (group.element == "ext_grid") for group in holders
        ]
        for group, mask in zip(holders, masks, strict=True):
            held[:, group.node[mask]] = getattr(group, field)[:, mask]
        for group, mask in zip(holders, masks, strict=True):
            clash = mask & (np.abs(held[:, group.node] - getattr(group, field)) > 1e-8).any(axis=0)
            if clash.any():
                tables.errors.append(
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
    tables["bus"].warn(np.isin(topology.bus_node, np.concatenate(mixed)), MIXED_ZIP)
