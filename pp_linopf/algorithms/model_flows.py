"""The study's model on a grid with new connections: how it is posed, and the power flows that it sees."""

from dataclasses import replace

import numpy as np

from pp_linopf.algorithms.connections import Connections
from pp_linopf.engine import power_flows
from pp_linopf.engine.control.regimes import Replay, in_regime
from pp_linopf.engine.power_flows import PowerFlows
from pp_linopf.engine.problem import ProblemSpec
from pp_linopf.engine.solving import solve
from pp_linopf.engine.study import Study
from pp_linopf.errors import Infeasible, SolverFailed, collecting_warnings
from pp_linopf.grid.data import Grid
from pp_linopf.models.piecewise import IterativeLDF
from pp_linopf.results.points import OperatingPoints
from pp_linopf.solvers.backend import Backend

_COPIES_AT_ONCE = 16


def spec_for_connections(study: Study) -> ProblemSpec:
    model = study.model.for_large_units() if isinstance(study.model, IterativeLDF) else study.model
    return study.plain_spec(model=model, price=1.0, priced=False)


def flows_of_model(spec: ProblemSpec, backend: Backend, connections: Connections, grid: Grid) -> PowerFlows:
    """Exact power flows, or else the model's own."""
    spec = replace(spec, extra_constraints=None)
    if power_flows.can_stand_in(grid, spec, backend.with_defaults()):
        flows = connections.flows(grid, backend.with_defaults())
        if flows.solved.all():
            return flows
    if grid.controllers is not None:
        grid = in_regime(grid, Replay.of(grid, None, backend).regime(banded=False))
    spec = replace(spec, extend=lambda problem: problem.program.lift_limits())
    parts = [grid.window(slice(first, first + _COPIES_AT_ONCE)) for first in range(0, grid.steps, _COPIES_AT_ONCE)]
    try:
        with collecting_warnings():
            points = OperatingPoints.stacked([solve(part, spec, backend).points for part in parts])
    except (Infeasible, SolverFailed):
        return PowerFlows.unsolved(grid)
    return PowerFlows(power_flows.completed(grid, points), np.ones(grid.steps, bool))


def flows_where_solvable(spec: ProblemSpec, backend: Backend, connections: Connections, grid: Grid) -> PowerFlows:
    """The same, but exact power flows are not given up for a step that has none. That step is NaN."""
    if spec.model.exact:
        return connections.flows(grid, backend.with_defaults())
    return flows_of_model(spec, backend, connections, grid)
