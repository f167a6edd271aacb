"""New connections in a grid with automatic tap changers or switched banks, whose voltages jump as a plant grows."""

from dataclasses import dataclass

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.connections.new_units import COLLAPSE, Connections
from pp_linopf.control.flows import flows_at
from pp_linopf.control.loop import COLLAPSED, CONVERGED, DIVERGES, ControlState, settle_with_positions_held
from pp_linopf.control.over_time import settle_as_started
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.limits.violations import LimitState, states_beyond
from pp_linopf.powerflow.power_flows import PowerFlows
from pp_linopf.search.first_limit import REACHED, FirstLimits, are_close, rounding_of
from pp_linopf.solvers.backend import Backend

UNSETTLED = "never_settles"
"""The limit that is reported when a larger connection would keep a controller from converging."""


@dataclass(frozen=True, kw_only=True)
class Paths:
    """A row for each trial: the connections' powers are `origin + size * direction`, for sizes from 0 to `reach`."""

    origin: Array
    direction: Array
    first_guess: Array
    reach: Array
    stride: float = np.inf
    """The largest gap between two feasible sizes that is assumed safe. In a wider one a voltage could peak."""


@dataclass(frozen=True)
class Operated:
    """The grid as its controllers run it through some `steps`, for given powers of the connections."""

    connections: Connections
    steps: Array
    backend: Backend

    def grid_at(self, p_mw: Array) -> Grid:
        return self.connections.fixed(np.tile(self.steps, len(p_mw)), np.repeat(p_mw, len(self.steps), axis=0))

    def run(self, p_mw: Array) -> tuple[Grid, ControlState, PowerFlows]:
        grid, flow = self.grid_at(p_mw), self.connections.flow(self.backend)
        control = settle_as_started(grid, flow, len(self.steps))
        return grid, control, flows_at(grid, control, flow)

    def worst_states(self, p_mw: Array, beyond: float) -> tuple[list[list[LimitState]], OperatingPoints]:
        """For each row of powers, the limits that are broken at its worst step. With all the power flows."""
        grid, control, flows = self.run(p_mw)
        excess = np.nan_to_num(self.connections.excesses(grid, flows).max(axis=1), nan=np.inf).reshape(len(p_mw), -1)
        found = []
        for trial, worst in enumerate(excess.argmax(axis=1).tolist()):
            row = trial * len(self.steps) + worst
            if flows.solved[row]:
                limits = self.connections.limits(grid.window(np.array([row])))
                states = states_beyond(limits, flows.points.rows(slice(row, row + 1)), 1, beyond)
            else:
                states = [self._failure(grid, control, row)]
            found.append([state._replace(step=int(self.steps[worst])) for state in states])
        return found, flows.points

    def _failure(self, grid: Grid, control: ControlState, row: int) -> LimitState:
        assert grid.controllers is not None
        if control.status[row] in (CONVERGED, COLLAPSED, DIVERGES):
            return LimitState("bus", None, COLLAPSE, 1.0, 1.0, None, np.inf, 1.0)
        culprit = grid.controllers.wiring.outputs[control.culprits[row].argmax()].controller
        return LimitState("controller", culprit, UNSETTLED, 0.0, 1.0, None, np.inf, 1.0)


def first_limits_across_moves(operated: Operated, paths: Paths) -> tuple[Array, Array]:
    """For each path, the last feasible size and the first infeasible one (or inf). Both are NaN if time ran out."""
    probes = _Probes(operated, paths)
    search = FirstLimits(
        probes.excess_at,
        probes.at_zero,
        typical=paths.first_guess,
        reach=paths.reach,
        stride=paths.stride,
        passage=probes.passage,
    ).run(paths.first_guess, operated.backend)
    return np.where(search.open, np.nan, search.holding), np.where(search.open, np.nan, search.broken)


class _Probes:
    """Evaluates sizes. Keeps the controllers' outputs (paths x steps x slots) at the latest and the last safe size."""

    def __init__(self, operated: Operated, paths: Paths) -> None:
        assert operated.connections.grid.controllers is not None
        self.operated, self.paths, wiring = operated, paths, operated.connections.grid.controllers.wiring
        self.discrete_slots, count = wiring.discrete_slots, len(paths.origin)
        self.latest = np.empty((count, len(operated.steps), len(wiring.outputs)))
        self.at_zero = self.excess_at(np.arange(count), np.zeros(count))
        self.proven = self.latest.copy()

    def _powers(self, paths: Array, size: Array) -> Array:
        return self.paths.origin[paths] + size[:, None] * self.paths.direction[paths]

    def excess_at(self, paths: Array, size: Array) -> Array:
        """Each limit's worst excess over the steps."""
        grid, control, flows = self.operated.run(self._powers(paths, size))
        shape = (len(paths), len(self.operated.steps), -1)
        self.latest[paths] = control.outputs.reshape(shape)
        return self.operated.connections.excesses(grid, flows).reshape(shape).max(axis=1)

    def passage(self, paths: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """The sizes from `low` to `high` are safe if each end also meets the limits at the other's tap positions."""
        operated, before, after = self.operated, self.proven[paths], self.latest[paths]
        moved = (after[..., self.discrete_slots] != before[..., self.discrete_slots]).any(axis=-1)
        which, step = np.nonzero(moved & ~are_close(low, high, self.paths.first_guess[paths])[:, None])
        safe = np.ones(len(paths), bool)
        if len(which):
            powers = [self._powers(paths[which], size[which]) for size in (high, low)]
            grid = operated.connections.fixed(np.tile(operated.steps[step], 2), np.vstack(powers))
            flow = operated.connections.flow(operated.backend)
            control = settle_with_positions_held(grid, np.vstack((before[which, step], after[which, step])), flow)
            excess = operated.connections.excesses(grid, flows_at(grid, control, flow))
            excess -= np.tile(rounding_of(self.at_zero[paths[which]]), (2, 1))
            safe[np.tile(which, 2)[~(excess.max(axis=1) <= REACHED)]] = False
        self.proven[paths[safe]] = after[safe]
        return safe, moved.any(axis=1)
