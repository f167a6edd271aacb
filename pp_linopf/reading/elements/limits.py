"""The limits that a power flow is measured against, although it enforces none."""

from dataclasses import replace

from pp_linopf.errors import warn
from pp_linopf.grid.data import Grid
from pp_linopf.grid.elements import subset
from pp_linopf.reading.elements.branches import with_branch_limits
from pp_linopf.reading.elements.phases import unbalance_limits
from pp_linopf.reading.elements.units import make_units, node_of, voltage_source_limits
from pp_linopf.reading.network import Case, read_buses
from pp_linopf.reading.tables import messages


def with_limits(case: Case) -> Grid:
    """The grid of a net that was read for a power flow, with its limits. A faulty limit only gets a warning."""
    grid, tables, topology = case.grid, case.tables, case.topology
    errors, warnings = len(tables.errors), len(tables.warnings)
    buses = read_buses(tables, topology, limited=True)
    branches = subset(with_branch_limits(tables, topology, case.all_branches), topology.energised)
    units = dict(grid.units)
    for name in ("ext_grid", "gen"):
        if name in units:
            table, node = tables[name], node_of(tables[name], topology)
            limits = voltage_source_limits(tables, table, node)
            read = make_units(name, 1.0, table.labels, node, **limits)
            units[name] = replace(units[name], **{field: getattr(read, field) for field in limits})
    phases = grid.phases and replace(grid.phases, max_unbalance=unbalance_limits(tables, topology))
    for message in messages(tables.errors[errors:]):
        warn(f"{message}. Until then, `violations` may be wrong about it")
    for message in messages(tables.warnings[warnings:]):
        warn(message)
    return replace(grid, buses=buses, branches=branches, units=units, phases=phases)
