"""Where a limit is first broken as new connections grow, in a grid whose taps and banks move by themselves.

A move makes the voltages jump, so a limit can be broken just before it and hold again behind it. A probe that holds
therefore proves nothing by itself. The way from the last proven size to a probe counts as safe only if each of the two
also holds at the other's positions; until then it is halved.
"""

from dataclasses import dataclass

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.connections.new_units import COLLAPSE, Connections
from pp_linopf.control.flows import flows_at
from pp_linopf.control.loop import AT_REST, COLLAPSED, DIVERGES, Rest, settle_with_positions_held
from pp_linopf.control.over_time import settle_as_started
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.limits.violations import LimitState, states_beyond
from pp_linopf.powerflow.power_flows import PowerFlows
from pp_linopf.solvers.backend import Backend

UNSETTLED = "never_settles"
"""What stops a connection that would make a controller hunt."""

_BROKEN = 1e-7
_RESOLUTION = 1e-5
"""As a share of the size: the search ends when a size that holds and one that does not are this near."""

_GROWTH = 4.0
_MOST_ROUNDS = 400
_STALLED_ROUNDS = 3
"""After this many probes by the secant method, one halves the bracket, for the secant method fails at a jump."""


@dataclass(frozen=True, kw_only=True)
class Paths:
    """A row for each trial: the connections' powers are `origin + size * direction`, for sizes from 0 to `reach`."""

    origin: Array
    direction: Array
    first_guess: Array
    reach: Array
    stride: float = np.inf
    """The most that is taken for safe between two sizes that hold. A voltage can peak between them."""


@dataclass(frozen=True)
class Operated:
    """The grid as its controllers run it through some `steps`, for given powers of the connections."""

    connections: Connections
    steps: Array
    backend: Backend

    def grid_at(self, p_mw: Array) -> Grid:
        return self.connections.fixed(np.tile(self.steps, len(p_mw)), np.repeat(p_mw, len(self.steps), axis=0))

    def run(self, p_mw: Array) -> tuple[Grid, Rest, PowerFlows]:
        grid, flow = self.grid_at(p_mw), self.connections.flow(self.backend)
        rest = settle_as_started(grid, flow, len(self.steps))
        return grid, rest, flows_at(grid, rest, flow)

    def worst_states(self, p_mw: Array, beyond: float) -> tuple[list[list[LimitState]], OperatingPoints]:
        """For each row of powers, the limits that are broken at its worst step. With all the power flows."""
        grid, rest, flows = self.run(p_mw)
        excess = np.nan_to_num(self.connections.excesses(grid, flows).max(axis=1), nan=np.inf).reshape(len(p_mw), -1)
        found = []
        for trial, worst in enumerate(excess.argmax(axis=1).tolist()):
            row = trial * len(self.steps) + worst
            if flows.solved[row]:
                limits = self.connections.limits(grid.window(np.array([row])))
                states = states_beyond(limits, flows.points.rows(slice(row, row + 1)), 1, beyond)
            else:
                states = [self._failure(grid, rest, row)]
            found.append([state._replace(step=int(self.steps[worst])) for state in states])
        return found, flows.points

    def _failure(self, grid: Grid, rest: Rest, row: int) -> LimitState:
        assert grid.controllers is not None
        if rest.status[row] in (AT_REST, COLLAPSED, DIVERGES):
            return LimitState("bus", None, COLLAPSE, 1.0, 1.0, None, np.inf, 1.0)
        culprit = grid.controllers.wiring.outputs[rest.culprits[row].argmax()].controller
        return LimitState("controller", culprit, UNSETTLED, 0.0, 1.0, None, np.inf, 1.0)


def first_breaks(operated: Operated, paths: Paths) -> tuple[Array, Array]:
    """For each path the last size that holds and the first that does not, or inf. Both are NaN if time ran out."""
    scan = _Scan(operated, paths)
    for _ in range(_MOST_ROUNDS):
        if not scan.open.any() or operated.backend.out_of_time:
            break
        scan.probe(np.flatnonzero(scan.open))
    return np.where(scan.open, np.nan, scan.low), np.where(scan.open, np.nan, scan.high)


