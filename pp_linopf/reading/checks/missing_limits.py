"""Limits that were never set, which an optimiser would exploit: warnings, and bounds that stand in for them."""

from dataclasses import replace
from typing import Any

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.errors import listed, warn
from pp_linopf.grid.data import Grid
from pp_linopf.grid.elements import Buses, Units
from pp_linopf.grid.tree import components
from pp_linopf.reading.tables import NO_LIMIT, Tables
from pp_linopf.reading.topology import Topology

PLACEHOLDER_MAX_VM = 2.0
"""pandapower fills the gaps of `min_vm_pu` and `max_vm_pu` with 0 and 2, which bound nothing."""

_PLACEHOLDER_KA = 90.0
"""Published feeders and MATPOWER imports give a line without a rating 99 kA or more."""

_RANGE_COLUMNS = {"p_min": "min_p_mw", "p_max": "max_p_mw", "q_min": "min_q_mvar", "q_max": "max_q_mvar"}
_DISPATCHED = ("gen", "sgen", "load", "storage", "dcline_from", "asymmetric_sgen")


def table_of(units: Units) -> str:
    return "dcline" if units.element.startswith("dcline") else units.element


def open_ends(units: Units) -> dict[str, Array]:
    """For each of the four limits, the controllable units whose power nothing bounds on that side."""
    dispatched = units.controllable & ~units.slack
    # A unit that holds a voltage gives whatever Q that takes, as in runpp. An inverter's own limits bound Q too.
    q_free = dispatched & ~units.regulates & np.isinf(units.s_max) & (units.cos_phi_min == 0)
    q_free[[curve.unit for curve in units.curves]] = False
    p_free = dispatched & ~(np.isfinite(units.s_max) & (units.element == "storage"))
    return {
        field: (p_free if field.startswith("p") else q_free) & np.isinf(getattr(units, field)).any(axis=0)
        for field in _RANGE_COLUMNS
    }


def warn_of_open_ranges(tables: Tables, units: dict[str, Units]) -> None:
    """Warn of controllable units with a missing P or Q limit. One that is given as infinite or huge is intended."""
    for group in (units[name] for name in _DISPATCHED if name in units and units[name].controllable.any()):
        table = tables[table_of(group)]
        missing = {
            field: ends & np.isnan(table.series(_column(group, field))[:, table.positions(group.labels)]).any(axis=0)
            for field, ends in open_ends(group).items()
            if ends.any()
        }
        _warn_of_ranges(tables, group, missing, "it may give or take any amount")


def with_open_ranges_held(tables: Tables, units: dict[str, Units]) -> dict[str, Units]:
    """Use the set point for each missing limit, so that no unit relieves the grid with power that it does not have."""
    held = dict(units)
    for group in (units[name] for name in _DISPATCHED if name in units and units[name].controllable.any()):
        ends = open_ends(group)
        limits: dict[str, Any] = {}
        for field, open_end in ends.items():
            power = field[0]
            setpoint = np.clip(getattr(group, power), getattr(group, f"{power}_min"), getattr(group, f"{power}_max"))
            limits[field] = np.where(open_end & np.isinf(getattr(group, field)), setpoint, getattr(group, field))
        held[group.element] = replace(group, **limits)
        _warn_of_ranges(tables, group, ends, f"its set point is taken as that limit ({NO_LIMIT:g} or more is none)")
    return held


def _column(units: Units, field: str) -> str:
    """A DC line has one limit for both directions."""
    return "max_p_mw" if table_of(units) == "dcline" else _RANGE_COLUMNS[field]


def _warn_of_ranges(tables: Tables, units: Units, missing: dict[str, Array], consequence: str) -> None:
    columns = dict.fromkeys(_column(units, field) for field, rows in missing.items() if rows.any())
    if columns:
        name, labels = table_of(units), dict.fromkeys(units.labels[np.any(list(missing.values()), axis=0)])
        tables.warnings.append(
            f"{name} {listed(labels)}: controllable, but with no {listed(columns)}, so {consequence}. Set the limits, "
            f"for example with make_controllable(net, {name!r}, index), or set controllable to False"
        )


def with_voltages_bounded(
    tables: Tables, topology: Topology, buses: Buses, units: dict[str, Units]
) -> tuple[Buses, dict[str, Units]]:
    """Keep a voltage that an element is free to choose from drifting to wherever the losses are least.

    With no limit at its node, the element holds its set point. With a limit on one side only, the set point becomes
    the other, unless another node of the island is bounded on that side.
    """
    choosers = [group for group in units.values() if (group.regulates & group.controllable).any()]
    if not choosers:
        return buses, units
    has_floor, has_ceiling = _bounded_nodes(topology.nodes, buses, units)
    units = dict(units)
    for group in choosers:
        pinned = group.regulates & group.controllable & ~(has_floor | has_ceiling)[group.node]
        if table_of(group) == "dcline":  # A converter never is the slack, so its Q range bounds what it can do.
            pinned &= (np.isinf(group.q_min) | np.isinf(group.q_max)).any(axis=0)
        if pinned.any():
            units[group.element] = replace(group, pinned=pinned)
            _warn_of_voltage(tables, group, pinned, "min_vm_pu or max_vm_pu", "holds its voltage set point")
    has_floor, has_ceiling = _bounded_nodes(topology.nodes, buses, units)
    if all((has_floor & has_ceiling)[group.node].all() for group in choosers):
        return buses, units
    island = components(topology.start[topology.energised], topology.end[topology.energised], topology.nodes)
    vm_min, vm_max = buses.vm_min.copy(), buses.vm_max.copy()
    for group in choosers:
        for column, anchored, limit in (("min_vm_pu", has_floor, vm_min), ("max_vm_pu", has_ceiling, vm_max)):
            adrift = group.regulates & group.controllable & ~np.isin(island[group.node], island[anchored])
            for unit in np.flatnonzero(adrift):
                at = buses.node == group.node[unit]
                lowest = max(buses.vm_min[:, at].max(), group.vm_min[unit])
                highest = min(buses.vm_max[:, at].min(), group.vm_max[unit])
                limit[:, at] = np.clip(group.vm[0, unit], lowest, highest)
            if adrift.any():
                _warn_of_voltage(tables, group, adrift, column, "takes its voltage set point as that limit")
    return replace(buses, vm_min=vm_min, vm_max=vm_max), units


