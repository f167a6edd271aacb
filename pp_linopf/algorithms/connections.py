"""New connections at some buses, which hosting capacity and operating envelopes share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_linopf.arrays import Array, spread
from pp_linopf.devices.builder import MonitoredLimit
from pp_linopf.devices.limits import VM_UNIT
from pp_linopf.engine.control.flows import started_from
from pp_linopf.engine.problem import Problem
from pp_linopf.engine.publishing import check_result_size, tabulate
from pp_linopf.engine.violations import LimitState, limit_states
from pp_linopf.grid.data import Grid
from pp_linopf.program.expr import Expr
from pp_linopf.reading.additions import Additions, supplied_buses
from pp_linopf.reading.branches import RATED_IN_MVA
from pp_linopf.reading.freedom import PLACEHOLDER_MAX_VM, warn_of_missing_limits
from pp_linopf.reading.network import OpenRanges, read_net
from pp_linopf.reading.profiles import Horizon, read_horizon
from pp_linopf.results.points import OperatingPoints
from pp_linopf.results.record import ResultTables

REACH = 1e3
"""A connection is sought up to this multiple of its first estimate."""

ASSUMED = ("assumed_min_vm_pu", "assumed_max_vm_pu")
COLLAPSE = "voltage_collapse"
"""What stops a connection where no limit of the net does."""

_SANE_VM = (0.7, 1.5)
_VOLTAGE_LIMITS = {"generation": ("max_vm_pu",), "load": ("min_vm_pu",), "envelope": ("min_vm_pu", "max_vm_pu")}
_BINDING = -2e-6
_EQUIPMENT = ("max_s_mva", "min_cos_phi", "q_min_mvar", "q_max_mvar", "min_e_mwh", "max_e_mwh", "cyclic_e_mwh")


@dataclass(frozen=True)
class Connections:
    """A grid whose last units of `table` are the connections, controllable and at unity power factor."""

    grid: Grid
    table: str
    buses: tuple[Any, ...]

    @cached_property
    def estimate(self) -> Array:
        """A rough capacity for each bus, from the weakest rating and the impedance on its path. It sets the scale."""
        grid, data = self.grid, self.grid.branches
        rating = np.minimum(data.max_current.min(axis=(0, 1)), data.s_max.min(axis=0))
        weakest = np.maximum(grid.tree.along(np.maximum(rating, 1e-12)[None] ** -12.0, signed=False)[0], 1e-300) ** (
            -1 / 12
        )
        stiffness = 0.1 / np.maximum(grid.tree.along(np.abs(data.z[:1]), signed=False)[0], 1e-12)
        node = grid.units[self.table].node[-len(self.buses) :]
        return np.minimum(np.minimum(weakest, stiffness)[node], 100 * grid.sizes.total)

    def at(self, steps: Array, p_mw: Array, free: Any = False) -> Grid:
        """The grid at some steps, with the connections at `p_mw`: fixed, or where `free` starting there."""
        grid = self.grid.window(steps)
        units, mine = grid.units[self.table], slice(-len(self.buses), None)
        given = {"p": p_mw, "p_min": -np.inf, "p_max": np.inf, "q_min": 0.0, "q_max": 0.0, "controllable": free}
        changed: dict[str, Any] = {}
        for name, value in given.items():
            old = getattr(units, name)
            changed[name] = old.copy() if old.ndim == 1 else spread(old, (len(steps), len(units.node)))
            changed[name][..., mine] = value
        return replace(grid, units=grid.units | {self.table: replace(units, **changed)})

    def fixed(self, steps: Array, p_mw: Array) -> Grid:
        """For power flows: the grid at some steps, with the connections at `p_mw`, a row for each step or for all."""
        grid = self.grid.window(steps)
        units = grid.units[self.table]
        power = spread(units.p, (max(len(units.p), len(p_mw)), len(units.node)))
        power[:, -len(self.buses) :] = p_mw
        return replace(grid, units=grid.units | {self.table: replace(units, p=power)})

    def power(self, problem: Problem) -> Expr:
        """The connections' power, which from now on must keep the voltages sane."""
        buses, network = problem.grid.buses, problem.network
        sane = assumed_limits(problem.grid, lambda x: network.voltages(x)[:, buses.node])
        if any(np.isfinite(limit.bound).any() for limit in sane):
            network.limit_voltage(buses.node, sane[0].bound, sane[1].bound, VM_UNIT)
            problem.builder.monitored += sane
        return problem.dispatches[self.table].p[:, -len(self.buses) :]


