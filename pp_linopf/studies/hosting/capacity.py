"""What a search for capacity finds."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.connections.new_units import COLLAPSE, Connections
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import OUTPUTS, OUTPUTS_BEFORE, OperatingPoints
from pp_linopf.grid.settings import as_controlled
from pp_linopf.limits.violations import LimitState
from pp_linopf.opf.solving import Optimum
from pp_linopf.powerflow.power_flows import as_optimised, sure_flows
from pp_linopf.solvers.backend import Backend

_POWER = "connection"


class Ceiling(NamedTuple):
    """The most that a bus can take for a reason outside the intact grid's power flow: a short circuit, or a fault.

    With an `outage`, the step of the `stop` is numbered as in the whole horizon.
    """

    p_mw: float
    stop: LimitState
    outage: tuple[str, Any] | None = None


@dataclass(frozen=True, kw_only=True)
class Capacity:
    """The capacity of a group of buses, the binding limit of each (`stops`), and the critical step's operating point.

    `curtailed` is each bus's curtailed power, summed over the steps. A point for each bus would take memory by the
    square of the net. So one that is a power flow holds only the connection's power and the controllers' outputs, and
    `operating_points` solves it again.
    """

    p_mw: Array
    stops: list[LimitState | None]
    step: int
    optimum: Optimum
    curtailed: Array | float = 0.0
    has_prices: bool = True

    @property
    def is_power_flow(self) -> bool:
        return _POWER in self.optimum.points.arrays

    @staticmethod
    def of_flow(
        connections: Connections,
        bus: int,
        p_mw: float,
        stop: LimitState,
        points: OperatingPoints,
        row: int = 0,
        curtailed: float = 0.0,
    ) -> "Capacity":
        kept = {name: points[name][[row]] for name in (OUTPUTS, OUTPUTS_BEFORE) if name in points.arrays}
        optimum = Optimum(
            points=OperatingPoints(kept | {_POWER: np.array([[points[connections.table][row, connections.own][bus]]])})
        )
        return Capacity(
            p_mw=np.array([p_mw]),
            stops=[stop],
            step=stop.step or 0,
            optimum=optimum,
            curtailed=curtailed,
            has_prices=False,
        )

    def endless(self, count: int = 1) -> "Capacity":
        """An infinite capacity at this operating point, for buses with no limit in reach."""
        return replace(self, p_mw=np.full(count, np.inf), stops=[None] * count)


def operating_points(connections: Connections, capacities: dict[int, Capacity], backend: Backend) -> OperatingPoints:
    """A row for each of the `capacities`, which are by the number of their bus."""
    flows = {bus: own for bus, own in capacities.items() if own.is_power_flow}
    if not flows:
        return OperatingPoints.stacked([own.optimum.points for own in capacities.values()])
    kept = OperatingPoints.stacked([own.optimum.points for own in flows.values()])
    power = connections.alone(np.array(list(flows)), kept[_POWER])
    grid = connections.grid.window(np.array([own.step for own in flows.values()]))
    points = sure_flows(as_controlled(connections.with_units(grid, p=power.real, q=power.imag), kept), backend).points
    points.arrays.update({name: kept[name] for name in kept.arrays if name != _POWER})
    if len(flows) == len(capacities):
        return points
    rows = {bus: as_optimised(points).rows(np.array([row])) for row, bus in enumerate(flows)}
    return OperatingPoints.stacked([rows.get(bus, own.optimum.points) for bus, own in capacities.items()])


def collapse(grid: Grid, points: OperatingPoints, steps: Array) -> LimitState:
    """If no limit binds at the largest power, voltage collapse does. The bus with the lowest voltage is named."""
    buses, branches = grid.buses, grid.branches
    drop = np.abs(points["s_start"] * branches.z[:1]) / points["vm"][:, branches.start] ** 2
    step = int(drop.sum(axis=1).argmax())
    bus = points["vm"][step, buses.node].argmin()
    return LimitState("bus", buses.labels[bus], COLLAPSE, 1.0, 1.0, int(steps[step]), 0.0, 1.0)
