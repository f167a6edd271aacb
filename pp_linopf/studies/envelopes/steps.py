"""The envelopes of each step, by the method that suits it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.connections.model_flows import flows_of_model
from pp_linopf.connections.new_units import Connections
from pp_linopf.connections.requests import TOLERATE
from pp_linopf.control.flows import with_starts_of_horizon
from pp_linopf.errors import Infeasible, listed, warn
from pp_linopf.grid.data import Grid
from pp_linopf.grid.islands import islands_of
from pp_linopf.limits.relaxing import lifted_at, widened
from pp_linopf.opf.methods import power_flows_take
from pp_linopf.opf.problem import ProblemSpec
from pp_linopf.opf.solving import Optimum
from pp_linopf.powerflow.power_flows import as_optimised
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.envelopes.by_program import ByProgram
from pp_linopf.studies.envelopes.by_tangents import islands_with, widths_by_tangents
from pp_linopf.studies.envelopes.worst_points import powers_at

_MARGIN = 2e-5
"""How much worse a tolerated limit may get, as a share of its range. The search needs some feasible interior."""


def _at_set_points(grid: Grid) -> Grid:
    movable = [name for name, units in grid.units.items() if units.controllable.any()]
    movable += list(dict.fromkeys([*grid.taps.element, *grid.banks.element]))
    if movable:
        warn(
            f"envelopes must hold with no one at the controls, so {listed(movable)} stay at their set points "
            "although controllable. Set controllable to False to silence this"
        )
    units = {
        name: replace(
            part,
            controllable=part.controllable & False,
            s_max=np.where(part.regulates, part.s_max, np.inf),
            cos_phi_min=part.cos_phi_min * part.regulates,
            curves=tuple(curve for curve in part.curves if part.regulates[curve.unit]),
        )
        for name, part in grid.units.items()
    }
    return replace(grid.with_positions_held(), units=units)


def unattended(connections: Connections, backend: Backend) -> Connections:
    """With all that is controllable at its set point, and without the limits of islands that have no connection."""
    grid = with_starts_of_horizon(_at_set_points(connections.grid), backend)
    islands = islands_of(grid)
    elsewhere = ~np.isin(islands, islands[connections.nodes])
    return replace(connections, grid=lifted_at(grid, elsewhere) if elsewhere.any() else grid)


@dataclass(frozen=True)
class Envelopes:
    connections: Connections
    spec: ProblemSpec
    fairness: str
    tolerate: bool

    @cached_property
    def _islands(self) -> list[tuple[Array, Connections]]:
        return islands_with(self.connections)

    def at(self, step: int, backend: Backend) -> tuple[Array, Optimum]:
        """The widths, and the operating points at which all export and all import."""
        if self.tolerate:
            return self._tolerating(step, backend).at(0, backend)
        connections = self.connections
        by_flows = connections.grid.controllers is None and power_flows_take(connections.grid, self.spec, backend)
        if by_flows and (widths := widths_by_tangents(self._islands, step, self.fairness, backend)) is not None:
            corners = powers_at(np.array([[1.0], [-1.0]]), np.where(np.isinf(widths), 0.0, widths))
            with backend.overtime():
                flows = connections.flows(connections.fixed(np.full(2, step), corners), backend)
            if flows.solved.all():
                return widths, Optimum(points=as_optimised(flows.points))
        try:
            return ByProgram(connections, self.spec, step, backend).widest(self.fairness)
        except Infeasible as error:
            if len(error.violations) and not (error.violations["limit"] == "voltage_collapse").any():
                error.args = (f"{error}\n{TOLERATE}. The other direction then keeps its envelopes",)
            raise

    def _tolerating(self, step: int, backend: Backend) -> "Envelopes":
        """The envelopes of this step alone, with its broken limits widened to their present values."""
        connections = replace(self.connections, grid=self.connections.grid.window(np.array([step])))
        flows = flows_of_model(self.spec, backend, connections, connections.grid)
        if flows.solved.all():
            connections = replace(connections, grid=widened(connections.grid, np.arange(1), flows.points, _MARGIN))
        return replace(self, connections=connections, tolerate=False)
