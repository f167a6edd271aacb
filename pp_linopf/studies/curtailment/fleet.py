"""The units that may be curtailed, and what cutting them does to the limits."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pp_linopf.arrays import Array, spread
from pp_linopf.control.flows import operated_flows, quickest_flow
from pp_linopf.control.q_limits import PVBuses, groups_of
from pp_linopf.grid.controlled_units import with_available_power_set
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.limits.kinds import FlowLimit
from pp_linopf.limits.measuring import excesses, flow_limits
from pp_linopf.powerflow.power_flows import PowerFlows
from pp_linopf.powerflow.sensitivities import Sensitivities
from pp_linopf.solvers.backend import Backend

_NO_EFFECT = 1e-9


@dataclass(frozen=True)
class Fleet:
    """The sgens `units` of a grid, the newest first. The grid has nothing to decide, and has them at full output."""

    grid: Grid
    units: Array
    pattern: Grid
    """The grid over all steps. Its limits define the columns of the excesses, for any window of steps."""
    pv_buses: PVBuses

    @staticmethod
    def of(grid: Grid, units: Array) -> "Fleet":
        at_set_points = grid.at_set_points()
        return Fleet(at_set_points, units, at_set_points, PVBuses.of(at_set_points))

    def window(self, steps: Array) -> "Fleet":
        return replace(self, grid=self.grid.window(steps))

    def range(self) -> tuple[Array, Array]:
        sgens, shape = self.grid.units["sgen"], (self.grid.steps, len(self.units))
        available = np.broadcast_to(sgens.p.take(self.units, axis=1), shape)
        return np.broadcast_to(sgens.p_min.take(self.units, axis=1), shape), available

    def at(self, steps: Array, p_mw: Array) -> Grid:
        return self.put_into(self.grid if len(steps) == self.grid.steps else self.grid.window(steps), p_mw)

    def put_into(self, grid: Grid, p_mw: Array) -> Grid:
        """With `p_mw` as the units' set points. An inverter whose Q has priority may give less than that."""
        sgens = grid.units["sgen"]
        if len(self.units) == len(sgens.node):
            power = p_mw.take(np.argsort(self.units), axis=1)
        else:
            power = spread(sgens.p, (grid.steps, len(sgens.node)))
            power[:, self.units] = p_mw
        return with_available_power_set(replace(grid, units=grid.units | {"sgen": replace(sgens, p=power)}))

    def limits(self, grid: Grid) -> list[FlowLimit]:
        return flow_limits(grid, like=self.pattern)

    def is_grid_limit(self) -> Array:
        """Marks the columns of the excesses that can call for a cut.

        The Q limit of a PV bus, or a slack's voltage limit, is only the end of a control's range.
        """
        slack_nodes = np.concatenate([units.node[units.slack] for units in self.pattern.units.values()])
        marks = [np.zeros(0, bool)]
        for limit in self.limits(self.pattern):
            if limit.of in self.pv_buses.units:
                pv_buses = self.pattern.units[limit.of].labels[self.pv_buses.units[limit.of]]
                marks.append(~np.isin(limit.labels, pv_buses))
            else:
                marks.append(~np.isin(limit.places, slack_nodes) | (limit.of != "node"))
        return np.concatenate(marks)

    def flows(self, grid: Grid, backend: Backend) -> PowerFlows:
        return operated_flows(grid, partial(self.pv_buses.flows, quickest_flow(backend)))

    def excesses(self, steps: Array, p_mw: Array, backend: Backend) -> tuple[Grid, PowerFlows, Array]:
        flows = self.flows(grid := self.at(steps, p_mw), backend)
        return grid, flows, excesses(self.limits(grid), flows.points)

    def sensitivities(
        self,
        grid: Grid,
        points: OperatingPoints,
        pairs: tuple[Array, Array],
        backend: Backend,
        nodes: Array | None = None,
    ) -> Array:
        """For `pairs` of a point and a limit: what a MW less of each unit, or at `nodes`, takes off its excess."""
        (rows, columns), nodes = pairs, grid.units["sgen"].node[self.units] if nodes is None else nodes
        sensitivities = np.empty((len(rows), len(nodes)))
        if not len(rows):
            return sensitivities
        for alike, stops in groups_of(self.pv_buses.q_limits_reached(grid, points)[rows]):
            used, among_used = np.unique(rows[alike], return_inverse=True)
            part, its_points = (grid, points) if len(used) == grid.steps else (grid.window(used), points.some(used))
            around = Sensitivities(self.pv_buses.at_q_limits(part, stops), its_points, self.limits(part), backend)
            sensitivities[alike] = around.of_limits(among_used, columns[alike], nodes)
        return sensitivities


def relative(sensitivities: Array) -> Array:
    """As shares of the largest sensitivity in their row, and 0 for a unit that does not help."""
    steepest = np.maximum(np.abs(sensitivities).max(axis=1, keepdims=True), _NO_EFFECT)
    return np.where(sensitivities > _NO_EFFECT, sensitivities / steepest, 0.0)