def _bounded_nodes(nodes: int, buses: Buses, units: dict[str, Units]) -> tuple[Array, Array]:
    """The nodes whose voltage is bounded from below, and those where it is bounded from above."""
    has_floor, has_ceiling = np.zeros((2, nodes), bool)
    has_floor[buses.node[(buses.vm_min > 0).all(axis=0)]] = True
    has_ceiling[buses.node[(buses.vm_max < PLACEHOLDER_MAX_VM).all(axis=0)]] = True
    for group in units.values():
        has_floor[group.node[group.holds_voltage | (group.vm_min > 0)]] = True
        has_ceiling[group.node[group.holds_voltage | (group.vm_max < PLACEHOLDER_MAX_VM)]] = True
    return has_floor, has_ceiling


def _warn_of_voltage(tables: Tables, units: Units, rows: Array, columns: str, consequence: str) -> None:
    tables.warnings.append(
        f"{table_of(units)} {listed(units.labels[rows])}: controllable, but its bus has no {columns}, so it "
        f"{consequence}. Set voltage limits, for example with add_limits(net), or set controllable to False"
    )


def warn_of_unbalance_limits(tables: Tables) -> None:
    """For a balanced study, which cannot tell whether such a limit holds."""
    bus, column = tables["bus"], "max_unbalance_percent"
    if column not in bus or not (limited := np.isfinite(bus.limit(column)).any(axis=0) & bus.matters).any():
        return
    warn(
        f"bus {listed(bus.labels[limited])}: {column} is ignored, since this study takes the grid as balanced. "
        "Studies in three phases, such as run_opf_3ph and run_pf_series_3ph, take it. Drop the column to silence this"
    )


def warn_of_missing_limits(tables: Tables, grid: Grid, voltage_columns: tuple[str, ...]) -> None:
    """For a study that pushes until a limit stops it: name each kind of limit that the net lacks altogether."""
    has_voltage = _voltage_limits(tables, grid)
    missing = [f"bus.{column}" for column in voltage_columns if not has_voltage[column]]
    missing += [f"{name}.max_loading_percent" for name, limited in _loading_limits(tables).items() if not limited]
    _warn_of(missing)


def warn_if_unlimited(tables: Tables, grid: Grid) -> None:
    """For a study whose units have ranges of their own: warn only if the grid has no limit of any kind."""
    branches = grid.branches
    limits = [branches.p_min, branches.p_max, branches.q_min, branches.q_max, branches.max_angle, branches.s_max]
    limits += [limit[:, units.slack] for units in grid.units.values() for limit in (units.p_min, units.p_max)]
    has_voltage, has_loading = _voltage_limits(tables, grid), _loading_limits(tables)
    if not (any(has_voltage.values()) or any(has_loading.values()) or any(np.isfinite(x).any() for x in limits)):
        _warn_of([*(f"bus.{column}" for column in has_voltage), *(f"{n}.max_loading_percent" for n in has_loading)])


def _voltage_limits(tables: Tables, grid: Grid) -> dict[str, bool]:
    lifted = tables["bus"].series("max_vm_pu") >= NO_LIMIT
    return {
        "min_vm_pu": bool((grid.buses.vm_min > 0).any()),
        "max_vm_pu": bool((grid.buses.vm_max < PLACEHOLDER_MAX_VM).any() or lifted.any()),
    }


def _loading_limits(tables: Tables) -> dict[str, bool]:
    """For each table with energised, rated branches: whether any of them has a limit on current or power."""
    found = {}
    for name in ("line", "trafo", "trafo3w"):
        table = tables[name]
        rated = table.matters
        if name == "line":
            rated = rated & (table.numbers("max_i_ka") > 0) & (table.numbers("max_i_ka") < _PLACEHOLDER_KA)
        if rated.any():
            limited = (table.series("max_loading_percent") > 0) | (table.series("max_s_mva") > 0)
            found[name] = bool((rated & limited).any())
    return found


def _warn_of(missing: list[str]) -> None:
    if missing:
        warn(
            f"the net has no {listed(missing)}, so the result may overload the grid or leave its voltage band. "
            "Set these limits; add_limits(net) fills the empty ones with usual values"
        )
