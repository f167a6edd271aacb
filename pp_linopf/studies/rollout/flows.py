"""The power flows of many draws as one batch. A *point* is one draw at one step."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pp_linopf.arrays import Array, pieces
from pp_linopf.connections.new_units import points_at_once
from pp_linopf.control.flows import exact_flow, operated_flows
from pp_linopf.errors import OutOfTime
from pp_linopf.grid.data import Grid
from pp_linopf.limits.kinds import FlowLimit
from pp_linopf.limits.measuring import flow_limits
from pp_linopf.powerflow.power_flows import PowerFlows
from pp_linopf.reading.elements.units import make_units
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.rollout.draws import Draws

_NEW = "rollout"
"""The table of the new units. It has one for each customer, or in three phases one for each of its phases."""


@dataclass(frozen=True)
class DrawFlows:
    """For the steps of one switching state. `injection_mva` is steps x technologies: the P + jQ of one unit."""

    grid: Grid
    draws: Draws
    injection_mva: Array
    backend: Backend

    @cached_property
    def limits(self) -> list[FlowLimit]:
        return flow_limits(self.grid)

    def limits_of(self, part: Grid) -> list[FlowLimit]:
        """With the same columns for any points."""
        return self.limits if self.grid.steps == 1 else flow_limits(part, like=self.grid)

    def in_batches(self, draws: Array, steps: Array) -> Iterator[tuple[slice, Grid, PowerFlows]]:
        """With tap controllers, the points must be all steps of one draw after the other."""
        length = points_at_once(self.grid) // (1 if self.grid.phases is None else 3) or 1
        if self.grid.has_memory:
            length = max(length // self.grid.steps, 1) * self.grid.steps
        for part in pieces(len(draws), length):
            yield part, *self.solved(draws[part], steps[part])

    def solved(self, draws: Array, steps: Array) -> tuple[Grid, PowerFlows]:
        if self.backend.out_of_time:
            raise OutOfTime()
        grid = self._with_units(
            self.grid.window(steps) if self.grid.steps > 1 else replace(self.grid, steps=len(steps)), draws, steps
        )
        if grid.has_memory:  # Each draw's controllers start from the table, and not where the draw before left them.
            grid = replace(grid, period_starts=self.grid.first_steps[steps])
        flows = operated_flows(grid, exact_flow(self.backend))
        if self.backend.out_of_time and not flows.solved.all():  # That must not pass for voltage collapse.
            raise OutOfTime()
        return grid, flows

    def _with_units(self, grid: Grid, draws: Array, steps: Array) -> Grid:
        node, ports = grid.buses.nodes_of(self.draws.buses), 1 if grid.phases is None else 3
        powers = np.zeros((2, len(draws), len(node), ports))
        for technology, power in enumerate(self.injection_mva[steps].T):
            share = self.draws.has_unit(technology, draws)[..., None]
            if grid.phases is not None:
                phase = self.draws.phases_of(technology, draws)[..., None]
                share = share * np.where(phase < 0, 1 / 3, phase == np.arange(3))
            for total, part in zip(powers, (power.real, power.imag), strict=True):
                if part.any():
                    total += share * part[:, None, None]
        p, q = powers.reshape(2, len(draws), -1)
        # A customer that this switching state leaves without supply gets no unit in the grid.
        units = make_units(_NEW, 1.0, np.arange(p.shape[1]), np.repeat(node, ports), p=p, q=q)
        if (phases := grid.phases) is not None:
            phase = np.arange(len(units.node)) % 3
            phases = replace(phases, phase=phases.phase | {_NEW: phase}, delta=phases.delta | {_NEW: phase < 0})
        return replace(grid, units=grid.units | {_NEW: units}, phases=phases)
