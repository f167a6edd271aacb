"""Hosting capacity where nothing can be controlled: the power at which a limit is first reached, by power flows alone.

A trial is one bus at one step.
"""

from dataclasses import dataclass

import numpy as np

from pp_linopf.arrays import Array, pieces
from pp_linopf.connections.new_units import FIRST_STAGE, REACH, TIGHT, Connections
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.limits.measuring import flow_limits
from pp_linopf.limits.violations import LimitState, states_at
from pp_linopf.powerflow.power_flows import PowerFlows
from pp_linopf.search.first_limit import FirstLimits
from pp_linopf.solvers.backend import Backend

_AS_GOOD_AS_REACHED = 2e-6
"""Of the limits that come this close, the one that more power would break fastest is named."""


@dataclass(frozen=True, kw_only=True)
class TrialCapacities:
    """For each trial: the power (inf with no limit in reach, NaN if the search failed) and the binding limit.

    `points` are the power flows at the finite powers, a row for each trial.
    """

    p_mw: Array
    stops: list[LimitState | None]
    points: OperatingPoints


def worst_excesses(connections: Connections, size: Array, steps: Array, backend: Backend) -> Array:
    """The largest excess over any limit at each step, for a row of sizes or one for each.

    Infinite with no power flow.
    """
    parts = [np.empty(0)]
    for part in pieces(len(steps), connections.points_at_once):
        grid = connections.fixed(steps[part], size[None] if size.ndim == 1 else size[part])
        parts.append(connections.flows(grid, backend).worst_excess(flow_limits(grid)))
    return np.concatenate(parts)


def capacities_of_trials(connections: Connections, buses: Array, steps: Array, backend: Backend) -> TrialCapacities:
    """`buses` numbers the connections. No limit may be broken without them."""

    def flows_with(trials: Array, p_mw: Array) -> tuple[Grid, PowerFlows]:
        grid = connections.fixed(steps[trials], connections.alone(buses[trials], p_mw))
        return grid, connections.flows(grid, backend)

    every, estimate = np.arange(len(buses)), connections.estimate[buses]
    distinct, first, place = np.unique(steps, return_index=True, return_inverse=True)
    idle = connections.excesses(*flows_with(first, np.zeros(len(distinct))))[place]
    is_tight = ((idle > -TIGHT) & connections.movable_limits).any(axis=1)
    search = FirstLimits(
        lambda trials, p_mw: connections.excesses(*flows_with(trials, p_mw)),
        idle,
        typical=estimate,
        reach=REACH * estimate,
    ).run(estimate * np.where(is_tight, FIRST_STAGE, 1 / 2), backend)

    grid, flows = flows_with(every, search.holding * search.reached)
    near = search.rising() & (connections.excesses(grid, flows) - search.rounding > -_AS_GOOD_AS_REACHED)
    is_stopped, stopping = search.reached & near.any(axis=1), np.where(near, search.slope, -np.inf).argmax(axis=1)
    stops: list[LimitState | None] = [None] * len(buses)
    states = states_at(connections.limits(grid), flows.points, every[is_stopped], stopping[is_stopped])
    for trial, state in zip(every[is_stopped], states, strict=True):
        stops[trial] = state._replace(step=int(steps[trial]), excess=0.0)
    # A bracket that closes with no limit reached has found voltage collapse, which power flows cannot pin down.
    p_mw = np.select([is_stopped, search.holding >= search.reach], [search.holding, np.inf], np.nan)
    return TrialCapacities(p_mw=p_mw, stops=stops, points=flows.points)
