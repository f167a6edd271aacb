"""The largest plant of which no more than a share of the energy is curtailed, by power flows alone.

At a given size, each step that breaks a limit is cut down to its headroom. With those headrooms, the size that just
uses up the allowance follows by sorting. It is final unless a larger size breaks further steps, or the size itself
changes the headrooms, as it does through a Q(V) curve or the moves of a tap.
"""

from dataclasses import replace

import numpy as np

from pp_linopf.arrays import Array, pieces
from pp_linopf.connections.new_units import REACH, Connections
from pp_linopf.control.decisions_over_time import decide_until_starts_agree
from pp_linopf.control.flows import started_from
from pp_linopf.errors import OutOfTime
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import OUTPUTS, OperatingPoints
from pp_linopf.limits.kinds import TOLERANCE
from pp_linopf.limits.violations import LimitState, states_beyond
from pp_linopf.powerflow.power_flows import PowerFlows
from pp_linopf.search.first_limit import REACHED, crossings, rounding_of
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.hosting.capacity import Capacity, collapse
from pp_linopf.studies.hosting.site import Site
from pp_linopf.studies.hosting.voltage_change import as_change

_SAMPLED_STEPS = 600
"""A long horizon is first estimated from about this many of its steps."""

_AMPLE = 1.04
"""On that estimate, so that the first size which is tried on all steps is most likely too large."""

_GROWTH = 3.0
_RESOLUTION = 1e-5
_MOST_ROUNDS = 60


def capacity_with_allowance(site: Site, bus: int, idle: Capacity, backend: Backend) -> Capacity:
    every, size = np.arange(site.connections.grid.steps), site.connections.estimate[bus]
    if len(every) > 3 * _SAMPLED_STEPS and not site.steps_are_coupled:
        sample = np.sort(np.random.default_rng(0).choice(every, _SAMPLED_STEPS, replace=False))
        if site.connections.plant.energy_at(sample).any():
            # The sample may have no room where the whole horizon has, and no search can grow from nothing.
            size = _AMPLE * min(_Plant(site, bus, sample, backend).largest(size), REACH * size) or size
    plant = _Plant(site, bus, every, backend)
    size = plant.largest(size)
    return idle.endless() if np.isinf(size) else plant.capacity(size)


def _size_at_allowance(shape: Array, counts: Array, headroom: Array, allowance: float) -> float:
    """Curtailment is piecewise linear in the size, and convex. So its root is the least of its pieces' roots."""
    on = np.isfinite(headroom) & (shape > 0)
    order = np.argsort(headroom[on] / shape[on])
    beyond = np.cumsum((shape * counts)[on][order]) - allowance * (shape @ counts)
    return float((np.cumsum((headroom[on] * counts[on])[order])[beyond > 0] / beyond[beyond > 0]).min(initial=np.inf))


