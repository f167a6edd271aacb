"""The proven optimum of a non-convex program, from a global solver."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput
from pp_linopf.program.program import Program
from pp_linopf.solvers.backend import Backend
from pp_linopf.solvers.backends.pyomo_program import PyomoProgram
from pp_linopf.solvers.backends.pyomo_solver import run
from pp_linopf.solvers.drivers import dispatcher, sequential
from pp_linopf.solvers.drivers.dispatcher import SolveRequest
from pp_linopf.solvers.drivers.mixed_integer import unproven
from pp_linopf.solvers.solution import Solution

GLOBAL_GAP = 1e-4
"""The relative gap at which an optimum counts as proven. Closing it further is what takes a global solver longest."""

_COST_FACTOR = 1e3
"""Lifts the scaled objective well above a global solver's absolute tolerances."""


def solve_globally(program: Program, backend: Backend, lower: Array, upper: Array, from_start: bool) -> Solution:
    """Let a global solver find the optimum, then take its point to full accuracy, which also gives multipliers.

    With `from_start`, the local optimum near the program's start is found first, and cuts off all that is worse.
    """
    if backend.name is not None and not backend.name.startswith("pyomo:"):
        raise InvalidInput(f"solver {backend.name!r} cannot solve this non-convex model: use None or 'pyomo:NAME'")
    program.refine(None)
    model = pyo.ConcreteModel()
    written = PyomoProgram(model, program, None, (lower, upper))
    model.objective = pyo.Objective(expr=written.objective() * (_COST_FACTOR / program.cost_scale))
    if from_start and (local := _local_optimum(program, backend, lower, upper)).status == "optimal":
        known = local.cost(program) * _COST_FACTOR / program.cost_scale
        model.cutoff = pyo.Constraint(expr=model.objective.expr <= known + GLOBAL_GAP * max(abs(known), 1.0))
    if backend.seconds_left <= 0:
        return Solution(status="time_limit")
    solver = backend.name or "pyomo:scip"
    backend.tally.calls += 1
    backend.tally.credit(solver)
    options = ({"limits/gap": GLOBAL_GAP, "limits/absgap": 1e-3} if "scip" in solver else {}) | backend.options
    ending, found = run(model, solver.removeprefix("pyomo:"), options, backend.seconds_left)
    if not found:
        backend.note_ending(solver, ending)
        if ending.status not in ("infeasible", "infeasible_or_unbounded"):
            return Solution(status=ending.status)
        nearest = _local_optimum(program, backend, lower, upper)
        return nearest if nearest.status in ("infeasible", "unbounded") else Solution(status="infeasible")
    x = np.array([variable.value or 0.0 for variable in written.variables])
    integer = program.columns["integer"]
    fixed = np.where(integer, np.round(x), lower), np.where(integer, np.round(x), upper)
    with backend.overtime():
        polished = sequential.solve(program, backend.with_defaults(), *fixed, Solution(status="optimal", x=x))
    if polished.status == "time_limit":
        polished = Solution(status="optimal", x=x)  # Feasible to the global solver's tolerance, but without prices.
    value = pyo.value(model.objective)
    gap = np.inf if ending.bound is None else max(value - ending.bound, 0.0) / max(abs(value), 1.0)
    return replace(polished, gap=gap, warnings=unproven(ending.status, gap))


def _local_optimum(program: Program, backend: Backend, lower: Array, upper: Array) -> Solution:
    return dispatcher.solve(program, backend.with_defaults(), SolveRequest(as_milp=True, bounds=(lower, upper)))