class _Scan:
    """`low` is proven, and `high` is broken. Below `doubt`, a position moves between sizes that need a closer look."""

    def __init__(self, operated: Operated, paths: Paths) -> None:
        assert operated.connections.grid.controllers is not None
        self.operated, self.paths = operated, paths
        self.steppers = operated.connections.grid.controllers.wiring.steppers
        count = len(paths.origin)
        self.low, self.last, self.stalled = np.zeros((3, count))
        self.high, self.doubt = np.full((2, count), np.inf)
        self.next = np.minimum(paths.first_guess, paths.reach)
        idle, self.outputs = self._evaluate(np.arange(count), self.low)
        self.tolerated = np.clip(np.nan_to_num(idle), 0.0, 100 * _BROKEN)
        """A limit that holds only within rounding, such as that of a held voltage, counts from where it stands."""
        self.excess = idle - self.tolerated
        self.open = self.excess.max(axis=1) <= _BROKEN
        self.high[~self.open] = 0.0

    def _powers(self, trials: Array, size: Array) -> Array:
        return self.paths.origin[trials] + size[:, None] * self.paths.direction[trials]

    def _evaluate(self, trials: Array, size: Array) -> tuple[Array, Array]:
        """Each limit's worst excess over the steps, and the outputs as trials x steps x slots."""
        grid, rest, flows = self.operated.run(self._powers(trials, size))
        shape = (len(trials), len(self.operated.steps), -1)
        return self.operated.connections.excesses(grid, flows).reshape(shape).max(axis=1), rest.outputs.reshape(shape)

    def _safe_between(self, trials: Array, size: Array, outputs: Array) -> Array:
        operated, known = self.operated, self.outputs[trials]
        which, step = np.nonzero((outputs[..., self.steppers] != known[..., self.steppers]).any(axis=-1))
        safe = np.ones(len(trials), bool)
        if len(which):
            powers = [self._powers(trials[which], each[which]) for each in (size, self.low[trials])]
            grid = operated.connections.fixed(np.tile(operated.steps[step], 2), np.vstack(powers))
            flow = operated.connections.flow(operated.backend)
            rest = settle_with_positions_held(grid, np.vstack((known[which, step], outputs[which, step])), flow)
            excess = operated.connections.excesses(grid, flows_at(grid, rest, flow)) - np.tile(
                self.tolerated[trials[which]], (2, 1)
            )
            safe[np.tile(which, 2)[~(excess.max(axis=1) <= _BROKEN)]] = False
        return safe

    def probe(self, trials: Array) -> None:
        size = self.next[trials]
        excess, outputs = self._evaluate(trials, size)
        excess -= self.tolerated[trials]
        holds = excess.max(axis=1) <= _BROKEN
        proven = holds.copy()
        wide = holds & (size - self.low[trials] > self._resolution(trials, size))
        proven[wide] = self._safe_between(trials[wide], size[wide], outputs[wide])

        moved = (outputs[..., self.steppers] != self.outputs[trials][..., self.steppers]).any(axis=(1, 2))
        self.doubt[trials[proven & (moved | (size >= self.doubt[trials]))]] = np.inf
        self.doubt[trials[holds & ~proven]] = size[holds & ~proven]
        self.low[trials[proven]], self.outputs[trials[proven]] = size[proven], outputs[proven]
        self.high[trials[~holds]] = size[~holds]

        with np.errstate(all="ignore"):
            slope = (excess - self.excess[trials]) / (size - self.last[trials])[:, None]
            guess = size + np.where(slope * size[:, None] > 10 * _BROKEN, -excess / slope, np.inf).min(axis=1)
        solved = ~np.isnan(excess).any(axis=1)
        self.last[trials[solved]], self.excess[trials[solved]] = size[solved], excess[solved]
        self._choose_next(trials, np.where(solved, guess, np.nan))

    def _resolution(self, trials: Array, size: Array) -> Array:
        return _RESOLUTION * np.maximum(size, 1e-3 * self.paths.first_guess[trials])

    def _choose_next(self, trials: Array, guess: Array) -> None:
        low, high, doubt, reach = self.low[trials], self.high[trials], self.doubt[trials], self.paths.reach[trials]
        ceiling, near = np.minimum(high, doubt), self._resolution(trials, low) / 2
        self.stalled[trials] = np.where(np.isfinite(ceiling), self.stalled[trials] + 1, 0)
        trusted = (guess > low - near) & (guess < ceiling + near) & (self.stalled[trials] % (_STALLED_ROUNDS + 1) > 0)
        outward = np.minimum(np.where(guess > low - near, guess, np.inf), _GROWTH * low)
        size = np.where(np.isinf(ceiling), outward, np.where(trusted, guess, (low + ceiling) / 2))
        size = np.where(ceiling - low <= 2 * near, ceiling, np.minimum(np.maximum(size, low + near), ceiling - near))
        self.next[trials] = np.minimum(np.minimum(size, reach), low + self.paths.stride)
        self.open[trials] = (high - low > 2 * near) & (low < reach)