class _Plant:
    """A plant at one bus. `headroom` is its most output by step: inf if it needs no cut, NaN if no output holds."""

    def __init__(self, site: Site, bus: int, steps: Array, backend: Backend) -> None:
        self.site, self.bus, self.steps, self.backend = site, bus, steps, backend
        self.connections, plant = site.connections, site.connections.plant
        self.shape = plant.shape_at(steps)[:, 0] * np.ones(len(steps))
        self.counts, self.headroom = plant.counts_at(steps), np.full(len(steps), np.inf)
        self.is_plain = plant.keeps_power_factor and not site.connections.grid.has_memory
        """Whether the headrooms are the same at any size."""
        self.unmendable: tuple[int, float] | None = None
        """A step, and the least size that was seen to break a limit there even with no output."""

    def largest(self, size: float) -> float:
        low, high, allowance = 0.0, np.inf, self.connections.plant.allowance
        reach = REACH * self.connections.estimate[self.bus]
        for number in range(_MOST_ROUNDS):
            if self.backend.out_of_time:
                raise OutOfTime()
            self._find_headroom(size)
            guess = (
                np.nan
                if np.isnan(self.headroom).any()
                else _size_at_allowance(self.shape, self.counts, self.headroom, allowance)
            )
            if guess <= size and self.is_plain:
                return guess
            low, high = (size, high) if guess >= size else (low, size)
            if low >= reach:
                return np.inf
            if size <= guess <= size * (1 + _RESOLUTION):
                return size
            if high - low <= _RESOLUTION * high < np.inf or high < 1e-9 * reach:
                break
            # A little less than the guess, so that the search ends on a size that is allowed.
            aim = min(guess, _GROWTH * size, reach) * (1 if self.is_plain else 1 - _RESOLUTION / 2)
            size = aim if low < aim < high and (np.isinf(high) or number % 4 < 3) else (low + min(high, 3 * size)) / 2
        self._find_headroom(low)
        return low

    def _outputs(self, size: float) -> Array:
        return np.fmin(size * self.shape, np.nan_to_num(self.headroom, posinf=np.inf))

    def _grid(self, connections: Connections, rows: Array, size: float, output: Array) -> tuple[Grid, PowerFlows]:
        sizes, outputs = connections.alone(self.bus, size), connections.alone(self.bus) * output[:, None]
        grid = connections.fixed(self.steps[rows], sizes, outputs)
        return grid, connections.flows(grid, self.backend)

    def _find_headroom(self, size: float) -> None:
        if not self.connections.grid.has_memory:
            unknown = np.isinf(self.headroom) if self.is_plain else np.ones(len(self.steps), bool)
            self._cut(np.flatnonzero(unknown & ((self.shape > 0) | (not self.is_plain))), size)
            return
        chained = self.site.connections

        def decide(rows: Array, starts: Array) -> Array:
            self.connections = replace(chained, grid=started_from(chained.grid, starts, chained=False))
            self._cut(rows, size)
            return self._grid(self.connections, rows, size, self._outputs(size)[rows])[1].points[OUTPUTS]

        one = chained.alone(self.bus)
        decide_until_starts_agree(
            lambda: chained.fixed(self.steps, one * size, one * self._outputs(size)[:, None]),
            decide,
            self.backend,
            chained.flow(self.backend),
        )

    def _both(self) -> list[Connections]:
        return [self.connections, *filter(None, [self.site.held])]

    def _excesses(self, rows: Array, size: float, output: Array) -> Array:
        return np.hstack([own.excesses(*self._grid(own, rows, size, output)) for own in self._both()])

    def _cut(self, rows: Array, size: float) -> None:
        self.headroom[rows] = np.inf
        for part in (rows[own] for own in pieces(len(rows), self.connections.points_at_once)):
            holds = np.ones(len(part), bool)
            for own in self._both():
                grid, flows = self._grid(own, part, size, size * self.shape[part])
                holds &= flows.worst_excess(own.limits(grid)) <= REACHED
            if not holds.all():
                self.headroom[part[~holds]] = self._headroom_of(part[~holds], size)

    def _headroom_of(self, rows: Array, size: float) -> Array:
        full = size * self.shape[rows]
        idle = self._excesses(rows, size, 0 * full)
        at_full = self._excesses(rows, size, full)
        headroom = np.where((at_full - rounding_of(idle)).max(axis=1) <= REACHED, np.inf, np.nan)
        on = np.flatnonzero(np.isnan(headroom) & (idle.max(axis=1) <= TOLERANCE))
        headroom[on] = full[on] * crossings(
            lambda paths, shares: self._excesses(rows[on[paths]], size, shares * full[on[paths]]), idle[on], at_full[on]
        )
        if np.isnan(headroom).any() and (self.unmendable is None or size < self.unmendable[1]):
            self.unmendable = int(rows[np.isnan(headroom).argmax()]), size
        return headroom

    def capacity(self, size: float) -> Capacity:
        """At the step that is curtailed most, with the limit that a little more output breaks there."""
        output = self._outputs(size)
        curtailed = size * self.shape - output
        row = int(curtailed.argmax())
        more = size, output[row] + 1e-3 * max(size * self.shape[row], self.connections.estimate[self.bus])
        if self.unmendable is not None and self.unmendable[1] < 1.01 * size:
            row, more = self.unmendable[0], (self.unmendable[1], 0.0)
        point = self._grid(self.connections, np.array([row]), size, output[[row]])[1].points
        return Capacity.of_flow(
            self.connections,
            self.bus,
            size,
            self._stop(row, *more, point),
            point,
            curtailed=float(curtailed @ self.counts),
        )

    def _stop(self, row: int, size: float, output: float, point: OperatingPoints) -> LimitState:
        states: list[LimitState] = []
        for own in self._both():
            grid, flows = self._grid(own, np.array([row]), size, np.array([output]))
            found = states_beyond(own.limits(grid), flows.points, 1, REACHED)
            states += map(as_change, found) if own is self.site.held else found
        if not states:
            return collapse(self.connections.grid, point, self.steps[[row]])
        return max(states, key=lambda state: state.excess)._replace(step=int(self.steps[row]))
