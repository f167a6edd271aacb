"""Ruling out most steps of a year for one size of a plant, by the load cases of groups of similar steps."""

from dataclasses import dataclass, replace

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.connections.new_units import Connections
from pp_linopf.grid.data import Grid
from pp_linopf.limits.measuring import are_movable, excesses, flow_limits
from pp_linopf.limits.relaxing import at_tightest
from pp_linopf.powerflow.power_flows import PowerFlows
from pp_linopf.search.load_cases import LoadCases, in_cases
from pp_linopf.solvers.backend import Backend


@dataclass(frozen=True)
class StepScreen:
    """`connections` have one step of the grid. `p` and `q` are what one MW of size gives in each of the load `cases`."""

    connections: Connections
    cases: LoadCases
    p: Array
    q: Array

    @staticmethod
    def of(connections: Connections) -> "StepScreen | None":
        """For a grid with nothing to decide. None if the load cases do not bound its steps."""
        plant, grid = connections.plant, connections.grid
        if not plant.keeps_power_factor:
            return None
        typical_mw = None if plant.shape is None else plant.shape * np.median(connections.estimate)
        if (cases := LoadCases.of(grid := at_tightest(grid), typical_mw)) is None:
            return None
        sign, p = grid.units[connections.table].sign, plant.shape_at(np.arange(grid.steps))
        q = plant.q_mvar(np.ones(1), p, np.ones(1)) * sign
        one_step = replace(connections, grid=grid.window(slice(1)))
        return StepScreen(one_step, cases, in_cases(cases.groups, p, sign, "p"), in_cases(cases.groups, q, sign, "q"))

    def doubtful(self, size: Array, steps: Array, backend: Backend) -> Array:
        """Those of `steps` that may break a limit at a row of sizes."""
        if len(steps) <= len(self.cases.groups) * 4:  # Their own power flows are fewer than those of the load cases.
            return steps
        one_step = self.connections.grid
        units = self.connections.with_units(
            replace(one_step, units=self.cases.units), p=size * self.p, q=size * self.q
        ).units
        most = replace(self.cases, units=units).most_excess(one_step, _worst_excess, backend)
        return steps if most is None else steps[~(most[steps] <= 0)]


def _worst_excess(grid: Grid, flows: PowerFlows) -> Array:
    """A source's voltage is the same at every step, and is often set right at its limit."""
    limits = flow_limits(grid)
    return np.asarray(excesses(limits, flows.points)[:, are_movable(grid, limits)].max(axis=1, initial=-np.inf))
