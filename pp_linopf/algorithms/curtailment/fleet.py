"""The units that may be curtailed, and what cutting them does to the limits."""

from dataclasses import dataclass, replace

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.engine.control.flows import quick_operated_flows
from pp_linopf.engine.flow_limits import FlowLimit, excesses, flow_limits
from pp_linopf.engine.power_flows import PowerFlows
from pp_linopf.engine.sensitivities import Sensitivities
from pp_linopf.grid.data import Grid
from pp_linopf.results.points import OperatingPoints
from pp_linopf.solvers.backend import Backend

_NO_EFFECT = 1e-9


@dataclass(frozen=True)
class Fleet:
    """The sgens `units` of a grid, the newest first. The grid has nothing to decide, and has them at full output."""

    grid: Grid
    units: Array
    pattern: Grid
    """Of any steps: the limits that this has make the columns of all excesses."""

    def window(self, steps: Array) -> "Fleet":
        return replace(self, grid=self.grid.window(steps))

    def range(self) -> tuple[Array, Array]:
        sgens, shape = self.grid.units["sgen"], (self.grid.steps, len(self.units))
        available = np.broadcast_to(sgens.p.take(self.units, axis=1), shape)
        return np.broadcast_to(sgens.p_min.take(self.units, axis=1), shape), available

    def at(self, steps: Array, p_mw: Array) -> Grid:
        grid = self.grid if len(steps) == self.grid.steps else self.grid.window(steps)
        sgens = grid.units["sgen"]
        if len(self.units) == len(sgens.node):
            power = p_mw.take(np.argsort(self.units), axis=1)
        else:
            power = np.array(np.broadcast_to(sgens.p, (len(steps), len(sgens.node))))
            power[:, self.units] = p_mw
        return replace(grid, units=grid.units | {"sgen": replace(sgens, p=power)})

    def limits(self, grid: Grid) -> list[FlowLimit]:
        return flow_limits(grid, like=self.pattern)

    def excesses(self, steps: Array, p_mw: Array, backend: Backend) -> tuple[Grid, PowerFlows, Array]:
        flows = quick_operated_flows(grid := self.at(steps, p_mw), backend)
        return grid, flows, excesses(self.limits(grid), flows.points)

    def slopes(self, grid: Grid, points: OperatingPoints, rows: Array, columns: Array, backend: Backend) -> Array:
        """For pairs of a point and a limit: what a MW less of each unit takes off its excess."""
        used, rows = np.unique(rows, return_inverse=True)
        if not len(used):
            return np.empty((0, len(self.units)))
        if len(used) < grid.steps:
            grid, points = grid.window(used), points.some(used)
        around = Sensitivities(grid, points, self.limits(grid), backend)
        return around.slopes(rows, columns, grid.units["sgen"].node[self.units])


def relative(slopes: Array) -> Array:
    """As shares of the steepest in their row, and 0 for a unit that does not help."""
    steepest = np.maximum(np.abs(slopes).max(axis=1, keepdims=True), _NO_EFFECT)
    return np.where(slopes > _NO_EFFECT, slopes / steepest, 0.0)


def peaks(grid: Grid, limits: list[FlowLimit], excess: Array, marked: Array) -> Array:
    """Of the limits that are `marked`, without the voltages at which a neighbouring bus is worse and marked too."""
    kept, first, branches = marked.copy(), 0, grid.branches
    for limit in limits:
        own, first = slice(first, first + len(limit.labels)), first + len(limit.labels)
        rows, items = np.nonzero(marked[:, own]) if limit.of == "node" else ((), ())
        if len(rows):
            by_node, values = np.full((grid.nodes, len(excess)), -np.inf), excess[:, own][rows, items]
            np.maximum.at(by_node, (limit.places[items], rows), values)
            around = by_node.copy()
            for start, end in zip(branches.start.tolist(), branches.end.tolist(), strict=True):
                np.maximum(around[start], by_node[end], out=around[start])
                np.maximum(around[end], by_node[start], out=around[end])
            kept[:, own][rows, items] = values >= around[limit.places[items], rows]
    return kept
