"""Ruling out most steps of a year for one size of a plant, from the load cases of groups of similar steps.

Each limit gets two upper estimates, and a step needs its own power flow only if both allow it to be broken:

1. its excess in the group's worst load case, with the plant at the group's highest output;
2. its excess at that very step without the plant, plus the most that the plant adds to it in any load case.

The first is loose, since a load case has all units at their extremes at once. The second is loose where the plant
turns a flow round. Both have margins that were found by trial, and are no proof: the tests compare them with the power
flow of every step.
"""

from dataclasses import dataclass, replace

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.connections.new_units import Connections
from pp_linopf.grid.data import Grid
from pp_linopf.grid.elements import subset
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.limits.kinds import ACTIVE_POWER, LOADING, REACTIVE_POWER, VOLTAGE
from pp_linopf.limits.relaxing import at_tightest
from pp_linopf.powerflow.power_flows import quick_flows
from pp_linopf.search.load_cases import CASES_PER_GROUP, LoadCases
from pp_linopf.solvers.backend import Backend

_BEYOND_THE_CASES = 0.5
"""What the plant adds at a step may exceed its most in the load cases by this share of its range among them."""


@dataclass(frozen=True)
class StepScreen:
    """The steps of the grid of `in_cases` are the load `cases`, and its plant has the highest output of each group.

    `base_case_flows` are their power flows without the plant, and `base_case_excess` their excesses. `idle` are those
    of each step of the horizon, and `most_idle` the highest of these in each group.
    """

    cases: LoadCases
    in_cases: Connections
    base_case_flows: OperatingPoints
    base_case_excess: Array
    idle: Array
    most_idle: Array

    @staticmethod
    def of(connections: Connections, backend: Backend) -> "StepScreen | None":
        """For a grid with nothing to decide. None if the load cases do not bound its steps."""
        plant, shape = connections.plant, connections.plant.shape
        if not plant.keeps_power_factor:
            return None
        tightest = at_tightest(connections.grid)
        cases = LoadCases.of(tightest, None if shape is None else shape * np.median(connections.estimate))
        if cases is None or (grid := cases.grid_like(tightest.window(slice(1)))) is None:
            return None
        highest = None if shape is None else np.tile([shape[steps].max() for steps in cases.groups], CASES_PER_GROUP)
        in_cases = replace(connections, grid=grid, plant=replace(plant, shape=highest, weights=None))
        flows, idle = quick_flows(grid, backend), connections.idle_excesses(backend)
        most_idle = np.array([idle[steps].max(axis=0) for steps in cases.groups])
        excess = in_cases.excesses(grid, flows)
        is_usable = flows.solved.all() and excess.shape[1] == idle.shape[1]
        return StepScreen(cases, in_cases, flows.points, excess, idle, most_idle) if is_usable else None

    def doubtful(self, size: Array, backend: Backend) -> Array:
        """Marks the steps that may break a limit at a row of sizes."""
        in_cases = self.in_cases
        grid = in_cases.with_power(in_cases.grid, np.arange(in_cases.grid.steps), size[None])
        flows = quick_flows(grid, backend)
        excess = in_cases.excesses(grid, flows)
        may_break = ~(self.cases.with_margin(excess, flows) <= 0) & in_cases.movable_limits
        limits = np.flatnonzero(may_break.any(axis=0))
        added = self._most_added(grid, flows.points, excess, limits)
        may_break = may_break[:, limits] & ~(self.most_idle[:, limits] + added <= 0)
        is_doubtful = np.zeros(len(self.idle), bool)
        for group in np.flatnonzero(may_break.any(axis=1)):
            steps, own = self.cases.groups[group], may_break[group]
            is_doubtful[steps] = ~(self.idle[np.ix_(steps, limits[own])] + added[group, own] <= 0).all(axis=1)
        return is_doubtful

    def _most_added(self, grid: Grid, points: OperatingPoints, excess: Array, columns: Array) -> Array:
        """Groups x some columns of the excesses. It is infinite for a kind of limit that this cannot bound."""
        added, first = np.full((grid.steps, len(columns)), np.inf), 0
        for limit in self.in_cases.limits(grid):
            own = np.flatnonzero((columns >= first) & (columns < first + len(limit.labels)))
            items, first = columns[own] - first, first + len(limit.labels)
            if limit.kind in (VOLTAGE, ACTIVE_POWER, REACTIVE_POWER):
                added[:, own] = excess[:, columns[own]] - self.base_case_excess[:, columns[own]]
            elif limit.kind is LOADING and len(own):
                added[:, own] = _change_of_current(grid, self.base_case_flows, points, limit.places[items])
        by_case = self.cases.by_group(added)
        with np.errstate(invalid="ignore"):
            most = by_case.max(axis=0) + _BEYOND_THE_CASES * np.ptp(by_case, axis=0)
        # At a step with less than the highest output, the plant may relieve a limit less.
        return np.asarray(most if self.in_cases.plant.shape is None else np.maximum(most, 0.0))


def _change_of_current(grid: Grid, before: OperatingPoints, after: OperatingPoints, which: Array) -> Array:
    """The size of the change in some branches' currents, as a share of their ratings. No loading can rise by more."""
    from pp_linopf.powerflow.admittances import branch_powers

    branches, changes = subset(grid.branches, which), []
    for end, (node, rating) in enumerate(
        ((branches.start, branches.rating_start), (branches.end, branches.rating_end))
    ):
        old, new = (branch_powers(branches, own.voltages, end) / own["vm"][:, node] for own in (before, after))
        changes.append(np.abs(new - old) / np.where(rating > 0, rating, np.inf))
    return np.asarray(np.maximum(*changes))
