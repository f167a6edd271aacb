"""The most output that the grid takes from a new plant at each step, by power flows alone."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pp_linopf.arrays import Array, pieces
from pp_linopf.connections.new_units import TIGHT, Connections
from pp_linopf.control.decisions_over_time import decide_until_starts_agree
from pp_linopf.control.flows import started_from
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import OUTPUTS, OperatingPoints
from pp_linopf.limits.kinds import TOLERANCE
from pp_linopf.limits.violations import LimitState, states_beyond
from pp_linopf.powerflow.power_flows import PowerFlows
from pp_linopf.search.first_limit import REACHED, crossings, rounding_of
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.hosting.capacity import collapse
from pp_linopf.studies.hosting.voltage_change import as_change


def size_at_allowance(shape: Array, counts: Array, headroom: Array, allowance: float) -> float:
    """The size at which the share `allowance` of the energy is curtailed, with these headrooms.

    Curtailment is piecewise linear in the size, and convex. So its root is the least of its pieces' roots.
    """
    on = np.isfinite(headroom) & (shape > 0)
    order = np.argsort(headroom[on] / shape[on])
    beyond = np.cumsum((shape * counts)[on][order]) - allowance * (shape @ counts)
    return float((np.cumsum((headroom[on] * counts[on])[order])[beyond > 0] / beyond[beyond > 0]).min(initial=np.inf))


class Headroom:
    """For the plant at the connection number `bus`. `held` is the grid for the voltage change limit, if any.

    `mw` is its most output at each of `steps`: inf if it needs no cut, NaN if no output holds.
    """

    def __init__(
        self, connections: Connections, held: Connections | None, bus: int, steps: Array, backend: Backend
    ) -> None:
        self.held, self.bus, self.steps, self.backend = held, bus, steps, backend
        self.connections = self._chained = connections
        self.shape = connections.plant.shape_at(steps)[:, 0] * np.ones(len(steps))
        self.mw = np.full(len(steps), np.inf)
        self.is_plain = connections.plant.keeps_power_factor and not connections.grid.has_memory
        """Whether the headrooms are the same at any size."""
        self.unmendable: tuple[int, float] | None = None
        """A step, and the least size that was seen to break a limit there even with no output."""

    def outputs(self, size: float) -> Array:
        return np.fmin(size * self.shape, np.nan_to_num(self.mw, posinf=np.inf))

    def find(self, size: float) -> None:
        """Bring `mw` up to date for a plant of this size."""
        if not self.connections.grid.has_memory:
            unknown = np.isinf(self.mw) if self.is_plain else np.ones(len(self.steps), bool)
            self._cut(np.flatnonzero(unknown & ((self.shape > 0) | (not self.is_plain))), size)
            return
        chained = self._chained

        def decide(rows: Array, starts: Array) -> Array:
            self.connections = replace(chained, grid=started_from(chained.grid, starts, chained=False))
            self._cut(rows, size)
            return self._grid(self.connections, rows, size, self.outputs(size)[rows])[1].points[OUTPUTS]

        one = chained.alone(self.bus)
        decide_until_starts_agree(
            lambda: chained.fixed(self.steps, one * size, one * self.outputs(size)[:, None]),
            decide,
            self.backend,
            chained.flow(self.backend),
        )

    def _grid(self, connections: Connections, rows: Array, size: float, output: Array) -> tuple[Grid, PowerFlows]:
        sizes, outputs = connections.alone(self.bus, size), connections.alone(self.bus) * output[:, None]
        grid = connections.fixed(self.steps[rows], sizes, outputs)
        return grid, connections.flows(grid, self.backend)

    def _both(self) -> Sequence[Connections]:
        return [self.connections, *filter(None, [self.held])]

    def _excesses(self, rows: Array, size: float, output: Array) -> Array:
        each = [own.excesses(*self._grid(own, rows, size, output)) for own in self._both()]
        return each[0] if len(each) == 1 else np.hstack(each)

    def _cut(self, rows: Array, size: float) -> None:
        self.mw[rows] = np.inf
        for part in (rows[own] for own in pieces(len(rows), self.connections.points_at_once)):
            holds = np.ones(len(part), bool)
            for own in self._both():
                grid, flows = self._grid(own, part, size, size * self.shape[part])
                holds &= flows.worst_excess(own.limits(grid)) <= REACHED
            if not holds.all():
                self.find_at(part[~holds], size)

    def find_at(self, rows: Array, size: float) -> None:
        """For some of the steps, at which the full output is likely to break a limit."""
        full = size * self.shape[rows]
        idle, at_full = self._excesses(rows, size, 0 * full), self._excesses(rows, size, full)
        # A limit that is clearly kept both without the plant and at its full output is kept in between.
        near = np.flatnonzero(~(np.maximum(idle.max(axis=0), at_full.max(axis=0)) < -TIGHT))
        if not len(near):
            return
        idle, at_full = idle[:, near], at_full[:, near]
        headroom = np.where((at_full - rounding_of(idle)).max(axis=1) <= REACHED, np.inf, np.nan)
        on = np.flatnonzero(np.isnan(headroom) & (idle.max(axis=1) <= TOLERANCE))
        headroom[on] = full[on] * crossings(
            lambda paths, shares: self._excesses(rows[on[paths]], size, shares * full[on[paths]])[:, near],
            idle[on],
            at_full[on],
        )
        if np.isnan(headroom).any() and (self.unmendable is None or size < self.unmendable[1]):
            self.unmendable = int(rows[np.isnan(headroom).argmax()]), size
        self.mw[rows] = headroom

    def point_at(self, row: int, size: float) -> OperatingPoints:
        return self._grid(self.connections, np.array([row]), size, self.outputs(size)[[row]])[1].points

    def broken_by(self, row: int, size: float, output: float, point: OperatingPoints) -> LimitState:
        """The limit that this output breaks most at one step. Without a power flow, the collapse beyond `point`."""
        states: list[LimitState] = []
        for own in self._both():
            grid, flows = self._grid(own, np.array([row]), size, np.array([output]))
            found = states_beyond(own.limits(grid), flows.points, 1, REACHED)
            states += map(as_change, found) if own is self.held else found
        if not states:
            return collapse(self.connections.grid, point, self.steps[[row]])
        return max(states, key=lambda state: state.excess)._replace(step=int(self.steps[row]))
