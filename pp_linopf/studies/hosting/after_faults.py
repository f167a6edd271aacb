"""A new connection in the grid after a fault, under a switching that is known, by power flows at the set points.

A trial is one of the asked buses, by its number, with a size and at a step.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pp_linopf.arrays import Array, pieces
from pp_linopf.connections.new_units import Connections
from pp_linopf.control.flows import operated_flows, quickest_flow, started_from
from pp_linopf.errors import InvalidInput
from pp_linopf.grid.data import Grid
from pp_linopf.grid.islands import loops_in
from pp_linopf.grid.plant import Plant
from pp_linopf.limits.relaxing import with_room
from pp_linopf.limits.violations import LimitState, states_beyond
from pp_linopf.powerflow.power_flows import PowerFlows
from pp_linopf.search.first_limit import FirstLimits
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.hosting.descending import FaultDescent
from pp_linopf.studies.outages.records import worst_reported_excess
from pp_linopf.studies.outages.switchings import FaultName, SwitchingActions, faults_in, states_after
from pp_linopf.studies.outages.worst_step import OutagesOverTime

_NO_SWITCHING: SwitchingActions = frozenset()

_NODE_STEPS_KEPT = 1_000_000
"""Reading a switched net takes as long as a thousand power flows. So they are kept, up to about this size in all."""


@dataclass(frozen=True)
class NewConnection:
    """A `plant` at any one of some `buses`. Post-fault limits are widened by what is `negligible`.

    Its `table` is "sgen", "load", or "storage" for a battery that charges. Only a load must stay supplied.
    """

    buses: tuple[Any, ...]
    plant: Plant
    table: str
    negligible: Mapping[str, float]

    @property
    def is_load(self) -> bool:
        return self.table != "sgen"

    @property
    def needs_supply(self) -> bool:
        return self.table == "load"

    def fed_in(self, size: float, step: int) -> complex:
        """P + jQ."""
        p_mw = size * self.plant.shape_at(np.array([step]))
        return complex(
            -p_mw.item() if self.is_load else p_mw.item(), self.plant.q_mvar(np.ones(1), p_mw, np.array(size)).item()
        )


@dataclass(frozen=True)
class _Switched:
    """The grid at some steps. Where it is not `usable`, it loses load or has set points that are not allowed.

    The `is_dark` buses are not supplied. Each has a stand-in among the `connections`, which never gets any power.
    """

    plain: Grid
    """Without the connections, and with the limits as they are given."""
    connections: Connections
    is_dark: Array
    usable: Array
    loses_load: Array


class AfterFaults:
    """For the steps of one switching state. The plant's shape has a value for each."""

    def __init__(self, over_time: OutagesOverTime, new: NewConnection, backend: Backend) -> None:
        self.outages, self.load_cases, self.new, self.backend = over_time.outages, over_time.load_cases, new, backend
        self.faults, self._loops = faults_in(self.outages.intact.tables), loops_in(self.outages.intact.grid)
        self._kept: dict[tuple[FaultName, SwitchingActions, bytes], _Switched | None] = {}
        self._kept_size, self.over_time = 0, over_time
        self._descents: dict[tuple[FaultName, int], FaultDescent] = {}

    def descent(self, fault: FaultName, step: int) -> FaultDescent:
        if (fault, step) not in self._descents:
            if len(self._descents) * self.outages.intact.grid.nodes > _NODE_STEPS_KEPT / 20:
                self._descents.clear()
            self._descents[fault, step] = FaultDescent(self.over_time.at(step), self.faults[fault], self.backend)
        return self._descents[fault, step]

    def _switched(self, fault: FaultName, switching: SwitchingActions, steps: Array) -> _Switched | None:
        if (key := (fault, switching, steps.tobytes())) not in self._kept:
            if self._kept_size > _NODE_STEPS_KEPT:
                self._kept, self._kept_size = {}, 0
            self._kept[key] = self._read(fault, switching, steps)
            self._kept_size += self.outages.intact.grid.nodes * (len(steps) + 10)
        return self._kept[key]

    def _read(self, fault: FaultName, switching: SwitchingActions, steps: Array) -> _Switched | None:
        """None if this net cannot be switched so, as may happen after a reinforcement."""
        outages, new = self.outages, self.new
        if (states := states_after(outages, self.faults[fault], switching)) is None:
            return None
        try:
            grid = started_from(outages.switched(states, steps).grid.at_set_points(), chained=False)
        except InvalidInput:  # Such as a controller that has lost what it measures.
            return None
        if loops_in(grid) > self._loops:
            return None
        plain = grid
        if new.negligible:
            grid = with_room(grid, operated_flows(grid, quickest_flow(self.backend)).points, new.negligible)
        is_dark = grid.buses.nodes_of(new.buses) < 0
        buses = np.where(is_dark, grid.buses.labels[0], np.array(new.buses, object)).tolist()
        plant = replace(new.plant, shape=None if new.plant.shape is None else new.plant.shape[steps], weights=None)
        loses_load = outages.customers.lost_by_step(grid, None, steps)[:, 1] > 0
        usable = ~loses_load & outages.allows_set_points[steps]
        return _Switched(plain, Connections.apart(grid, buses, plant, new.is_load), is_dark, usable, loses_load)

    def _trials(
        self, fault: FaultName, switching: SwitchingActions, buses: Array, steps: Array
    ) -> tuple[_Switched | None, Array, Array]:
        """The switched grid, each trial's row in it, and the trials in which it supplies all and may be chosen."""
        distinct, rows = np.unique(steps, return_inverse=True)
        if (switched := self._switched(fault, switching, distinct)) is None:
            return None, rows, np.zeros(len(rows), bool)
        return switched, rows, self._allowed(fault, switching, switched, buses, rows, distinct)

    def _allowed(
        self,
        fault: FaultName,
        switching: SwitchingActions,
        switched: _Switched,
        buses: Array,
        rows: Array,
        steps: Array,
    ) -> Array:
        draws = self.new.needs_supply & (switched.connections.plant.shape_at(rows)[:, 0] > 0)
        allowed = switched.usable[rows] & ~(draws & switched.is_dark[buses])
        if switching and (isolated := self._switched(fault, _NO_SWITCHING, steps)) is not None:
            # As in the outage study, nothing is switched where the isolation cuts off no load.
            allowed &= isolated.loses_load[rows] | (draws & isolated.is_dark[buses])
        return np.asarray(allowed)

    def _flows(self, switched: _Switched, buses: Array, rows: Array, sizes: Array) -> tuple[Grid, PowerFlows]:
        connections = switched.connections
        grid = connections.fixed(rows, connections.alone(buses, sizes * ~switched.is_dark[buses]))
        return grid, connections.flows(grid, self.backend)

    def excess(self, fault: FaultName, switching: SwitchingActions, buses: Array, sizes: Array, steps: Array) -> Array:
        """The worst of each trial. It is infinite if load is lost, or if there is no power flow."""
        switched, rows, allowed = self._trials(fault, switching, buses, steps)
        worst, on = np.full(len(buses), np.inf), np.flatnonzero(allowed)
        if switched is not None:
            for part in (on[own] for own in pieces(len(on), switched.connections.points_at_once)):
                grid, flows = self._flows(switched, buses[part], rows[part], sizes[part])
                worst[part] = flows.worst_excess(switched.connections.limits(grid))
        return worst

    def first_limits(
        self,
        fault: FaultName,
        switching: SwitchingActions,
        buses: Array,
        sizes: Array,
        steps: Array,
        start: float = 0.0,
    ) -> Array:
        """For each trial the size, from `start` up to its own, at which a limit is first reached."""
        switched, rows, allowed = self._trials(fault, switching, buses, steps)
        holding, on = np.full(len(buses), start), np.flatnonzero(allowed)
        if switched is None or not len(on):
            return holding

        def excess_at(paths: Array, more: Array) -> Array:
            trials = on[paths]
            return switched.connections.excesses(*self._flows(switched, buses[trials], rows[trials], start + more))

        at_start, reach = excess_at(np.arange(len(on)), np.zeros(len(on))), sizes[on] - start
        found = FirstLimits(excess_at, at_start, typical=sizes[on], reach=reach).run(reach).holding
        holding[on] = np.where(found >= reach, sizes[on], start + found)
        return holding

    def worst_limit(
        self, fault: FaultName, switching: SwitchingActions, bus: int, size: float, step: int
    ) -> LimitState | None:
        """The limit that one trial breaks most. None if it loses load, or has no power flow."""
        switched, rows, allowed = self._trials(fault, switching, np.array([bus]), np.array([step]))
        if switched is None or not allowed[0]:
            return None
        grid, flows = self._flows(switched, np.array([bus]), rows, np.array([size]))
        return next(iter(states_beyond(switched.connections.limits(grid), flows.points, 1, 0.0)), None)

    def surely_holding(self, fault: FaultName, switching: SwitchingActions, buses: Array, sizes: Array) -> Array:
        """Buses x all steps: marks those that the load cases clear, far quicker than their own power flows would."""
        outages, new, cases = self.outages, self.new, self.load_cases
        every = np.arange(outages.intact.grid.steps)
        holds = np.zeros((len(buses), len(every)), bool)
        switched, isolated = (self._switched(fault, own, every[:1]) for own in (switching, _NO_SWITCHING))
        if cases is None or switched is None or isolated is None or not new.plant.keeps_power_factor:
            return holds
        grid = switched.plain
        usable = (outages.customers.lost_by_step(grid, None, every)[:, 1] == 0) & outages.allows_set_points
        may_switch = (not switching) | (outages.customers.lost_by_step(isolated.plain, None, every)[:, 1] > 0)
        of_one_mw = Connections.apart(grid, grid.buses.labels[:1].tolist(), new.plant, new.is_load)
        table = of_one_mw.table
        cases = cases.with_units(table, of_one_mw.with_power(of_one_mw.grid, every, np.ones((1, 1))).units[table])
        for row, (bus, size) in enumerate(zip(buses.tolist(), sizes * ~switched.is_dark[buses], strict=True)):
            one_step = Connections.apart(grid, [switched.connections.buses[bus]], new.plant, new.is_load).grid
            units = replace(cases.units[table], p=cases.units[table].p * size, q=cases.units[table].q * size)
            most = replace(cases, units=cases.units | {table: units}).most_excess(one_step, _worst_excess, self.backend)
            if most is not None and not (new.needs_supply and switched.is_dark[bus]):
                holds[row] = (most <= 0) & usable & (may_switch | (new.needs_supply and isolated.is_dark[bus]))
        return holds


def _worst_excess(grid: Grid, flows: PowerFlows) -> Array:
    return worst_reported_excess(grid, flows.points)
