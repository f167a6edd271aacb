"""The operating point of a switching state after a fault: its best dispatch, or else that nearest to its limits."""

from functools import partial

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.control.search import build_as_operated
from pp_linopf.errors import Failure, Infeasible, SolverFailed, collecting_warnings
from pp_linopf.grid.data import Grid
from pp_linopf.limits.measuring import flow_limits
from pp_linopf.limits.violations import collapse_table, infeasible, states_beyond, violation_table
from pp_linopf.opf.methods import has_kernels, power_flows_take
from pp_linopf.opf.problem import ProblemSpec
from pp_linopf.opf.solving import Optimum, optimum_or_error
from pp_linopf.solvers.backend import Backend

Outcome = tuple[Optimum | None, Failure | None]
"""The point, if there is any, and why it does not keep the limits."""


def by_program(grid: Grid, spec: ProblemSpec, backend: Backend, explains: bool = True) -> Outcome:
    with backend.overtime():
        problem, solution = build_as_operated(grid, spec, backend)
    if solution.status != "optimal" and not explains:
        return None, Infeasible("this switching state breaks a limit")
    try:
        return optimum_or_error(problem, solution, backend), None
    except (Infeasible, SolverFailed) as error:
        nearest = solution.x if solution.status == "infeasible" else None
        return None if nearest is None else Optimum(points=problem.points(nearest, None)), error


def newton_takes(grid: Grid, spec: ProblemSpec, backend: Backend) -> bool:
    """Whether there is nothing to decide, so that the power flow by Newton's method says all."""
    by_flows = grid.controllers is None and power_flows_take(grid, spec, backend, gens_may_share=True)
    return by_flows and has_kernels("newton_raphson", backend)


def by_power_flow(grid: Grid, spec: ProblemSpec, backend: Backend) -> Outcome | None:
    """None if it takes a program to tell."""
    if not newton_takes(grid, spec, backend):
        return None
    from pp_linopf.powerflow.loadability import collapse_point
    from pp_linopf.powerflow.newton_raphson import NewtonRaphson

    flows = NewtonRaphson(grid)
    backend.tally.calls += 1
    backend.tally.credit("lu")
    if not flows.converged.all():
        if (found := collapse_point(grid)) is None:
            return None
        weakest = grid.buses.labels[[found[1][grid.buses.node].argmin()]]
        return None, infeasible(collapse_table(weakest, np.array([found[0]])))
    points = flows.points(limited=False)
    if broken := states_beyond(flow_limits(grid), points, 1):
        return Optimum(points=points), infeasible(violation_table(broken, None))
    points.arrays["price"] = partial(nodal_prices, grid, spec)  # type: ignore[assignment]
    return Optimum(points=points), None


def nodal_prices(grid: Grid, spec: ProblemSpec) -> Array:
    """A power flow has no multipliers. The program finds them, when they are first read."""
    with collecting_warnings():
        optimum = by_program(grid, spec, Backend(), explains=False)[0]
    return np.full((1, grid.nodes), complex(np.nan, np.nan)) if optimum is None else optimum.points["price"]