def assumed_limits(grid: Grid, voltages: Callable[[Any], Array]) -> list[MonitoredLimit]:
    """Buses without voltage limits get very wide ones, which end the search."""
    buses = grid.buses
    low = np.where(buses.vm_min > 0, -np.inf, _SANE_VM[0])
    high = np.where(buses.vm_max < PLACEHOLDER_MAX_VM, np.inf, _SANE_VM[1])
    return [
        MonitoredLimit(
            element="bus", labels=buses.labels, limit=name, bound=bound, is_upper=is_upper, value=voltages, unit=VM_UNIT
        )
        for name, bound, is_upper in zip(ASSUMED, (low, high), (False, True), strict=True)
    ]


def binding(problem: Problem, x: Array) -> list[LimitState]:
    """The grid's limits that `x` reaches, less those of voltages that are held there."""
    grid = problem.grid
    held = set(grid.buses.labels[~np.isnan(grid.held_voltages()[0, grid.buses.node])].tolist())
    reached = limit_states(problem, x, _BINDING)
    of_grid = [row for row in reached if row.limit not in _EQUIPMENT or row.element in RATED_IN_MVA]
    return [row for row in of_grid if not (row.element == "bus" and row.label in held)]


@dataclass(frozen=True, kw_only=True)
class Request:
    """A net, its profiles, and the buses that are asked about."""

    net: pandapowerNet
    horizon: Horizon
    connections: Connections
    has_profiles: bool

    @staticmethod
    def read(
        net: pandapowerNet, buses: Sequence[Any] | None, kind: str, profiles: Any, step_h: float | None
    ) -> "Request":
        """`kind` is "generation" or "load", with the controls in use, or "envelope", with everything at rest."""
        table, at_rest = "load" if kind == "load" else "sgen", kind == "envelope"
        open_ranges: OpenRanges = "unused" if at_rest else "held"
        horizon = Horizon(pd.RangeIndex(1), {}) if profiles is None else read_horizon(net, profiles)
        steps = len(horizon.steps)
        base = read_net(net, open_ranges=open_ranges, overlay=horizon.overlay, steps=steps, can_follow=True)
        storage = base.grid.units.get("storage")
        stores = not at_rest and profiles is not None and storage is not None and bool(storage.controllable.any())
        hours = horizon.hours(step_h) if stores or step_h is not None else None
        labels = supplied_buses(base, base.grid.buses.labels if buses is None else buses)
        check_result_size(base, 2 * steps if at_rest else len(labels), "profiles" if at_rest else "buses")
        warn_of_missing_limits(base.tables, base.grid, _VOLTAGE_LIMITS[kind])
        new = Additions(net, horizon.overlay)
        new.add(table, labels, {"controllable": False})
        grid = read_net(
            new.net,
            open_ranges=open_ranges,
            overlay=new.overlay,
            steps=steps,
            step_h=hours if stores else None,
            quiet=True,
            can_follow=True,
        ).grid
        if not at_rest and grid.has_memory:
            grid = started_from(grid, chained=True)
        return Request(
            net=net,
            horizon=horizon,
            connections=Connections(grid.without_shedding(), table, labels),
            has_profiles=profiles is not None,
        )

    def tabulate(self, points: OperatingPoints, steps: Array, index: pd.Index) -> ResultTables:
        """Each point is at one of the steps, with the connections as fixed units."""
        table, buses = self.connections.table, self.connections.buses
        new = Additions(self.net, {key: values[steps] for key, values in self.horizon.overlay.items()})
        new.add(
            table,
            buses,
            {"name": "new connection", "controllable": False},
            np.nan_to_num(points[table][:, -len(buses) :].real),
        )
        reading = read_net(new.net, open_ranges="unused", overlay=new.overlay, steps=len(steps), quiet=True)
        grid = self.connections.grid
        reading = replace(
            reading, grid=replace(reading.grid, taps=grid.taps, banks=grid.banks, controllers=grid.controllers)
        )
        return replace(tabulate(reading, points, index), added=new.rows)
