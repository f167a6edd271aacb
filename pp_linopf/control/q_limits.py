"""PV to PQ switching: gens and converters control their voltage only while their reactive power is within limits.

At its Q limit a unit's bus becomes a PQ bus, as in `runpp(enforce_q_lims=True)`. `at_limit` says at which limit each
unit stands: -1 at the lower and +1 at the upper one, in the sign of its table, and 0 while it controls its voltage.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pp_linopf.arrays import Array, spread
from pp_linopf.control.loop import Flow
from pp_linopf.grid.controlled_units import under_control
from pp_linopf.grid.data import Grid
from pp_linopf.grid.elements import Units
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.powerflow.power_flows import PowerFlows

_MOST_ROUNDS = 20

_ROUNDING_MVAR, _ROUNDING_PU = 1e-9, 1e-8
"""The rounding error of a power flow. No unit switches between PV and PQ for less."""

_NEAR_MVAR, _NEAR_PU = 1e-5, 1e-6
"""An optimum that comes this near to a limit has reached it."""


def q_range(units: Units, p_mw: Array) -> tuple[Array, Array]:
    """The least and the most Q at some active power, by all of the units' limits together."""
    low, high = spread(units.q_min, p_mw.shape), spread(units.q_max, p_mw.shape)
    for curve in units.curves:
        low[:, curve.unit] = np.interp(p_mw[:, curve.unit], curve.p, curve.q_min)
        high[:, curve.unit] = np.interp(p_mw[:, curve.unit], curve.p, curve.q_max)
    by_rating = np.sqrt(np.maximum(units.s_max**2 - p_mw**2, 0.0))
    by_cos_phi = np.where(units.cos_phi_min > 0, np.abs(p_mw) * np.tan(np.arccos(units.cos_phi_min)), np.inf)
    reach = np.minimum(by_rating, by_cos_phi)
    return np.maximum(low, -reach), np.minimum(high, reach)


@dataclass(frozen=True)
class PVBuses:
    """By table, the voltage-controlling units with Q limits. `at_limit` are steps x these units, table after table."""

    units: dict[str, Array]

    @staticmethod
    def of(grid: Grid) -> "PVBuses":
        """Slacks are left out, since they never become PQ buses, and so are gens whose voltage a controller sets."""
        found = {}
        for name, own in grid.units.items():
            holds = own.holds_voltage & ~own.slack & ~under_control(grid, name, "vm")
            if holds.any():
                limited = np.isfinite(q_range(own, spread(own.p, (grid.steps, len(own.node))))).any(axis=(0, 1))
                found[name] = np.flatnonzero(holds & limited)
        return PVBuses({name: units for name, units in found.items() if len(units)})

    def __len__(self) -> int:
        return sum(map(len, self.units.values()))

    def flows(self, flow: Flow, grid: Grid) -> PowerFlows:
        """Power flows with Q limits, for a grid without controllers. A step that keeps switching PV/PQ is unsolved."""
        flows = flow(grid)
        if not self:
            return flows
        at_limit = np.zeros((grid.steps, len(self)))
        for _ in range(_MOST_ROUNDS):
            wanted = self._switched(grid, flows.points, at_limit, _ROUNDING_MVAR, _ROUNDING_PU)
            if not len(changed := np.flatnonzero((wanted != at_limit).any(axis=1))):
                return flows
            at_limit = wanted
            for rows, alike in groups_of(at_limit[changed]):
                found = flow(self.at_q_limits(grid.window(steps := changed[rows]), alike))
                flows = flows.with_steps(steps, found.points)
                flows.solved[steps] = found.solved
        return flows.with_steps(changed, None)

    def q_limits_reached(self, grid: Grid, points: OperatingPoints) -> Array:
        return self.next_q_limits(grid, points, np.zeros((len(points), len(self))))

    def next_q_limits(self, grid: Grid, points: OperatingPoints, at_limit: Array) -> Array:
        """`at_limit`, updated for the units that have just reached a Q limit or are just back at their set voltage."""
        return self._switched(grid, points, at_limit, -_NEAR_MVAR, -_NEAR_PU)

    def _switched(self, grid: Grid, points: OperatingPoints, at_limit: Array, mvar: float, pu: float) -> Array:
        """PV becomes PQ `mvar` beyond a Q limit. PQ returns to PV when the voltage overshoots its set point by `pu`."""
        parts = [at_limit[:, :0]]
        for own, on, stop in self._by_table(grid, at_limit):
            q, (low, high) = points[own.element].imag[:, on], q_range(own, points[own.element].real)
            rise = points["vm"][:, own.node[on]] - own.vm[:, on]
            nearer = np.where(high[:, on] - q < q - low[:, on], 1.0, -1.0)
            # A unit whose Q range is a single value is at both limits. Its voltage tells which of them binds.
            side = np.where(np.abs(rise) > _NEAR_PU, -np.sign(rise) * own.sign, nearer)
            beyond = (q > high[:, on] + mvar) | (q < low[:, on] - mvar)
            parts.append(np.where(stop == 0, side * beyond, stop * ~(stop * own.sign * rise > pu)))
        return np.nan_to_num(np.hstack(parts))

    def _by_table(self, grid: Grid, at_limit: Array) -> Iterator[tuple[Units, Array, Array]]:
        first = 0
        for name, on in self.units.items():
            yield grid.units[name], on, at_limit[..., first : (first := first + len(on))]

    def at_q_limits(self, grid: Grid, at_limit: Array) -> Grid:
        """The grid with units fixed at the Q limits in one row of `at_limit`, and their set voltages as bus limits."""
        if not at_limit.any():
            return grid
        units, buses = dict(grid.units), grid.buses
        vm_min, vm_max = (spread(bound, (grid.steps, len(buses.node))) for bound in (buses.vm_min, buses.vm_max))
        for own, on, stop in self._by_table(grid, at_limit):
            side = np.zeros(len(own.node))
            side[on] = stop
            low, high = q_range(own, spread(own.p, (grid.steps, len(own.node))))
            q = np.select([side < 0, side > 0], [low, high], own.q)
            units[own.element] = replace(
                own,
                regulates=own.regulates & (side == 0),
                q=q,
                q_min=np.where(side == 0, own.q_min, q),
                q_max=np.where(side == 0, own.q_max, q),
            )
            for unit in np.flatnonzero(side):
                bound, narrower = (vm_max, np.minimum) if side[unit] * own.sign > 0 else (vm_min, np.maximum)
                at_node = buses.node == own.node[unit]
                bound[:, at_node] = narrower(bound[:, at_node], own.vm[:, [unit]])
        # A set point outside the bus's own limits must not lift vm_min above vm_max, or the reverse.
        vm_min, vm_max = np.minimum(vm_min, buses.vm_max), np.maximum(vm_max, buses.vm_min)
        return replace(grid, units=units, buses=replace(buses, vm_min=vm_min, vm_max=vm_max))


def groups_of(at_limit: Array) -> Iterator[tuple[Array, Array]]:
    """Each group of steps whose units are at the same Q limits, with its row of `at_limit`. A group is one batch."""
    if not at_limit.any():
        yield np.arange(len(at_limit)), np.zeros(at_limit.shape[1])
        return
    distinct, which = np.unique(at_limit + 0.0, axis=0, return_inverse=True)
    for number, alike in enumerate(distinct):
        yield np.flatnonzero(which.ravel() == number), alike
