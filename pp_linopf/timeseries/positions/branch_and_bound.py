"""Each step's own best positions, by branch and bound. The open branches of all steps are solved together."""

from dataclasses import dataclass

import numpy as np

from pp_linopf.arrays import Array, Rows, spread
from pp_linopf.grid.data import Grid
from pp_linopf.solvers.backend import Backend
from pp_linopf.timeseries.positions.devices import Devices

_INTEGER = 1e-4
_DIVE = 1e-2
"""Best-first search is slow to find integer solutions, so a step dives while it could gain this share of its cost."""

_SPLITS_PER_ROUND = 2
"""The most branchings per step and round. More would solve branches that a better incumbent is about to cut off."""


@dataclass(frozen=True)
class OwnOptima:
    """For each step: the best positions found, their cost (infinite if none was), and a cost that none can beat."""

    positions: Array
    cost: Array
    bound: Array


@dataclass(frozen=True)
class _Branches(Rows):
    """Ranges of positions at some steps, with the relaxed optimum in each."""

    step: Array
    low: Array
    high: Array
    cost: Array
    optimum: Array

    def ranks(self) -> Array:
        """Each branch's place among those of its step, the cheapest first."""
        order = np.lexsort((self.cost, self.step))
        ranks = np.empty(len(order), np.intp)
        ranks[order] = np.arange(len(order)) - np.searchsorted(self.step[order], self.step[order])
        return ranks

    def halves(self) -> tuple[Array, Array, Array]:
        """Branch on each one's most fractional position."""
        split = np.arange(self.low.shape[1]) == np.abs(self.optimum - np.round(self.optimum)).argmax(axis=1)[:, None]
        low = np.vstack((self.low, np.where(split, np.ceil(self.optimum), self.low)))
        return np.tile(self.step, 2), low, np.vstack((np.where(split, np.floor(self.optimum), self.high), self.high))


def bound_by_hardest_step(grid: Grid, devices: Devices, backend: Backend) -> float:
    """A lower bound: the sum of all steps' own optima, plus the largest extra cost of moving the taps for one step.

    Continuous positions give a poor bound where a fraction of a move would do. This one counts discrete moves.
    """
    steps = np.arange(grid.steps)
    free, direct = (own_optima(grid, each, steps, backend).bound for each in (devices, devices.moving_directly()))
    return float(free.sum() + (direct - free).max()) if np.isfinite(free + direct).all() else -np.inf


def own_optima(grid: Grid, devices: Devices, steps: Array, backend: Backend) -> OwnOptima:
    """The present positions are tried too, so no step ends worse than with those."""
    limits, shape = devices.search_limits, (len(steps), len(devices.low))
    positions, cost, spent = spread(devices.present, shape), np.full(len(steps), np.inf), np.zeros(len(steps))

    def explore(step: Array, low: Array, high: Array) -> _Branches:
        """Solve the relaxations, keep integer solutions that improve a step, and return the fractional ones."""
        found = devices.solve(grid, backend, steps[step], low, high)
        spent[:] += np.bincount(step, minlength=len(steps))
        solved = _Branches(step, low, high, found.cost, found.positions[:, devices.discrete])
        is_integer = np.abs(solved.optimum - np.round(solved.optimum)).max(axis=1) < _INTEGER
        leaves = solved.rows(is_integer)
        best = leaves.rows((leaves.ranks() == 0) & (leaves.cost < cost[leaves.step]))
        positions[best.step], cost[best.step] = np.round(best.optimum), best.cost
        return solved.rows(~is_integer & found.solved)

    def promises(branches: _Branches, gain: float) -> Array:
        """Which branches could beat their step's best positions by more than that share."""
        return np.asarray(cost[branches.step] - branches.cost > gain * np.abs(branches.cost))

    queue = explore(np.arange(len(steps)), spread(devices.low, shape), spread(devices.high, shape))
    if len(queue.step):
        guesses = np.vstack((devices.nearest(queue.optimum), spread(devices.present, queue.optimum.shape)))
        tried = np.unique(np.column_stack((np.tile(queue.step, 2), guesses)), axis=0)
        explore(tried[:, 0].astype(np.intp), tried[:, 1:], tried[:, 1:])
    # Where rounding broke a limit or lost much, dive: follow the better half of each split, and round again.
    diving = queue
    while not backend.out_of_time:
        diving = diving.rows((diving.ranks() == 0) & promises(diving, _DIVE))
        if not len(diving.step):
            break
        # The roots have been rounded above.
        split = diving.rows((diving.low != devices.low).any(axis=1) | (diving.high != devices.high).any(axis=1))
        rounded = np.clip(devices.nearest(split.optimum), split.low, split.high)
        diving = explore(*map(np.concatenate, zip(diving.halves(), (split.step, rounded, rounded), strict=True)))
    while not backend.out_of_time:
        due = promises(queue, limits.gap) & (spent[queue.step] < limits.nodes) & (queue.ranks() < _SPLITS_PER_ROUND)
        if not due.any():
            break
        queue = queue.rows(~due).plus(explore(*queue.rows(due).halves()))
    bound = cost.copy()
    np.minimum.at(bound, queue.step, queue.cost)
    return OwnOptima(positions, cost, bound)
