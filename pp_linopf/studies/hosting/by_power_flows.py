"""Hosting capacity where nothing can be controlled: the power at which a limit is first reached, by power flows alone.

A trial is one bus at one step. All trials raise their powers together, by the secant method on every limit, and fall
back on bisection where that leaves the bracket.
"""

from dataclasses import dataclass

import numpy as np

from pp_linopf.arrays import Array, spread
from pp_linopf.connections.new_units import FIRST_STAGE, REACH, STEPS_AT_ONCE, TIGHT, Connections
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.limits.measuring import flow_limits, worst_excess
from pp_linopf.limits.violations import LimitState, measured
from pp_linopf.powerflow.power_flows import PowerFlows
from pp_linopf.solvers.backend import Backend

_REACHED = 1e-8
"""A limit is reached when it is met to this share of its typical range."""

_AS_GOOD_AS_REACHED = 2e-6
"""Of the limits that come this close, the one that more power would break fastest is named."""

_GROWTH = 6.0
"""With no limit in sight, the power rises by this factor."""

_MOST_ROUNDS = 40


@dataclass(frozen=True, kw_only=True)
class FirstLimits:
    """For each trial: the power, infinite with no limit in reach and NaN if the search failed, and what stops it.

    `points` are the power flows at the finite powers, a row for each trial.
    """

    p_mw: Array
    stops: list[LimitState | None]
    points: OperatingPoints


def worst_excesses(connections: Connections, size: Array, steps: Array, backend: Backend) -> Array:
    """At each step, under one row of sizes. It is infinite where there is no power flow."""
    parts = [np.empty(0)]
    for first in range(0, len(steps), STEPS_AT_ONCE):
        grid = connections.fixed(steps[first : first + STEPS_AT_ONCE], np.atleast_2d(size))
        flows = connections.flows(grid, backend)
        parts.append(np.where(flows.solved, worst_excess(flow_limits(grid), flows.points), np.inf))
    return np.concatenate(parts)


def first_limits(connections: Connections, buses: Array, steps: Array, backend: Backend) -> FirstLimits:
    """`buses` numbers the connections. No limit may be broken without them."""
    trials = _Trials(connections, buses, steps, backend)
    for _ in range(_MOST_ROUNDS):
        if not trials.open.any() or backend.out_of_time:
            break
        trials.probe()
    return trials.conclude()


class _Trials:
    def __init__(self, connections: Connections, buses: Array, steps: Array, backend: Backend) -> None:
        self.connections, self.buses, self.steps, self.backend = connections, buses, steps, backend
        self.every = np.arange(len(buses))
        self.estimate = connections.estimate[buses]
        self.low, self.high = np.zeros(len(buses)), np.full(len(buses), np.inf)
        idle = connections.excesses(*self._flows(self.every, self.low))
        is_tight = (idle[:, connections.movable_limits()] > -TIGHT).any(axis=1)
        self.last, self.next = self.low.copy(), self.estimate * np.where(is_tight, FIRST_STAGE, 1 / 2)
        self.tolerated = np.maximum(idle, 0.0)
        """A limit that holds only within rounding, such as that of a held voltage, counts from where it stands."""
        self.excess, self.slope = idle - self.tolerated, np.zeros(idle.shape)
        self.found, self.open = np.full(len(buses), np.nan), np.ones(len(buses), bool)

    def _flows(self, trials: Array, p_mw: Array) -> tuple[Grid, PowerFlows]:
        grid = self.connections.fixed(self.steps[trials], self.connections.alone(self.buses[trials], p_mw))
        return grid, self.connections.flows(grid, self.backend)

    def probe(self) -> None:
        trials = np.flatnonzero(self.open)
        power = self.next[trials]
        grid, flows = self._flows(trials, power)
        excess = self.connections.excesses(grid, flows) - self.tolerated[trials]
        holds = flows.solved & (excess.max(axis=1) <= _REACHED)
        self.low[trials[holds]], self.high[trials[~holds]] = power[holds], power[~holds]

        solved, power, excess = trials[flows.solved], power[flows.solved], excess[flows.solved]
        self.slope[solved] = (excess - self.excess[solved]) / (power - self.last[solved])[:, None]
        self.last[solved], self.excess[solved] = power, excess
        self._choose_next(trials)

    def _rising(self, trials: Array) -> Array:
        """The limits that the connection moves towards, beyond rounding."""
        return self.slope[trials] * self.estimate[trials, None] > 10 * _REACHED

    def _choose_next(self, trials: Array) -> None:
        low, high, last, excess = self.low[trials], self.high[trials], self.last[trials], self.excess[trials]
        rising, reach = self._rising(trials), REACH * self.estimate[trials]
        ahead = np.divide(-excess, self.slope[trials], out=np.full(excess.shape, np.inf), where=rising).min(axis=1)
        guess = np.minimum(last + ahead, np.minimum(_GROWTH * np.where(low > 0, low, np.inf), reach))
        self.next[trials] = np.where(
            (guess > low) & (guess < high),
            guess,
            np.where(np.isinf(high), np.minimum(2 * low, reach), (low + high) / 2),
        )

        reached = (last == low) & (np.where(rising, excess, -np.inf).max(axis=1) >= -_REACHED)
        at_once = (low == 0) & (last + ahead <= _REACHED * self.estimate[trials])
        self.found[trials] = np.select([reached, at_once, low >= reach], [low, 0.0, np.inf], np.nan)
        # A bracket that closes with no limit reached has found voltage collapse, which power flows cannot pin down.
        self.open[trials] = np.isnan(self.found[trials]) & (high - low > _REACHED * self.estimate[trials])

    def conclude(self) -> FirstLimits:
        finite = np.isfinite(self.found)
        grid, flows = self._flows(self.every, np.where(finite, self.found, 0.0))
        excess = self.connections.excesses(grid, flows) - self.tolerated
        near = self._rising(self.every) & (excess > -_AS_GOOD_AS_REACHED)
        named = np.where(near, self.slope, -np.inf).argmax(axis=1)
        p_mw = np.where(finite & ~near.any(axis=1), np.nan, self.found)
        stops: list[LimitState | None] = [None] * len(p_mw)
        for monitor, value, bound, unit in measured(self.connections.limits(grid), flows.points):
            elements = spread(monitor.element, monitor.labels.shape, object)
            for trial in np.flatnonzero(np.isfinite(p_mw) & (named >= 0) & (named < len(elements))):
                at = trial, named[trial]
                limit = elements[at[1]], monitor.labels[at[1]], monitor.limit, bound[at], value[at]
                stops[trial] = LimitState(*limit, int(self.steps[trial]), 0.0, unit[at])
            named -= len(elements)
        return FirstLimits(p_mw=p_mw, stops=stops, points=flows.points)
