"""The whole net, read once."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_linopf.arrays import Array
from pp_linopf.grid.data import Grid
from pp_linopf.grid.elements import Branches, Buses, subset
from pp_linopf.grid.tree import Tree
from pp_linopf.reading.additions import Additions
from pp_linopf.reading.checks.missing_limits import warn_of_open_ranges, with_open_ranges_held, with_voltages_bounded
from pp_linopf.reading.checks.relevance import mark_rows_that_matter, warn_of_unsupplied_load
from pp_linopf.reading.checks.shared_buses import check_mixed_demand, check_setpoints
from pp_linopf.reading.checks.weighted_steps import warnings_of_weights
from pp_linopf.reading.controllers.assembling import ControllerReader
from pp_linopf.reading.controllers.listing import is_asked_for, warn_of_ignored
from pp_linopf.reading.controllers.starts import with_starts
from pp_linopf.reading.elements.branches import read_branches
from pp_linopf.reading.elements.positions import free_positions
from pp_linopf.reading.elements.pricing import priced
from pp_linopf.reading.elements.shunts import read_shunts
from pp_linopf.reading.elements.tariffs import read_peaks
from pp_linopf.reading.elements.time_coupling import (
    read_ramps,
    read_stores,
    warn_of_limits_in_time,
    warn_of_misplaced_columns,
)
from pp_linopf.reading.elements.units import read_units
from pp_linopf.reading.settings import check_settings
from pp_linopf.reading.tables import Overlay, Tables
from pp_linopf.reading.timeseries.charge_points import refuse_controlled_hosts, with_charge_points
from pp_linopf.reading.timeseries.const_controls import warn_of_unused_data
from pp_linopf.reading.timeseries.horizon import MOMENT, Horizon
from pp_linopf.reading.topology import Topology, read_topology

UNSUPPORTED = (
    "svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc", "bus_dc", "line_dc", "load_dc",
    "source_dc",
)  # fmt: skip
"""`b2b_vsc` and `bi_vsc` are the names that two of these tables have before pandapower 3.5."""

OpenRanges = Literal["free", "held", "unused"]
"""What a study makes of a controllable unit's missing limits: it leaves them open, closes them at the set point, or
dispatches nothing."""


@dataclass(frozen=True, kw_only=True)
class Scope:
    """What a study takes from the net.

    Without `optimise` nothing is controllable or limited, storage has no energy, and vehicles charge on arrival. Prices
    are read for those of "cost" and "redispatch" that are in `costs`. Energies, ramps and the peak charge are read if
    the study `couples_steps` and they have a length. A study that `can_follow` controllers gets them, if the
    net's options ask for that. `chooses_off_load` is explained in `free_positions`. Without `strict`, bad values pass
    as placeholders.
    """

    optimise: bool = True
    costs: Collection[str] = ()
    open_ranges: OpenRanges = "free"
    couples_steps: bool = True
    can_follow: bool = False
    chooses_off_load: bool | None = None
    strict: bool = True


@dataclass(frozen=True, kw_only=True)
class Case:
    """A net over a horizon, read and checked: its `grid`, and what maps results back to every row of its tables.

    `added` has the rows of the units that the study has placed, by table.
    """

    tables: Tables
    horizon: Horizon
    scope: Scope
    topology: Topology
    all_branches: Branches
    grid: Grid
    added: dict[str, pd.DataFrame] = field(default_factory=dict)

    def variant(self, changes: Overlay | None = None, *, unfused: Array | None = None, **scope: Any) -> "Case":
        """With other column values, such as switch states, or another scope. Reuses arrays, repeats no warning."""
        horizon = self.horizon.changed(changes or {})
        case = _built(self.tables.variant(horizon.overlay), horizon, replace(self.scope, **scope), unfused)
        return replace(case, added=self.added)

    def at_steps(self, rows: Array, **scope: Any) -> "Case":
        return replace(self, horizon=self.horizon.at(rows)).variant(**scope)

    def with_units(self, new: Additions, horizon: Horizon | None = None, **scope: Any) -> "Case":
        """`new` has added its rows to this net, and to the overlay of this horizon or of the one given."""
        tables, horizon = self.tables.variant(new.overlay, new.net), horizon or self.horizon
        return replace(self, tables=tables, horizon=horizon, added=new.rows).variant(new.overlay, **scope)


def read_net(
    net: pandapowerNet,
    horizon: Horizon = MOMENT,
    *,
    quiet: bool = False,
    unfused: Array | None = None,
    known: Tables | None = None,
    **scope: Any,
) -> Case:
    """Read and check the net, as far as the fields of `Scope` say. `quiet` suppresses the warnings.

    Columns that `known` has taken out of the same tables are not taken again.
    """
    tables = Tables(net, horizon.overlay) if known is None else known.variant(horizon.overlay, net)
    case = _built(tables, horizon, Scope(**scope), unfused)
    if not quiet:
        case.tables.issue_warnings()
    return case


def _built(tables: Tables, horizon: Horizon, scope: Scope, unfused: Array | None) -> Case:
    """The closed bus-bus switches that are `unfused` become branches, so that a search can open them."""
    optimise, costs, open_ranges = scope.optimise, scope.costs, scope.open_ranges
    steps, step_h, sessions = len(horizon.steps), horizon.step_h or 1.0, horizon.sessions
    is_coupled = scope.couples_steps and horizon.step_h is not None
    horizon.refuse_switching_states()
    check_settings(tables)
    _refuse_unsupported(tables)
    topology = read_topology(tables, unfused)
    mark_rows_that_matter(tables, topology)
    warn_of_unsupplied_load(tables, topology, horizon.state_in_words)
    controllers = None
    if scope.can_follow and is_asked_for(tables) and tables.has_rows("controller") and topology.nodes:
        controllers = ControllerReader(tables, topology, dispatched=optimise and open_ranges != "unused")
    else:
        warn_of_ignored(tables, scope.can_follow)
    moved = {} if controllers is None else controllers.moved
    free = free_positions(tables, topology, optimise, moved, steps, scope.chooses_off_load)
    branches, taps, tap_impedances = read_branches(tables, topology, optimise, free)
    units, dc_lines = read_units(tables, topology, optimise, "redispatch" in costs)
    shunts, banks = read_shunts(tables, topology, free.get("shunt", False))
    buses = read_buses(tables, topology, optimise)
    if optimise and open_ranges != "unused":
        buses, units = with_voltages_bounded(tables, topology, buses, units)
        if open_ranges == "held":
            units = with_open_ranges_held(tables, units)
        else:
            warn_of_open_ranges(tables, units)
    units = priced(tables, units, costs)
    peaks = read_peaks(tables, units, is_coupled) if "cost" in costs else None
    stores, ramps = {}, {}
    if optimise:
        warn_of_misplaced_columns(tables)
    if optimise and is_coupled:
        stores, ramps = read_stores(tables, units, step_h), read_ramps(tables, units, step_h)
    elif optimise and open_ranges == "free":
        warn_of_limits_in_time(tables)
    check_setpoints(tables, units, topology.nodes)
    check_mixed_demand(tables, units, topology)
    if controllers is not None:
        controllers.read_units(branches)
        if steps > 1:
            warn_of_unused_data(tables)
    if scope.strict:
        tables.raise_errors()
    energised = subset(branches, topology.energised)
    grid = Grid(
        steps=steps,
        step_h=step_h,
        nodes=topology.nodes,
        buses=buses,
        branches=energised,
        units=units,
        shunts=shunts,
        taps=taps,
        banks=banks,
        tap_impedances=tap_impedances,
        dc_lines=dc_lines,
        stores=stores,
        ramps=ramps,
        peaks=peaks,
        period_starts=None if horizon.period_starts is None else horizon.period_starts[:, None],
        tree=Tree(energised.start, energised.end, topology.nodes, topology.roots),
    )
    if horizon.weights is not None:
        grid = grid.weighted(horizon.weights)
    if controllers is not None:
        grid = with_starts(controllers.wired_to(grid), horizon)
        refuse_controlled_hosts(grid, tables, horizon.vehicle_loads)
    if sessions is not None:
        grid = with_charge_points(grid, tables, sessions, scheduled=optimise)
    tables.warnings.extend(warnings_of_weights(grid, horizon))
    return Case(tables=tables, horizon=horizon, scope=scope, topology=topology, all_branches=branches, grid=grid)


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
