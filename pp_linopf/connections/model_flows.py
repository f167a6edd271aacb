"""The study's model on a grid with new connections: its problem specification, and its power flows."""

from dataclasses import replace

import numpy as np

from pp_linopf.arrays import Array, pieces
from pp_linopf.connections.new_units import Connections
from pp_linopf.control.regimes import Replay, in_regime
from pp_linopf.engine.study import Study
from pp_linopf.errors import Infeasible, SolverFailed, collecting_warnings
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import CURRENTS, OperatingPoints
from pp_linopf.models.base import Model
from pp_linopf.models.piecewise import IterativeLDF
from pp_linopf.opf.methods import power_flows_take
from pp_linopf.opf.problem import Problem, ProblemSpec
from pp_linopf.opf.solving import build_and_solve, optimum_or_error
from pp_linopf.powerflow import power_flows
from pp_linopf.powerflow.power_flows import PowerFlows
from pp_linopf.solvers.backend import Backend

_COPIES_AT_ONCE = 16


def spec_for_connections(study: Study) -> ProblemSpec:
    model = study.model.for_large_units() if isinstance(study.model, IterativeLDF) else study.model
    return study.plain_spec(model=model, price=1.0, priced=False)


def lost_search(model: Model) -> SolverFailed:
    """The error to raise in place of `Infeasible` when the net is known to be feasible without the connections."""
    cure = "Try another solver" if model.exact else "Use model='successive'"
    return SolverFailed(
        f"the net holds without any new connection, but model {model.name!r} found no solution with one. {cure}, and "
        "set any limits that are missing, as add_limits(net) does"
    )


def flows_of_model(spec: ProblemSpec, backend: Backend, connections: Connections, grid: Grid) -> PowerFlows:
    """Exact power flows if the model is exact and they converge. Otherwise the model's program, without limits."""
    spec = replace(spec, extra_constraints=None)
    if power_flows_take(grid, spec, backend.with_defaults()):
        flows = connections.flows(grid, backend.with_defaults())
        if flows.solved.all():
            return flows
    if grid.controllers is not None:
        grid = in_regime(grid, Replay.of(grid, None, backend).regime(banded=False))
    spec = replace(spec, extend=lambda problem: problem.program.lift_limits())
    parts = [grid.window(part) for part in pieces(grid.steps, _COPIES_AT_ONCE)]
    try:
        with collecting_warnings():
            points = OperatingPoints.stacked([_flows_by_program(part, spec, backend) for part in parts])
    except (Infeasible, SolverFailed):
        return PowerFlows.unsolved(grid)
    return PowerFlows(points, np.ones(grid.steps, bool))


def _flows_by_program(grid: Grid, spec: ProblemSpec, backend: Backend) -> OperatingPoints:
    problem, solution = build_and_solve(grid, spec, backend)
    points = optimum_or_error(problem, solution, backend).points
    assert solution.x is not None
    return with_own_currents(problem, solution.x, points)


def with_own_currents(problem: Problem, x: Array, points: OperatingPoints) -> OperatingPoints:
    """A program's points, with the currents that its limits see. In an approximate model those are not |S| / V."""
    currents = dict(zip(CURRENTS, problem.network.currents(x), strict=True))
    return OperatingPoints({**power_flows.completed(problem.grid, points).arrays, **currents})


def flows_where_solvable(spec: ProblemSpec, backend: Backend, connections: Connections, grid: Grid) -> PowerFlows:
    """As `flows_of_model`, but with an exact model a step without a power flow is NaN, and the others are kept."""
    if spec.model.exact:
        return connections.flows(grid, backend.with_defaults())
    return flows_of_model(spec, backend, connections, grid)
